"""Rows stand alone, and predicting is imputing, on generated programs. `long_run.py --predictions` tries more."""

import pytest
from support.predictions import Case

SEEDS = range(30)


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*no pooling")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_program_predicts_by_the_laws(seed):
    Case(seed).check()


def test_the_programs_have_every_part_and_every_kind_of_new_data():
    cases = [Case(seed) for seed in SEEDS]
    assert len({kind.__name__ for case in cases for kind in case.kinds}) == 8
    assert {case.mode for case in cases} == {"subset", "new", "longer"}
    assert any(case.is_scored for case in cases)
