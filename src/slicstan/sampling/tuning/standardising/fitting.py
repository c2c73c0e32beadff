"""Finds a transform from some draws of a pilot run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.engines.stanli_engine import StanliModel
from slicstan.sampling.tuning.standardising.cholesky import Cholesky
from slicstan.sampling.tuning.standardising.conditionals import Conditionals, Normals, joined
from slicstan.sampling.tuning.standardising.hessians import Hessians, LatentDensity
from slicstan.sampling.tuning.standardising.layout import Block
from slicstan.sampling.tuning.standardising.marginals import profiled
from slicstan.sampling.tuning.standardising.nodes import along_axes, at_corners, better_centre, is_only_peak, peak
from slicstan.sampling.tuning.standardising.sparsity import sparsity_of
from slicstan.sampling.tuning.standardising.transform import Transform, interpolated

_MOST_GRADIENTS = 4000
"""For a Hessian at two nodes of each hyperparameter. The whole search takes ten times as many, or more."""
_SMALL_MISFIT, _LARGEST_MISFIT = 0.025, 1.5
_LARGEST_BESIDE_CENTRING = 0.1
"""Beyond this misfit, centring by element gives effective draws sooner."""
_LEAST_SPREAD, _MOST_RECENTRINGS = 0.01, 2


class Pilot(NamedTuple):
    """What a pilot run knows, in the model's coordinates."""

    positions: Array
    scales: Array
    """Rough ones, for each chain."""
    draws: Array | None = None
    """One in each row, if the chains have reached the bulk."""


def fitted_transform(
    model: StanliModel, blocks: list[Block], pilot: Pilot, random: np.random.Generator, *, has_centring: bool
) -> Transform | None:
    """None if the Hessian costs too much, the latents are far from normal, or the chains lie in different modes."""
    owners = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
    density = LatentDensity(model, np.array([block.is_hyperparameter for block in blocks])[owners])
    best = int(np.argmax(model.gradients(pilot.positions)[0]))
    given, start = pilot.positions[best, density.hyperparameters], pilot.positions[best, density.latents]
    if pilot.draws is not None:
        drawn = pilot.draws[:, density.hyperparameters]
        given, spreads = np.median(drawn, axis=0), np.maximum(drawn.std(axis=0), _LEAST_SPREAD)
        start = pilot.draws[np.argmin(np.sum(((drawn - given) / spreads) ** 2, axis=1)), density.latents]
    scales = pilot.scales[best, density.latents]
    conditionals = _conditionals(density, blocks, given, start, scales, random) if len(start) else None
    if conditionals is None:
        return None
    cholesky = conditionals.cholesky
    centre = conditionals.first(given[None], start[None], scales[None])
    if not np.isfinite(centre.log_masses).all():
        return None
    if pilot.draws is None:
        centre, spreads = peak(conditionals, centre)
    centre = conditionals.at_centre(centre)
    misfit, largest = conditionals.misfit(centre), _LARGEST_BESIDE_CENTRING if has_centring else _LARGEST_MISFIT
    if not (np.isfinite(centre.log_masses).all() and misfit < largest):
        return None
    others, rough = (np.delete(part, best, axis=0) for part in pilot[:2])
    if pilot.draws is None and len(others):
        begun = conditionals.first(
            others[:, density.hyperparameters], others[:, density.latents], rough[:, density.latents]
        )
        if not is_only_peak(conditionals, centre, begun):
            return None
    nodes = along_axes(conditionals, centre, spreads, are_known=pilot.draws is not None)
    for _ in range(_MOST_RECENTRINGS if pilot.draws is None else 0):
        if better := better_centre(conditionals, nodes):
            nodes = along_axes(conditionals, better, spreads, are_known=False)
    marginals = profiled(nodes.hyperparameters, nodes.log_masses)
    if misfit < _SMALL_MISFIT:  # Otherwise the corners show more noise than anything.
        nodes = joined([nodes, at_corners(conditionals, nodes)])
    nodes = _with_core_ordered(cholesky, nodes)
    coordinates = np.concatenate([density.hyperparameters, density.latents[cholesky.order]])
    parts = interpolated(cholesky, nodes, owners[coordinates[len(given) :]])
    return Transform(coordinates, marginals, cholesky, *parts, *conditionals.missed_directions(nodes.of(slice(1))))


def _conditionals(
    density: LatentDensity, blocks: list[Block], given: Array, start: Array, scales: Array, random: np.random.Generator
) -> Conditionals | None:
    density.find_sums(given, start, scales, [block.span for block in blocks])
    sparsity = sparsity_of(
        lambda rows: density.sparse_product(given, start, scales, rows * scales) * scales, len(start), random
    )
    if sparsity is None:
        return None
    hessians = Hessians(density, sparsity)
    if hessians.gradient_count * (1 + 2 * len(given)) > _MOST_GRADIENTS:
        return None
    hessian = hessians.at(given[None], start[None], scales[None])
    is_finite = all(np.isfinite(part).all() for part in hessian)
    return Conditionals(density, hessians, Cholesky(sparsity, hessian), random) if is_finite else None


def _with_core_ordered(cholesky: Cholesky, nodes: Normals) -> Normals:
    """A latent whose precision hardly depends on the hyperparameters does best given the others."""
    order = np.argsort(-np.ptp(np.log(cholesky.core_precisions(nodes.factors)), axis=0), kind="stable")
    nodes.means[:, : cholesky.core] = nodes.means[:, order]
    return nodes._replace(factors=cholesky.with_core_in(order, nodes.factors))
