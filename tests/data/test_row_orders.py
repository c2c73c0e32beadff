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
