"""The command that converts a Stan program."""

from __future__ import annotations

from pathlib import Path

import click

from slicstan.cli.compiling import emit
from slicstan.files import read_source, require_free


@click.command("from-stan")
@click.argument("file")
@click.option("-o", "--output", metavar="FILE", help="Write to this file.")
@click.option("-I", "--include-path", "folders", metavar="FOLDER", multiple=True, help="Look here for `#include`.")
def from_stan_command(file: str, output: str | None, folders: tuple[str, ...]) -> None:
    """Convert a Stan program to SlicStan."""
    from slicstan.importer.convert import convert

    if output is not None and output != "-":
        require_free(output, [file])
    emit(convert(read_source(file), [Path(folder) for folder in folders]), output)
