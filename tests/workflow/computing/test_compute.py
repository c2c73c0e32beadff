"""`compute`, against NumPy on the same draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.chosen_fits import fit_with_draws

import slicstan
from slicstan import SlicStanError

SOURCE = """import hierarchy;
real response(real dose, real top) { return top * dose / (1 + dose); }
real wobble(real centre) { real z ~ std_normal(); return centre + z; }
void pull(real x) { x ~ normal(0, 1); }
data int N, J; data factor<J>[N] town; data vector[N] x; real centre = mean(x);
real b ~ normal(0, 1); int<lower=0, upper=1> on ~ bernoulli(0.5); real noise = normal_rng(0, 1);
vector[J] level = varying(J, 1); vector[N] mu = level[town] + on * b * (x - centre);
data vector[N] y ~ normal(mu, 1);"""
ROWS = pd.DataFrame({"town": ["Sion", "Bern", "Chur", "Bern"], "x": [0, 1, 2, 5], "y": 1.0, "w": [1, 2, 3, 4]})
RNG = np.random.default_rng(1)
B, NOISE, LEVEL, ON = RNG.normal(size=300), RNG.normal(size=300), RNG.normal(size=(300, 3)), RNG.integers(0, 2, 300)


@pytest.fixture(scope="module")
def fit():
    return fit_with_draws(SOURCE, ROWS, {"b": B, "on": ON, "noise": NOISE, "level": LEVEL, "level_raw": LEVEL})


def test_labels_are_indices_and_results_carry_them(fit, tmp_path):
    found = fit.compute("""real gap = level["Bern"] - level["Sion"];
    vector[J] above = level - mean(level); real again = above["Chur"]; vector[2] pair = level[{"Sion", "Bern"}];
    real in_bern = 0; for (n in 1:N) if (town[n] == "Bern") in_bern += x[n] * b;""")
    assert list(found) == ["gap", "above", "again", "pair", "in_bern"]
    np.testing.assert_allclose(found["gap"], LEVEL[:, 0] - LEVEL[:, 2])
    np.testing.assert_allclose(found["again"], LEVEL[:, 1] - LEVEL.mean(axis=1))
    np.testing.assert_allclose(found["pair"], LEVEL[:, [2, 0]])
    np.testing.assert_allclose(found["in_bern"], 6 * B)
    found.save(tmp_path / "found.fit")
    loaded = slicstan.load(tmp_path / "found.fit")
    assert list(loaded.summary("above").index) == ["above[Bern]", "above[Chur]", "above[Sion]"]
    assert list(loaded.table("above").index) == ["Bern", "Chur", "Sion"]


def test_the_models_values_are_those_of_the_fit(fit):
    found = fit.compute("real shifted = noise + centre + on; int twice = 2 * on; data vector[N] w; real t = b * w[4];")
    np.testing.assert_allclose(found["shifted"], NOISE + 2 + ON)
    np.testing.assert_array_equal(found["twice"], 2 * ON, strict=True)
    np.testing.assert_allclose(found["t"], 4 * B)


def test_new_inputs_functions_and_imports(fit, tmp_path):
    (tmp_path / "units.slic").write_text("real percent(real x) { return 100 * x; }")
    doses = pd.DataFrame({"dose": [1.0, 3], "at": ["Sion", "Chur"], "note": ["low", "high"]})
    source = """import "units.slic"; import hierarchy; data int M; data vector[M] dose; data factor<J>[M] at;
    vector[M] effect; for (i in 1:M) effect[i] = percent(response(dose[i], b)) + level[at[i]];"""
    found = fit.compute(source, doses, include_paths=[tmp_path])
    np.testing.assert_allclose(found["effect"], np.outer(B, [50, 75]) + LEVEL[:, [2, 1]])
    assert found.table("effect")[["dose", "at", "note"]].to_dict() == doses.to_dict()


def test_what_depends_on_imputed_values_is_not_computed_without_them():
    source = "data int N; data vector[N] x; real m ~ normal(0, 1); x ~ normal(m, 1); real centre = mean(x);"
    with pytest.raises(SlicStanError, match="do not include `centre`"):
        fit_with_draws(source, {"x": [1, np.nan]}, {"m": B}).compute("real c = m + centre;")


def test_a_grid_stands_beside_its_curve(fit):
    table = fit.compute("vector[3] t = linspaced_vector(3, 0, 2); vector[3] curve = exp(b * t);").table("curve")
    np.testing.assert_allclose(table[["t", "mean"]], np.c_[[0, 1, 2], np.exp(np.outer(B, [0, 1, 2])).mean(axis=0)])


def test_new_random_values_are_drawn_given_each_draw(fit):
    source = "real one = wobble(10 * b); real two ~ normal(one, 2); real three = normal_rng(b, 3);"
    found = fit.compute(source, seed=1)
    for shocks in (found["one"] - 10 * B, (found["two"] - found["one"]) / 2, (found["three"] - B) / 3):
        assert stats.kstest(shocks, "norm").pvalue > 0.001
    np.testing.assert_array_equal(fit.compute(source, seed=1)["two"], found["two"])


def test_a_prediction_can_be_computed_on(fit):
    prediction = fit.predict({"town": ["Bern", "Bern"], "x": [0, 3]}, expected=True, seed=1)
    np.testing.assert_allclose(prediction.compute("real gap = y[2] - y[1];")["gap"], 3 * B * ON, atol=1e-12)
    with pytest.raises(SlicStanError, match="a prediction does not keep the value that it used"):
        prediction.compute("real at = b * centre;")


def test_a_number_that_could_be_a_label_is_pointed_out():
    source = "data int N, J; data factor<J>[N] dose; vector[J] u ~ normal(0, 1); data vector[N] y ~ normal(u[dose], 1);"
    fit = fit_with_draws(source, {"dose": [0, 1, 5], "y": [0, 0, 0]}, {"u": LEVEL})
    with pytest.warns(UserWarning, match="the index 1 is a place along `J`"):
        found = fit.compute('real gap = u["1"] - u[1];')
    np.testing.assert_allclose(found["gap"], LEVEL[:, 1] - LEVEL[:, 0])


@pytest.mark.parametrize(
    ("source", "data", "message"),
    [
        ("b ~ normal(1, 1);", None, "would change the posterior"),
        ("real c = 2 * b; target += -c;", None, "would change the posterior"),
        ("real c = b; pull(c);", None, "would change the posterior"),
        ("data real more ~ normal(b, 1);", {"more": 1}, "would change the posterior"),
        ("real c; real d = c + b;", None, "`c` is a new parameter, and cannot be drawn"),
        ("real<lower=0> c ~ normal(b, 1);", None, "`c` is a new parameter, and cannot be drawn"),
        ("real c ~ normal(b, 1); c ~ normal(0, 1);", None, "`c` is a new parameter, and cannot be drawn"),
        ('real c = b; if (b < 0) reject("negative");', None, "negative"),
        ("real<lower=0> c = b;", None, "c must be at least 0"),
        ("level[1] = 0;", None, "`level` belongs to the fit"),
        ("real c; (c, b) = (1, 2);", None, "`b` belongs to the fit"),
        ("real c = b; for (b in 1:2) c += b;", None, "`b` is already declared"),
        ("real b = 1;", None, "The model already has `b`"),
        ("real c = target();", None, "density is not known here"),
        ("real c = mu[1];", None, "do not include `mu`"),
        ("real c = b * x[1];", {"x": [9, 9, 9, 9]}, "would change `x`"),
        ("real c = b;", {"x": [9, 9, 9, 9]}, "The data give `x`"),
        ("data factor<J> at; real c = level[at];", {"at": "Thun"}, "Thun"),
        ('real c = level["bern"];', None, "Did you mean 'Bern'"),
        ('real c = b * x["Bern"];', None, "an axis that has no labels"),
        ('real c = b * "Bern";', None, "can stand only as an index"),
        ("real c = levels[1];", None, "Did you mean `level`"),
        ("", None, "compute nothing"),
    ],
)
def test_refusals(fit, source, data, message):
    with pytest.raises(SlicStanError, match=message):
        fit.compute(source, data)


def test_a_column_of_the_rows_is_put_in_the_order_of_the_groups():
    rows = ROWS[:3].assign(people=[1, 10, 100])
    fit = fit_with_draws(SOURCE, rows, {"level": LEVEL})
    found = fit.compute("data vector[J] people; real total = dot_product(people, level);")
    np.testing.assert_allclose(found["total"], LEVEL @ [10, 100, 1])


def test_a_column_that_differs_within_a_group_is_refused(fit):
    with pytest.raises(SlicStanError, match="`w` does not have one value for each element of `J`"):
        fit.compute("data vector[J] w; real total = dot_product(w, level);")


def test_the_fits_other_columns_keep_their_labels():
    fit = fit_with_draws(SOURCE, ROWS.assign(sex=list("mffm"), year=[2021, 2019, 2021, 2021]), {"b": B})
    found = fit.compute("""data int S, Y; data factor<S>[N] sex; data factor<Y>[N] year;
    vector[Y] of_men = rep_vector(0, Y); for (n in 1:N) if (sex[n] == "m") of_men[year[n]] += b * x[n];""")
    assert found.table("of_men")["mean"].to_dict() == pytest.approx({"2019": 0, "2021": 5 * B.mean()})


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_table_for_the_fits_rows_must_have_their_order(fit):
    source = "data vector[N] w; real total = b * w[4];"
    np.testing.assert_allclose(fit.compute(source, ROWS)["total"], 4 * B)
    with pytest.raises(SlicStanError, match="not in the fit's order, as the column `town` shows"):
        fit.compute(source, ROWS[::-1])
    with pytest.warns(UserWarning, match="`x` does not replace"):
        fit.compute(source, ROWS.assign(x=7))


def test_sorted_values_do_not_take_the_labels(fit):
    found = fit.compute("""int[J] order = sort_indices_desc(level); vector[J] ranked = exp(level[order]);
    vector[J] looped; for (j in 1:J) looped[j] = level[order[j]]; vector[J] back = reverse(level);
    vector[J] behind = level[order[1]] - level + mean(ranked); vector[J] tails = reverse(cumulative_sum(back));""")
    labelled = [name for name in found if "Bern" in found.table(name).index]
    assert labelled == ["behind", "tails"] and found.summary("ranked").index[0] == "ranked[1]"
