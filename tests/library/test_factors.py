"""Interactions and treatment coding."""

import numpy as np
import pytest
from scipy import stats

from slicstan import Model, SlicStanError

A, B, C = np.array([1, 2, 2, 1]), np.array([3, 1, 3, 2]), np.array([2, 2, 1, 1])


@pytest.mark.parametrize(
    ("kind", "indices"),
    [
        ("matrix[2, 3]", "a, b"),
        ("real[2, 3]", "a, b"),
        ("array[2] vector[3]", "a, b"),
        ("array[2] matrix[3, 2]", "a, b, c"),
        ("real[2, 3, 2]", "a, b, c"),
    ],
)
def test_interaction_gives_each_row_its_own_cell(kind, indices):
    source = (
        f"import factors; data int[4] {indices}; {kind} e; target += [1, 10, 100, 1000] * interaction(e, {indices});"
    )
    given = dict(zip(indices.split(", "), (A, B, C), strict=False))
    effect = np.random.default_rng(0).normal(size=(2, 3, 2)[: len(given)])
    exact = effect[tuple(index - 1 for index in given.values())] @ [1, 10, 100, 1000]
    assert Model(source).log_density(given, {"e": effect}) == pytest.approx(exact)


def test_indices_of_different_lengths_are_refused():
    model = Model("""import factors; data int[3] a; data int[4] b; matrix[2, 3] e ~ std_normal();
        data vector[3] y ~ normal(interaction(e, a, b), 1);""")
    with pytest.raises(SlicStanError, match=r"size|shape"):
        model.sample({"a": A[:3], "b": B, "y": [1, 2, 3]})


def test_treatment_coding_holds_the_first_levels_at_zero():
    model = Model("import factors; vector[3] u = treatment_coded(3, 2); matrix[2, 3] w = treatment_coded(2, 3, 5);")
    prior = model.simulate({}, seed=1, draws=1000)
    assert prior["u"].std(0) == pytest.approx([0, 2, 2], rel=0.1)
    assert prior["w"].std(0) == pytest.approx(np.array([[0, 0, 0], [0, 5, 5]]), rel=0.1)
    exact = stats.norm.logpdf([1, 2], 0, 2).sum() + stats.norm.logpdf([3, 4], 0, 5).sum()
    assert model.log_density({}, {"u_contrast": [1, 2], "w_contrast": [[3, 4]]}) == pytest.approx(exact)
