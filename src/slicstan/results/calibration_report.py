"""A calibration as a page, and as a fragment for a notebook."""

from __future__ import annotations

from html import escape

import numpy as np

from slicstan.results.calibration import Calibration
from slicstan.results.pages import document
from slicstan.results.plots import rank_plot

_MOST_PLOTS = 48
_MOST_ROWS = 40


def page(calibration: Calibration) -> str:
    verdicts, figures = calibration.summary(), []
    for at in sorted(np.argsort(verdicts["p_value"].to_numpy())[:_MOST_PLOTS]):
        name, (p_value, verdict) = verdicts.index[at], verdicts.iloc[at]
        mark = "" if verdict == "calibrated" else ' class="bad"'
        plot = rank_plot(name, calibration._columns[:, at], calibration._highest)
        figures.append(
            f"<figure><figcaption{mark}>{escape(name)}: {verdict} (p = {p_value:.2g})</figcaption>{plot}</figure>"
        )
    body = f"""<p class="note">Simulation-based calibration, seed {calibration.seed}.</p>
{_findings(calibration)}
<h2>Ranks</h2>
<p class="note">Where each true value fell among the draws of its fit. If the fits are right, a bar lies in the band
99 times in 100. Of many scalars, the least uniform.</p>
<div class="traces">{"".join(figures)}</div>"""
    return document(calibration._origin, body)


def fragment(calibration: Calibration) -> str:
    table = calibration.summary().sort_values("p_value").head(_MOST_ROWS).to_html(float_format="{:.2g}".format)
    return f"<div>{_findings(calibration)}{table}</div>"


def _findings(calibration: Calibration) -> str:
    kinds = ["sound" if calibration.passed else "problem", *["problem"] * len(calibration._findings)]
    return "\n".join(
        f'<p class="{k}">{escape(text)}</p>' for k, text in zip(kinds, calibration._findings, strict=False)
    )
