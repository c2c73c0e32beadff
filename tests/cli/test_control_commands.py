"""`--inits`, `--thin`, and the commands `maximize` and `approximate`."""

import json

import numpy as np
import pytest
from support.commands import run

import slicstan

SIGNS = """data int J; data factor<J>[2] town; vector[J] level ~ normal(0, 5);
[9, 4]' ~ normal(square(level[town]), 0.1);"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.slic").write_text(SIGNS)
    (tmp_path / "d.json").write_text('{"town": ["Sion", "Bern"]}')
    return ["m.slic", "--data", "d.json", "--seed", 1]


def test_a_mode_starts_a_fit_and_that_fit_starts_another(model, tmp_path):
    found = run("maximize", *model, "--init", 'level={"Sion": -1, "Bern": 1}', "-o", "mode.json")
    assert "level[Sion]  -2.99997" in found.stdout
    assert json.loads((tmp_path / "mode.json").read_text())["level"] == pytest.approx({"Bern": 2, "Sion": -3}, abs=1e-3)
    for inits, output in ("mode.json", "a.fit"), ("a.fit", "b.fit"):
        assert run("sample", *model, "--inits", inits, "--draws", 10, "--thin", 2, "-o", output).exit_code == 0
        np.testing.assert_allclose(slicstan.load(output)["level"], [[2, -3]] * 40, atol=0.15)


def test_bad_initial_values_are_reported(model):
    assert "not a parameter" in run("sample", *model, "--init", "levels=1").stderr
    assert run("sample", *model, "--inits", "prior", "--init", "level=1").exit_code == 2
    assert run("sample", *model, "--inits", "absent.json").exit_code == 1


def test_an_approximation_is_marked_on_both_streams(model):
    result = run("approximate", *model, "--draws", 50)
    assert "approximate" in result.stdout and "r_hat" not in result.stdout
    assert "50 draws, approximate (Laplace" in result.stderr
