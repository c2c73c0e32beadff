"""The engine `cmdstan`. The tests marked `builds` need CmdStan, and build three programs the first time."""

import os
import signal
import threading

import numpy as np
import psutil
import pytest
from scipy import special, stats
from support.compiled_engines import BEYOND, exact_eight_schools
from support.paths import EXAMPLES

from slicstan import Model, SlicStanError
from slicstan.engines import cmdstan_engine, pystan_engine
from slicstan.engines.base import STATISTICS, Draws, EngineFailure, Settings
from slicstan.engines.messages import CmdStanConsole
from slicstan.sampling import on_cmdstan

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")
LACKED = "real a = 1;\nreal r = hypergeometric_2F1(0.1, 0.2, 0.3, uniform_rng(0, a));"


def builds(test):
    return pytest.mark.cmdstan(pytest.mark.skipif(not cmdstan_engine.is_installed(), reason="No CmdStan.")(test))


def sample_beyond(fault=0, **settings):
    return Model(BEYOND, optimize=False).sample({"fault": fault, "y": [1, 3]}, **{"seed": 1, **settings})


def test_without_cmdstan_the_error_says_how_to_install_it():
    with pytest.raises(SlicStanError, match=r"(?s)CmdStan was not found.*install_cmdstan"):
        Model("real mu ~ normal(0, 1);").sample(engine="cmdstan")


def test_what_stanli_lacks_goes_to_cmdstan_before_pystan(monkeypatch):
    draws = Draws({"r": np.array([[5.0, 6, 7, 8]])}, {name: np.zeros((1, 4)) for name in STATISTICS})
    for engine in (cmdstan_engine, pystan_engine):
        monkeypatch.setattr(engine, "is_installed", lambda: True)
    monkeypatch.setattr(cmdstan_engine.CmdStanModel, "sample", lambda *arguments: draws)
    with pytest.warns(UserWarning, match=r"lacks the function `hypergeometric_2F1` \(line 2\), so CmdStan samples"):
        assert Model(LACKED).sample()["r"].tolist() == [5, 6, 7, 8]
    with pytest.raises(SlicStanError, match="Sample with the engine `cmdstan`, or"):
        Model(LACKED).sample(engine="stanli")


def test_a_rejected_proposal_is_no_failure_but_one_in_generated_quantities_is():
    console, exception = CmdStanConsole(has_started=False), "Exception: Bad! (in 'model.stan', line 7, column 2)"
    assert console.read(1, "Iteration:   20 / 2000 [  1%]  (Warmup)") == (20, 2000)
    console.read(1, "Informational Message: The current Metropolis proposal is about to be rejected")
    console.read(2, "Iteration: 1020 / 2000 [ 51%]  (Sampling)")
    assert console.read(1, exception) is None
    with pytest.raises(EngineFailure, match="Bad!"):
        console.read(2, exception)


@builds
def test_eight_schools_starts_from_the_pilot_and_needs_no_warm_up(monkeypatch):
    (data, means), plans, sample = exact_eight_schools(), [], cmdstan_engine.CmdStanModel.sample

    def recorded(model, settings, progress, plan, starts=()):
        plans.append((plan, starts))
        return sample(model, settings, progress, plan, starts)

    monkeypatch.setattr(cmdstan_engine.CmdStanModel, "sample", recorded)
    model = Model.from_file(EXAMPLES / "eight_schools.slic")
    first, second = (model.sample(data, seed=1, draws=2500, engine=engine) for engine in ("stanli", "cmdstan"))
    assert (second["mu"].mean(), second["tau"].mean()) == pytest.approx(means, abs=0.25)
    assert list(first) == list(second) and not second._origin.fallbacks
    for name in first:
        assert np.all(np.abs(first[name].mean(axis=0) - second[name].mean(axis=0)) < 0.08 * first[name].std(axis=0))
    plan, starts = plans[-1]
    assert plan.warmup == 0 and len(starts) == 4
    np.testing.assert_allclose(second._statistics["stepsize__"], plan.step_size)


@builds
def test_the_fall_back_samples_what_stanli_cannot():
    with pytest.warns(UserWarning, match="so CmdStan samples this model"):
        fit = sample_beyond()
    mu = fit["mu"]
    assert (mu.mean(), mu.std()) == pytest.approx((2, 0.5**0.5), abs=0.06)
    assert (fit["skewed"] - mu).mean() == pytest.approx(stats.skewnorm.mean(3), abs=0.04)
    np.testing.assert_allclose(fit["z"], np.column_stack([mu + 2j, 3 * mu]))
    np.testing.assert_allclose(fit["m"], mu[:, None, None] * [[1, 2, 3], [4, 5, 6]])
    assert fit["is_high"].dtype.kind == "i"
    np.testing.assert_array_equal(sample_beyond(engine="cmdstan")["mu"], mu)
    assert not np.array_equal(*mu.reshape(4, -1)[:2])


@builds
@pytest.mark.parametrize(
    ("fault", "line", "words"), [(1, 4, "bad data 1"), (2, 5, "must be above 0"), (3, 3, "index 3"), (4, 7, "Scale")]
)
def test_a_run_time_error_points_at_the_source(fault, line, words):
    with pytest.raises(SlicStanError, match=words) as raised:
        sample_beyond(fault, engine="cmdstan", chains=1)
    assert raised.value.line == line


@builds
def test_only_what_the_program_prints_is_shown_and_progress_reaches_its_end(capsys):
    model, seen = Model(BEYOND, optimize=False), []
    engine = on_cmdstan.cmdstan_model(model._compiled, model._inputs({"fault": 5, "y": [1, 3]}), 1)
    settings = Settings(1, chains=2, draws=5, warmup=5)
    engine.sample(settings, lambda *step: seen.append(step), cmdstan_engine.Plan.of(settings))
    printed = capsys.readouterr().err.splitlines()
    assert printed and all(line.startswith("mu is ") for line in printed)
    assert {(0, 10, 10), (1, 10, 10)} <= set(seen)


@builds
def test_ctrl_c_ends_the_chains():
    model, chains = Model(BEYOND, optimize=False), []
    engine = on_cmdstan.cmdstan_model(model._compiled, model._inputs({"fault": 0, "y": [1, 3]}), 1)
    earlier = psutil.Process().children(recursive=True)

    def interrupt(*step):
        if not chains:
            chains.extend(psutil.Process().children(recursive=True))
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()

    with pytest.raises(KeyboardInterrupt):
        engine.sample(Settings(1, chains=2), interrupt, cmdstan_engine.Plan(warmup=10**9))
    ours = [each for each in chains if each not in earlier]
    assert len(ours) >= 2
    alive = psutil.wait_procs(ours, timeout=5)[1]
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in alive)


@builds
def test_the_workflow_falls_back_too():
    fit = Model("matrix[2, 3] m; to_vector(m) ~ beta(2, 6); int k ~ binomial(5, m[1, 2]);").sample(seed=1, draws=20)
    with pytest.warns(UserWarning, match="lacks the function `hypergeometric_2F1`, so CmdStan computes this"):
        found = fit.compute("matrix[3, 2] t = m'; real r = hypergeometric_2F1(0.1, k, 0.3, m[2, 1]);")
    np.testing.assert_allclose(found["t"], fit["m"].transpose(0, 2, 1))
    np.testing.assert_allclose(found["r"], special.hyp2f1(0.1, fit["k"], 0.3, fit["m"][:, 1, 0]), rtol=1e-6)


@builds
def test_chains_start_at_the_initial_values(monkeypatch):
    nuts = cmdstan_engine._nuts
    monkeypatch.setattr(cmdstan_engine, "_nuts", lambda *how: nuts(*how) | {"step_size": 1e-9})
    still = {"engine": "cmdstan", "chains": 2, "draws": 1, "warmup": 0, "max_depth": 1}
    np.testing.assert_allclose(sample_beyond(inits=[{"mu": 50}, {"mu": -7}], **still)["mu"], [50, -7])
    model = Model.from_file(EXAMPLES / "eight_schools.slic")
    fit = model.sample(exact_eight_schools()[0], seed=1, inits={"tau": 40}, **still)
    np.testing.assert_allclose(fit["tau"], [40, 40])


@builds
def test_pathfinder_is_resampled_and_marked():
    fit = Model(BEYOND, optimize=False).approximate({"fault": 0, "y": [1, 3]}, seed=1, method="pathfinder")
    assert (fit["mu"].mean(), fit["mu"].std()) == pytest.approx((2, 0.5**0.5), abs=0.06)
    np.testing.assert_allclose(fit["z"][:, 1], 3 * fit["mu"])
    assert "1,000 draws, approximate (Pathfinder" in repr(fit)
