"""Climbs to a peak of a log density as exactly as it can, and tells a peak from a slope that has no top."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.sampling.tuning.climbing import Gradient, climbed

_ROUNDS, _STEPS, _LONG_STEPS, _LARGEST_FOR_BFGS = 8, 400, 3000, 200
_GAIN, _ROUNDING = 1e-8, 1e-13
_PROBE, _LONGEST_PROBE, _WIDEST = 0.1, 1e-3, 1e9
"""In standard deviations, and twice as a share of the point's own size."""
_FLAT, _FAR = 1e-4, 10.0


class Peak(NamedTuple):
    point: Array
    density: float
    axes: Array | None
    """The inverse of the curvature is `axes @ axes.T`. None if it was not measured."""
    is_reached: bool
    """If not, the density was still rising where the search ended."""

    def is_near(self, point: Array) -> bool:
        """Within a tenth of a standard deviation, and within a little of the same place if that is very wide."""
        offset = point - self.point
        is_close = bool(np.all(np.abs(offset) <= 0.01 * (1 + np.abs(point))))
        if self.axes is None or not is_close:
            return is_close
        return bool(np.linalg.norm(np.linalg.lstsq(self.axes, offset, rcond=None)[0]) < 0.1)


def peak_from(at: Gradient, point: Array, *, is_measured: bool) -> Peak:
    """Each round measures the curvature, and climbs along axes that make it even."""
    point = roughly(at, point)
    density, axes = at(point)[0], np.diag(1e-4 * np.maximum(1, np.abs(point))) if is_measured else None
    for number in range(_ROUNDS):
        if axes is not None:
            if (measured := _measured(at, point, axes)) is None:
                break
            axes = measured
        before, point = density, roughly(at, point, axes)
        point = point if axes is None else _after_newton(at, point, axes)
        density, gradient = at(point)
        if density - before < _GAIN + _ROUNDING * abs(density) and (number or axes is None):
            if axes is None:
                return Peak(point, density, None, bool(np.isfinite(density)))
            # A peak that is narrower than the rounding of its place is no peak.
            is_wide = np.all(np.linalg.norm(np.linalg.pinv(axes, 0), axis=0) * np.abs(point) < 1 / _ROUNDING)
            return Peak(point, density, axes, bool(is_wide and np.abs(gradient @ axes).max(initial=0) < 1))
    return Peak(point, density, axes, False)


def roughly(at: Gradient, point: Array, axes: Array | None = None) -> Array:
    """One climb by a quasi-Newton method."""
    if axes is not None:

        def along(offset: Array) -> tuple[float, Array]:
            density, gradient = at(point + axes @ offset)
            return density, gradient @ axes

        return np.asarray(point + axes @ roughly(along, np.zeros(len(point))))
    if len(point) <= _LARGEST_FOR_BFGS:
        return climbed(at, point, _STEPS) if len(point) else point
    from scipy.optimize import minimize

    first = at(point)[0]

    def loss(trial: Array) -> tuple[float, Array]:
        """SciPy's line search stops at an infinity."""
        density, gradient = at(trial)
        return (-density, -gradient) if np.isfinite(density) else (1e3 + abs(first) - first, np.zeros(len(trial)))

    options = {"maxiter": _LONG_STEPS, "ftol": 1e-15, "gtol": 1e-7, "maxcor": 20}
    return np.asarray(minimize(loss, point, jac=True, method="L-BFGS-B", options=options).x)


def way_out(at: Gradient, peak: Peak) -> Array | None:
    """The part of a point that lies along a slope which flattens and never turns down, if it is on one.

    There the density is level further out, but lower further in.
    """
    if peak.axes is None:
        way = np.where(np.abs(peak.point) > _FAR, peak.point, 0.0)
        ways = [way, *[way * (np.arange(len(way)) == place) for place in np.argsort(-np.abs(way))[:10]]]
    else:
        directions, spreads, _ = np.linalg.svd(peak.axes)
        parts = peak.point @ directions
        ways = [directions @ np.where((parts / spreads) ** 2 < limit, parts, 0.0) for limit in (100 * _FLAT, _FLAT)]
    for way in ways:
        if at(peak.point + way / 10)[0] > peak.density - _FLAT / 10 and at(peak.point - way)[0] < peak.density - 0.01:
            return np.asarray(way)
    return None


def _measured(at: Gradient, point: Array, axes: Array) -> Array | None:
    """Better axes, from differences of the gradient along these. None if the density ends beside the point."""
    size = np.maximum(1, np.abs(point))[:, None]
    widths = np.minimum(_PROBE, _LONGEST_PROBE / np.abs(axes / size).max(axis=0, initial=0))
    rows = np.empty_like(axes)
    for number, (axis, width) in enumerate(zip(axes.T, widths, strict=True)):
        (behind, rising), (ahead, falling) = at(point - width * axis), at(point + width * axis)
        if not np.isfinite(behind + ahead):
            return None
        rows[number] = (rising - falling) / (2 * width)
    hessian = rows @ axes
    scales = np.maximum(np.abs(np.diag(hessian)), 1e-30) ** -0.5
    hessian = (hessian + hessian.T) / 2 * np.outer(scales, scales)
    if not np.isfinite(hessian).all():
        return None
    curvatures, directions = np.linalg.eigh(hessian)
    axes = (axes * scales) @ directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    return np.asarray(axes * np.minimum(1, _WIDEST / np.abs(axes / size).max(axis=0, initial=0)))


def _after_newton(at: Gradient, point: Array, axes: Array) -> Array:
    """The gradient can place a peak more exactly than the density can."""
    density, gradient = at(point)
    for _ in range(4):
        trial = point + axes @ (gradient @ axes)
        reached, slope = at(trial)
        is_closer = np.linalg.norm(slope @ axes) < np.linalg.norm(gradient @ axes)
        if not (is_closer and reached >= density - _ROUNDING * max(1, abs(density))):
            break
        point, density, gradient = trial, reached, slope
    return point
