"""`slicstan plot` and `check-fit`."""

from __future__ import annotations

from pathlib import PurePath
from typing import TYPE_CHECKING

import click

from slicstan.files import replacing, require_free

if TYPE_CHECKING:
    from slicstan.results.picture import Picture

_KINDS = ("png", "svg", "pdf")


def _kind(path: str) -> str:
    return PurePath(path).suffix.lower().removeprefix(".")


def _figure_file(context: click.Context, option: click.Parameter, path: str) -> str:
    if _kind(path) not in _KINDS:
        raise click.BadParameter("The name must end in .png, .svg or .pdf.")
    return path


_by_option = click.option("--by", metavar="COLUMN", help="Draw each group of this column by itself.")
_output_option = click.option(
    "-o", "--output", required=True, metavar="FILE", callback=_figure_file, help="A .png, .svg or .pdf file."
)


@click.command()
@click.argument("fit")
@click.argument("outcome")
@click.argument("x")
@_by_option
@_output_option
def plot(fit: str, outcome: str, x: str, by: str | None, output: str) -> None:
    """Draw the curve of a saved fit, or a saved forecast, against the column X."""
    from slicstan.fit import load
    from slicstan.workflow.pictures import plotting

    require_free(output, [fit])
    _write(plotting.plot(load(fit), outcome, x, by), output)


@click.command("check-fit")
@click.argument("fit")
@click.argument("outcome", required=False)
@_by_option
@_output_option
def check_fit(fit: str, outcome: str | None, by: str | None, output: str) -> None:
    """Draw a predictive check of a saved fit."""
    from slicstan.fit import load
    from slicstan.workflow.pictures import checking

    require_free(output, [fit])
    _write(checking.check(load(fit), outcome, by), output)


def _write(picture: Picture, path: str) -> None:
    from slicstan.results.figures import as_bytes, drawn

    content = as_bytes(drawn(picture), _kind(path))
    with replacing(path) as file:
        file.write(content)
