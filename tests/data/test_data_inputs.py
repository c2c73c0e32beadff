"""Sizes, labels and checks, whatever the source."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from slicstan import Model, SlicStanError
from slicstan.data.inputs import Leeway, read_inputs

GROUPS = "data int N; data int J; data int<lower=1, upper=J>[N] g; vector[J] a ~ normal(0, 1);"


def inputs(source, data):
    return Model(source).stan_data(data)


def test_sizes_come_from_shapes():
    source = "data int N; data int K; data real[N - 1] a; data real[2 * N * K] b; data matrix[K, 0] c;"
    assert inputs(source, {"a": [1, 2], "b": np.zeros(12)}) == {
        "N": 3, "K": 2, "a": [1, 2], "b": [0] * 12, "c": [[], []]
    }  # fmt: skip
    assert inputs("data int N; data vector[N] y;", {"y": 3}) == {"N": 1, "y": [3]}
    assert inputs("data int N; for (n in 1:N) { data real y; }", {"y": [1, 2]})["N"] == 2


def test_a_size_that_the_data_do_not_fix_is_not_guessed():
    with pytest.raises(SlicStanError, match="`N` is missing"):
        inputs("data int N; data real[N %/% 2] y;", {"y": [1, 2]})
    with pytest.raises(SlicStanError, match="`n` is missing"):
        inputs("data int n; data int<lower=0, upper=n>[2] k; real p; k ~ binomial(n, p);", {"k": [3, 5]})


def test_the_largest_index_gives_way_to_a_shape():
    assert inputs(GROUPS, {"g": [1, 3]})["J"] == 3
    assert inputs(GROUPS + "data vector[J] u;", {"g": [1, 3], "u": np.zeros(5)})["J"] == 5


def test_ints():
    found = inputs("data int n; data int[2] b;", {"n": 3.0, "b": [True, np.False_]})
    assert (found, type(found["n"])) == ({"n": 3, "b": [1, 0]}, int)
    for wrong in (3.5, 2**31, np.inf, 10**400, "three", None, {}, [[1], [1, 2]], 1j):
        with pytest.raises(SlicStanError, match="`n`"):
            inputs("data int n;", {"n": wrong})


def test_sources_merge_unless_they_conflict():
    source = "data int N; data real[N] y; data real s;"
    table = pd.DataFrame({"y": [1, 2], "s": [5, 5], "n": [8, 9]})
    assert inputs(source, [table, {"y": [1.0, 2.0], "n": 0}]) == {"N": 2, "y": [1, 2], "s": 5}
    with pytest.raises(SlicStanError, match="`y` is given twice"):
        inputs(source, [table, {"y": [1, 3]}])


def test_order_of_labels():
    words = ["mid", "low", "mid"]
    assert inputs(GROUPS, {"g": words}) == {"N": 3, "J": 2, "g": [2, 1, 2]}
    order = ["none", "mid", "low"]
    for own in (pd.Categorical(words, order), pl.Series(words, dtype=pl.Enum(order))):
        assert inputs(GROUPS, {"g": own}) == {"N": 3, "J": 3, "g": [2, 3, 2]}
    assert inputs(GROUPS, {"g": pd.Categorical([2020, 1990])})["g"] == [2, 1]
    assert inputs("data int<lower=0, upper=1>[2] y;", {"y": pd.Categorical([1, 0])})["y"] == [1, 0]
    with pytest.raises(SlicStanError, match="`J` is 4, but `g` has 2 labels"):
        inputs(GROUPS, {"g": words, "J": 4})
    with pytest.raises(SlicStanError, match="Write 0 and 1"):
        inputs("data int<lower=0, upper=1>[2] y;", {"y": ["no", "no"]})


def test_labels_that_nearly_agree_get_a_warning():
    with pytest.warns(UserWarning, match="'Bern' and 'bern'"):
        assert inputs(GROUPS, {"g": ["bern", "Bern"]})["J"] == 2


def test_inputs_with_one_bound_share_their_codes():
    games = {"home": ["b", "c"], "away": ["a", "b"]}
    found = inputs("data int T; data int<lower=1, upper=T>[2] home; data int<T>[2] away;", games)
    assert found == {"T": 3, "home": [2, 3], "away": [1, 2]}
    unbounded = "data int T; data int[2] home; data int[2] away; vector[T] a; real gap = a[home[1]] - a[away[1]];"
    assert inputs(unbounded, games) == found
    with pytest.raises(SlicStanError, match="code it separately"):
        inputs("data int[2] home; data int[2] away;", games)


def test_known_labels_keep_their_codes():
    found = read_inputs(Model(GROUPS)._compiled, {"g": ["c", "a"]}, Leeway(labels={"J": ("b", "c")}))
    assert (found.values["g"].tolist(), found.values["J"], found.labels["J"]) == ([2, 3], 3, ("b", "c", "a"))


def test_rows_about_groups_follow_their_labels():
    source, rows = GROUPS + "data vector[J] u;", pd.DataFrame({"g": ["b", "a", "b"]})
    for groups in ({"u": pd.Series({"b": 2.0, "a": 1.0})}, pd.DataFrame({"name": ["b", "a"], "u": [2, 1]})):
        assert inputs(source, [rows, groups])["u"] == [1, 2]
    found = inputs(source, [rows, pd.DataFrame({"g": ["c", "b", "a"], "u": [3, 2, 1]})])
    assert found == {"N": 3, "J": 3, "g": [2, 1, 2], "u": [1, 2, 3]}
    with pytest.raises(SlicStanError, match="none is named 'a'"):
        inputs(source, [rows, {"u": pd.Series({"b": 2.0, "A": 1.0})}])


def test_a_list_of_the_groups_keeps_its_order():
    source = "data int J; data int<lower=1, upper=J>[J] school; data vector[J] y;"
    table = {"school": ["b", "c", "a"], "y": [2, 3, 1]}
    for data in (table, pd.DataFrame(table)):
        found = read_inputs(Model(source)._compiled, data)
        assert (found.values["school"].tolist(), found.values["y"].tolist()) == ([1, 2, 3], [2, 3, 1])
        assert found.labels["J"] == ("b", "c", "a")


def test_sorted_labels_of_an_ordinal_outcome_get_a_warning():
    source = "data int[3] y; ordered[2] c; for (n in 1:3) y[n] ~ ordered_logistic(0, c);"
    with pytest.warns(UserWarning, match="high < low < mid"):
        inputs(source, {"y": ["low", "mid", "high"]})


def test_all_faults_come_together():
    source = GROUPS + "data real<lower=0>[N] weight; data int[N] count; data vector[N] height; data real[N] age;"
    source += "real older ~ normal(max(age), 1);"
    table = pd.DataFrame(
        {"g": [0, 1, 2], "weight": [1, -2, -3], "count": [1, 2, 3.5], "hieght": 1, "age": [1, None, 3]}
    )
    with pytest.raises(SlicStanError) as caught:
        inputs(source, table)
    g, weight, count, height, age = (error.message for error in (caught.value, *caught.value.others))
    assert all(part in g for part in ("row 1, column `g`", "array[N] int<lower=1, upper=J>", "start at 0"))
    assert all(part in weight for part in ("row 2", "at least 0", "`weight[3]`", "real<lower=0>"))
    assert "row 3" in count and "3.5" in count
    assert "`hieght`" in height
    assert "row 2, column `age`" in age and "missing" in age


def test_tuples_and_complex_numbers():
    source = "data int N; data tuple(int, vector[N]) t; data array[2] tuple(real, int) s; data complex_vector[2] z;"
    data = {"t": {"1": 3, "2": [1.5, 2]}, "s": [{"1": 0.5, "2": 1}, {"1": 1.5, "2": 2}], "z": [[1, 2], [3, 4]]}
    assert inputs(source, data) == data | {"N": 2}
    assert inputs(source, {"t": (3, [1.5, 2]), "s": [(0.5, 1), (1.5, 2)], "z": [1 + 2j, 3 + 4j]}) == data | {"N": 2}
    with pytest.raises(SlicStanError, match=r"no `t\.2`"):
        inputs(source, data | {"t": {"1": 3}})


@pytest.mark.parametrize(
    ("source", "value", "lacking"),
    [
        ("data tuple(real, int) x; real y = x.1;", {"1": 5, "2": 2}, "tuples"),
        ("data complex x; real y = get_real(x);", [1, 2], "complex"),
    ],
)
def test_tuples_and_complex_inputs_reach_the_engine_which_names_what_it_lacks(source, value, lacking):
    with pytest.raises(SlicStanError, match=lacking):
        Model(source + "real m ~ normal(0, 1); y ~ normal(m, 1);").sample({"x": value}, engine="stanli")


COLUMN = "data int[3] y; real<lower=0, upper=1> p; simplex[2] w;"


@pytest.mark.parametrize(
    ("text", "use"),
    [
        ("y ~ bernoulli(p);", "an outcome of `bernoulli`. Write 0 and 1"),
        ("y ~ bernoulli_logit_glm(rep_matrix(1, 3, 2), 0, w);", "an outcome of `bernoulli_logit_glm`"),
        ("for (v in y) v ~ poisson(p) T[1, ];", "an outcome of `poisson`. Write numbers"),
        ("for (n in 1:3) target += log_mix(p, poisson_lpmf(y[n] | 1), poisson_lpmf(y[n] | 9));", "an outcome"),
        ("target += neg_binomial_2_lccdf(y | p, 1);", "an outcome"),
        ("int[3] z; for (n in 1:3) z[n] = y[n]; head(z, 2) ~ poisson(p);", "an outcome"),
        ("int s = 0; for (n in 1:3) s += y[n]; s ~ binomial(3, p);", "an outcome"),
        ("real own_lpmf(int k, real r) { return poisson_lpmf(k | r); } for (n in 1:3) y[n] ~ own(p);", "an outcome"),
        ("real own_lpmf(int k, real r) { return k * log(r) - r - lgamma(k + 1); } y[1] ~ own(p);", "a count"),
        ("y[1:2] ~ multinomial(w);", "an outcome"),
        ("y ~ discrete_range(0, 3);", "an outcome"),
        ("y ~ normal(p, 1);", "an outcome"),
        ("{1, 0, 1} ~ binomial(y, p);", "a number of trials"),
        ("int k = binomial_rng(y[1] + y[2], p);", "a number of trials"),
        ("for (n in 1:3) target += y[n] ? log(p) : log1m(p);", "a condition"),
    ],
)
def test_text_is_no_quantity(text, use):
    for words in (["no", "no", "no"], ["yes", "no", "yes"], pd.Categorical(["<5", "<5", "<5"])):
        with pytest.raises(SlicStanError, match=f"would be coded from 1, but this input is {use}"):
            inputs(COLUMN + text, {"y": words})


@pytest.mark.parametrize(
    "text",
    [
        "y ~ categorical(w);",
        "y ~ discrete_range(1, 2);",
        "{4, 0, 2} ~ poisson(w[y]);",
        "data int[2] k; k[y] ~ binomial(k[y], p);",
        "for (n in 1:3) y[n] - 1 ~ bernoulli(p);",
        "int[3] z = y; for (n in 1:3) z[n] -= 1; z ~ bernoulli(p);",
        "int k = y[1]; target += w[k]; k = 4; k ~ poisson(p);",
        "real own_lpmf(int k, vector q) { return log(q[k]); } for (n in 1:3) y[n] ~ own(w);",
    ],
)
@pytest.mark.filterwarnings("error")
def test_text_stays_labels_where_codes_are_meant(text):
    assert inputs(COLUMN + text, {"y": ["yes", "no", "yes"], "k": [1, 1]})["y"] == [2, 1, 2]


def test_categories_that_are_counts_keep_their_numbers_and_ratings_are_scores():
    counts = "data int<lower=1>[2] y; real r; y ~ poisson(r) T[1, ];"
    assert inputs(counts, {"y": pd.Categorical([7, 3])})["y"] == [7, 3]
    ratings = pd.Categorical(["good", "bad"], ["bad", "fair", "good"])
    assert inputs("data int<lower=1, upper=3>[2] y; real m; y ~ normal(m, 1);", {"y": ratings})["y"] == [3, 1]
    with pytest.raises(SlicStanError, match="an outcome of `poisson`"):
        inputs("data tuple(int[1], real) t; real r; t.1 ~ poisson(r);", {"t": (["few"], 1)})
