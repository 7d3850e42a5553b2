"""A study as runs of consecutive hours, in which stores pay for what they give.

A search needs a convex cost, so it gets the stores' best use of each run. A plan is then judged on
fresh runs, with the stores under their own policies, by the operator that the simulation uses.
"""

import copy
import functools
import hashlib
from typing import Any, Self

import numpy as np
from scipy import sparse

from gridsim.arrays.layout import Layout
from gridsim.core.arrays import Floats
from gridsim.core.checks import require
from gridsim.core.errors import InputError
from gridsim.evaluation.block import Block
from gridsim.evaluation.notes import voltage_notes
from gridsim.evaluation.played import Played
from gridsim.evaluation.runs import Runs
from gridsim.evaluation.sample import Sample, Snapshots
from gridsim.model.plan import Plan
from gridsim.model.planning import Sampling
from gridsim.model.source import has_process
from gridsim.operation.arbitrage import Terms, unit_gains
from gridsim.operation.foresight import terms_of
from gridsim.operation.scheduler import Schedule, Scheduler
from gridsim.operation.shortfall import shortfall_notes
from gridsim.operation.stores import Stores
from gridsim.operation.trading import Inputs, dearest_delivery_per_kwh, supply_price_per_kwh
from gridsim.powerflow.engines import EngineChoice

_USUAL_VALUES, _MOST_VALUES = 8_000_000, 60_000_000  # steps times columns and nodes
_FRESH_SCALE, _PLANNED_FRESH_SCALE = 16, 3  # times the usual runs; planning ahead is slower


def holds_energy(layout: Layout) -> bool:
    return any(technology.store() for technology in layout.technologies)


def sample_of(
    layout: Layout,
    sampling: Sampling,
    snapshots: int | None,
    seed: int,
    engine: EngineChoice = "auto",
) -> "Sample | Chronology":
    require("sampling", sampling, Sampling)
    if sampling == "chronological" or (sampling == "auto" and holds_energy(layout)):
        return Chronology(Sample(layout, "stratified", snapshots, seed, engine), snapshots, engine)
    return Sample(layout, sampling, snapshots, seed, engine)


class Chronology:
    """A ``Problem`` whose outcomes are runs. ``hourly`` serves the plans that hold no energy."""

    sampling, plans_at_once = "chronological", 1

    def __init__(self, hourly: Sample, snapshots: int | None, engine: EngineChoice) -> None:
        self.hourly, self.layout, self.choice = hourly, hourly.layout, engine
        self.study, self.space, self.seed = hourly.study, hourly.space, hourly.seed
        self.engine_name, self.is_judge, self.frees_rules = hourly.engine_name, False, False
        self.set_size(snapshots, "runs", 1)

    def set_size(self, snapshots: int | None, purpose: str, scale: float) -> None:
        layout = self.layout
        if snapshots is not None and snapshots * layout.width > _MOST_VALUES:
            raise InputError(
                f"snapshots: chronological sampling of this study holds "
                f"{_MOST_VALUES // layout.width:,} at most; give fewer, or simulate the plan"
            )
        # Outages are slow in AC, but a measured year is worth having whole.
        most = (
            _USUAL_VALUES
            // (3 if layout.is_ac and not layout.study.timeseries else 1)
            // layout.width
        )
        most = 200 if self.engine_name == "cvxpy" else max(most, 200)
        self.runs = Runs(
            layout, (self.seed, purpose), snapshots or most, None if snapshots else scale
        )
        self.weights, self.snapshots = self.runs.weights, snapshots or len(self.runs.tick)
        vars(self).pop("_model", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_model"}

    @functools.cached_property
    def _model(self) -> tuple[Block, Scheduler]:
        layout, runs, hourly = self.layout, self.runs, self.hourly
        inputs, stores = Inputs.of(runs.draws(layout)), Stores(layout, np.ones(len(layout.sites)))
        block = Block(layout, inputs, runs.steps(layout), hourly.protection, hourly.engine)
        terms = _convex_terms(stores, block, runs)
        block.market.unit_kw[:, stores.own] = 0
        return block, Scheduler(layout, hourly.engine, block.market, stores.own, terms)

    def _scheduled(self, vector: Floats) -> Schedule:
        (block, scheduler), units = self._model, self.layout.column_units(vector[None])
        sales_per_h = -block.less_sales(np.zeros((1, len(block.runs))), units)[0]
        return scheduler.solve(units[0], vector, sales_per_h, block.slopes)

    def costs(self, vectors: Floats) -> Floats:
        if self.is_judge:
            operating = self.cost_parts(vectors).sum(axis=1)
        else:
            totals = (
                np.add.reduceat(self._scheduled(v).cost, self.runs.first[:-1]) for v in vectors
            )
            operating = np.array(list(map(self.runs.per_h, totals)))
        return operating + self.space.investment_per_h(vectors)[:, None]

    def cost_parts(self, vectors: Floats) -> Floats:
        played = (self.played(self.space.plan(vector)) for vector in vectors)
        return np.array([each.by_outcome(each.money(each.units).T).T for each in played])

    def tangents(self, vector: Floats, weights: sparse.csc_array) -> tuple[Floats, Floats]:
        """At the prices that prove a schedule, a store earns in proportion to its units."""
        layout, runs, planes, scheduler = (
            self.layout,
            self.runs,
            self._scheduled(vector).planes,
            self._model[1],
        )
        gains = np.zeros((len(runs.first) - 1, len(layout.column_node)))
        gains[:, scheduler.columns] = unit_gains(
            scheduler.terms, planes.price, np.arange(len(gains))
        )
        slopes = runs.totals(planes.slope)
        np.subtract.at(slopes.T, layout.planned_slot, gains[:, layout.planned_column].T)
        values = runs.totals(planes.constant) - gains @ layout.base_units
        slopes = weights @ (runs.per_h(slopes) + self.space.unit_cost_per_h)
        return weights @ runs.per_h(values) + slopes @ vector, slopes

    def played(self, plan: Plan) -> Played:
        return Played(Layout(self.study, plan), plan, self.runs, self.choice, self.frees_rules)

    def fresh(
        self, plan: Plan, snapshots: int | None = None, same_outcomes: bool = False
    ) -> "Self | Sample":
        require("snapshots", snapshots, Snapshots | None)
        layout = Layout(self.study, plan)
        if not (holds_energy(layout) or same_outcomes):
            return self.hourly.fresh(plan, snapshots)
        other = copy.copy(self)
        other.layout, other.is_judge = layout, True
        stores = Stores(layout, np.ones(len(layout.sites)))
        is_slow = (stores.looks_ahead | stores.follows_rule).any()
        other.set_size(snapshots, "fresh runs", _PLANNED_FRESH_SCALE if is_slow else _FRESH_SCALE)
        return other

    def without_rules(self, plan: Plan) -> Self | None:
        layout = Layout(self.study, plan)
        if not Stores(layout, np.ones(len(layout.sites))).follows_rule.any():
            return None
        other = copy.copy(self)
        other.frees_rules = True
        return other

    def resized(self, snapshots: int) -> Self:
        if snapshots == self.snapshots:
            return self
        other = copy.copy(self)
        other.set_size(snapshots, "runs", 1)
        return other

    def with_budget(self, budget: float) -> Self:
        other = copy.copy(self)
        other.hourly = self.hourly.with_budget(budget)
        other.study, other.space = other.hourly.study, other.hourly.space
        return other

    def check_searchable(self) -> None:
        self.hourly.check_searchable()

    def notes(self, plan: Plan) -> tuple[str, ...]:
        notes = voltage_notes(self.layout, plan) + shortfall_notes(
            self.study, Plan(), with_stores=False
        )
        return notes + shortfall_notes(self.study, plan, with_stores=False) if plan else notes

    def has_memory(self, plan: Plan) -> bool:
        return any(map(has_process, Layout(self.study, plan).technologies))

    def error_notes(self) -> tuple[str, ...]:
        if self.runs.coverage == 1:
            return ()
        return (
            f"{self.runs.healthy:,} runs, spread evenly, cover {100 * self.runs.coverage:.2g} % "
            "of the measured series. The error bars include that; more snapshots cover more.",
        )

    def bound_notes(self) -> tuple[str, ...]:
        return self.hourly.bound_notes()

    def mean_offer_kw(self, plan: Plan) -> Floats:
        return self.hourly.mean_offer_kw(plan)

    def own_code(self) -> set[type]:
        return self.hourly.own_code()

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.hourly.fingerprint().encode())
        for values in (self.weights, *self._model[1].terms):
            digest.update(np.nan_to_num(values).astype("<f4").tobytes())
        return digest.hexdigest()


def _convex_terms(stores: Stores, block: Block, runs: Runs) -> Terms:
    """The nearest convex model of each policy. Stores that follow a rule look ahead instead."""
    layout, tariffs = stores.layout, block.tariffs
    terms = terms_of(stores, tariffs, block.runs, runs.first, runs.duration_h)
    energy_kwh = np.array([each.energy_kwh for each in stores.units], float)
    # A store that is all reserve gives only to prevent shedding, so a fine keeps it from trading.
    is_backup = stores.is_managed & (stores.reserve_fraction == 1)
    fine = dearest_delivery_per_kwh(layout, tariffs) - min(
        tariffs.running_per_kwh.min(initial=0), 0
    )
    terms.wear_per_kwh[:] += (
        fine[:, None] * is_backup * block.supplied[:, layout.site_node[stores.sites]]
    )
    terms.energy_kwh[:, is_backup] = energy_kwh[is_backup]
    # A vehicle may charge, or give, whenever its own state says so, and what it takes is sold.
    own_kw = block.market.unit_kw[:, stores.own] * ~stores.is_managed
    terms.charge_kw[:] += np.maximum(-own_kw, 0)
    terms.discharge_kw[:] += np.maximum(own_kw, 0)
    terms.credit_per_kwh[:] = tariffs.energy_per_kwh[:, None] * ~stores.is_managed
    # An outage finds a store full, unless the price gives it cause to cycle.
    supply = supply_price_per_kwh(layout, tariffs)
    wear = tariffs.running_per_kwh[:, stores.own].mean(axis=0)
    cycles = (supply.max() - wear > supply.min() / terms.efficiency) | ~stores.is_managed
    terms.energy_kwh[runs.healthy :] = energy_kwh
    terms.start_kwh[runs.healthy :] = energy_kwh * (1 - cycles * (1 - stores.reserve_fraction) / 2)
    return terms
