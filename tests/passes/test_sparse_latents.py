"""Normal blocks that only `sample` integrates out, since it needs the data to find their structure."""

import pytest
from support.gaussian_oracle import Rewritten
from support.sparse_programs import PROGRAMS, data_for

from slicstan.passes.conjugacy.plan import Planner


@pytest.fixture(autouse=True)
def without_closed_forms(monkeypatch):
    """The code that serves any data would take some of these programs first."""
    monkeypatch.setattr(Planner, "blocks", lambda self: [])


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_marginal_density_and_the_draws_are_exact(name):
    source, latents = PROGRAMS[name]
    rewritten = Rewritten(source, data_for(source))
    assert rewritten.is_sparse
    assert sorted(rewritten.integrated) == latents.split()
    rewritten.assert_exact(count=50)
