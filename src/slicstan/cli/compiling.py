"""The commands that need no data."""

from __future__ import annotations

from typing import Any

import click

from slicstan.cli.options import compiler_options, include_option
from slicstan.cli.reporting import report
from slicstan.errors import SlicStanError
from slicstan.files import write_text
from slicstan.model import Model


@click.command("compile")
@click.argument("model")
@click.option("-o", "--output", metavar="FILE", help="Write to this file.")
@compiler_options
def compile_command(model: str, output: str | None, **options: Any) -> None:
    """Print or write the Stan program."""
    emit(Model.from_file(model, **options).stan, output)


def emit(text: str, output: str | None) -> None:
    if output in (None, "-"):
        click.echo(text, nl=False)
    elif output is not None:
        write_text(output, text)


@click.command()
@click.argument("models", nargs=-1, required=True, metavar="MODEL...")
@include_option
@click.pass_context
def check(context: click.Context, models: tuple[str, ...], include_paths: tuple[str, ...]) -> None:
    """Report every error, and nothing else."""
    failed = False
    for path in models:
        try:
            Model.from_file(path, optimize=False, include_paths=include_paths)
        except SlicStanError as error:
            report(str(error))
            failed = True
    context.exit(int(failed))
