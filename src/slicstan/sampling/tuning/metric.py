"""A metric from draws and their gradients.

It is the linear map under which the posterior is nearest to a standard normal in Fisher divergence, as in nutpie.
For a normal posterior that is exact from a few draws, however badly they mix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.sampling.tuning.cost import draw_cost

_LARGEST_DENSE = 400
_LARGEST_CHANGE = 100.0
_RIDGE, _STEPS = 1e-9, 7


class Metric(NamedTuple):
    scales: Array
    axes: Array | None = None
    """Of a dense metric: a square root of the covariance, once each coordinate is divided by its scale."""

    @property
    def inverse(self) -> Array:
        """As Stan wants it."""
        if self.axes is None:
            return np.asarray(self.scales**2)
        root = self.scales[:, None] * self.axes
        inverse = root @ root.T
        return np.asarray((inverse + inverse.T) / 2 + np.diag(1e-13 * np.diag(inverse)))

    def slowdown(self, better: Metric) -> float:
        """How many times more steps a draw takes under this metric, if `better` is the truth."""
        ratios = better.scales / self.scales
        if self.axes is None and better.axes is None:
            return _slowdown(ratios**2)
        root: Array = np.diag(ratios) if better.axes is None else ratios[:, None] * better.axes
        root = root if self.axes is None else np.linalg.solve(self.axes, root)
        return _slowdown(np.linalg.svd(root, compute_uv=False) ** 2)

    def misfit(self, points: Array, gradients: Array) -> float:
        """Zero if the posterior is normal with this covariance, and near one if the gradients are nothing like that."""
        offsets: Array = _centred(points) / self.scales
        slopes = _centred(gradients) * self.scales
        if self.axes is not None:
            offsets, slopes = np.linalg.solve(self.axes, offsets.T).T, slopes @ self.axes
        shares = np.sum((offsets + slopes) ** 2, axis=0) / np.sum(offsets**2 + slopes**2, axis=0)
        return float(np.nan_to_num(shares, nan=1.0).max())


def scales_from(points: Array, gradients: Array, previous: Array) -> Array:
    """Along the last axis but one. A coordinate that has not moved shrinks, and a flat one follows its spread."""
    spread, steepness = points.std(axis=-2), gradients.std(axis=-2)
    scales = np.nan_to_num(np.where(steepness > 0, np.sqrt(spread / steepness), spread))
    scales = np.where(scales > 0, scales, previous / 10)
    return np.clip(scales, previous / _LARGEST_CHANGE, previous * _LARGEST_CHANGE)


def draws_for_dense(dimension: int) -> int:
    return 2 * dimension + 10


def estimated(points: Array, gradients: Array, previous: Metric, kind: str | None, gradient_cost: float) -> Metric:
    """Diagonal or dense as `kind` says or, without one, whichever should give a draw sooner."""
    count, dimension = points.shape
    # Gradients know nothing of a wall, so a scale stays within reach of the spread.
    scales = scales_from(points, gradients, previous.scales)
    diagonal = Metric(np.minimum(scales, np.maximum(3 * points.std(axis=0), scales / 10)))
    if kind == "diag" or (kind is None and not 1 < dimension <= _LARGEST_DENSE):
        return diagonal
    if count < draws_for_dense(dimension) and kind is None:
        return diagonal if previous.axes is None else previous
    dense = _dense(points, gradients, diagonal.scales)
    if dense is None:
        return diagonal
    return (
        dense if kind == "dense" or is_dense_cheaper(diagonal.slowdown(dense), dimension, gradient_cost) else diagonal
    )


def is_dense_cheaper(slowdown: float, dimension: int, gradient_cost: float) -> bool:
    dense, diagonal = (draw_cost(_STEPS, gradient_cost, dimension, is_dense=each) for each in (True, False))
    return dense < slowdown * diagonal


def dense_root(points: Array, gradients: Array) -> Array:
    """A square root of the covariance, for coordinates whose scales are near one."""
    dense = _dense(points, gradients, np.ones(points.shape[1]))
    return np.eye(points.shape[1]) if dense is None or dense.axes is None else dense.axes


def _dense(points: Array, gradients: Array, scales: Array) -> Metric | None:
    """The geometric mean of the draws' covariance and the inverse of the gradients'."""
    count, dimension = points.shape
    offsets, slopes = _centred(points) / scales, _centred(gradients) * scales
    # With few draws, the directions that they do not span keep the diagonal metric.
    ridge = _RIDGE if count >= draws_for_dense(dimension) else 0.1 * dimension / count
    spread, steepness = (part.T @ part / count + ridge * np.eye(dimension) for part in (offsets, slopes))
    if not (np.isfinite(spread).all() and np.isfinite(steepness).all()):
        return None
    values, vectors = np.linalg.eigh(steepness)
    root = vectors * np.sqrt(np.maximum(values, _RIDGE))
    products, rotation = np.linalg.eigh(root.T @ spread @ root)
    products = np.sqrt(np.maximum(products, _RIDGE))
    axes, lengths, _ = np.linalg.svd(vectors / np.sqrt(np.maximum(values, _RIDGE)) @ rotation * np.sqrt(products))
    # The products are all one for a normal posterior. The less they are, the more of each length is noise.
    noise = np.sqrt(dimension / count * min(1.0, float(np.mean(np.log(products) ** 2)) ** 0.5))
    logs = np.log(lengths)
    return Metric(scales, axes * np.exp(logs * logs**2 / (logs**2 + (noise / 2) ** 2 + 1e-12)))


def _centred(values: Array) -> Array:
    centred: Array = values - values.mean(axis=0)
    return centred


def _slowdown(variances: Array) -> float:
    """The widest direction sets a path's length, and the narrow ones its step."""
    return float(np.sqrt(variances.max()) * np.mean(variances**-2.0) ** 0.25)
