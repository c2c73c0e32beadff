"""New data and fixed values are matched to a fit's labels, and new labels are pointed out."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support.commands import run

import slicstan
from slicstan import Model, SlicStanError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::slicstan.SamplingWarning")

ROWS = "import factors; import hierarchy; data int N, J; data factor<J>[N] g; real tau ~ exponential(1);"
OUTCOME = "data vector[N] y ~ normal(a[g], 0.01);"
TABLE = "data vector[J] u; real b ~ normal(0, 10); vector[J] e = varying(J, tau / 1000); vector[J] a = b * u + e;"


def sampled(source, data):
    return Model(source, optimize=False).sample(data, seed=1, chains=1, draws=20, warmup=150)


@cache
def by_ids():
    return sampled(ROWS + TABLE + OUTCOME, {"g": [7, 2, 5], "y": [30, 10, 20], "u": {2: 1, 5: 2, 7: 3}})


def predicted(fit, data):
    return fit.predict(data, seed=1)["y"].mean(axis=0)


def test_a_number_is_a_label_in_a_saved_fit(tmp_path):
    by_ids().save(tmp_path / "a.fit")
    fit = slicstan.load(tmp_path / "a.fit")
    assert "a[5]" in fit.summary().index
    assert fit.to_arviz(predictive=False).posterior["J"].values.tolist() == ["2", "5", "7"]
    np.testing.assert_allclose(predicted(fit, {"g": [2, 7]}), [10, 30], atol=0.1)


def test_a_table_of_groups_needs_only_the_new_rows():
    np.testing.assert_allclose(predicted(by_ids(), {"g": [1, 5], "u": {1: 9}}), [90, 20], atol=0.5)
    with pytest.raises(SlicStanError, match="Give `u` for the new labels: '1'"):
        by_ids().predict({"g": [1]})


def test_new_groups_can_be_refused(tmp_path):
    with pytest.raises(SlicStanError, match="new label '1', and `new_groups` is `error`"):
        by_ids().predict({"g": [1, 5], "u": {1: 9}}, new_groups="error")
    assert by_ids().predict({"g": [5]}, new_groups="error").labels == by_ids().labels
    with pytest.raises(SlicStanError, match="Choose `draw` or `error`"):
        by_ids().predict({"g": [5]}, new_groups="drop")
    by_ids().save(tmp_path / "a.fit")
    (tmp_path / "new.csv").write_text("g,u\n1,9\n")
    refused = run("predict", tmp_path / "a.fit", "--data", tmp_path / "new.csv", "--new-groups", "error")
    assert refused.exit_code == 1 and "new label '1'" in refused.stderr


@pytest.mark.parametrize(
    ("text", "unpooled"),
    [
        ("vector[J] a ~ normal(0, tau);", None),
        ("vector[J] a; for (j in 1:J) a[j] = noncentred_normal(0, tau);", None),
        ("vector[J] a ~ normal(0, 5);", "`a`"),
        ("vector[J] a = tau + treatment_coded(J, 5);", "`a_contrast`"),
    ],
)
def test_a_new_label_is_pointed_out_if_it_is_near_an_old_one_or_has_no_pooling(text, unpooled):
    fit = sampled(ROWS + text + OUTCOME.replace("0.01", "1"), {"g": ["Bern", "Sion"], "y": [1, 2]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.predict({"g": ["Chur", "Berne"]}, seed=1)
    near, *others = [str(each.message) for each in caught]
    assert "'Berne', which is near the fit's 'Bern'" in near
    assert [f"no pooling in {unpooled}." in message for message in others] == [True] * bool(unpooled)


def test_labels_flow_through_interactions_and_contrasts_into_fix():
    model = Model("""import factors; data int N, A, B; data factor<A>[N] p; data factor<B>[N] q;
    vector[A] e = treatment_coded(A, 1); matrix[A, B] m ~ normal(0, 1);
    data vector[N] y ~ normal(e[p] + interaction(m, p, q), 0.001);""")
    cells = pd.DataFrame([[1, 2], [3, 4], [5, 6]], index=["z", "b", "m"], columns=[30, 7])
    fix = {"m": cells, "e_contrast": {"z": 100, "m": 200}}
    drawn = model.simulate({"p": ["z", "b", "m"], "q": [7, 30, 7]}, fix=fix, seed=1, draws=2)
    np.testing.assert_allclose(drawn["y"][0], [102, 3, 206], atol=0.01)
    assert {"e[b]", "e_contrast[m]", "e_contrast[z]", "m[z,30]"} <= set(drawn.summary().index)
    assert drawn.data()["q"].tolist() == ["7", "30", "7"]
