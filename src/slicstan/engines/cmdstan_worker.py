"""What CmdStanPy does in a process of `workers.py`: builds a program, or finds it built, and runs one method."""

from __future__ import annotations

import hashlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

# CmdStanPy makes a temporary folder as it is imported. Here it goes with the process's own.
tempfile.tempdir = os.getcwd()

import cmdstanpy  # noqa: E402

Send = Callable[..., None]
_Result = tuple[dict[str, Any], dict[str, Any]]
"""The variables, with a row for each draw, and the method's own columns."""

_BUILD_SETTINGS = ("O", "CXX", "CXXFLAGS", "LDFLAGS", "STAN_THREADS", "STANCFLAGS", "MAKEFLAGS")
_MOST_KEPT = 100
_ALL_DIGITS = 18


class _Console(io.TextIOBase):
    """CmdStanPy prints each line of each chain with one call."""

    def __init__(self, send: Send) -> None:
        self._send = send

    def write(self, text: str) -> int:
        if text.strip():
            chain = re.match(r"Chain \[(\d+)\] ", text)
            self._send("line", int(chain[1]) if chain else 0, text[chain.end() if chain else 0 :].strip())
        return len(text)


def _cached(stan: str, home: Path) -> Path:
    """Where the program is kept once it is built, by this CmdStan with these settings."""
    local = home / "make" / "local"
    parts = [stan, str(home), str(cmdstanpy.cmdstan_version()), local.read_text() if local.exists() else ""]
    key = hashlib.sha256(repr([*parts, *map(os.environ.get, _BUILD_SETTINGS)]).encode()).hexdigest()[:32]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "slicstan" / "cmdstan"
    return folder / f"model_{key}{cmdstanpy.utils.EXTENSION}"


def _keep(built: Path, cached: Path) -> None:
    """Another process sees the whole file or none. The programs that were run least lately make room."""
    with suppress(OSError):
        cached.parent.mkdir(parents=True, exist_ok=True)
        os.replace(shutil.copy(built, cached.with_name(f"partial_{os.getpid()}")), cached)
        for old in sorted(cached.parent.iterdir(), key=os.path.getmtime)[:-_MOST_KEPT]:
            old.unlink()


def _built(stan: str, send: Send) -> Any:
    """None if the program cannot be built. An event then says why."""
    home = Path(cmdstanpy.cmdstan_path())
    cached = _cached(stan, home)
    if cached.exists():
        with suppress(OSError):
            os.utime(cached)
        return cmdstanpy.CmdStanModel(exe_file=cached)
    Path("model.stan").write_text(stan, encoding="utf-8")

    def stanc(*arguments: str) -> subprocess.CompletedProcess[str]:
        command = [str(home / "bin" / f"stanc{cmdstanpy.utils.EXTENSION}"), *arguments]
        return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=False)

    if (checked := stanc("--info", "model.stan")).returncode:
        send("untranslated", stanc("--version").stdout, checked.stderr)
        return None
    send("building")
    try:
        model = cmdstanpy.CmdStanModel(stan_file="model.stan")
    except ValueError as error:
        send("unbuilt", str(error))
        return None
    _keep(Path(model.exe_file), cached)
    return model


def _sample(model: Any, data: str, arguments: dict[str, Any]) -> _Result:
    fit = model.sample(data, **arguments, sig_figs=_ALL_DIGITS, show_console=True, force_one_process_per_chain=True)
    return fit.stan_variables(), {name: values.T for name, values in fit.method_variables().items()}


def _pathfinder(model: Any, data: str, arguments: dict[str, Any]) -> _Result:
    fit = model.pathfinder(data, **arguments, sig_figs=_ALL_DIGITS, show_console=True)
    return fit.stan_variables(), {name: values.reshape(1, -1) for name, values in fit.method_variables().items()}


def _at_points(model: Any, data: str, method: list[str], seed: int) -> tuple[str, Any]:
    """The header and the rows of the output. CmdStanPy takes points only from its own fits, or one at a time."""
    command = [model.exe_file, *method, "data", f"file={data}", "random", f"seed={seed}"]
    command += ["output", "file=output.csv", f"sig_figs={_ALL_DIGITS}"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
    for line in done.stdout.splitlines():
        print(line)
    if done.returncode:
        raise RuntimeError(done.stdout)
    with open("output.csv", encoding="utf-8") as output:
        lines = (line for line in output if not line.startswith("#"))
        return next(lines).strip(), np.loadtxt(lines, delimiter=",", ndmin=2)


def _generate(model: Any, data: str, arguments: dict[str, Any]) -> _Result:
    import stanio

    header = ",".join(["lp__", *arguments["columns"]])
    rows = np.hstack([np.zeros((len(arguments["rows"]), 1)), arguments["rows"]])
    np.savetxt("draws.csv", rows, "%.17g", ",", header=header, comments="")
    header, rows = _at_points(model, data, ["generate_quantities", "fitted_params=draws.csv"], arguments["seed"])
    return stanio.stan_variables(stanio.parse_header(header), rows), {}


def _gradients(model: Any, data: str, arguments: dict[str, Any]) -> _Result:
    cmdstanpy.write_stan_json("points.json", {"params_r": arguments["points"]})
    rows = _at_points(model, data, ["log_prob", "unconstrained_params=points.json"], arguments["seed"])[1]
    return {"gradient": rows[:, 1:]}, {"lp__": rows[:, 0]}


_METHODS = {"sample": _sample, "pathfinder": _pathfinder, "generate": _generate, "gradients": _gradients}


def work(job: dict[str, Any], send: Send) -> None:
    cmdstanpy.disable_logging()
    if model := _built(job["stan"], send):
        cmdstanpy.write_stan_json("data.json", job["data"])
        sys.stdout = _Console(send)
        try:
            result = _METHODS[job["method"]](model, os.path.abspath("data.json"), job["arguments"])
        except RuntimeError as error:
            send("failed", str(error))
        else:
            send("result", *result)
