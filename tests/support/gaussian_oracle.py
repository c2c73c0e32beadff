"""The exact marginal density and conditional distribution of latents, from the gradient of the unrewritten program."""

import numpy as np
import stanli

import slicstan
from slicstan.data.inputs import read_inputs
from slicstan.engines.base import stan_data
from slicstan.engines.stanli_engine import StanliModel
from slicstan.passes.schedule import REWRITES
from slicstan.sampling.tuning.forms import suited

OTHER_REWRITES = [rewrite.name for rewrite in REWRITES if rewrite.name != "gaussian-latents"]


class Rewritten:
    """A program as `sample` would run it, with no other rewrite."""

    def __init__(self, source, data):
        draft = slicstan.Model(source, disable=[*OTHER_REWRITES, "forward-sampling"])._draft
        inputs = read_inputs(draft, data).values
        self.program = suited(draft, inputs)[0]
        self.engine = StanliModel(self.program.for_stanli, stan_data(self.program, inputs), 1, fast_math=True)
        plain = slicstan.Model(source, optimize=False)
        self._plain = stanli.Model(stan_code=plain._compiled.for_stanli, data=plain.stan_data(data))
        self._parameters = {variable.name: variable.stan_name for variable in plain._compiled.interface.parameters}
        self.integrated = set(self._parameters) - {variable.name for variable in self.program.interface.parameters}
        self.is_sparse = bool(self.program.data_facts.tables)

    def draws(self, point, count, seed):
        """Of all the original's parameters, on its unconstrained scale."""
        rows, is_lost = self.engine.rows_at(np.tile(point, (count, 1)), seed)
        assert not is_lost.any()
        values, names = self.engine.variables(rows[None]), {v.name: v.stan_name for v in self.program.interface.outputs}
        present = {theirs: values[names[name]][0] for name, theirs in self._parameters.items() if names[name] in values}
        return np.array(
            [self._plain.unconstrain({n: v[at].tolist() for n, v in present.items()}) for at in range(count)]
        )

    def assert_exact(self, *, points=3, count=150, spread=0.5, tolerance=1e-6):
        offsets, standardised = [], []
        for point in np.random.default_rng(0).normal(0, spread, (points, self.engine.dimension)):
            draws = self.draws(point, count, len(offsets) + 1)
            latents = np.flatnonzero(np.ptp(draws, axis=0) > 1e-13)
            mode, (_, gradient) = draws[0].copy(), self._plain.log_prob_grad(draws[0])
            steps = np.eye(len(mode))[latents]
            precision = np.array([(gradient - self._plain.log_prob_grad(mode + step)[1])[latents] for step in steps])
            factor = np.linalg.cholesky(precision.reshape(len(latents), len(latents)))
            mode[latents] += np.linalg.solve(factor.T, np.linalg.solve(factor, gradient[latents]))
            exact = self._plain.log_prob_grad(mode)[0] - np.log(np.diag(factor)).sum()
            offsets.append(self.engine.gradient(point)[0] - exact)
            standardised.append((draws - mode)[:, latents] @ factor)
        assert np.ptp(offsets) < tolerance, f"the density is off by {offsets}"
        normals = np.concatenate(standardised)
        count, width = normals.shape
        assert np.abs(normals.mean(axis=0)).max(initial=0) < 5 / np.sqrt(count), "a mean is off"
        errors = (normals.T @ normals / count - np.eye(width)) / np.sqrt((1 + np.eye(width)) / count)
        assert np.abs(errors).max(initial=0) < 6, "a covariance is off"
        assert abs(np.trace(errors)) <= 5 * np.sqrt(width), "the variances are off"
