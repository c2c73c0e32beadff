"""A program as the engine runs it. All that these tests use of the compiler's insides is here."""

import re

import numpy as np

import slicstan
from slicstan.data.inputs import read_inputs
from slicstan.engines.base import EngineFailure, stan_data
from slicstan.engines.stanli_engine import StanliModel
from slicstan.passes.schedule import REWRITES
from slicstan.sampling.fitting import _variant
from slicstan.sampling.tuning.forms import in_form, suited
from slicstan.variants.missing import Imputation

SWITCHES = ("forward-sampling", *[rewrite.name for rewrite in REWRITES])
PASSES = (*SWITCHES, "summing-out", "imputation", "bounds")
PLAIN, ANY_DATA, STANLI, OTHER_ENGINE = FORMS = ("plain", "for any data", "for stanli", "for another engine")
"""`-O0`, `model.stan`, and the two programs that `sample` may run."""
REFUSALS = slicstan.SlicStanError, EngineFailure


def acts_for_any_data(source):
    return _acts(slicstan.Model(source)._compiled)


def _acts(program):
    """Pairs of a pass and what it acted on: each name in its account, and None."""
    made = [decision for decision in program.context.decisions if decision.is_applied]
    return {(decision.topic, name) for decision in made for name in (None, *re.findall(r"`(\w+)`", decision.text))}


class Program:
    def __init__(self, source, data, form, disable, rng):
        """`rng` stands in for the pilot run, whose choice of centring must change nothing but the speed."""
        draft = slicstan.Model(source, optimize=form != PLAIN, disable=disable)._draft
        inputs = read_inputs(draft, data)
        self._imputation = Imputation(inputs.values, inputs.missing, inputs.missing_error)
        program = _variant(draft, inputs, self._imputation) if inputs.missing else draft
        self._inputs, centrings = dict(self._imputation.inputs), {}
        if form == ANY_DATA:
            program = in_form(program, self._inputs, form)
        elif form != PLAIN:
            program, centrings = suited(program, self._inputs, is_for_stanli=form == STANLI)
        self._program, self._is_fast = program, form == STANLI
        self.stan = program.for_stanli

        self.acts = _acts(program) | {("imputation", name) for name in inputs.missing}
        self._load(dict.fromkeys(centrings.values(), 0), rng)
        if centrings:
            names = {variable.name: variable.stan_name for variable in program.interface.parameters}
            self._load({each: self._engine.size_of(names[each.raw]) for each in centrings.values()}, rng)
        self.dimension = self._engine.dimension

    def _load(self, sizes, rng):
        for centring, size in sizes.items():
            inverse_sds, centres = rng.uniform(0, 2, size), rng.normal(size=size)
            self._inputs |= {centring.count: size, centring.inverse_sds: inverse_sds, centring.centres: centres}
        self._engine = StanliModel(self.stan, stan_data(self._program, self._inputs), 1, fast_math=self._is_fast)

    def log_densities(self, points):
        """With Jacobians, and up to a constant. Points are rows, on the unconstrained scale."""
        return self._engine.gradients(points)[0]

    def outputs(self, points, seed):
        """Under their public names, with a row for each point. It is NaN where they cannot be computed."""
        rows, is_lost = self._engine.rows_at(points, seed)
        rows[is_lost] = np.nan
        found = self._engine.variables(rows[None])
        outputs = {v.name: found[v.stan_name] for v in self._program.interface.outputs if v.stan_name in found}
        return {name: values[0] for name, values in self._imputation.outputs(outputs).items()}
