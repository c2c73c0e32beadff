"""Matrices and deep arrays on the left of `~`, and the error for `effect[a, b]`."""

import numpy as np
import pytest
from scipy import stats
from support.engine import assert_engine_agrees
from support.running import compiled_plainly

from slicstan import Model, SlicStanError

RNG = np.random.default_rng(3)


@pytest.mark.parametrize(
    ("left", "argument", "shape"),
    [
        ("matrix[2, 3]", "matrix[2, 3]", (2, 3)),
        ("matrix[2, 3]", "real[2, 3]", (2, 3)),
        ("real[2, 3]", "matrix[2, 3]", (2, 3)),
        ("array[2] vector[3]", "array[2] row_vector[3]", (2, 3)),
        ("array[4] matrix[2, 3]", "array[4] matrix[2, 3]", (4, 2, 3)),
        ("real[2, 1, 3, 2]", "array[2, 1] matrix[3, 2]", (2, 1, 3, 2)),
    ],
)
def test_each_element_meets_the_same_element_of_an_argument(left, argument, shape):
    source = f"data {argument} m; real<lower=0> s; data {left} y ~ normal(m, s); y ~ logistic(2 * m, s + 1) T[-9, ];"
    y, m = RNG.normal(size=(2, *shape))
    exact = stats.norm.logpdf(y, m, 0.7) + stats.logistic.logpdf(y, 2 * m, 1.7) - stats.logistic.logsf(-9, 2 * m, 1.7)
    assert Model(source).log_density({"y": y, "m": m}, {"s": 0.7}) == pytest.approx(exact.sum())
    assert assert_engine_agrees(compiled_plainly(source), {"y": y, "m": m})


@pytest.mark.parametrize("argument", ["m", "exp(m)"])
def test_a_transposed_shape_is_refused_although_it_has_as_many_elements(argument):
    model = Model(f"data matrix[3, 2] m; real<lower=0> s; data matrix[2, 3] y ~ normal({argument}, s);")
    with pytest.raises(SlicStanError, match=r"size|shape"):
        model.sample({"m": np.ones((3, 2)), "y": np.ones((2, 3))})


@pytest.mark.parametrize("kind", ["matrix[2, 3]", "real[2, 3, 2]"])
def test_bounds_and_non_centring_see_the_distribution(kind):
    first = "[1, 1, 1]" if kind.startswith("real") else "[1, 1]"
    model = Model(f"""real tau ~ exponential(1); {kind} e ~ normal(0, tau); {kind} g ~ gamma(2, 1);
        data real y ~ student_t(3, e{first}, g{first});""")
    assert "`e` is non-centred" in model.explain() and "`g` gets `lower=0`" in model.explain()


def test_a_table_of_counts_is_simulated_and_scored_in_its_own_shape():
    model = Model("data matrix[2, 3] m; real b ~ normal(0, 0.01); data int[2, 3] k ~ poisson_log(m + b);")
    m = np.log([[1, 4, 9], [16, 25, 36]])
    assert model.simulate({"m": m}, seed=1, draws=400)["k"].mean(0) == pytest.approx(np.exp(m), rel=0.15)
    k = np.array([[1, 3, 9], [20, 21, 33]])
    fit = model.sample({"m": m, "k": k}, seed=1, chains=2, draws=1000, warmup=150)
    exact = stats.poisson.logpmf(k, np.exp(m + fit["b"][:, None, None]))
    assert fit.log_likelihood()["k"] == pytest.approx(exact)


def test_each_row_may_have_its_own_limit_of_truncation():
    model = Model("data vector[3] entry; real<lower=0> r; data vector[3] t ~ exponential(r) T[entry, ];")
    exact = stats.expon.logpdf([1, 1.5, 2], scale=2).sum()
    assert model.log_density({"entry": [0, 0.5, 1], "t": [1, 2, 3]}, {"r": 0.5}) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("y ~ normal(1 + e[a, b], 1);", r"interaction\(e, a, b\)"),
        ("y ~ normal(y + e[a, b], 1);", r"interaction\(e, a, b\)"),
        ("vector[N] mu = e[a, b];", r"interaction\(e, a, b\)"),
        ("e[a, b] ~ normal(0, 1);", r"interaction\(e, a, b\)"),
        ("e ~ normal(y, 1);", "one number or take 2 indices"),
        ("e ~ poisson(1);", "but it is `matrix`"),
        ("e ~ multi_normal(y, e);", "The left side of `~ multi_normal`"),
    ],
)
def test_errors(statement, message):
    with pytest.raises(SlicStanError, match=message):
        Model(f"data int N; data int[N] a, b; data vector[N] y; matrix[2, 2] e; {statement}")
