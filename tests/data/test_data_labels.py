"""Labels belong to axes, and codes are no quantities."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
from support.labelled import TERMS, assert_names_do_not_matter

from slicstan import Model, SlicStanError
from slicstan.data.inputs import Leeway, read_inputs, saved_inputs
from slicstan.data.labels import near_labels
from slicstan.data.matching import by_label

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FACTOR = "data int N, J; data factor<J>[N] g; vector[J] a ~ normal(0, 1); target += a[g]; real b ~ normal(0, 1);"
PLAIN = FACTOR.replace("factor<J>", "int<lower=1, upper=J>")
TABLE = "data vector[J] u;"
IDS, WORDS = {"g": [330, 308, 9]}, {"g": ["z", "b", "m"]}


def inputs(source, data):
    return Model(source, optimize=False).stan_data(data)


def test_names_and_orders_do_not_matter():
    reached = set().union(*map(assert_names_do_not_matter, range(30)))
    assert reached >= {*TERMS, "ids", "small", "mixed", "dates", "text", "table keyed by g", "table keyed by name"}
    assert reached >= {"dict of rank 2", "pandas of rank 2", "square with a header alone"}


def test_the_cells_of_a_factor_are_labels(tmp_path):
    assert inputs(FACTOR, IDS) == {"N": 3, "J": 3, "g": [3, 2, 1]}
    (tmp_path / "ids.csv").write_text("g\n123456789012345679\n123456789012345678\n-4\n")
    assert inputs(FACTOR, tmp_path / "ids.csv")["g"] == [3, 2, 1]
    assert inputs("data int K; data factor<K + 1>[3] g;", IDS)["K"] == 2
    with pytest.raises(SlicStanError, match="`J` is 5, but `g` has 3 labels"):
        inputs(FACTOR, IDS | {"J": 5})


def test_saved_codes_are_not_coded_again():
    compiled = Model("data int K; data factor<K + 1>[2] g;")._draft
    assert saved_inputs(compiled, {"K": np.array(3), "g": np.array([4, 2])}).values["g"].tolist() == [4, 2]


def test_numbers_keep_their_places_on_an_axis_that_is_known_to_be_longer():
    assert inputs(FACTOR, {"g": [4, 1], "J": 5})["g"] == [4, 1]
    ratings = "data int<lower=1, upper=5>[3] y; simplex[5] p; y ~ categorical(p);"
    assert inputs(ratings, {"y": pd.Categorical([5, 1, 4])})["y"] == [5, 1, 4]


def test_plain_indices_keep_their_meaning():
    with pytest.warns(UserWarning, match="330 groups, and 327 of them are empty.*`factor<J>`"):
        assert inputs(PLAIN, IDS) == {"N": 3, "J": 330} | IDS
    with pytest.warns(UserWarning, match="327 of them are empty"):
        inputs("data int[3] g; vector[max(g)] a; target += a[g];", IDS)
    assert inputs(PLAIN, IDS | {"J": 330})["g"] == IDS["g"]
    with pytest.raises(SlicStanError, match="100,001 of the `J` groups would be empty"):
        inputs(PLAIN, {"g": [100_002]})
    with pytest.warns(UserWarning, match="order of its rows, not of `id`"):
        inputs(PLAIN + TABLE, [{"g": [1, 2]}, pd.DataFrame({"id": [2, 1], "u": [0.5, 0.7]})])


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"id": [308, 330, 9], "u": [2, 3, 1]}),
        {"u": pd.DataFrame({"g": [308, 330, 9], "value": [2, 3, 1]})},
        {"u": {"308": 2, "330": 3, "9": 1}},
        pd.DataFrame(IDS | {"u": [3, 2, 1]}),
    ],
)
def test_numbers_name_the_rows_of_a_table(table):
    assert inputs(FACTOR + TABLE, [IDS, table])["u"] == [1, 2, 3]


def test_a_table_may_repeat_a_group_or_add_one():
    assert inputs(PLAIN + TABLE, pd.DataFrame({"g": ["z", "b", "z"], "u": [2, 1, 2]}))["u"] == [1, 2]
    assert inputs(PLAIN + TABLE, {"g": ["z"], "u": {"z": 2, "b": 1}}) == {"N": 1, "J": 2, "g": [2], "u": [1, 2]}


@pytest.mark.parametrize(
    ("source", "data", "message"),
    [
        (FACTOR + TABLE, [IDS, pd.DataFrame({"id": [308, 331, 9], "u": 1})], "none is named '330'"),
        (PLAIN + TABLE, pd.DataFrame({"g": ["z", "b", "z"], "u": [2, 1, 3]}), "Two rows of `u` are named 'z'"),
        (FACTOR + TABLE, [{"g": [1, 2]}, pd.DataFrame({"rank": [2, 1], "u": [5, 6]})], "may or may not name"),
        (FACTOR + "data int base; target += a[base];", IDS | {"base": 1}, "never a code"),
        (FACTOR + "data int[1] h; target += a[h];", IDS | {"h": [1]}, "holds '1', which is no label"),
        ("data int[3] g; vector[2] a; target += a[g];", WORDS, "has 3 labels, but its axis has 2 places"),
    ],
)
def test_what_cannot_be_matched_is_an_error(source, data, message):
    with pytest.raises(SlicStanError, match=message):
        inputs(source, data)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (TABLE, {"u": [3, 1, 2]}, "no names along `J`.*b, m, z"),
        (TABLE, {"u": {"x": 1, "y": 2, "w": 3}}, "not the labels of `J`"),
        ("data vector[3] u; target += b * reverse(u)[g];", {"u": {"z": 1, "b": 2, "m": 3}}, "does not show"),
        ("a[2:J] ~ normal(a[1:J - 1], 1);", {}, "order of the groups of `g` matters.*b, m, z"),
    ],
)
def test_an_order_that_nobody_chose_gets_a_warning(text, data, message):
    with pytest.warns(UserWarning, match=message):
        inputs(PLAIN + text, WORDS | data)


def test_ids_on_an_axis_that_is_not_understood_get_a_warning():
    with pytest.warns(UserWarning, match="does not show"):
        inputs(FACTOR + "data vector[3] u; target += b * reverse(u)[g];", IDS | {"u": {330: 1, 9: 2, 308: 3}})


def test_inputs_with_the_same_names_are_matched_without_an_index():
    data = {"y": pd.Series({"a": 1, "b": 2}), "s": pd.Series({"b": 4, "a": 3})}
    assert inputs("data int J; data vector[J] y, s;", data) == {"J": 2, "y": [1, 2], "s": [3, 4]}
    design = [pd.DataFrame({"X_b": [1], "X_a": [2]}), {"s": {"a": 5, "b": 6}}]
    assert inputs("data matrix[1, 2] X; data vector[2] s; target += X * s;", design)["s"] == [6, 5]


@pytest.mark.parametrize(
    "text",
    [
        "target += b * g[1];",
        "target += b * (g[1] - 1);",
        "target += b * log(g[1]);",
        "target += b * mean(to_vector(g));",
        "if (g[1] == 2) target += b;",
        "if (g[1] > 0) target += b;",
        "if (g[1] < g[2]) target += b;",
        "for (k in 1:g[1]) target += b;",
        "target += sum(a[1:g[1]]);",
        "target += append_row(0, a)[g[1] + 1];",
        "b ~ normal(g[1], 1);",
        "real twice(int k) { return 2 * k; } int[N] h = g; target += b * twice(h[1]);",
    ],
)
def test_any_other_use_of_a_code_is_refused_or_shows_the_coding(text):
    with pytest.raises(SlicStanError, match="`g` is a factor, but here it is"):
        inputs(FACTOR + text, WORDS)
    with pytest.warns(UserWarning, match="'b' is 1, 'm' is 2, 'z' is 3"):
        assert inputs(PLAIN + text, WORDS)["g"] == [3, 1, 2]


def test_labels_that_are_numbers_are_ranked_only_against_their_own_axis():
    assert inputs(FACTOR + "data factor<J> last; if (g[1] <= last) target += b;", IDS | {"last": 308})["last"] == 2
    for text in ("data int last; if (g[1] <= last) target += b;", "for (k in 1:g[1]) target += b;"):
        with pytest.raises(SlicStanError, match="`g` is a factor"):
            inputs(FACTOR + text, IDS | {"last": 308})


def test_an_index_may_also_reach_the_start_of_a_longer_array():
    source = "data int M, J; vector[M] c; data factor<J>[3] g; vector[J] a; target += c[g] + a[g];"
    assert inputs(source, WORDS | {"M": 5}) == {"M": 5, "J": 3, "g": [3, 1, 2]}


@pytest.mark.parametrize(
    "text",
    [
        "if (g[1] == g[2]) target += b;",
        "for (j in 1:J) if (g[1] != j) target += a[j];",
        'if (g[1] < 1 || g[1] > J) reject("bad index ", g[1]);',
        "vector[max(g)] c ~ normal(0, 1); target += c[g];",
        "g ~ categorical_logit(a);",
    ],
)
def test_the_uses_of_a_code_that_are_understood(text):
    assert inputs(FACTOR + text, WORDS)["g"] == [3, 1, 2]


def test_no_code_is_zero_and_categories_that_are_numbers_stay_numbers():
    source = "data int<lower=0>[2] k; real b; target += b * (k[1] == 0);"
    with pytest.raises(SlicStanError, match=r"compared with a number\. Write 0 and 1"):
        inputs(source, {"k": ["no", "yes"]})
    assert inputs("data int<lower=1>[2] k; real b; target += b * k[1];", {"k": pd.Categorical([20, 5])})["k"] == [20, 5]


def test_row_numbers_are_no_matrix():
    table = pd.DataFrame({"X": [4, 7], "X1": [0.1, 0.2], "X2": [0.3, 0.4]})
    with pytest.warns(UserWarning, match="taken for row numbers"):
        assert inputs("data int N, K; data matrix[N, K] X;", table)["X"] == [[0.1, 0.3], [0.2, 0.4]]


def test_labels_that_were_saved_under_another_name():
    compiled = Model("data int N; data int[N] g, h; vector[3] a; target += a[h] - a[g];")._draft
    saved = {"g_level": ["x", "y", "z"], "h_level": ["x", "y", "z"]}
    leeway = Leeway(labels=saved, coded={"g": "g_level", "h": "h_level"})
    assert read_inputs(compiled, {"g": ["z"], "h": ["y"]}, leeway).values["h"].tolist() == [2]
    saved["h_level"] = ["y", "z"]
    with pytest.raises(SlicStanError, match="coded apart"):
        read_inputs(compiled, {"g": ["z"], "h": ["y"]}, leeway)


def test_inputs_that_cannot_share_a_literal_axis_are_coded_apart():
    compiled = Model("data int[2] sex, smokes; matrix[2, 2] a; target += a[1, sex] + a[2, smokes];")._draft
    with pytest.warns(UserWarning, match="each has codes of its own"):
        fit = read_inputs(compiled, {"sex": ["m", "f"], "smokes": ["no", "yes"]})
    new = read_inputs(
        compiled, {"sex": ["m", "m"], "smokes": ["yes", "no"]}, Leeway(labels=fit.labels, coded=fit.coded)
    )
    assert [each.values[name].tolist() for each in (fit, new) for name in fit.coded] == [[2, 1], [1, 2], [2, 2], [2, 1]]


def test_an_index_on_its_own_axis_lists_the_groups_only_if_nothing_else_names_its_rows():
    source = (
        "data int J; data factor<J>[J] rival; vector[J] a; for (j in 2:J) a[j] ~ normal(a[rival[j]] + a[j - 1], 1);"
    )
    assert inputs(source, {"rival": {2003: 2001, 2001: 2002, 2002: 2003}})["rival"] == [2, 3, 1]
    with pytest.warns(UserWarning, match="as it lists them: 2003, 2001, 2002"):
        assert inputs(source, {"rival": [2003, 2001, 2002]})["rival"] == [1, 2, 3]


def test_near_labels():
    new = ["bern", "StGallen", "Zurich", "Lausane", "Sion", "s18", "0308", "site 12"]
    old = ["Bern", "St Gallen", "Zürich", "Lausanne", "s17", "308", "site 11"]
    assert near_labels(new, old) == {
        "bern": "Bern", "StGallen": "St Gallen", "Zurich": "Zürich", "Lausane": "Lausanne", "0308": "308"
    }  # fmt: skip


def test_a_value_is_matched_on_every_axis():
    labels, frame = [["9", "30"], ["p", "q"]], pd.DataFrame([[4, 3], [2, 1]], index=[30, 9], columns=["q", "p"])
    pairs = frame.stack()
    for value in (frame, frame.to_dict("index"), pairs, pairs.to_dict(), xarray.DataArray(frame), [[1, 2], [3, 4]]):
        assert by_label("m", value, labels) == [[1, 2], [3, 4]]
    assert by_label("m", frame, [None, None]) == [[4, 3], [2, 1]]
    assert by_label("m", pl.DataFrame({"q": [2, 4], "p": [1, 3]}), labels) == [[1, 2], [3, 4]]
    assert by_label("v", pd.Series([5, 6]), labels[:1]) == [5, 6]
    for wrong in ({1: 0, 2: 0}, {9: 0}, pd.Series([0, 0], index=[1, 2])):
        with pytest.raises(SlicStanError, match="not its own"):
            by_label("v", wrong, labels[:1])


def test_a_plain_int_counts_labels_that_are_text_and_is_told_how():
    with pytest.warns(UserWarning, match="So it counts them: 'b' is 1, 'm' is 2, 'z' is 3"):
        assert inputs(PLAIN + "data int base; target += a[base];", WORDS | {"base": 2})["base"] == 2
    model = Model(PLAIN.replace("target += a[g];", "data vector[N] y ~ normal(a[g], 1e-3);"))
    fit = model.sample(WORDS | {"y": [3, 1, 2]}, seed=1)
    with pytest.warns(UserWarning, match="So it counts them"):
        assert fit.predict({"g": [3, 1]})["y"].mean(axis=0) == pytest.approx([3, 1], abs=1e-3)
