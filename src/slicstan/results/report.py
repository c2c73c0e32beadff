"""A fit as one self-contained page, as a fragment for a notebook, and as a table for a spreadsheet."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from html import escape
from pathlib import PureWindowsPath

import numpy as np

from slicstan.errors import counted
from slicstan.results.diagnostics import LARGEST_R_HAT, LEAST_ESS_PER_CHAIN
from slicstan.results.fit_data import FitData
from slicstan.results.folding import folding
from slicstan.results.pages import document
from slicstan.results.plots import interval_bars, trace_plot
from slicstan.results.summary import COLUMNS, SHOWN, Summary, formatted, picked, summarise

_MOST_ROWS = 500
_MOST_ROWS_IN_NOTEBOOK = 40
_MOST_TRACES = 18
_MOST_ELEMENTS, _FIRST_ELEMENTS = 12, 5
_SOUND = '<p class="sound">R-hat, ESS, divergences, tree depth and energy show no sign of trouble.</p>'
_APPROXIMATE = (
    '<p class="note">The weights show no sign of trouble, but cannot reveal what the draws never reached.</p>'
)
_TRACES = "One colour for each chain. A red mark is a divergence. Of many scalars, those that mix worst."
_ESTIMATES = ("mean", "sd", "q5", "q95")


def page(fit: FitData, explanation: str = "", pictures: str = "") -> str:
    """Answers, then diagnostics, then the source. `pictures` is HTML, and follows the estimates."""
    origin, (shown, folded) = fit._origin, folding(fit._reals, fit._origin)
    summary, rest = (summarise(outputs, origin, _MOST_ROWS) for outputs in (shown, folded))
    sources = [
        folded_away(
            "The source" if at == 0 else f"Imported: {PureWindowsPath(name).name}", f"<pre>{escape(text)}</pre>"
        )
        for at, (name, text) in enumerate(origin.sources.items())
    ]
    sources += [folded_away("What the compiler did", f"<pre>{escape(explanation)}</pre>")] * bool(explanation)
    others = folded_away(f"Further values: {', '.join(folded)}", _table(fit, rest)) if folded else ""
    estimates = f"""<h2>Estimates</h2>
<p class="note">Each value lies between q5 and q95 with a probability of 90%.
The bars show that range, its central half and the median, beside a line at 0. Each variable has its own scale.</p>
{_estimates(fit, summary)}
{others}"""
    sampling = ""
    if not origin.approximation:
        table = _table(fit, summary, [column for column in SHOWN if column not in (*_ESTIMATES, "q50")])
        traces = f'<p class="note">{_TRACES}</p><div class="traces">{_traces(fit, summary)}</div>'
        sampling = f"{folded_away('R-hat and effective sample sizes', table)}\n{folded_away('Traces', traces)}"
    body = f"""<p class="note">{_settings(fit)}</p>
{_caution(fit)}
{pictures + estimates if origin.kind in ("prior", "predictive") else estimates + pictures}
<h2>Diagnostics</h2>
{problem_notes(fit._problems) or (_APPROXIMATE if origin.approximation else _SOUND)}
{_fallback_notes(fit)}
{sampling}
{"<h2>Model</h2>" * bool(sources)}
{"".join(sources)}"""
    return document(origin, body)


def fit_fragment(fit: FitData) -> str:
    shown, folded = folding(fit._reals, fit._origin)
    table, rest = (_table(fit, summarise(each, fit._origin, _MOST_ROWS_IN_NOTEBOOK)) for each in (shown, folded))
    table += folded_away(", ".join(folded), rest) * bool(folded)
    return f"<div><p><b>Fit</b>: {_settings(fit)}</p>{problem_notes(fit._problems)}{table}{_fallback_notes(fit)}</div>"


def folded_away(title: str, html: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{html}</details>"


def _caution(fit: FitData) -> str:
    """What a reader must know before the answers."""
    notes = [f"These results are {fit._origin.mark}, and not from a full run of the sampler."] * bool(fit._origin.mark)
    notes += ["These results may not be reliable: see Diagnostics, below."] * bool(fit._problems)
    kinds = {
        "prior": "These draws are from the prior, before any outcome is seen.",
        "predictive": "This is a prediction.",
    }
    return problem_notes(notes) + (f"<p>{kinds[fit._origin.kind]}</p>" if fit._origin.kind in kinds else "")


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
    return "\n".join(f'<p class="problem">{marked_up(problem)}</p>' for problem in problems)


def _fallback_notes(fit: FitData) -> str:
    return "\n".join(f'<p class="note">{marked_up(fallback)}</p>' for fallback in fit._origin.fallbacks)


def marked_up(text: str) -> str:
    return re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(text)).replace("`", "'")


def _table(fit: FitData, summary: Summary, columns: Sequence[str] = SHOWN) -> str:
    def cell(column: str, row: int) -> str:
        value = summary.columns[column][row]
        is_judged = fit._origin.kind != "prior" and not np.isnan(summary.columns["r_hat"][row])
        is_low = is_judged and column.startswith("ess") and value < LEAST_ESS_PER_CHAIN * fit.chains
        opening = '<td class="bad">' if is_low or (column == "r_hat" and value > LARGEST_R_HAT) else "<td>"
        return f"{opening}{formatted(column, value)}</td>"

    shown = fit._origin.meaningful(columns)
    head = "".join(f"<th>{column}</th>" for column in ("variable", *shown))
    rows = "\n".join(
        f"<tr><th>{escape(name)}</th>{''.join(cell(column, at) for column in shown)}</tr>"
        for at, name in enumerate(summary.names)
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{rows}\n</tbody></table>"
    return f'<div class="scroll">{table}</div>{_left_out(summary)}'


def _left_out(summary: Summary) -> str:
    return f'<p class="note">Not shown: {counted(summary.left_out, "more row")}.</p>' * bool(summary.left_out)


def _estimates(fit: FitData, summary: Summary) -> str:
    """The elements of one output share a scale. Of many, the first are shown, and the rest are folded away."""
    rows, further, at = list[str](), list[str](), 0
    for name, places in summary.places.items():
        bars = interval_bars(picked(fit._reals[name], places)) if len(places) else []
        for number, bar in enumerate(bars):
            cells = "".join(f"<td>{formatted(column, summary.columns[column][at])}</td>" for column in _ESTIMATES)
            opening = "<tr>" if number else '<tr class="first">'
            row = f'{opening}<th>{escape(summary.names[at])}</th>{cells}<td class="bars">{bar}</td></tr>'
            (further if len(bars) > _MOST_ELEMENTS and number >= _FIRST_ELEMENTS else rows).append(row)
            at += 1
    head = "".join(f"<th>{column}</th>" for column in ("variable", *_ESTIMATES))
    head = f'<thead><tr>{head}<th class="bars"></th></tr></thead>'
    first, rest = (
        f'<div class="scroll"><table class="estimates">{head}<tbody>{"".join(own)}</tbody></table></div>'
        for own in (rows, further)
    )
    return first + folded_away(counted(len(further), "more row"), rest) * bool(further) + _left_out(summary)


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
