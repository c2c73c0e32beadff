"""The sparse Hessian and its factor, against dense linear algebra."""

import numpy as np
import pytest
from scipy import stats

from slicstan.sampling.tuning.standardising.cholesky import Cholesky
from slicstan.sampling.tuning.standardising.conditionals import Conditionals
from slicstan.sampling.tuning.standardising.hessians import Hessians, LatentDensity
from slicstan.sampling.tuning.standardising.marginals import Marginals, profiled
from slicstan.sampling.tuning.standardising.sparsity import sparsity_of

NONE = np.empty(0)


class Normal:
    """Stands in for a loaded program."""

    def __init__(self, precision, mean):
        self.precision, self.mean, self.dimension, self.calls = precision, mean, len(mean), 0

    def gradients(self, points):
        self.calls += len(points)
        slopes = (self.mean - points) @ self.precision
        return np.sum(slopes * (points - self.mean), axis=1) / 2, slopes


def nested(groups, rng, weight=1.0):
    """The precision of two fixed effects, a pair of effects for each group, and an effect for each of its 3 rows."""
    rows, group = np.arange(3 * groups), np.arange(3 * groups) // 3
    design = np.zeros((3 * groups, 2 + 5 * groups))
    design[:, 0], design[:, 1] = 1, rng.normal(size=len(rows))
    design[rows, 2 + group], design[rows, 2 + groups + group], design[rows, 2 + 2 * groups + rows] = 1, design[:, 1], 1
    return weight * design.T @ design + np.eye(design.shape[1])


def grid(side):
    """Of a field whose neighbours are alike."""
    path = np.diff(np.eye(side), axis=0)
    return np.kron(path.T @ path, np.eye(side)) + np.kron(np.eye(side), path.T @ path) + 0.3 * np.eye(side**2)


def approximated(precision, spans=()):
    rng, size = np.random.default_rng(1), len(precision)
    model, start, scales = Normal(precision, rng.normal(size=size)), np.zeros(size), np.diag(precision) ** -0.5
    density = LatentDensity(model, np.zeros(size, bool))
    density.find_sums(NONE, start, scales, list(spans))
    sparsity = sparsity_of(lambda rows: density.sparse_product(NONE, start, scales, rows * scales) * scales, size, rng)
    hessians = Hessians(density, sparsity)
    cholesky = Cholesky(sparsity, hessians.at(NONE[None], start[None], scales[None]))
    conditionals = Conditionals(density, hessians, cholesky, rng)
    with np.errstate(all="ignore"):
        normal = conditionals.at_centre(conditionals.first(NONE[None], start[None], scales[None]))
    inverse = cholesky.solved_columns(normal.factors, np.eye(size)[None])[0]
    return model, conditionals, normal, inverse[cholesky.places]


@pytest.mark.parametrize("groups", [40, 400], ids=["one at a time", "in groups"])
def test_interactions_are_found_and_dense_ones_go_to_the_core(groups):
    rng, probed = np.random.default_rng(0), []
    precision = nested(groups, rng)
    scaled = precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    core, pairs = sparsity_of(lambda rows: probed.append(len(rows)) or rows @ scaled, len(scaled), rng)
    expected = {(i + 2, j + 2) for i, j in np.argwhere(np.triu(precision[2:, 2:], 1))}
    found = set(map(tuple, np.sort(pairs, axis=1)))
    assert core.tolist() == [0, 1]
    assert expected <= found
    assert len(found) < 1.02 * len(expected)
    assert sum(probed) == min(len(scaled), 768)


def test_a_large_dense_hessian_is_declined():
    assert sparsity_of(lambda rows: rows @ (np.eye(200) + 0.1), 200, np.random.default_rng(0)) is None


@pytest.mark.parametrize("weight", [1.0, 1e5], ids=["weak data", "strong data"])
def test_nested_effects_are_standardised_exactly_from_few_gradients(weight):
    precision = nested(60, np.random.default_rng(0), weight)
    model, conditionals, normal, root = approximated(precision)
    assert conditionals.cholesky.is_complete
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(len(root)), atol=0.02)
    error = normal.means[0, conditionals.cholesky.places] - model.mean
    assert error @ precision @ error < 0.1
    assert model.calls < len(root) + 200


def test_products_and_both_solutions_use_one_factor():
    _, conditionals, normal, root = approximated(grid(8))
    cholesky, vector = conditionals.cholesky, np.random.default_rng(2).normal(size=(1, 64))
    inverse = root[cholesky.order]
    assert not np.triu(inverse, 1).any()
    np.testing.assert_allclose(cholesky.times(normal.factors, vector) @ inverse.T, vector, atol=1e-9)
    np.testing.assert_allclose(cholesky.solved_transposed(normal.factors, vector), vector @ inverse, atol=1e-9)


def test_a_field_with_a_tight_sum_is_nearly_standardised_by_an_incomplete_factor():
    precision = grid(20) + 50
    _, conditionals, normal, root = approximated(precision, [slice(0, 400)])
    directions, stretches = conditionals.missed_directions(normal)
    root = root @ (np.eye(400) + directions.T * (stretches - 1) @ directions)
    assert not conditionals.cholesky.is_complete
    assert len(conditionals.cholesky.rows) < 6 * 400
    assert np.linalg.cond(precision) > 1e4
    assert np.linalg.cond(root.T @ precision @ root) < 4


def test_the_log_of_a_half_normal_scale_is_straightened():
    logs = np.log(np.abs(np.random.default_rng(0).normal(size=(2000, 1))))
    plain = Marginals(np.zeros(1), np.ones(1), np.zeros(1), np.eye(1))
    bent = plain.refitted(logs, 1 - np.exp(2 * logs))
    standard = bent.standardised(logs)
    np.testing.assert_allclose(bent.original(standard)[0], logs)
    assert np.mean((logs - logs.mean()) ** 3) / logs.std() ** 3 < -1.3
    assert abs(np.mean((standard - standard.mean()) ** 3) / standard.std() ** 3) < 0.4


def test_normal_hyperparameters_are_left_alone():
    draws = np.random.default_rng(0).normal(size=(200, 3))
    assert Marginals(np.zeros(3), np.ones(3), np.zeros(3), np.eye(3)).refitted(draws, -draws) is None


def test_marginals_come_from_the_masses_along_the_axes():
    nodes = np.array([[3, 0], [2.8, 0], [3.2, 0], *[[3, log] for log in (-6, -3.7, -1.6, -0.7, 0.7, 1.6)]])
    masses = -(((nodes[:, 0] - 3.05) / 0.1) ** 2) / 2 + nodes[:, 1] - np.exp(2 * nodes[:, 1]) / 2
    standard = np.array([-1.0, 0, 1])
    found = profiled(nodes, masses).original(np.column_stack([standard, standard]))[0]
    np.testing.assert_allclose(found[:, 0], 3.05 + 0.1 * standard, atol=0.01)
    np.testing.assert_allclose(found[:, 1], np.log(stats.halfnorm.ppf(stats.norm.cdf(standard))), atol=0.2)
