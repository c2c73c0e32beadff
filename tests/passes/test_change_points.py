"""The linear form of a change point has the density and the conditional of the enumerated program."""

import numpy as np
import pytest
from scipy import special

import slicstan
from slicstan.engines.stanli_engine import StanliModel
from slicstan.passes.optimisations.change_points import NAME

HEAD = """data int T; data int[T] y; data vector[T] x; real<lower=0> a ~ gamma(3, 1); real<lower=0> b ~ gamma(3, 1);
int w ~ discrete_range(2, T);"""
DATA = {"T": 6, "y": [4, 0, 5, 1, 2, 0], "x": [3.0, -1.5, 2.5, 4.0, 9.0, 2.0]}
LINEAR = [
    "for (t in 1:T) y[t] ~ poisson(t < w ? a : b);",
    "for (t in 1:T) y[t] ~ poisson(a * (w - 2 >= t) + b * (t + 1 >= w));",
    "for (t in 1:T) if (t <= w) x[t] ~ normal(a, 1); else x[t] ~ normal(b, a - 1);",
    "y[1:w] ~ poisson(a); y[(w + 1):T] ~ poisson(b);",
    "for (t in 1:(w - 1)) y[t] ~ poisson(a); for (t in w:T) y[t] ~ poisson(b * t);",
    "vector[T] r; for (t in 1:T) r[t] = a + step(t - w) * b; y ~ poisson(r);",
    "vector[2] r = [a, b]'; for (t in 1:T) y[t] ~ poisson(r[1 + (x[t] >= w)]);",
    "for (t in 1:T) { real r = w < x[t] ? a : b; y[t] ~ poisson(r); }",
    "for (t in 1:T) y[t] ~ poisson(y[t] < w ? a : b);",
]
QUADRATIC = [
    "for (t in 1:T) y[t] ~ poisson(t < w ? a : b * w);",
    "for (t in 1:T) y[t] ~ poisson(t < w ? a : t < w + 2 ? b : 1);",
    "for (t in 1:T) y[t] ~ poisson(t == w ? a : b);",
    "for (t in 1:T) y[t] ~ poisson(a * t < w ? a : b);",
    "real r = a; for (t in 1:T) { r += t < w; y[t] ~ poisson(r); }",
    "for (t in 1:(T - w)) y[t] ~ poisson(a);",
    "for (t in w:min(w + 1, T)) y[t] ~ poisson(a);",
    "for (t in max(w - 2, 1):w) y[t] ~ poisson(a);",
    "for (t in (y[w] + 1):w) y[t] ~ poisson(a);",
]


@pytest.mark.parametrize("likelihood", LINEAR + QUADRATIC)
def test_the_marginal_is_the_sum_over_states(likelihood):
    model = slicstan.Model(HEAD + likelihood, disable="forward-sampling")
    assert any(each.topic == NAME for each in model._compiled.context.decisions) == (likelihood in LINEAR)
    points = np.array([[0.3, -0.4], [1.1, 0.6], [-0.2, 0.9]])
    joint = [[model.log_density(DATA, {"a": a, "b": b, "w": w}) for w in range(2, 7)] for a, b in np.exp(points)]
    engine = StanliModel(model._compiled.for_stanli, model.stan_data(DATA), 1, fast_math=True)
    assert np.ptp(engine.gradients(points)[0] - special.logsumexp(joint, axis=1) - points.sum(axis=1)) < 1e-9


def test_two_change_points_are_drawn_from_their_conditional():
    model = slicstan.Model(
        HEAD + "int v ~ discrete_range(1, T); for (t in 1:T) { real r = t < w ? a : t < v ? b : 1; y[t] ~ poisson(r); }"
    )
    assert "running sums" in model.explain()
    assert model.sample(DATA, seed=1, chains=2, draws=500).verify().passed
