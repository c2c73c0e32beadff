"""`slicstan summary`, `table` and `compute`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from slicstan.cli.compiling import emit, require_emittable
from slicstan.cli.options import TakesData, data_options, include_option, seed_option, sources_of
from slicstan.cli.results import print_summary, print_table, require_output
from slicstan.cli.saving import saved
from slicstan.errors import escaped
from slicstan.files import read_source
from slicstan.source import Source

if TYPE_CHECKING:
    import pandas as pd

_prob_option = click.option(
    "--prob",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.9,
    metavar="P",
    help="The probability of the interval.  [default: 0.9]",
)


@click.command()
@click.argument("fit")
@click.argument("names", nargs=-1, metavar="[NAME]...")
@_prob_option
@click.option("--all", "is_whole", is_flag=True, help="Show every output, and fold none away.")
def summary(fit: str, names: tuple[str, ...], prob: float, is_whole: bool) -> None:
    """Print the summary of a saved fit, or of some of its outputs."""
    from slicstan.fit import load

    loaded = load(fit)
    print_summary(loaded, names or (list(loaded) if is_whole else None), prob=prob, is_cut=not (names or is_whole))


@click.command()
@click.argument("fit")
@click.argument("name")
@click.option("--by", multiple=True, metavar="COLUMN", help="Average each draw within the groups of this column.")
@click.option("--weights", metavar="COLUMN", help="Weigh the averages by this column.")
@_prob_option
@click.option("-o", "--output", metavar="FILE", help="Write the table as CSV.")
def table(fit: str, name: str, by: tuple[str, ...], weights: str | None, prob: float, output: str | None) -> None:
    """Set an output of a saved fit or prediction beside its rows, or average it by group."""
    from slicstan.fit import load
    from slicstan.results.table import as_csv

    if output and output.lower().endswith((".xlsx", ".xls", ".ods", ".json", ".parquet", ".fit")):
        raise click.UsageError("`-o` writes CSV, so give it a name that ends in `.csv`.")
    require_emittable(output, [fit])
    loaded = load(fit)
    headers = {*loaded._origin.inputs, *[column.name for column in loaded._origin.columns]}
    groups = [part.strip() for each in by for part in ([each] if each in headers else each.split(",")) if part]
    frame = loaded.table(name, by=groups if by else None, weights=weights, prob=prob)
    if output:
        emit(as_csv(frame), output)
    else:
        _print_frame(frame)


def _print_frame(frame: pd.DataFrame) -> None:
    from slicstan.results.summary import formatted
    from slicstan.results.table import as_cells

    def text(value: Any, header: str, is_estimate: bool) -> str:
        if value is None:
            return "-"
        return (
            formatted(header, value)
            if is_estimate
            else f"{value:.6g}"
            if isinstance(value, float)
            else escaped(str(value))
        )

    headers, cells = as_cells(frame)
    columns = {
        escaped(header): [text(value, header, at >= len(headers) - 4) for value in values]
        for at, (header, values) in enumerate(zip(headers, cells, strict=True))
    }
    print_table([""] * len(frame), columns, corner="approximate" * bool(frame.columns.name))


@click.command(cls=TakesData)
@click.argument("fit")
@click.argument("file", required=False)
@click.option("-e", "--statements", metavar="TEXT", help="The statements themselves, in place of a file.")
@data_options
@seed_option
@_prob_option
@click.option("-o", "--output", metavar="FILE", help="Save the draws. A name that ends in .csv gets Stan CSV.")
@include_option
def compute(
    fit: str,
    file: str | None,
    statements: str | None,
    files: tuple[str, ...],
    settings: list[dict[str, object]],
    prob: float,
    output: str | None,
    **options: Any,
) -> None:
    """Run further statements in each draw of a saved fit or prediction, with no refit."""
    from slicstan.fit import load

    if (file is None) == (statements is None):
        raise click.UsageError("Give the statements in a file, or with -e.")
    loaded = load(fit)
    require_output(output, loaded.chains, [fit, *files, *filter(None, [file])])
    source: Any = Source(statements or "", "<statements>") if file is None else read_source(file)
    result = loaded.compute(source, [*sources_of(files), *settings] or None, **options)
    with saved(result, output):
        print_summary(result, prob=prob)
