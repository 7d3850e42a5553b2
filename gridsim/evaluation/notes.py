"""What a reader of a cost from snapshots should know."""

from gridsim.arrays.layout import Layout
from gridsim.model.plan import Plan


def stored_energy_notes(layout: Layout, plan: Plan) -> tuple[str, ...]:
    """A warning if the plan buys something that a snapshot credits with energy it never took."""
    study = layout.study
    bought = dict.fromkeys(name for _, name in plan)
    names = [
        name for name in bought if study.technologies[name].snapshot_charge_cost_per_kwh() == 0
    ]
    if not names:
        return ()
    return (
        f"The plan buys {' and '.join(names)}. Snapshots credit stored energy without paying for "
        "the charge; the chronological cost does pay it (gridsim reliability --plan).",
    )
