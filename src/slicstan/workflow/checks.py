"""The part of a report that checks the model against its outcomes."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.fit_data import FitData
from slicstan.results.plots import predictive_plot
from slicstan.results.report import problem_notes
from slicstan.workflow.comparison import leave_one_out
from slicstan.workflow.groups import warn_of_censoring
from slicstan.workflow.prediction import predict

_MOST_VALUES = 10**7
_LEAST_DRAWS = 25
_STATISTICS: dict[str, Callable[..., Any]] = {"mean": np.mean, "sd": np.std, "least": np.min, "greatest": np.max}


def checks_section(fit: FitData) -> str:
    """What cannot be derived is explained in its place."""
    origin = fit._origin
    if not origin.outcomes:
        return ""
    if origin.kind != "posterior":
        return _distributions("Prior predictive" if origin.kind == "prior" else "Predictions", fit, {})
    fit, parts = _thinned(fit), []
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            parts.append(_distributions("Predictive check", predict(fit, None, (), fit.seed), origin.inputs))
            warn_of_censoring(origin)
        except SlicStanError as error:
            parts.append(f'<h2>Predictive check</h2><p class="note">{escape(error.message)}</p>')
        parts.append("<h2>Leave-one-out</h2>")
        try:
            row = leave_one_out(fit)
            parts.append(
                f"<p>The expected log predictive density is {row['elpd_loo']:.1f}, with standard error {row['se']:.1f}."
                f" The effective number of parameters is {row['p_loo']:.1f}, and the largest Pareto k is"
                f" {row['pareto_k']:.2f}.</p>"
            )
        except SlicStanError as error:
            parts.append(f'<p class="note">{escape(error.message)}</p>')
    return "\n".join(
        [*parts, problem_notes([str(note.message) for note in notes if note.category is not FutureWarning])]
    )


def _thinned(fit: FitData) -> FitData:
    size = sum(fit._origin.inputs[name].size for name in fit._origin.outcomes if name in fit._origin.inputs)
    step = max(1, min(fit.chains * fit.draws * size // _MOST_VALUES, fit.draws // _LEAST_DRAWS))
    outputs, statistics = ({k: v[:, ::step] for k, v in part.items()} for part in (fit._outputs, fit._statistics))
    return FitData(outputs, statistics, fit.seed, fit._origin)


def _distributions(title: str, drawn: FitData, data: dict[str, Array]) -> str:
    figures = []
    for name in [name for name in drawn._origin.outcomes if name in drawn and drawn._outputs[name].size]:
        replicas, observed = drawn[name].reshape(drawn.chains * drawn.draws, -1), data.get(name)
        if observed is not None:
            is_seen = ~np.isnan(observed.ravel())
            replicas, observed = replicas[:, is_seen], observed.ravel()[is_seen]
        if replicas.size:
            plot = predictive_plot(name, replicas, observed)
            table = "" if observed is None else _statistics(replicas, observed)
            figures.append(f"<figure><figcaption>{escape(name)}</figcaption>{plot}{table}</figure>")
    legend = "The share of an outcome's elements in each bin. Bars hold 90% of the simulated data sets."
    legend += " Dots are the data." * bool(data)
    return f'<h2>{title}</h2><p class="note">{legend}</p><div class="intervals scroll">{"".join(figures)}</div>'


def _statistics(replicas: Array, observed: Array) -> str:
    rows = []
    for title, statistic in _STATISTICS.items():
        seen, (low, high) = statistic(observed), np.quantile(statistic(replicas, axis=1), (0.05, 0.95))
        mark = "" if low <= seen <= high else ' class="bad"'
        rows.append(f"<tr><th>{title}</th><td{mark}>{seen:.4g}</td><td>{low:.4g}</td><td>{high:.4g}</td></tr>")
    head = "<thead><tr><th>statistic</th><th>data</th><th>simulated q5</th><th>q95</th></tr></thead>"
    return f"<table>{head}<tbody>{''.join(rows)}</tbody></table>"
