"""The engine `pystan`. The tests marked `compiles` need the `pystan` extra, and take some minutes the first time."""

import numpy as np
import pytest
from scipy import stats
from support.compiled_engines import BEYOND, exact_eight_schools
from support.formulas import BEYOND_STANLI, FORMULAS, as_stan, interpreted
from support.paths import EXAMPLES

from slicstan import Model, SlicStanError
from slicstan.engines import pystan_engine
from slicstan.engines.base import STATISTICS, Draws, EngineFailure, Settings

compiles = pytest.mark.skipif(not pystan_engine.is_installed(), reason="PyStan is not installed.")
pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")


def sample_beyond(fault=0, **settings):
    return Model(BEYOND, optimize=False).sample({"fault": fault, "y": [1, 3]}, **{"seed": 1, **settings})


@pytest.fixture
def stand_in(monkeypatch):
    """Puts a function of the Stan text in the place of PyStan."""

    def install(sample):
        monkeypatch.setattr(pystan_engine, "is_installed", lambda: True)
        monkeypatch.setattr(pystan_engine.PyStanModel, "sample", lambda self, *settings: sample(self._stan))

    return install


def test_what_stanli_lacks_goes_to_pystan_unless_stanli_is_named(stand_in):
    statistics = {name: np.zeros((1, 4)) for name in STATISTICS}
    stand_in(lambda stan: Draws({"r": np.array([[5.0, 6, 7, 8]])}, statistics))
    model = Model("real a = 1;\nreal r = hypergeometric_2F1(0.1, 0.2, 0.3, uniform_rng(0, a));")
    with pytest.warns(UserWarning, match=r"lacks the function `hypergeometric_2F1` \(line 2\), so PyStan samples"):
        assert model.sample()["r"].tolist() == [5, 6, 7, 8]
    with pytest.raises(SlicStanError, match="Sample with the engine `pystan`, or"):
        model.sample(engine="stanli")


def test_a_line_that_stan_cites_becomes_a_line_of_the_source(stand_in):
    def fail(stan):
        line = next(at for at, text in enumerate(stan.splitlines(), 1) if "skew_normal_rng" in text)
        raise EngineFailure("sample", f"Exception: Scale is -1! (in 'model.stan', line {line}, column 2 to column 9)")

    stand_in(fail)
    with pytest.raises(SlicStanError) as raised:
        sample_beyond(engine="pystan")
    assert (raised.value.message, raised.value.line) == ("Scale is -1.", 7)


@compiles
def test_eight_schools_on_both_engines():
    data, means = exact_eight_schools()
    model = Model.from_file(EXAMPLES / "eight_schools.slic")
    first, second = (model.sample(data, seed=1, draws=2500, engine=engine) for engine in ("stanli", "pystan"))
    assert list(first) == list(second) and list(first.summary()) == list(second.summary())
    for fit in (first, second):
        assert (fit["mu"].mean(), fit["tau"].mean()) == pytest.approx(means, abs=0.25)
    for name in first:
        assert np.all(np.abs(first[name].mean(axis=0) - second[name].mean(axis=0)) < 0.08 * first[name].std(axis=0))
        np.testing.assert_allclose(first[name].std(axis=0), second[name].std(axis=0), rtol=0.08)


@compiles
def test_the_fallback_samples_what_stanli_cannot():
    with pytest.warns(UserWarning, match="so PyStan samples this model"):
        fit = sample_beyond()
    mu = fit["mu"]
    assert (mu.mean(), mu.std()) == pytest.approx((2, 0.5**0.5), abs=0.06)
    assert (fit["skewed"] - mu).mean() == pytest.approx(stats.skewnorm.mean(3), abs=0.04)
    np.testing.assert_allclose(fit["z"], np.column_stack([mu + 2j, 3 * mu]))
    np.testing.assert_allclose(fit["m"], mu[:, None, None] * [[1, 2, 3], [4, 5, 6]])
    assert fit["is_high"].dtype.kind == "i"
    np.testing.assert_array_equal(sample_beyond(engine="pystan")["mu"], mu)
    assert not np.array_equal(*mu.reshape(4, -1)[:2])


@compiles
@pytest.mark.parametrize(
    ("fault", "line", "words"), [(1, 4, "bad data 1"), (2, 5, "must be above 0"), (3, 3, "index 3"), (4, 7, "Scale")]
)
def test_a_run_time_error_points_at_the_source(fault, line, words):
    with pytest.raises(SlicStanError, match=words) as raised:
        sample_beyond(fault, engine="pystan", chains=1)
    assert raised.value.line == line


@compiles
def test_the_interpreter_agrees_with_compiled_stan_where_stanli_cannot_judge():
    # PyStan's release of Stan may be too old for these three.
    wanted = tuple(set(BEYOND_STANLI) - {"trace_dot", "ordered_unconstrain", "hypergeometric_2F1"})
    formulas = [formula for formula in FORMULAS if formula.startswith(wanted)]
    types, values = zip(*interpreted(formulas), strict=True)
    draws = pystan_engine.PyStanModel(as_stan(formulas, types), {}, 1).sample(Settings(1, chains=1, draws=1))
    for at, formula in enumerate(formulas):
        np.testing.assert_allclose(values[at], draws.variables[f"f{at}"][0, 0], rtol=1e-6, atol=1e-10, err_msg=formula)


@compiles
def test_an_endless_loop_is_an_error_at_its_line_on_pystan():
    model = Model("real mu ~ normal(0, 1); real x = mu;\nwhile (x < 1e9) x = x * 1;\n1 ~ normal(x, 1);", optimize=False)
    with pytest.raises(SlicStanError, match="limit on `while` loops") as raised:
        model.sample(seed=1, chains=1, engine="pystan")
    assert raised.value.line == 2


@compiles
def test_chains_start_at_the_initial_values():
    """The first transition has about the energy of its start."""
    fit = sample_beyond(engine="pystan", chains=2, draws=1, warmup=0, max_depth=1, inits=[{"mu": 1e6}, {"mu": 2}])
    assert fit._statistics["energy__"][0, 0] > 1e10 and fit._statistics["energy__"][1, 0] < 100
