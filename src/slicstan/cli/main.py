"""The `slicstan` command."""

from __future__ import annotations

import click

from slicstan import __version__
from slicstan.cli.compiling import check, compile_command
from slicstan.cli.converting import from_stan_command
from slicstan.cli.reporting import Commands
from slicstan.cli.results import report_command
from slicstan.cli.sampling import sample


@click.group(
    cls=Commands,
    commands=[compile_command, check, sample, report_command, from_stan_command],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="slicstan")
def main() -> None:
    """Stan without blocks. In place of a file, `-` reads standard input."""
