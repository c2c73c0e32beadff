"""A norm of parameters is a prior, whatever scalars it is multiplied by."""

import numpy as np
import pytest
from scipy import stats
from support.chosen_fits import fit_at

from slicstan import Model, SlicStanError

MODEL = "data int N; data vector[N] y; data real lambda; vector[2] b ~ normal(0, 2); y ~ normal(sum(b), 1);"
DATA = {"y": [1.0, 2, 4], "lambda": 2.0}


@pytest.mark.parametrize(
    "penalty",
    [
        "target += -lambda * dot_self(b);",
        "target += -lambda * N * sum(abs(b));",
        "for (k in 1:2) target += -0.5 * lambda * b[k]^2;",
        "real gap = b[1] - b[2]; target += -square(gap) / lambda;",
    ],
)
def test_a_penalty_is_no_part_of_the_likelihood(penalty):
    terms = fit_at(MODEL + penalty, DATA, b=[1.0, 0.5]).log_likelihood()["y"][0]
    np.testing.assert_allclose(terms, stats.norm(1.5).logpdf(DATA["y"]))


def test_a_penalty_shapes_the_prior():
    drawn = Model(MODEL + "target += -lambda * dot_self(b);").simulate(DATA, seed=1)["b"]
    assert drawn.std() == pytest.approx(4.25**-0.5, rel=0.1)


@pytest.mark.parametrize("term", ["-square(b[1] - lambda)", "-lambda * exp(b[1])", "-lambda / square(b[1])"])
def test_a_scalar_that_may_be_observed_is_still_refused(term):
    with pytest.raises(SlicStanError, match="combines unknowns with `lambda`"):
        fit_at(f"{MODEL} target += {term};", DATA, b=[1.0, 0.5]).log_likelihood()


def test_counts_in_the_only_prior_are_pointed_out():
    model = Model(f"{MODEL} data int wins; real<lower=0, upper=1> p; target += wins * log(p);")
    with pytest.warns(UserWarning, match="taken to be a prior, though it reads the count `wins`"):
        model.simulate(DATA | {"wins": 3}, seed=1, draws=10)
