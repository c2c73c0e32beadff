"""Laplace approximations as proposals for importance sampling.

The first is at the peaks of the whole density. In a hierarchy that is far from the bulk, so the second integrates the
latents out by Laplace's method, and draws them given the hyperparameters. Any proposal gives the right weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.engines.stanli_engine import StanliModel
from slicstan.errors import SlicStanError
from slicstan.sampling.peaks import Peak, peak_from, roughly, way_out
from slicstan.sampling.tuning.standardising.fitting import Pilot
from slicstan.sampling.tuning.standardising.transform import Transform
from slicstan.sampling.tuning.target import Target

_LARGEST_MEASURED = 1500
_NO_PEAK = "There is no Laplace approximation: no peak of the posterior was found."
_IMPROPER = "Look for a parameter that has no prior and that the data do not pin down. If there is none, use `sample`."
_TRIAL_DRAWS, _REFITS, _GOOD_SHARE, _DRAWS_AT_ONCE = 1000, 3, 0.6, 250
_LEAST_FREEDOM, _NEGLIGIBLE_LOG_MASS, _WIDEST = 5, 15.0, 1e7


class _Component(NamedTuple):
    """A Student's t, whose tails keep the weights bounded where those of a normal would not."""

    centre: Array
    axes: Array | None = None
    """None for the identity."""
    log_share: float = 0.0

    @property
    def freedom(self) -> int:
        """It grows with the dimension, which would otherwise put most draws far from the bulk."""
        return _LEAST_FREEDOM + 2 * len(self.centre)

    def drawn(self, count: int, rng: np.random.Generator) -> Array:
        offsets = rng.standard_normal((count, len(self.centre)))
        offsets /= np.sqrt(rng.chisquare(self.freedom, (count, 1)) / self.freedom)
        return np.asarray(self.centre + (offsets if self.axes is None else offsets @ self.axes.T))

    def log_densities(self, points: Array) -> Array:
        """Up to a constant that all components of one dimension share."""
        offsets, level = points - self.centre, self.log_share
        if self.axes is not None:
            offsets, level = np.linalg.solve(self.axes, offsets.T).T, level - np.linalg.slogdet(self.axes)[1]
        power = (self.freedom + len(self.centre)) / 2
        return np.asarray(level - power * np.log1p(np.sum(offsets**2, axis=1) / self.freedom))


class _Proposal(NamedTuple):
    components: list[_Component]
    transform: Transform | None = None
    """From the components' coordinates to the model's."""


class _Weighted(NamedTuple):
    own: Array
    """In the proposal's coordinates."""
    points: Array
    densities: Array
    log_weights: Array

    @property
    def weights(self) -> Array:
        weights = np.nan_to_num(np.exp(self.log_weights - self.log_weights.max()))
        return np.asarray(weights / max(weights.sum(), 1))

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2)) if self.weights.any() else 0.0


def laplace_proposals(
    target: Target, starts: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Points from the proposal that does best in a trial, with their log densities and log weights."""
    model, tried = target.model, list[tuple[float, _Proposal]]()
    components = _at_peaks(model, starts)
    if components:
        tried.append(_refitted(model, _Proposal(components), rng))
    if not tried or (len(components) == 1 and tried[0][0] < _GOOD_SHARE * _TRIAL_DRAWS):
        scales = np.maximum(np.abs(model.gradients(starts)[1]), 1) ** -0.5
        if target.is_on("standardising") and target.standardise(Pilot(starts, scales), rng) and target.standardised:
            nested = _Proposal([_Component(np.zeros(model.dimension))], target.standardised.transform)
            tried.append(_refitted(model, nested, rng))
    if not tried:
        if model.dimension > _LARGEST_MEASURED:
            cause = (
                f"With {model.dimension:,} parameters and no sparse structure, a Laplace approximation is too large."
            )
            raise SlicStanError(cause, hint="Use `sample`, or the method `pathfinder`.")
        raise SlicStanError(_NO_PEAK, hint=_IMPROPER)
    return _weighted(model, max(tried, key=lambda pair: pair[0])[1], count, rng)[1:]


def _at_peaks(model: StanliModel, starts: Array) -> list[_Component]:
    """One for each peak that matters, with its share of the mass."""
    peaks: list[Peak] = []
    for start in starts if model.dimension <= _LARGEST_MEASURED else ():
        point = roughly(model.gradient, start)
        if not any(peak.is_near(point) for peak in peaks):
            peak = peak_from(model.gradient, point, is_measured=True)
            is_new = peak.is_reached and not any(other.is_near(peak.point) for other in peaks)
            if is_new and peak.axes is not None and np.abs(peak.axes).max() < _WIDEST * max(1, np.abs(point).max()):
                peaks.append(peak)
            if peak.is_reached and way_out(model.gradient, peak) is not None:
                raise SlicStanError(_NO_PEAK, hint=_IMPROPER)
    masses = np.array([peak.density + np.linalg.slogdet(np.asarray(peak.axes))[1] for peak in peaks])
    masses -= masses.max(initial=-np.inf)
    return [
        _Component(p.point, p.axes, mass) for p, mass in zip(peaks, masses, strict=True) if mass > -_NEGLIGIBLE_LOG_MASS
    ]


def _refitted(model: StanliModel, proposal: _Proposal, rng: np.random.Generator) -> tuple[float, _Proposal]:
    """Moved to the weighted mean and covariance of its own draws, while that helps. Also gives its effective draws."""
    trial = _weighted(model, proposal, _TRIAL_DRAWS, rng)
    for _ in range(_REFITS if len(proposal.components) == 1 else 0):
        if not 2 * model.dimension < trial.effective < _GOOD_SHARE * _TRIAL_DRAWS:
            break
        try:
            axes = np.linalg.cholesky(np.atleast_2d(np.cov(trial.own.T, aweights=trial.weights)))
        except np.linalg.LinAlgError:
            break
        moved = proposal._replace(components=[_Component(trial.weights @ trial.own, axes)])
        if (again := _weighted(model, moved, _TRIAL_DRAWS, rng)).effective <= trial.effective:
            break
        proposal, trial = moved, again
    return trial.effective, proposal


def _weighted(model: StanliModel, proposal: _Proposal, count: int, rng: np.random.Generator) -> _Weighted:
    components, transform = proposal
    shares = np.exp([component.log_share for component in components])
    counts = rng.multinomial(count, shares / shares.sum())
    own = np.vstack([component.drawn(number, rng) for component, number in zip(components, counts, strict=True)])
    points, proposed = own, np.logaddexp.reduce([component.log_densities(own) for component in components])
    if transform:
        parts = [transform.original(own[at : at + _DRAWS_AT_ONCE]) for at in range(0, count, _DRAWS_AT_ONCE)]
        points, log_jacobians = map(np.concatenate, zip(*parts, strict=True))
        proposed -= log_jacobians
    densities = model.gradients(points)[0]
    return _Weighted(own, points, densities, np.where(np.isfinite(densities - proposed), densities - proposed, -np.inf))
