"""How one evaluation grows with nodes and with snapshots."""

import functools
import itertools

import gridsim as gs
from benchmarks.measure import best_times_s, show
from benchmarks.networks import radial_study


def ratio(*evaluators: gs.Evaluator) -> float:
    plans = [gs.DE(population=4, generations=0).run(each).plan for each in evaluators]
    jobs = (
        functools.partial(each.evaluate, plan) for each, plan in zip(evaluators, plans, strict=True)
    )
    small_s, large_s = best_times_s(*jobs, rounds=9)
    return large_s / small_s


def main() -> None:
    for shape, limited in itertools.product(("bushy", "chain"), (True, False)):
        evaluators = [gs.Evaluator(radial_study(n, shape, limited)) for n in (100, 1000)]
        label = f"100 to 1,000 nodes, {shape}, {'congested' if limited else 'no limits'}"
        show(label, ratio(*evaluators), "times", most=20)
    study = gs.load_study("ieee13")
    for fewer in (500, 5000):
        evaluators = [gs.Evaluator(study, snapshots=count) for count in (fewer, 10 * fewer)]
        show(f"{fewer:,} to {10 * fewer:,} snapshots", ratio(*evaluators), "times", most=11)
