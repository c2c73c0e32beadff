"""Compares an optimised program with its source in the reference interpreter, whatever became of the parameters."""

import math
from contextlib import contextmanager
from itertools import combinations
from unittest import mock

import numpy as np
from scipy import stats

from slicstan.passes.optimisations import rows
from slicstan.passes.optimisations.rows import emitting, likelihood
from slicstan.semantics.faults import Rejection
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given, run
from slicstan.syntax import expressions as ex
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Decl, Role
from support.running import Inventing, SharedRandomness, compiled_plainly
from support.theorems import shreds_have_one_level, types_are_preserved

_POINTS, _MOST_TRIES, _STEP = 3, 8, 1e-6
_PRIORS = {
    "std_normal_lpdf": stats.norm,
    "normal_lpdf": stats.norm,
    "gamma_lpdf": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "beta_lpdf": stats.beta,
}
"""Those that `generator.py` gives to parameters."""


def optimising_keeps_the_meaning(compiled, data, *, disable=()):
    """The optimised density is the source's, up to a constant, once what left HMC is integrated out of the source.

    Gives the passes that acted and the number of points compared, or None if the optimiser changed nothing.
    """
    options = {"optimize": True, "infer_bounds": compiled.options.infer_bounds, "disable": disable}
    optimised = compiled_plainly(compiled.source.text, **options)
    assert [v.name for v in optimised.interface.outputs] == [v.name for v in compiled.interface.outputs]
    if optimised.listing.text == compiled.listing.text:
        return None
    types_are_preserved(optimised, data)
    shreds_have_one_level(optimised, data)
    comparison, pairs = _Comparison(compiled, optimised, data), []
    for seed in range(_MOST_TRIES):
        if len(pairs) < _POINTS and (pair := comparison.densities(seed)):
            pairs.append(pair)
    if pairs:
        gaps = [actual - expected for actual, expected in pairs]
        assert np.ptp(gaps) < 1e-6 + 1e-11 * np.abs(pairs).max(), f"the density is off by {np.array(gaps) - gaps[0]}"
    return {decision.topic for decision in optimised.context.decisions if decision.is_applied}, len(pairs)


class _Comparison:
    def __init__(self, plain, optimised, data):
        self._plain, self._optimised, self._data = plain, optimised, data
        self._names = [variable.name for variable in plain.interface.parameters]
        self._moved = [variable.name for variable in optimised.interface.parameters]
        acts = [decision for decision in optimised.context.decisions if decision.is_applied]
        self._forward = {act.variable for act in acts if act.topic == "forward-sampling"}
        accounts = " ".join(act.text for act in acts if act.topic == "gaussian-latents")
        self._normal = [name for name in self._names if f"`{name}`" in accounts]
        self._kept = [name for name in self._names if name not in (*self._forward, *self._normal)]

    def densities(self, seed):
        """The two log densities at a random point, or None if it has none."""
        point = Inventing(self._data, {}, np.random.default_rng(seed))
        try:
            density, outputs = self._run_optimised(point)
        except Rejection:
            self._assert_source_rejects(point.invented)
            return None
        values = {name: np.array(outputs[name], float) for name in self._names}
        source = self._run_source(values)
        for decl in self._plain.checked.body:
            if isinstance(decl, Decl) and stem(decl.name) in outputs:
                np.testing.assert_allclose(
                    outputs[stem(decl.name)], source.state[decl.name], 1e-7, 1e-7, err_msg=decl.name
                )
        assert np.isfinite(density) == np.isfinite(source.target), "only one of the two has a density"
        if not np.isfinite(density):
            return None
        return density, self._integrated(values) + self._log_jacobian(point.invented, values)

    def _run_optimised(self, supply):
        stan = self._optimised.stan
        done = run(stan.functions, [body for _, body in stan.blocks()], supply, SharedRandomness())
        return done.target + done.jacobian, {v.name: done.state[v.decl.name] for v in self._optimised.interface.outputs}

    def _run_source(self, values):
        source = _WithoutPriors(self._plain, self._data, values, self._forward)
        source.run(self._plain.checked.body)
        return source

    def _assert_source_rejects(self, point):
        if self._moved == self._names == list(point):
            try:
                self._run_source(point)
            except Rejection:
                return
            raise AssertionError("only the optimised program rejects")

    def _integrated(self, values):
        """Over the parameters in which the source is quadratic, from second differences."""
        ends = np.cumsum([0, *[values[name].size for name in self._normal]])

        def at(shift):
            parts = zip(self._normal, np.split(shift, ends[1:]), strict=False)
            return self._run_source(values | {name: values[name].ravel() + part for name, part in parts}).target

        units, centre = np.eye(ends[-1]), at(np.zeros(ends[-1]))
        up, down = (np.array([at(sign * unit) for unit in units]) for sign in (1, -1))
        precision, slope = np.diag(2 * centre - up - down), (up - down) / 2
        for i, j in combinations(range(len(units)), 2):
            precision[i, j] = precision[j, i] = up[i] + up[j] - at(units[i] + units[j]) - centre
        return centre + (slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]) / 2

    def _log_jacobian(self, point, values):
        """Of the source's parameters that remain, by those that HMC moves."""
        if self._kept == self._moved:
            return 0.0

        def kept(name, step):
            outputs = self._run_optimised(Given(self._data, {**point, name: point[name] + step}, {}))[1]
            return np.concatenate([np.ravel(outputs[each]) for each in self._kept])

        columns = [kept(name, step) - kept(name, -step) for name in point for step in _STEP * np.eye(len(point[name]))]
        size = sum(values[name].size for name in self._kept)
        return np.linalg.slogdet(np.reshape(columns, (size, size)) / (2 * _STEP))[1]


class _WithoutPriors(Interpreter):
    """Runs the source with the prior of each of some parameters replaced by its integral within their bounds."""

    def __init__(self, compiled, data, values, names):
        public = compiled.context.public_names
        given, self._limits = Given(data, values, public), {}

        def supply(request):
            name = request.decl.name
            if request.decl.role == Role.PARAMETER and public.get((request.calls, name), stem(name)) in names:
                self._limits[name] = request.limits
            return given(request)

        super().__init__(compiled.checked.functions, supply, SharedRandomness())

    def _builtin_call(self, call, args):
        """The first density of a parameter is the one in its declaration."""
        subject = ex.unconverted(call.args[0]) if call.name in _PRIORS else None
        if not isinstance(subject, ex.Var) or subject.name not in self._limits:
            return super()._builtin_call(call, args)
        limits, prior = self._limits.pop(subject.name), _PRIORS[call.name](*args[1:])
        return np.size(args[0]) * np.log(prior.sf(limits.get("lower", -np.inf)) - prior.sf(limits.get("upper", np.inf)))


@contextmanager
def compiling_all_rows():
    """`distinct-rows` then acts wherever it can, and not only where it pays."""
    with (
        mock.patch.object(rows, "LEAST_COST", 0),
        mock.patch.object(likelihood, "MOST_SHARE", math.inf),
        mock.patch.object(emitting, "FEWEST_GUARDED", 8),
    ):
        yield
