"""Room for recursion. A sum of 2,000 terms is a tree 2,000 deep, and every pass walks trees recursively.

From Python 3.12, recursion through C has a small limit that cannot be raised. So a walk recurses in a list
comprehension, and not through `map`, `any`, `tuple` or a generator.
"""

from __future__ import annotations

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, wraps
from typing import ParamSpec, TypeVar

from slicstan.errors import SlicStanError

_FRAMES = 200_000
_YOUNG_OBJECTS = 100_000
_STACK_BYTES = 512 * 1024 * 1024
_LONG_PROGRAM = 4_000
_TOO_DEEP = "This program is past the limit on nesting that Python itself sets."
_NO_ROOM = "This program nests deeply, and there is not enough memory for the stack that it needs."
_SPLIT = "Split its longest expression."

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_lock = threading.Lock()
_state = threading.local()
_outer_limits: list[int] = []


def with_deep_stack(function: Callable[_Arguments, _Result], characters: int = 0) -> Callable[_Arguments, _Result]:
    """Runs `function` as usual and, if it runs out of stack, again on a thread with far more.

    Work on a program of many `characters` starts on that thread, since doing it twice would cost more.
    """

    @wraps(function)
    @_collecting_rarely()
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        work = partial(function, *args, **kwargs)
        if getattr(_state, "is_deep", False):
            return work()
        # While another thread has raised the limit, Python no longer guards this thread's small stack.
        if characters > _LONG_PROGRAM or _outer_limits:
            with suppress(_NoThread):
                return _on_deep_thread(work)
        with suppress(RecursionError):
            return work()
        try:
            return _on_deep_thread(work)
        except _NoThread:
            raise SlicStanError(_NO_ROOM, hint=_SPLIT) from None

    return wrapper


class _NoThread(Exception):
    """The process may not have another thread, or so large a stack."""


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
            errors.append(SlicStanError(_TOO_DEEP, hint=_SPLIT))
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
        try:
            thread.start()
        except RuntimeError:
            sys.setrecursionlimit(_outer_limits.pop())
            raise _NoThread from None
        finally:
            threading.stack_size(usual)
    thread.join()
    if errors:
        raise errors[0]
    return results[0]
