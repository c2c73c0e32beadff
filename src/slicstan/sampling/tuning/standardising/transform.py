"""The change of variables, interpolated between normal approximations.

Given the hyperparameters, `standard = L (latents - origin) - shift`. The shift and the logs of the sizes of the entries
of `L` are sums of a spline in each hyperparameter and of products of two. So what is proportional to a scale is so
exactly. The dense border below the core is a constant matrix with such a weight for each row and column. The map is
one to one, with a known Jacobian, whatever the numbers are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.sampling.tuning.standardising.cholesky import Cholesky
from slicstan.sampling.tuning.standardising.conditionals import Normals, stretched
from slicstan.sampling.tuning.standardising.hessians import Entries
from slicstan.sampling.tuning.standardising.marginals import Marginals
from slicstan.sampling.tuning.standardising.nodes import NEARLY_LINEAR

_SCALING_STEPS, _SMALL, _TINY = 6, 0.3, 1e-18
_NEGLIGIBLE, _OFF_CENTRE, _MOST_OUTSIDE = 2.0, 0.6, 0.1
_EXPLAINED = 0.5
_NUMBERS_AT_ONCE = 500_000


class Splines(NamedTuple):
    """The basis: one, each hyperparameter, soft hinges and bounded products. It is linear beyond the nodes."""

    centre: Array
    slopes: Array
    offsets: Array
    reaches: Array
    """From the centre to the outermost nodes: a row below it, and one above."""
    widths: Array
    pairs: Array
    """In two rows, the hyperparameters whose `tanh`, in those widths, are multiplied."""

    def at(self, hyperparameters: Array) -> Array:
        moved = hyperparameters - self.centre
        hinges, bounded = np.logaddexp(0, moved @ self.slopes.T + self.offsets), np.tanh(moved / self.widths)
        return np.hstack([np.ones((len(moved), 1)), moved, hinges, bounded[:, self.pairs].prod(axis=1)])


class Coefficients(NamedTuple):
    """Each has a row for each function of the basis."""

    log_diagonal: Array
    shift: Array
    log_rows: Array
    log_columns: Array
    log_sizes: Array
    signs: Array
    """Times the sizes, they give the entries below the core's diagonal, by rows, and then the edges, each divided
    by the diagonal of its row.

    That of a small entry lies between -1 and 1, so that it can pass through zero.
    """


@dataclass(frozen=True)
class Transform:
    """Its standardised points have the hyperparameters first, and then the latents in the order of the factor."""

    coordinates: Array
    """The model's coordinate at each of those places."""
    marginals: Marginals
    cholesky: Cholesky
    splines: Splines
    coefficients: Coefficients
    border: Array
    """The core's columns below the core, before they are weighted."""
    origin: Array
    directions: Array
    """Orthonormal rows, along which the standardised latents are multiplied by `stretches`."""
    stretches: Array

    def original(self, points: Array) -> tuple[Array, Array]:
        """The model's points, and the log of the Jacobian determinant up to a constant."""
        count, result = len(self.splines.centre), np.empty_like(points)
        given, log_jacobians = self.marginals.original(points[:, :count])
        for part, factors, shift in self._factors(given):
            latents = self.cholesky.solved(
                factors, stretched(points[part, count:], self.directions, self.stretches) + shift
            )
            result[part, self.coordinates] = np.hstack([given[part], self.origin + latents])
            log_jacobians[part] -= np.log(factors.diagonal).sum(axis=1)
        return result, log_jacobians

    def standardised(self, points: Array) -> Array:
        count, result = len(self.splines.centre), points[:, self.coordinates]
        for part, factors, shift in self._factors(result[:, :count]):
            standard = self.cholesky.times(factors, result[part, count:] - self.origin) - shift
            result[part, count:] = stretched(standard, self.directions, 1 / self.stretches)
        result[:, :count] = self.marginals.standardised(result[:, :count])
        return result

    def covers(self, points: Array) -> bool:
        """Whether these standardised draws lie about the centre, and mostly between the nodes."""
        moved = self.marginals.original(points[:, : len(self.splines.centre)])[0] - self.splines.centre
        is_outside = (moved < 1.3 * self.splines.reaches[0]) | (moved > 1.3 * self.splines.reaches[1])
        is_off_centre = np.abs(np.median(moved, axis=0)) > _OFF_CENTRE * moved.std(axis=0)
        return not np.any(is_off_centre | (is_outside.mean(axis=0) > _MOST_OUTSIDE))

    def _factors(self, hyperparameters: Array) -> Iterator[tuple[slice, Entries, Array]]:
        step = max(1, _NUMBERS_AT_ONCE // (self.cholesky.size * (self.cholesky.core + 4) + len(self.cholesky.rows)))
        for at in range(0, len(hyperparameters), step):
            basis = self.splines.at(hyperparameters[at : at + step])
            values = Coefficients(*[basis @ part for part in self.coefficients])
            yield slice(at, at + step), _factors(self.cholesky, values, self.border), values.shift


def interpolated(cholesky: Cholesky, nodes: Normals, owners: Array) -> tuple[Splines, Coefficients, Array, Array]:
    """Those four parts of a transform. The first node is the centre. `owners` numbers the parameter of each latent."""
    core, factors = cholesky.core, nodes.factors
    below, origin = np.tril_indices(core, -1), _origin(nodes, owners)
    entries = np.hstack([factors.border[:, *below], factors.edges])
    rows, columns = (np.concatenate(both) for both in zip(below, (cholesky.rows, cholesky.columns), strict=True))
    entries /= factors.diagonal[:, rows]
    sizes = np.hypot(entries, _SMALL * factors.diagonal[:, columns] / factors.diagonal[:, rows])
    # Sizes cost as much as the rest together. They matter if they change much, or multiply what is far from its origin.
    reaches = 1 + np.abs((nodes.means[0] - origin)[columns] * entries[0] * factors.diagonal[0, rows])
    typical = sizes[0]
    if np.max(np.log(sizes / sizes[0]) ** 4 @ reaches**2) < _NEGLIGIBLE:
        sizes = np.ones_like(sizes)
    weights = _log_weights(factors.border[:, core:] / factors.diagonal[0, :core])
    border = factors.border[0, core:]
    values = Coefficients(np.log(factors.diagonal), nodes.means, *weights, np.log(sizes), entries / sizes)
    splines = _splines(nodes.hyperparameters)
    basis = splines.at(nodes.hyperparameters)
    fit = _least_squares(
        basis,
        splines.pairs.shape[1],
        np.hstack([values.log_diagonal, values.log_sizes, values.signs * sizes[0] / typical]),
    )
    # The shift makes up for what the splines miss of the factor.
    fitted = Coefficients(*[basis @ (fit @ part) for part in values])
    values = values._replace(shift=cholesky.times(_factors(cholesky, fitted, border), nodes.means - origin))
    return splines, Coefficients(*[fit @ part for part in values]), border, origin


def _least_squares(basis: Array, products: int, values: Array) -> Array:
    """The matrix that takes values at the nodes to coefficients. The products are last in the basis.

    The splines are fitted on the axes alone. A product is fitted to what they miss at its corners, and is left out
    unless it accounts for most of that in `values`.
    """
    count = basis.shape[1] - products
    is_corner, fit = basis[:, count:].any(axis=1), np.zeros(basis.shape[::-1])
    fit[:count, ~is_corner] = np.linalg.pinv(basis[~is_corner, :count])
    missed = np.eye(len(basis)) - basis @ fit
    errors = missed @ values
    for number, product in enumerate(basis.T[count:], count):
        if np.sum((product @ errors) ** 2) > _EXPLAINED * (product @ product) * np.sum(errors[product != 0] ** 2):
            fit[number] = product @ missed / (product @ product)
    return fit


def _factors(cholesky: Cholesky, values: Coefficients, border: Array) -> Entries:
    core, entries = cholesky.core, np.exp(values.log_sizes) * values.signs
    whole, below = np.zeros((len(entries), cholesky.size, core)), np.tril_indices(core, -1)
    diagonal = np.exp(values.log_diagonal)
    entries *= diagonal[:, np.concatenate([below[0], cholesky.rows])]
    whole[:, *below] = entries[:, : len(below[0])]
    border = border * np.exp(values.log_columns)[:, None]
    np.multiply(np.exp(values.log_rows)[..., None], border, out=whole[:, core:])
    return Entries(diagonal, whole, entries[:, len(below[0]) :])


def _log_weights(borders: Array) -> tuple[Array, Array]:
    """Of the rows and the columns, that give the first matrix the norms that each one has."""
    squares = borders**2
    wanted = squares.sum(axis=2) + _TINY, squares.sum(axis=1) + _TINY
    rows = np.ones_like(wanted[0])
    for _ in range(_SCALING_STEPS):
        columns = wanted[1] / (rows @ squares[0] + _TINY)
        rows = wanted[0] / (columns @ squares[0].T + _TINY)
    return np.log(rows) / 2, np.log(columns) / 2


def _origin(nodes: Normals, owners: Array) -> Array:
    """Zero for a parameter whose mean changes as its scale does, and else the mean at the centre."""
    variations = [((nodes.means - at) * nodes.factors.diagonal).var(axis=0) for at in (0, nodes.means[0])]
    about_zero, about_mean = (np.bincount(owners, part) for part in variations)
    return np.where((about_zero < about_mean)[owners], 0.0, nodes.means[0])


def _splines(nodes: Array) -> Splines:
    """A hinge at each node that has others on both sides, and a product for each two axes that have corners."""
    moved = nodes - nodes[0]
    slopes, offsets = [np.empty((0, nodes.shape[1]))], [np.empty(0)]
    is_corner = np.count_nonzero(moved, axis=1) == 2
    for axis, unit in zip(moved[~is_corner].T, np.eye(nodes.shape[1]), strict=True):
        knots = np.unique(axis) if np.abs(axis).max() >= NEARLY_LINEAR else np.empty(0)
        widths = (knots[2:] - knots[:-2]) / 5
        slopes.append(unit / widths[:, None])
        offsets.append(-knots[1:-1] / widths)
    corners = moved[is_corner]
    pairs = np.unique(np.nonzero(corners)[1].reshape(-1, 2), axis=0).T
    widths = 3 * np.abs(corners).max(axis=0, initial=0.01)
    reaches = np.array([moved.min(axis=0), moved.max(axis=0)])
    return Splines(nodes[0], np.concatenate(slopes), np.concatenate(offsets), reaches, widths, pairs)
