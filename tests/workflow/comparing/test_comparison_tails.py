"""Leave-one-out where no Pareto tail can be fitted, which ArviZ 0.x and 1.x treat differently."""

import numpy as np
import pytest
from scipy.stats import norm

from slicstan import Model, compare

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")


@pytest.mark.parametrize(("mean", "draws"), [("0 * mu", 100), ("fmax(mu, 1)", 100), ("mu", 10)])
def test_the_estimate_is_that_of_plain_importance_sampling(mean, draws):
    model = Model(f"data real y; real mu ~ normal(0, 1); real centre = {mean}; y ~ normal(centre, 1);")
    fit = model.sample({"y": 2}, seed=1, chains=2, draws=draws)
    harmonic_mean = 1 / np.mean(1 / norm.pdf(2, fit["centre"]))
    assert compare({"a": fit, "b": fit})["elpd_loo"].tolist() == pytest.approx([np.log(harmonic_mean)] * 2)
