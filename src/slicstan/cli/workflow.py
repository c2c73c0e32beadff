"""`slicstan simulate`, `predict`, `log-likelihood`, `compare` and `calibrate`."""

from __future__ import annotations

import os
import warnings
from contextlib import nullcontext, suppress
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import click

from slicstan.cli.options import TakesData, compiler_options, data_options, merged, named_values, paths_in, seed_option
from slicstan.cli.reporting import report
from slicstan.cli.results import print_summary, print_table, require_output
from slicstan.cli.saving import saved
from slicstan.errors import SamplingWarning
from slicstan.files import require_free
from slicstan.model import Model

if TYPE_CHECKING:
    from slicstan.data.sources import Data
    from slicstan.fit import Fit
    from slicstan.results.calibration import Calibration

_Settings = list[dict[str, object]]
_ZIP_SIGNATURE = b"PK\x03\x04"
_MOST_VERDICTS = 60
_COMPARISON_FORMATS = {"weight": ".2f", "pareto_k": ".2f", "mcse": ".2f", "unreliable": "d", "failed": "d"}


def _is_archive(path: str) -> bool:
    """By its first bytes, so that a fit that was cut short is not taken for a program."""
    with suppress(OSError), open(path, "rb") as file:
        return file.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE
    return False


def _model_and_data(
    path: str, files: tuple[str, ...], settings: _Settings, options: dict[str, Any]
) -> tuple[Model, Data]:
    """A saved fit stands for its program, and for its data if no other is given."""
    if not (os.path.isfile(path) and _is_archive(path)):
        model = Model.from_file(path, **options)
        return model, merged(files, settings, model._draft, takes_parameters=True)
    from slicstan.fit import load
    from slicstan.sampling.fitting import recompiled

    origin, model = load(path)._origin, Model.__new__(Model)
    model._draft = recompiled(origin, is_draft=True)
    return model, merged(files, settings, model._draft, takes_parameters=True) or origin.inputs


@click.command(cls=TakesData)
@click.argument("model")
@data_options
@click.option("--fix", multiple=True, metavar="NAME=VALUE", callback=named_values, help="Hold a parameter at a value.")
@seed_option
@click.option("--draws", type=click.IntRange(1), default=1000, metavar="N", help="Data sets to draw.  [default: 1000]")
@click.option("-o", "--output", metavar="FILE", help="Save the draws. A .json or .csv file gets one data set.")
@compiler_options
def simulate(
    model: str,
    files: tuple[str, ...],
    settings: _Settings,
    fix: _Settings,
    seed: int | None,
    draws: int,
    output: str | None,
    **options: Any,
) -> None:
    """Draw parameters and outcomes from the prior. MODEL may be a saved fit."""
    require_output(output, 1, [model, *files])
    compiled, data = _model_and_data(model, files, settings, options)
    fixed = {name: value for pair in fix for name, value in pair.items()}
    simulation = compiled.simulate(data, seed=seed, draws=draws, fix=fixed)
    with saved(simulation, output):
        print_summary(simulation)


@click.command(cls=TakesData)
@click.argument("fit")
@data_options
@click.option("--expected", is_flag=True, help="Give each outcome's mean in each draw, in place of a draw of it.")
@click.option("--fresh", multiple=True, metavar="A,B", help="Draw these parameters anew from their distributions.")
@click.option(
    "--new-groups",
    type=click.Choice(["draw", "error"]),
    default="draw",
    help="What to do with a group that the fit lacks.  [default: draw]",
)
@seed_option
@click.option("-o", "--output", metavar="FILE", help="Save the draws. A name that ends in .csv gets Stan CSV.")
def predict(
    fit: str, files: tuple[str, ...], settings: _Settings, fresh: tuple[str, ...], output: str | None, **options: Any
) -> None:
    """Draw outcomes from a saved fit, on its own inputs or on new ones."""
    from slicstan.fit import load

    loaded = load(fit)
    require_output(output, loaded.chains, [fit, *files])
    drawn = loaded.predict(_new_data(loaded, files, settings), fresh=" ".join(fresh), **options)
    with saved(drawn, output):
        print_summary(drawn, [name for name in drawn if name in drawn._origin.outcomes])
        if new := [f"{name} ({mask.sum():,} of {mask.size:,})" for name, mask in drawn.fresh.items()]:
            report(f"Drawn afresh: {', '.join(new)}.")


def _new_data(fit: Fit, files: tuple[str, ...], settings: _Settings) -> Data:
    from slicstan.sampling.fitting import recompiled

    if not (files or settings):
        return None
    return merged(files, settings, recompiled(fit._origin, is_draft=True), takes_parameters=True)


@click.command("log-likelihood", cls=TakesData)
@click.argument("fit")
@data_options
@seed_option
@click.option("-o", "--output", metavar="FILE", help="Save the terms. A name that ends in .csv gets Stan CSV.")
def log_likelihood(fit: str, files: tuple[str, ...], settings: _Settings, seed: int | None, output: str | None) -> None:
    """Compute each observation's log likelihood in each draw of a saved fit, on its own data or on new rows."""
    from dataclasses import replace

    from slicstan.fit import Fit, load

    loaded = load(fit)
    require_output(output, loaded.chains, [fit, *files])
    terms = loaded.log_likelihood(_new_data(loaded, files, settings), seed=seed)
    terms = {name: values.reshape(loaded.chains, loaded.draws, *values.shape[1:]) for name, values in terms.items()}
    result = Fit(terms, loaded._statistics, loaded.seed, replace(loaded._origin, inputs={}, outcomes=[], kind="terms"))
    with saved(result, output):
        print_summary(result)


@click.command()
@click.argument("fits", nargs=-1, required=True, metavar="FIT FIT...")
@click.option("--outcome", multiple=True, metavar="A,B", help="Score only these outcomes.  [default: all]")
@click.option("--folds", type=click.IntRange(2), metavar="K", help="Refit K times, each without one fold.")
@click.option("--by", metavar="INPUT", help="Refit without whole groups of this input, and score each jointly.")
@seed_option
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Local processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run the refits on this Dask cluster.")
def compare(fits: tuple[str, ...], outcome: tuple[str, ...], scheduler: str | None, **options: Any) -> None:
    """Rank saved fits by cross-validation, best first. It is leave-one-out, unless --folds or --by asks for refits."""
    from slicstan.fit import load
    from slicstan.workflow import comparison
    from slicstan.workflow.executors import dask_executor

    if len(set(fits)) < 2:
        raise click.UsageError("Name two or more saved fits.")
    if scheduler and options["workers"]:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    if (scheduler or options["workers"]) and options["folds"] is None and options["by"] is None:
        raise click.UsageError("--workers and --scheduler are for refits. Give --folds or --by.")
    stems = [PurePath(path).stem for path in fits]
    names = stems if len(set(stems)) == len(stems) else fits
    loaded = {name: load(path) for name, path in zip(names, fits, strict=True)}
    with (
        dask_executor(scheduler) if scheduler else nullcontext() as executor,
        warnings.catch_warnings(record=True, action="always", category=SamplingWarning) as notes,
    ):
        table = comparison.compare(loaded, outcome=" ".join(outcome) if outcome else None, executor=executor, **options)
    formats = {key: _COMPARISON_FORMATS.get(key, ".1f") for key in table.columns.drop("rank")}
    print_table(list(table.index), {key: [f"{v:{style}}" for v in table[key]] for key, style in formats.items()})
    if "seed" in table.attrs:
        report(f"Seed {table.attrs['seed']}.")
    for note in notes:
        report(f"warning: {note.message}")


@click.command(cls=TakesData)
@click.argument("model")
@data_options
@seed_option
@click.option("--simulations", type=click.IntRange(1), default=200, metavar="N", help="Fits to run.  [default: 200]")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Local processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run the fits on this Dask cluster.")
@click.option("--checkpoint", metavar="FILE", help="Keep finished fits here, and go on from those that are there.")
@click.option("-o", "--output", metavar="FILE", help="Write the rank plots as an HTML page.")
@compiler_options
def calibrate(model: str, files: tuple[str, ...], settings: _Settings, output: str | None, **options: Any) -> None:
    """Check that fits recover parameters drawn from the prior. The exit status is 1 if not."""
    from slicstan.workflow.executors import dask_executor

    own = {name: options.pop(name) for name in ("seed", "simulations", "workers", "checkpoint")}
    if (scheduler := options.pop("scheduler")) and own["workers"]:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    if output is not None:
        require_free(output, [model, *paths_in(files), *filter(None, [own["checkpoint"]])])
    compiled, data = _model_and_data(model, files, settings, options)
    with dask_executor(scheduler) if scheduler else nullcontext() as executor:
        calibration = compiled.calibrate(data, executor=executor, **own)
    with saved(calibration, output, ".html"):
        _print_verdicts(calibration)
    if not calibration.passed:
        click.get_current_context().exit(1)


def _print_verdicts(calibration: Calibration) -> None:
    table = calibration.summary()
    table = table if len(table) <= _MOST_VERDICTS else table.nsmallest(_MOST_VERDICTS, "p_value")
    columns = {"p_value": [f"{p:.2g}" for p in table["p_value"]], "verdict": [*table["verdict"]]}
    try:
        print_table(list(table.index), columns)
    finally:
        verdict, *problems = calibration._findings
        report(f"{verdict} Seed {calibration.seed}.")
        for problem in problems:
            report(f"warning: {problem}")
