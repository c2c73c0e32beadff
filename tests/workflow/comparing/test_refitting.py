"""K-fold and leave-group-out, against models whose observations are jointly normal."""

from concurrent.futures import BrokenExecutor, Executor, Future
from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats
from support.chosen_fits import fit_at
from support.paths import RELEASED

import slicstan
from slicstan import SamplingWarning, SlicStanError
from slicstan.workflow.comparing.folds import split
from slicstan.workflow.comparing.scored import Scored

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")

G = np.array([2, 0, 1] * 3)
X = np.linspace(0, 2, 9)
Y = np.array([1.9, -1.2, 0.3, 2.6, -0.4, 1.1, 1.4, -1.9, 0.2])
DATA = {"g": np.array(["a", "b", "c"])[G].tolist(), "x": X, "y": Y}
HEAD = "data int N, J; data factor<J>[N] g; data vector[N] x; real m ~ normal(0, 2);\n"
POOLED = "data int N; real m ~ normal(0, 2); data vector[N] y ~ normal(m, 2);"
GROUPED = HEAD + "vector[J] a ~ normal(m, 1.5); data vector[N] y ~ normal(a[g], 1);"
SAME_GROUP = G[:, None] == G


class Here(Executor):
    """It runs each distinct task once. `fault` may give an exception for the task of some number."""

    def __init__(self, fault=lambda number: None):
        self.fault, self.tasks, self.results = fault, [], {}

    def submit(self, run, task):
        future, key = Future(), (task.program, task.settings.seed)
        self.tasks.append(task)
        if error := self.fault(len(self.tasks)):
            future.set_exception(error)
            return future
        if key not in self.results:
            self.results[key] = run(task)
        future.set_result(self.results[key])
        return future


def sampled(source, **changes):
    return slicstan.Model(source).sample(DATA | changes, seed=1, chains=1, draws=100)


@cache
def pair():
    return {"pooled": sampled(POOLED), "grouped": sampled(GROUPED)}


def score(fit, **options):
    return slicstan.compare({"a": fit, "b": fit}, seed=1, executor=Here(), **options)["elpd_kfold"]["a"]


def exact(covariance, groups, y=Y):
    def marginal(rows):
        return stats.multivariate_normal.logpdf(y[rows], cov=covariance[rows][:, rows])

    seen = ~np.isnan(y)
    return np.array([marginal(seen) - marginal(seen & (groups != group)) for group in np.unique(groups)])


def test_a_group_is_scored_jointly_with_its_effect_integrated_out():
    table = slicstan.compare(pair(), by="g", seed=1, executor=Here())
    grouped, pooled = exact(4 + 2.25 * SAME_GROUP + np.eye(9), G), exact(4 + 4 * np.eye(9), G)
    assert table.index.tolist() == ["grouped", "pooled"]
    np.testing.assert_allclose(table["elpd_kfold"], [grouped.sum(), pooled.sum()], atol=0.25)
    assert table["dse"]["pooled"] == pytest.approx(np.std(grouped - pooled) * np.sqrt(3), abs=0.2)
    assert 0 < table["mcse"].max() < 0.1


def test_every_fit_gets_the_same_folds_and_the_seed_decides_them():
    executor = Here()
    table = slicstan.compare(pair(), folds=3, seed=5, executor=executor)
    held = np.array([task.groups["y"] >= 0 for task in executor.tasks])
    assert np.array_equal(held[0::2], held[1::2])
    assert held[0::2].sum(axis=0).tolist() == [1] * 9
    covariance, total = 4 + 2.25 * SAME_GROUP + np.eye(9), 0
    for fold in held[0::2]:
        for row in np.flatnonzero(fold):
            alone = np.arange(9) == row
            total += exact(covariance, alone, np.where(fold & ~alone, np.nan, Y))[1]
    assert table["elpd_kfold"]["grouped"] == pytest.approx(total, abs=0.3)
    assert slicstan.compare(dict(reversed(pair().items())), folds=3, seed=5, executor=Here()).equals(table)


def test_a_refit_has_the_settings_of_its_fit():
    fit, executor = slicstan.Model(POOLED).sample(DATA, seed=1, chains=2, draws=50, adapt_delta=0.9), Here()
    slicstan.compare({"a": fit, "b": fit}, folds=2, seed=1, executor=executor)
    assert {(t.settings.chains, t.settings.draws, t.settings.adapt_delta) for t in executor.tasks} == {(2, 500, 0.9)}


def test_groups_stay_whole_in_fewer_folds():
    folds = split([Scored("it", fit) for fit in pair().values()], 2, "g", 1)
    assert [len(set(folds.of_group[folds.groups["y"]][group == G])) for group in range(3)] == [1, 1, 1]
    assert folds.total == 2


CENTRED = X - X.mean()


@pytest.mark.parametrize(
    ("text", "covariance"),
    [
        ("vector[N] r = y - m * (x - mean(x)); r ~ normal(0, 1);", 4 * np.outer(CENTRED, CENTRED) + np.eye(9)),
        ("vector[N] e ~ normal(m, 1); y ~ normal(e, 1); real spread = sd(y - e);", 4 + 2 * np.eye(9)),
        (
            "vector[N] e ~ normal(0, 0.5); y ~ normal(m + cumulative_sum(e), 1);",
            4 + np.minimum.outer(range(1, 10), range(1, 10)) / 4 + np.eye(9),
        ),
    ],
)
def test_summaries_and_latents_of_rows(text, covariance):
    fit = sampled(HEAD + "data vector[N] y;" + text)
    assert score(fit, by="g") == pytest.approx(exact(covariance, G).sum(), abs=0.3)


def test_missing_outcomes_are_neither_fitted_nor_scored():
    y = np.c_[np.where(np.arange(9) == 4, np.nan, Y), X]
    fit = sampled(HEAD + "data matrix[N, 2] y; to_vector(y) ~ normal(m, 2);", y=y)
    assert score(fit, by="g") == pytest.approx(exact(4 + 4 * np.eye(18), G.repeat(2), y.ravel()).sum(), abs=0.2)


ABOVE = Y > 1.5
WEIGHTS = np.array([1, 2, 0.5] * 3)[np.arange(9) // 3]


@pytest.mark.parametrize(
    ("text", "data", "terms"),
    [
        (
            "data vector[N] y, w; for (n in 1:N) target += w[n] * normal_lpdf(y[n] | m, 2);",
            {"w": WEIGHTS},
            lambda m: WEIGHTS * stats.norm.logpdf(Y, m, 2),
        ),
        (
            "data vector[N] limit; data vector<lower=limit>[N] y ~ normal(m, 2);",
            {"y": np.where(ABOVE, np.nan, Y), "limit": np.where(ABOVE, 1.5, -50)},
            lambda m: np.where(ABOVE, stats.norm.logsf(1.5, m, 2), stats.norm.logpdf(Y, m, 2)),
        ),
        (
            "data real[N] y; for (n in 1:N) target += y[n]>1.5 ? normal_lccdf(1.5 | m, 2) : normal_lpdf(y[n] | m, 2);",
            {},
            lambda m: np.where(ABOVE, stats.norm.logsf(1.5, m, 2), stats.norm.logpdf(Y, m, 2)),
        ),
        ("data vector[N] y; log(y) ~ normal(m, 2);", {"y": np.exp(Y)}, lambda m: stats.norm.logpdf(Y, m, 2) - Y),
    ],
)
def test_weighted_censored_and_transformed_outcomes(text, data, terms):
    grid = np.linspace(-10, 10, 401)
    values = terms(grid[:, None])

    def marginal(rows):
        return np.log(integrate.trapezoid(stats.norm.pdf(grid, 0, 2) * np.exp(values[:, rows].sum(axis=1)), grid))

    expected = sum(marginal(G >= 0) - marginal(group != G) for group in range(3))
    assert score(sampled(HEAD + text, **data), by="g") == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    "text",
    [
        "real b ~ normal(mean(y), 1); y ~ normal(b, 1);",
        "real<upper=min(y)> b ~ normal(0, 3); y ~ normal(b, 1);",
        "for (n in 2:N) y[n] ~ normal(m * y[n - 1], 1);",
        "y ~ normal(m, 1); x ~ normal(m * y, 1);",
    ],
)
def test_what_would_read_a_held_out_value_is_refused(text):
    with pytest.raises(SlicStanError, match="reads values that are to be left out") as caught:
        score(sampled(HEAD + "data vector[N] y;\n" + text), outcome="y", by="g")
    assert caught.value.line == 3


def test_whole_series_can_be_left_out():
    fit = sampled(HEAD + "data vector[N] y; for (n in 4:N) y[n] ~ normal(m + 0.5 * y[n - 3], 1);")
    assert score(fit, by="g") == pytest.approx(exact(4 + np.eye(6), G[3:], Y[3:] - 0.5 * Y[:6]).sum(), abs=0.2)


def test_a_large_monte_carlo_error_is_told(monkeypatch):
    monkeypatch.setattr("slicstan.workflow.comparing.refit._ROUNDS", (1, 1))
    fit = sampled(HEAD + "vector[J] a ~ normal(0, 1000); data vector[N] y ~ normal(a[g], 1);", y=Y / 100 + 1000 * G)
    with pytest.warns(SamplingWarning, match="Monte Carlo error is large for `g` = "):
        score(fit, by="g")


def test_a_refit_that_fails_once_runs_again():
    flaky = Here(lambda number: OSError("lost") if number == 2 else None)
    assert slicstan.compare(pair(), by="g", seed=1, executor=flaky)["failed"].tolist() == [0, 0]
    assert len(flaky.tasks) == 7


@pytest.mark.parametrize("error", [OSError("lost"), BrokenExecutor("lost")])
def test_a_fold_that_fails_is_left_out_for_all_fits(error, monkeypatch):
    monkeypatch.setattr("slicstan.workflow.executors.as_completed", iter)
    with pytest.warns(SamplingWarning, match=r"(?s)`g` = b said: .*lost.*leaves out 1 group of 3"):
        table = slicstan.compare(pair(), by="g", seed=1, executor=Here(lambda number: error if number > 5 else None))
    assert table["failed"].to_dict() == {"grouped": 1, "pooled": 0}
    assert table["elpd_kfold"]["pooled"] == pytest.approx(exact(4 + 4 * np.eye(9), G)[[0, 2]].sum(), abs=0.2)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"folds": 1}, "whole number from 2"),
        ({"folds": 10}, "the fits have 9 observations"),
        ({"folds": 4, "by": "g"}, "`g` has 3 groups"),
        ({"by": "gg"}, "not an input of any"),
        ({"by": "N"}, "does not have a value for each row"),
        ({"by": "y"}, "is scored"),
        ({"outcome": "x"}, "not an outcome of `pooled`"),
        ({"executor": 2}, "concurrent.futures.Executor"),
    ],
)
def test_bad_options_are_refused(options, text):
    with pytest.raises(SlicStanError, match=text):
        slicstan.compare(pair(), **options)


def test_groups_must_agree_and_have_a_distribution():
    with pytest.raises(SlicStanError, match="their groups of `g` differ"):
        slicstan.compare(pair() | {"other": sampled(GROUPED, g=sorted(DATA["g"]))}, by="g")
    with pytest.raises(SlicStanError, match="`a` has a flat prior"):
        score(sampled(HEAD + "vector[J] a; data vector[N] y ~ normal(a[g], 1);"), by="g")


def test_a_released_fit_is_refitted():
    fit = slicstan.load(RELEASED / "posterior-1.fit")
    expected = exact(1 + np.eye(2), np.arange(2), np.array([0.5, 1.5])).sum()
    assert score(fit, folds=2) == pytest.approx(expected, abs=0.15)


def test_groups_may_be_a_column_that_no_model_declares():
    assert score(pair()["pooled"], by="g") == pytest.approx(exact(4 + 4 * np.eye(9), G).sum(), abs=0.15)


@pytest.mark.parametrize("options", [{"by": "side"}, {"folds": 9}])
def test_a_flat_prior_is_refused_wherever_a_fold_holds_a_whole_group(options):
    source = "data int N, J; data factor<J>[N] g; vector[J] a; data vector[N] y ~ normal(a[g], 1);"
    with pytest.raises(SlicStanError, match="`a` has a flat prior"):
        score(sampled(source, g=list("aaaabbbbc"), side=list("lllllllrr")), **options)


@pytest.mark.parametrize(("mean", "last", "is_refused"), [("m", "c", True), ("a[h]", "b", True), ("a[h]", "c", False)])
def test_a_flat_prior_needs_an_outcome_that_is_not_scored_to_have_the_group(mean, last, is_refused):
    source = f"""data int N, M, J; data factor<J>[N] g; data factor<J>[M] h; vector[J] a; real m ~ normal(0, 1);
        data vector[N] y ~ normal(a[g], 1); data vector[M] z ~ normal({mean}, 1);"""
    data = {"g": list("aaaabbbbc"), "y": Y, "h": ["a", last], "z": [0.0, 1]}
    fits = [Scored("it", fit_at(source, data, a=np.zeros(3), m=0.0), ["y"])]
    if is_refused:
        with pytest.raises(SlicStanError, match="`a` has a flat prior"):
            split(fits, 9, None, 1)
    else:
        assert split(fits, 9, None, 1).total == 9
