"""New values that get no term are pointed out."""

import numpy as np
import pytest
from scipy import stats
from support.chosen_fits import fit_at

SOURCE = "data int N, M; data vector[N] y; real b ~ normal(0, 1); for (n in 1:M) y[n] ~ normal(b, 1);"
OLD, NEW = {"y": [1.0, 2, 3], "M": 2}, [4.0, 5, 6, 7]


def test_rows_beyond_a_bound_that_kept_the_fits_value_are_named():
    with pytest.warns(UserWarning, match=r"no term to `y\[3\]`, `y\[4\]` of the new data.*fit's values: `M`"):
        terms = fit_at(SOURCE, OLD, b=1.0).log_likelihood({"y": NEW})["y"][0]
    np.testing.assert_allclose(terms, [*stats.norm(1).logpdf(NEW[:2]), 0, 0])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_missing_value_or_a_sure_one_needs_no_warning():
    assert np.isnan(fit_at(SOURCE, OLD, b=1.0).log_likelihood({"y": [4, np.nan]})["y"][0, 1])
    source = "data int N; data int[N] k, y; real p ~ beta(1, 1); y ~ binomial(k, p);"
    terms = fit_at(source, {"k": [3], "y": [1]}, p=0.5).log_likelihood({"k": [0, 1], "y": [0, 1]})["y"][0]
    np.testing.assert_allclose(terms, np.log([1, 0.5]))
