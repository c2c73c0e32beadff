"""The values of the hyperparameters at which the latents are approximated: a centre, the axes and some corners."""

from __future__ import annotations

from itertools import combinations, product

import numpy as np

from slicstan.engines.base import Array
from slicstan.sampling.tuning.standardising.conditionals import Conditionals, Normals, joined

NEARLY_LINEAR = 0.35
"""So near the centre, a straight line describes how the approximation changes."""
_MOST_MOVES, _MOST_HALVINGS, _FIRST_STEP, _LONGEST_STEP, _NEAR_PEAK = 14, 3, 0.5, 2.0, 0.7
_MOST_NODES, _FIRST_REACH, _LONGEST_STRIDE, _GROWTH = 4, (0.02, 0.7), 2.5, 2.3
_NOTABLE_DROP, _LARGE_DROP, _NEGLIGIBLE_MODE, _ABSURD_DROP = 1.5, 6.0, 15.0, 40.0
_LARGE_GAIN, _CORNER_DROP, _MOST_INTERACTING = 3.0, 4.0, 5
_SAME_MODE = 16.0
"""A squared distance, in standard deviations."""


def peak(conditionals: Conditionals, normal: Normals) -> tuple[Normals, Array]:
    """An approximation near the peak of the hyperparameters' marginal density, and their spreads there.

    Each hyperparameter takes secant steps of its own, which shrink when its slope changes sign.
    """
    count = normal.hyperparameters.shape[1]
    reaches, (curvatures, steps, old) = np.full(count, _FIRST_STEP), np.zeros((3, count))
    for _ in range(_MOST_MOVES if count else 0):
        slopes, drifts = conditionals.marginal_slopes(normal)
        if not np.isfinite(slopes).all():
            break
        is_closer = (slopes * old < 0) | (np.abs(slopes) < 0.6 * np.abs(old))
        curvatures = np.where(is_closer, (old - slopes) / steps, curvatures / 3)
        if np.all(slopes**2 < _NEAR_PEAK * np.maximum(curvatures, 1)):
            break
        reaches = np.where(slopes * old < 0, reaches / 2, np.minimum(reaches * (1 + (old != 0)), _LONGEST_STEP))
        steps, old = np.clip(slopes / np.maximum(curvatures, 1), -reaches, reaches), slopes
        for _ in range(_MOST_HALVINGS):
            given, means, changes = normal.hyperparameters + steps, normal.means, steps @ drifts
            geometric = means * np.exp(np.clip(np.nan_to_num(changes / means), -3, 3))
            means = conditionals.best_of(given, np.array([means, means + changes, geometric]))
            moved = conditionals.fitted(given, means, normal.factors)
            if moved.log_masses[0] > normal.log_masses[0] - _NOTABLE_DROP:
                break
            steps, reaches = steps / 3, reaches / 3
        else:
            break
        normal = moved
    return normal, np.maximum(curvatures, 1) ** -0.5


def is_only_peak(conditionals: Conditionals, centre: Normals, others: Normals) -> bool:
    """Whether from each of the others the marginal density rises to the centre, and the latents end up there."""
    masses = [others.log_masses]
    for share in 0.5, 1:
        given = others.hyperparameters + share * (centre.hyperparameters - others.hyperparameters)
        others = conditionals.fitted(given, others.means, others.factors)
        masses.append(others.log_masses)
    distances = np.sum(conditionals.cholesky.times(others.factors, others.means - centre.means) ** 2, axis=1)
    has_valley = masses[1] < np.minimum(masses[0], masses[2]) - _NOTABLE_DROP
    is_elsewhere = has_valley | (distances > _SAME_MODE + centre.means.size / 50)
    return not np.any(is_elsewhere & (np.max(masses, axis=0) > centre.log_masses - _NEGLIGIBLE_MODE))


def along_axes(conditionals: Conditionals, centre: Normals, spreads: Array, *, are_known: bool) -> Normals:
    """The centre, and nodes on both sides of it on each axis, out to where there is little mass.

    Spreads that are known from draws may be wider than the axes show, and are then covered too.
    """
    found, rays = [centre], np.concatenate([np.eye(len(spreads)), -np.eye(len(spreads))])
    reaches, highest = (
        np.tile(np.clip((2 if are_known else 2.6) * spreads, *_FIRST_REACH), 2),
        np.full(len(rays), centre.log_masses[0]),
    )
    wanted, last = np.tile(2.5 * spreads * are_known, 2), centre.of(np.zeros(len(rays), int))
    guesses, behind = last.means[None], np.zeros(len(rays))
    while len(rays) and len(found) <= _MOST_NODES:
        given = centre.hyperparameters + rays * reaches[:, None]
        nodes = conditionals.fitted(given, conditionals.best_of(given, guesses), last.factors)
        highest = np.fmax(highest, nodes.log_masses)
        drops = highest - nodes.log_masses
        # An approximation from far beyond the mass would only spoil the splines, so a nearer one is tried.
        is_sound = drops < np.where((behind == 0) & (reaches > wanted), 2 * _LARGE_DROP, _ABSURD_DROP)
        found.append(nodes.of(is_sound))
        is_wanted = np.where(reaches < NEARLY_LINEAR, drops < _NOTABLE_DROP, (drops < _LARGE_DROP) | (reaches < wanted))
        goes_on = np.where(is_sound, is_wanted, (behind == 0) | (reaches - behind > NEARLY_LINEAR))
        strides = np.where(is_sound, np.minimum((_GROWTH - 1) * reaches, _LONGEST_STRIDE), (behind - reaches) * 0.6)
        guesses = np.array([nodes.means, last.means, _foreseen(last, nodes, strides)])[:, goes_on]
        last = joined([last, nodes]).of(np.arange(len(rays)) + len(rays) * is_sound).of(goes_on)
        behind, reaches = np.where(is_sound, reaches, behind), reaches + strides
        rays, reaches, behind, highest, wanted = (part[goes_on] for part in (rays, reaches, behind, highest, wanted))
    return joined(found)


def better_centre(conditionals: Conditionals, nodes: Normals) -> Normals | None:
    """Where the nodes show far more mass than the first has: at the best of them along each such axis."""
    moved, best = nodes.hyperparameters - nodes.hyperparameters[0], nodes.of(np.array([nodes.log_masses.argmax()]))
    gains = np.where(moved != 0, (nodes.log_masses - nodes.log_masses[0])[:, None], 0)
    steps = np.where(gains.max(axis=0) > _LARGE_GAIN, moved[gains.argmax(axis=0), np.arange(moved.shape[1])], 0)
    if not steps.any():
        return None
    together = conditionals.fitted(nodes.hyperparameters[:1] + steps, best.means, best.factors)
    return together if together.log_masses[0] > best.log_masses[0] else best


def at_corners(conditionals: Conditionals, nodes: Normals) -> Normals:
    """Nodes off the centre on two wide axes: on each, at its farthest node that has mass, or else its nearest."""
    moved, ends = nodes.hyperparameters - nodes.hyperparameters[0], list[list[int]]()
    signs = np.where(nodes.log_masses > nodes.log_masses[0] - _CORNER_DROP, 1, -1)
    for axis in moved.T:
        sides = [np.flatnonzero(sign * axis > 0) for sign in (1, -1)]
        ends.append([side[np.argmax(np.abs(axis[side]) * signs[side])] for side in sides if len(side)])
    ends = [both for both in ends if np.abs(moved[both]).sum() > NEARLY_LINEAR]
    widest = sorted(ends, key=lambda both: -np.abs(moved[both]).sum())[:_MOST_INTERACTING]
    corners = [corner for one, other in combinations(widest, 2) for corner in product(one, other)]
    if not corners:
        return nodes.of(slice(0))
    one, other = (nodes.of(np.array(part)) for part in zip(*corners, strict=True))
    given = np.where(one.hyperparameters == nodes.hyperparameters[0], other.hyperparameters, one.hyperparameters)
    guesses = [one.means, one.means + other.means - nodes.means[0], one.means * other.means / nodes.means[0]]
    found = conditionals.fitted(given, conditionals.best_of(given, np.array(guesses)), one.factors)
    return found.of(found.log_masses > nodes.log_masses[0] - 3 * _CORNER_DROP)


def _foreseen(before: Normals, last: Normals, strides: Array) -> Array:
    """The means at the next nodes, if they go on changing as their scales do."""
    ratios = (strides / np.abs(last.hyperparameters - before.hyperparameters).sum(axis=1))[:, None]
    growth = np.log(before.factors.diagonal / last.factors.diagonal) + 1e-9
    return np.asarray(last.means - (last.means - before.means) * np.expm1(growth * ratios) / np.expm1(-growth))
