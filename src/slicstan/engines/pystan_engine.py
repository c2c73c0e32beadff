"""An optional engine: Stan compiled to C++, by way of PyStan. It has the whole language, and a diagonal metric."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from slicstan.engines import workers
from slicstan.engines.base import (
    MAX_DEPTH,
    STANS_ADAPT_DELTA,
    STANS_WARMUP,
    STATISTICS,
    Array,
    Draws,
    EngineFailure,
    Progress,
    Settings,
)
from slicstan.engines.compiled_stan import PRINTED
from slicstan.engines.stanc_refusals import refusal
from slicstan.errors import SlicStanError
from slicstan.source import Span

HOW_TO_INSTALL = f"it needs {'WSL, ' * (sys.platform == 'win32')}a C++ compiler and `pip install pystan`"
_PARTS = {"real": 1, "imag": 1j}


def is_installed() -> bool:
    return find_spec("httpstan") is not None


class _Chain(NamedTuple):
    columns: list[str]
    rows: Array
    log: list[str]
    """Each line starts with its level, as in `info:`."""
    failure: str | None


class PyStanModel:
    """The program is built when it is first sampled, and PyStan keeps the result for later runs."""

    def __init__(self, stan: str, data: Mapping[str, object], seed: int, origins: Sequence[Span] = ()) -> None:
        """`origins` has the place in the source of each line of `stan`."""
        if not is_installed():
            raise SlicStanError("The engine `pystan` is not installed.", hint=f"To run, {HOW_TO_INSTALL}.")
        self._stan, self._seed, self._origins = stan, seed, origins
        self._data = {name: _as_input(value) for name, value in data.items()}

    def sample(
        self, settings: Settings, progress: Progress | None = None, starts: Sequence[Mapping[str, Array]] = ()
    ) -> Draws:
        """`starts` has values of the parameters for each chain."""
        if settings.metric == "dense":
            raise SlicStanError("The engine `pystan` has no dense metric.", hint="Leave the metric out.")
        chains: dict[int, _Chain] = {}
        with closing(workers.events("pystan_worker.py", self._job(settings, starts))) as events:
            while len(chains) < settings.chains:
                match next(events):
                    case ("building",) if progress:
                        print("Compiling the model with C++. This takes about a minute, once.", file=sys.stderr)
                    case ("progress", chain, done, total) if progress:
                        progress(chain, done, total)
                    case ("untranslated", banner, report):
                        raise refusal("pystan", self._stan, self._origins, banner, report)
                    case ("refused", text):
                        raise EngineFailure("load", text)
                    case ("ended", last_words):
                        raise EngineFailure("sample", f"PyStan stopped without a result. {last_words}")
                    case ("chain", number, *parts):
                        chains[number] = _Chain(*parts)
                        _show_printed(chains[number].log)
                        _require_success(chains[number])
        return _draws(chains[0].columns, np.stack([chains[number].rows for number in range(settings.chains)]))

    def _job(self, settings: Settings, starts: Sequence[Mapping[str, Array]]) -> dict[str, Any]:
        warmup = STANS_WARMUP if settings.warmup is None else settings.warmup
        # One seed serves transformed data and the chains, so a second seed can only change the chains' numbers.
        first = 1 + (settings.seed - self._seed) * settings.chains
        return {
            "stan": self._stan,
            "chains": [(first + number) % 2**31 for number in range(settings.chains)],
            "inits": [{name: _as_input(v) for name, v in start.items()} for start in starts] or [{}] * settings.chains,
            "common": {
                "data": self._data,
                "random_seed": (self._seed + 2**31) % 2**32 - 2**31,  # It is passed as a signed int.
                "init_radius": settings.init_radius,
                "num_samples": settings.draws,
                "refresh": max(1, (warmup + settings.draws) // 100),
            },
            "nuts": {
                "num_warmup": warmup,
                "delta": settings.adapt_delta or STANS_ADAPT_DELTA,
                "max_depth": settings.max_depth or MAX_DEPTH,
            },
        }


def _as_input(value: object) -> Array:
    values = np.asarray(value)
    if not values.size:
        return values.astype(int)  # Stan takes ints for reals, but not the reverse.
    if values.dtype.kind == "c":
        # httpstan flattens column by column, and Stan then wants the two parts of each number side by side.
        return np.stack([values.real, values.imag]).ravel("F").reshape((*values.shape, 2), order="F")
    return values


def _show_printed(log: list[str]) -> None:
    for level, _, text in (line.partition(":") for line in log):
        if level == "info" and text.startswith(PRINTED):
            print(text.removeprefix(PRINTED).replace(f"\n{PRINTED}", "\n").rstrip("\n"), file=sys.stderr)


def _require_success(chain: _Chain) -> None:
    if chain.failure is not None:
        said = [line.partition(":")[2].strip() for line in chain.log if "Exception" in line]
        is_start = any("Initialization" in line for line in (chain.failure, *chain.log))
        raise EngineFailure("start" if is_start else "sample", " ".join(said[-1:]) or chain.failure)
    # A rejected proposal is logged as an error. A failure in generated quantities is mere information.
    lost = [line.removeprefix("info:") for line in chain.log if line.startswith("info:Exception")]
    if lost:
        raise EngineFailure("sample", lost[0])


def _draws(columns: list[str], values: Array) -> Draws:
    """Columns have names like `theta.2.1`, or `z.2.real` for a complex number."""
    statistics = {name: np.zeros(values.shape[:2]) for name in STATISTICS}
    cells: dict[str, list[tuple[tuple[int, ...], complex, int]]] = defaultdict(list)
    for at, column in enumerate(columns):
        name, *path = column.split(".")
        if name in statistics:
            statistics[name] = values[:, :, at]
        else:
            unit = _PARTS[path.pop()] if path and path[-1] in _PARTS else 1
            cells[name].append((tuple(int(index) - 1 for index in path), unit, at))
    variables = {}
    for name, own in cells.items():
        shape = tuple(index + 1 for index in own[-1][0])
        variables[name] = whole = np.zeros((*values.shape[:2], *shape), complex if own[-1][1] == 1j else float)
        for indices, unit, at in own:
            part: Any = whole.imag if unit == 1j else whole.real
            part[:, :, *indices] = values[:, :, at]
    return Draws(variables, statistics)
