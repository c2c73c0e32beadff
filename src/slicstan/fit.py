"""The public `Fit`: its data, with the methods that hand over to the workflow and to the writers of files."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from slicstan.arguments import chosen_seed, listed_names
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.files import PathLike, write_text
from slicstan.results import data_sets, saving
from slicstan.results.fit_data import FitData
from slicstan.results.stan_csv import is_csv, write_csv
from slicstan.results.verification import Verification
from slicstan.source import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(FitData):
    """Draws of every output. `fit["theta"]` has shape (chains * draws, *declared shape)."""

    @classmethod
    def _of(cls, data: FitData) -> Self:
        fit = cls.__new__(cls)
        vars(fit).update(vars(data))
        return fit

    def predict(
        self,
        data: Any = None,
        *,
        expected: bool = False,
        seed: int | None = None,
        fresh: Iterable[str] | str = (),
        new_groups: str = "draw",
    ) -> Fit:
        """The outcomes for each draw, on the same inputs or on new ones, with the other outputs beside them.

        New groups and rows get fresh draws from their distributions, and so do the parameters that `fresh` names.
        With `new_groups="error"`, a label that the fit lacks is refused.
        With `expected`, each outcome is its mean in that draw, and one over categories their probabilities.
        """
        from slicstan.workflow.new_groups import require_choice
        from slicstan.workflow.prediction import predict

        require_choice(new_groups)
        arguments = self, data, listed_names(fresh), chosen_seed(seed), new_groups
        if not expected:
            return Fit._of(predict(*arguments))
        from slicstan.workflow.expected.means import predicted_means

        return Fit._of(predicted_means(*arguments))

    def compute(
        self,
        source: str,
        data: Any = None,
        *,
        seed: int | None = None,
        include_paths: Iterable[PathLike] | PathLike = (),
    ) -> Fit:
        """Runs further statements in each draw, with no refit. The result has the variables that they declare.

        They can read the model's variables and call its functions, and a label can be an index: `level["Bern"]`.
        `data` gives the inputs that they declare.
        """
        from slicstan.workflow.computing.running import compute

        if not isinstance(source, (str, Source)) or (isinstance(source, str) and source.endswith(".slic")):
            raise SlicStanError("`compute` takes the text of the statements.", hint="For a file, read it first.")
        text = Source(source, "<statements>") if isinstance(source, str) else source
        return Fit._of(compute(self, text, data, chosen_seed(seed), include_paths))

    def plot(self, outcome: str, x: str, *, by: str | None = None) -> Figure:
        """The outcome's mean and a new observation against a column, with their 90% bands, over the data.

        The figure says what the other inputs are held at. A prediction shows its own rows, after the fit's data.
        """
        from slicstan.results.figures import shown
        from slicstan.workflow.pictures.plotting import plot

        return shown(plot(self, outcome, x, by))

    def check(self, outcome: str | None = None, *, by: str | None = None) -> Figure:
        """A predictive check that suits the outcome, for all the rows or for each group of a column."""
        from slicstan.results.figures import shown
        from slicstan.workflow.pictures.checking import check

        return shown(check(self, outcome, by))

    def log_likelihood(self, data: Any = None, *, seed: int | None = None) -> dict[str, Array]:
        """For each outcome, one term for each draw and observation, of the fit or of new data. A missing one gets NaN.

        The latents of new rows and groups are drawn as `predict` draws them, by default with the fit's seed.
        """
        from slicstan.workflow.held_out import held_out_terms
        from slicstan.workflow.likelihood import log_likelihood

        if data is None:
            return log_likelihood(self)
        return held_out_terms(self, data, self.seed if seed is None else chosen_seed(seed))

    def verify(self) -> Verification:
        """Tests the draws against the program as it is written, with no rewrite. See `.passed` and `.summary()`."""
        from slicstan.workflow.verifying import verify

        return verify(self)

    def to_arviz(self, *, predictive: bool = True) -> Any:
        """An `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x.

        `predictive=False` leaves out the posterior predictive and the log likelihood. Large ones are computed
        only as they are read.
        """
        from slicstan.results.to_arviz import to_arviz
        from slicstan.workflow.groups import derived_groups

        return to_arviz(self, derived_groups(self) if predictive else None)

    def save(self, path: PathLike) -> None:
        """Writes a file that `slicstan.load` restores. A path that ends in `.csv` gets Stan CSV instead."""
        (write_csv if is_csv(path) else saving.save)(self, path)

    def _repr_html_(self) -> str:
        from slicstan.results.report import fit_fragment

        return fit_fragment(self)


class Simulation(Fit):
    """Draws from the prior predictive. It indexes like a fit, and holds the outcomes too."""

    def data(self, draw: int = 0) -> dict[str, Array]:
        """The inputs with the outcomes of one draw, counted from 0, as `Model.sample` takes them."""
        self._warn_of_censoring()
        return data_sets.data_set(self, draw)

    def save(self, path: PathLike) -> None:
        """A path that ends in `.json` or `.csv` gets the data of the first draw. Any other gets all the draws."""
        if is_csv(path) or os.fspath(path).lower().endswith(".json"):
            self._warn_of_censoring()
            write_text(path, data_sets.as_table(self) if is_csv(path) else data_sets.as_json(self))
        else:
            super().save(path)

    @cached_property
    def _censored(self) -> list[str]:
        from slicstan.workflow.simulation import censored_outcomes

        return censored_outcomes(self._origin)

    def _warn_of_censoring(self) -> None:
        for name in self._censored:
            warn(f"`{name}` holds the values before censoring. Censor them, and mark those rows, before you fit them.")


def load(path: PathLike) -> Fit:
    """Restores a fit that `Fit.save` or `slicstan sample -o` wrote."""
    data = saving.load(path)
    return (Simulation if data._origin.kind == "prior" else Fit)._of(data)
