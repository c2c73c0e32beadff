"""The public `Model`. It imports NumPy and the engine only when a method needs them."""

from __future__ import annotations

import operator
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from slicstan.errors import SamplingWarning, SlicStanError
from slicstan.files import PathLike, read_source
from slicstan.pipeline import Options, compile_source
from slicstan.source import Source

if TYPE_CHECKING:
    from slicstan.data.sources import Data
    from slicstan.results.fit import Fit

LARGEST_SEED = 2**32 - 1
ENGINES = ("stanli", "pystan")


class Model:
    """A compiled SlicStan program. Compiling raises `SlicStanError` for any fault in the source.

    `optimize=False` gives the plain translation, sampled with Stan's default settings.
    `infer_bounds=False` leaves a parameter that is declared without a constraint unbounded.
    """

    def __init__(self, source: str, *, optimize: bool = True, infer_bounds: bool = True) -> None:
        if not isinstance(source, (str, Source)):
            hint = "For a path, use `Model.from_file`."
            raise SlicStanError(f"`Model` takes a program's text, not a {type(source).__name__}.", hint=hint)
        if isinstance(source, str) and source.endswith(".slic") and ";" not in source:
            raise SlicStanError("`Model` takes a program's text.", hint=f"Use `Model.from_file({source!r})`.")
        text = Source(source) if isinstance(source, str) else source
        self._compiled = compile_source(text, Options(optimize, infer_bounds))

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
        from slicstan.sampling.run import stan_data

        return stan_data(self._compiled, self._inputs(data))

    def log_density(self, data: Data, params: Mapping[str, object]) -> float:
        """The value of `target` after one run at these parameter values: constants kept, no Jacobian."""
        from slicstan.density import log_density

        return log_density(self._compiled, self._inputs(data), params)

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
    ) -> Fit:
        """Draws from the posterior. Each sign of trouble is issued as a `SamplingWarning`."""
        from slicstan.engines.base import Settings
        from slicstan.results.fit import Fit
        from slicstan.sampling.progress import is_watched, progress_bar
        from slicstan.sampling.run import sample

        if engine not in (None, *ENGINES):
            raise SlicStanError(f"There is no engine called `{engine}`.", hint="Choose `stanli` or `pystan`.")
        settings = Settings(
            int.from_bytes(os.urandom(4)) >> 1 if seed is None else whole_number("seed", seed, 0, LARGEST_SEED),
            whole_number("chains", chains, 1),
            whole_number("draws", draws, 1),
            None if warmup is None else whole_number("warmup", warmup, 0),
            engine,
        )
        inputs = self._inputs(data)
        with progress_bar(settings.chains, is_shown=is_watched() if progress is None else progress) as advance:
            fit = Fit(*sample(self._compiled, inputs, settings, advance), settings.seed)
        for problem in fit._problems:
            warnings.warn(problem, SamplingWarning, stacklevel=2)
        return fit

    def __repr__(self) -> str:
        inputs, _, outputs = (", ".join(v.name for v in part) or "none" for part in self._compiled.interface)
        return f"<Model: inputs {inputs}; outputs {outputs}>"

    def _inputs(self, data: Data) -> dict[str, Any]:
        from slicstan.data.inputs import check_inputs
        from slicstan.data.sources import gather

        return check_inputs(self._compiled, gather(data))


def whole_number(name: str, value: Any, least: int, most: int = 10**9) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if not least <= number <= most:
        raise SlicStanError(f"`{name}` must be a whole number from {least} to {most:,}, but it is {value!r}.")
    return number
