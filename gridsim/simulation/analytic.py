"""Classical first-order failure-mode analysis, on the simulation's protection and dispatch."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtr

from gridsim.arrays.layout import Layout
from gridsim.arrays.review import cautions
from gridsim.core.arrays import YEAR_H, Floats
from gridsim.core.checks import NonNegative, require
from gridsim.core.errors import warn
from gridsim.core.estimate import Estimate
from gridsim.model.plan import Slot, as_plan
from gridsim.model.study import Study
from gridsim.operation.failures import faulted_h
from gridsim.operation.operator import Operator
from gridsim.operation.shortfall import yearly_shortfall_note
from gridsim.operation.steps import FAULTED, ISOLATED
from gridsim.simulation.failure_modes import REMEDY, FailureModes
from gridsim.simulation.result import Reliability, component_table, load_table
from gridsim.simulation.simulator import customers_of
from gridsim.simulation.stage import Roster


def analytic_reliability(
    study: Study, plan: Mapping[Slot, int] | None = None, *, momentary_h: float = 0.0
) -> Reliability:
    """The classical indices at once, from one failure at a time and mean repair times.

    Loads, weather and stored energy may vary only where that cannot change who is interrupted.
    Otherwise it raises ``InputError`` and says what it cannot represent. ``momentary_h`` is as
    in ``simulate``, and is compared with mean durations.
    """
    require("study", study, Study)
    require("momentary_h", momentary_h, NonNegative)
    plan, weight = as_plan(plan), customers_of(study) / customers_of(study).sum()
    modes = FailureModes(Operator(Layout(study, plan), plan))
    layout, roster = modes.layout, Roster(modes.operator)
    for message in cautions(layout):
        warn(message)
    normal, load_kw = modes.normal, _mean_loads_kw(layout)
    worth = np.array([weight, weight, load_kw])  # of each load, to SAIFI, SAIDI and the energy
    loads = np.array([0 * normal, YEAR_H * normal, YEAR_H * normal])
    parts = np.zeros((3, len(roster.names) + 1))
    parts[:, -1] = (loads * worth).sum(axis=1)

    # Each failure has two stages, before and after it is isolated. Arrays are by part.
    failing, per_year = np.array(list(roster.failing), np.int64), np.zeros(len(roster.names))
    per_year[failing] = [YEAR_H / times.life_h for times in roster.failing.values()]
    first_h = np.array([faulted_h(part) for part in roster.components])
    then_h = np.array([part.mean_outage_h for part in roster.components]) - first_h
    first, then, both = (
        per_year * np.array([hours > momentary_h, hours * (hours > momentary_h), hours])
        for hours in (first_h, then_h, first_h + then_h)
    )
    short_h, is_simple = 0.0, modes.is_simple(failing, first_h > 0, then_h > 0)
    simple, forest = failing[is_simple], modes.forest
    below = np.array(
        [forest.below(np.bincount(layout.load_node, w, layout.grid.nodes)) for w in worth]
    )
    # What stays off after the isolation was off before it too.
    for stage, hours, amounts in ((FAULTED, first_h, first), (ISOLATED, then_h, both - first)):
        top = forest.zones[stage].top[simple]
        parts[:, simple] += amounts[:, simple] * below[:, top]
        for totals, amount in zip(loads, amounts[:, simple], strict=True):
            totals += forest.above(np.bincount(top, amount, layout.grid.nodes))[layout.load_node]
        short_h += (per_year * hours)[simple] @ (below[2, top] > 0)
    for some, before, after in modes.shed_shares(failing[~is_simple], first_h > 0, then_h > 0):
        whole = np.minimum(before, after)
        for amounts, share in ((both, whole), (first, before - whole), (then, after - whole)):
            loads += amounts[:, some] @ share
            parts[:, some] += amounts[:, some] * (worth @ share.T)
        short_h += per_year[some] @ (first_h[some] * before.any(1) + then_h[some] * after.any(1))
    loads[2] *= load_kw

    notes = list(_notes(roster, parts[0].sum()))
    if parts[2, -1]:
        notes.append(yearly_shortfall_note(study, plan, parts[2, -1]))
    saifi, saidi_h, ens_kwh = parts.sum(axis=1)
    return Reliability(
        saifi=Estimate(saifi),
        saidi_h=Estimate(saidi_h),
        caidi_h=Estimate(saidi_h / saifi if saifi else np.nan),
        asai=Estimate(1 - saidi_h / YEAR_H),
        ens_kwh_per_year=Estimate(ens_kwh),
        loss_of_load_h_per_year=Estimate(YEAR_H if normal.any() else short_h),
        method="analytic",
        plan=plan,
        loads=load_table(layout, loads, 0 * loads, 0 * normal),
        components=component_table(layout, parts, 0 * parts),
        notes=tuple(notes),
    )


def _notes(roster: Roster, saifi: float) -> Iterator[str]:
    yield "These are first-order indices: outages never overlap, and loads are at their means."
    out_share = sum(1 - times.availability for times in roster.failing.values())
    if roster.failing and not saifi:
        yield f"No single failure interrupts a customer, but two together might; {REMEDY}."
    elif out_share > 0.05:
        yield f"On average {out_share:.2f} parts are out, so overlaps may matter; {REMEDY}."


def _mean_loads_kw(layout: Layout) -> Floats:
    loads = layout.study.network.loads
    means = {
        name: (values[layout.cycle_hour] if name in layout.study.profiles else values).mean()
        for name, values in layout.profiles.items()
    }
    mean_kw = np.array([load.power_kw * means.get(load.profile or "", 1.0) for load in loads])
    std = np.maximum([load.std_fraction for load in loads], 1e-9)
    # Cutting the noise off at zero raises the mean a little.
    return mean_kw * (1 + std * np.exp(-0.5 / std**2) / np.sqrt(2 * np.pi) / ndtr(1 / std))
