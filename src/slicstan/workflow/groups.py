"""The groups of draws that ArviZ's checks and comparisons need, on the elements that are observations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.results.fit_data import FitData
from slicstan.results.lazy_draws import LazyDraws, lazily
from slicstan.results.origin import Origin
from slicstan.results.to_arviz import Derived
from slicstan.sampling.memory import DrawsTooLarge, available_bytes
from slicstan.workflow.chunks import chunks, few_draws, flat_draws, terms_at
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.prediction import predict
from slicstan.workflow.recording import observations
from slicstan.workflow.simulation import censored_outcomes

_BYTES_TO_ANNOUNCE = 10**9
_Maker = Callable[[FitData, slice | Array], dict[str, Array]]


def derived_groups(fit: FitData) -> Derived:
    """One that cannot be derived is left out, with a warning. Large ones are computed as they are read."""
    try:
        posterior = Posterior(fit)
    except SlicStanError as error:
        if fit._origin.outcomes and fit._origin.kind == "posterior":
            warn(f"There is no `posterior_predictive` or `log_likelihood` group. {error.message}")
        return Derived({}, {}, {})
    count, inputs = posterior.count, posterior.inputs.arrays
    runs = chunks(count, sum(inputs[name].size for name in posterior.model.account.outcomes))
    makers: dict[str, _Maker] = {"posterior_predictive": _predictions, "log_likelihood": _terms}
    first = {}
    for title, make in makers.items():
        try:
            first[title] = make(fit, runs[0] if len(runs) == 1 else few_draws(count))
        except SlicStanError as error:
            warn(f"There is no `{title}` group. {error.message}")
    masks = {name: ~np.isnan(inputs[name]) for found in first.values() for name in found}
    masks |= {name: observations(posterior, name, terms) for name, terms in first.get("log_likelihood", {}).items()}
    groups: dict[str, dict[str, Any]] = {title: {} for title in first}
    for title, name, values in [(title, *pair) for title, found in first.items() for pair in found.items()]:
        part = _selected(values, masks[name])
        shape = fit.chains, fit.draws, *part.shape[1:]
        if len(runs) == 1:
            groups[title][name] = part.reshape(shape)
            continue
        compute = partial(_part, makers[title], fit, name, masks[name])
        groups[title][name] = lazily(LazyDraws(compute, runs, shape, part.dtype, partial(_announce, title, name)))
    observed = {name: _selected(_filled(fit, name, mask)[None], mask)[0] for name, mask in masks.items()}
    if "posterior_predictive" in first:
        warn_of_censoring(fit._origin)
    return Derived(groups, observed, {name: mask for name, mask in masks.items() if not mask.all()})


def _predictions(fit: FitData, rows: slice | Array) -> dict[str, Array]:
    """Each run of draws has a seed of its own, so the values do not depend on the order in which they are read."""
    outputs, statistics = (
        {k: v[None] for k, v in flat_draws(x, rows).items()} for x in (fit._outputs, fit._statistics)
    )
    start = rows.start if isinstance(rows, slice) else 0
    seed = int(np.random.SeedSequence([fit.seed, start]).generate_state(1)[0]) if start else fit.seed
    drawn = predict(FitData(outputs, statistics, fit.seed, fit._origin), None, (), seed)
    return {name: drawn._outputs[name][0] for name in drawn._origin.outcomes if name in drawn._outputs}


def _terms(fit: FitData, rows: slice | Array) -> dict[str, Array]:
    return terms_at(Posterior(fit), fit._outputs, rows, None)


def _part(make: _Maker, fit: FitData, name: str, mask: Array, rows: slice) -> Array:
    return _selected(make(fit, rows)[name], mask)


def _selected(draws: Array, mask: Array) -> Array:
    """ArviZ takes each element for an observation, so an outcome that has others too becomes one list."""
    return draws if mask.all() else draws[:, mask]


def _filled(fit: FitData, name: str, mask: Array) -> Array:
    """A censored value has a term, and no value. With one draw in its place, the checks are those of complete data."""
    values = fit._origin.inputs[name]
    if not (count := int(np.isnan(values[mask]).sum())):
        return values
    warn(f"`observed_data` holds one imputed draw for each censored value of `{name}` ({count:,} of {mask.sum():,}).")
    return np.where(np.isnan(values), fit._outputs[name][0, 0], values)


def warn_of_censoring(origin: Origin) -> None:
    for name in censored_outcomes(origin):
        cause = f"`{name}` is censored, and its replicas are values before censoring."
        warn(f"{cause} So predictive checks hold only where nothing is censored.")


def _announce(title: str, name: str, size: int) -> None:
    if size < _BYTES_TO_ANNOUNCE:
        return
    cause = f"These draws of `{name}` in `{title}` take {size / 1e9:,.1f} GB."
    hint = "Select draws or rows first, as with `.isel(draw=slice(100))`. `slicstan.compare` works in parts."
    if size > (room := available_bytes()):
        raise DrawsTooLarge(f"{cause} There is memory for {room / 1e9:,.1f} GB.", hint=hint)
    warn(f"{cause} {hint}")
