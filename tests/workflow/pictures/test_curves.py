"""A plotted curve is the model's, at the inputs that the figure names."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.pictures import fitted, layer

import slicstan
from slicstan import SlicStanError
from slicstan.workflow.pictures.plotting import plot

RNG = np.random.default_rng(1)
N = 60
ROWS = pd.DataFrame({"x": RNG.uniform(0, 4, N), "z": RNG.normal(size=N), "g": RNG.choice(["u", "v", "v"], N)})
ROWS = ROWS.assign(y=ROWS.x + ROWS.z + 4 * (ROWS.g == "v") + RNG.normal(size=N), noise=RNG.normal(size=N))
START = "data int N; data vector[N] x; real a ~ normal(0, 2), b ~ normal(0, 2);"


@pytest.fixture(scope="module")
def grouped():
    source = """data int N, J; data vector[N] x, z; data factor<J>[N] g;
    vector[J] a ~ normal(0, 5); real b ~ normal(0, 2), c ~ normal(0, 2);
    data vector[N] y ~ normal(a[g] + b * (x - mean(x)) + c * z, 1);"""
    return fitted(source, ROWS)


def means_of(fit, x):
    """By draw, group and point."""
    common = np.outer(fit["b"], x - ROWS.x.mean()) + fit["c"][:, None] * ROWS.z.mean()
    return fit["a"][:, :, None] + common[:, None]


def assert_summarises(drawn, means):
    np.testing.assert_allclose(drawn.y, means.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(drawn.band, np.quantile(means, (0.05, 0.95), axis=0), atol=1e-8)


def test_each_group_has_its_mean_its_new_observations_and_its_data(grouped):
    picture = plot(grouped, "y", "x", "g")
    assert picture.series == ["g = u", "g = v"]
    assert picture.notes == [f"Held at `z` = {ROWS.z.mean():.4g}."]
    for at, (_, rows) in enumerate(ROWS.groupby("g")):
        mean, new, data = (layer(picture, label, series=at) for label in ("mean", "new", "data"))
        assert (mean.x[0], mean.x[-1]) == (rows.x.min(), rows.x.max())
        assert_summarises(mean, means := means_of(grouped, mean.x)[:, at])
        shares = stats.norm.cdf(new.band[:, None], means).mean(axis=1)
        np.testing.assert_allclose(shares.T, np.tile([0.05, 0.95], (len(new.x), 1)), atol=0.01)
        np.testing.assert_array_equal([data.x, data.y], [rows.x, rows.y])


def test_groups_that_are_not_shown_are_averaged_over_by_their_sizes(grouped):
    picture, sizes = plot(grouped, "y", "x", None), ROWS.g.value_counts(normalize=True).sort_index().to_numpy()
    means, new = means_of(grouped, layer(picture, "mean").x), layer(picture, "new")
    assert_summarises(layer(picture, "mean"), sizes @ means)
    np.testing.assert_allclose((sizes @ stats.norm.cdf(new.band[0], means)).mean(axis=0), 0.05, atol=0.01)
    assert "Averaged over the data's values of `g`." in picture.notes


def test_against_a_factor_there_is_an_interval_for_each_label(grouped):
    picture = plot(grouped, "y", "g", None)
    assert (picture.ticks, layer(picture, "mean").style) == (["u", "v"], "ranges")
    assert_summarises(layer(picture, "mean"), means_of(grouped, np.array([ROWS.x.mean()]))[:, :, 0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("yy", "x", None), "`yy` is not an outcome. The outcomes are `y`"),
        (("y", "age", None), "no column `age`"),
        (("y", "x", ["g", "z"]), "one column"),
        (("y", "x", "x"), "different columns"),
        (("y", "noise", None), "does not depend on `noise`"),
    ],
)
def test_what_cannot_be_plotted_is_named(grouped, arguments, words):
    with pytest.raises(SlicStanError) as caught:
        plot(grouped, *arguments)
    assert words in caught.value.message


def test_the_columns_of_a_design_matrix_move_together():
    def design(x, z):
        return pd.DataFrame({"one": 1.0, "x": x, "z": z, "square": x**2, "both": x * z, "log": np.log(x)})

    source = "data int N, K; data matrix[N, K] X; vector[K] b ~ normal(0, 1); data vector[N] y ~ normal(X * b, 1);"
    fit = fitted(source, {"X": design(ROWS.x, ROWS.z), "y": ROWS.y})
    mean = layer(picture := plot(fit, "y", "x", None), "mean")
    assert_summarises(mean, fit["b"] @ design(mean.x, ROWS.z.mean()).to_numpy().T)
    assert "`square`, `both` and `log` go with `x` as in the data." in picture.notes
    with pytest.raises(SlicStanError, match="`both` cannot vary while the other inputs are held"):
        plot(fit, "y", "both", None)


def test_successes_are_shown_as_a_share_of_their_trials():
    trials = np.arange(N) % 7
    data = {"x": ROWS.x, "n": trials, "k": np.random.default_rng(1).binomial(trials, 0.4)}
    fit = fitted(START + "data int[N] n; data int[N] k ~ binomial_logit(n, a + b * x);", data)
    mean = layer(picture := plot(fit, "k", "x", None), "mean")
    assert_summarises(mean, special.expit(fit["a"][:, None] + np.outer(fit["b"], mean.x)))
    np.testing.assert_allclose(layer(picture, "data").y, data["k"][trials > 0] / trials[trials > 0])
    assert len(picture.panels[0][1]) == 3


def test_each_category_has_a_curve_of_its_probability():
    grades = pd.Categorical.from_codes(np.arange(N) % 3, ["low", "mid", "high"], ordered=True)
    source = START + "data factor<3>[N] grade ~ ordered_logistic(a + b * x, [-1, 1]');"
    fit = fitted(source, {"x": ROWS.x, "grade": grades})
    top = layer(picture := plot(fit, "grade", "x", None), "probability", series=2)
    assert picture.series == ["low", "mid", "high"]
    assert_summarises(top, special.expit(fit["a"][:, None] + np.outer(fit["b"], top.x) - 1))
    chosen = layer(plot(fit.predict({"x": top.x[:3]}, expected=True), "grade", "x", None), "probability", series=2)
    np.testing.assert_allclose(chosen.y, top.y[:3])


def test_a_gaussian_process_is_conditional_between_its_points():
    x, y = ROWS.x[:8].to_numpy(), ROWS.y[:8].to_numpy()
    source = f"import gp; {START} data vector[N] y ~ gp_normal(rep_vector(a, N), x, 2, 1, 0.5);"
    fit = fitted(source, {"x": x, "y": y}, draws=20)
    mean, centre = layer(plot(fit, "y", "x", None), "mean"), fit["a"].mean()
    near, among = (4 * np.exp(-(np.subtract.outer(points, x) ** 2) / 2) for points in (mean.x, x))
    assert len(mean.x) > len(x)
    np.testing.assert_allclose(mean.y, centre + near @ np.linalg.solve(among + np.eye(8) / 4, y - centre), atol=1e-4)


def test_a_series_is_shown_at_its_own_rows_and_its_forecast_after_them(tmp_path):
    dates = pd.date_range("2024-03-01", periods=14)
    source = f"import time_series; {START} vector[N] mu = a + b * x + random_walk(N, 1);"
    fit = fitted(source + "data vector[N] y ~ normal(mu, 1);", ROWS[:10].assign(day=dates[:10]))
    days = 19783 + np.arange(14)
    over_time, over_x = (layer(plot(fit, "y", x, None), "mean") for x in ("day", "x"))
    assert (over_time.style, over_x.style) == ("line", "ranges")
    assert_summarises(over_time, fit["mu"])
    assert_summarises(over_x, fit["mu"][:, np.argsort(ROWS.x[:10].to_numpy())])

    fit.predict({"x": ROWS.x[10:14], "day": dates[10:]}, seed=1).save(tmp_path / "later.fit")
    forecast = slicstan.load(tmp_path / "later.fit")
    picture = plot(forecast, "y", "day", None)
    np.testing.assert_array_equal([layer(picture, "data").x, layer(picture, "data").y], [days[:10], ROWS.y[:10]])
    np.testing.assert_allclose(layer(picture, "new").band, np.quantile(forecast["y"], (0.05, 0.95), axis=0))
    (line,) = forecast.plot("y", "day").axes[0].lines
    assert (picture.x_scale, list(line.get_xdata())) == ("date", list(days[10:]))


def test_a_prediction_keeps_the_fits_rows_with_their_own_groups(grouped):
    rows = {"x": [1.0, 2.0, 1.0, 2.0], "z": [0.0] * 4, "g": ["v", "v", "u", "u"]}
    means = grouped.predict(rows, expected=True)
    picture = plot(means, "y", "x", "g")
    assert_summarises(layer(picture, "mean", series=1), means["y"][:, :2])
    np.testing.assert_array_equal(layer(picture, "data", series=1).y, ROWS.y[ROWS.g == "v"])
