"""Two local workers against one, each on one core."""

import functools

import gridsim as gs
from benchmarks.measure import best_times_s, show
from gridsim.core.compiled import one_core


def main() -> None:
    study = gs.load_study("ieee13")
    evaluator, plan = gs.Evaluator(study), {("7", "pv"): 9000, ("7", "storage"): 4000}
    jobs = {
        "experiment": lambda n: gs.compare(evaluator, runs=2, generations=100, workers=n).table,
        "simulation": lambda n: gs.simulate(study, plan, years=400, workers=n).annual,
    }
    with one_core():  # in this process the kernel would otherwise take both cores by itself
        for label, job in jobs.items():
            assert job(1).equals(job(2))
            one_s, two_s = best_times_s(*(functools.partial(job, n) for n in (1, 2)), rounds=2)
            show(f"{label}: two workers against one", one_s / two_s, "times", least=1.7)
