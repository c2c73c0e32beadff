"""`y ~ d(...) censored(side)`, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats
from support.engine import loaded

import slicstan
from slicstan.passes.rewrite import DataFacts
from slicstan.pipeline import Options, compile_source, specialised
from slicstan.source import Source

X = np.array([0.3, -0.2, 0.5, 0.1, -0.4, 0.0, 0.2])
SIDES = [0, 1, -1, 1, 0, -1, 1]
REALS, COUNTS = [0.7, 1.4, 0.9, 0.6, 2.1, 1.2, 1.7], [1, 0, 2, 3, 2, 1, 2]
FAMILIES = {
    "normal(b * x, 2)": lambda eta: stats.norm(eta, 2),
    "weibull(1.5, exp(b * x))": lambda eta: stats.weibull_min(1.5, scale=np.exp(eta)),
    "loglogistic(exp(b * x), 2)": lambda eta: stats.fisk(2, scale=np.exp(eta)),
    "poisson(exp(b * x))": lambda eta: stats.poisson(np.exp(eta)),
    "poisson_log(b * x)": lambda eta: stats.poisson(np.exp(eta)),
    "binomial_logit(5, b * x)": lambda eta: stats.binom(5, special.expit(eta)),
}
OWN = """real wait_lpdf(real t, real rate) { return log(rate) - rate * t; }
real wait_lccdf(real t, real rate) { return -rate * t; }
"""


def program(statement, kind="real", before=""):
    return f"{before} data int N; data vector[N] x; data int[N] side; data {kind}[N] y; real b; {statement}"


def expected(frozen, y, sides, low=-np.inf, high=np.inf):
    """By the definition. `low` is the greatest value that is cut off."""
    y, sides = np.asarray(y), np.asarray(sides)
    point = frozen.pmf(y) if hasattr(frozen.dist, "pmf") else frozen.pdf(y)
    cut = frozen.cdf(np.clip(y, low, high))
    mass = np.select([sides == 0, sides == 1], [point, frozen.cdf(high) - cut], cut - frozen.cdf(low))
    return np.log(mass / (frozen.cdf(high) - frozen.cdf(low))).sum()


def assert_density(source, data, exact):
    """In the interpreter, and up to a constant on the engine, with the rewrites that sampling would choose."""
    model, data = slicstan.Model(source), {"N": len(X), "x": X, **data}
    assert model.log_density(data, {"b": 0.4}) == pytest.approx(exact(0.4))
    draft, given = compile_source(Source(source, "m.slic"), Options(), is_draft=True), model.stan_data(data)
    options = Options(disable=("padding",))
    facts = DataFacts({name: np.asarray(value) for name, value in given.items()}, is_for_stanli=True)
    engine = loaded(specialised(draft, facts, options).for_stanli, given)
    first, second = (engine.log_prob_grad(np.array([b]))[0] for b in (0.4, -0.7))
    assert first - second == pytest.approx(exact(0.4) - exact(-0.7))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_side_adds_its_probability(family):
    is_count = hasattr(FAMILIES[family](0).dist, "pmf")
    y, source = COUNTS if is_count else REALS, program(f"y ~ {family} censored(side);", "int" if is_count else "real")
    assert_density(source, {"y": y, "side": SIDES}, lambda b: expected(FAMILIES[family](b * X), y, SIDES))


@pytest.mark.parametrize("sides", [[0] * 7, [1] * 7, [0, -1] * 3 + [0]])
def test_a_side_may_have_no_rows(sides):
    source = program("y ~ logistic(b * x, 2) censored(side);")
    assert_density(source, {"y": REALS, "side": sides}, lambda b: expected(stats.logistic(b * X, 2), REALS, sides))


@pytest.mark.parametrize(
    ("limits", "low", "high"),
    [("0.65, ", 0.65, np.inf), (", 2.5", -np.inf, 2.5), ("0.65, 2.5", 0.65, 2.5), ("x, ", X, np.inf)],
)
def test_with_truncation_the_tails_are_those_of_the_truncated_distribution(limits, low, high):
    source = program(f"y ~ normal(b * x, 2) T[{limits}] censored(side);")
    assert_density(
        source, {"y": REALS, "side": SIDES}, lambda b: expected(stats.norm(b * X, 2), REALS, SIDES, low, high)
    )


@pytest.mark.parametrize(("limits", "high"), [("1, ", np.inf), ("1, 4", 4)])
def test_a_truncated_count_keeps_its_lower_limit(limits, high):
    source = program(f"y ~ poisson(exp(b * x)) T[{limits}] censored(side);", "int")
    data = {"y": COUNTS, "side": SIDES}
    assert_density(source, data, lambda b: expected(stats.poisson(np.exp(b * X)), COUNTS, SIDES, 0, high))


@pytest.mark.parametrize(
    ("statement", "sides"),
    [
        ("for (n in 1:N) y[n] ~ gumbel(b * x[n], 2) censored(side[n]);", SIDES),
        ("y ~ gumbel(b * x, 2) censored(-1);", [-1] * 7),
        ("y ~ gumbel(b * x, 2) censored(side[2]);", [1] * 7),
        ("y ~ gumbel(b * x, 2) censored(-side);", [-side for side in SIDES]),
        ("y[:2] ~ gumbel(b * x[:2], 2) censored(side[:2]); y[3:] ~ gumbel(b * x[3:N], 2) censored(side[3:]);", SIDES),
        ("int[N] i = reverse(linspaced_int_array(N, 1, N)); y[i] ~ gumbel(b * x[i], 2) censored(side[i]);", SIDES),
        ("[to_row_vector(y)] ~ gumbel([b * x'], 2) censored({side});", SIDES),
        (
            """for (n in 1:N) {
              real m = b * x[n];
              if (side[n] == 1) target += gumbel_lccdf(y[n] | m, 2);
              m += 0;
              if (side[n] == 0) y[n] ~ gumbel(m, 2); else if (side[n] < 0) target += gumbel_lcdf(y[n] | m, 2);
            }""",
            SIDES,
        ),
    ],
)
def test_other_spellings(statement, sides):
    data = {"y": REALS, "side": SIDES}
    assert_density(program(statement), data, lambda b: expected(stats.gumbel_r(b * X, 2), REALS, sides))


def test_a_density_of_the_users_needs_only_the_tails_that_the_data_use():
    source, sides = program("y ~ wait(exp(b * x)) censored(side);", before=OWN), np.abs(SIDES)
    assert_density(
        source, {"y": REALS, "side": sides}, lambda b: expected(stats.expon(0, np.exp(-b * X)), REALS, sides)
    )
    with pytest.raises(slicstan.SlicStanError, match="no wait_lcdf, but is -1 in row 3"):
        slicstan.Model(source).sample({"x": X, "y": REALS, "side": SIDES})


def test_an_overload_for_vectors_must_be_a_sum_over_the_elements():
    whole = "real wait_lpdf(real[] t, vector rate) {{ real s = 0; for (n in 1:size(t)) s += {}; return s; }}"
    statement = "y ~ wait(exp(b * x)) censored(side);"
    slicstan.Model(program(statement, before=OWN + whole.format("wait_lpdf(t[n] | rate[n])")))
    with pytest.raises(slicstan.SlicStanError, match="not shown to be the sum"):
        slicstan.Model(program(statement, before=OWN + whole.format("wait_lpdf(t[n] | rate[n] * t[1])")))


def test_an_argument_that_declares_parameters_is_evaluated_once():
    source = program("y ~ normal(varying(N, 1), 1) censored(side);", before="import hierarchy;")
    assert slicstan.Model(source, optimize=False).stan.count("std_normal") == 1


def test_the_rows_are_split_once_and_each_side_is_one_call():
    stan = slicstan.Model(program("y ~ logistic(b * x, 2) censored(side);")).stan
    assert "for (" not in stan[stan.index("model {") :]


@pytest.mark.parametrize(
    ("sides", "message"), [([0, 1, 0, 2], "but is 2 in row 4"), ([0, 1, 0, 0, 1], "sizes in this statement differ")]
)
def test_bad_sides_in_the_data(sides, message):
    model = slicstan.Model("""data int N; data int M; data int[M] side; real b ~ normal(0, 1);
        data real[N] y ~ normal(b, 1) censored(side);""")
    with pytest.raises(slicstan.SlicStanError, match=message):
        model.sample({"y": REALS[:4], "side": sides})


def test_an_argument_that_is_too_long_is_refused():
    source = program("y ~ logistic(f(x, b), 1) censored(side);", before="vector f(vector x, real b) { return b * x; }")
    model = slicstan.Model(source.replace("data vector[N] x", "data vector[7] x"))
    with pytest.raises(slicstan.SlicStanError, match="sizes in this statement differ"):
        model.sample({"x": X, "y": REALS[:4], "side": SIDES[:4]})


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("y ~ normal(b, 1) censored(2);", "must be 0 .observed."),
        ("y ~ normal(b, 1) censored(x);", r"must be `array\[\] int`"),
        ("y ~ normal(b, 1) censored({side});", "take 1 index"),
        ("y ~ von_mises(b, 1) censored(side);", "an angle"),
        ("x ~ multi_normal(x, identity_matrix(N)) censored(side);", "no distribution of one number"),
        ("side ~ hypergeometric(2, 3, 4) censored(side);", "without its tails"),
        ("y ~ normal(b, 1) censored(side) T[0, ];", "after any `T"),
        ("y ~ normal(b, 1) censored;", "Censoring reads"),
        ("y ~ normal(b, 1) censored(0, 1);", "Censoring reads"),
    ],
)
def test_what_cannot_be_censored(statement, message):
    with pytest.raises(slicstan.SlicStanError, match=message):
        slicstan.Model(program(statement))


def test_censored_is_still_a_name():
    source = """int censored(int k) { return k; } real censored_lpdf(real y) { return -y; }
        data int censored; data real y ~ normal(censored(0), 1) censored(censored(censored)); y ~ censored();"""
    assert slicstan.Model(source).log_density({"censored": 1, "y": 1.0}, {}) == pytest.approx(stats.norm.logsf(1) - 1)
