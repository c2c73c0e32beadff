"""A progress bar on standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from slicstan.engines.base import Progress


def is_watched() -> bool:
    """Whether we run on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(chains: int, *, is_shown: bool) -> Iterator[Progress | None]:
    if not is_shown:
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = "Sampling", progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    console = Console(stderr=True)
    done = [0.0] * chains
    with progress.Progress(*columns, console=console, transient=console.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task("", total=chains)

        def advance(chain: int, iterations: int, total: int) -> None:
            done[chain] = iterations / max(total, 1)
            bar.update(task, completed=sum(done))

        yield advance
