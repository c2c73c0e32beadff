"""The same model, with the missing elements of some inputs as unknowns.

Such an input becomes an output, filled from two new inputs: the observed values, and which ones are missing.
Where each missing element has one distribution and nothing reads it earlier, it is a parameter of that statement,
which forward sampling can draw. In any other case it is a parameter from the start.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.effects import Effect, call_effect, is_repeatable
from slicstan.analysis.elementwise import element_indices, repeated_arguments, without_glm
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.linear import are_equal
from slicstan.analysis.terms import Density
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.lowering.element_densities import scalar_form
from slicstan.passes.bounds import infer_bounds
from slicstan.passes.forward.candidates import is_required
from slicstan.semantics.values import Value
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import (
    Call,
    Expr,
    Range,
    Truncated,
    Var,
    converted,
    index_expressions,
    unconverted,
    variables,
    with_indices,
)
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.syntax.types import INT, Level
from slicstan.types.build import indexed, integer
from slicstan.types.writer import Writer
from slicstan.variants.arranging import with_tails_as_slices, with_unread_values_last, with_uses_after_density
from slicstan.variants.counting import count_limits, distribution_counts

Refusal = Callable[[str, Array, str, str], SlicStanError]
"""Words the error about some elements of an input, given the reason and a hint."""


class Imputation:
    """A `Variant`. Once it has run, `inputs` are those of the new program."""

    def __init__(
        self,
        inputs: Mapping[str, Value],
        missing: Mapping[str, Array],
        refusal: Refusal,
        unread: Mapping[str, Array] | None = None,
    ) -> None:
        """The `unread` elements are missing too, and stay so."""
        self._given, self._missing, self._refusal, self._unread = inputs, missing, refusal, unread or {}
        self._with_nan = {name for name in self._unread if np.isnan(inputs[name]).any()}
        self.is_needed = bool(missing or self._with_nan)
        self.inputs = dict(inputs)
        self.is_done = False
        self._unknowns: dict[str, list[str]] = {}

    def __call__(self, body: Body, context: Context) -> Body:
        def as_parameter(stmt: Stmt) -> Body:
            if isinstance(stmt, Decl) and stmt.role == Role.INPUT and stem(stmt.name) in self._missing:
                names.append(stmt.name)
                return (replace(stmt, role=Role.PARAMETER, pin=None),)
            if isinstance(stmt, Decl) and stmt.role == Role.INPUT and stem(stmt.name) in self._with_nan:
                # The values that it has were checked, and Stan's bounds refuse NaN.
                return (replace(stmt, spec=stmt.spec.unconstrained()),)
            return (stmt,)

        def reaches_missing(name: str, positions: set[int]) -> bool:
            if name not in names:
                return True
            missing = self._missing[stem(name)]
            return bool(distribution_counts(flow, context, name, missing.shape, self._given, positions)[missing].all())

        # With these inputs as parameters, the usual analyses tell what depends on them, and what bounds they need.
        names: list[str] = []
        probe = st.rewrite_statements(body, as_parameter)
        if not names:
            return probe
        probe = with_direct_terms(with_tails_as_slices(probe, context), context)
        probe = with_unread_values_last(probe, context, names)
        for name in [name for name in names if context.flow(probe).decls[name].spec.type.kind == "int"]:
            probe = with_uses_after_density(probe, context, name)
        flow = context.flow(probe)
        bounded = st.walk(infer_bounds(probe, replace(context, decisions=[]), reach=reaches_missing))
        specs = {stmt.name: stmt.spec for stmt in bounded if isinstance(stmt, Decl)}
        taken = set(map(stem, flow.decls))
        self.inputs = dict(self._given)
        replaced: dict[Node, Body] = {}
        for name in names:
            missing = self._missing[stem(name)]
            counts = distribution_counts(flow, context, name, missing.shape, self._given)
            if (uncovered := missing & (counts == 0)).any():
                hint = "Fill it in, or model it in a statement whose indices and conditions the data fix."
                raise self._refusal(stem(name), uncovered, "No `~` is sure to give it a distribution", hint)
            if specs[name].type.kind == "int" and not specs[name].modifier("upper"):
                positions, most = count_limits(flow, context, name, self._given)
                if positions and reaches_missing(name, positions):
                    specs[name] = replace(specs[name], modifiers=(*specs[name].modifiers, ("upper", integer(most))))
            filling = _Filling(flow, context, flow.decls[name], specs[name], taken)
            replaced |= filling.statements(is_once=bool(np.all(counts[missing] == 1)))
            self.inputs[stem(filling.observed.name)] = self.inputs.pop(stem(name))
            self.inputs[stem(filling.mask.name)] = missing.astype(int)
            self._unknowns[stem(name)] = filling.unknowns
        self.is_done = True
        return flow.rewritten(lambda node, stmt: replaced.get(node, (stmt,)))

    def is_own(self, output: str) -> bool:
        return any(output in unknowns for unknowns in self._unknowns.values())

    def outputs(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Without the parameters that this added. An input that is declared in a loop is filled here."""
        outputs = dict(draws)
        for name, unknowns in self._unknowns.items():
            parts = [outputs.pop(unknown) for unknown in unknowns if unknown in outputs]
            missing = self._missing[name]
            parts = [part[:, :, missing] if part.shape[2:] == missing.shape else part for part in parts]
            if name not in outputs and len(parts) == 1 and parts[0][0, 0].size == missing.sum():
                outputs[name] = np.broadcast_to(self._given[name], parts[0].shape[:2] + missing.shape).copy()
                outputs[name][:, :, missing] = parts[0].reshape(*parts[0].shape[:2], -1)
            if name in outputs and name in self._unread:
                outputs[name] = np.where(self._unread[name], np.nan, outputs[name])
        return outputs


class _Filling:
    """The new statements for one input."""

    def __init__(self, flow: Flow, context: Context, decl: Decl, bounded: TypeSpec, taken: set[str]) -> None:
        self._flow, self._context, self._decl, self._taken = flow, context, decl, taken
        self._bounded = decl.spec if bounded.is_structured else bounded
        self._start = flow.declared_at[decl.name]
        self._terms = context.terms(flow).statements(decl.name, in_any_order=True)
        given = replace(decl, role=Role.INPUT, scope=Scope.COMPILER)
        self.observed = given.changed(self._fresh("observed"), decl.spec.unconstrained())
        self.mask = given.changed(self._fresh("is_missing"), TypeSpec("int", array_sizes=decl.spec.shape))
        self.unknowns: list[str] = []

    def statements(self, *, is_once: bool) -> dict[Node, Body]:
        decl, code = self._decl, self._context.writer(self._decl.span)
        scope = Scope.LOCAL if self._start.parent else Scope.TOP
        code.add([self.observed, self.mask, Decl(decl.name, self.observed.spec, scope=scope, span=decl.span)])
        code.assign(decl.var, self.observed.var)
        is_split = is_once and not self._start.parent and all(map(self._can_split, self._terms.values()))
        is_discrete = decl.spec.type.kind == "int"
        if is_split and not self._is_read_early() and not (is_discrete and self._informs_density()):
            return {self._start: code.body} | {node: self._split(term) for node, term in self._terms.items()}
        # Summing out follows indices, so each integer, missing or not, gets a parameter in its own place.
        whole = self._parameter(code, self._bounded) if is_discrete else None
        with code.each_element(decl.spec.shape) as indices, code.when(indexed(self.mask.var, *indices)):
            value = indexed(whole, *indices) if whole else self._unknown(code, self._bounded, indices)
            code.assign(indexed(decl.var, *indices), value)
        if whole:
            self._pin_spares(code, whole)
        return {self._start: code.body}

    def _pin_spares(self, code: Writer, whole: Var) -> None:
        """The parameter in an observed place weighs as much as it has states, so no unknown may decide how many."""
        limits = self._bounded.limits
        decls = [self._flow.decls[name] for name in variables(*limits) if name in self._flow.decls]
        if all(decl.role == Role.INPUT for decl in decls):
            return
        with code.each_element(self._decl.spec.shape) as indices:
            x, is_missing = indexed(whole, *indices), indexed(self.mask.var, *indices)
            edge = indexed(limits[0], *indices) if limits[0].type.axes else limits[0]
            code("if (!is_missing) target += log(x == edge);", x=x, is_missing=is_missing, edge=edge)

    def _fresh(self, suffix: str) -> str:
        name = first_free(f"{stem(self._decl.name)}_{suffix}", self._taken)
        self._taken.add(name)
        return self._context.names.fresh(name)

    def _unknown(self, code: Writer, spec: TypeSpec, indices: list[Expr]) -> Var:
        limits = tuple((side, indexed(limit, *indices) if limit.type.axes else limit) for side, limit in spec.modifiers)
        return self._parameter(code, TypeSpec("int" if spec.type.kind == "int" else "real", modifiers=limits))

    def _parameter(self, code: Writer, spec: TypeSpec) -> Var:
        decl = Decl(self._fresh("missing"), spec, role=Role.PARAMETER, is_constant=True, span=self._decl.span)
        code.add([decl])
        self.unknowns.append(stem(decl.name))
        return decl.var

    def _can_split(self, term: Density) -> bool:
        node, density, place, indices = term.node, term.call, term.place.expr, term.place.indices
        # An array of indices may name one element twice.
        is_plain = unconverted(density.args[0]) == place and all(i.type == INT or type(i) is Range for i in indices)
        is_fixed = is_data_controlled(node) and all(v.level == Level.DATA for v in term.place.reader.reads(*indices))
        value = term.truncated or density
        has_vector_limit = any(end.type.axes for end in value.children()[len(density.args) :])
        repeated = repeated_arguments(self._plain(density), self._context.functions)
        # A `reject` rules values out only in the model, where a count with no bound cannot stay.
        rejecting = Effect.NONE if is_required(replace(self._decl, spec=self._bounded)) else Effect.REJECTS
        return (
            is_plain
            and is_fixed
            and not has_vector_limit
            and self._flow.are_constant(variables(*self._decl.spec.limits))
            and all(is_repeatable(part, self._context.effects) for part in value.children())
            and not call_effect(density, self._context.effects) & (Effect.DRAWS | Effect.PRINTS | rejecting)
            and (0 in repeated if place.type.axes else not repeated)
            and place.type.axes <= 1
        )

    def _plain(self, density: Call) -> Call:
        return scalar_form(density, self._context) if density.is_user else without_glm(density)

    def _readers(self) -> list[Node]:
        """The statements that read the input, other than on the left of its `~`."""
        name = self._decl.name
        return [node for node in self._flow.statements if node.mentions.count(name) > (node in self._terms)]

    def _is_read_early(self) -> bool:
        """A read is late enough after all its `~`, or after the only one, of the very element and in the same body."""
        end = max(node.outermost.end for node in self._terms)
        return any(node.position <= end and not self._follows_its_own(node) for node in self._readers())

    def _follows_its_own(self, reader: Node) -> bool:
        own, place = next((node, term.place.expr) for node, term in self._terms.items())
        assert reader.stmt
        inside = next((at for at in (reader, *reader.ancestors()) if at.parent is own.parent), None)
        loops = {loop.variable for loop in own.loops}

        def reads_only_it(expr: Expr) -> bool:
            return expr == place or (expr != self._decl.var and all(map(reads_only_it, expr.children())))

        return (
            len(self._terms) == 1
            and inside is not None
            and inside.arm == own.arm
            and inside.position > own.position
            and loops.issuperset(variables(*index_expressions(place)))
            and all(map(reads_only_it, reader.stmt.expressions()))
        )

    def _informs_density(self) -> bool:
        flow = self._flow
        pinned = {name for name, decl in flow.decls.items() if decl.pin == Level.MODEL or decl.role != Role.ASSIGNED}
        roots = [n for n in flow.statements if n.is_density or n.effect & Effect.REJECTS or n.variable in pinned]
        return not needed_by(roots).isdisjoint(self._readers())

    def _split(self, row: Density) -> Body:
        node, stmt, place, density = row.node, row.node.stmt, row.place.expr, row.call
        assert isinstance(stmt, (st.Tilde, st.AddTarget))
        code, shapes = self._context.writer(stmt.span), self._context.shapes(self._flow)
        plain = self._plain(density)
        varying, args = repeated_arguments(plain, self._context.functions)[1:], list(plain.args)

        def term(left: Expr, *pick: Expr) -> Expr:
            picked = [indexed(arg, *pick) if at in varying else arg for at, arg in enumerate(args)]
            is_promoted = left.type == INT and plain.args[0].type.kind != "int"
            left = converted(left, plain.args[0].type._replace(kind="real", rank=0)) if is_promoted else left
            left = converted(left, plain.args[0].type) if left.type.axes else left
            new = Call(plain.name, (left, *picked[1:]), plain.is_user, type=plain.type, span=plain.span)
            return replace(stmt.value, density=new) if isinstance(stmt.value, Truncated) else new

        def make(indices: list[Expr], *pick: Expr) -> None:
            value = self._unknown(code, self._decl.spec, indices)
            code.add([replace(stmt, value=term(value, *pick))])
            code.assign(indexed(self._decl.var, *indices), value)

        def either(indices: list[Expr], *pick: Expr) -> None:
            with code.when(indexed(self.mask.var, *indices)):
                make(indices, *pick)
            seen = replace(stmt, value=term(indexed(self.observed.var, *indices), *pick))
            code.statements[-1] = code.statements[-1].with_bodies([code.statements[-1].bodies()[0], (seen,)])

        if not place.type.axes:
            either([*row.place.indices])
            return code.body
        size = code.declare("size", TypeSpec("int"), shapes.shape(place)[0])
        for at in varying:
            length, *inner = shapes.shape(args[at])
            if not are_equal(length, shapes.shape(place)[0]):
                check = 'if (a != b) reject("The sizes on the two sides of ~ differ: ", a, " and ", b);'
                code(check, a=size, b=length)
            spec = TypeSpec.of(args[at].type, (size, *inner))
            args[at] = code.declare(f"{stem(self._decl.name)}_argument", spec, args[at])
        if node.parent or plain.is_user:
            with code.loop("n", size) as n:
                either(element_indices(row.place.indices, n), n)
            return code.body
        seen, unseen = self._positions(code, place, size)
        observed = with_indices(place, lambda index: index, self.observed.var)
        code.add([replace(stmt, value=term(indexed(observed, seen), seen))])
        with code.loop("m", code["count"]) as m:
            make(element_indices(row.place.indices, indexed(unseen, m)), indexed(unseen, m))
        return code.body

    def _positions(self, code: Writer, place: Expr, size: Expr) -> tuple[Expr, Expr]:
        """Those of the observed elements of a vector, and those of the missing."""
        flags = with_indices(place, lambda index: index, self.mask.var)
        flags = replace(flags, type=INT.array())
        code(
            """int[size] flag = flags; int count = sum(flag); int[size - count] seen; int[count] unseen; int found = 0;
            for (n in 1:size) { if (flag[n]) { found += 1; unseen[found] = n; } else seen[n - found] = n; }""",
            flags=flags,
            size=size,
        )
        code.statements[:] = st.rewrite_statements(
            code.statements, lambda s: (replace(s, scope=Scope.COMPILER) if isinstance(s, Decl) else s,)
        )
        return code["seen"], code["unseen"]
