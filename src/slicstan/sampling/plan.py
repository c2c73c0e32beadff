"""The plan for a run: what to try first, and what to fall back on."""

from __future__ import annotations

from typing import NamedTuple

from slicstan.engines import cmdstan_engine, pystan_engine
from slicstan.engines.base import Settings
from slicstan.pipeline import Options


class Attempt(NamedTuple):
    """One way to get draws."""

    engine: str
    is_rewritten: bool
    is_tuned: bool

    def __str__(self) -> str:
        program = "the rewritten program" if self.is_rewritten else "the program without rewrites"
        return program if self.is_tuned else f"{program}, with Stan's own warm-up"


def plan(options: Options, settings: Settings) -> list[Attempt]:
    """Whatever goes wrong with the rewrites or the tuning, the last attempt on stanli has neither.

    Unless an engine was named, CmdStan or else PyStan comes last, if installed. It is tried only for what stanli lacks.
    """
    on_pystan = [Attempt("pystan", options.optimize, is_tuned=False)]
    on_cmdstan = [Attempt("cmdstan", True, is_tuned=True)] * options.optimize + [Attempt("cmdstan", False, False)]
    if settings.engine in ("cmdstan", "pystan"):
        return on_cmdstan if settings.engine == "cmdstan" else on_pystan
    others = on_cmdstan if cmdstan_engine.is_installed() else on_pystan if pystan_engine.is_installed() else []
    tuned = [Attempt("stanli", is_rewritten, is_tuned=True) for is_rewritten in (True, False)]
    plain = Attempt("stanli", is_rewritten=False, is_tuned=False)
    return [*tuned * options.optimize, plain, *others * (settings.engine is None)]
