"""Draws from an approximation to the posterior, resampled by their Pareto-smoothed importance weights.

The smoothing and its diagnostic are those of Vehtari, Simpson, Gelman, Yao and Gabry (2024), as ArviZ computes them.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np

from slicstan.engines import cmdstan_engine
from slicstan.engines.base import Array, Draws, EngineFailure, Progress, Settings
from slicstan.engines.compiled_stan import for_compiled_stan
from slicstan.engines.preflight import Preflight
from slicstan.engines.stanli_checked import Miscompiled
from slicstan.errors import SlicStanError
from slicstan.pipeline import Compiled
from slicstan.results.to_arviz import arviz_module
from slicstan.sampling.failures.explaining import EngineLimit, explained
from slicstan.sampling.memory import require_room
from slicstan.sampling.on_cmdstan import cmdstan_model
from slicstan.sampling.outputs import public_outputs, require_whole_draws
from slicstan.sampling.proposals import laplace_proposals
from slicstan.sampling.run import History, Sampled
from slicstan.sampling.starts import Starts, first_points
from slicstan.sampling.tuning.blas import one_blas_thread
from slicstan.sampling.tuning.forms import form_of, suited
from slicstan.sampling.tuning.target import Target
from slicstan.semantics.values import Value

_Inputs = Mapping[str, Value]
_PROPOSALS_PER_DRAW, _LEAST_PROPOSALS = 4, 4000
_LARGEST_K, _LEAST_EFFECTIVE = 0.7, 100


def approximate(
    method: str,
    compiled: Compiled,
    inputs: _Inputs,
    settings: Settings,
    progress: Progress | None,
    starts: Starts | None,
) -> Sampled:
    """One search or path for each of `settings.chains`. The `settings.draws` are given as one chain."""
    # No pilot will set a centring, and no draw may be rejected afterwards.
    options = replace(
        compiled.options, disable=tuple(dict.fromkeys([*compiled.options.disable, "tuning", "bounded-latents"]))
    )
    program, _ = suited(replace(compiled, options=options), inputs, is_for_stanli=method == "laplace")
    preflight, count = Preflight(program, inputs), max(_LEAST_PROPOSALS, _PROPOSALS_PER_DRAW * settings.draws)
    preflight.require_within_limits()
    require_room(program, preflight, settings.draws if method == "laplace" else count)
    history, rng = History(form_of(program), options=asdict(compiled.options)), np.random.default_rng(settings.seed)
    history.approximation = {"method": method}
    draws = (_laplace if method == "laplace" else _pathfinder)(program, inputs, settings, count, history, rng)
    wanted = {variable.name for variable in compiled.interface.outputs}
    statistics = {"divergent__": np.zeros((1, settings.draws)), **draws.statistics}
    return Sampled(public_outputs(program, inputs, draws, wanted), statistics, history)


def _laplace(
    program: Compiled,
    inputs: _Inputs,
    settings: Settings,
    count: int,
    history: History,
    rng: np.random.Generator,
    *,
    is_careful: bool = False,
) -> Draws:
    try:
        target = Target(program, {}, inputs, settings.seed, is_careful=is_careful)
        points, densities = np.empty((settings.draws, 0)), np.zeros(settings.draws)
        if target.model.dimension:
            starts = first_points(program, inputs, target.model, settings, None)
            target.model.check(starts)
            with np.errstate(all="ignore"), one_blas_thread():
                points, densities, log_weights = laplace_proposals(target, starts, count, rng)
            chosen = _resampled(log_weights, settings.draws, history, rng)
            points, densities = points[chosen], densities[chosen]
        variables, is_lost = target.model.outputs_at(points, settings.seed)
    except Miscompiled:
        return _laplace(program, inputs, settings, count, history, rng, is_careful=True)
    except EngineFailure as failure:
        error = explained(program, inputs, failure)
        if isinstance(error, EngineLimit):
            error.hint = "The method `laplace` runs only on stanli. Use `pathfinder`, which runs on CmdStan."
        raise error from None
    for values in variables.values():
        values[is_lost] = np.nan
    draws = Draws({name: values[None] for name, values in variables.items()}, {"lp__": densities[None]}, points[None])
    require_whole_draws(program, inputs, draws, settings.seed)
    return draws


def _pathfinder(
    program: Compiled, inputs: _Inputs, settings: Settings, count: int, history: History, rng: np.random.Generator
) -> Draws:
    cmdstan_engine.require_installed()
    if not program.interface.parameters:  # All is drawn exactly, and Pathfinder refuses that.
        return _laplace(program, inputs, settings, count, history, rng)
    try:
        found = cmdstan_model(program, inputs, settings.seed).pathfinder(
            replace(settings, draws=count // settings.chains)
        )
    except EngineFailure as failure:
        raise explained(for_compiled_stan(program), inputs, failure, "cmdstan") from None
    densities = found.statistics["lp__"]
    chosen = _resampled((densities - found.statistics["lp_approx__"])[0], settings.draws, history, rng)
    return Draws({name: values[:, chosen] for name, values in found.variables.items()}, {"lp__": densities[:, chosen]})


def _resampled(log_weights: Array, count: int, history: History, rng: np.random.Generator) -> Array:
    """The places of the draws, in random order. Notes in the history how well the weights did."""
    possible = np.flatnonzero(np.isfinite(log_weights))
    if not len(possible):
        raise SlicStanError("The density is zero at every draw from the approximation.", hint="Use `sample`.")
    smoothed, shape = _smoothed(log_weights[possible])
    weights = np.exp(smoothed - smoothed.max())
    weights /= weights.sum()
    effective = float(1 / (weights @ weights))
    history.approximation |= {"pareto_k": shape, "effective_draws": effective}
    if not shape <= _LARGEST_K:
        history.warnings.append(
            f"Pareto k is {shape:.2f}, which is above {_LARGEST_K}: the approximation is too far from the posterior for"
            " importance sampling to correct it. Do not rely on these draws: use `sample`."
        )
    elif effective < _LEAST_EFFECTIVE:
        history.warnings.append(f"The importance weights leave only {effective:.0f} effective draws. Use `sample`.")
    # Systematic resampling repeats as few draws as it can.
    places = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
    return rng.permutation(possible[np.minimum(places, len(possible) - 1)])


def _smoothed(log_weights: Array) -> tuple[Array, float]:
    """Also gives Pareto k."""
    if len(log_weights) > _LEAST_EFFECTIVE and np.ptp(log_weights) < 1e-6:
        return log_weights, 0.0  # They are equal but for rounding, and have no tail.
    arviz = arviz_module()
    with warnings.catch_warnings(action="ignore"):
        if arviz.__version__.startswith("0."):
            smoothed, shape = arviz.psislw(log_weights.copy())
            return np.asarray(smoothed), float(shape)
        from arviz_stats.base import array_stats

        try:
            smoothed, shape = array_stats.psislw(-log_weights)  # It takes a log likelihood, and changes the sign.
        except ValueError:
            return log_weights, np.inf
    return np.asarray(smoothed), float(shape)
