"""`summary`, `table`, `compute` and `predict --expected`, and what a summary folds away."""

import numpy as np
import pandas as pd
import pytest
from support.chosen_fits import fit_with_draws
from support.commands import run

import slicstan

SOURCE = """import hierarchy; import shrinkage; data int N, J; data factor<J>[N] town;
vector[J] level = varying(J, 1); // Not level_raw.
vector[1] b = horseshoe(1, 1, 2, 4); real own_raw ~ normal(0, 1); simplex[2] p;
vector[N] mu = level[town]; data vector[N] y ~ normal(mu + b[1] + own_raw, p[1]);"""
ROWS = pd.DataFrame({"town": ["Sion", "=1+1", "Sion"] * 8, "y": 0.0, "w": range(24)})
LEVEL = np.random.default_rng(1).normal(size=(50, 2))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    draws = {"level": LEVEL, "level_raw": LEVEL, "b_local": LEVEL[:, :1] ** 2, "own_raw": LEVEL[:, 0]}
    draws |= {"p": np.full((50, 2), 0.5), "mu": LEVEL[:, [1, 0, 1] * 8]}
    path = tmp_path_factory.mktemp("answers") / "towns.fit"
    fit_with_draws(SOURCE, ROWS, draws).save(path)
    return path


def first_words(result):
    return [line.split()[0] for line in result.stdout.splitlines()[1:]]


def test_the_users_parameters_lead_and_the_rest_is_folded(path):
    result = run("summary", path)
    assert first_words(result) == ["own_raw", "p[1]", "p[2]", "level[=1+1]", "level[Sion]", "b_local[1]"]
    assert "Folded away: mu, level_raw." in result.stderr
    assert len(first_words(run("summary", path, "--all"))) == 32


def test_a_summary_takes_names_and_a_probability(path):
    fit = slicstan.load(path)
    assert " ".join(fit.summary()) == "mean sd q5 q50 q95 mcse_mean mcse_sd ess_bulk ess_tail r_hat"
    summary = fit.summary("level[Sion], own_raw", prob=0.89)
    assert list(summary.index) == ["level[Sion]", "own_raw"]
    wanted = np.quantile(LEVEL[:, ::-1], [0.055, 0.5, 0.945], axis=0).T
    np.testing.assert_allclose(summary[["q5.5", "q50", "q94.5"]], wanted)
    result = run("summary", path, "level_raw", "--prob", "0.5")
    assert result.stdout.split()[2:5] == ["q25", "q50", "q75"] and len(first_words(result)) == 2
    for names, message in [("levl", "Did you mean `level`"), (["level[Bern]"], "no element `level.Bern.`")]:
        with pytest.raises(slicstan.SlicStanError, match=message):
            fit.summary(names)


def test_a_table_is_printed_or_written_with_its_labels_as_text(path, tmp_path):
    printed = run("table", path, "mu", "--by", "town", "--weights", "w")
    assert printed.stdout.split()[:5] == ["town", "mean", "sd", "q5", "q95"] and first_words(printed) == [
        "=1+1",
        "Sion",
    ]
    run("table", path, "mu", "--by", "town", "-o", tmp_path / "table.csv")
    written = pd.read_csv(tmp_path / "table.csv")
    assert written["town"].tolist() == ["'=1+1", "Sion"]
    np.testing.assert_allclose(written["mean"], LEVEL.mean(axis=0))
    assert run("table", path, "mu", "--by", "age").exit_code == 1
    assert run("table", path, "mu", "-o", tmp_path / "table.xlsx").exit_code == 2


def test_compute_takes_text_or_a_file(path, tmp_path):
    (tmp_path / "more.slic").write_text('data real k; real c = k * level["Sion"];')
    assert run("compute", path, tmp_path / "more.slic", "--set", "k=3", "-o", tmp_path / "c.fit").exit_code == 0
    np.testing.assert_allclose(slicstan.load(tmp_path / "c.fit")["c"], 3 * LEVEL[:, 1])
    refused = run("compute", path, "-e", "own_raw ~ normal(1, 1);")
    assert refused.exit_code == 1 and "<statements>:1:1" in refused.stderr
    assert run("compute", path).exit_code == 2
