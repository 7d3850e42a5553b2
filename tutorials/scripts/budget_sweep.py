"""The best plan at each budget, what it costs on fresh snapshots, and a file for each plan."""

import gridsim as gs

study = gs.load_study("ieee13")
curve = gs.budget_curve(gs.Evaluator(study, snapshots=2000), [0, 1e6, 2e6, 3e6, 4e6])

fresh = gs.Evaluator(study, snapshots=50_000, seed=1)
for budget, plan in curve.plan.items():
    path = gs.save_plan(plan, f"budget-sweep/plan-{budget:.0f}.csv")
    print(f"${budget:>9,.0f}: ECG {fresh.evaluate(plan).ecg_per_h} $/h, in {path}")
