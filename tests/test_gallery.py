"""Runs each analysis of the gallery, and checks its answers against classical estimates from the same table."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.paths import EXAMPLES, ROOT

from slicstan import Model

PAGE = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
ANALYSES = dict(re.findall(r"(?ms)^## ([^\n]*)\n.*?^```python\n(.*?)^```$", PAGE))

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.errors.SamplingWarning")


@pytest.fixture
def analysis(monkeypatch, tmp_path):
    sample = Model.sample
    monkeypatch.setattr(
        Model, "sample", lambda *args, **options: sample(*args, **options | {"chains": 1, "draws": 500})
    )
    monkeypatch.chdir(tmp_path)

    def run(title):
        namespace = {}
        exec(ANALYSES[title].replace('"examples/', f'"{EXAMPLES.as_posix()}/'), namespace)
        for name in re.findall(r'savefig\("(.*)"\)', ANALYSES[title]):
            assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
        return namespace

    return run


def test_each_is_short_and_without_numpy():
    assert len(ANALYSES) == 5
    assert all(len(code.splitlines()) < 25 and "numpy" not in code for code in ANALYSES.values())


def test_repeated_measures(analysis):
    slowing = analysis("Repeated measures")["slowing"]
    people = pd.read_csv(EXAMPLES / "reactions.csv").groupby("subject")
    slopes = pd.Series({name: stats.linregress(rows.night, rows.reaction).slope for name, rows in people})
    # In a balanced design, the mixed model's estimate is the mean of each person's own.
    found = slowing.table("after_five").iloc[0]
    assert found["mean"] == pytest.approx(5 * slopes.mean(), abs=1.5 * slopes.sem())
    assert found["sd"] == pytest.approx(5 * slopes.sem(), rel=0.35)
    own = slowing.table("per_night")["mean"]
    assert own.corr(slopes) > 0.9 and own.std() < slopes.std()


def test_a_glmm_with_an_interaction(analysis):
    found, rows = analysis("A GLMM with an interaction"), pd.read_csv(EXAMPLES / "seedlings.csv")
    cells = rows.groupby(["variety", "soil"])[["sown", "grown"]].sum()
    assert found["counts"]["mean"].to_dict() == pytest.approx((cells.grown / 8).to_dict(), abs=0.4)
    odds = cells.grown / (cells.sown - cells.grown)
    crude = odds["late", "sand"] / odds["late", "clay"] / (odds["early", "sand"] / odds["early", "clay"])
    assert found["ratio"]["q50"].item() == pytest.approx(crude, rel=0.12)
    # The score of new trays, under the values that the table was drawn from. Fitting them costs a few units.
    log_odds = np.tile([-0.6, -0.4, -0.5, 1], 8) + stats.norm.ppf(np.arange(0.5, 200) / 200, 0, 0.3)[:, None]
    terms = stats.binom.pmf(rows.grown, rows.sown, stats.logistic.cdf(log_odds)).reshape(200, 8, 4)
    score = np.log(terms.prod(axis=2).mean(axis=0)).sum()
    assert list(found["ranking"].index) == ["joint", "additive"]
    assert found["ranking"]["elpd_kfold"]["joint"] == pytest.approx(score - 2, abs=4)


def test_survival(analysis):
    answers, rows = analysis("Survival")["answers"], pd.read_csv(EXAMPLES / "remission.csv")

    def loss(logs):
        law = stats.weibull_min(np.exp(logs[0]), 0, np.exp(np.where(rows.arm == "drug", logs[1], logs[2])))
        return -np.where(rows.censored, law.logsf(rows.months), law.logpdf(rows.months)).sum()

    shape, *scales = np.exp(optimize.minimize(loss, [0, 3, 3]).x)
    assert answers.summary("hazard_ratio")["q50"].item() == pytest.approx((scales[1] / scales[0]) ** shape, rel=0.08)
    table = answers.table("in_remission")
    for arm, scale in zip(["drug", "placebo"], scales, strict=True):
        curve = table.loc[arm]
        np.testing.assert_allclose(curve["mean"], stats.weibull_min.sf(curve.index, shape, 0, scale), atol=0.015)


def test_a_smooth_with_a_forecast(analysis):
    found = analysis("A smooth with a forecast")

    def truth(dates):
        """What the table was drawn around, with a standard deviation of 0.25."""
        years = (dates - pd.Timestamp("2019-01-01")).dt.days / 365.25
        return 12 - 1.5 * np.tanh((years - 2.5) / 1.2) + np.cos(2 * np.pi * (years - 0.25))

    fitted, forecast = found["fit"].predict(expected=True).table("depth"), found["forecast"].table("depth")
    assert (fitted["mean"] - truth(fitted["date"])).std() < 0.12
    assert truth(forecast["date"]).between(forecast["q5"], forecast["q95"]).all()
    assert 0.2 < forecast["sd"][0] < 0.35 < forecast["sd"][11] < 1


def test_poststratification(analysis):
    cells = analysis("Poststratification")["cells"]
    poll, census = (pd.read_csv(EXAMPLES / name) for name in ("poll.csv", "census.csv"))
    census["share"] = (
        poll.groupby(["district", "age"]).agrees.mean()[list(zip(census.district, census.age, strict=True))].to_numpy()
    )
    whole = cells.table("agrees", weights="adults")["mean"].item()
    assert whole == pytest.approx(np.average(census.share, weights=census.adults), abs=0.025)
    assert whole > poll.agrees.mean() + 0.08
    sides = {side: np.average(rows.share, weights=rows.adults) for side, rows in census.groupby("side")}
    assert cells.table("agrees", by="side", weights="adults")["mean"].to_dict() == pytest.approx(sides, abs=0.04)
