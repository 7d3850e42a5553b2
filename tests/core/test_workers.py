"""Results do not depend on who computes them."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest
import threadpoolctl

import gridsim as gs
from gridsim.cli import main
from gridsim.core.workers import run_tasks
from tests.helpers import SmallHydro

SMALL = {"runs": 3, "generations": 8, "populations": [6, 8], "thresholds": [0.6], "cuts": [0.5]}


@pytest.fixture(scope="module")
def study(ieee13):
    hydro = SmallHydro(rated_kw=40, unit_cost=50_000, failure_rate_per_year=3, repair_time_h=20)
    return ieee13.with_technology("hydro", hydro).with_candidate("hydro", max_units=5)


@pytest.fixture(scope="module")
def evaluator(study):
    """With few candidates, so that the comparison's bound is quick to prove."""
    few = {name: study.candidates[name] for name in ("hydro", "wind")}
    return gs.Evaluator(study.replace(candidates=few), snapshots=200)


def simulated(study, **where):
    plan = {("7", "hydro"): 2, ("6", "storage"): 500}
    return gs.simulate(study, plan, years=5, stretch_years=1, **where)


def assert_same_years(a, b):
    for table in ("annual", "loads", "components"):
        pd.testing.assert_frame_equal(getattr(a, table), getattr(b, table), check_exact=True)


def test_local_workers_give_the_results_of_one(study, rbts2):
    assert_same_years(simulated(study), simulated(study, workers=2))
    options = {"years": 5000, "relative_error": 0.06}
    alone, shared = gs.simulate(rbts2, **options), gs.simulate(rbts2, **options, workers=2)
    assert alone.years < 5000
    assert_same_years(alone, shared)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_any_executor_gives_the_results_of_one_worker(study, evaluator, kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(2, spawn) as pool:
        assert_same_years(simulated(study), simulated(study, executor=pool))
        shared = gs.compare(evaluator, **SMALL, executor=pool)
    assert shared.history.equals(gs.compare(evaluator, **SMALL, workers=1).history)


def test_workers_use_one_thread_each():
    def most_threads():
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    assert set(run_tasks(most_threads, [()] * 4, workers=2)) == {1}


def test_a_class_from_a_script_with_no_main_guard_reaches_the_workers():
    script = """
import attrs, gridsim as gs
@attrs.frozen(kw_only=True)
class Tide(gs.PowerSource):
    def unit_power_kw(self, conditions, rng):
        return 300 * rng.random(conditions.shape)
study = gs.load_study("ieee13").with_technology("tide", Tide()).with_candidate("tide")
runs = [gs.simulate(study, {("7", "tide"): 1}, years=2, stretch_years=1, workers=n) for n in (1, 2)]
assert runs[0].annual.equals(runs[1].annual)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=200).returncode == 0


def test_dask_gives_the_same_results_though_a_worker_is_killed(study, evaluator, capsys):
    distributed = pytest.importorskip("distributed")
    settings = SMALL | {"runs": 8, "generations": 40}
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
    )
    with cluster, distributed.Client(cluster) as client:
        assert_same_years(simulated(study), simulated(study, executor=client.get_executor()))
        command = ["reliability", "rbts2", "--years", "200", "--json"]
        assert main(command) == main([*command, "--scheduler", cluster.scheduler_address]) == 0
        alone, on_cluster = capsys.readouterr().out.splitlines()
        assert alone == on_cluster

        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done, total):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        shared = gs.compare(
            evaluator, **settings, executor=client.get_executor(), progress=kill_one
        )
    assert not victims
    assert shared.history.equals(gs.compare(evaluator, **settings, workers=1).history)
