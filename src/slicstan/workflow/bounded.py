"""A missing element with a bound is censored there, and its term is the probability of lying within its bounds."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.lowering.context import Context
from slicstan.outcomes.account import Account
from slicstan.outcomes.distributions import with_cdf
from slicstan.outcomes.probabilities import family_of, probability_call
from slicstan.outcomes.rows import Part, Row
from slicstan.passes.forward.truncated import can_truncate
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.syntax.expressions import Call, Conditional, Expr, Truncated, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.specs import SIDES
from slicstan.syntax.types import INT, REAL
from slicstan.types.build import ONE, binary, call, indexed, integer, tightest
from slicstan.types.distributions import Argument, Length, distribution_of
from slicstan.workflow.supply import Supply


class BoundedMissing:
    """For one outcome. `is_censored` grows as `term` is asked for each of its rows."""

    def __init__(
        self,
        account: Account,
        outcome: str,
        missing: Array,
        inputs: Mapping[str, Value],
        context: Context,
        supply: Supply,
    ) -> None:
        self._account, self._context, self._supply = account, context, supply
        self._decl, self._missing = account.flow.decls[outcome], missing
        self._declared = {side: limit for side in SIDES if (limit := self._decl.spec.modifier(side))}
        self._limits: dict[str, Array] = {}
        self.is_censored = np.zeros(missing.shape, bool)
        if self._declared:
            interpreter = Interpreter(context.functions.values(), Given(inputs, {}, {}))
            interpreter.run(
                account.flow.sliced(needed_by(account.flow.declared_at[outcome].reads(*self._declared.values())))
            )
            for side, limit in self._declared.items():
                self._limits[side] = np.broadcast_to(np.asarray(interpreter.value(limit), float), missing.shape)

    def term(self, row: Row) -> Expr:
        """The row's own value, but for the censored elements."""
        density, name = probability_call(row.value), stem(self._decl.name)
        cuts = {side: cut for side in self._limits if (cut := self._cuts(side, density)).any()} if density else {}
        if not cuts or row.part != Part.DENSITY or density is None:
            return row.value
        if len(row.indices or ()) < self._missing.ndim or not self._has_tails(density):
            if density.is_user:
                text = f"If the bounds of `{name}` censor its missing values, their terms are left out"
                warn(f"{text}: `{family_of(density)}` has no `_lcdf` and `_lccdf` for one element.")
                return row.value
            cause = (
                f"The missing values of `{name}` are censored at their bounds, but `{family_of(density)}` has no tail."
            )
            raise SlicStanError(cause, row.node.span, hint="If they are not censored, take the bounds away.")
        sides = sum((cut * (1 + SIDES.index(side)) for side, cut in cuts.items()), np.zeros(self._missing.shape, int))
        self.is_censored |= sides > 0
        kind, at = self._decl.spec.type.kind, row.indices or ()
        flag = indexed(self._supply.constant(f"{name}_censoring", INT.array(sides.ndim), sides), *at)
        of_limit = (INT if kind == "int" else REAL).array(sides.ndim)
        limits = {
            side: indexed(self._supply.constant(f"{name}_{side}", of_limit, np.where(cut, self._limits[side], 0)), *at)
            for side, cut in cuts.items()
        }
        value = row.value
        for code in [int(code) for code in np.unique(sides) if code]:
            own = {side: limit for side, limit in limits.items() if code & (1 + SIDES.index(side))}
            value = Conditional(
                binary("==", flag, integer(code)), self._mass(row.value, density, own), value, type=REAL
            )
        return value

    def _cuts(self, side: str, density: Call) -> Array:
        """The missing elements whose bound on one side is not known to be the edge of the support, or beyond it."""
        facts, limits = distribution_of(density.name), self._limits[side]
        edge, definitions = facts and getattr(facts.support, side), self._account.observations.definitions
        if isinstance(edge, Length):
            size = binary("+", definitions.shapes.shape(density.args[edge.position])[-1], integer(edge.more))
            return self._missing & (definitions.distance(self._declared[side], size) != 0)
        if isinstance(edge, Argument) and unconverted(density.args[edge.position]) == self._declared[side]:
            return np.zeros(self._missing.shape, bool)
        far = -np.inf if side == "lower" else np.inf
        edge = edge if isinstance(edge, int) else far
        return np.asarray(self._missing & (limits > edge if side == "lower" else limits < edge))

    def _has_tails(self, density: Call) -> bool:
        if density.is_user:
            return all(self._users_tail(density, suffix) for suffix in ("lcdf", "lccdf"))
        return can_truncate(with_cdf(density))

    def _users_tail(self, density: Call, suffix: str) -> str | None:
        functions = self._context.functions
        types = [argument.type for argument in functions[density.name].arguments]
        named = [each for name, each in functions.items() if stem(name) == f"{family_of(density)}_{suffix}"]
        return next((each.name for each in named if [argument.type for argument in each.arguments] == types), None)

    def _mass(self, term: Expr, density: Call, limits: dict[str, Expr]) -> Expr:
        term, are_ints, plain = unconverted(term), self._decl.spec.type.kind == "int", with_cdf(density)
        ends: dict[str, list[Expr]] = {side: [limits[side]] if side in limits else [] for side in SIDES}
        for side in SIDES if isinstance(term, Truncated) else ():
            ends[side] += [end] if (end := getattr(term, side)) else []
        low, high = (tightest(side, ends[side], are_ints=are_ints) if ends[side] else None for side in SIDES)
        low = low and (binary("-", low, ONE) if are_ints else low)

        def tail(suffix: str, point: Expr) -> Expr:
            if density.is_user:
                return Call(self._users_tail(density, suffix) or "", (point, *density.args[1:]), True, type=REAL)
            return call(f"{family_of(plain)}_{suffix}", point, *plain.args[1:])

        if low and high:
            mass: Expr = call("log_diff_exp", tail("lcdf", high), tail("lcdf", low))
        else:
            mass = tail("lccdf", low) if low else tail("lcdf", high or ONE)
        # What the truncation adds to the density is its normaliser.
        return binary("+", mass, binary("-", term, density)) if isinstance(term, Truncated) else mass
