"""What an earlier release saved still opens. The files in `released/` are named for their format versions.

Commit dbfa187 wrote those of version 1. Never write them again: add new ones for a new version.
"""

import io
import json
import shutil
import zipfile

import numpy as np
import pytest
from scipy import stats
from support.commands import run
from support.paths import RELEASED

import slicstan


@pytest.mark.parametrize("name", ["posterior-1.fit", "prior-1.fit"])
def test_every_saved_draw_comes_back(name):
    fit = slicstan.load(RELEASED / name)
    assert set(fit) == {"level", "level_raw", "y"}
    assert fit.labels == {"site": ["east", "west"]}
    with zipfile.ZipFile(RELEASED / name) as archive:
        for output in fit:
            saved = np.load(io.BytesIO(archive.read(f"outputs/{output}.npy")))
            np.testing.assert_array_equal(fit[output], saved.reshape(-1, *saved.shape[2:]))


def test_a_saved_fit_still_serves_the_workflow():
    fit = slicstan.load(RELEASED / "posterior-1.fit")
    east = fit["level"][:, :1]
    np.testing.assert_allclose(fit.log_likelihood()["y"][:, [0, 2]], stats.norm.logpdf([0.5, 1.5], east))
    np.testing.assert_array_equal(fit.predict(seed=1)["level"], fit["level"])
    assert "Where each line runs" in run("report", RELEASED / "posterior-1.fit").stdout


def test_a_saved_checkpoint_goes_on(tmp_path):
    saved = json.loads((RELEASED / "checkpoint-1.json").read_text())
    path = shutil.copy(RELEASED / "checkpoint-1.json", tmp_path)
    model = slicstan.Model("real mu ~ normal(0, 1); data real y ~ normal(mu, 1);")
    ranks = model.calibrate(simulations=3, checkpoint=path).ranks["mu"]
    assert ranks.tolist() == [result["ranks"]["mu"][0] for result in saved["results"].values()]


def test_a_saved_fit_gives_answers():
    fit = slicstan.load(RELEASED / "posterior-1.fit")
    east, west = fit["level"].T
    means = fit.predict(expected=True)
    np.testing.assert_allclose(means["y"][:, 0], east)
    np.testing.assert_allclose(means.table("y", by="site")["mean"], [east.mean(), west.mean()])
    assert fit.table("level")["mean"].to_dict() == pytest.approx({"east": east.mean(), "west": west.mean()})
    np.testing.assert_allclose(fit.compute('real gap = level["west"] - level["east"];')["gap"], west - east)
    assert fit.summary("level", prob=0.5)["q75"].tolist() == pytest.approx(np.quantile([east, west], 0.75, axis=1))
    assert "Folded away: level_raw" in run("summary", RELEASED / "posterior-1.fit").stderr
    with pytest.raises(slicstan.SlicStanError, match="earlier release, which kept only the inputs"):
        fit.table("level", weights="people")
    cells = {"site": ["west", "east"], "people": [3, 1]}
    found = fit.predict(cells, expected=True).table("y", weights="people")["mean"].item()
    assert found == pytest.approx((3 * west + east).mean() / 4)
