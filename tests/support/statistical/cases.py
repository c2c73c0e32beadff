"""One model, in one spelling, compiled one way."""

import json
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import slicstan
from support.optimising import compiling_all_rows
from support.statistical.checks import assert_exact
from support.statistical.compiled import ANY_DATA, OTHER_ENGINE, PLAIN, REFUSALS, STANLI, SWITCHES, Program
from support.statistical.models import MODELS, Builder, count_hierarchy
from support.statistical.spellings import MIXED, SCRATCH, SPELLINGS, spelt


class Refused(Exception):
    """The compiler or the engine gave an error for a spelling that is not supported yet, which is no wrong answer."""


class Case(NamedTuple):
    model: Callable
    seed: int
    spelling: str
    form: str
    disable: tuple[str, ...] = ()
    prefers_loops: bool = False
    variation: int | None = None

    def written(self):
        network = Builder(np.random.default_rng(self.seed), self.variation)
        self.model(network)
        return network, spelt(network, self.spelling, network.rng, prefers_loops=self.prefers_loops)

    def check(self):
        """Asserts that the compiled program has the model's posterior, and gives what the passes did to it."""
        (network, source), rng = self.written(), np.random.default_rng(self.seed)
        try:
            with compiling_all_rows():
                program = Program(source, network.data(), self.form, self.disable, rng)
            assert_exact(network, program, rng)
        except Exception as failure:
            if isinstance(failure, REFUSALS) and self._may_be_refused(network):
                raise Refused(str(failure)) from None
            failure.add_note(str(self))
            raise
        return program.acts

    def verified(self):
        """`verify` on a whole run of `sample`, whose tuning `check` does not see."""
        network, source = self.written()
        try:
            with compiling_all_rows(), warnings.catch_warnings(action="ignore"):
                model = slicstan.Model(source, optimize=self.form != PLAIN, disable=self.disable)
                fit = model.sample(network.data(), seed=self.seed, chains=2, draws=500)
        except REFUSALS as failure:
            if self._may_be_refused(network):
                raise Refused(str(failure)) from None
            raise
        return fit.verify()

    def _may_be_refused(self, network):
        """A cell that is overwritten ties all the elements of an integer parameter together."""
        return self.spelling in (SCRATCH, MIXED) and _has_integers(network)

    def __str__(self):
        network, source = self.written()
        how = f"{self.model.__name__}, {self.spelling}, {self.form}, without {list(self.disable)}"
        return f"// {how}\n{source}// {json.dumps(network.data())}"


def _has_integers(network):
    return any(network.variables[cell[0]].keyword == "int" for cell in network.unknowns())


def variations(model):
    """The model with each of its variations alone, so that every other condition of a pass is met."""
    model(regular := Builder(np.random.default_rng(0), 0))
    form = OTHER_ENGINE if model is count_hierarchy else ANY_DATA  # Only `sample` centres hierarchically.
    spellings = ["loop" if _has_integers(regular) else SCRATCH]
    spellings += [("vector", "loop")[number % 2] for number in range(regular.variations)]
    return [Case(model, 1, spelling, form, variation=number) for number, spelling in enumerate(spellings)]


def random_case(seed):
    """The models take turns. Rewrites are switched off at random, since an early one can leave a later one no work."""
    rng = np.random.default_rng([seed, 1])
    spelling = str(rng.choice([*SPELLINGS, SCRATCH, *[MIXED] * 4]))
    form = str(rng.choice([PLAIN, ANY_DATA, STANLI, OTHER_ENGINE], p=[0.05, 0.45, 0.3, 0.2]))
    share = rng.choice([0, 0.3])
    disable = tuple(name for name in SWITCHES if rng.random() < share)
    return Case(MODELS[seed % len(MODELS)], seed, spelling, form, disable, bool(rng.integers(2)))
