"""Draws in CmdStan's files: a CSV for each chain, with the configuration beside it that CmdStanPy 2 asks for."""

from __future__ import annotations

import json
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from slicstan.engines.base import STANS_WARMUP, STATISTICS, Array
from slicstan.files import PathLike, replacing
from slicstan.results.fit import Fit

_STAN_VERSION = {"major": "2", "minor": "39", "patch": "0"}
# Readers want the metric and the times. A fit holds neither.
_ADAPTATION = "# Adaptation terminated\n# Step size = {}\n# Diagonal elements of inverse mass matrix:\n# nan\n"
_TIMES = "# \n#  Elapsed Time: not recorded\n# \n"


def is_csv(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".csv")


def chain_paths(path: PathLike, chains: int) -> list[Path]:
    """As CmdStan names them: `draws.csv` for one chain, and `draws_1.csv`, `draws_2.csv` for more."""
    whole = Path(path)
    return [whole.with_stem(f"{whole.stem}_{chain + 1}") for chain in range(chains)] if chains > 1 else [whole]


def write_csv(fit: Fit, path: PathLike) -> None:
    """No file takes its place until all are written."""
    statistics = {name: fit._statistics[name] for name in STATISTICS if name in fit._statistics}
    variables = statistics | fit._outputs
    header = ",".join(column for name, values in variables.items() for column in _columns(name, values))
    with ExitStack() as files:
        for chain, target in enumerate(chain_paths(path, fit.chains)):
            config = _config(fit, chain, target.name)
            beside = target.with_name(f"{target.stem}_config.json")
            files.enter_context(replacing(beside)).write(json.dumps(config, indent=1).encode())
            file = files.enter_context(replacing(target))
            step = statistics["stepsize__"][chain, 0] if "stepsize__" in statistics else np.nan
            file.write(f"{_comments(config)}{header}\n{_ADAPTATION.format(step)}".encode())
            _write_rows(file, [values[chain] for values in variables.values()])
            file.write(_TIMES.encode())


def _columns(name: str, values: Array) -> list[str]:
    """The first index moves fastest."""
    columns = [""]
    for size in values.shape[2:]:
        columns = [f"{before}.{at}" for at in range(1, size + 1) for before in columns]
    parts = (".real", ".imag") if values.dtype.kind == "c" else ("",)
    return [f"{name.replace('.', ':')}{index}{part}" for index in columns for part in parts]


def _write_rows(file: BinaryIO, variables: list[Array]) -> None:
    for draw in range(len(variables[0])):
        parts = [np.ravel(values[draw], order="F") for values in variables]
        row = np.concatenate([part.astype(complex).view(float) if part.dtype.kind == "c" else part for part in parts])
        # `repr` is the shortest text that reads back exactly.
        text = ",".join(map(repr, row.tolist())) + ","
        file.write(text.replace(".0,", ",")[:-1].encode() + b"\n")


def _config(fit: Fit, chain: int, file_name: str) -> dict[str, Any]:
    warmup = fit._origin.settings.get("warmup")
    sample = {
        "num_samples": fit.draws,
        "num_warmup": STANS_WARMUP if warmup is None else warmup,
        "save_warmup": False,
        "thin": 1,
        "num_chains": 1,
        "algorithm": "hmc",
        "engine": "nuts",
        "max_depth": fit._origin.max_depth,
        "metric": "diag_e",
    }
    model = re.sub(r"\W+", "_", Path(next(iter(fit._origin.sources), "")).stem, flags=re.ASCII).strip("_")
    return {
        **{f"stan_{part}_version": number for part, number in _STAN_VERSION.items()},
        "model_name": f"{model}_model".lstrip("_"),
        "method": {"value": "sample", "sample": sample},
        "id": chain + 1,
        "random": {"seed": fit.seed},
        "output": {"file": file_name},
    }


def _comments(config: dict[str, Any]) -> str:
    pairs = {f"stan_version_{part}": number for part, number in _STAN_VERSION.items()}
    pairs |= {"model": config["model_name"], "method": "sample", **config["method"]["sample"]}
    pairs |= {"id": config["id"], **config["random"]}
    return "".join(f"# {key} = {int(value) if isinstance(value, bool) else value}\n" for key, value in pairs.items())
