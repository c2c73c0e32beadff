"""A fixed parameter says nothing of its parents, and keeps its bounds."""

import pytest
from scipy import stats
from support.laws import assert_law

from slicstan import Model, SlicStanError

HEAD = "real<lower=0> tau ~ exponential(1); vector[3] level; data vector[3] y ~ normal(level, 1);\n"


@pytest.mark.parametrize(
    "prior",
    [
        "level[1] ~ normal(0, 1); level[2:3] - level[1:2] ~ normal(0, tau);",
        "target += -0.5 * dot_self(level) / square(tau) - 3 * log(tau);",
        "level ~ normal(0, tau); target += -3 * normal_lccdf(-1 | 0, tau);",
        "for (n in 1:3) target += log_mix(0.5, normal_lpdf(level[n] | 0, tau), normal_lpdf(level[n] | 1, tau));",
    ],
)
def test_the_parent_keeps_its_prior_however_that_of_the_child_is_written(prior):
    drawn = Model(HEAD + prior).simulate(seed=1, fix={"level": [0, 30, 60]})
    assert_law(drawn["tau"], stats.expon())
    assert_law(drawn["y"][:, 2], stats.norm(60))


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ("level ~ normal(0, 5); target += -dot_self(level - tau);", "joint prior of it and of `tau`"),
        ("level / tau ~ std_normal(); target += -3 * log(tau);", "or the normaliser of that of `level`"),
    ],
)
def test_a_prior_that_cannot_be_taken_out_whole_is_refused(prior, words):
    with pytest.raises(SlicStanError, match=words):
        Model(HEAD + prior).simulate(fix={"level": [0, 3, 6]})


def test_bounds_that_the_data_or_other_parameters_give():
    model = Model("data real most; real<upper=most> a ~ normal(0, 1); real<lower=a> b ~ normal(0, 1);")
    for fix, words in (({"a": 3}, "`a` is 3"), ({"a": 1, "b": 0}, "`b` is 0")):
        with pytest.raises(SlicStanError, match=words):
            model.simulate({"most": 2}, fix=fix)
    with pytest.warns(UserWarning, match="the fixed `b` is outside its bounds"):
        model.simulate({"most": 2}, seed=1, draws=50, fix={"b": 0})
