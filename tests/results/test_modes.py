"""The warning that chains sit in different modes."""

import numpy as np

from slicstan.engines.base import STATISTICS
from slicstan.results.fit_data import FitData

RNG = np.random.default_rng(0)


def problems(outputs, levels=(0, 0, 0, 0)):
    statistics = {name: np.zeros((4, 400)) for name in STATISTICS}
    statistics["lp__"] = np.array(levels)[:, None] + np.tile([-1.0, 1.0], 200)
    return " ".join(FitData(outputs, statistics, 1)._problems)


def around(*centres):
    return np.array(centres)[:, None] + RNG.normal(0, 0.001, (4, 400))


def test_it_names_the_chains_the_variables_and_the_densities():
    said = problems({"same": around(1, 1, 1, 1), "mu": around(3, -3, 3, 3)}, (-20, -12, -20, -20))
    assert (
        "chain 2 has `mu` near -3 (mean log density -12.0); " in said
        and "; chains 1, 3, 4 have `mu` near 3 (mean log density -20.0)" in said
    )
    assert "`inits`" in said and "Try more draws" not in said and "`same`" not in said


def test_a_chain_that_changes_its_mode_is_in_none():
    draws = around(3, -3, 3, 3)
    draws[3, 200:] -= 6
    assert "chain 4 has no one mode" in problems({"mu": draws})


def test_chains_that_wander_or_overlap_are_not_in_modes():
    wandering = RNG.normal(size=(4, 400)).cumsum(axis=1) + 200 * np.arange(4)[:, None]
    for draws in wandering, around(0, 0, 0.002, 0.002):
        said = problems({"mu": draws})
        assert "modes" not in said and "Try more draws" in said
