"""`table`, against pandas on the same draws."""

import numpy as np
import pandas as pd
import pytest
from support.chosen_fits import fit_with_draws

import slicstan
from slicstan import SlicStanError

SOURCE = """data int N, J; data factor<J>[N] town; data vector[N] x; data vector[J] height;
vector[J] level ~ normal(height, 1); vector[N] mu = level[town] + x; data vector[N] y ~ normal(mu, 1);"""
ROWS = pd.DataFrame(
    {
        "town": ["Sion", "Bern", "Chur", "Bern", "Sion"],
        "x": [0.5, 1, 2, 3, 4],
        "y": [1, 2, 3, 4, 5],
        "sex": pd.Categorical(["m", "f", "m", None, "m"], ["m", "f"]),
        "count": [1, 2, 0, 4, 5],
        "day": pd.date_range("2024-03-01", periods=5),
        "tongue": ["fr", "de", "de", "de", "fr"],
        "sd": 1.5,
    }
)
TOWNS = pd.DataFrame({"town": ["Sion", "Bern", "Chur"], "height": [5, 6, 7], "side": list("WWE"), "size": [3, 13, 4]})
LEVEL = np.random.default_rng(1).normal(size=(40, 3))
MU = LEVEL[:, [2, 0, 1, 0, 2]] + ROWS.x.to_numpy()


def fitted(data):
    return fit_with_draws(SOURCE, data, {"level": LEVEL, "mu": MU})


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "towns.fit"
    fitted([ROWS, TOWNS]).save(path)
    return slicstan.load(path)


def assert_row(row, draws, prob=0.9):
    ends = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2])
    np.testing.assert_allclose(row.iloc[-4:].to_numpy(float), [draws.mean(), draws.std(ddof=1), *ends])


def test_rows_stand_beside_their_columns(fit):
    table = fit.table("mu", prob=0.95)
    assert list(table.columns[-4:]) == ["mean", "sd", "q2.5", "q97.5"]
    for column in ("town", "x", "count", "day", "tongue"):
        assert table[column].tolist() == ROWS[column].tolist()
    assert table["sd (data)"].tolist() == [1.5] * 5 and table.index.equals(ROWS.index)
    assert_row(table.loc[3], MU[:, 3], 0.95)


def test_groups_stand_beside_their_labels_and_their_own_table(fit):
    table = fit.table("level")
    assert table.index.name == "town"
    assert table[["height", "side", "size"]].to_dict("index") == TOWNS.set_index("town").to_dict("index")
    assert_row(table.loc["Sion"], LEVEL[:, 2])


def test_averages_are_taken_within_each_draw(fit):
    table = fit.table("mu", by="sex", weights="count")
    assert table.index[:2].tolist() == ["m", "f"] and pd.isna(table.index[2])
    assert_row(table.iloc[0], (MU[:, 0] + 5 * MU[:, 4]) / 6)
    assert_row(table.iloc[2], MU[:, 3])
    assert_row(fit.table("mu", weights="count").iloc[0], MU @ ROWS["count"] / 12)
    assert_row(fit.table("mu", by=[]).iloc[0], MU.mean(axis=1))
    assert_row(fit.table("mu", by=["tongue", "town"]).loc["de", "Bern"], MU[:, [1, 3]].mean(axis=1))


def test_a_column_is_found_through_an_index(fit):
    assert_row(fit.table("mu", by="side").loc["W"], MU[:, [0, 1, 3, 4]].mean(axis=1))
    assert_row(fit.table("level", by="tongue", weights="size").loc["de"], LEVEL[:, :2] @ [13, 4] / 17)


def test_columns_in_a_mapping_or_a_file_serve_too(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    more = {
        "height": {"Sion": 5, "Chur": 7, "Bern": 6},
        "size": {"Chur": 4, "Sion": 3, "Bern": 13},
        "half": list("aabbb"),
    }
    fit = fitted([tmp_path / "rows.csv", more | {"unnamed": [1, 2, 3]}, TOWNS[["town", "side"]]])
    assert_row(fit.table("level", by="side", weights="size").loc["W"], LEVEL[:, [0, 2]] @ [13, 3] / 16)
    assert_row(fit.table("mu", by="half").loc["a"], MU[:, :2].mean(axis=1))
    assert fit.table("mu")["day"].tolist() == ROWS.day.tolist()
    with pytest.raises(SlicStanError, match="no column `unnamed`"):
        fit.table("level", weights="unnamed")


def test_a_prediction_has_the_columns_of_its_own_rows(fit):
    assert_row(fit.predict(expected=True).table("y", by="tongue").loc["fr"], MU[:, [0, 4]].mean(axis=1))
    cells = pd.DataFrame({"town": ["Chur", "Sion", "Bern", "Bern", "Bern"], "x": 0, "people": [12, 30, 10, 0, 0]})
    found = fit.predict(cells, expected=True)
    assert_row(found.table("y", by="side", weights="people").loc["W"], LEVEL[:, [2, 0]] @ [0.75, 0.25])
    with pytest.raises(SlicStanError, match="no column `tongue`"):
        found.table("y", by="tongue")


@pytest.mark.filterwarnings("error:.*is not an input")
def test_weights_beside_new_inputs_are_not_taken_for_a_slip(fit):
    found = fit.predict({"town": ["Sion", "Bern"], "x": [0, 0], "people": [3, 1]}, expected=True)
    assert_row(found.table("y", weights="people").iloc[0], LEVEL[:, [2, 0]] @ [0.75, 0.25])


def test_drawn_categories_are_counted_and_not_averaged():
    source = "data int N, K; simplex[K] p; data factor<K>[N] y ~ categorical(p);"
    fit = fit_with_draws(source, {"y": ["b", "a", "c"]}, {"p": [[0.0, 0, 1], [1, 0, 0], [1, 0, 0], [1, 0, 0]]})
    assert fit.predict(seed=1).table("y", by=[])["mean"].to_dict() == pytest.approx({"a": 0.75, "b": 0, "c": 0.25})


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("nu", {}, "no output `nu`"),
        ("mu", {"by": "sexx"}, "Did you mean `sex`"),
        ("level", {"by": "x"}, "`x` does not have one value for each element of `level`"),
        ("mu", {"weights": "tongue"}, "are text, not numbers"),
        ("mu", {"weights": [1, 2, 3, 4, 5]}, "must be the name of a column"),
        ("mu", {"by": ROWS.tongue}, "must be a name, or a list of names"),
        ("mu", {"prob": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests(fit, name, options, message):
    with pytest.raises(SlicStanError, match=message):
        fit.table(name, **options)


def test_bad_weights():
    fit = fitted([ROWS.assign(gap=[1, np.nan, 1, 1, 1], debt=[1, 1, -2, 1, 1]), TOWNS])
    for weights, message in [("gap", "missing in row 2"), ("debt", "-2 in row 3")]:
        with pytest.raises(SlicStanError, match=message):
            fit.table("mu", weights=weights)
    with pytest.warns(UserWarning, match="`count` is 0 throughout 1 group"):
        assert fit.table("mu", by="town", weights="count")["mean"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("ids", [list("vwxyz"), [3, 1, 2, 5, 4]])
def test_another_table_of_the_rows_is_joined_by_its_ids(ids):
    rows = ROWS.assign(id=ids)
    counts = rows[["id", "count"]][::-1].reset_index(drop=True)
    found = fitted([rows[["id", "town", "x", "y"]], counts, TOWNS]).table("mu", weights="count")
    assert found["mean"].item() == pytest.approx(np.average(MU.mean(axis=0), weights=ROWS["count"]))


def test_a_series_with_the_index_in_another_order_is_not_paired_by_place():
    def weighted(rows, counts):
        data = {name: rows[name] for name in ("town", "x", "y")} | {"count": counts}
        return fitted([data, TOWNS]).table("mu", weights="count")["mean"].item()

    right, named = np.average(MU.mean(axis=0), weights=ROWS["count"]), ROWS.set_axis(list("vwxyz"))
    assert weighted(named, named["count"][::-1]) == pytest.approx(right)
    assert weighted(ROWS.set_axis([9, 2, 0, 7, 5]), ROWS["count"]) == pytest.approx(right)
    with pytest.raises(SlicStanError, match="no column `count` that is known to go with"):
        weighted(ROWS, ROWS["count"][::-1])
    with pytest.raises(SlicStanError, match="no column `count` that is known to go with"):
        fitted([ROWS[["town", "x", "y"]], ROWS[["count"]][::-1], TOWNS]).table("mu", weights="count")
