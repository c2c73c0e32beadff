"""The public `Model`. It imports NumPy and the engine only when a method needs them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

from slicstan.arguments import chosen_seed, listed_names, whole_number
from slicstan.errors import SamplingWarning, SlicStanError, did_you_mean, raise_all, warn
from slicstan.files import PathLike, read_source
from slicstan.imports.paths import FileLoader
from slicstan.passes.rewrite import DataFacts
from slicstan.passes.schedule import SWITCHES
from slicstan.pipeline import Compiled, Options, compile_source, specialised
from slicstan.source import Source

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from slicstan.data.inputs import Inputs
    from slicstan.data.sources import Data
    from slicstan.engines.base import Settings
    from slicstan.fit import Fit, Simulation
    from slicstan.results.calibration import Calibration
    from slicstan.results.mode import Mode
    from slicstan.sampling.starts import Starts

ENGINES = ("stanli", "cmdstan", "pystan")
METRICS = ("diag", "dense")
APPROXIMATIONS = ("laplace", "pathfinder")
Inits = Any
"""A mapping, a list of them, a fit, or "prior"."""
_SEARCHES = 8


class Model:
    """A compiled SlicStan program. Compiling raises `SlicStanError` for any fault in the source.

    `optimize=False` gives the plain translation, sampled with Stan's default settings.
    `infer_bounds=False` leaves a parameter that is declared without a constraint unbounded.
    `disable` names rewrites to switch off.
    `include_paths` are the folders to search for an imported file that is not beside the one that imports it.
    """

    def __init__(
        self,
        source: str,
        *,
        optimize: bool = True,
        infer_bounds: bool = True,
        disable: Iterable[str] | str = (),
        include_paths: Iterable[PathLike] | PathLike = (),
    ) -> None:
        if not isinstance(source, (str, Source)):
            hint = "For a path, use `Model.from_file`."
            raise SlicStanError(f"`Model` takes a program's text, not a {type(source).__name__}.", hint=hint)
        if isinstance(source, str) and source.endswith(".slic") and ";" not in source:
            raise SlicStanError("`Model` takes a program's text.", hint=f"Use `Model.from_file({source!r})`.")
        text = Source(source) if isinstance(source, str) else source
        options = Options(optimize, infer_bounds, _switches(disable))
        self._draft = compile_source(text, options, loader=FileLoader(text, include_paths), is_draft=True)

    @cached_property
    def _compiled(self) -> Compiled:
        return specialised(self._draft, DataFacts()) if self._draft.options.optimize else self._draft

    @classmethod
    def from_file(cls, path: PathLike, **options: Any) -> Self:
        """Compiles the program in a file, with the same options."""
        source: Any = read_source(path)
        return cls(source, **options)

    @property
    def stan(self) -> str:
        """A standalone Stan program, valid for any data."""
        return self._compiled.listing.text

    def stan_data(self, data: Data = None) -> dict[str, Any]:
        """The checked inputs as plain numbers and lists, ready for any Stan interface."""
        from slicstan.engines.base import stan_data

        return stan_data(self._compiled, self._inputs(data))

    def log_density(self, data: Data, params: Mapping[str, object]) -> float:
        """The value of `target` after one run at these parameter values: constants kept, no Jacobian."""
        from slicstan.density import log_density

        return log_density(self._compiled, self._inputs(data), params)

    def explain(self, data: Data = None) -> str:
        """Each variable's role, level and block, each inferred bound and rewrite with its reason, and any warnings.

        Without `data` it tells of `stan`. With it, of the program that `sample` would use.
        """
        from slicstan.explain.text import explanation

        return explanation(self._program_for(data))

    def sample(
        self,
        data: Data = None,
        *,
        seed: int | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        engine: str | None = None,
        progress: bool | None = None,
        only: Iterable[str] | str | None = None,
        metric: str | None = None,
        adapt_delta: float | None = None,
        max_depth: int | None = None,
        inits: Inits = None,
        thin: int = 1,
    ) -> Fit:
        """Draws from the posterior. Each sign of trouble is issued as a `SamplingWarning`.

        Missing values in an input that has a `~` are imputed. `only` names the outputs to keep.
        `warmup`, `metric`, `adapt_delta` and `max_depth` are Stan's settings. Those left out are tuned.
        `inits` is a mapping from names to values, a list with one for each chain, an earlier fit, or "prior".
        With `thin`, each of the `draws` is the last of that many iterations.
        """
        from slicstan.data.inputs import read_inputs
        from slicstan.data.unread import warn_of_unread_observations
        from slicstan.engines.base import Settings
        from slicstan.fit import Fit
        from slicstan.sampling import fitting
        from slicstan.sampling.progress import is_watched, progress_bar

        if engine not in (None, *ENGINES):
            raise SlicStanError(
                f"There is no engine called `{engine}`.", hint="Choose `stanli`, `cmdstan` or `pystan`."
            )
        if metric not in (None, *METRICS):
            raise SlicStanError(f"There is no metric called `{metric}`.", hint="Choose `diag` or `dense`.")
        settings = Settings(
            chosen_seed(seed),
            whole_number("chains", chains, 1),
            whole_number("draws", draws, 1),
            None if warmup is None else whole_number("warmup", warmup, 0),
            engine,
            metric,
            None if adapt_delta is None else _acceptance(adapt_delta),
            None if max_depth is None else whole_number("max_depth", max_depth, 1, 30),
            is_audited=True,
            thin=whole_number("thin", thin, 1),
        )
        inputs = read_inputs(self._draft, data)
        warn_of_unread_observations(self._draft, inputs)
        wanted = None if only is None else listed_names(only)
        starts = self._starts(inputs, inits, settings)
        with progress_bar(settings.chains, is_shown=is_watched() if progress is None else progress) as advance:
            fit = fitting.fit(self._draft, inputs, settings, wanted, advance, starts)
        for problem in fit._problems:
            warn(problem, SamplingWarning)
        return Fit._of(fit)

    def maximize(self, data: Data = None, *, seed: int | None = None, inits: Inits = None) -> Mode:
        """The mode of `log_density`, from several searches. Raises `SlicStanError` if there is none.

        `inits` is as for `sample`, and a list may have any length.
        """
        from slicstan.data.inputs import read_inputs
        from slicstan.data.unread import warn_of_unread_observations
        from slicstan.engines.base import Settings
        from slicstan.workflow.maximizing import maximize

        is_each = isinstance(inits, (list, tuple)) and len(inits) > 0
        settings = Settings(chosen_seed(seed), len(inits) if is_each else _SEARCHES)
        inputs = read_inputs(self._draft, data)
        warn_of_unread_observations(self._draft, inputs)
        reason, hint = "`maximize` imputes no missing value", "Use `sample` or `approximate`, or fill it in."
        raise_all(inputs.missing_error(name, missing, reason, hint) for name, missing in inputs.missing.items())
        mode = maximize(self._draft, inputs, settings, self._starts(inputs, inits, settings))
        for problem in mode._origin.warnings:
            warn(problem, SamplingWarning)
        return mode

    def approximate(
        self, data: Data = None, *, seed: int | None = None, draws: int = 1000, method: str = "laplace"
    ) -> Fit:
        """A quick look at the posterior: a fit that is marked as approximate. `method="pathfinder"` needs CmdStan.

        The draws are corrected by importance sampling. A `SamplingWarning` says if Pareto k is too high for that.
        """
        from slicstan.data.inputs import read_inputs
        from slicstan.data.unread import warn_of_unread_observations
        from slicstan.engines.base import Settings
        from slicstan.fit import Fit
        from slicstan.sampling import fitting
        from slicstan.sampling.approximating import approximate

        if method not in APPROXIMATIONS:
            raise SlicStanError(f"There is no method called `{method}`.", hint="Choose `laplace` or `pathfinder`.")
        settings = Settings(chosen_seed(seed), _SEARCHES, whole_number("draws", draws, 1))
        inputs = read_inputs(self._draft, data)
        warn_of_unread_observations(self._draft, inputs)
        fit = fitting.fit(self._draft, inputs, settings, None, None, draw=partial(approximate, method))
        for problem in fit._problems:
            warn(problem, SamplingWarning)
        return Fit._of(fit)

    def simulate(
        self, data: Data = None, *, seed: int | None = None, draws: int = 1000, fix: Mapping[str, object] | None = None
    ) -> Simulation:
        """Draws parameters and outcomes from the prior. `fix` holds some parameters at values."""
        from slicstan.engines.base import Settings
        from slicstan.fit import Simulation
        from slicstan.workflow.simulation import simulate

        settings = Settings(chosen_seed(seed), 1, whole_number("draws", draws, 1))
        simulation = simulate(self._draft, data, fix or {}, settings)
        for problem in simulation._problems:
            warn(problem, SamplingWarning)
        return Simulation._of(simulation)

    def calibrate(
        self,
        data: Data = None,
        *,
        simulations: int = 200,
        executor: Executor | None = None,
        workers: int | None = None,
        seed: int | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Calibration:
        """Fits data sets drawn from the prior, and tests whether each parameter's true value has a uniform rank.

        The fits run on `executor`, or else in `workers` local processes. A run goes on from its `checkpoint` file.
        """
        from slicstan.engines.base import Settings
        from slicstan.sampling.progress import is_watched, progress_bar
        from slicstan.workflow.calibration import calibrate
        from slicstan.workflow.checkpoint import Checkpoint
        from slicstan.workflow.executors import chosen_place

        where = chosen_place(executor, workers)
        count, saved = whole_number("simulations", simulations, 1), Checkpoint(checkpoint)
        settings = Settings(chosen_seed(saved.seed if seed is None else seed), chains=1)
        with progress_bar(1, is_shown=is_watched() if progress is None else progress) as advance:
            return calibrate(self._draft, data, count, settings, where, saved, advance)

    def __repr__(self) -> str:
        inputs, _, outputs = (", ".join(v.name for v in part) or "none" for part in self._compiled.interface)
        return f"<Model: inputs {inputs}; outputs {outputs}>"

    def _repr_html_(self) -> str:
        from html import escape

        inputs, _, outputs = (escape(", ".join(v.name for v in part)) or "none" for part in self._compiled.interface)
        return (
            f"<div><p><b>Model</b>: inputs <code>{inputs}</code>; outputs <code>{outputs}</code></p>"
            f"<pre>{escape(self._compiled.source.text.strip())}</pre>"
            f"<details><summary>As Stan</summary><pre>{escape(self.stan)}</pre></details></div>"
        )

    def _starts(self, inputs: Inputs, inits: Inits, settings: Settings) -> Starts | None:
        if inits is None:
            return None
        from slicstan.workflow.initial_values import read_starts

        return read_starts(self._draft, inputs, inits, settings)

    def _program_for(self, data: Data) -> Compiled:
        if data is None:
            return self._compiled
        from slicstan.data.inputs import read_inputs
        from slicstan.sampling.fitting import as_sampled

        return as_sampled(self._draft, read_inputs(self._draft, data), "for stanli")

    def _inputs(self, data: Data) -> dict[str, Any]:
        """The inputs of the program as it is written, which has no place for a missing value."""
        from slicstan.data.inputs import read_inputs

        inputs = read_inputs(self._compiled, data)
        reason, hint = "Only sampling imputes missing values", "Use `Model.sample`, or fill it in."
        raise_all(inputs.missing_error(name, missing, reason, hint) for name, missing in inputs.missing.items())
        reason = "The program never reads it, but in Stan only a real without bounds can be NaN"
        specs = {name: inputs.cells[name][0].spec for name in inputs.unread}
        refused = [name for name, spec in specs.items() if spec.type.kind == "int" or spec.is_constrained]
        raise_all(inputs.missing_error(name, inputs.unread[name], reason, hint) for name in refused)
        return inputs.values


def _switches(disable: Iterable[str] | str) -> tuple[str, ...]:
    names = listed_names(disable)
    for name in names:
        if name not in SWITCHES:
            hint = did_you_mean(str(name), SWITCHES) or f"The rewrites are {', '.join(SWITCHES)}."
            raise SlicStanError(f"There is no rewrite called `{name}`.", hint=hint)
    return tuple(names)


def _acceptance(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SlicStanError(f"`adapt_delta` must be a number between 0 and 1, but it is {value!r}.")
    return float(value)
