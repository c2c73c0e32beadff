"""`slicstan verify`."""

from __future__ import annotations

import math

import click

from slicstan.cli.reporting import report
from slicstan.cli.results import print_table
from slicstan.errors import counted, escaped

_MOST_ROWS = 60


@click.command()
@click.argument("fit")
def verify(fit: str) -> None:
    """Test a saved fit's draws against its program. The exit status is 1 unless all pass."""
    from slicstan.fit import load

    verification = load(fit).verify()
    rows = verification._rows if len(verification._rows) <= _MOST_ROWS else verification._ordered[:_MOST_ROWS]
    columns = {
        "z": ["" if math.isnan(row.z) else f"{row.z:.1f}" for row in rows],
        "verdict": [row.verdict + f": {row.reason}" * (row.verdict == "failed") for row in rows],
    }
    try:
        print_table([row.variable for row in rows], columns)
    finally:
        if left_out := len(verification._rows) - len(rows):
            report(f"Not shown: {counted(left_out, 'better row')}.")
        for finding in verification._findings:
            report(escaped(finding))
    if not verification.passed:
        click.get_current_context().exit(1)
