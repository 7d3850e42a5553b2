"""Stratified planning, loops, the analytic method and time limits, at real sizes."""

import functools
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower.networks

import gridsim as gs
from benchmarks.measure import best_times_s, process, show
from tests.helpers import standby


def tree(nodes: int, loops: int = 0, ties: int = 0, **wire: float) -> gs.Study:
    """A binary tree with a breaker on its two main feeders, and links between some leaves."""
    failing = {"failure_rate_per_year": 0.01, "repair_time_h": 4, "switching_time_h": 1}
    feeder = functools.partial(gs.Feeder, reactance_ohm=0.1, **wire)
    feeders = [
        feeder(
            from_node=n // 2, to_node=n + 1, protection="none" if n > 1 else "breaker", **failing
        )
        for n in range(nodes)
    ]
    leaves = np.random.default_rng(0).choice(range(nodes // 2, nodes), (loops + ties, 2), False)
    feeders += [
        feeder(from_node=a, to_node=b, normally_open=number >= loops)
        for number, (a, b) in enumerate(leaves.tolist())
    ]
    return gs.Study(
        network=gs.Network(
            feeders=feeders,
            loads=[gs.Load(node=n + 1, power_kw=5, std_fraction=0.1) for n in range(nodes)],
            sources=[gs.Source(node=0, technology="grid")],
        ),
        technologies={
            "grid": gs.MainSupply(cost_per_kwh=0.14),
            "gas": gs.Generator(rated_kw=5, unit_cost=900),
        },
        candidates={"gas": gs.Candidate(max_units=50)},
        economics=gs.Economics(unserved_cost_per_kwh=5),
    )


def loops() -> None:
    for label, wire in (("", {}), (", feeders with a cost", {"cost_per_kwh": 1e-3})):
        studies = [tree(400, count, capacity_kw=2000, **wire) for count in (0, 3)]
        small = [gs.Evaluator(studies[1], snapshots=8, engine=name) for name in ("auto", "cvxpy")]
        np.testing.assert_allclose(*(each.costs_per_h() for each in small), rtol=1e-7)
        evaluators = [gs.Evaluator(study) for study in studies]
        jobs = {
            "evaluate": [each.evaluate for each in evaluators],
            "simulate": [functools.partial(gs.simulate, study, years=1) for study in studies],
        }
        if not wire:
            jobs["plan"] = [functools.partial(gs.Exact().run, each) for each in evaluators]
        for name, pair in jobs.items():
            radial_s, meshed_s = best_times_s(*pair, rounds=2)
            show(f"400 nodes, three loops{label}: {name}", meshed_s / radial_s, "times", most=3)


def analytic() -> None:
    for label, fields in (("", {}), (", 30 ties and limits", {"ties": 30, "capacity_kw": 1e5})):
        studies = [tree(nodes, **fields) for nodes in (1000, 10_000)]
        jobs = (functools.partial(gs.analytic_reliability, study) for study in studies)
        small_s, large_s = best_times_s(*jobs, rounds=1)
        show(f"analytic, 10,000 nodes{label}", large_s, "s", most=5)
        show("  against 1,000 nodes", large_s / small_s, "times", most=20)


def time_limits() -> None:
    study = tree(400, 3, capacity_kw=2000)
    for engine in ("auto", "cvxpy"):
        for search in (gs.Exact(gap=0), gs.HCDE()):
            evaluator, start = gs.Evaluator(study, engine=engine), time.perf_counter()
            assert search.run(evaluator, time_limit_s=3).plan
            label = f"{type(search).__name__} on {evaluator.engine}, with a limit of 3 s"
            show(label, time.perf_counter() - start, "s", most=5)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        gs.save_study(standby(gs.load_study("rbts2")), folder := Path(scratch, "standby"))
        seconds = process("plan", str(folder), "--method", "exact")[0]
        show("rbts2 with diesel sets, exact plan", seconds, "s", most=15)
        for name, gap, most_s in (("mv_oberrhein", "0.001", 30), ("lv_schutterwald", "0.001", 60)):
            study = gs.import_network(getattr(pandapower.networks, name)()).replace(power_flow="dc")
            gs.save_study(study, folder := Path(scratch, name))
            seconds, peak_mb = process("plan", str(folder), "--gap", gap)
            show(f"{name}, stratified, to 0.1 %", seconds, "s", most=most_s)
            show("  peak memory", peak_mb, "MB", most=1000)
    loops()
    analytic()
    time_limits()
