"""`slicstan sample`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from slicstan.cli.options import TakesData, compiler_options, data_options, merged, seed_option
from slicstan.cli.reporting import report
from slicstan.errors import counted
from slicstan.files import require_writable
from slicstan.model import ENGINES, Model

if TYPE_CHECKING:
    from slicstan.results.fit import Fit

_SHOWN = ("mean", "sd", "q5", "q50", "q95", "mcse_mean", "ess_bulk", "ess_tail", "r_hat")
_FORMATS = {"mcse_mean": "#.2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


@click.command(cls=TakesData)
@click.argument("model")
@data_options
@seed_option
@click.option("--chains", type=click.IntRange(1), default=4, metavar="N", help="The number of chains.  [default: 4]")
@click.option(
    "--draws", type=click.IntRange(1), default=1000, metavar="N", help="Draws in each chain.  [default: 1000]"
)
@click.option("--warmup", type=click.IntRange(0), metavar="N", help="Warm-up iterations in each chain.")
@click.option("--engine", type=click.Choice(ENGINES), help="What samples the program.  [default: stanli]")
@click.option("-o", "--output", metavar="FILE", help="Also write the draws, as CSV.")
@compiler_options
def sample(
    model: str,
    files: tuple[str, ...],
    settings: list[dict[str, object]],
    seed: int | None,
    chains: int,
    draws: int,
    warmup: int | None,
    engine: str | None,
    output: str | None,
    **options: Any,
) -> None:
    """Sample, and print the summary and diagnostics."""
    if output:
        require_writable(output)
    compiled = Model.from_file(model, **options)
    fit = compiled.sample(merged(files, settings), seed=seed, chains=chains, draws=draws, warmup=warmup, engine=engine)
    if output:
        from slicstan.results.stan_csv import write_csv

        write_csv(fit, output)
    print_summary(fit)


def print_summary(fit: Fit) -> None:
    names, columns = fit._summary
    cells = [["", *names]] + [[name, *[_cell(name, value) for value in columns[name]]] for name in _SHOWN]
    widths = [max(map(len, column)) for column in cells]
    for at, (name, *numbers) in enumerate(zip(*cells, strict=True)):
        row = "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
        click.secho(row, bold=at == 0 or None)
    report(f"{counted(fit.chains, 'chain')} of {counted(fit.draws, 'draw')}, seed {fit.seed}.")
    for problem in fit._problems:
        report(f"warning: {problem}")


def _cell(column: str, value: float) -> str:
    if value != value:
        return "-"
    return format(value, _FORMATS.get(column, ".0f" if 1000 <= abs(value) < 1e12 else "#.3g")).rstrip(".")
