"""Samples a compiled program: follows the plan until an attempt gives draws, and then checks them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from slicstan.engines import cmdstan_engine, pystan_engine
from slicstan.engines.base import TITLES, Array, Draws, EngineFailure, Plan, Progress, Settings, stan_data
from slicstan.engines.compiled_stan import for_compiled_stan
from slicstan.engines.preflight import Preflight
from slicstan.engines.stanli_checked import Miscompiled, load
from slicstan.errors import SlicStanError, warn
from slicstan.passes.conjugacy import INTEGRATING
from slicstan.passes.rewrite import Centring
from slicstan.pipeline import Compiled
from slicstan.sampling.audit import audit
from slicstan.sampling.bounded import is_relaxed, within_bounds
from slicstan.sampling.failures.explaining import EngineLimit, explained
from slicstan.sampling.memory import require_room
from slicstan.sampling.on_cmdstan import draws_on_cmdstan
from slicstan.sampling.outputs import (
    lost_draws,
    public_outputs,
    raised_jitter_error,
    require_whole_draws,
    with_raised_jitter,
)
from slicstan.sampling.plan import Attempt, plan
from slicstan.sampling.starts import Locator, NotSampled, OutOfReach, Starts, effective, quoted, stan_inits
from slicstan.sampling.tuning.forms import form_of, in_form, suited
from slicstan.sampling.tuning.session import chosen_centring, tuned_draws
from slicstan.sampling.tuning.target import Target, before_pilot
from slicstan.semantics.values import Value

_Inputs = Mapping[str, Value]
_LOADED_AGAIN = "Two loads of the program disagreed, so it was sampled without stanli's own optimiser."
_KEPT_BOUNDED = "Too few draws of the latents kept to their bounds, so those were not integrated out."


@dataclass
class History:
    """What happened in a run. The fit keeps it."""

    form: str = ""
    """Of the program that the draws came from."""
    fallbacks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    """Those that the program was compiled with in the end."""
    approximation: dict[str, Any] = field(default_factory=dict)
    raised_jitter: list[str] = field(default_factory=list)


class Sampled(NamedTuple):
    outputs: dict[str, Array]
    """Under their public names."""
    statistics: dict[str, Array]
    history: History


class _Drawn(NamedTuple):
    program: Compiled
    inputs: _Inputs
    draws: Draws
    target: Target | None = None


class _Abandoned(Exception):
    """An attempt gave no draws, for a reason that the next one may not share. The message says what happened."""


def sample(
    compiled: Compiled, inputs: _Inputs, settings: Settings, progress: Progress | None, starts: Starts | None = None
) -> Sampled:
    run = _Run(compiled, inputs, settings, progress, starts)
    attempt, (program, given, draws, target) = run.first_success()
    run.history.form = form_of(program)
    if settings.is_audited:
        is_stanli = attempt.engine == "stanli"
        run.history.warnings = audit(
            program, given, draws, is_stanli=is_stanli, may_overflow=run.may_overflow, target=target
        )
    run.history.raised_jitter = with_raised_jitter(program, draws)
    run.history.warnings += [raised_jitter_error(name).message for name in run.history.raised_jitter]
    wanted = {variable.name for variable in compiled.interface.outputs}
    return Sampled(public_outputs(program, given, draws, wanted), draws.statistics, run.history)


class _Run:
    def __init__(
        self, compiled: Compiled, inputs: _Inputs, settings: Settings, progress: Progress | None, starts: Starts | None
    ) -> None:
        self._compiled, self._inputs, self._settings, self._progress = compiled, inputs, settings, progress
        self._is_careful, self._starts = False, starts
        self.history = History(options=asdict(compiled.options))
        self.may_overflow = True
        """Whether an int of the program that was checked last may overflow in some draws."""

    def first_success(self) -> tuple[Attempt, _Drawn]:
        attempts = plan(self._compiled.options, self._settings)
        engines = {"stanli": self._on_stanli, "cmdstan": self._on_cmdstan, "pystan": self._on_pystan}
        notes = self._without_idle_starts()
        while True:
            attempt, *attempts = attempts
            try:
                drawn = engines[attempt.engine](attempt)
                self.history.fallbacks += notes
                return attempt, drawn
            except OutOfReach as reach:
                attempts = self._within_reach(reach, attempt, attempts)
            except _Abandoned as reason:
                self.history.fallbacks.append(f"With {attempt}, {reason}. So {attempts[0]} was sampled.")
            except EngineLimit as limit:
                if not (attempts := [other for other in attempts if other.engine != attempt.engine]):
                    raise
                cause = limit.cause.rstrip(".") + f" (line {limit.line})" * bool(limit.line)
                title = TITLES[attempts[0].engine]
                self.history.fallbacks = [f"{cause}, so {title} sampled this model."]
                warn(f"{cause}, so {title} samples this model. Its first build takes about a minute.")

    def _without_idle_starts(self) -> list[str]:
        """Gives a note of the initial values that can have no effect."""
        if not self._starts:
            return []
        self._require_possible(self._plain, self._inputs)
        starts, idle = effective(self._starts, self._plain, self._inputs, self._settings.seed)
        self._starts = starts if any(starts.chains) else None
        note = f"The initial values of {quoted(idle)} have no effect: each draw of them is made afresh from the rest."
        return [note] * (bool(idle) and not starts.are_draws)

    def _within_reach(self, reach: OutOfReach, attempt: Attempt, later: list[Attempt]) -> list[Attempt]:
        """The attempts to go on with, when this one cannot start at the initial values."""
        options, integrating = self._compiled.options, [rewrite.name for rewrite in INTEGRATING]
        if attempt.is_rewritten and isinstance(reach, NotSampled) and not {*integrating} <= {*options.disable}:
            options = replace(options, disable=tuple(dict.fromkeys([*options.disable, *integrating])))
            self._compiled, self.history.options = replace(self._compiled, options=options), asdict(options)
            self.history.fallbacks.append(
                f"To start at the values of {quoted(reach.names)}, nothing was integrated out."
            )
            return [attempt, *later]
        if not (attempt.is_rewritten or attempt.is_tuned):
            raise reach from None
        if not (later and later[0].engine == attempt.engine):
            later = [Attempt(attempt.engine, is_rewritten=False, is_tuned=False), *later]
        self.history.fallbacks.append(
            f"With {attempt}, the initial values were out of reach. So {later[0]} was sampled."
        )
        return later

    def _locator(self, program: Compiled, inputs: _Inputs) -> Locator | None:
        return self._starts and Locator(program, inputs, self._starts, self._settings.seed)

    def _on_stanli(self, attempt: Attempt) -> _Drawn:
        try:
            return self._tuned(attempt) if attempt.is_tuned else self._untuned()
        except Miscompiled:
            self._is_careful = True
        self.history.fallbacks.append(_LOADED_AGAIN)
        return self._on_stanli(attempt)

    def _tuned(self, attempt: Attempt) -> _Drawn:
        program, centrings = suited(self._compiled, self._inputs) if attempt.is_rewritten else (self._plain, {})
        if not is_relaxed(program):
            return self._drawn(attempt, program, centrings)
        with suppress(_Abandoned):
            drawn = self._drawn(attempt, program, centrings)
            if drawn.target and (draws := within_bounds(program, drawn.target.model, drawn.draws, self._settings.seed)):
                return drawn._replace(draws=draws)
        self.history.fallbacks.append(_KEPT_BOUNDED)
        options = replace(self._compiled.options, disable=(*self._compiled.options.disable, "bounded-latents"))
        return self._drawn(attempt, *suited(replace(self._compiled, options=options), self._inputs))

    def _drawn(self, attempt: Attempt, program: Compiled, centrings: Mapping[str, Centring]) -> _Drawn:
        try:
            self._require_possible(program, before_pilot(self._inputs, centrings))
        except SlicStanError as error:
            if attempt.is_rewritten:
                raise _Abandoned(f"a limit was passed ({error.cause.rstrip('.')})") from None
            raise
        try:
            target = Target(program, centrings, self._inputs, self._settings.seed, is_careful=self._is_careful)
            if locator := self._locator(program, target.inputs):
                target.starts = locator.points(target.model)
            draws = tuned_draws(target, self._settings, self._progress)
        except EngineFailure as failure:
            raise _Abandoned(f"the engine failed to {failure.stage}") from None
        if attempt.is_rewritten and lost_draws(draws).any() and program.listing.text != self._plain.listing.text:
            raise _Abandoned("the outputs of some draws could not be computed")
        require_whole_draws(program, target.inputs, draws, self._settings.seed)
        return _Drawn(program, target.inputs, draws, target)

    def _untuned(self) -> _Drawn:
        program, inputs, settings = self._plain, self._inputs, self._settings
        self._require_possible(program, inputs)
        try:
            model = load(program, inputs, settings.seed, is_careful=self._is_careful)
            how = Plan.of(settings if model.dimension else replace(settings, warmup=0))
            if locator := self._locator(program, inputs):
                try:
                    how = replace(how, starts=locator.points(model))
                except OutOfReach:
                    model.sample(replace(settings, chains=1, draws=1, warmup=0))  # The program itself may be at fault.
                    raise
            draws = model.sample(settings, self._progress, how)
        except EngineFailure as failure:
            raise explained(program, inputs, failure) from None
        require_whole_draws(program, inputs, draws, settings.seed)
        return _Drawn(program, inputs, draws)

    def _on_cmdstan(self, attempt: Attempt) -> _Drawn:
        cmdstan_engine.require_installed()
        program, centrings = self._plain, dict[str, Centring]()
        self._require_possible(program, self._inputs)
        try:
            if attempt.is_rewritten:
                program, centrings = suited(self._compiled, self._inputs, is_for_stanli=False)
                self._require_possible(program, before_pilot(self._inputs, centrings))
            drawn = draws_on_cmdstan(program, centrings, self._inputs, self._settings, self._progress, self._starts)
            return _Drawn(program, *drawn)
        except OutOfReach:
            raise
        except (EngineFailure, SlicStanError) as failure:
            if program.listing.text != self._plain.listing.text:
                raise _Abandoned("CmdStan gave no draws") from None
            if isinstance(failure, SlicStanError):
                raise
            raise explained(for_compiled_stan(program), self._inputs, failure, "cmdstan") from None

    def _on_pystan(self, attempt: Attempt) -> _Drawn:
        """Each program takes a minute to build, so it is left as it is, but for a centring that stanli can pilot."""
        settings = self._settings
        self._require_possible(self._plain, self._inputs)
        is_plain = self._starts and not attempt.is_rewritten
        program, inputs = (
            (self._plain, self._inputs) if is_plain else chosen_centring(self._compiled, self._inputs, settings)
        )
        self._require_possible(program, inputs)
        starts = stan_inits(program, inputs, self._starts, settings.seed) if self._starts else []
        built = for_compiled_stan(program)
        model = pystan_engine.PyStanModel(
            built.listing.text, stan_data(program, inputs), settings.seed, built.listing.origins
        )
        # From Stan's usual radius, a Poisson regression on raw covariates starts at rates near exp(500), and sticks.
        for radius in [0.0] * (self._compiled.options.optimize and not starts) + [settings.init_radius]:
            try:
                return _Drawn(
                    program, inputs, model.sample(replace(settings, init_radius=radius), self._progress, starts)
                )
            except EngineFailure as failure:
                last = failure
                if failure.stage != "start":
                    break
        raise explained(built, inputs, last, "pystan")

    @cached_property
    def _plain(self) -> Compiled:
        return in_form(self._compiled, self._inputs, "plain")

    def _require_possible(self, program: Compiled, inputs: _Inputs) -> None:
        preflight = Preflight(program, inputs)
        preflight.require_within_limits()
        self.may_overflow = preflight.may_overflow_in_draws
        require_room(program, preflight, self._settings.chains * self._settings.draws)
