"""How each observation enters the likelihood: with what weight, and whether by a density or by a tail."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.outcomes.probabilities import weighted
from slicstan.outcomes.rows import Part
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import converted
from slicstan.syntax.specs import SIDES, TypeSpec
from slicstan.syntax.statements import Body, Decl
from slicstan.syntax.types import REAL, Level
from slicstan.types.build import ONE, ZERO, call, indexed, integer
from slicstan.workflow.likelihood import account_by_element
from slicstan.workflow.posterior import Knowns

_FORMS = {Part.DENSITY: 0, Part.TRANSFORMED: 0, Part.TAIL: 1, Part.MIXTURE: 2, Part.OTHER: 2}


class Recording(NamedTuple):
    """Each array has the shape of the outcome's terms. What depends on parameters is not known, and is 0 here."""

    weights: Array
    is_density: Array
    is_tail: Array
    """With no density beside it."""
    is_modelled: Array
    """It is not missing, and has a term."""
    bounds: Array
    """A row for the lower and one for the upper bounds of missing elements. Otherwise NaN."""


def observations(knowns: Knowns, name: str, terms: Array) -> Array:
    """Which of an outcome's terms are of observations, from some of their draws. A sure one has a term of 0."""
    counted, missing = np.asarray(terms.any(axis=0)), np.isnan(knowns.inputs.arrays[name])
    if (counted | missing.any(axis=tuple(range(counted.ndim, missing.ndim)))).all():
        return counted
    return np.asarray(counted | recording_of(knowns, name, counted.shape).is_modelled)


def is_plain(knowns: Knowns, name: str) -> bool:
    """Whether nothing can be weighted or censored."""
    rows = knowns.model.account.of_outcome(name)
    is_bounded = name in knowns.inputs.missing and knowns.model.account.flow.decls[rows[0].variables[0]].spec.limits
    return not (is_bounded or any(row.is_weighted or row.part == Part.TAIL for row in rows))


@with_deep_stack
def recording_of(knowns: Knowns, name: str, shape: tuple[int, ...]) -> Recording:
    missing = np.isnan(knowns.inputs.arrays[name])
    density, tail, other = _largest_weights(knowns, name, shape)
    weights = np.where(density > 0, density, np.where(tail > 0, tail, other))
    bounds = _bounds(knowns, name) if missing.shape == shape and missing.any() else np.full((2, *shape), np.nan)
    missing = np.asarray(missing.any(axis=tuple(range(len(shape), missing.ndim))))
    is_density, is_tail = (density > 0) & ~missing, (tail > 0) & (density == 0) & ~missing
    return Recording(weights, is_density, is_tail, (weights > 0) & ~missing, np.where(missing, bounds, np.nan))


def _largest_weights(knowns: Knowns, name: str, shape: tuple[int, ...]) -> Array:
    """Of each element's densities, of its tails, and of its other terms."""
    account = account_by_element(knowns.model)
    context = account.context.copy()
    code = context.writer()
    store = Decl(context.names.fresh("weights"), TypeSpec("real", array_sizes=tuple(map(integer, (3, *shape)))))
    code.add([store])
    code.fill(store.var, converted(ZERO, REAL), store.spec.shape)
    instead: dict[Node, Body] = {}
    for row in [row for row in account.of_outcome(name) if row.part in _FORMS]:
        assert row.part
        place = indexed(store.var, integer(1 + _FORMS[row.part]), *(row.indices or ())[: len(shape)])
        weight = weighted(row.value).times(converted(ONE, REAL)) if row.is_weighted else converted(ONE, REAL)
        instead[row.node] = (st.Assign(place, call("fmax", place, call("abs", weight))),)
    flow = context.flow((*code.body, *account.flow.rewritten(lambda node, stmt: instead.get(node, (stmt,)))))
    needed = needed_by(flow.writes[store.name])
    if any(node.level > Level.DATA for node in needed):
        return np.zeros((3, *shape))
    interpreter = Interpreter(context.functions.values(), Given(knowns.inputs.values, {}, {}))
    interpreter.run(tuple(map(_unchecked, flow.sliced(needed))))
    return np.asarray(interpreter.state[store.name])


def _unchecked(stmt: st.Stmt) -> st.Stmt:
    return stmt.changed(stmt.name, stmt.spec.unconstrained()) if isinstance(stmt, Decl) else stmt


def _bounds(knowns: Knowns, name: str) -> Array:
    account, shape = knowns.model.account, knowns.inputs.arrays[name].shape
    variable = account.of_outcome(name)[0].variables[0]
    spec = account.flow.decls[variable].spec
    interpreter = Interpreter(account.context.functions.values(), Given(knowns.inputs.values, {}, {}))
    interpreter.run(account.flow.sliced(needed_by(account.flow.declared_at[variable].reads(*spec.limits))))
    limits = [interpreter.value(limit) if (limit := spec.modifier(side)) else np.nan for side in SIDES]
    bounds = np.array([np.broadcast_to(np.asarray(limit, float), shape) for limit in limits])
    return np.where(np.isinf(bounds), np.nan, bounds)
