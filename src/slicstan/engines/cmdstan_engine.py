"""An optional engine: Stan compiled to C++ by CmdStan, by way of CmdStanPy. It has the whole language."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from slicstan.engines import messages, workers
from slicstan.engines.base import MAX_DEPTH, STATISTICS, Array, Draws, EngineFailure, Plan, Progress, Settings
from slicstan.engines.compiled_stan import PRINTED
from slicstan.engines.stanc_refusals import refusal
from slicstan.errors import Note, SlicStanError
from slicstan.source import NOWHERE, Span

HOW_TO_INSTALL = (
    "it needs `pip install 'slicstan[cmdstan]'`, and CmdStan itself from `install_cmdstan`"
    " or `conda install -c conda-forge cmdstan`"
)
_Values = Mapping[str, Array]


def is_installed() -> bool:
    """Whether CmdStanPy is there, with a CmdStan in one of the two places where it looks."""
    named = os.environ.get("CMDSTAN")
    homes = [Path(named)] if named else Path(os.path.expanduser("~/.cmdstan")).glob("cmdstan-*")
    return find_spec("cmdstanpy") is not None and any(any(home.glob("bin/stanc*")) for home in homes)


def require_installed() -> None:
    if not is_installed():
        lacking = "CmdStan was not found" if find_spec("cmdstanpy") else "CmdStanPy is not installed"
        hint = f"To run, {HOW_TO_INSTALL}. Activate a conda environment first, or set CMDSTAN to its folder."
        raise SlicStanError(f"The engine `cmdstan` cannot run: {lacking}.", hint=hint)


class CmdStanModel:
    """The program is built when it is first run, and kept in the user's cache."""

    def __init__(self, stan: str, data: Mapping[str, object], seed: int, origins: Sequence[Span] = ()) -> None:
        """`origins` has the place in the source of each line of `stan`."""
        require_installed()
        self._stan, self._data, self._seed, self._origins = stan, dict(data), seed, origins

    def sample(
        self, settings: Settings, progress: Progress | None, plan: Plan, starts: Sequence[_Values] = ()
    ) -> Draws:
        """CmdStan takes `starts` as values of the parameters, one mapping for each chain, and not as the plan's."""
        # One seed serves transformed data and the chains, so a second seed can only change the chains' numbers.
        first = 1 + (settings.seed - self._seed) * settings.chains % 2**30
        arguments: dict[str, Any] = {
            "chains": settings.chains,
            "chain_ids": first,
            "seed": self._seed,
            "inits": list(starts) or settings.init_radius,
            "iter_sampling": settings.draws,
            "refresh": max(1, (plan.warmup + settings.draws) // 100),
        }
        if re.search("(?m)^parameters {", self._stan):
            arguments |= _nuts(settings, plan)
        else:
            arguments |= {"fixed_param": True, "adapt_engaged": False}
        variables, statistics = self._run("sample", arguments, progress, first)
        return _draws(variables, statistics, settings.chains, settings.draws)

    def pathfinder(self, settings: Settings, starts: Sequence[_Values] = ()) -> Draws:
        """One path for each chain, and `settings.draws` from each. They are not resampled: `lp_approx__` is theirs."""
        arguments = {"num_paths": settings.chains, "num_single_draws": settings.draws, "psis_resample": False}
        arguments |= {"draws": settings.chains * settings.draws, "seed": self._seed}
        variables, statistics = self._run("pathfinder", {**arguments, "inits": list(starts) or settings.init_radius})
        return _draws(variables, statistics, 1, statistics["lp__"].size)

    def generated_quantities(self, parameters: _Values, count: int, seed: int) -> dict[str, Array]:
        """`parameters` are in the order of the program, each with a row for each of `count` draws."""
        if not any(values.size for values in parameters.values()):
            settings = Settings(seed, chains=1, draws=count)
            return {name: values[0] for name, values in self.sample(settings, None, Plan(0)).variables.items()}
        columns = [
            ".".join([name, *[str(index + 1) for index in reversed(at)]])
            for name, values in parameters.items()
            for at in np.ndindex(values.shape[:0:-1])
        ]
        rows = np.hstack([values.reshape(count, -1, order="F") for values in parameters.values() if values.size])
        return self._run("generate", {"columns": columns, "rows": rows, "seed": seed})[0]

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient at each unconstrained point."""
        variables, statistics = self._run("gradients", {"points": points, "seed": self._seed})
        return statistics["lp__"], variables["gradient"]

    def _run(
        self, method: str, arguments: dict[str, Any], progress: Progress | None = None, first_chain: int = 0
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        job = {"stan": self._stan, "data": self._data, "method": method, "arguments": arguments}
        console = messages.CmdStanConsole(has_started=method in ("generate", "pathfinder"))
        with closing(workers.events("cmdstan_worker.py", job)) as events:
            while True:
                match next(events):
                    case ("building",) if progress:
                        print("Compiling the model with C++. This takes about a minute, once.", file=sys.stderr)
                    case ("line", _, text) if text.startswith(PRINTED):
                        print(text.removeprefix(PRINTED), file=sys.stderr)
                    case ("line", chain, text) if text:
                        if (iterations := console.read(chain, text)) and progress:
                            progress(chain - first_chain, *iterations)
                    case ("untranslated", banner, report):
                        raise refusal("cmdstan", self._stan, self._origins, banner, report)
                    case ("unbuilt", report):
                        raise _unbuilt(report)
                    case ("failed", report):
                        raise console.failure(report)
                    case ("ended", last_words):
                        raise EngineFailure("sample", f"CmdStanPy stopped without a result. {last_words}")
                    case ("result", variables, statistics):
                        return variables, statistics


def _nuts(settings: Settings, plan: Plan) -> dict[str, Any]:
    arguments: dict[str, Any] = {
        "iter_warmup": plan.warmup,
        "adapt_engaged": plan.warmup > 0,
        "max_treedepth": settings.max_depth or MAX_DEPTH,
        "metric": "dense_e" if plan.is_dense else "diag_e",
        "step_size": plan.step_size and float(plan.step_size),
    }
    if plan.warmup:
        arguments["adapt_delta"] = plan.adapt_delta
    if plan.inverse_metric is not None:
        metrics = np.broadcast_to(
            plan.inverse_metric, (settings.chains, *plan.inverse_metric.shape[-1 - plan.is_dense :])
        )
        # Stan wants a dense one to be symmetric to the last digits.
        arguments["inv_metric"] = [(metric + metric.T) / 2 for metric in metrics]
    return arguments


def _draws(variables: _Values, statistics: _Values, chains: int, draws: int) -> Draws:
    """The variables have the draws of one chain after those of another."""
    return Draws(
        {name: values.reshape(chains, draws, *values.shape[1:]) for name, values in variables.items()},
        {name: np.zeros((chains, draws)) for name in STATISTICS} | dict(statistics),
    )


def _unbuilt(report: str) -> SlicStanError:
    lines = [line.strip() for line in report.splitlines() if line.strip()]
    said = [line for line in lines if re.search(r"(?i)\berror\b|not found|no such file", line)] or lines
    notes = [Note(NOWHERE, f"it says: {line[:300]}") for line in said[:3]]
    hint = "It needs `make` and a C++ compiler. If CmdStan came from conda, activate its environment first."
    return SlicStanError("CmdStan could not build this program.", hint=hint, notes=notes)
