"""`slicstan maximize` and `slicstan approximate`."""

from __future__ import annotations

from typing import Any

import click

from slicstan.cli.compiling import warned
from slicstan.cli.inits import inits_in, inits_options
from slicstan.cli.options import TakesData, compiler_options, data_options, merged, paths_in, seed_option
from slicstan.cli.reporting import report
from slicstan.cli.results import print_table
from slicstan.errors import counted, escaped
from slicstan.files import require_free
from slicstan.model import Model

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
