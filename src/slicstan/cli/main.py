"""The `slicstan` command."""

from __future__ import annotations

import click

from slicstan import __version__
from slicstan.cli.answers import compute, summary, table
from slicstan.cli.compiling import check, compile_command, explain, from_stan_command
from slicstan.cli.editing import format_command, lsp
from slicstan.cli.optimizing import approximate, maximize
from slicstan.cli.pictures import check_fit, plot
from slicstan.cli.reporting import Commands
from slicstan.cli.results import report_command
from slicstan.cli.sampling import sample
from slicstan.cli.verifying import verify
from slicstan.cli.workflow import calibrate, compare, log_likelihood, predict, simulate


@click.group(
    cls=Commands,
    commands=[
        *(compile_command, check, explain, sample, maximize, approximate, report_command),
        *(simulate, predict, log_likelihood, compare, calibrate, verify),
        *(summary, table, compute, plot, check_fit),
        *(from_stan_command, format_command, lsp),
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="slicstan")
def main() -> None:
    """Stan without blocks. In place of a file, `-` reads standard input."""
