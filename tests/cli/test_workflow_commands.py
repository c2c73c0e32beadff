"""The workflow's commands, on saved fits."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.commands import run

import slicstan

MODEL = """data int N; data int J; data int<lower=1, upper=J>[N] town; data real[N] y;
real[J] level ~ normal(0, {}); y ~ normal(level[town], 1);"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workflow")
    for name, scale in (("wide", 5), ("tight", 0.1)):
        (folder / f"{name}.slic").write_text(MODEL.format(scale))
        data = {"town": ["<b>", "=A1", "<b>", "=A1", "<b>"], "y": [3, -3, 3.5, -2.5, None]}
        slicstan.Model.from_file(folder / f"{name}.slic").sample(data, seed=1, chains=1).save(folder / f"{name}.fit")
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_simulate_takes_a_saved_fit_for_its_program_and_data():
    assert run("simulate", "wide.fit", "--fix", "level=[100,-100]", "--draws", 3, "-o", "fake.json").exit_code == 0
    np.testing.assert_allclose(json.loads(Path("fake.json").read_text())["y"], [100, -100, 100, -100, 100], atol=6)


def test_a_label_that_a_spreadsheet_would_run_is_written_as_its_code():
    Path("towns.csv").write_text('town\n"=A1"\nBern\n')
    assert run("simulate", "wide.slic", "--data", "towns.csv", "-o", "fake.csv").exit_code == 0
    assert [line.split(",")[0] for line in Path("fake.csv").read_text().splitlines()] == ['"town"', "1", "2"]


def test_predict_says_what_was_drawn_afresh():
    Path("new.csv").write_text("town\nZug\n<b>\n")
    result = run("predict", "wide.fit", "--data", "new.csv", "--seed", 1, "-o", "new.fit")
    assert "Drawn afresh: level (1 of 3)." in result.stderr
    assert slicstan.load("new.fit")["y"].std(axis=0) == pytest.approx([np.sqrt(26), np.sqrt(1.5)], rel=0.1)
    assert "not draws from a posterior" in run("predict", "new.fit").stderr


def test_log_likelihood_is_saved():
    assert run("log-likelihood", "wide.fit", "-o", "terms.fit").exit_code == 0
    expected = stats.norm.logpdf(3, slicstan.load("wide.fit")["level"][:, 0])
    np.testing.assert_allclose(slicstan.load("terms.fit")["y"][:, 0], expected)


def test_compare_prints_the_best_first():
    assert [line.split()[0] for line in run("compare", "tight.fit", "wide.fit").stdout.splitlines()] == [
        "elpd_loo",
        "wide",
        "tight",
    ]
    assert run("compare", "wide.fit").exit_code == 2


def test_compare_refits_without_each_group():
    result = run("compare", "tight.fit", "wide.fit", "--outcome", "y", "--by", "town", "--seed", 3, "--workers", 1)
    header, best, _ = (line.split() for line in result.stdout.splitlines())
    exact = sum(stats.multivariate_normal.logpdf(y, cov=25 + np.eye(2)) for y in ([3, 3.5], [-3, -2.5]))
    assert (header[0], best[0], float(best[1])) == ("elpd_kfold", "wide", pytest.approx(exact, abs=0.3))
    assert "Seed 3." in result.stderr
    assert run("compare", "tight.fit", "wide.fit", "--workers", 2).exit_code == 2


def test_the_report_checks_the_fit_against_the_data():
    good, bad = (run("report", f"{name}.fit").stdout.partition("<h2>Leave-one-out")[0] for name in ("wide", "tight"))
    assert "Simulated values of y" in good
    assert '<th>sd</th><td class="bad">' in bad
    assert '<th>sd</th><td class="bad">' not in good


def test_an_output_never_replaces_what_the_command_reads():
    for command in (("predict", "wide.fit"), ("log-likelihood", "wide.fit"), ("calibrate", "wide.fit")):
        assert "this command reads it" in run(*command, "-o", "wide.fit").stderr
