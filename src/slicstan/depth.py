"""Room for recursion. A sum of 2,000 terms is a tree 2,000 deep, and every pass walks trees recursively."""

from __future__ import annotations

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from slicstan.errors import SlicStanError

_FRAMES = 200_000
_YOUNG_OBJECTS = 100_000
_STACK_BYTES = 512 * 1024 * 1024
_TOO_DEEP = "This program is past the limit on nesting that Python itself sets."

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_lock = threading.Lock()
_state = threading.local()
_outer_limits: list[int] = []


def with_deep_stack(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Runs `function` as usual and, if it runs out of stack, again on a thread with far more."""

    @wraps(function)
    @_collecting_rarely()
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if getattr(_state, "is_deep", False):
            return function(*args, **kwargs)
        # While another thread has raised the limit, Python no longer guards this thread's small stack.
        if not _outer_limits:
            try:
                return function(*args, **kwargs)
            except RecursionError:
                pass
        return _on_deep_thread(lambda: function(*args, **kwargs))

    return wrapper


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Trees live long. At its usual pace the collector scans them so often that compile time is not linear."""
    usual = gc.get_threshold()
    is_changed = 0 < usual[0] < _YOUNG_OBJECTS
    if is_changed:
        gc.set_threshold(_YOUNG_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        if is_changed:
            gc.set_threshold(*usual)


def _on_deep_thread(work: Callable[[], _Result]) -> _Result:
    results: list[_Result] = []
    errors: list[BaseException] = []

    def run() -> None:
        _state.is_deep = True
        try:
            results.append(work())
        except RecursionError:
            errors.append(SlicStanError(_TOO_DEEP, hint="Split its longest expression."))
        except BaseException as error:
            errors.append(error)
        finally:
            with _lock:
                sys.setrecursionlimit(_outer_limits.pop())

    with _lock:
        _outer_limits.append(sys.getrecursionlimit())
        sys.setrecursionlimit(max(_FRAMES, _outer_limits[0]))
        usual = threading.stack_size(_STACK_BYTES)
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        threading.stack_size(usual)
    thread.join()
    if errors:
        raise errors[0]
    return results[0]
