"""How each observation enters the likelihood: with what weight, and whether by a density or by a tail."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.sums import Summand
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.outcomes.probabilities import family_of, probabilities_in, tails_in, weighted
from slicstan.outcomes.rows import Part, Row
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Index, Truncated, converted, unconverted
from slicstan.syntax.specs import SIDES, TypeSpec
from slicstan.syntax.statements import Body, Decl
from slicstan.syntax.types import REAL, Level
from slicstan.types.build import ONE, call, indexed, integer
from slicstan.types.truncation import truncated_family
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

    def weight(row: Row) -> dict[int, Expr]:
        own = weighted(row.value).times(converted(ONE, REAL)) if row.is_weighted else converted(ONE, REAL)
        return {_FORMS[row.part]: call("abs", own)} if row.part in _FORMS else {}

    found = _largest(knowns, name, (3, *shape), weight)
    return np.zeros((3, *shape)) if found is None else np.maximum(found, 0)


@with_deep_stack
def limits_of(knowns: Knowns, name: str, shape: tuple[int, ...]) -> Array:
    """For each element, what its tail says that it is above, and at most, and what truncation makes it exceed."""
    rows = account_by_element(knowns.model).of_outcome(name)
    lefts = [
        unconverted(each.args[0]) for r in rows if r.part == Part.TRANSFORMED for each in probabilities_in(r.value)
    ]
    is_log = all(isinstance(e, Call) and e.name == "log" and isinstance(unconverted(e.args[0]), Index) for e in lefts)

    def on_its_scale(limit: Expr) -> Expr:
        return call("exp", converted(limit, REAL)) if lefts else converted(limit, REAL)

    def refusal(row: Row) -> SlicStanError:
        cause = f"The limits at which `{name}` is censored cannot be read from this term."
        return SlicStanError(cause, row.node.span, hint=f"Write `{name} ~ ... censored(side)`.")

    def ends(row: Row) -> dict[int, Expr]:
        if row.part != Part.TAIL:
            return {}
        if not (is_log and (found := tails_in(weighted(row.value).core))) or len(row.indices or ()) < len(shape):
            raise refusal(row)
        low, high = (end and on_its_scale(end) for end in found[0])
        return {at: end for at, end in enumerate([low, high and Summand(high, True).signed]) if end}

    def entry(row: Row) -> dict[int, Expr]:
        core = unconverted(weighted(row.value).core)
        found = tails_in(core) if row.part == Part.NORMALISER else None
        low = found[0].low if found else core.lower if isinstance(core, Truncated) else None
        if isinstance(core, Call) and (truncation := _truncation_of_tail(core, rows)):
            low = truncation
        return {0: on_its_scale(low)} if low and is_log and low.type.is_scalar and row.indices else {}

    tails, entries = _largest(knowns, name, (2, *shape), ends), _largest(knowns, name, (1, *shape), entry)
    if tails is None:
        raise refusal(next(row for row in rows if row.part == Part.TAIL))
    return np.stack([tails[0], -tails[1], np.full(shape, -np.inf) if entries is None else entries[0]])


def _truncation_of_tail(tail: Call, rows: list[Row]) -> Expr | None:
    """`censored` calls the tail of a truncated distribution, which takes the limits as its last arguments."""
    for density in [unconverted(weighted(row.value).core) for row in rows]:
        if isinstance(density, Truncated) and density.lower and truncated_family(density) == family_of(tail):
            return tail.args[-2 if density.upper else -1]
    return None


def _largest(
    knowns: Knowns, name: str, shape: tuple[int, ...], values: Callable[[Row], dict[int, Expr]]
) -> Array | None:
    """The largest of some numbered values over the terms of each element. None if the data do not decide them."""
    account = account_by_element(knowns.model)
    context = account.context.copy()
    code = context.writer()
    store = Decl(context.names.fresh("largest"), TypeSpec("real", array_sizes=tuple(map(integer, shape))))
    code.add([store])
    code.fill(store.var, call("negative_infinity"), store.spec.shape)
    instead: dict[Node, Body] = {}
    for row in account.of_outcome(name):
        for at, value in values(row).items():
            place = indexed(store.var, integer(1 + at), *(row.indices or ())[: len(shape) - 1])
            instead[row.node] = (*instead.get(row.node, ()), st.Assign(place, call("fmax", place, value)))
    flow = context.flow((*code.body, *account.flow.rewritten(lambda node, stmt: instead.get(node, (stmt,)))))
    needed = needed_by(flow.writes[store.name])
    if any(node.level > Level.DATA for node in needed):
        return None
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
