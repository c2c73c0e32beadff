"""`slicstan sample`."""

from __future__ import annotations

from typing import Any

import click

from slicstan.cli.compiling import warned
from slicstan.cli.inits import inits_in, inits_options
from slicstan.cli.options import TakesData, compiler_options, data_options, merged, seed_option
from slicstan.cli.results import print_summary, require_output
from slicstan.cli.saving import saved
from slicstan.model import ENGINES, METRICS, Model

_SAMPLER_OPTIONS = ("seed", "chains", "draws", "warmup", "metric", "adapt_delta", "max_depth", "engine", "thin")


@click.command(cls=TakesData)
@click.argument("model")
@data_options
@seed_option
@click.option("--chains", type=click.IntRange(1), default=4, metavar="N", help="The number of chains.  [default: 4]")
@click.option(
    "--draws", type=click.IntRange(1), default=1000, metavar="N", help="Draws in each chain.  [default: 1000]"
)
@click.option("--warmup", type=click.IntRange(0), metavar="N", help="Warm-up iterations in each chain.")
@click.option("--thin", type=click.IntRange(1), default=1, metavar="N", help="Iterations for each draw that is kept.")
@inits_options
@click.option("--metric", type=click.Choice(METRICS), help="The form of the sampler's metric.")
@click.option(
    "--adapt-delta",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="P",
    help="The acceptance rate to aim for.",
)
@click.option("--max-depth", type=click.IntRange(1, 30), metavar="N", help="The greatest depth of a trajectory's tree.")
@click.option("--engine", type=click.Choice(ENGINES), help="What samples the program.  [default: stanli]")
@click.option("-o", "--output", metavar="FILE", help="Save the fit. A name that ends in .csv gets Stan CSV.")
@click.option("--only", multiple=True, metavar="A,B", help="Keep only these outputs.")
@compiler_options
def sample(
    model: str,
    files: tuple[str, ...],
    settings: list[dict[str, object]],
    output: str | None,
    only: tuple[str, ...],
    inits: tuple[str, ...],
    init: list[dict[str, object]],
    **options: Any,
) -> None:
    """Sample, and print the summary and diagnostics."""
    sampler = {name: options.pop(name) for name in _SAMPLER_OPTIONS}
    require_output(output, sampler["chains"], [model, *files])
    compiled = warned(Model.from_file(model, **options))
    data = merged(files, settings, compiled._draft)
    wanted = " ".join(only) if only else None
    fit = compiled.sample(data, only=wanted, inits=inits_in(inits, init), **sampler)
    with saved(fit, output):
        print_summary(fit)
