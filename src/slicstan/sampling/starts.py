"""From values under the source's names to points in the coordinates of whatever program is sampled.

No rewrite has an inverse. Each form of a program computes the source's variables from its own coordinates, so Newton's
method finds coordinates that give the values, and the program's own outputs show whether it did.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from slicstan.engines.base import Array, EngineFailure, Plan, Settings
from slicstan.engines.stanli_checked import load
from slicstan.engines.stanli_engine import StanliModel
from slicstan.engines.stanli_unconstraining import OutsideConstraint, unconstrained
from slicstan.errors import SlicStanError
from slicstan.pipeline import Compiled
from slicstan.sampling.slices import computing, without_outputs
from slicstan.sampling.tuning.laplace import dispersed
from slicstan.semantics.values import Value

Start = Mapping[str, Array]
"""By public name, each of the shape that a fit shows, with NaN where no value is given."""

_TRIES, _NEWTON_STEPS, _REPEATS = 12, 60, 8
_TOLERANCE, _DIFFERENCE = 1e-6, 1e-5
_LARGEST_DENSE, _MOST_ENTRIES = 250_000, 20_000_000
_RADIUS, _UNCHECKED_RADIUS = 2.0, 0.1


class Starts(NamedTuple):
    chains: list[Start]
    are_draws: bool = False
    """Whether they are draws of all the unknowns together. Then nothing is lost with a part that is integrated out."""
    spares: tuple[Start, ...] = ()
    """Further draws, in place of those at which no chain can start."""

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for start in self.chains for name in start))


class OutOfReach(SlicStanError):
    """No point of this program has the values, or the density is zero there."""


class NotSampled(OutOfReach):
    def __init__(self, names: Collection[str]) -> None:
        super().__init__(f"The sampler does not move {quoted(names)}.")
        self.names = names


class _NotLoaded(OutOfReach):
    """stanli cannot load even the part of the program that the values bear on."""


def quoted(names: Collection[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def effective(starts: Starts, plain: Compiled, inputs: Mapping[str, Value], seed: int) -> tuple[Starts, list[str]]:
    """Without what even the plain program draws anew each time, and the names of that."""
    try:
        locator = Locator(plain, inputs, starts, seed)
    except _NotLoaded:
        return starts, []
    chains, spares = ([*map(locator.without_random, part)] for part in (starts.chains, starts.spares))
    return Starts(chains, starts.are_draws, tuple(spares)), locator.random_names


def stan_inits(program: Compiled, inputs: Mapping[str, Value], starts: Starts, seed: int) -> list[dict[str, Array]]:
    """For an engine that compiles to C++: each chain's values of the parameters, under Stan's names."""
    try:
        locator = Locator(program, inputs, starts, seed)
    except _NotLoaded:
        # Whole parameters need no placing, and Stan draws the rest.
        names = {v.name: v.stan_name for v in program.interface.parameters if v.decl.is_output and not v.is_flat}
        if any(name not in names or np.isnan(v).any() for start in starts.chains for name, v in start.items()):
            raise
        return [{names[name]: values for name, values in start.items()} for start in starts.chains]
    try:
        model = load(without_outputs(program), inputs, seed)
    except EngineFailure:
        model = None
    return locator.parameters(locator.points(model))


def first_points(
    program: Compiled, inputs: Mapping[str, Value], model: StanliModel, settings: Settings, starts: Starts | None
) -> Array:
    """Where each search for a peak begins."""
    if starts and any((starts := effective(starts, program, inputs, settings.seed)[0]).chains):
        return Locator(program, inputs, starts, settings.seed).points(model)
    points = dispersed(model, np.random.default_rng(settings.seed), settings.chains, settings.init_radius)
    # If there are none, the engine's own search says why.
    return (
        model.explore(Settings(settings.seed, settings.chains, 1), Plan(0)).points[:, 0] if points is None else points
    )


class Locator:
    def __init__(self, program: Compiled, inputs: Mapping[str, Value], starts: Starts, seed: int) -> None:
        self._inputs, self._starts, self._rng = inputs, starts, np.random.default_rng([seed, 2])
        outputs = [v for v in program.interface.outputs if v.name in starts.names and v.decl.spec.type.kind != "int"]
        self._stan_names = {variable.name: variable.stan_name for variable in outputs}
        self._parameters = [variable.stan_name for variable in program.interface.parameters]
        self._program = computing(program, outputs)
        try:
            self._model = load(self._program, inputs, seed)
        except EngineFailure as failure:
            cause = f"stanli cannot compute {quoted(starts.names)}, so the initial values cannot be placed."
            raise _NotLoaded(f"{cause} It says: {failure.text.strip().splitlines()[0]}") from None
        point = self._rng.uniform(-1, 1, self._model.dimension)
        repeated = self._model.values_at(np.tile(point, (_REPEATS, 1)), list(self._stan_names.values()))
        self._is_random = {
            name: np.ptp(repeated[own], axis=0).ravel() > 0 for name, own in self._stan_names.items() if own in repeated
        }
        self.random_names = [
            name
            for name in starts.names
            if any(
                np.any(self._is_random.get(name, True) & ~np.isnan(each.get(name, np.nan)).ravel())
                for each in starts.chains
            )
        ]
        """Of the variables that have values for elements which no point decides."""

    def without_random(self, start: Start) -> Start:
        kept = {
            name: np.where(self._is_random[name].reshape(values.shape), np.nan, values)
            for name, values in start.items()
            if name in self._is_random
        }
        return {name: values for name, values in kept.items() if not np.isnan(values).all()}

    def points(self, model: StanliModel | None) -> Array:
        """A row for each chain. `model` is the whole program, if stanli can run it: its density is not zero there."""
        if self.random_names and not self._starts.are_draws:
            raise NotSampled(self.random_names)
        spares, points = iter(self._starts.spares), []
        for chain, start in enumerate(self._starts.chains):
            whose = f" of chain {chain + 1}" * bool(chain)
            with np.errstate(all="ignore"):
                points.append(self._first_possible(start, spares, model, whose))
        return np.array(points)

    def parameters(self, points: Array) -> list[dict[str, Array]]:
        """At each point, under Stan's names, as the engines that compile to C++ take them."""
        values = self._model.values_at(points, self._parameters)
        return [{name: part[at] for name, part in values.items()} for at in range(len(points))]

    def _first_possible(self, start: Start, spares: Iterator[Start], model: StanliModel | None, whose: str) -> Array:
        while True:
            try:
                return self._point(self.without_random(start), model, whose)
            except OutOfReach:
                if not (start := next(spares, {})):
                    raise

    def _point(self, start: Start, model: StanliModel | None, whose: str) -> Array:
        """What has no value starts at random, as it would with no values at all."""
        missed, is_hit = list(start), False
        for attempt in range(_TRIES):
            radius = (_RADIUS if model else _UNCHECKED_RADIUS) * (1, 0.25, 2)[attempt % 3]
            found = dispersed(model, self._rng, 1, radius) if model else None
            first = self._rng.uniform(-radius, radius, self._model.dimension) if found is None else found[0]
            point = self._solved(start, *self._with_parameters_set(start, first))
            missed = [name for name in start if not _is_small(self._misses({name: start[name]}, point))]
            if not missed and (not model or np.isfinite(model.gradient(point)[0])):
                return point
            is_hit |= not missed
        if is_hit:
            hint = "Look for a value that a distribution or the data rule out."
            raise OutOfReach(f"The density is zero, or has no gradient, at the initial values{whose}.", hint=hint)
        hint = "Each must be strictly inside its bounds, and agree with those that it is computed from."
        raise OutOfReach(f"No values of the parameters give the initial values{whose} for {quoted(missed)}.", hint=hint)

    def _misses(self, start: Start, point: Array) -> Array:
        """Of each element that has a value, as a share of its size."""
        found, parts = self._model.values_at(point[None], [self._stan_names[name] for name in start]), [np.empty(0)]
        for name, values in start.items():
            is_given = ~np.isnan(values.ravel())
            wanted = values.ravel()[is_given]
            size = np.abs(wanted) + 1e-3 * (np.abs(wanted).max() or 1.0)
            parts.append((found[self._stan_names[name]].ravel()[is_given] - wanted) / size)
        return np.concatenate(parts)

    def _with_parameters_set(self, start: Start, point: Array) -> tuple[Array, Array]:
        """Stan can invert the constraints of what is still a parameter. Also gives the coordinates that stay free."""
        [values] = self.parameters(point[None])
        direct = {own: start[name] for name, own in self._stan_names.items() if name in start and own in values}
        for own, given in direct.items():
            values[own] = np.where(np.isnan(given), values[own].reshape(given.shape), given).reshape(values[own].shape)
        rows = [values.get(name, np.empty(0))[None] for name in self._parameters]
        with suppress(OutsideConstraint, EngineFailure):
            if direct and np.isfinite(moved := unconstrained(self._program, self._inputs, rows, len(point))[0]).all():
                return moved, np.flatnonzero(np.isclose(moved, point, rtol=0, atol=1e-9))
        return point, np.arange(len(point))

    def _solved(self, start: Start, point: Array, free: Array) -> Array:
        """By the shortest steps that would close the gaps. A Jacobian is kept for as long as it serves well."""
        misses, jacobian = self._misses(start, point), None
        for _ in range(_NEWTON_STEPS):
            if _is_small(misses * 100) or not len(free) or not np.isfinite(misses).all():
                break
            is_fresh = jacobian is None
            jacobian = self._jacobian(start, point, free, misses) if is_fresh else jacobian
            step, size = np.zeros(len(point)), np.linalg.norm(misses)
            step[free] = _least_squares(jacobian, -misses)
            for length in 0.5 ** np.arange(30 if is_fresh else 1):
                if np.linalg.norm(tried := self._misses(start, point + length * step)) < size * (1 - 1e-3 * length):
                    point, misses = point + length * step, tried
                    break
            else:
                if is_fresh:
                    break
            jacobian = jacobian if np.linalg.norm(misses) < size / 10 else None
        return point

    def _jacobian(self, start: Start, point: Array, free: Array, misses: Array) -> Any:
        from scipy.sparse import csc_array

        rows, entries, ends, moved = [], [], [0], point.copy()
        for at in free:
            moved[at] += (width := _DIFFERENCE * max(1.0, abs(point[at])))
            column = np.nan_to_num((self._misses(start, moved) - misses) / width, posinf=0, neginf=0)
            moved[at] = point[at]
            rows.append(np.flatnonzero(column))
            entries.append(column[rows[-1]])
            ends.append(ends[-1] + len(rows[-1]))
            if ends[-1] > _MOST_ENTRIES:
                raise OutOfReach(f"There are too many initial values for {quoted(start)}.", hint="Give parameters.")
        return csc_array((np.concatenate(entries), np.concatenate(rows), ends), shape=(len(misses), len(free)))


def _is_small(misses: Array) -> bool:
    return bool(np.all(np.abs(misses) <= _TOLERANCE))


def _least_squares(matrix: Any, values: Array) -> Array:
    """The shortest solution."""
    from scipy.sparse.linalg import lsmr

    if np.prod(matrix.shape) <= _LARGEST_DENSE:
        return np.asarray(np.linalg.lstsq(matrix.toarray(), values, rcond=None)[0])
    return np.asarray(lsmr(matrix, values, atol=1e-12, btol=1e-12, conlim=0, maxiter=5000)[0])
