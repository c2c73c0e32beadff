"""Standardises the hyperparameters themselves.

The log of a scale that may be near zero has a long tail on one side and a wall on the other, which NUTS crosses
slowly and with small steps. So each hyperparameter is a convex or concave function of a mixture of standard ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.sampling.tuning.metric import dense_root

SOFTNESS = 2.0
_LARGEST_BEND, _FIRST_BEND, _NOTABLE_GAIN = 0.88, 0.75, 0.12
_NEAR, _FAR, _SHARES, _GRID = 0.6, 2.0, (0.0228, 0.2743, 0.7257, 0.9772), 400


class Marginals(NamedTuple):
    """`centres + scales * (u + bends * sqrt(SOFTNESS + u^2))`, where `u = mixing @ standard`."""

    centres: Array
    scales: Array
    bends: Array
    """Each is between -1 and 1."""
    mixing: Array

    def original(self, points: Array) -> tuple[Array, Array]:
        """And the log of the Jacobian determinant, up to a constant."""
        mixed = points @ self.mixing.T
        roots = np.sqrt(SOFTNESS + mixed**2)
        values = self.centres + self.scales * (mixed + self.bends * roots)
        return values, np.log1p(self.bends * mixed / roots).sum(axis=1)

    def standardised(self, values: Array) -> Array:
        return np.linalg.solve(self.mixing, _unbent((values - self.centres) / self.scales, self.bends).T).T

    def refitted(self, points: Array, gradients: Array) -> Marginals | None:
        """The one under which these draws are nearest to standard in Fisher divergence, if that is notably nearer."""
        mixed = points @ self.mixing.T
        roots, values = np.sqrt(SOFTNESS + mixed**2), self.original(points)[0]
        rates = 1 + self.bends * mixed / roots
        slopes = (
            (gradients @ np.linalg.inv(self.mixing) - self.bends * SOFTNESS / roots**3 / rates) / rates / self.scales
        )
        centres, widths, bends = np.transpose([_best_bend(*both) for both in zip(values.T, slopes.T, strict=True)])
        mixed, slopes = _pulled_back(values, slopes, centres, widths, bends)
        mixing, scales = dense_root(mixed, slopes), np.sqrt(points.std(axis=0) / gradients.std(axis=0))
        old = (points / scales + gradients * scales).var(axis=0)
        new = (np.linalg.solve(mixing, mixed.T).T + slopes @ mixing).var(axis=0)
        is_notable = np.max((old - new) / (1 + new)) > _NOTABLE_GAIN and new.sum() < old.sum()
        return Marginals(centres, widths, bends, mixing) if is_notable else None


def _pulled_back(values: Array, slopes: Array, centres: Array, scales: Array, bends: Array) -> tuple[Array, Array]:
    mixed = _unbent((values - centres) / scales, bends)
    roots = np.sqrt(SOFTNESS + mixed**2)
    rates = 1 + bends * mixed / roots
    return mixed, slopes * scales * rates + bends * SOFTNESS / roots**3 / rates


def _best_bend(values: Array, slopes: Array) -> Array:
    """The centre, scale and bend of one hyperparameter. For each bend, the others make the draws standard."""
    bends = np.linspace(-_LARGEST_BEND, _LARGEST_BEND, 23)[:, None]
    scales = np.full_like(bends, np.sqrt(values.std() / slopes.std()))
    centres = np.median(values) - scales * bends * np.sqrt(SOFTNESS)
    for _ in range(5):
        mixed, pulled = _pulled_back(values, slopes, centres, scales, bends)
        centres = centres + scales * mixed.mean(axis=1, keepdims=True) * 0.8
        middles = centres + scales * bends * np.sqrt(SOFTNESS)
        scales = scales * np.sqrt(mixed.std(axis=1, keepdims=True) / pulled.std(axis=1, keepdims=True))
        centres = middles - scales * bends * np.sqrt(SOFTNESS)
    mixed, pulled = _pulled_back(values, slopes, centres, scales, bends)
    best = np.argmin((mixed + pulled).var(axis=1))
    return np.array([centres[best, 0], scales[best, 0], bends[best, 0]])


def _unbent(values: Array, bends: Array) -> Array:
    return np.asarray((values - bends * np.sqrt(values**2 + SOFTNESS * (1 - bends**2))) / (1 - bends**2))


def profiled(nodes: Array, log_masses: Array) -> Marginals:
    """From the log masses at a centre, which is the first node, and along each axis through it."""
    parts = np.empty((3, nodes.shape[1]))
    for axis, values in enumerate(nodes.T):
        is_on_axis = (values != values[0]) | (np.arange(len(values)) == 0)
        order = np.argsort(values[is_on_axis])
        far_low, low, high, far_high = _quantiles(values[is_on_axis][order], log_masses[is_on_axis][order])
        scale, (near, far) = (high - low) / (2 * _NEAR), np.sqrt(SOFTNESS + np.square([_NEAR, _FAR]))
        bend = np.clip((far_high + far_low - high - low) / (2 * scale * (far - near)), -_FIRST_BEND, _FIRST_BEND)
        parts[:, axis] = (high + low) / 2 - scale * bend * near, scale, bend
    return Marginals(parts[0], parts[1], parts[2], np.eye(nodes.shape[1]))


def _quantiles(values: Array, log_masses: Array) -> Array:
    """Those of a standard normal at `_FAR` and `_NEAR` on both sides, of a density that is known at some values."""
    grid = np.linspace(2 * values[0] - values[-1] - 1e-3, 2 * values[-1] - values[0] + 1e-3, _GRID)
    if len(values) < 3:
        return np.asarray(np.quantile(grid, _SHARES))
    # Each point of the grid takes the parabola through the three nearest values, and is not much higher than they are.
    first = np.clip(np.searchsorted((values[1:-2] + values[2:-1]) / 2, grid), 0, len(values) - 3)
    slopes = np.diff(log_masses) / np.diff(values)
    bends = np.minimum(np.diff(slopes) / (values[2:] - values[:-2]), 0)
    logs = log_masses[first] + (grid - values[first]) * (slopes[first] + bends[first] * (grid - values[first + 1]))
    totals = np.cumsum(np.exp(np.minimum(logs - log_masses.max(), 1)))
    return np.asarray(np.interp(_SHARES, totals / totals[-1], grid))
