"""Normal approximations of the latents, given values of the hyperparameters.

They are variational, with the expectation taken over two opposite points: the mean is where the average gradient is
zero, and the precision is the average Hessian. The mode can be far from the mass. In an item-response model, for
one, abilities shrink to nothing there as discriminations grow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.sampling.tuning.standardising.cholesky import Cholesky
from slicstan.sampling.tuning.standardising.hessians import Entries, Hessians, LatentDensity

_MOST_HESSIANS, _MOST_STEPS, _MEMORY, _PROBES, _SLACK = 4, 20, 6, 5, 5
_STEPS_IN_ALL = 700
_CONVERGED, _PRECISE, _SETTLED, _NUDGE = 0.05, 1e-4, 0.1, 0.02
_LANCZOS_STEPS, _MOST_DIRECTIONS, _NOTABLE_CURVATURE = 40, 8, 2.0


class SearchTooLong(Exception):
    """The climbs have taken more steps than a transform is worth, as they do where the latents are far from normal."""


class Normals(NamedTuple):
    """One in each row. The latents are in the order of the factor."""

    hyperparameters: Array
    means: Array
    factors: Entries
    log_masses: Array
    """Approximately, the log marginal density of the hyperparameters. It is minus infinity after a failure."""

    def of(self, which: Array | slice) -> Normals:
        return Normals(self.hyperparameters[which], self.means[which], self.factors.of(which), self.log_masses[which])


def joined(parts: list[Normals]) -> Normals:
    given, means, factors, masses = zip(*parts, strict=True)
    entries = Entries(*map(np.concatenate, zip(*factors, strict=True)))
    return Normals(np.concatenate(given), np.concatenate(means), entries, np.concatenate(masses))


class Conditionals:
    def __init__(
        self, density: LatentDensity, hessians: Hessians, cholesky: Cholesky, random: np.random.Generator
    ) -> None:
        self._density, self._hessians, self.cholesky, self._random = density, hessians, cholesky, random
        self._signs = random.choice([-1.0, 1.0], cholesky.size)
        self._steps = 0

    def fitted(self, hyperparameters: Array, means: Array, rough: Entries) -> Normals:
        """From rough means and factors."""
        means, factors, active = means.copy(), self._factors(hyperparameters, means, rough), np.arange(len(means))
        for _ in range(_MOST_HESSIANS):
            old = factors.of(active)
            means[active] = self._climbed(hyperparameters[active], means[active], old)
            new = self._factors(hyperparameters[active], means[active], old)
            for whole, part in zip(factors, new, strict=True):
                whole[active] = part
            active = active[np.mean(np.log(new.diagonal / old.diagonal) ** 2, axis=1) > _SETTLED**2]
            if not len(active):
                break
        means = self._climbed(hyperparameters, means, factors)
        return Normals(hyperparameters, means, factors, self._offsets(hyperparameters, means, factors)[1])

    def first(self, hyperparameters: Array, latents: Array, scales: Array) -> Normals:
        """From points and scales in the model's order."""
        order = self.cholesky.order
        return self.fitted(hyperparameters, latents[:, order], self.cholesky.of_scales(scales[:, order]))

    def at_centre(self, rough: Normals) -> Normals:
        """The same, refined. What the factor misses here is allowed for in all later ones."""
        self._signs = stretched(self._signs, *self.missed_directions(rough))
        return self.fitted(rough.hyperparameters, rough.means, rough.factors)

    def marginal_slopes(self, normal: Normals) -> tuple[Array, Array]:
        """The derivatives in each hyperparameter of the log mass, and of the mean."""
        count = normal.hyperparameters.shape[1]
        copies = normal.of(np.zeros(count + 1, int))
        given = copies.hyperparameters + _NUDGE * np.eye(count + 1, count, -1)
        means = self._climbed(given, copies.means, copies.factors, _PRECISE)
        masses = self._offsets(given, means, self._factors(given, means, copies.factors))[1]
        return (masses[1:] - masses[0]) / _NUDGE, (means[1:] - means[0]) / _NUDGE

    def best_of(self, hyperparameters: Array, guesses: Array) -> Array:
        """For each row of the hyperparameters, the latents with the highest density along the first axis."""
        best = self._gradients(hyperparameters, guesses)[0].argmax(axis=0)
        return np.asarray(guesses[best, np.arange(len(hyperparameters))])

    def misfit(self, normal: Normals) -> float:
        """The median squared error of the standardised gradient, for each latent, at draws from the approximation."""
        copies = normal.of(np.zeros(_PROBES, int))
        missed, standard = self.missed_directions(normal), self._random.normal(size=(_PROBES, self.cholesky.size))
        points = copies.means + self.cholesky.solved(copies.factors, stretched(standard, *missed))
        densities, gradients = self._gradients(copies.hyperparameters, points)
        errors = standard + stretched(self.cholesky.solved_transposed(copies.factors, gradients), *missed)
        return float(np.median(np.where(np.isfinite(densities), np.mean(errors**2, axis=1), np.inf)))

    def missed_directions(self, centre: Normals) -> tuple[Array, Array]:
        """Those in which the standardised latents are far from a scale of one, with their scales, by Lanczos."""
        cholesky, (given,), (mean,) = self.cholesky, centre.hyperparameters, centre.means
        if cholesky.is_complete and not self._density.summed:
            return np.empty((0, len(mean))), np.empty(0)
        basis, images, vector = np.empty((0, len(mean))), [], self._random.standard_normal(len(mean))
        for _ in range(min(_LANCZOS_STEPS, len(mean))):
            for _ in range(2):
                vector = vector - basis @ vector @ basis
            if not (length := np.linalg.norm(vector)) > 1e-4:
                break
            basis = np.vstack([basis, vector / length])
            direction = cholesky.solved(centre.factors, basis[-1:])[:, cholesky.places]
            product = self._density.product(given, mean[cholesky.places], direction)
            images.append(vector := cholesky.solved_transposed(centre.factors, product[:, cholesky.order])[0])
        curvatures, vectors = np.linalg.eigh(np.nan_to_num(basis @ np.transpose(images)))
        errors = np.where(curvatures > 0, np.abs(np.log(np.abs(curvatures))), 0)
        worst = np.argsort(-errors)[: min(_MOST_DIRECTIONS, np.sum(errors > np.log(_NOTABLE_CURVATURE)))]
        return vectors[:, worst].T @ basis, curvatures[worst] ** -0.5

    def _factors(self, hyperparameters: Array, means: Array, rough: Entries) -> Entries:
        """Where that fails, the rough factor stays."""
        cholesky, places = self.cholesky, self.cholesky.places
        axes = cholesky.core_axes(rough)
        given = (1 / rough.diagonal[:, places], axes[:, places])
        points = (means + self._offsets(hyperparameters, means, rough)[0])[..., places]
        both = [self._hessians.at(hyperparameters, side, *given) for side in points]
        hessians = Entries(*[(one + other) / 2 for one, other in zip(*both, strict=True)])
        factors = cholesky.unsheared(cholesky.factor(hessians), rough, axes)
        totals = np.log(factors.diagonal).sum(axis=1) + factors.border.sum(axis=(1, 2)) + factors.edges.sum(axis=1)
        for new, old in zip(factors, rough, strict=True):
            new[~np.isfinite(totals)] = old[~np.isfinite(totals)]
        return factors

    def _gradients(self, hyperparameters: Array, latents: Array) -> tuple[Array, Array]:
        densities, gradients = self._density.gradients(hyperparameters, latents[..., self.cholesky.places])
        return densities, gradients[..., self.cholesky.order]

    def _offsets(self, given: Array, means: Array, factors: Entries) -> tuple[Array, Array]:
        """From the means to two opposite points, drawn in where the density falls absurdly, and the log masses."""
        offsets, most = self.cholesky.solved(factors, np.tile(self._signs, (len(means), 1))), means.shape[1] + _SLACK
        densities = self._gradients(given, np.array([means, means + offsets, means - offsets]))[0]
        drops = np.nan_to_num(densities[0] - densities[1:].mean(axis=0), nan=np.inf)
        offsets /= np.maximum(drops / most, 1)[:, None]
        masses = densities[0] - np.minimum(drops, most) - np.log(factors.diagonal).sum(axis=1)
        return np.array([offsets, -offsets]), masses

    def _climbed(self, given: Array, means: Array, factors: Entries, tolerance: float = _CONVERGED) -> Array:
        """L-BFGS in the standardised latents, for all rows at once."""
        cholesky, offsets = self.cholesky, self._offsets(given, means, factors)[0]

        def at(points: Array, which: Array) -> tuple[Array, Array]:
            densities, gradients = np.full(len(points), -np.inf), np.zeros_like(points)
            found = self._gradients(given[which], points[which] + offsets[:, which])
            densities[which], gradients[which] = (part.mean(axis=0) for part in found)
            return densities, cholesky.solved_transposed(factors, gradients)

        (densities, slopes), lengths = at(means, np.arange(len(means))), np.ones(len(means))
        history: list[tuple[Array, Array, Array]] = []
        for _ in range(_MOST_STEPS):
            directions = _direction(slopes, history)
            gains = np.sum(directions * slopes, axis=1)
            is_active = np.isfinite(densities) & (gains > tolerance) & (lengths > 1e-8)
            if not is_active.any():
                break
            self._steps += 1
            if self._steps > _STEPS_IN_ALL + cholesky.size // 2:
                raise SearchTooLong
            steps = lengths[:, None] * directions
            trials = means + cholesky.solved(factors, steps)
            reached, next_slopes = at(trials, is_active)
            is_better = reached > densities + 1e-4 * lengths * gains
            curvatures = np.sum(steps * (slopes - next_slopes), axis=1)
            is_learnt = (is_better & (curvatures > 1e-12))[:, None]
            learnt = [np.where(is_learnt, part, 0) for part in (steps, slopes - next_slopes, 1 / curvatures[:, None])]
            history = [*history[-_MEMORY:], (learnt[0], learnt[1], learnt[2])]
            means, slopes = (np.where(is_better[:, None], *both) for both in ((trials, means), (next_slopes, slopes)))
            shrinkage = np.nan_to_num(lengths * gains / (2 * (densities + lengths * gains - reached)))
            lengths = np.where(is_better, np.minimum(1, 4 * lengths), lengths * np.clip(shrinkage, 0.05, 0.5))
            densities = np.where(is_better, reached, densities)
        return means


def stretched(rows: Array, directions: Array, stretches: Array) -> Array:
    return np.asarray(rows + (rows @ directions.T * (stretches - 1)) @ directions)


def _direction(slopes: Array, history: list[tuple[Array, Array, Array]]) -> Array:
    direction, shares = slopes.copy(), []
    for step, change, weight in history[::-1]:
        shares.append(weight * np.sum(step * direction, axis=1, keepdims=True))
        direction -= shares[-1] * change
    for (step, change, weight), share in zip(history, shares[::-1], strict=True):
        direction += step * (share - weight * np.sum(change * direction, axis=1, keepdims=True))
    return direction
