"""What protection and switching do about a set of failures."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gridsim.arrays.layout import Layout
from gridsim.arrays.review import peak_loads_kw
from gridsim.core import graph
from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.compiled import compiled
from gridsim.operation.steps import FAULTED, ISOLATED, WORKING, Failures, Steps, distinct

_KEPT_NODES = 5_000_000  # switching states times nodes


class Switching(NamedTuple):
    """The network as the switches leave it."""

    feeder_up: Bools  # closed, and able to carry power
    dark: Bools  # nodes that are connected to a fault
    supplied: Bools  # nodes with a path to a working main supply
    transferred: Bools  # nodes that ties have restored


class Wiring(NamedTuple):
    """Where the devices, ties and main supplies stand."""

    ends: Ints
    at: graph.Incidence
    has_device: Bools  # feeder by end, like the next
    has_isolator: Bools  # a disconnector or a device
    is_open: Bools
    ties: Ints  # by name, so that the order of rows decides nothing
    capacity_kw: Floats
    load_kw: Floats  # each node's peak
    is_fed: Bools  # nodes that a main supply reaches with the ties open
    supply_part: Ints
    supply_node: Ints
    supply_kw: Floats


class Protection:
    """``respond`` says what a set of failures implies, and keeps its answers."""

    def __init__(self, layout: Layout) -> None:
        grid, network = layout.grid, layout.study.network
        self.parts = len(grid.ends) + len(layout.sites)
        self.hops = graph.hops(grid.normal_links, grid.roots)
        # With no main supply upstream, the supply end is the one nearer to any existing source.
        others = [n for n in layout.site_node[layout.is_existing].tolist() if n not in self.hops]
        reached = graph.hops(grid.normal_links, others) | self.hops
        distance = np.full(grid.nodes, np.inf)
        distance[list(reached)] = list(reached.values())
        is_reversed = distance[grid.ends[:, 1]] < distance[grid.ends[:, 0]]
        is_protected = np.array([f.protection != "none" for f in network.feeders], bool)
        has_device = np.column_stack([is_protected & ~is_reversed, is_protected & is_reversed])
        sides = [[f.disconnector in (s, "both") for s in ("from", "to")] for f in network.feeders]
        ties = sorted(np.flatnonzero(~grid.closed).tolist(), key=network.feeder_names.__getitem__)
        supplies = np.flatnonzero(layout.is_switched)
        unit_kw = np.array([layout.technologies[site].nameplate_kw for site in supplies], float)
        supply_kw = layout.base_units[layout.site_columns][supplies] * unit_kw
        self.wiring = Wiring(
            ends=grid.ends,
            at=graph.Incidence.of(grid.nodes, grid.ends),
            has_device=has_device,
            has_isolator=has_device | np.array(sides, bool).reshape(-1, 2),
            is_open=~grid.closed,
            ties=np.array(ties, np.int64),
            capacity_kw=grid.capacity_kw,
            load_kw=np.bincount(layout.load_node, peak_loads_kw(layout), grid.nodes).astype(float),
            is_fed=np.isin(np.arange(grid.nodes), list(self.hops)),
            supply_part=len(grid.ends) + supplies,
            supply_node=layout.site_node[supplies],
            supply_kw=np.where(np.isnan(supply_kw), np.inf, supply_kw),
        )
        # Room for every single failure and the common overlaps, so that memory levels off.
        self.kept_states = 512 + 4 * self.parts

    @functools.cached_property
    def respond(self) -> Callable[[Failures], Switching]:
        most = min(self.kept_states, max(64, _KEPT_NODES // len(self.wiring.load_kw)))
        return functools.lru_cache(most)(self._worked_out)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "respond"}

    def during(self, steps: Steps) -> Switching:
        """With a row for each step."""
        present, state = distinct(steps.state)
        found = [self.respond(steps.failures[number]) for number in present]
        return Switching(*(np.array(rows).take(state, 0) for rows in zip(*found, strict=True)))

    def _worked_out(self, failures: Failures) -> Switching:
        conditions = np.zeros(self.parts, np.int8)
        for part, condition in failures:
            conditions[part] = condition
        return Switching(*_respond(self.wiring, conditions))


@compiled()
def _respond(wiring: Wiring, conditions: Any) -> tuple[Bools, Bools, Bools, Bools]:
    feeders, nodes = len(wiring.ends), len(wiring.load_kw)
    dark, transferred = np.zeros(nodes, np.bool_), np.zeros(nodes, np.bool_)
    out, dead = wiring.is_open.copy(), np.zeros(feeders, np.bool_)
    # Isolated faults first: their zones are dark, and ties close around them. An open tie is not
    # energised, so its failure only keeps it from closing.
    _spread(wiring, conditions, ISOLATED, wiring.has_isolator, out, dark, dead)
    for feeder in range(feeders):
        dead[feeder] |= wiring.is_open[feeder] and conditions[feeder] != WORKING
        out[feeder] |= dead[feeder]
    if len(wiring.ties):
        _restore(wiring, conditions, dark, dead, out, transferred)
    # A new fault then spreads over that network, as far as the protective devices.
    _spread(wiring, conditions, FAULTED, wiring.has_device, out, dark, dead)
    for feeder in range(feeders):
        out[feeder] |= dead[feeder]
    hops, queue, count = np.full(nodes, -1), np.empty(nodes, np.int64), 0
    for number, node in enumerate(wiring.supply_node):
        if conditions[wiring.supply_part[number]] == WORKING and not dark[node] and hops[node] < 0:
            hops[node], queue[count], count = 0, node, count + 1
    _reach(wiring.at, out, hops, queue, count)
    return ~out, dark, hops >= 0, transferred


@compiled()
def _spread(
    wiring: Wiring, conditions: Any, kind: int, stops: Bools, out: Bools, dark: Bools, dead: Bools
) -> None:
    """Mark the nodes that these faults reach, and every feeder in their zones or on the edge."""
    at, queue, count = wiring.at, np.empty(len(out), np.int64), 0
    is_inside = np.zeros(len(out), np.bool_)
    for feeder in range(len(out)):
        if conditions[feeder] == kind and not out[feeder]:
            is_inside[feeder], queue[count], count = True, feeder, count + 1
    while count:
        count -= 1
        feeder = queue[count]
        dead[feeder] = True
        for side, node in enumerate(wiring.ends[feeder]):
            if not stops[feeder, side] and not dark[node]:
                dark[node] = True
                for entry in range(at.first[node], at.first[node + 1]):
                    other = at.edge[entry]
                    dead[other] = True
                    if not (out[other] or stops[other, at.side[entry]] or is_inside[other]):
                        is_inside[other], queue[count], count = True, other, count + 1


@compiled()
def _restore(
    wiring: Wiring, conditions: Any, dark: Bools, dead: Bools, out: Bools, transferred: Bools
) -> None:
    """Close ties one at a time, first the one with the most to spare along its whole path."""
    nodes = len(dark)
    hops, queue, count = np.full(nodes, -1), np.empty(nodes, np.int64), 0
    spare_kw, entered_by = np.zeros(nodes), np.full(nodes, -1)
    for number, node in enumerate(wiring.supply_node):
        if conditions[wiring.supply_part[number]] != ISOLATED and not dark[node]:
            spare_kw[node] += wiring.supply_kw[number]
            if hops[node] < 0:
                hops[node], queue[count], count = 0, node, count + 1
    _share_out(wiring, out, hops, queue[: _reach(wiring.at, out, hops, queue, count)], spare_kw)
    before, is_needed = np.full(len(out), -1), np.zeros(len(out), np.bool_)
    while True:
        most_kw, chosen, near, far = -np.inf, -1, -1, -1
        for tie in wiring.ties:
            for side in range(2):
                here, there = wiring.ends[tie, side], wiring.ends[tie, 1 - side]
                kw = min(wiring.capacity_kw[tie], spare_kw[here])
                if not dead[tie] and hops[here] >= 0 and hops[there] < 0 and kw > most_kw:
                    most_kw, chosen, near, far = kw, tie, here, there
        if chosen < 0:
            break
        hops[far], queue[0], spare_kw[far], before[chosen] = 0, far, most_kw, entered_by[near]
        restored = queue[: _reach(wiring.at, out, hops, queue, 1)]
        _share_out(wiring, out, hops, restored, spare_kw)
        for node in restored:
            entered_by[node], transferred[node] = chosen, wiring.is_fed[node]
            # A tie stays open unless it leads on to a node that has lost its supply.
            step = chosen if transferred[node] else -1
            while step >= 0 and not is_needed[step]:
                is_needed[step], step = True, before[step]
    for tie in wiring.ties:
        out[tie] = not is_needed[tie]


@compiled()
def _reach(at: graph.Incidence, out: Bools, hops: Ints, queue: Ints, count: int) -> int:
    """Add to the queue all that its first nodes reach, nearest first, and return its length."""
    done = 0
    while done < count:
        node, done = queue[done], done + 1
        for entry in range(at.first[node], at.first[node + 1]):
            other = at.neighbour[entry]
            if hops[other] < 0 and not out[at.edge[entry]]:
                hops[other], queue[count], count = hops[node] + 1, other, count + 1
    return count


@compiled()
def _share_out(wiring: Wiring, out: Bools, hops: Ints, reached: Ints, spare_kw: Floats) -> None:
    """From the power that enters these nodes, what each could still pass on at peak load."""
    at, behind_kw = wiring.at, wiring.load_kw.copy()
    parent, capacity_kw = np.full(len(reached), -1), np.zeros(len(reached))
    for place in range(len(reached) - 1, -1, -1):
        node = reached[place]
        for entry in range(at.first[node], at.first[node + 1]):
            if not out[at.edge[entry]] and hops[at.neighbour[entry]] < hops[node]:
                capacity_kw[place] += wiring.capacity_kw[at.edge[entry]]
                if parent[place] < 0:
                    parent[place] = at.neighbour[entry]
                    behind_kw[parent[place]] += behind_kw[node]
    for place, node in enumerate(reached):
        if parent[place] < 0:
            spare_kw[node] -= behind_kw[node]
        else:
            spare_kw[node] = min(spare_kw[parent[place]], capacity_kw[place] - behind_kw[node])
