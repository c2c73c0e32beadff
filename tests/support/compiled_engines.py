"""What the tests of CmdStan and PyStan share."""

import json

import numpy as np
from scipy import stats

from support.paths import EXAMPLES

# One program for many cases, since each program takes a minute to build.
BEYOND = """data int fault; data vector[2] y;
real second(vector v, int at) {
  return v[at]; }
if (fault == 1) reject("bad data ", fault);
real mu; y ~ normal(mu, fault == 2 ? -1 : 1);
target += fault == 3 ? second(y * mu, 3) : 0;
real skewed = skew_normal_rng(mu, fault == 4 ? 2.5 - mu : 1, 3);
complex[2] z = {mu + 2i, 3 * mu};
matrix[2, 3] m = mu * [[1, 2, 3], [4, 5, 6]];
int is_high = mu > 2;
if (fault == 5) print("mu is ", mu);
"""


def exact_eight_schools():
    """The data, and the means of `mu` and `tau`. Given `tau` the estimates are jointly normal, so a grid will do."""
    data = json.loads((EXAMPLES / "eight_schools.json").read_text())
    y, error, taus = np.array(data["estimate"]), np.array(data["std_error"]), np.linspace(0.01, 49.99, 2500)
    covariances = [100 + np.diag(error**2 + tau**2) for tau in taus]
    weights = stats.norm.pdf(taus, 0, 10) * [stats.multivariate_normal.pdf(y, cov=each) for each in covariances]
    mu = np.average([100 * np.linalg.solve(each, y).sum() for each in covariances], weights=weights)
    return data, (mu, np.average(taus, weights=weights))
