"""A progress bar on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from slicstan.engines.base import Progress


def is_watched() -> bool:
    """Whether we run on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(chains: int, *, is_shown: bool) -> Iterator[Progress | None]:
    if not is_shown:
        yield None
        return
    done = [0.0] * chains
    lacks_widgets = "ipykernel" in sys.modules and find_spec("ipywidgets") is None
    with _percentage() if lacks_widgets else _bar() as show:

        def advance(chain: int, iterations: int, total: int) -> None:
            done[chain] = iterations / max(total, 1)
            show(sum(done) / chains)

        yield advance


@contextmanager
def _bar() -> Iterator[Callable[[float], object]]:
    from rich import progress
    from rich.console import Console

    columns = "Sampling", progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=console.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)
        yield lambda share: bar.update(task, completed=share)


@contextmanager
def _percentage() -> Iterator[Callable[[float], object]]:
    """In a notebook, rich draws nothing without ipywidgets."""
    last = ""

    def show(share: float) -> None:
        nonlocal last
        if (text := f"\rSampling {share:4.0%}") != last:
            sys.stderr.write(last := text)

    try:
        yield show
    finally:
        sys.stderr.write("\n")
