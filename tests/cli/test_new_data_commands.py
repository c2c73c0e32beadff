"""`predict` and `log-likelihood` on a saved fit and a file of new rows."""

import numpy as np
import pytest
from scipy import stats
from support.chosen_fits import fit_at
from support.commands import run

import slicstan

SOURCE = """data int N; data int J; data int<lower=1, upper=J>[N] town; data vector[N] x; real s ~ exponential(1);
vector[J] level ~ normal(0, s); data vector[N] y ~ normal(level[town] + x - mean(x), 1);"""


@pytest.fixture(autouse=True)
def saved_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit_at(SOURCE, {"town": ["Bern", "Sion"], "x": [1, 3], "y": [0, 0]}, 8, s=1.0, level=[10.0, 20]).save("a.fit")


def test_new_rows_are_scored(tmp_path):
    (tmp_path / "new.csv").write_text("town,x,y\nSion,7,26\n")
    assert run("log-likelihood", "a.fit", "--data", "new.csv", "-o", "terms.fit").exit_code == 0
    np.testing.assert_allclose(slicstan.load("terms.fit")["y"], stats.norm.logpdf(26, 25))


def test_a_new_group_can_be_refused(tmp_path):
    (tmp_path / "new.csv").write_text("town,x\nZug,7\n")
    result = run("predict", "a.fit", "--data", "new.csv", "--new-groups", "error")
    assert (result.exit_code, "Zug" in result.stderr) == (1, True)
