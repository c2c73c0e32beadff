"""What PyStan's back end, httpstan, does in a process of `workers.py`: builds and samples a model.

httpstan runs an event loop, forks, writes into the working directory and cannot be interrupted.
"""

from __future__ import annotations

import asyncio
import gzip
import json
import os
import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import httpstan.cache
import httpstan.compile
import httpstan.models
import httpstan.services_stub
import numpy as np

Send = Callable[..., None]


class _Untranslated(Exception):
    """Has stanc's version and its report."""


def _stanc(*arguments: str) -> subprocess.CompletedProcess[str]:
    command = [str(httpstan.models.PACKAGE_DIR / "stanc"), *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=False)


async def _built(stan: str, name: str, send: Send) -> ModuleType:
    def translated(stan: str, name: str) -> tuple[str, str]:
        """httpstan's own call of stanc gives up after one second."""
        Path("model.stan").write_text(stan, encoding="utf-8")
        done = _stanc("--name", name, "--print-cpp", "model.stan")
        if done.returncode:
            raise _Untranslated(_stanc("--version").stdout, done.stderr)
        send("building")
        return done.stdout, ""

    try:
        module: ModuleType = httpstan.models.import_services_extension_module(name)
    except (KeyError, ImportError):
        httpstan.compile.compile = translated
        await httpstan.models.build_services_extension_module(stan)
        module = httpstan.models.import_services_extension_module(name)
    return module


def _has_parameters(module: ModuleType, data: dict[str, Any]) -> bool:
    try:
        module.write_array(data, [], False, False)
    except RuntimeError as error:
        return "number of parameters" in str(error)
    return False


async def _chain(name: str, method: str, number: int, arguments: dict[str, Any], send: Send) -> None:
    def report(messages: bytes) -> None:
        for done, total in re.findall(rb"Iteration:\s+(\d+) / (\d+)", messages)[-1:]:
            send("progress", number, int(done), int(total))

    fit, failure, rows, log = f"{name}/fits/{os.getpid()}-{number}", None, [], []
    columns: list[str] = []
    try:
        await httpstan.services_stub.call(f"stan::services::sample::{method}", name, fit, report, **arguments)
    except Exception as error:
        failure = str(error)
    path = httpstan.cache.fit_path(fit)
    lines = gzip.decompress(path.read_bytes()).splitlines() if path.exists() else []
    path.unlink(missing_ok=True)
    for message in map(json.loads, (line for line in lines if b'"topic":"diagnostic"' not in line[:50])):
        if message["topic"] == "logger":
            log += message["values"]
        elif message["topic"] == "sample" and isinstance(message["values"], dict):
            columns = columns or list(message["values"])
            rows.append(np.array(list(message["values"].values())))
    send("chain", number, columns, np.array(rows), log, failure)


async def _work(job: dict[str, Any], send: Send) -> None:
    name = httpstan.models.calculate_model_name(job["stan"])
    try:
        module = await _built(job["stan"], name, send)
        module.get_dims(job["common"]["data"])
    except _Untranslated as error:
        send("untranslated", *error.args)
        return
    except Exception as error:
        send("refused", str(error))
        return
    is_moving = _has_parameters(module, job["common"]["data"])
    method, own = ("hmc_nuts_diag_e_adapt", job["nuts"]) if is_moving else ("fixed_param", {})
    arguments = [
        {**job["common"], **own, "chain": chain, "init": init}
        for chain, init in zip(job["chains"], job["inits"], strict=True)
    ]
    await asyncio.gather(*[_chain(name, method, number, each, send) for number, each in enumerate(arguments)])


def work(job: dict[str, Any], send: Send) -> None:
    asyncio.run(_work(job, send))
