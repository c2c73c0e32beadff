"""Errors and warnings on standard error, and the exit status."""

from __future__ import annotations

import io
import re
import sys
import warnings
from typing import Any

import click

from slicstan.errors import SamplingWarning, SlicStanError

_INTERRUPTED = 130
_COLOURS = {"error": "red", "warning": "yellow", "help": "cyan"}


class Commands(click.Group):
    """Turns a user's fault into a message, for every command."""

    def invoke(self, context: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A label may be beyond the terminal's code page.
        try:
            with warnings.catch_warnings():
                # The commands print these themselves, after their results.
                warnings.simplefilter("ignore", SamplingWarning)
                warnings.showwarning = lambda message, *place, **more: report(f"warning: {message}")
                return super().invoke(context)
        except SlicStanError as error:
            report(str(error))
            context.exit(1)
        except MemoryError:
            report("error: There is not enough memory for this.")
            context.exit(1)
        except KeyboardInterrupt:
            report("Stopped.")
            context.exit(_INTERRUPTED)

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


def report(text: str) -> None:
    """Click drops the colours unless this goes to a terminal."""

    def coloured(match: re.Match[str]) -> str:
        return match[1] + click.style(match[2], fg=_COLOURS.get(match[2].rstrip(":"), "red"), bold=True)

    click.echo(re.sub(r"(?m)(^|^  |^\S+:\d+: |^ +\| +)((?:error|warning|help):|\^+$)", coloured, text), err=True)
