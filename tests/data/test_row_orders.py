"""Series whose row numbers come in two orders."""

import pandas as pd
import pytest

from slicstan import Model

MODEL = "data int N; data vector[N] x, y; real b ~ normal(0, 1); y ~ normal(b * x, 1);"
FRAME = pd.DataFrame({"x": [1.0, 2, 3], "y": [4.0, 5, 6]}, index=[2, 0, 1])


def test_one_index_in_two_orders_is_pointed_out():
    with pytest.warns(UserWarning, match="`x` and `y` have one index in two orders"):
        data = Model(MODEL).stan_data({"x": FRAME.x, "y": FRAME.y.sort_index()})
    assert list(data["y"]) == [5, 6, 4]


@pytest.mark.filterwarnings("error")
def test_columns_of_one_shuffled_frame_stay_in_its_order():
    assert list(Model(MODEL).stan_data({"x": FRAME.x, "y": FRAME.y})["y"]) == [4, 5, 6]


@pytest.mark.parametrize(
    "data",
    [
        {"x": FRAME.x, "w": pd.Series([1.0, 2]), "y": FRAME.y.sort_index()},
        [FRAME[["x"]], {"w": [1, 2], "y": FRAME.y.sort_index()}],
        [FRAME[["x"]], FRAME[["y"]].sort_index(), {"w": [1, 2]}],
    ],
    ids=["another between", "frame and series", "two frames"],
)
def test_two_orders_are_pointed_out_wherever_they_stand(data):
    with pytest.warns(UserWarning, match="have one index in two orders"):
        Model(f"{MODEL} data vector[2] w; w ~ normal(b, 1);").stan_data(data)


def test_an_index_with_a_name_is_pointed_out_too():
    frame = FRAME.rename_axis("id")
    with pytest.warns(UserWarning, match="have one index in two orders"):
        Model(MODEL).stan_data({"x": frame.x, "y": frame.y.sort_index()})


@pytest.mark.filterwarnings("error")
def test_an_index_of_labels_is_matched_with_no_warning():
    source = (
        "data int N, J; data factor<J>[N] g; data vector[J] x, y; real b ~ normal(0, 1); y[g] ~ normal(b * x[g], 1);"
    )
    frame = FRAME.set_axis([30, 10, 20])
    data = Model(source).stan_data({"g": [10, 20, 30], "x": frame.x, "y": frame.y.sort_index()})
    assert (list(data["x"]), list(data["y"])) == ([2, 3, 1], [5, 6, 4])
