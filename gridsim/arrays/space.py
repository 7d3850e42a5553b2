"""The feasible plans of a study, as vectors of units."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from gridsim.core import graph
from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.errors import Fault, InputError, listing, refuse, unknown
from gridsim.model.plan import Candidate, Plan, Slot, as_plan
from gridsim.model.study import Study
from gridsim.model.upgrade import clash

_ROUNDING = 1 + 1e-12  # a plan that spends the budget to the cent is within it


class Sites(NamedTuple):
    """By technology: at how many nodes it may stand, and what each of those costs."""

    limit: Floats
    cost: Floats
    cost_per_h: Floats
    rank: Ints  # by slot. Slots that are close in rank are close in the network.


@attrs.frozen(kw_only=True, eq=False)
class PlanSpace:
    """One coordinate for each slot: a node for a candidate technology, or a feeder for an upgrade.

    ``technologies`` names the candidates of both kinds.
    """

    nodes: tuple[str, ...]
    technologies: tuple[str, ...]
    slots: tuple[Slot, ...]
    technology: Ints  # of each slot
    unit_cost: Floats
    unit_cost_per_h: Floats
    slot_limit: Floats
    technology_limit: Floats
    budget: float
    sites: Sites | None = None  # None if no candidate limits its sites or pays for them
    upgrades: tuple[str, ...] = ()
    feeders: tuple[str, ...] = ()
    clashes: tuple[tuple[int, int, str], ...] = ()  # two slots that set this key differently

    @classmethod
    def of(cls, study: Study) -> "PlanSpace":
        nodes, names, economics = study.network.node_names, tuple(study.candidates), study.economics
        places = {n: nodes if c.nodes is None else c.nodes for n, c in study.candidates.items()}
        places |= (upgrades := study.upgrade_feeders)
        slots = tuple((place, name) for name in names for place in places[name])
        network = study.network
        feeders = dict(zip(network.feeder_names, network.feeders, strict=True)) if upgrades else {}
        cost, charge, limit = np.empty((3, len(slots)))
        for number, (place, name) in enumerate(slots):
            if name in upgrades:
                cost[number], limit[number] = study.upgrades[name].cost(feeders[place]), 1
            else:
                cost[number] = study.technologies[name].unit_cost
                limit[number] = _node_limit(study.candidates[name], place)
            charge[number] = _charge_per_h(study, name)
        limits = [candidate.max_units for candidate in study.candidates.values()]
        index = {slot: number for number, slot in enumerate(slots)}
        return cls(
            nodes=nodes,
            technologies=names,
            slots=slots,
            technology=np.array([names.index(name) for _, name in slots], np.int64),
            unit_cost=cost,
            unit_cost_per_h=cost * charge,
            slot_limit=limit,
            technology_limit=np.array([np.inf if n is None else n for n in limits], float),
            budget=np.inf if economics.budget is None else economics.budget,
            sites=_sites(study, slots),
            upgrades=tuple(upgrades),
            feeders=tuple(feeders),
            clashes=tuple(
                (index[name, one], index[name, other], key)
                for one, other in itertools.combinations(upgrades, 2)
                for name in upgrades[one]
                if (name, other) in index
                and (key := clash(study.upgrades[one], study.upgrades[other], feeders[name]))
            ),
        )

    @functools.cached_property
    def is_upgrade(self) -> Bools:
        return np.array([name in self.upgrades for _, name in self.slots], bool)

    @functools.cached_property
    def _pairs(self) -> Ints:
        return np.array([pair[:2] for pair in self.clashes], np.int64).reshape(-1, 2)

    @functools.cached_property
    def index(self) -> dict[Slot, int]:
        return {slot: number for number, slot in enumerate(self.slots)}

    @functools.cached_property
    def membership(self) -> Floats:
        """Technology by slot: one where the slot is of that technology."""
        return 1.0 * (self.technology == np.arange(len(self.technologies))[:, None])

    @functools.cached_property
    def most_units(self) -> Floats:
        """The most that each slot could hold alone. A search needs this to be finite."""
        affordable = np.full(len(self.slots), np.inf)
        spare = self.budget * _ROUNDING - (self.sites.cost[self.technology] if self.sites else 0)
        np.divide(spare, self.unit_cost, affordable, where=self.unit_cost > 0)
        limit = np.minimum(self.slot_limit, self.technology_limit[self.technology])
        most = np.floor(np.minimum(limit, affordable))
        if self.sites:
            most[(spare < 0) | (self.sites.limit[self.technology] == 0)] = 0
        if endless := {self.technologies[t] for t in self.technology[np.isinf(most)]}:
            raise InputError(
                f"candidates: nothing limits {listing(sorted(endless))}; "
                "give max_units, or a unit_cost and economics.budget"
            )
        return most

    def site_counts(self, units: Floats) -> Floats:
        """The nodes at which each technology stands, for one plan or for each row of them."""
        return (units > 0) @ self.membership.T

    def investment(self, units: Floats) -> Floats:
        spent = (units * self.unit_cost).sum(axis=-1)
        return spent + self.site_counts(units) @ self.sites.cost if self.sites else spent

    def investment_per_h(self, units: Floats) -> Floats:
        spent = (units * self.unit_cost_per_h).sum(axis=-1)
        return spent + self.site_counts(units) @ self.sites.cost_per_h if self.sites else spent

    def plan(self, units: Floats) -> Plan:
        return Plan({self.slots[slot]: units[slot] for slot in np.flatnonzero(units)})

    def vector(self, plan: Mapping[Slot, int] | None) -> Floats:
        """A plan's units in each slot, or an error that lists all that is wrong with it."""
        plan = as_plan(plan)
        units = np.zeros(len(self.slots))
        try:
            units.put([self.index[slot] for slot in plan.units], list(plan.units.values()))
            is_feasible = self.holds(units)
        except KeyError:
            is_feasible = False
        if not is_feasible:
            refuse(each.inside("plan") for each in self.faults(plan))
        return units

    def holds(self, units: Floats) -> bool:
        return not (
            np.count_nonzero(units > self.slot_limit)
            or np.count_nonzero(self.membership.dot(units) > self.technology_limit)
            or self.investment(units) > self.budget * _ROUNDING
            or (self.sites and (self.site_counts(units) > self.sites.limit).any())
            or (self.clashes and units[self._pairs].all(axis=1).any())
        )

    def holds_each(self, rows: Floats) -> Bools:
        """``holds`` for many plans."""
        fits = (rows <= self.slot_limit).all(axis=1) & ~np.any(rows[:, self._pairs].all(axis=2), 1)
        fits &= (rows @ self.membership.T <= self.technology_limit).all(axis=1)
        if self.sites:
            fits &= (self.site_counts(rows) <= self.sites.limit).all(axis=1)
        return fits & (self.investment(rows) <= self.budget * _ROUNDING)

    def slot_faults(self, node: str, technology: str, units: int) -> Iterator[Fault]:
        if technology in self.upgrades:
            if node not in self.feeders:
                yield Fault(("node",), unknown("feeder", node, self.feeders))
            elif units > 1:
                yield Fault(("units",), f"is {units:,}; an upgrade is built once, so give 1")
            elif units and (node, technology) not in self.index:
                yield Fault(
                    ("node",),
                    f"{node!r} is not among candidates.{technology}.feeders, which by default are "
                    "those that it would change",
                )
            return
        if node not in self.nodes and node not in self.feeders:
            yield Fault(("node",), unknown("node", node, self.nodes))
        if technology not in self.technologies:
            message = unknown("candidate technology", technology, self.technologies)
            yield Fault(("technology",), f"{message} (a plan builds only the study's candidates)")
        elif (slot := self.index.get((node, technology))) is not None:
            if units > (limit := self.slot_limit[slot]):
                yield Fault(("units",), f"{units:,} is over max_units_per_node ({limit:,.0f})")
        elif units and (node in self.nodes or node in self.feeders):
            yield Fault(("node",), f"{node!r} is not among candidates.{technology}.nodes")

    def total_faults(self, plan: Plan) -> Iterator[Fault]:
        for name, limit in zip(self.technologies, self.technology_limit, strict=True):
            if (total := plan.total(name)) > limit:
                yield Fault((), f"{total:,} units of {name} are over its max_units ({limit:,.0f})")
        for one, other, key in self.clashes:
            if self.slots[one] in plan and self.slots[other] in plan:
                (feeder, first), (_, second) = self.slots[one], self.slots[other]
                yield Fault((), f"{first} and {second} both set {key} on {feeder!r}; keep one")
        cost = sum(n * self.unit_cost[self.index[s]] for s, n in plan.items() if s in self.index)
        for number, name in enumerate(self.technologies if self.sites else ()):
            assert self.sites
            count, limit = sum(each == name for _, each in plan), self.sites.limit[number]
            cost += count * self.sites.cost[number]
            if count > limit:
                yield Fault(
                    (), f"{name} stands at {count:,} nodes, over its max_sites ({limit:,.0f})"
                )
        if cost > self.budget * _ROUNDING:
            yield Fault((), f"it invests {cost:,.0f}, over the budget of {self.budget:,.0f}")

    def faults(self, plan: Plan) -> Iterator[Fault]:
        for (node, technology), units in plan.items():
            for each in self.slot_faults(node, technology, units):
                yield Fault((f"{technology} at {node}",), each.message)
        yield from self.total_faults(plan)

    def repair(self, units: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Make each row feasible: clip, round, keep the largest sites, and scale to each limit.

        An upgrade cannot be scaled, so those that do not fit are dropped, in a random order.
        """
        units, budget = (
            np.minimum(np.round(np.maximum(units, 0)), self.most_units),
            self.budget * _ROUNDING,
        )
        spare = np.full((len(units), 1), budget)
        upgrades = np.zeros(units.shape)
        if self.upgrades:
            upgrades = self._fitting(units, rng or np.random.default_rng(0))
            units, spare = units * ~self.is_upgrade, spare - (upgrades @ self.unit_cost)[:, None]
        if sites := self.sites:
            order = np.argsort(-units * (self.unit_cost + 1e-9), axis=1, kind="stable")
            kind, units = self.technology[order], np.take_along_axis(units, order, axis=1)
            for number, limit in enumerate(sites.limit):
                units[(kind == number) & ((kind == number).cumsum(axis=1) > limit)] = 0
            units[(sites.cost[kind] * (units > 0)).cumsum(axis=1) > spare] = 0
            units = np.take_along_axis(units, order.argsort(axis=1), axis=1)
            spare -= (self.site_counts(units) @ sites.cost)[:, None]
        shrink = _shrinkage(units @ self.membership.T, self.technology_limit)
        units = np.floor(units * shrink[:, self.technology])
        spent = (units * self.unit_cost).sum(axis=1, keepdims=True)
        return np.floor(units * _shrinkage(spent, np.maximum(spare, 0))) + upgrades

    def _fitting(self, units: Floats, rng: np.random.Generator) -> Floats:
        kept = np.zeros(units.shape)
        for wanted, row in zip(units * self.is_upgrade, kept, strict=True):
            if self.holds(wanted):
                row[:] = wanted
                continue
            for slot in rng.permutation(np.flatnonzero(wanted)):
                row[slot] = 1
                row[slot] = self.holds(row)
        return kept


def _charge_per_h(study: Study, name: str) -> float:
    built = study.upgrades.get(name) or study.technologies[name]
    return study.economics.charge_per_h(built.lifetime_years)


def _sites(study: Study, slots: tuple[Slot, ...]) -> Sites | None:
    candidates, network = study.candidates, study.network
    if all(each.max_sites is None and not each.site_cost for each in candidates.values()):
        return None
    index = {name: number for number, name in enumerate(network.node_names)}
    ends = [(index[f.from_node], index[f.to_node]) for f in network.feeders if not f.normally_open]
    roots = [
        index[s.node] for s in network.sources if study.technologies[s.technology].is_main_supply
    ]
    walk = graph.spanning_forest(graph.adjacency(len(index), ends, range(len(ends))), roots)
    rank = {node: place for place, node in enumerate(walk)}
    cost = np.array([each.site_cost for each in candidates.values()], float)
    charges = [_charge_per_h(study, name) for name in candidates]
    return Sites(
        limit=np.array(
            [np.inf if c.max_sites is None else c.max_sites for c in candidates.values()]
        ),
        cost=cost,
        cost_per_h=cost * charges,
        rank=np.array([0 if t in study.upgrades else rank[index[n]] for n, t in slots], np.int64),
    )


def _shrinkage(used: Floats, limit: Floats | float) -> Floats:
    return np.divide(limit, used, np.ones_like(used), where=used > limit)


def _node_limit(candidate: Candidate, node: str) -> float:
    limit = candidate.max_units_per_node
    units = limit.get(node) if isinstance(limit, Mapping) else limit
    return np.inf if units is None else units
