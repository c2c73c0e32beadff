"""Showing and writing fits, and `slicstan report`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import click

from slicstan.cli.compiling import emit, require_emittable
from slicstan.cli.options import paths_in
from slicstan.cli.reporting import print_result, report
from slicstan.errors import SlicStanError, counted, escaped
from slicstan.files import require_free

if TYPE_CHECKING:
    from slicstan.results.fit_data import FitData

_MOST_ROWS = 200


@click.command("report")
@click.argument("fit")
@click.option("-o", "--output", metavar="FILE", help="Write to this file. One that ends in .csv gets the summary.")
def report_command(fit: str, output: str | None) -> None:
    """Make one HTML page from a saved fit."""
    from slicstan.fit import load
    from slicstan.results.report import page, summary_csv
    from slicstan.results.stan_csv import is_csv
    from slicstan.workflow.checks import checks_section

    require_emittable(output, [fit])
    loaded = load(fit)
    is_table = output and is_csv(output)
    emit(summary_csv(loaded) if is_table else page(loaded, _explanation(loaded), checks_section(loaded)), output)


def _explanation(fit: FitData) -> str:
    """A fit whose program no longer compiles still has a report."""
    from slicstan.data.inputs import saved_inputs
    from slicstan.explain.text import explanation
    from slicstan.sampling.fitting import as_sampled, recompiled

    origin = fit._origin
    try:
        if not origin.form:
            return explanation(recompiled(origin))
        draft = recompiled(origin, is_draft=True)
        return explanation(as_sampled(draft, saved_inputs(draft, origin.inputs), origin.form))
    except SlicStanError:
        return ""


def require_output(path: str | None, chains: int, read: Iterable[str]) -> None:
    """Fails now if a fit could not be saved there, or would replace a file that the command reads."""
    from slicstan.results.stan_csv import chain_paths, is_csv

    if path is None:
        return
    if path == "-":
        raise click.BadParameter("Standard output has the summary. Name a file.", param_hint="-o")
    for target in (path, *map(str, chain_paths(path, chains))) if is_csv(path) else (path,):
        require_free(target, paths_in(read))


def print_table(names: list[str], columns: Mapping[str, list[str]], *, corner: str = "") -> None:
    cells = [[corner, *map(escaped, names)], *[[title, *values] for title, values in columns.items()]]
    widths = [max(map(len, column)) for column in cells]
    for at, (name, *numbers) in enumerate(zip(*cells, strict=True)):
        row = "  ".join([*[name.ljust(widths[0])] * bool(widths[0]), *map(str.rjust, numbers, widths[1:])])
        print_result(f"{row}\n", is_bold=at == 0)


def print_summary(fit: FitData, only: Sequence[str] | None = None, *, prob: float = 0.9, is_cut: bool = True) -> None:
    """Unless `only` names outputs or elements, the user's own parameters lead, and some outputs are folded away."""
    from slicstan.results.folding import folding
    from slicstan.results.summary import checked_prob, formatted, summarise

    origin = fit._origin
    shown, folded = folding(fit._reals, origin) if only is None else (fit._reals, {})
    try:
        summary = summarise(shown, origin, _MOST_ROWS if is_cut else None, names=only, prob=checked_prob(prob))
        columns = [name for name in origin.meaningful(summary.columns) if name != "mcse_sd"]
        cells = {name: [formatted(name, value) for value in summary.columns[name]] for name in columns}
        print_table(summary.names, cells, corner="approximate" * bool(origin.mark))
        if summary.left_out:
            report(f"Not shown: {counted(summary.left_out, 'more row')}. `-o` saves all.")
        if folded:
            report(f"Folded away: {', '.join(folded)}. `-o` saves all, and `slicstan summary FIT NAME` shows any.")
    finally:
        report(f"{fit._extent}, seed {fit.seed}.")
        for fallback in origin.fallbacks:
            report(f"note: {escaped(fallback)}")
        for problem in fit._problems:
            report(f"warning: {escaped(problem)}")
