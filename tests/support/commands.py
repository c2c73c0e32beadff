"""Runs the `slicstan` command in this process."""

from click.testing import CliRunner

from slicstan.cli.main import main


def run(*words, **options):
    """An exception is let through, or a crash would pass for the exit status 1 of a clear error."""
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False, **options)
