"""The densities that depend on some parameters, traced on the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.linearity import multiplied
from slicstan.paper.slices import SliceCopy, data_variables, slice_for, top_level_decls
from slicstan.passes.conjugacy.plates import Densities, NotApplicable
from slicstan.passes.conjugacy.sparse.arrays import Array
from slicstan.passes.conjugacy.sparse.graph import Graph, Whole, scaled
from slicstan.passes.conjugacy.sparse.tracing import Tracer
from slicstan.passes.staging import depending_on
from slicstan.semantics.runs import given_or_central
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role
from slicstan.syntax.types import Level


class Trace(NamedTuple):
    graph: Graph
    target: Array
    """The terms of the densities."""
    values: dict[str, Array]
    """Of each candidate. The first has the lowest bit."""
    leaves: dict[str, Array]
    """The nodes that each candidate is a linear function of, one to one."""
    cost: float
    """Of a gradient of those densities, in nanoseconds on stanli."""


class Program:
    """A program and its data. What depends on data alone is computed once, however often it is traced."""

    def __init__(self, densities: Densities, inputs: Mapping[str, Any]) -> None:
        self.densities, self._flow = densities, densities.flow
        self._inputs, self._data = inputs, data_variables(densities.flow)
        self._known = self._tracer(Graph())

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(map(self.known, self._flow.decls[name].spec.shape))

    def size(self, name: str) -> int:
        return prod(self.shape(name))

    def known(self, expr: Expr) -> Any:
        """The value of an expression in the final values of data."""
        self._compute(variables(expr))
        return self._known.value(expr)

    def traced(self, candidates: Sequence[str]) -> Trace:
        flow, graph = self._flow, Graph()
        roots = {node for name in candidates for node in self.densities.reading(name)}
        if not all(node.is_density and is_data_controlled(node) for node in roots):
            raise NotApplicable("a rejection or a declaration depends on it")
        piece = slice_for(flow, roots, self._data | self._kept(candidates))
        body = SliceCopy(flow, piece, self.densities.context.names, (), {}).body(_without_constraints)
        tracer, leaves = self._tracer(graph), dict[str, Array]()
        outside = set(variables(*st.all_expressions(body))).difference(st.declared_variables(body)).union(candidates)
        for name in sorted(outside):
            decl = flow.decls[name]
            if decl.role == Role.INPUT or name in self._data:
                tracer.state[name] = self.known(decl.var)
                continue
            if decl.spec.type.has_int or decl.spec.type.is_complex or decl.spec.members:
                raise NotApplicable("its density reads an unknown that is not real")
            bit = 1 << candidates.index(name) if name in candidates else 0
            tracer.state[name], leaves[name] = self._variable(graph, decl, bit)
        values = {name: np.asarray(tracer.state[name]) for name in candidates}
        tracer.run(body)
        cost = 3.0 * tracer.elements + sum(each.cost for each in graph.operations if isinstance(each, Whole))
        target = np.concatenate([np.empty(0, complex), *tracer.terms])
        return Trace(graph, target, values, {name: leaves[name] for name in candidates}, cost)

    def _tracer(self, graph: Graph) -> Tracer:
        return Tracer(graph, self.densities.context.functions.values(), given_or_central(self._inputs))

    def _variable(self, graph: Graph, decl: Decl, bit: int) -> tuple[Any, Array]:
        shape, keyword = self.shape(decl.name), decl.spec.keyword
        is_free = decl.role == Role.PARAMETER and "corr" not in keyword and "simplex" not in keyword
        whole = Whole(partial(getattr, decl, "var"), (), decl.spec.type, shape, "parameter" if is_free else "variable")
        values, leaves = graph.whole(whole, bit), whole.nodes
        if keyword.startswith("cholesky_factor") and decl.role == Role.PARAMETER:
            values = np.tril(values)
        elif keyword == "sum_to_zero_vector" and bit:
            # Its partial sums are free, and keep a sparse matrix sparse.
            leaves, values[..., -1:] = leaves[..., :-1], 0
            values = graph.add(values, scaled(np.roll(values, 1, axis=-1), -1))
        return values if shape else complex(values), leaves.ravel()

    def _kept(self, candidates: Sequence[str]) -> set[str]:
        """The variables that the program goes on computing as it does: tracing would gain nothing, or hide a scale."""
        flow, kept = self._flow, set()
        late = depending_on(flow, candidates)
        for decl in top_level_decls(flow):
            final, writes = flow.final[decl.name], flow.writes.get(decl.name, [])
            if final not in late and final.level == Level.MODEL and not decl.spec.type.has_int:
                value = final.whole_value
                is_scaled = bool(value and value.type.axes and multiplied(value))
                if is_scaled or any(node.loops or node.has_effect or not is_data_controlled(node) for node in writes):
                    kept.add(decl.name)
        return kept

    def _compute(self, names: Sequence[str]) -> None:
        flow, state = self._flow, self._known.state
        missing = [name for name in names if name not in state]
        if not missing:
            return
        needed = needed_by(flow.final[name] for name in missing if flow.decls[name].role != Role.INPUT)
        if any(node.level > Level.DATA for node in needed):
            raise NotApplicable("a size in its density is not known")
        body = flow.rewritten(_without_constraints, None, needed)
        tracer = self._tracer(Graph())
        for name in {*missing, *variables(*st.all_expressions(body))}:
            if (decl := flow.decls.get(name)) and decl.role == Role.INPUT:
                tracer.state[name] = state[name] if name in state else self._input(decl)
                state[name] = tracer.state[name]
        tracer.run(body)
        state.update({name: tracer.state[name] for name in missing})

    def _input(self, decl: Decl) -> Any:
        base = decl.spec.type
        if base.members or base.is_complex:
            raise NotApplicable("its density reads complex numbers or tuples")
        value = np.asarray(self._inputs[stem(decl.name)], int if base.has_int else float)
        return value.item() if not base.axes else value if value.size else value.reshape(self.shape(decl.name))


def _without_constraints(_: Node, stmt: st.Stmt) -> Body:
    """The program checks them where it computes these variables itself."""
    return (replace(stmt, spec=stmt.spec.unconstrained()) if isinstance(stmt, Decl) else stmt,)
