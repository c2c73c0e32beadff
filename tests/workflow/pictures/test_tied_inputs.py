"""Along a curve, columns that were computed from others keep their formulas, or the curve is refused."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from slicstan import SlicStanError
from slicstan.results.columns import Column
from slicstan.workflow.pictures.grid import Grid
from slicstan.workflow.pictures.grouping import Group
from slicstan.workflow.pictures.roles import Roles, Variable

N = 80
RNG = np.random.default_rng(3)
X, Z, D = RNG.uniform(0.1, 10, N), RNG.uniform(1, 5, N), RNG.integers(2, size=N) * 1.0
FOLLOWED = {
    "powers": lambda x, z, d: [x**3, x**2],
    "a centred interaction": lambda x, z, d: [(x - 5) * (z - 3)],
    "three ways": lambda x, z, d: [x * z, x * d, z * d, x * z * d],
    "a log and its interaction": lambda x, z, d: [np.log(x), np.log(x) * z],
    "a step and a hinge": lambda x, z, d: [1.0 * (x > 4), np.maximum(x - 6, 0)],
    "seasons": lambda x, z, d: [np.sin(2 * x), np.cos(2 * x)],
    "a spline": lambda x, z, d: BSpline.design_matrix(x, [0, 0, 0, 0, 3, 6, 10, 10, 10, 10], 3).toarray().T,
    "ties among the held": lambda x, z, d: [z**2, np.log(z), 1 - d],
}
REFUSED = {
    "a ratio": lambda x, z, d: [x / z**2],
    "a sum": lambda x, z, d: [x + z],
    "a maximum": lambda x, z, d: [np.maximum(x, 2 * z)],
    "a log in one group": lambda x, z, d: [np.log(x) * d],
    "a slope of a group that is not given": lambda x, z, d: [x * (np.arange(N) % 3 == 0)],
}


def rows_of(columns, *, nominal=(), by=None):
    variables = [Variable(Column(f"c{at}", "", own * 1.0), at in nominal) for at, own in enumerate(columns)]
    keys = np.zeros(N) if by is None else columns[by]
    groups = [Group("", keys == key) for key in np.unique(keys)]
    return Grid(Roles(variables, 0, by, groups), groups, np.ones(N)).rows


@pytest.mark.parametrize("formulas", FOLLOWED.values(), ids=FOLLOWED)
def test_a_tie_holds_at_every_point_and_the_rest_is_held(formulas):
    (rows,) = rows_of([X, Z, D, *formulas(X, Z, D)])
    x, z, d, *tied = rows.values.T
    np.testing.assert_allclose(tied, formulas(x, z, d), atol=1e-7)
    assert np.ptp(z) == np.ptp(d) == 0
    assert (x.min(), x.max()) == (X.min(), X.max())


@pytest.mark.parametrize("formulas", REFUSED.values(), ids=REFUSED)
def test_a_tie_that_cannot_be_followed_is_refused(formulas):
    with pytest.raises(SlicStanError, match="`c0` cannot vary"):
        rows_of([X, Z, D, *formulas(X, Z, D)])


def test_a_tie_within_groups_is_followed_by_group():
    for level, rows in enumerate(rows_of([X, D, np.log(X) * D], by=1)):
        np.testing.assert_allclose(rows.values[:, 2], np.log(rows.x) * level)


def test_a_function_of_three_doses_is_not_guessed_between_them():
    dose = 2.0 ** (np.arange(N) % 3)
    np.testing.assert_allclose(rows_of([dose, np.log2(dose)])[0].values, [[1, 0], [2, 1], [4, 2]])


def test_one_dummy_of_a_factor_varies_with_the_others_off():
    level = np.maximum(np.arange(N) % 5 - 2, 0)
    assert rows_of([level == 1, level == 0])[0].values.tolist() == [[0, 0], [1, 0]]


def test_bands_of_x_go_with_it():
    (rows,) = rows_of([X, 1 + X // 3], nominal=[1])
    np.testing.assert_array_equal(rows.values[:, 1], 1 + rows.values[:, 0] // 3)


@pytest.mark.parametrize("seed", range(5))
def test_inputs_that_are_only_correlated_or_constant_in_groups_are_no_ties(seed):
    rng, subject = np.random.default_rng(seed), np.arange(N) // 4
    z = X + rng.normal(0, 2.5, N)
    assert rows_of([X, z, D])[0].values[:, 1] == pytest.approx(z.mean())
    age, weight = rng.normal(size=(2, N // 4))[:, subject]
    (rows,) = rows_of([age, subject + 1, weight, subject % 2], nominal=[1])
    assert set(np.bincount(rows.places)) == {N // 4}
    np.testing.assert_array_equal(rows.values[: N // 4, 2], weight[::4])
