"""The feasible plans of a study, as vectors of units."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from gridsim.core import graph
from gridsim.core.arrays import Floats, Ints
from gridsim.core.errors import Fault, InputError, listing, refuse, unknown
from gridsim.model.plan import Candidate, Plan, Slot, as_plan
from gridsim.model.study import Study

_ROUNDING = 1 + 1e-12  # a plan that spends the budget to the cent is within it


class Sites(NamedTuple):
    """By technology: at how many nodes it may stand, and what each of those costs."""

    limit: Floats
    cost: Floats
    cost_per_h: Floats
    rank: Ints  # by slot. Slots that are close in rank are close in the network.


@attrs.frozen(kw_only=True, eq=False)
class PlanSpace:
    """One coordinate for each slot: a node at which a candidate technology may stand."""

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

    @classmethod
    def of(cls, study: Study) -> "PlanSpace":
        nodes, names, economics = study.network.node_names, tuple(study.candidates), study.economics
        slots = tuple(
            (node, name)
            for name, candidate in study.candidates.items()
            for node in (nodes if candidate.nodes is None else candidate.nodes)
        )
        built = [study.technologies[name] for _, name in slots]
        limits = [candidate.max_units for candidate in study.candidates.values()]
        return cls(
            nodes=nodes,
            technologies=names,
            slots=slots,
            technology=np.array([names.index(name) for _, name in slots], np.int64),
            unit_cost=np.array([each.unit_cost for each in built], float),
            unit_cost_per_h=np.array(
                [each.unit_cost * economics.charge_per_h(each.lifetime_years) for each in built]
            ),
            slot_limit=np.array([_node_limit(study.candidates[t], n) for n, t in slots], float),
            technology_limit=np.array([np.inf if n is None else n for n in limits], float),
            budget=np.inf if economics.budget is None else economics.budget,
            sites=_sites(study, slots),
        )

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
        )

    def slot_faults(self, node: str, technology: str, units: int) -> Iterator[Fault]:
        if node not in self.nodes:
            yield Fault(("node",), unknown("node", node, self.nodes))
        if technology not in self.technologies:
            message = unknown("candidate technology", technology, self.technologies)
            yield Fault(("technology",), f"{message} (a plan builds only the study's candidates)")
        elif (slot := self.index.get((node, technology))) is not None:
            if units > (limit := self.slot_limit[slot]):
                yield Fault(("units",), f"{units:,} is over max_units_per_node ({limit:,.0f})")
        elif node in self.nodes and units:
            yield Fault(("node",), f"{node!r} is not among candidates.{technology}.nodes")

    def total_faults(self, plan: Plan) -> Iterator[Fault]:
        for name, limit in zip(self.technologies, self.technology_limit, strict=True):
            if (total := plan.total(name)) > limit:
                yield Fault((), f"{total:,} units of {name} are over its max_units ({limit:,.0f})")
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

    def repair(self, units: Floats) -> Floats:
        """Make each row feasible: clip, round, keep the largest sites, and scale to each limit."""
        units, budget = (
            np.minimum(np.round(np.maximum(units, 0)), self.most_units),
            self.budget * _ROUNDING,
        )
        spare = np.full((len(units), 1), budget)
        if sites := self.sites:
            order = np.argsort(-units * (self.unit_cost + 1e-9), axis=1, kind="stable")
            kind, units = self.technology[order], np.take_along_axis(units, order, axis=1)
            for number, limit in enumerate(sites.limit):
                units[(kind == number) & ((kind == number).cumsum(axis=1) > limit)] = 0
            units[(sites.cost[kind] * (units > 0)).cumsum(axis=1) > budget] = 0
            units = np.take_along_axis(units, order.argsort(axis=1), axis=1)
            spare -= (self.site_counts(units) @ sites.cost)[:, None]
        shrink = _shrinkage(units @ self.membership.T, self.technology_limit)
        units = np.floor(units * shrink[:, self.technology])
        spent = (units * self.unit_cost).sum(axis=1, keepdims=True)
        return np.floor(units * _shrinkage(spent, np.maximum(spare, 0)))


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
    charges = [
        study.economics.charge_per_h(study.technologies[t].lifetime_years) for t in candidates
    ]
    return Sites(
        limit=np.array(
            [np.inf if c.max_sites is None else c.max_sites for c in candidates.values()]
        ),
        cost=cost,
        cost_per_h=cost * charges,
        rank=np.array([rank[index[node]] for node, _ in slots], np.int64),
    )


def _shrinkage(used: Floats, limit: Floats | float) -> Floats:
    return np.divide(limit, used, np.ones_like(used), where=used > limit)


def _node_limit(candidate: Candidate, node: str) -> float:
    limit = candidate.max_units_per_node
    units = limit.get(node) if isinstance(limit, Mapping) else limit
    return np.inf if units is None else units
