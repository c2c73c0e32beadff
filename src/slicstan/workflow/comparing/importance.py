"""Leave-one-out by Pareto-smoothed importance sampling. ArviZ smooths the weights."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from math import log10
from tempfile import TemporaryFile, gettempdir
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from slicstan.engines.base import Array
from slicstan.errors import SamplingWarning, SlicStanError, warn
from slicstan.results.diagnostics import quick_ess
from slicstan.results.to_arviz import arviz_module
from slicstan.workflow.chunks import chunks
from slicstan.workflow.comparing.scored import Scored

_MOST_NAMED = 4
_USUAL_FOLDS = 10
_COPIES = 8
"""Of a block of terms, that the smoothing may hold at once."""
_ROUNDING = 1e-12


class LeaveOneOut(NamedTuple):
    pointwise: Array
    columns: dict[str, float]


def leave_one_out(scored: Scored) -> LeaveOneOut:
    """It warns of the observations whose Pareto k is too high."""
    fit, parts, efficiency = scored.fit, [], 0.0
    for block in _blocks(scored):
        if not np.isfinite(block).all():
            raise SlicStanError(f"The log likelihood of {scored.title} is not finite in every draw.")
        if not efficiency:
            sizes = quick_ess(block[:256].T.reshape(fit.chains, fit.draws, -1))
            efficiency = float(np.minimum(sizes / block.shape[1], 1).mean())
        weights, shapes = _smoothed(block, efficiency)
        parts.append([logsumexp(weights + block, axis=1), logsumexp(block, axis=1) - np.log(block.shape[1]), shapes])
    pointwise, within_sample, shapes = np.hstack(parts)
    columns = {"p_loo": float((within_sample - pointwise).sum()), "pareto_k": float(np.fmax.reduce(shapes))}
    columns["pareto_k"] = 0.0 if np.isnan(shapes).all() else columns["pareto_k"]
    return LeaveOneOut(pointwise, columns | {"unreliable": _warned(scored, shapes)})


def _blocks(scored: Scored) -> Iterator[Array]:
    """With a row for each of some observations, and all the draws. The engine gives them the other way round."""
    count, masks, runs = scored.posterior.count, scored.observed, scored.runs
    total = sum(int(mask.sum()) for mask in masks.values())

    def by_observation(terms: dict[str, Array]) -> Array:
        parts = [terms[name].reshape(len(terms[name]), -1).T for name in scored.outcomes]
        if len(parts) == 1 and total == len(parts[0]):
            return parts[0]
        return np.vstack([part[masks[name].ravel()] for name, part in zip(scored.outcomes, parts, strict=True)])

    blocks = chunks(total, _COPIES * count)
    if len(runs) == 1:
        whole = by_observation(scored.first_terms)
        yield from (np.ascontiguousarray(whole[block]) for block in blocks)
        return
    try:
        with TemporaryFile() as file:
            for rows in runs:
                part = by_observation(scored.terms(rows))
                for block in blocks:
                    file.write(part[block].tobytes())
                del part
            for block in blocks:
                pieces = []
                for rows in runs:
                    size, width = block.stop - block.start, rows.stop - rows.start
                    file.seek(8 * (rows.start * total + block.start * width))
                    pieces.append(np.frombuffer(file.read(8 * size * width)).reshape(size, width))
                yield np.hstack(pieces)
    except OSError as error:
        cause = f"The terms of {scored.title} need {8 * total * count / 1e9:,.1f} GB in {gettempdir()}"
        raise SlicStanError(f"{cause}: {error.strerror}.", hint="Set TMPDIR to a folder with room.") from None


def _smoothed(terms: Array, efficiency: float) -> tuple[Array, Array]:
    """The normalised log weights, and Pareto k. That is NaN where the weights have no tail, and need no smoothing."""
    count, least = terms.shape[1], terms.min(axis=1, keepdims=True)
    ties = (terms - least <= _ROUNDING * np.maximum(np.abs(least), 1)).sum(axis=1)
    has_tail = ties <= min(count - 1, max(count / 5, 5))
    weights, shapes = -terms, np.full(len(terms), np.nan)
    with warnings.catch_warnings(action="ignore"):  # `_warned` says it in the user's names.
        if not arviz_module().__version__.startswith("0."):
            for at in np.flatnonzero(has_tail):
                weights[at], shapes[at] = _smoothed_row(terms[at], efficiency)
        elif has_tail.any():
            weights[has_tail], shapes[has_tail] = arviz_module().psislw(weights[has_tail], efficiency)
    return log_softmax(weights, axis=1), np.where(has_tail & np.isnan(shapes), np.inf, shapes)


def _smoothed_row(terms: Array, efficiency: float) -> tuple[Array, float]:
    """A short tail, which ArviZ 1.x refuses, stays as it is."""
    from arviz_stats.base import array_stats

    try:
        weights, shape = array_stats.psislw(terms, r_eff=efficiency)
    except ValueError:
        return -terms, np.inf
    return weights, float(shape)


def _warned(scored: Scored, shapes: Array) -> int:
    limit = min(1 - 1 / log10(max(scored.posterior.count, 2)), 0.7)
    worst = [int(at) for at in np.argsort(-shapes) if shapes[at] > limit]
    if worst:
        named = ", ".join(f"`{scored.observation_name(at)}` ({shapes[at]:.2f})" for at in worst[:_MOST_NAMED])
        warn(
            f"In {scored.title}, Pareto k is above {limit:.2f} for {named}{' and others' * (len(worst) > _MOST_NAMED)},"
            " so its estimate is unreliable. Look for outliers, or for a parameter that rests on one observation."
            + _way_out(scored),
            SamplingWarning,
        )
    return len(worst)


def _way_out(scored: Scored) -> str:
    folds, names = min(_USUAL_FOLDS, max(int(mask.sum()) for mask in scored.observed.values())), scored.asked or ()
    spelt = ", ".join(f'"{name}"' for name in names)
    outcome = f"outcome={spelt if len(names) == 1 else f'[{spelt}]'}, " * bool(names)
    flags = "".join(f"--outcome {name} " for name in names)
    return f" To refit, use `slicstan.compare(fits, {outcome}folds={folds})` or `{flags}--folds {folds}`." * (folds > 1)
