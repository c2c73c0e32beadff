"""Exact checks of a program whose Gaussian latents are integrated out, against the plain translation."""

import numpy as np
from scipy import stats
from support.engine import loaded

import slicstan
from slicstan.pipeline import advised
from slicstan.rewrites.base import Advice
from slicstan.rewrites.schedule import REWRITES
from slicstan.sampling.run import stan_data


class Program:
    """On the engine, with its unconstrained coordinates by name."""

    def __init__(self, compiled, inputs, **options):
        self.compiled = compiled
        self.engine = loaded(compiled.listing.text, stan_data(compiled, inputs), **options)
        self.names = {v.name: v.stan_name for v in compiled.interface.outputs}
        self.parameters = [v.name for v in compiled.interface.parameters]

    def outputs(self, point, draws=1):
        """Draws that do not move from an unconstrained point."""
        settings = {"step_size": 1e-200, "max_depth": 1, "adapt_engaged": False, "refresh": 0, "seed": 5}
        fit = self.engine.sample(chains=1, warmup=0, samples=draws, inits=point if len(point) else None, **settings)
        return {name: fit[own] for name, own in self.names.items() if own in fit.variables}

    def point(self, values, row=0):
        return self.engine.unconstrain(
            {self.names[name]: values[name][row] if name in values else [] for name in self.parameters}
        )

    def density(self, point):
        return self.engine.log_prob_grad(np.asarray(point, float))[0]


def both(source, data, passes, *, is_advised=True, **options):
    """The plain program, and the one that only some passes have rewritten."""
    others = [name for name in ("forward-sampling", *[r.name for r in REWRITES]) if name not in passes]
    model = slicstan.Model(source, disable=others)
    inputs = model._inputs(data)
    rewritten = advised(model._compiled, Advice(inputs)) if is_advised else model._compiled
    return Program(slicstan.Model(source, optimize=False)._compiled, inputs), Program(rewritten, inputs, **options)


def conditional(plain, point, axes):
    """The mode and the precision of a density that is quadratic along some axes."""

    def gradient(at):
        return plain.engine.log_prob_grad(at)[1][axes]

    base = gradient(point)
    precision = np.array([base - gradient(point + np.eye(1, len(point), axis)[0]) for axis in axes])
    mode = point.copy()
    mode[axes] += np.linalg.solve(precision, base)
    return mode, (precision + precision.T) / 2


def assert_integrated(source, data, *, draws=400, tolerance=1e-7, **options):
    """The marginal density is the exact integral, and the draws are the exact conditional. Gives the latents' names."""
    plain, rewritten = both(source, data, ["gaussian-latents", "sufficient-statistics"], **options)
    latents = [name for name in plain.parameters if name not in rewritten.parameters]
    rng, gaps = np.random.default_rng(0), []
    for _ in range(3):
        point = rng.uniform(-1, 1, rewritten.engine.n_unconstrained)
        outputs = rewritten.outputs(point, draws)
        full = plain.point(outputs)
        axes = np.flatnonzero(full != plain.point(outputs, 1))
        expected = plain.density(full)
        if len(axes):
            mode, precision = conditional(plain, full, axes)
            root = np.linalg.cholesky(precision)
            expected = plain.density(mode) - np.log(np.diag(root)).sum()
        gaps.append((rewritten.density(point) - expected, expected))
    assert len(axes) == plain.engine.n_unconstrained - len(point)
    assert np.ptp([gap for gap, _ in gaps]) <= tolerance * (1 + max(abs(size) for _, size in gaps)), gaps
    if len(axes):
        assert_standard_normal(np.array([plain.point(outputs, row) - mode for row in range(draws)])[:, axes] @ root)
    if "_rng" not in source:
        recomputed = plain.outputs(full)
        assert recomputed.keys() == outputs.keys()
        for name, values in recomputed.items():
            np.testing.assert_allclose(outputs[name][0], values[0], rtol=1e-7, atol=1e-7, err_msg=name)
    return latents


def assert_standard_normal(rows):
    count, width = rows.shape
    limit = stats.norm.isf(1e-5 / width**2) / np.sqrt(count)
    assert abs(rows.mean(0)).max() < limit
    assert abs((rows.T @ rows / count - np.eye(width)) / (1 + 0.6 * np.eye(width))).max() < limit
    assert abs((rows**2).mean() - 1) < 5 * np.sqrt(2 / rows.size)
