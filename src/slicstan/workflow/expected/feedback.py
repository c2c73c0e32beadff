"""How the mean of an outcome depends on outcomes that are drawn too, as in a series."""

from __future__ import annotations

from collections.abc import Collection

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.linearity import linear_operands
from slicstan.lowering.context import Context
from slicstan.passes.staging import depending_on, parameters
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.workflow.expected.recording import Recording


class Feedback:
    """`fresh` names the parameters that have new elements. Names are public ones."""

    def __init__(self, recording: Recording, context: Context, fresh: Collection[str]) -> None:
        self._recording, self._flow = recording, context.flow(recording.body)
        flow, terms = self._flow, context.terms(self._flow)
        self._unknowns = {stem(name): decl for name, decl in parameters(flow).items()}
        random = [name for name in self._unknowns if name in recording.statements]
        while True:
            self._varying = depending_on(flow, [self._unknowns[name].name for name in random])
            others = [self._unknowns[name].name for name in fresh if name not in random and name in self._unknowns]
            if not (more := [stem(name) for name in others if not self._varying.isdisjoint(terms.statements(name))]):
                break
            random += more
        outputs = [name for name, decl in flow.decls.items() if decl.is_output and name in flow.final]
        self.varying_outputs = {*random, *[stem(name) for name in outputs if flow.final[name] in self._varying]}
        """Those that change if the outcomes are drawn again."""
        self._needed = {
            name: needed_by(flow.final[output] for output in own) for name, own in recording.outputs.items()
        }
        self.parents = {
            name: [other for other in random if flow.final.get(self._unknowns[other].name) in needed]
            for name, needed in self._needed.items()
        }
        """For each outcome, the drawn variables that its mean depends on."""

    def linear_parents(self) -> set[str]:
        """All the parents, if each mean is a linear function of them, so that their own means can stand for them."""
        statements, parents = self._recording.statements, {name for own in self.parents.values() for name in own}
        if any(name not in statements or self._unknowns[name].spec.type.kind == "int" for name in parents):
            return set()
        children = [name for name, own in self.parents.items() if own]
        if not all(each.is_formula for name in (*parents, *children) for each in statements[name]):
            return set()
        nodes = self._varying & {node for name in children for node in self._needed[name]}
        return parents if all(map(self._is_linear, nodes)) else set()

    def _is_linear(self, node: Node) -> bool:
        def varies(expr: Expr) -> bool:
            return not self._varying.isdisjoint(node.reads(expr))

        def is_linear(expr: Expr) -> bool:
            match expr:
                case ex.Var():
                    return True
                case ex.Convert() | ex.Index():
                    operands: tuple[Expr, ...] = expr.children()[:1]
                case ex.Conditional(_, then, otherwise):
                    operands = then, otherwise
                case _:
                    operands = linear_operands(expr, varies)
            return all(
                any(each is own for own in operands) and is_linear(each) for each in filter(varies, expr.children())
            )

        if node.stmt is None:
            return True
        if not (isinstance(node.stmt, st.Assign) and self._varying.isdisjoint(node.controls)):
            return False
        return not any(map(varies, ex.index_expressions(node.stmt.place))) and is_linear(node.stmt.value)
