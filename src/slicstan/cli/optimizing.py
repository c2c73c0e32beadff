"""`slicstan maximize` and `slicstan approximate`."""

from __future__ import annotations

from typing import Any

import click

from slicstan.cli.compiling import warned
from slicstan.cli.inits import inits_in, inits_options
from slicstan.cli.options import TakesData, compiler_options, data_options, merged, paths_in, seed_option
from slicstan.cli.reporting import report
from slicstan.cli.results import print_summary, print_table, require_output
from slicstan.cli.saving import saved
from slicstan.errors import counted, escaped
from slicstan.files import require_free
from slicstan.model import APPROXIMATIONS, Model

_MOST_ROWS = 200
_Pairs = list[dict[str, object]]


@click.command(cls=TakesData)
@click.argument("model")
@data_options
@seed_option
@inits_options
@click.option("-o", "--output", metavar="FILE", help="Save the parameters as JSON, which --inits reads.")
@compiler_options
def maximize(
    model: str,
    files: tuple[str, ...],
    settings: _Pairs,
    seed: int | None,
    inits: tuple[str, ...],
    init: _Pairs,
    output: str | None,
    **options: Any,
) -> None:
    """Find the values at which the program's density is greatest."""
    if output == "-":
        raise click.BadParameter("Standard output has the table. Name a file.", param_hint="-o")
    if output is not None:
        require_free(output, paths_in([model, *files]))
    compiled = warned(Model.from_file(model, **options))
    mode = compiled.maximize(merged(files, settings, compiled._draft), seed=seed, inits=inits_in(inits, init))
    scalars = mode._scalars
    shown = list(scalars)[:_MOST_ROWS]
    print_table(shown, {"mode": [f"{scalars[name]:.6g}" for name in shown]})
    if len(scalars) > len(shown):
        report(f"Not shown: {counted(len(scalars) - len(shown), 'more row')}.")
    report(f"Log density {mode.log_density:.6g}, seed {mode.seed}.")
    for problem in mode._origin.warnings:
        report(f"warning: {escaped(problem)}")
    if output is not None:
        mode.save(output)


@click.command(cls=TakesData)
@click.argument("model")
@data_options
@seed_option
@click.option("--draws", type=click.IntRange(1), default=1000, metavar="N", help="How many draws.  [default: 1000]")
@click.option(
    "--method",
    type=click.Choice(APPROXIMATIONS),
    default="laplace",
    help="Pathfinder needs CmdStan.  [default: laplace]",
)
@click.option("-o", "--output", metavar="FILE", help="Save the fit. A name that ends in .csv gets Stan CSV.")
@compiler_options
def approximate(model: str, files: tuple[str, ...], settings: _Pairs, output: str | None, **options: Any) -> None:
    """Take a quick look at the posterior, with no MCMC."""
    wishes = {name: options.pop(name) for name in ("seed", "draws", "method")}
    require_output(output, 1, [model, *files])
    compiled = warned(Model.from_file(model, **options))
    fit = compiled.approximate(merged(files, settings, compiled._draft), **wishes)
    with saved(fit, output):
        print_summary(fit)
