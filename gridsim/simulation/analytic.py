"""Classical first-order failure-mode analysis, on the simulation's protection and dispatch."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtr

from gridsim.arrays.draws import Draws
from gridsim.arrays.layout import Layout
from gridsim.arrays.review import cautions
from gridsim.core.arrays import YEAR_H, Floats
from gridsim.core.checks import NonNegative, require
from gridsim.core.errors import Fault, InputError, listing, refuse, warn
from gridsim.core.estimate import Estimate
from gridsim.model.plan import Slot, as_plan
from gridsim.model.source import has_process
from gridsim.model.study import Study
from gridsim.operation.operator import Inputs, Operator
from gridsim.operation.steps import FAULTED, ISOLATED, Steps
from gridsim.operation.trading import Tariffs
from gridsim.simulation.result import Reliability, component_table, load_table
from gridsim.simulation.simulator import customers_of
from gridsim.simulation.stage import Roster

_REMEDY = "use the simulation (--method simulation, or gs.simulate)"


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
    modes = _FailureModes(Operator(Layout(study, plan), plan))
    layout, load_kw = modes.layout, _mean_loads_kw(modes.layout)
    for message in cautions(layout):
        warn(message)
    normal = modes.shed_share(None, ISOLATED)
    loads = np.array([0 * normal, YEAR_H * normal, YEAR_H * normal * load_kw])
    parts = np.zeros((3, len(modes.roster.names) + 1))
    parts[:, -1] = 0, loads[1] @ weight, loads[2].sum()
    short_h = 0.0

    for part, times in modes.roster.failing.items():
        per_year = YEAR_H / times.life_h
        first_h = times.outage_h if times.switching_h is None else times.switching_h
        then_h = times.outage_h - first_h
        first, then = (
            np.maximum(modes.shed_share(part, condition) - normal, 0) if hours else 0 * normal
            for condition, hours in ((FAULTED, first_h), (ISOLATED, then_h))
        )
        both = np.minimum(first, then)
        added = np.zeros_like(loads)
        for share, hours in (
            (both, times.outage_h),
            (first - both, first_h),
            (then - both, then_h),
        ):
            if hours > momentary_h:
                added[:2] += per_year * share * [[1], [hours]]
            added[2] += per_year * share * hours * load_kw
        loads += added
        parts[:, part] = added[0] @ weight, added[1] @ weight, added[2].sum()
        short_h += per_year * (first_h * first.any() + then_h * then.any())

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
        notes=tuple(_notes(modes.roster, saifi)),
    )


def _notes(roster: Roster, saifi: float) -> Iterator[str]:
    yield "These are first-order indices: outages never overlap, and loads are at their means."
    out_share = sum(1 - times.availability for times in roster.failing.values())
    if roster.failing and not saifi:
        yield f"No single failure interrupts a customer, but two together might; {_REMEDY}."
    elif out_share > 0.05:
        yield f"On average {out_share:.2f} parts are out, so overlaps may matter; {_REMEDY}."


def _mean_loads_kw(layout: Layout) -> Floats:
    loads = layout.study.network.loads
    draws = Draws(layout, np.arange(len(layout.cycle_hour)), (0,))
    mean_kw = np.array(
        [load.power_kw * draws.profile(load.profile or 1.0).mean() for load in loads]
    )
    std = np.maximum([load.std_fraction for load in loads], 1e-9)
    # Cutting the noise off at zero raises the mean a little.
    return mean_kw * (1 + std * np.exp(-0.5 / std**2) / np.sqrt(2 * np.pi) / ndtr(1 / std))


def _unrepresentable(layout: Layout, low_kw: Floats) -> Iterator[Fault]:
    for (_, name), technology, kw in zip(layout.sites, layout.technologies, low_kw, strict=True):
        if has_process(technology) or kw < 0:
            what = "states of its own" if has_process(technology) else "a source that draws power"
            yield Fault((name,), f"the analytic method cannot represent {what}; {_REMEDY}")


class _FailureModes:
    """Who is shed in each state, checked to be the same in a year's worst hour and its best."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.layout = operator, operator.layout
        layout, self.roster = operator.layout, Roster(operator.layout)
        cycle = len(layout.cycle_hour)
        year = operator.inputs(Draws(layout, np.arange(max(YEAR_H, cycle)) % cycle, (0,), True))
        low_kw, high_kw = year.site_kw.min(axis=0), year.site_kw.max(axis=0)
        refuse(dict.fromkeys(_unrepresentable(layout, low_kw)))
        stores = operator.stores
        low_kw[stores.sites] = 0
        high_kw[stores.sites] = np.maximum(
            high_kw[stores.sites], stores.rated_kw / operator.units[stores.own]
        )
        self.varying = list(
            dict.fromkeys(n for (_, n), v in zip(layout.sites, low_kw < high_kw, strict=True) if v)
        )
        if np.ptp(year.load_kw, axis=0).any():
            self.varying.append("the loads")
        energy, running = year.tariffs.energy_per_kwh, year.tariffs.running_per_kwh
        self.extremes = Inputs(
            site_kw=np.array([low_kw, high_kw]),
            load_kw=np.array([year.load_kw.max(axis=0), year.load_kw.min(axis=0)]),
            tariffs=Tariffs(
                energy_per_kwh=np.array([energy.min(), energy.max()]),
                running_per_kwh=np.array([running.max(axis=0), running.min(axis=0)]),
            ),
            schedule=np.zeros((2, 0)),
        )

    def shed_share(self, part: int | None, condition: int) -> Floats:
        site = -1 if part is None else part - self.roster.feeders
        is_switched = part is not None and (site < 0 or self.layout.is_switched[site])
        failures = frozenset([(part or 0, condition)] if is_switched else [])
        steps = Steps.of_one_state(np.arange(2), failures, len(self.layout.sites))
        if site >= 0:
            steps.site_up[:, site] = False
        market = self.operator.market(steps, self.extremes)[0]
        worst, best = self.operator.shed_share(market, self.operator.clear(market))
        if np.abs(worst - best).max() > 1e-6:
            state = (
                "with everything working" if part is None else f"with {self.roster.names[part]} out"
            )
            raise InputError(
                f"the analytic method cannot represent this study: {state}, who is supplied "
                f"depends on the hour, through {listing(self.varying or ['prices'])}; {_REMEDY}"
            )
        return worst
