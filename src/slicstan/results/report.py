"""A fit as one self-contained page, as a fragment for a notebook, and as a table for a spreadsheet."""

from __future__ import annotations

import csv
import io
import re
from html import escape

import numpy as np

from slicstan.errors import counted
from slicstan.results.diagnostics import LARGEST_R_HAT, LEAST_ESS_PER_CHAIN
from slicstan.results.fit_data import FitData
from slicstan.results.pages import document
from slicstan.results.plots import interval_plot, trace_plot
from slicstan.results.summary import COLUMNS, SHOWN, Summary, formatted, picked, summarise

_MOST_ROWS = 500
_MOST_ROWS_IN_NOTEBOOK = 40
_MOST_TRACES = 18
_SOUND = '<p class="sound">R-hat, ESS, divergences, tree depth and energy show no sign of trouble.</p>'
_APPROXIMATE = (
    '<p class="note">The weights show no sign of trouble, but cannot reveal what the draws never reached.</p>'
)
_TRACES = """<h2>Traces</h2>
<p class="note">One colour for each chain. A red mark is a divergence. Of many scalars, those that mix worst.</p>
"""


def page(fit: FitData, explanation: str = "", checks: str = "") -> str:
    """`checks` is HTML."""
    origin, summary = fit._origin, summarise(fit._reals, fit._origin, _MOST_ROWS)
    sources = "".join(f"<pre>{escape(text)}</pre>" for text in origin.sources.values())
    sources += f"<h2>What the compiler did</h2><pre>{escape(explanation)}</pre>" * bool(explanation)
    traces = "" if origin.approximation else f'{_TRACES}<div class="traces">{_traces(fit, summary)}</div>'
    body = f"""<p class="note">{_settings(fit)}</p>
<h2>Diagnostics</h2>
{problem_notes(fit._problems) or (_APPROXIMATE if origin.approximation else _SOUND)}
{checks}
<h2>Summary</h2>
<div class="scroll">{_table(fit, summary)}</div>
{_fallback_notes(fit)}
<h2>Intervals</h2>
<p class="note">The median, with the central 50% and 90%.</p>
<div class="intervals scroll">{_intervals(fit, summary)}</div>
{traces}
<h2>Model</h2>
{sources}"""
    return document(origin, body)


def fit_fragment(fit: FitData) -> str:
    table = _table(fit, summarise(fit._reals, fit._origin, _MOST_ROWS_IN_NOTEBOOK))
    return f"<div><p><b>Fit</b>: {_settings(fit)}</p>{problem_notes(fit._problems)}{table}{_fallback_notes(fit)}</div>"


def summary_csv(fit: FitData) -> str:
    """A label stands only inside `name[...]` and in quotes, so no spreadsheet takes it for a formula or a date."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    columns, mark = fit._origin.meaningful(COLUMNS), fit._origin.mark
    writer.writerow([f"variable, {mark}" if mark else "variable", *columns])
    for name, *values in zip(fit._summary.names, *[fit._summary.columns[c].tolist() for c in columns], strict=True):
        writer.writerow([name, *["" if value != value else value for value in values]])
    return "\ufeff" + text.getvalue()  # Without the mark, Excel does not assume UTF-8.


def _settings(fit: FitData) -> str:
    if fit._origin.approximation:
        return f"{counted(fit.draws, 'draw')}, <b>{escape(fit._origin.mark)}</b>, seed {fit.seed}."
    divergences = counted(fit.divergences, "divergence")
    return f"{counted(fit.chains, 'chain')} of {counted(fit.draws, 'draw')}, seed {fit.seed}, {divergences}."


def problem_notes(problems: list[str]) -> str:
    return "\n".join(f'<p class="problem">{_marked_up(problem)}</p>' for problem in problems)


def _fallback_notes(fit: FitData) -> str:
    return "\n".join(f'<p class="note">{_marked_up(fallback)}</p>' for fallback in fit._origin.fallbacks)


def _marked_up(text: str) -> str:
    return re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(text))


def _table(fit: FitData, summary: Summary) -> str:
    def cell(column: str, row: int) -> str:
        value = summary.columns[column][row]
        is_judged = fit._origin.kind != "prior" and not np.isnan(summary.columns["r_hat"][row])
        is_low = is_judged and column.startswith("ess") and value < LEAST_ESS_PER_CHAIN * fit.chains
        opening = '<td class="bad">' if is_low or (column == "r_hat" and value > LARGEST_R_HAT) else "<td>"
        return f"{opening}{formatted(column, value)}</td>"

    shown = fit._origin.meaningful(SHOWN)
    head = "".join(f"<th>{column}</th>" for column in ("variable", *shown))
    rows = "\n".join(
        f"<tr><th>{escape(name)}</th>{''.join(cell(column, at) for column in shown)}</tr>"
        for at, name in enumerate(summary.names)
    )
    more = f'<p class="note">Not shown: {counted(summary.left_out, "more row")}.</p>' * bool(summary.left_out)
    return f"<table><thead><tr>{head}</tr></thead><tbody>\n{rows}\n</tbody></table>{more}"


def _intervals(fit: FitData, summary: Summary) -> str:
    figures = []
    for name, places in summary.places.items():
        if len(places):
            values = fit._reals[name]
            plot = interval_plot(
                name, fit._origin.element_names(name, values.shape[2:], places), picked(values, places)
            )
            figures.append(f"<figure>{plot}</figure>")
    return "\n".join(figures)


def _traces(fit: FitData, summary: Summary) -> str:
    """The worst scalar of each output comes before the second worst of any."""
    scalars = [(name, place) for name, places in summary.places.items() for place in places]
    seen = dict.fromkeys(summary.places, 0)
    ranks = {}
    for row in np.argsort(np.where(summary.columns["sd"] == 0, np.inf, summary.columns["ess_bulk"])):
        ranks[row] = seen[scalars[row][0]] = seen[scalars[row][0]] + 1
    figures = []
    for row in sorted(sorted(ranks, key=ranks.__getitem__)[:_MOST_TRACES]):
        name, place = scalars[row]
        draws = picked(fit._reals[name], np.array([place]))[:, :, 0]
        plot = trace_plot(summary.names[row], draws, fit._statistics["divergent__"])
        figures.append(f"<figure><figcaption>{escape(summary.names[row])}</figcaption>{plot}</figure>")
    return "\n".join(figures)
