"""The groups of draws that ArviZ's checks and comparisons need."""

from __future__ import annotations

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.results.fit_data import FitData
from slicstan.workflow.likelihood import log_likelihood, observed_terms
from slicstan.workflow.prediction import predict


def derived_groups(fit: FitData) -> dict[str, dict[str, Array]]:
    """One that cannot be derived is left out, with a warning."""
    groups = {}
    makers = {"posterior_predictive": _predictions, "log_likelihood": _terms}
    for title, make in makers.items() if fit._origin.outcomes and fit._origin.kind == "posterior" else ():
        try:
            groups[title] = make(fit)
        except SlicStanError as error:
            warn(f"There is no `{title}` group. {error.message}")
    return groups


def _predictions(fit: FitData) -> dict[str, Array]:
    drawn = predict(fit, None, (), fit.seed)
    return {name: drawn._outputs[name] for name in fit._origin.outcomes if name in drawn._outputs}


def _terms(fit: FitData) -> dict[str, Array]:
    """ArviZ takes each term for an observation, so an outcome that has other elements too becomes one flat list."""
    terms = log_likelihood(fit)
    found = {}
    for name, places in observed_terms(terms).items():
        values = terms[name]
        values = values if len(places) == np.prod(values.shape[1:]) else values.reshape(len(values), -1)[:, places]
        found[name] = values.reshape(fit.chains, fit.draws, *values.shape[1:])
    return found
