"""The part of a report that sets the model against its outcomes: curves, predictive checks and leave-one-out."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from html import escape

from slicstan.errors import SlicStanError
from slicstan.results.figures import as_bytes, drawn
from slicstan.results.fit_data import FitData
from slicstan.results.picture import Picture
from slicstan.results.report import marked_up, problem_notes
from slicstan.workflow.comparison import leave_one_out
from slicstan.workflow.pictures.checking import check, checked_outcomes
from slicstan.workflow.pictures.choice import worth_plotting
from slicstan.workflow.pictures.draws import thinned
from slicstan.workflow.pictures.plotting import plot

_MOST_OUTCOMES = 6
_MOST_DRAWS = 1000
_INCHES = 4.8
_CURVES = "What the model says of each outcome as one input varies, over the data."
_CHECKS = "The data, beside data sets that the model simulates. If it fits, the data lie mostly within their range."


def checks_section(fit: FitData) -> str:
    """What cannot be made is explained in its place."""
    origin = fit._origin
    if not (origin.outcomes or (origin.kind == "posterior" and origin.sources and origin.inputs)):
        return ""
    try:
        names = checked_outcomes(fit)
    except SlicStanError as error:
        return f"<h2>Predictive check</h2>{_reason('There is no check', error, fit)}"
    names, left_out = names[:_MOST_OUTCOMES], names[_MOST_OUTCOMES:]
    is_fitted, few = origin.kind == "posterior", thinned(fit, 1, most=_MOST_DRAWS)
    pairs = [(name, x, by) for name in names for x, by in worth_plotting(few, name)]
    curves = [(f"{name} against {x}", partial(plot, few, name, x, by)) for name, x, by in pairs]
    checks = [(f"Simulated values of {name}", partial(check, few, name, None)) for name in names]
    parts = [
        _section("Fitted curves" if is_fitted else "Curves", _CURVES * is_fitted, curves, fit),
        _section("Predictive check" if is_fitted else "Simulated outcomes", _CHECKS * is_fitted, checks, fit)
        if not origin.settings.get("expected")
        else "",
        f'<p class="note">Not shown: {escape(", ".join(left_out))}.</p>' * bool(left_out),
    ]
    return "\n".join([*parts, _leave_one_out(fit) if is_fitted else ""])


@contextmanager
def _noting(notes: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    notes += [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def _section(title: str, legend: str, makers: list[tuple[str, partial[Picture]]], fit: FitData) -> str:
    notes: list[str] = []
    with _noting(notes):
        figures = "".join(_figure(*pair, fit) for pair in makers)
    legend = f'<p class="note">{legend}</p>' * bool(legend)
    section = f'<h2>{title}</h2>{legend}<div class="figures">{figures}</div>{problem_notes([*dict.fromkeys(notes)])}'
    return section * bool(makers)


def _figure(title: str, make: Callable[[], Picture], fit: FitData) -> str:
    try:
        picture = make()
    except SlicStanError as error:
        return _reason(f"{title} cannot be shown", error, fit)
    image = b64encode(as_bytes(drawn(picture, width=_INCHES, has_notes=False), "svg")).decode()
    caption = f"<figcaption><b>{escape(title)}.</b> {marked_up(' '.join(picture.notes))}</figcaption>"
    image = f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{image}">'
    return f"<figure>{image}{caption}</figure>{_table(picture)}"


def _table(picture: Picture) -> str:
    rows = []
    for title, (seen, low, high) in picture.statistics.items():
        mark = "" if low <= seen <= high else ' class="bad"'
        rows.append(f"<tr><th>{title}</th><td{mark}>{seen:.4g}</td><td>{low:.4g}</td><td>{high:.4g}</td></tr>")
    note = '<p class="note">A red value lies outside the range of 90% of the simulated data sets.</p>'
    head = "<thead><tr><th>statistic</th><th>data</th><th>simulated q5</th><th>q95</th></tr></thead>"
    return f'<div class="scroll"><table>{head}<tbody>{"".join(rows)}</tbody></table>{note}</div>' * bool(rows)


def _reason(start: str, error: SlicStanError, fit: FitData) -> str:
    """The cause with its line. The way out is for whoever writes the model, and `plot` and `check` give it."""
    place = ""
    if error.line:
        source, is_main = error.span.source, error.span.source.name == next(iter(fit._origin.sources), "")
        code = escape(source.lines[error.line - 1].strip())
        place = f" See line {error.line} of {'the source' if is_main else 'an imported file'}: <code>{code}</code>"
    return f'<p class="note">{escape(start)}. {marked_up(error.cause)}{place}</p>'


def _leave_one_out(fit: FitData) -> str:
    notes: list[str] = []
    with _noting(notes):
        try:
            row = leave_one_out(fit)
            text = (
                '<p class="note">How well the model predicts each observation from the others.'
                " It serves to compare models of the same data, and higher is better.</p>"
                f"<p>The expected log predictive density is {row['elpd_loo']:.1f}, with standard error {row['se']:.1f}."
                f" The effective number of parameters is {row['p_loo']:.1f}, and the largest Pareto k is"
                f" {row['pareto_k']:.2f}.</p>"
            )
        except SlicStanError as error:
            text = _reason("This cannot be computed", error, fit)
    return f"<h2>Leave-one-out</h2>{text}{problem_notes([*dict.fromkeys(notes)])}"
