"""Tests real parameters by Stein's identity.

If unconstrained draws `u` come from a smooth density whose log has the gradient `g`, then `g[i]` and
`1 + (u[i] - c) * g[i]` have mean zero. So they do after multiplying by any function of the other coordinates.
"""

from __future__ import annotations

from math import prod
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.engines.stanli_checked import Miscompiled, load
from slicstan.engines.stanli_engine import StanliModel
from slicstan.engines.stanli_unconstraining import OutsideConstraint, coordinates, unconstrained
from slicstan.results.verification import Tested
from slicstan.syntax.specs import TypeSpec
from slicstan.workflow.verifying.plain import DoesNotApply, PlainProgram, Unknown
from slicstan.workflow.verifying.scores import LEAST_ESS, chain_scores
from slicstan.workflow.verifying.smoothness import Probes

_FEW_COORDINATES = 200
"""Those of the smallest variables, which are the ones that others trade off against or take their scale from."""
_AT_ONCE = 256
_ROUNDED_SHARE = 0.001
_HEAVIEST_TAILS = 4
"""The standard deviation of a statistic, over the size that nine in ten of its terms are under."""
_FEW_EFFECTIVE = "there are too few effective draws"
_HEAVY = "the gradient has tails too heavy to average"


class _Part(NamedTuple):
    """The unconstrained coordinates of one unknown."""

    unknown: Unknown
    spec: TypeSpec
    coordinates: Array
    """A row for each scalar, or for each whole value of a structured type."""


def gradient_tests(plain: PlainProgram, rng: np.random.Generator) -> dict[str, list[Tested]]:
    """Of each unknown that HMC moves in the plain program."""
    program, inputs = plain.marginal()
    parts, values, dimension = list[_Part](), list[Array](), 0
    for variable in program.interface.parameters:
        name = plain.imputed.get(variable.name, variable.name)
        if name in plain.unknowns:
            unknown = plain.unknowns[name]
            shape = (len(unknown.places),) if variable.name in plain.imputed else plain.shapes[name]
            parts.append(_Part(unknown, variable.decl.spec, dimension + coordinates(variable.decl.spec, shape)))
            values.append(unknown.draws.reshape(plain.count, *shape))
            dimension += parts[-1].coordinates.size
        else:  # It has no elements.
            values.append(np.empty((plain.count, *[0] * variable.decl.spec.type.axes)))
    if not dimension:
        return {part.unknown.name: [] for part in parts}
    engine = load(program, inputs, 1)
    if engine.dimension != dimension:
        raise DoesNotApply("the fit's draws do not have the shapes of the program's parameters")
    try:
        points = _usable(unconstrained(program, inputs, values, dimension), parts, rng)
    except OutsideConstraint as broken:
        named = [v.name for v in program.interface.parameters if f"value for {v.stan_name})" in str(broken)]
        return _impossible(parts, {plain.imputed.get(name, name) for name in named})
    try:
        engine.check(points)
        return _tests(plain, engine, parts, points, rng)
    except Miscompiled:
        return _tests(plain, engine.careful_twin(), parts, points, rng)


def _usable(points: Array, parts: list[_Part], rng: np.random.Generator) -> Array:
    for part in parts:
        if part.spec.keyword == "unit_vector":  # A draw has lost the length, which Stan makes that of a normal vector.
            count, size = part.coordinates.shape
            points[:, part.coordinates] *= np.sqrt(rng.chisquare(size, (len(points), count, 1)))
        elif (
            part.spec.is_constrained and not part.spec.is_structured
        ):  # Beyond this, a distance from a bound has lost its digits.
            own = points[:, part.coordinates]
            points[:, part.coordinates] = np.where(own < -700, -np.inf, own)
    is_whole = np.isfinite(points).all(axis=1)
    if np.mean(~is_whole) > _ROUNDED_SHARE:
        names = [f"`{part.unknown.name}`" for part in parts if not np.isfinite(points[:, part.coordinates]).all()]
        raise DoesNotApply(f"draws of {', '.join(names)} were rounded onto a bound, where there is no gradient")
    points[~is_whole] = points[rng.choice(np.flatnonzero(is_whole), np.count_nonzero(~is_whole))]
    return points


def _impossible(parts: list[_Part], blamed: set[str]) -> dict[str, list[Tested]]:
    """With no one to blame, all fail."""
    return {
        name: [Tested.untested([name], "other draws are impossible") if blamed - {name} else Tested.impossible([name])]
        for name in [part.unknown.name for part in parts]
    }


def _tests(
    plain: PlainProgram, engine: StanliModel, parts: list[_Part], points: Array, rng: np.random.Generator
) -> dict[str, list[Tested]]:
    densities, gradients = engine.gradients(points)
    if not np.isfinite(densities).all():
        lost = points[~np.isfinite(densities)]
        if not any(np.isnan(engine.gradient(point)[1]).any() for point in lost[:_AT_ONCE]):
            return _impossible(parts, set())
        raise DoesNotApply("the plain program has no finite gradient at some draws")
    groups = [part.coordinates.ravel() for part in parts]
    probes = Probes(engine, points, densities, gradients, groups, rng)
    probes.search(range(len(parts)))
    statistics = _Statistics(points, gradients, plain.fit.chains, groups)
    is_suspect = statistics.largest_scores() > 4
    probes.search([at for at, group in enumerate(groups) if is_suspect[group].any()], is_thorough=True)
    for at, part in enumerate(parts):
        if is_suspect[groups[at]].any() and not part.spec.is_constrained and plain.is_angle(part.unknown.name):
            probes.obstacles.setdefault(at, "it is an angle with no bounds, whose density repeats for ever")
    found = {}
    for at, part in enumerate(parts):
        names = _names(plain, part)
        if at in probes.obstacles:
            found[part.unknown.name] = [Tested.untested(names, probes.obstacles[at])]
        else:
            is_smooth = np.ones(points.shape[1], bool)
            for rough in probes.obstacles:
                is_smooth[groups[rough]] = False
            found[part.unknown.name] = statistics.tests(part, names, is_smooth) if part.coordinates.size else []
    return found


def _names(plain: PlainProgram, part: _Part) -> list[str]:
    """A coordinate of a simplex or the like belongs to no one element."""
    unknown = part.unknown
    if not part.spec.is_structured:
        return plain.element_names(unknown)
    count, own = len(part.coordinates), part.spec.type.axes - part.spec.type.rank
    if len(unknown.shape) <= own or prod(unknown.shape[:-own]) != count:
        return [unknown.name] if count == 1 else [f"{unknown.name}[{at + 1}]" for at in range(count)]
    firsts = plain.fit._origin.element_names(
        unknown.name, unknown.shape, unknown.places[:: len(unknown.places) // count]
    )
    return [name.rsplit(",", own)[0] + "]" for name in firsts]


class _Statistics:
    """Rows are coordinates, each in units of its own spread, and columns are draws."""

    def __init__(self, points: Array, gradients: Array, chains: int, groups: list[Array]) -> None:
        low, middle, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, 1)
        self._u, self._chains = np.ascontiguousarray(((points - middle) / spread).T), chains
        self._g = np.ascontiguousarray((gradients * spread).T)
        self._few = np.concatenate(sorted(groups, key=len))[:_FEW_COORDINATES]
        self._weights = np.ones_like(self._g)
        self._scores, self._obstacles = np.empty((2, len(spread))), np.empty(len(spread), object)
        for start in range(0, len(spread), _AT_ONCE):
            self._test_coordinates(np.arange(start, min(start + _AT_ONCE, len(spread))))
        self._along: dict[bytes, Array] = {}

    def largest_scores(self) -> Array:
        along = self._along_covariance(np.ones(len(self._u), bool))
        return np.asarray(np.maximum(abs(self._scores), abs(along)).max(axis=0))

    def tests(self, part: _Part, names: list[str], is_smooth: Array) -> list[Tested]:
        at = part.coordinates
        both = np.concatenate([self._scores[:, at], self._along_covariance(is_smooth)[:, at]], axis=2)
        location, spread = np.take_along_axis(both, abs(both).argmax(axis=2, keepdims=True), axis=2)[..., 0]
        obstacles = [next(filter(None, row), "") for row in self._obstacles[at]]
        found = [Tested(names, location, spread, obstacles, 4 * at.shape[1])]
        if len(names) > 1 and not any(obstacles):
            pooled = [
                (rows / (rows.std(axis=1, keepdims=True) + 1e-9)).mean(axis=0) for rows in self._terms(at.ravel())
            ]
            scores, ess = chain_scores(np.array(pooled), self._chains)
            scores[ess < LEAST_ESS] = 0
            found.append(Tested([part.unknown.name], scores[:1], scores[1:], [""], 2, is_pooled=True))
        return found

    def _terms(self, at: Array) -> tuple[Array, Array]:
        return self._g[at], self._weights[at] + self._u[at] * self._g[at]

    def _test_coordinates(self, at: Array) -> None:
        self._weights[at] = self._steadying_weights(at)
        self._g[at] *= self._weights[at]
        obstacles = np.full(len(at), "", object)
        for kind, terms in enumerate(self._terms(at)):
            self._scores[kind, at], ess = chain_scores(terms, self._chains)
            usual = np.quantile(abs(terms - np.median(terms, axis=1, keepdims=True)), 0.9, axis=1)
            obstacles[terms.std(axis=1) > _HEAVIEST_TAILS * np.maximum(usual, 1)] = _HEAVY
            obstacles[ess < LEAST_ESS] = _FEW_EFFECTIVE
        obstacles[chain_scores(np.tanh(self._u[at]), self._chains)[1] < LEAST_ESS] = _FEW_EFFECTIVE
        self._obstacles[at] = obstacles

    def _steadying_weights(self, at: Array) -> Array:
        """In a funnel, the gradient is huge where another coordinate is low. These weights undo that."""
        sizes = np.log(abs(self._g[at]) + 1e-9)
        sizes -= sizes.mean(axis=1, keepdims=True)
        others = self._u[self._few] - self._u[self._few].mean(axis=1, keepdims=True)
        products, squares = sizes @ others.T, np.maximum(np.square(others).sum(axis=1), 1e-9)
        explained = np.where(at[:, None] == self._few, 0, products**2 / squares)
        rows, best = np.arange(len(at)), explained.argmax(axis=1)
        is_clear = explained[rows, best] > 0.1 * np.square(sizes).sum(axis=1)
        slopes = np.where(is_clear, products[rows, best] / squares[best], 0)
        return np.asarray(np.exp(-np.maximum(slopes[:, None] * others[best], 0)))

    def _along_covariance(self, is_smooth: Array) -> Array:
        """The same tests of the gradient times the covariance, which see a shift along a ridge.

        Each half of a chain takes the covariance from the other halves, or its noise would bias them.
        """
        if is_smooth.tobytes() not in self._along:
            is_used = is_smooth & (self._obstacles == "")
            few, (size, count) = self._few[is_used[self._few]], self._u.shape
            is_late = np.arange(count) % (count // self._chains) >= count // self._chains // 2
            location, spread = np.empty((2, len(few), count))
            for half in (is_late, ~is_late):
                other = np.clip(self._u[:, ~half], -4, 4)
                other -= other.mean(axis=1, keepdims=True)
                covariance = other[few] @ other.T / other.shape[1] * is_used
                location[:, half] = covariance @ self._g[:, half]
                own = covariance[np.arange(len(few)), few][:, None] * self._weights[few][:, half]
                spread[:, half] = own + self._u[few][:, half] * location[:, half]
            found = self._along[is_smooth.tobytes()] = np.zeros((2, size))
            for kind, terms in enumerate((location, spread) if len(few) else ()):
                scores, ess = chain_scores(terms, self._chains)
                found[kind, few] = np.where(ess >= LEAST_ESS, scores, 0)
        return self._along[is_smooth.tobytes()]
