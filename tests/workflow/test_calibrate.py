"""Calibration passes right fits and fails wrong ones, whoever runs them and however often it is stopped."""

import os
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from slicstan import Model, SlicStanError
from slicstan.results.calibration import Calibration
from slicstan.results.origin import Origin
from slicstan.workflow import executors

SOURCE = """data int N; data real[N] y;
real m ~ normal(0, 1); int z ~ bernoulli(0.3);
y ~ normal(m + z, 1.0);"""
DATA = {"N": 5}


class Here(Executor):
    """Runs each trial at once, after `change` has seen it."""

    def __init__(self, change=lambda trial, count: trial):
        self.change, self.count = change, 0

    def submit(self, work, trial):
        future = Future()
        self.count += 1
        try:
            future.set_result(work(self.change(trial, self.count)))
        except BaseException as error:
            future.set_exception(error)
        return future


def calibrated(simulations=6, **options):
    return Model(SOURCE).calibrate(DATA, simulations=simulations, **{"seed": 1, **options})


@cache
def plain_ranks():
    return calibrated(executor=Here()).ranks["m"].tolist()


def test_right_fits_pass(tmp_path):
    calibration = calibrated(60, executor=Here())
    assert calibration.passed
    assert calibration.summary()["verdict"].to_dict() == {"m": "calibrated", "z": "calibrated"}
    calibration.save(tmp_path / "ranks.html")
    assert (tmp_path / "ranks.html").read_text().count("<svg") == 2


def test_fits_that_are_wrong_on_purpose_fail():
    def overconfident(trial, count):
        return replace(trial, program=trial.program.replace("1.0", "0.2"))

    calibration = calibrated(40, executor=Here(overconfident))
    assert not calibration.passed
    assert calibration.summary()["verdict"]["m"] == "too narrow"


@pytest.mark.parametrize(("a", "b", "verdict"), [(2, 1, "too low"), (1, 2, "too high"), (3, 3, "too wide")])
def test_the_verdict_names_the_fault(a, b, verdict):
    ranks = (100 * np.random.default_rng(1).beta(a, b, 200)).astype(int)
    assert Calibration({"x": ranks}, 99, {}, 0, 1, Origin()).summary()["verdict"]["x"] == verdict


def test_false_alarms_are_as_rare_as_stated():
    ranks = np.random.default_rng(1).integers(100, size=(200, 5000))
    p_values = Calibration({"x": ranks}, 99, {}, 0, 1, Origin()).summary()["p_value"]
    assert (p_values < 0.01).mean() == pytest.approx(0.01, abs=0.005)


def test_a_failed_fit_is_reported_and_the_rest_go_on():
    calibration = calibrated(executor=Here(lambda trial, count: replace(trial, data={}) if count == 2 else trial))
    assert list(calibration.failures) == [1]
    assert "`y`" in calibration.failures[1]
    assert calibration.ranks["m"].tolist() == plain_ranks()[:1] + plain_ranks()[2:]


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    def until_interrupted(run, left, where):
        yield from [(number, run(left[number])) for number in (0, 3)]
        raise KeyboardInterrupt

    path, rest = tmp_path / "so_far.json", Here()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("slicstan.workflow.calibration.finished", until_interrupted)
        calibrated(checkpoint=path)
    assert calibrated(executor=rest, checkpoint=path, seed=None).ranks["m"].tolist() == plain_ranks()
    assert rest.count == 4
    with pytest.raises(SlicStanError, match="another model, other data or other settings"):
        calibrated(executor=rest, checkpoint=path, seed=2)


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "data.json").write_text('{"N": 3}')
    with pytest.raises(SlicStanError, match="is not a checkpoint"):
        calibrated(checkpoint=tmp_path / "data.json")
    assert (tmp_path / "data.json").read_text() == '{"N": 3}'


def test_local_processes_give_the_same_ranks():
    assert calibrated(workers=2).ranks["m"].tolist() == plain_ranks()


def test_a_crash_costs_only_its_own_fit():
    found = dict(
        executors.finished(
            lambda number: os._exit(1) if number == 1 else number, {number: number for number in range(3)}, 1
        )
    )
    assert (found[0], found[2]) == (0, 2)
    assert "crashed" in found[1].cause


def test_a_dask_cluster_gives_the_same_ranks():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        executors.dask_executor(cluster.scheduler_address) as executor,
    ):
        assert calibrated(executor=executor).ranks["m"].tolist() == plain_ranks()


def test_a_parameter_among_the_data_is_refused():
    model = Model("data int N; real mu ~ normal(0, 1); data real[N] y ~ normal(mu, 1);")
    with pytest.raises(SlicStanError, match="`mu` is a parameter"):
        model.calibrate({"N": 3, "mu": 2.0})
