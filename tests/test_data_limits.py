"""A small slip in the data cannot use up the memory."""

import pytest

from slicstan import Model, SlicStanError, limits


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("y <- 1:1e9", limits.R_RANGES),
        ("y <- c(1:2, integer(19999999))", limits.R_RANGES),
        ("y <- " + "c(" * 50_000, limits.R_DEPTH),
        ("y <- " + "1:" * 50_000, limits.R_DEPTH),
    ],
    ids=["a range", "several ranges", "calls", "colons"],
)
def test_a_short_r_dump_cannot_fill_the_memory(tmp_path, text, limit):
    (tmp_path / "data.R").write_text(text)
    with pytest.raises(SlicStanError, match=limit.topic):
        Model("data int N; data real[N] y;").stan_data(tmp_path / "data.R")


def test_a_huge_variable_is_refused_before_the_engine_starts():
    model = Model("data int N; int M = N + 1;\nmatrix[N, M] a; to_vector(a) ~ normal(0, 1);")
    with pytest.raises(SlicStanError, match="10,000,100,000 numbers, `a` is past the limit on the size") as caught:
        model.sample({"N": 100_000})
    assert caught.value.line == 2
