"""Figures as files, and the report."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from support.commands import run
from support.paths import RELEASED
from support.pictures import fitted

import slicstan

LABELS = ["$5 to $10", "_other", r"<b>$\frac$"]
SOURCE = """data int N, J;
data factor<J>[N] band;
data vector[N] x;
vector[J] a ~ normal(0, 1);
vector[N] mu = a[band] + x;
data vector[N] y ~ normal(mu, 1);"""
DATA = {"band": LABELS * 10, "x": np.sin(np.arange(30)), "y": np.cos(np.arange(30))}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("pictures") / "a.fit"
    fitted(SOURCE, DATA).save(path)
    return path


def texts_in(svg):
    return {"".join(each.itertext()) for each in ElementTree.fromstring(svg).findall(".//{*}text")}


def test_labels_stay_text_in_legends_and_titles(saved, tmp_path):
    for words in (("plot", saved, "y", "x"), ("check-fit", saved)):
        assert run(*words, "--by", "band", "-o", tmp_path / "a.svg").exit_code == 0
        assert {f"band = {label}" for label in LABELS} <= texts_in((tmp_path / "a.svg").read_bytes())


def test_a_figure_needs_a_kind_of_file_that_is_known_and_a_fault_leaves_none(saved, tmp_path):
    assert run("check-fit", saved, "-o", tmp_path / "a.txt").exit_code == 2
    assert "no column `w`" in run("plot", saved, "y", "w", "-o", tmp_path / "a.png").stderr
    assert not list(tmp_path.iterdir())


def test_the_report_has_answers_then_diagnostics_and_folds_the_rest_away(saved):
    page = run("report", saved).stdout
    sections = ["Estimates", "Fitted curves", "Predictive check", "Leave-one-out", "Diagnostics", "Model"]
    assert re.findall("<h2>(.*?)</h2>", page) == sections
    unfolded = re.sub(r"(?s)<details>.*?</details>", "", page)
    assert "a[_other]" in unfolded and "mu[1]" in page
    assert not any(words in unfolded for words in ("mu[1]</th>", "<pre>", "`"))
    images = dict(re.findall(r'alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', page))
    assert set(images) == {"y against band", "y against x", "Simulated values of y"}
    assert set(LABELS) <= texts_in(base64.b64decode(images["y against band"]))


def test_a_section_that_cannot_be_made_says_why_with_the_line(tmp_path):
    source = "data int N;\ndata vector[N] y;\nreal mu ~ normal(0, 1);\ntarget += -dot_self(y - mu) / 2;"
    fitted(source, {"y": [1, 2, 4]}).save(tmp_path / "a.fit")
    (reason,) = re.findall("<h2>Predictive check</h2>(.*)", run("report", tmp_path / "a.fit").stdout)
    assert "<code>y</code>" in reason and "line 4 of the source" in reason and "`" not in reason


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_approximation_is_marked_before_its_answers_and_on_its_figures(tmp_path):
    fit = slicstan.Model("real mu ~ normal(0, 1); data real y ~ normal(mu, 1);").approximate({"y": 1}, seed=1)
    fit.save(tmp_path / "a.fit")
    assert "These results are approximate (Laplace" in run("report", tmp_path / "a.fit").stdout.partition("<h2>")[0]
    assert "The fit is approximate (Laplace" in fit.check().texts[-1].get_text()


def test_a_fit_of_an_earlier_release_has_pictures(tmp_path):
    fit = slicstan.load(RELEASED / "posterior-1.fit")
    (means,) = fit.plot("y", "site").axes[0].lines
    np.testing.assert_allclose(means.get_ydata(), fit["level"].mean(axis=0))
    assert run("check-fit", RELEASED / "posterior-1.fit", "-o", tmp_path / "a.png").exit_code == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
