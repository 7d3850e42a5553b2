"""The exact method against the whole problem as one MILP, and on larger problems."""

import time

import gridsim as gs
from benchmarks.measure import show
from benchmarks.networks import radial_study
from tests.milp import solve_whole


def main() -> None:
    study = gs.load_study("ieee13")
    gs.Exact().run(gs.Evaluator(study, seed=1))  # loads the compiled kernels
    evaluator = gs.Evaluator(study)
    result = gs.Exact().run(evaluator)
    start = time.perf_counter()
    optimum = solve_whole(evaluator, gap=1e-4)
    whole_s = time.perf_counter() - start
    assert result.lower_bound_per_h <= optimum
    assert abs(result.objective / optimum - 1) <= 1e-4
    show("ieee13, 500 snapshots, to 0.01 %", result.elapsed_s, "s", most=1)
    show("  as one MILP in HiGHS", whole_s, "s")
    show("  faster than the MILP", whole_s / result.elapsed_s, "times", least=30)

    evaluator = gs.Evaluator(study, snapshots=20_000)
    result = gs.validate(gs.Exact().run(evaluator), evaluator, snapshots=2_000_000)
    show("ieee13, 20,000 snapshots, to 0.01 %", result.elapsed_s, "s", most=15)
    fresh = result.validation.ecg_per_h
    show(f"  its ECG on fresh snapshots, {fresh}", fresh.mean, "$/h", most=228.6)

    for shape, seed in (("bushy", 0), ("bushy", 1), ("bushy", 2), ("chain", 0)):
        evaluator = gs.Evaluator(radial_study(180, shape, seed=seed))
        result = gs.Exact(gap=1e-3).run(evaluator, time_limit_s=60)
        show(
            f"180 nodes, {shape} {seed}, to {100 * result.gap:.3f} %",
            result.elapsed_s,
            "s",
            most=30,
        )
