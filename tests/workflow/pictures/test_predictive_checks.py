"""The numbers of each check, against SciPy, pandas and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.pictures import fitted, layer

from slicstan import Model, SlicStanError
from slicstan.workflow.pictures.checking import check

RNG = np.random.default_rng(2)
N = 60
X, TIME, SIDE = RNG.normal(size=N), RNG.exponential(2, N).round(2) + 0.1, RNG.integers(2, size=N)
START = "data int N; real a ~ normal(0, 1);"
TIMES = START + "data vector[N] t; data int[N] side;"


@pytest.mark.parametrize("is_weighted", [False, True])
def test_densities_leave_out_what_is_missing_and_weigh_as_the_model_does(is_weighted):
    y = np.where(is_weighted | (X > -0.5), np.random.default_rng(1).normal(3 * X), np.nan)
    w = np.where(X > 0, 2.5, 0.5) ** is_weighted
    term = "w[n] * " * is_weighted + "normal_lpdf(y[n] | a + 3 * x[n], 1)"
    source = f"data vector[N] x, y, w; for (n in 1:N) target += {term};"
    fit, is_seen = fitted(START + source, {"x": X, "y": y, "w": w}, draws=400), ~np.isnan(y)
    picture, shares = check(fit, None, None), w[is_seen] / w[is_seen].sum()
    data, simulated = layer(picture, "data"), layer(picture, "simulated")

    def mixture(centres, width):
        return stats.norm.pdf(data.x[:, None], centres, width) @ shares

    width = min(np.arange(0.3, 2, 0.002), key=lambda width: abs(mixture(y[is_seen], width) - data.y).max())
    np.testing.assert_allclose(data.y, mixture(y[is_seen], width), atol=5e-4)
    spread = np.sqrt(1 + width**2 + fit["a"].var())
    np.testing.assert_allclose(simulated.y, mixture(fit["a"].mean() + 3 * X[is_seen], spread), atol=3e-3)
    assert picture.statistics["mean"][0] == pytest.approx(shares @ y[is_seen])
    assert (
        "weighted as the likelihood" if is_weighted else f"left out of both ({N - is_seen.sum()})"
    ) in picture.notes[-1]


def test_a_rootogram_takes_a_whole_weight_for_so_many_observations():
    data = {"y": [0, 1, 2, 3, 4, 9], "w": [30, 40, 20, 8, 2, 0]}
    fit = fitted(START + "data int[N] y, w; for (n in 1:N) target += w[n] * poisson_log_lpmf(y[n] | a);", data, 400)
    picture = check(fit, "y", None)
    bars, simulated = layer(picture, "data"), layer(picture, "simulated")
    assert (picture.y_scale, list(bars.y[:5]), bars.y.sum()) == ("root", data["w"][:5], 100)
    chances = stats.poisson.pmf(np.arange(3), np.exp(fit["a"])[:, None])
    np.testing.assert_allclose(simulated.y[:3], 100 * chances.mean(axis=0), atol=0.8)
    counts = np.random.default_rng(1).binomial(100, np.tile(chances, (50, 1)))
    np.testing.assert_allclose(simulated.band[:, :3], np.quantile(counts, (0.05, 0.95), axis=0), atol=2)


def test_calibration_bins_the_rows_by_their_probability_given_the_covariates():
    y = (RNG.logistic(size=N) < 2 * X).astype(int)
    source = "real m ~ normal(0, 1); data vector[N] x ~ normal(m, 1); data int[N] y ~ bernoulli_logit(a + 2 * x);"
    fit = fitted(START + source, {"x": X, "y": y})
    rows = pd.DataFrame({"p": special.expit(fit["a"][:, None] + 2 * X).mean(axis=0), "y": y})
    bins, picture = rows.groupby(pd.qcut(rows.p, 4), observed=True).mean(), check(fit, "y", None)
    np.testing.assert_allclose([layer(picture, "data").x, layer(picture, "data").y], [bins.p, bins.y])
    low, high = layer(picture, "simulated").band
    assert (low <= bins.p).all() and (bins.p <= high).all() and high[0] < low[-1]
    with pytest.raises(SlicStanError, match="The outcomes are `x` and `y`"):
        fit.check()


def test_bars_have_the_labels_and_shares_of_each_group_of_any_column():
    rows = pd.DataFrame({"pick": RNG.choice(["bus", "car", "foot"], N), "town": RNG.choice(["B", "A"], N)})
    fit = fitted("data int N, K; simplex[K] p; data factor<K>[N] pick ~ categorical(p);", rows, draws=400)
    picture = check(fit, None, "town")
    assert (picture.ticks, [title for title, _ in picture.panels]) == (["bus", "car", "foot"], ["town = A", "town = B"])
    for at, shares in enumerate(pd.crosstab(rows.town, rows.pick, normalize="index").to_numpy()):
        np.testing.assert_allclose(layer(picture, "data", at).y, shares)
        np.testing.assert_allclose(layer(picture, "simulated", at).y, fit["p"].mean(axis=0), atol=0.02)
    with pytest.raises(SlicStanError, match="its own values"):
        fit.check(by="pick")


LOST = np.where(SIDE, np.nan, TIME)
SPELLINGS = {
    "sugar": (TIMES + "t ~ lognormal(a, 1) censored(side);", {}),
    "logs": (
        TIMES + "for (n in 1:N) if (side[n]) target += normal_lccdf(log(t[n]) | a, 1); else log(t[n]) ~ normal(a, 1);",
        {},
    ),
    "bounds": (
        START + "data vector[N] end; data vector<lower=end>[N] t ~ lognormal(a, 1);",
        {"t": LOST, "end": TIME * SIDE},
    ),
    "limits": (
        TIMES + "data vector[N] end;"
        "for (n in 1:N) if (side[n]) target += lognormal_lccdf(end[n] | a, 1); else t[n] ~ lognormal(a, 1);",
        {"t": LOST, "end": TIME},
    ),
    "two arrays": (
        START
        + "data int M; data vector[M] u; data vector[N] t ~ lognormal(a, 1); target += lognormal_lccdf(u | a, 1);",
        {"t": TIME[SIDE == 0], "u": TIME[SIDE == 1]},
    ),
}


@pytest.mark.parametrize(("source", "data"), SPELLINGS.values(), ids=SPELLINGS)
def test_censored_times_get_kaplan_meier_in_any_spelling(source, data):
    fit = fitted(source, {"t": TIME, "side": SIDE} | data, draws=200)
    picture = check(fit, None, None)
    steps, simulated = layer(picture, "data"), layer(picture, "simulated")
    estimate = stats.ecdf(stats.CensoredData.right_censored(TIME, SIDE == 1)).sf
    np.testing.assert_allclose(steps.y, estimate.evaluate(steps.x), atol=1e-12)
    expected = stats.lognorm.sf(simulated.x, 1, scale=np.exp(fit["a"])[:, None]).mean(axis=0)
    np.testing.assert_allclose(simulated.y, expected, atol=0.02)
    assert "The simulated values are not censored." in picture.notes


def test_a_row_is_at_risk_only_after_its_entry():
    entry = TIME * np.linspace(0, 0.7, N)
    source = "data vector[N] entry; for (n in 1:N) t[n] ~ exponential(exp(a)) T[entry[n], ] censored(side[n]);"
    picture = check(fitted(TIMES + source, {"t": TIME, "side": SIDE, "entry": entry}), None, None)
    steps = layer(picture, "data")
    hazards = [((at == TIME) & (SIDE == 0)).sum() / max(((entry < at) & (at <= TIME)).sum(), 1) for at in steps.x]
    np.testing.assert_allclose(steps.y, np.cumprod(1 - np.array(hazards)), atol=1e-12)


def test_censoring_from_the_left_is_that_from_the_right_in_a_mirror():
    picture = check(fitted(TIMES + "t ~ lognormal(a, 1) censored(side);", {"t": TIME, "side": -SIDE}), None, None)
    steps, mirrored = (
        layer(picture, "data"),
        stats.ecdf(stats.CensoredData.right_censored(-TIME - 1e-6 * SIDE, SIDE == 1)),
    )
    np.testing.assert_allclose(steps.y, mirrored.cdf.evaluate(-steps.x - 1e-4), atol=1e-4)


def test_a_simulation_from_the_prior_has_a_band_and_no_data():
    prior = Model("data int N; data int[N] y ~ poisson(2);").simulate({"N": 50}, seed=1, draws=400)
    ((_, (simulated,)),) = check(prior, None, None).panels
    np.testing.assert_allclose(simulated.y[:4], 50 * stats.poisson.pmf(range(4), 2), atol=0.6)
