"""The chronological simulation, from its arguments to its result."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Annotated, Any

import attrs
import numpy as np
import pandas as pd

from gridsim.arrays.review import cautions
from gridsim.core.arrays import YEAR_H
from gridsim.core.checks import AtLeastOne, Bounds, Positive, require
from gridsim.core.errors import listing, warn
from gridsim.core.estimate import Estimate
from gridsim.core.workers import cores, run_tasks
from gridsim.model.failure import has_users_process
from gridsim.model.plan import Plan, Slot, as_plan
from gridsim.model.study import Study, classes_in
from gridsim.operation.shortfall import yearly_shortfall_note
from gridsim.simulation.pooling import LEAST_BATCHES, LEAST_OUTAGE_YEARS, Pool, batch_years
from gridsim.simulation.result import (
    Reliability,
    component_table,
    estimates,
    index_samples,
    load_table,
)
from gridsim.simulation.simulator import Simulation
from gridsim.simulation.tally import ANNUAL, PLANNED
from gridsim.simulation.world import UserProcess

MAX_YEARS = 10_000_000
_USUAL_WORK = 200_000_000  # steps times columns and nodes


def simulate(
    study: Study,
    plan: Mapping[Slot, int] | None = None,
    *,
    years: int | None = None,
    seed: int = 0,
    relative_error: float | None = None,
    crews: int | None = None,
    processes: Iterable[UserProcess] = (),
    momentary_h: float = 0.0,
    stretch_years: int | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Reliability:
    """Simulate failures, switching, repair and storage through time.

    Parameters
    ----------
    years
        The default is 1,000. With ``relative_error`` it is the most to run, by default 100,000.
    seed
        The same seed gives the same failures, whatever the plan and the number of workers.
    relative_error
        Stop once the standard errors of SAIFI, SAIDI and energy not supplied are this share of
        their means.
    crews
        The crews that repair feeders. The default is as many as are needed.
    processes
        Your own simpy processes: generator functions of a ``World``, or an ``Outage``.
    momentary_h
        Interruptions no longer than this many hours stay out of SAIFI and SAIDI.
    stretch_years
        Years run in independent stretches of this length, and every process starts anew in each.
        The default is 25.
    workers, executor
        Local processes, or any ``concurrent.futures.Executor``.
    progress
        Called with the years done and the years in all.
    """
    years = (100_000 if relative_error else 1000) if years is None else years
    require("years", years, Annotated[int, Bounds(1, MAX_YEARS)])
    require("relative_error", relative_error, Positive | None)
    require("workers", workers, AtLeastOne)
    simulation = Simulation(
        study=study,
        plan=as_plan(plan),
        seed=seed,
        crews=crews,
        processes=(processes,) if callable(processes) else tuple(processes),
        momentary_h=momentary_h,
        stretch_years=stretch_years,
    )
    simulator = simulation.simulator
    for message in cautions(simulator.layout):
        warn(message)

    # A stretch of known outcomes takes milliseconds, so several travel to a worker together.
    is_quick = simulator.known is not None and simulator.known.period == 1
    is_scripted = simulation.processes or simulator.roster.with_process
    is_shared = is_quick and not is_scripted and (executor or workers > 1)
    bundle = min(1 + years // (200 * max(workers, cores())), 80) if is_shared else 1
    stretches = simulation.stretches(range(years))
    tasks = iter(lambda: tuple(itertools.islice(stretches, bundle)), ())
    own_code = [*classes_in(study), *simulation.processes]
    pool = Pool(simulation.length_years)
    with contextlib.closing(
        run_tasks(simulation.totals, tasks, workers, executor, own_code)
    ) as done:
        for totals in itertools.chain.from_iterable(done):
            pool.add(totals)
            if progress:
                progress(pool.years.loads.count, years)
            if relative_error and pool.is_within(relative_error):
                break
    return _result(simulation, pool, relative_error)


def life_years(study: Study, plan: Plan) -> int | None:
    """The stretch over which to judge units that may age: the shortest life that they pay for."""
    lives = [
        technology.lifetime_years or study.economics.horizon_h / YEAR_H
        for _, name in plan
        if has_users_process(technology := study.technologies[name])
    ]
    return max(round(min(lives)), 1) if lives else None


def usual_years(study: Study, plan: Plan) -> int:
    """As many years as take some seconds, by a count of the work and not by the clock."""
    simulator = Simulation(
        study=study, plan=plan, seed=0, crews=None, processes=(), momentary_h=0, stretch_years=None
    ).simulator
    roster, known, width = simulator.roster, simulator.known, simulator.layout.width
    is_apart = [each.units_fail_apart for each in simulator.layout.technologies]
    counts = np.append(np.ones(roster.feeders), np.where(is_apart, roster.site_units, 1))
    failures = sum(counts[part] * YEAR_H / times.life_h for part, times in roster.failing.items())
    steps = 0 if known and known.period == 1 else simulator.ticks_per_year
    stores = simulator.operator.stores
    work = (steps + 3 * failures + 1) * width * (1 + len(stores) ** 0.5)
    work += steps * (500 if stores.looks_ahead.any() else 100 if stores else 25)
    work += 2000 * failures + 500_000 * len(roster.with_process)
    years, life = (
        np.clip(float(f"{_USUAL_WORK / work:.1g}"), 4, 20_000),
        life_years(study, plan) or 1,
    )
    return life * math.ceil(years / life)


def _memory_notes(simulation: Simulation, annual: pd.DataFrame) -> Iterator[str]:
    """What ties the years together: long repairs, and processes that age."""
    roster, years, length = simulation.simulator.roster, len(annual), simulation.length_years
    longest_h = max((times.outage_h for times in roster.failing.values()), default=0.0)
    if years < LEAST_BATCHES * length and 5 * longest_h > YEAR_H * batch_years(years, length):
        yield (
            f"A repair of {longest_h:,.0f} hours ties years together, so the error bars may be too "
            f"narrow. Simulate at least {LEAST_BATCHES * length:,} years."
        )
    if (simulation.processes or roster.with_process) and min(years, length) >= 4:
        age = np.arange(years) % length
        is_late = age >= min(years, length) // 2
        early, late = (Estimate.of(annual.saidi_h.to_numpy()[half]) for half in (~is_late, is_late))
        if abs(late.mean - early.mean) > 4 * math.hypot(early.stderr, late.stderr) + 1e-6:
            yield (
                f"SAIDI changes with age, from {early} h in the first half of a stretch to {late} "
                f"in the second. The indices are means over the first {min(years, length)} years "
                "of life; see by_year, and set that horizon with stretch_years."
            )


def _result(simulation: Simulation, pool: Pool, relative_error: float | None) -> Reliability:
    annual = pd.DataFrame(np.vstack(pool.annual), columns=ANNUAL).rename_axis("year")
    if (planned := np.vstack(pool.planned)).any():
        annual[list(PLANNED)] = planned
    years, layout, notes = len(annual), simulation.simulator.layout, sorted(pool.remarks)
    if not pool.outage_years:
        notes.append(
            f"No outage was seen in {years:,} years. The indices are not certain zeros: with 95 % "
            f"confidence, outages are rarer than {3 / years:.2g} a year."
        )
    elif pool.outage_years < min(LEAST_OUTAGE_YEARS, years):
        notes.append(
            f"Only {pool.outage_years} of the {years:,} years had an outage, so the error bars "
            "are rough. Simulate more years."
        )
    notes += _memory_notes(simulation, annual)
    roster = simulation.simulator.roster
    blamed_kwh = pool.years.parts.mean[2, roster.feeders : -1]
    is_group = (blamed_kwh > 0) & (roster.site_units > 1) & ~layout.is_supply
    sites = (site for site in np.flatnonzero(is_group) if roster.feeders + site in roster.failing)
    if groups := [layout.sites[s][1] for s in sites if not layout.technologies[s].units_fail_apart]:
        notes.append(
            f"At each node, the units of {listing(dict.fromkeys(groups))} fail as one. If each "
            "fails by itself, give units_fail_apart = true."
        )
    if relative_error and not pool.is_within(relative_error):
        notes.append(f"{years:,} years did not reach a relative error of {relative_error:g}.")
    if unblamed_kwh := pool.years.parts.mean[2, -1]:
        notes.append(yearly_shortfall_note(simulation.study, simulation.plan, unblamed_kwh))
    never_lost = ~pool.years.loads.mean.any(axis=0)
    load_stderr = np.where(never_lost, np.nan, pool.spread.loads.stderr)
    return Reliability(
        **estimates(index_samples(annual), bool(pool.outage_years), pool.stretch_years),
        method="simulation",
        plan=simulation.plan,
        loads=load_table(layout, pool.years.loads.mean, load_stderr, pool.spread.duration_stderr()),
        components=component_table(layout, pool.years.parts.mean, pool.spread.parts.stderr),
        annual=annual,
        seed=simulation.seed,
        stretch_years=simulation.stretch_years,
        notes=tuple(notes),
        simulation=attrs.evolve(simulation),  # without the simulator's caches
    )
