"""The tables of docs/validation.md, from samples too large for the tests."""

import numpy as np

import gridsim as gs
from gridsim.io.study_file import bundled_studies
from tests.helpers import RBTS_CASES, rbts_case


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    study = gs.load_study("ieee13")
    mixed = gs.load_plan(bundled_studies()["ieee13"].with_name("plan-mixed.csv"))
    best = gs.Exact().run(gs.Evaluator(study, snapshots=150_000, seed=1)).plan
    evaluator = gs.Evaluator(study, snapshots=4_000_000)
    for name, plan in {
        "None": None,
        "plan-mixed.csv": mixed,
        "Exact, 150,000 snapshots": best,
    }.items():
        row(name, evaluator.evaluate(plan).ecg_per_h)
    no_storage = {slot: units for slot, units in mixed.items() if slot[1] != "storage"}
    simulated = gs.simulate(study, no_storage, years=1000, workers=2).cost_per_h
    row("Without its storage: ECG, simulated", evaluator.evaluate(no_storage).ecg_per_h, simulated)

    rbts2 = gs.load_study("rbts2")
    for case, reference in RBTS_CASES.items():
        variant = rbts_case(rbts2, case)
        exact, simulated = (
            (result.saifi, result.saidi_h, result.ens_kwh_per_year)
            for result in (
                gs.analytic_reliability(variant),
                gs.simulate(variant, years=100_000, workers=2),
            )
        )
        error = np.abs(np.divide([index.mean for index in exact], reference) - 1).max()
        row(case, *exact, f"{error:.0e}", *simulated)
