"""Runs an engine in a process of its own, which can be ended at once with its compiler and its chains.

The process is this file, run by its path. It reads one pickled job, calls the function `work(job, send)` of the
engine's script, and writes what that sends as pickled events.
"""

from __future__ import annotations

import os
import pickle
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

Event = tuple[Any, ...]
Send = Callable[..., None]


def events(script: str, job: dict[str, Any]) -> Generator[Event, None, None]:
    """What a script beside this file sends, and then `("ended", its last words)`. Closing this ends the process."""
    command = [sys.executable, "-P", __file__, str(Path(__file__).with_name(script))]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, tempfile.TemporaryFile() as remarks:
        own: dict[str, Any] = {} if sys.platform == "win32" else {"process_group": 0}
        own |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": remarks, "cwd": folder}
        with subprocess.Popen(command, **own) as worker:
            try:
                yield from _exchange(worker, job)
            finally:
                _end(worker.pid)
        remarks.seek(0)
        last_words = remarks.read().decode(errors="replace").strip().splitlines()[-1:]
    yield "ended", "".join(last_words)


def _exchange(worker: subprocess.Popen[Any], job: dict[str, Any]) -> Iterator[Event]:
    assert worker.stdin and worker.stdout
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        pickle.dump(job, worker.stdin)
        worker.stdin.flush()
        while True:
            yield pickle.load(worker.stdout)


def _end(worker: int) -> None:
    """With all that it started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(worker)], capture_output=True, check=False)
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(worker, signal.SIGKILL)


def _end_with_the_caller() -> None:
    os.read(0, 1)
    _end(os.getpid())


def _serve(script: str) -> None:
    job, lock = pickle.load(sys.stdin.buffer), threading.Lock()
    threading.Thread(target=_end_with_the_caller, daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as sent:
        os.dup2(2, 1)

        def send(*event: object) -> None:
            with lock:
                pickle.dump(event, sent)
                sent.flush()

        runpy.run_path(script)["work"](job, send)


if __name__ == "__main__":
    _serve(sys.argv[1])
