"""How SAIDI falls as transformers are replaced sooner. Every run meets the same random numbers."""

import pandas as pd

import gridsim as gs

study = gs.load_study("rbts2")

rows = []
for repair_time_h in (200, 100, 50, 10):
    variant = study.with_feeders(lambda f: f.name.startswith("T_"), repair_time_h=repair_time_h)
    simulated = gs.simulate(variant, years=5000, seed=0)
    rows.append(
        {
            "repair_time_h": repair_time_h,
            "saidi_h": simulated.saidi_h,
            "analytic_saidi_h": gs.analytic_reliability(variant).saidi_h,
            "one_year_in_20_h": simulated.annual.saidi_h.quantile(0.95),
        }
    )
print(pd.DataFrame(rows).to_string(index=False))
