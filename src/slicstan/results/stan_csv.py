"""Draws in CmdStan's files: a CSV for each chain, with the configuration beside it that CmdStanPy 2 asks for."""

from __future__ import annotations

import glob
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from slicstan.engines.base import STANS_WARMUP, STATISTICS, Array
from slicstan.errors import escaped, warn
from slicstan.files import PathLike, Replacement
from slicstan.results.fit_data import FitData

_MOST_NAMED = 10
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


def write_csv(fit: FitData, path: PathLike) -> None:
    """The files replace all those of an older run under this name, and none takes its place until all are written."""
    is_sampled = not fit._origin.approximation
    statistics = {
        name: fit._statistics[name] for name in (STATISTICS if is_sampled else ["lp__"]) if name in fit._statistics
    }
    variables = statistics | fit._outputs
    header = ",".join(column for name, values in variables.items() for column in _columns(name, values))
    targets = chain_paths(path, fit.chains)
    others = [file for file in _named_alike(Path(path)) if not _is_among(file, targets)]
    older = [file for file in others if _is_chain_of(file, Path(path))]
    with Replacement() as replacement:
        for chain, target in enumerate(targets):
            config = _config(fit, chain, target.name)
            with replacement.open(_config_path(target)) as file:
                file.write(json.dumps(config, indent=1).encode())
            step = statistics["stepsize__"][chain, 0] if "stepsize__" in statistics else np.nan
            with replacement.open(target) as file:
                file.write(f"{_comments(config)}{header}\n{_ADAPTATION.format(step) * is_sampled}".encode())
                _write_rows(file, [values[chain] for values in variables.values()])
                file.write(_TIMES.encode())
        for stale in older:
            replacement.remove(stale)
            replacement.remove(_config_path(stale))
    if left := [f"`{escaped(file.name)}`" for file in others if file not in older]:
        names = ", ".join(left[:_MOST_NAMED]) + f" and {len(left) - _MOST_NAMED:,} more" * (len(left) > _MOST_NAMED)
        warn(f"Not from this run, but named like its chain files: {names}. Take care not to read them together.")


def _config_path(chain_file: Path) -> Path:
    return chain_file.with_name(f"{chain_file.stem}_config.json")


def _named_alike(whole: Path) -> list[Path]:
    """For `draws.csv`: itself, and whatever `draws_*.csv` matches."""
    stem, suffix = glob.escape(whole.stem), glob.escape(whole.suffix)
    try:
        return [*whole.parent.glob(f"{stem}{suffix}"), *sorted(whole.parent.glob(f"{stem}_*{suffix}"))]
    except OSError:
        return []


def _is_among(file: Path, targets: list[Path]) -> bool:
    """The file system may ignore case, and a target may be a link."""
    with suppress(OSError):
        return file in targets or any(target.exists() and file.samefile(target) for target in targets)
    return False


def _is_chain_of(file: Path, whole: Path) -> bool:
    """Whether `write_csv` wrote this file when it was given the path `whole`."""
    chain, seed = _chain_and_seed(file)
    if chain == 1:
        # `a_1.csv` is the first chain of `a.csv` if the second is beside it. Otherwise it was a run of one chain.
        second = file.with_stem(f"{file.stem.removesuffix('_1')}_2")
        if not (file.stem.endswith("_1") and _chain_and_seed(second) == (2, seed)):
            return file == whole
    return chain is not None and file == whole.with_stem(f"{whole.stem}_{chain}")


def _chain_and_seed(file: Path) -> tuple[int | None, int | None]:
    """None, unless the file has the name, comments and number of rows that `write_csv` gave it."""
    config_path = _config_path(file)
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        if all(each.is_file() and not each.is_symlink() for each in (file, config_path)):
            config = json.loads(config_path.read_bytes())
            opening, ending = _comments(config).encode(), _TIMES.encode()
            with file.open("rb") as content:
                if file.with_name(config["output"]["file"]) == file and content.read(len(opening)) == opening:
                    sample = config["method"]["sample"]
                    lines = sample["num_samples"] // max(1, sample["thin"]) + 1 + (_ADAPTATION + _TIMES).count("\n")
                    is_whole = sum(1 for _ in content) == lines
                    content.seek(-len(ending), os.SEEK_END)
                    if is_whole and content.read() == ending:
                        return config["id"], config["random"]["seed"]
    return None, None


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


def _config(fit: FitData, chain: int, file_name: str) -> dict[str, Any]:
    warmup = fit._origin.settings.get("warmup")
    sample = {
        "num_samples": fit.draws * fit._origin.settings.get("thin", 1),
        "num_warmup": STANS_WARMUP if warmup is None else warmup,
        "save_warmup": False,
        "thin": fit._origin.settings.get("thin", 1),
        "num_chains": 1,
        "algorithm": "hmc",
        "engine": "nuts",
        "max_depth": fit._origin.max_depth,
        "metric": "diag_e",
    }
    method = fit._origin.approximation.get("method", "sample")
    approximate = {"num_draws": fit.draws, "draws": fit.draws, "note": f"These draws are {fit._origin.mark}."}
    model = re.sub(r"\W+", "_", Path(next(iter(fit._origin.sources), "")).stem, flags=re.ASCII).strip("_")
    return {
        **{f"stan_{part}_version": number for part, number in _STAN_VERSION.items()},
        "model_name": f"{model}_model".lstrip("_"),
        "method": {"value": method, method: approximate if fit._origin.approximation else sample},
        "id": chain + 1,
        "random": {"seed": fit.seed},
        "output": {"file": file_name},
    }


def _comments(config: dict[str, Any]) -> str:
    pairs = {f"stan_version_{part}": number for part, number in _STAN_VERSION.items()}
    method = config["method"]["value"]
    pairs |= {"model": config["model_name"], "method": method, **config["method"][method]}
    pairs |= {"id": config["id"], **config["random"]}
    return "".join(f"# {key} = {int(value) if isinstance(value, bool) else value}\n" for key, value in pairs.items())
