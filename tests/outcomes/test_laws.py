"""The laws of the workflow, on a seeded share of the generated programs. `long_run.py --outcomes` tries any number."""

import pytest
from support.outcome_laws import LAWS, check, splitting_keeps_the_density
from support.outcome_programs import KINDS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(len(KINDS) * len(LAWS)))
def test_a_generated_program_keeps_a_law(seed):
    check(seed)


def test_taking_terms_apart_keeps_the_density_of_any_program():
    changed = sum(splitting_keeps_the_density(seed) for seed in range(25))
    assert changed > 5
