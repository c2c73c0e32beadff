"""Runs fits on an executor, and gives each result as it comes."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import NamedTuple, TypeVar

from slicstan.arguments import whole_number
from slicstan.errors import SlicStanError
from slicstan.stopping import signals_deferred

_SECONDS_TO_CONNECT = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_Key = TypeVar("_Key")
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class Failure(NamedTuple):
    """Of a task that raised, or whose process crashed."""

    cause: str


def chosen_place(executor: Executor | None, workers: int | None) -> Executor | int | None:
    """The executor, or else the number of local processes."""
    if executor is not None and (workers is not None or not isinstance(executor, Executor)):
        raise SlicStanError("Give a `concurrent.futures.Executor` as `executor`, or a number of `workers`.")
    return executor or (None if workers is None else whole_number("workers", workers, 1))


def finished(
    run: Callable[[_Task], _Result], tasks: Mapping[_Key, _Task], where: Executor | int | None
) -> Generator[tuple[_Key, _Result | Failure], None, None]:
    """An executor that breaks, or that cancels the work, is an error."""
    return _on_executor(run, tasks, where) if isinstance(where, Executor) else _locally(run, tasks, where)


def _on_executor(
    run: Callable[[_Task], _Result], tasks: Mapping[_Key, _Task], executor: Executor
) -> Generator[tuple[_Key, _Result | Failure], None, None]:
    futures = {executor.submit(run, task): key for key, task in tasks.items()}
    try:
        for future in as_completed(futures):
            error = future.exception()
            if isinstance(error, (BrokenExecutor, CancelledError)) or not isinstance(error, Exception | None):
                raise error
            yield futures[future], Failure(f"{type(error).__name__}: {error}") if error else future.result()
    finally:
        for future in futures:
            future.cancel()


def _locally(
    run: Callable[[_Task], _Result], tasks: Mapping[_Key, _Task], workers: int | None
) -> Generator[tuple[_Key, _Result | Failure], None, None]:
    """A crash takes down the whole pool. Running the earliest tasks that were left, one at a time, finds its cause."""
    import loky  # Unlike the standard library's, its workers do not run the caller's script again.

    left, count = dict(tasks), workers or loky.cpu_count()
    while left:
        try:
            yield from _on_pool(run, left, list(left), count)
        except BrokenExecutor:
            for key in list(left)[: count + 1]:
                try:
                    yield from _on_pool(run, left, [key], 1)
                except BrokenExecutor:
                    del left[key]
                    yield key, Failure("The process that ran this fit crashed.")


def _on_pool(
    run: Callable[[_Task], _Result], left: dict[_Key, _Task], keys: list[_Key], workers: int
) -> Generator[tuple[_Key, _Result | Failure], None, None]:
    import loky

    pool = loky.ProcessPoolExecutor(min(workers, len(keys)), initializer=_start_worker, env=_ONE_THREAD)
    try:
        # The first task starts the workers, and Ctrl-C must not reach one that is still starting.
        # Starting a tracker would let the signal through again, so that comes first.
        if os.name == "posix":
            resource_tracker.ensure_running()
        with signals_deferred():
            pool.submit(int)
        for key, result in _on_executor(run, {key: left[key] for key in keys}, pool):
            del left[key]
            yield key, result
    finally:
        pool.shutdown(kill_workers=True)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the caller's to handle.


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise SlicStanError("A scheduler needs Dask.", hint="Run `pip install 'slicstan[dask]'`.") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SlicStanError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
