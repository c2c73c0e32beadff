"""The joint density of all unknowns, with nothing summed out, at values that we choose."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.engines.base import Array, EngineFailure
from slicstan.engines.stanli_checked import load
from slicstan.engines.stanli_unconstraining import free_coordinates
from slicstan.lowering.context import Context
from slicstan.lowering.simplify import simplify
from slicstan.paper.levels import is_model_rejection
from slicstan.passes.rewrite import DataFacts
from slicstan.passes.staging import depending_on, parameters
from slicstan.pipeline import Compiled, derived, specialised
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import converted
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import SIDES, TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.syntax.types import REAL, Level
from slicstan.types.build import ZERO, binary, indexed, summed
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.supply import Supply
from slicstan.workflow.verifying.plain import PlainProgram, unpinned


class _Points(Supply):
    def points(self, program: Compiled) -> Array:
        return np.hstack([free_coordinates(v.decl, self._draws[v.decl.name]) for v in program.interface.parameters])


class Joint:
    """The terms that read one unknown. `values` has all unknowns, with a row for each point."""

    def __init__(self, plain: PlainProgram, name: str, values: Mapping[str, Array]) -> None:
        self._plain, self._name, self._values = plain, name, values
        self._title = first_free("joint", {*plain.shapes, *plain.inputs.values})

    def log_densities(self) -> Array:
        """Where the program rejects a point or fails, it is minus infinity."""
        try:
            return self._log_densities(is_anchored=False)
        except EngineFailure:
            return self._log_densities(is_anchored=True)

    def _log_densities(self, *, is_anchored: bool) -> Array:
        model, inputs = self._plain.model, self._plain.inputs
        context = self._context = replace(model.new_context(), outcomes=set(inputs.missing))
        supply = self._supply = _Points(context, inputs.values, is_anchored=is_anchored)
        draft = derived(model.compiled, unpinned(model.with_unknown(inputs.missing)), context, self._started)
        program = specialised(draft, DataFacts(supply.inputs), replace(draft.options, optimize=False))
        found, is_lost = load(program, supply.inputs, 1).outputs_at(supply.points(program), 1)
        densities = found[next(v.stan_name for v in program.interface.outputs if v.name == self._title)]
        return np.where(is_lost | np.isnan(densities), -np.inf, densities)

    def _started(self, body: Body, context: Context) -> Joint:
        """Bounds become statements, since the values are supplied."""

        def checked(stmt: Stmt) -> Body:
            if not (isinstance(stmt, Decl) and stmt.role == Role.PARAMETER):
                return (stmt,)
            code = context.writer(stmt.span)
            for side, limit in [(side, limit) for side, limit in stmt.spec.modifiers if side in SIDES]:
                with code.each_element(stmt.spec.shape) as indices:
                    x, edge = indexed(stmt.var, *indices), indexed(limit, *indices) if limit.type.axes else limit
                    code(f"target += log(x {'>=' if side == 'lower' else '<='} edge);", x=x, edge=edge)
            return replace(stmt, spec=stmt.spec.unconstrained(), pin=None), *code.body

        self.body = st.rewrite_statements(body, checked)
        return self

    def removed(self, body: Body) -> Body:
        context, flow = self._context, self._context.flow(body)
        total = Decl(context.names.fresh(self._title), TypeSpec("real"), is_output=True)
        moving = depending_on(flow, [name for name in parameters(flow) if stem(name) == self._name])
        roots = [node for node in flow.statements if node in moving and (node.is_density or is_model_rejection(node))]
        read = {name for node in needed_by(roots) for name in node.values}
        supplied = {name: decl for name, decl in parameters(flow).items() if name in read or stem(name) == self._name}
        roots += [node for name, node in flow.headers.items() if name not in parameters(flow)]

        def added(node: Node, stmt: Stmt) -> Body:
            if node.is_density:
                term = converted(summed(stmt.expressions()[0]), REAL)
                return (st.Assign(total.var, binary("+", total.var, term), span=stmt.span),)
            if type(stmt) is Decl:
                return (replace(stmt, is_output=False, scope=Scope.LOCAL, pin=None),)
            return (replace(stmt, in_model=False) if isinstance(stmt, st.Check) else stmt,)

        kept = flow.rewritten(added, kept=needed_by(roots))
        for name, decl in supplied.items():
            self._supply.vary(decl, self._values[stem(name)])
        body = self._supply.added_to((total, st.Assign(total.var, converted(ZERO, REAL)), *kept))
        return with_compiled_uses(simplify(body, context), context, Level.MODEL)
