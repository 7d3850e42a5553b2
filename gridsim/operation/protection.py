"""What protection and switching do about a set of failures. Both methods share this."""

from collections.abc import Container, Iterable

import attrs
import numpy as np

from gridsim.arrays.layout import Layout
from gridsim.arrays.review import peak_loads_kw
from gridsim.core import graph
from gridsim.core.arrays import Bools, Floats
from gridsim.operation.steps import FAULTED, Failures


@attrs.frozen(kw_only=True, eq=False)
class Switching:
    """The network as the switches leave it."""

    feeder_up: Bools  # closed, and able to carry power
    ties: frozenset[int]  # the normally open feeders that have closed
    dark: Bools  # nodes that are connected to a fault
    supplied: Bools  # nodes with a path to a working main supply
    transferred: Bools  # nodes that ties have restored


class Protection:
    def __init__(self, layout: Layout, site_units: Floats) -> None:
        grid, feeders = layout.grid, layout.study.network.feeders
        self.nodes, self.ends = grid.nodes, grid.ends.tolist()
        self.links = graph.adjacency(grid.nodes, self.ends, range(len(feeders)))
        self.open = set(np.flatnonzero(~grid.closed).tolist())
        self.ties = sorted(self.open, key=layout.study.network.feeder_names.__getitem__)
        self.capacity_kw = grid.capacity_kw.tolist()
        self.load_kw = np.bincount(layout.load_node, peak_loads_kw(layout), grid.nodes).tolist()
        self.supplies = {
            len(feeders) + site: int(layout.site_node[site])
            for site in np.flatnonzero(layout.is_supply).tolist()
        }
        site_kw = site_units * [technology.nameplate_kw for technology in layout.technologies]
        self.supply_kw = dict(
            enumerate(np.where(np.isnan(site_kw), np.inf, site_kw).tolist(), len(feeders))
        )
        self.hops = graph.hops(self.links, self.supplies.values(), self.open)
        # With no main supply upstream, the supply end is the one nearer to any source.
        others = [node for node in layout.site_node.tolist() if node not in self.hops]
        distance = graph.hops(self.links, others, self.open) | self.hops

        self.devices: set[tuple[int, int]] = set()  # (feeder, node at that end)
        self.isolators: set[tuple[int, int]] = set()
        for number, (feeder, (start, end)) in enumerate(zip(feeders, self.ends, strict=True)):
            if feeder.protection != "none":
                is_reversed = distance.get(end, np.inf) < distance.get(start, np.inf)
                self.devices.add((number, end if is_reversed else start))
            for side, node in (("from", start), ("to", end)):
                if feeder.disconnector in (side, "both"):
                    self.isolators.add((number, node))
        self.isolators |= self.devices

    def respond(self, failures: Failures) -> Switching:
        feeders = len(self.ends)
        failed = {part for part, _ in failures}
        faulted = {part for part, condition in failures if condition == FAULTED}
        # Isolated faults first: their zones are dark, and ties close around them. An open tie
        # is not energised, so its failure only keeps it from closing.
        isolated = [part for part in failed - faulted - self.open if part < feeders]
        dark, dead = self._zone(isolated, self.isolators, self.open)
        dead |= {part for part in failed - faulted if part < feeders} | (faulted & self.open)
        routes = self._restoration(dark, dead, failed - faulted)
        ties = {tie for route in routes.values() for tie in route}
        # A new fault then spreads over that network, as far as the protective devices.
        still_open = self.open - ties
        fresh = [part for part in faulted - self.open - dead if part < feeders]
        tripped, cut = self._zone(fresh, self.devices, still_open | dead)
        dark, out = dark | tripped, still_open | dead | cut
        supplied = graph.hops(self.links, self._working(dark, failed), out)
        return Switching(
            feeder_up=~_mask(feeders, out),
            ties=frozenset(ties),
            dark=_mask(self.nodes, dark),
            supplied=_mask(self.nodes, supplied),
            transferred=_mask(self.nodes, routes),
        )

    def _working(self, dark: set[int], failed: set[int]) -> list[int]:
        return [n for part, n in self.supplies.items() if part not in failed and n not in dark]

    def _zone(
        self, faults: list[int], barriers: set[tuple[int, int]], out: Container[int]
    ) -> tuple[set[int], set[int]]:
        """The nodes that these faults reach, and every feeder in that zone or on its edge."""
        nodes: set[int] = set()
        inside, edge = set(faults), set()
        queue = list(faults)
        for feeder in queue:
            for node in self.ends[feeder]:
                if (feeder, node) not in barriers and node not in nodes:
                    nodes.add(node)
                    for other, _ in self.links[node]:
                        if other in out or (other, node) in barriers:
                            edge.add(other)
                        elif other not in inside:
                            inside.add(other)
                            queue.append(other)
        return nodes, inside | edge

    def _restoration(
        self, dark: set[int], dead: set[int], failed: set[int]
    ) -> dict[int, tuple[int, ...]]:
        """The ties that lead to each restored node. They close one at a time, strongest first."""
        ties, out = [tie for tie in self.ties if tie not in dead], self.open | dead
        if not ties or not failed:
            return {}
        entering_kw: dict[int, float] = {}
        for part, node in self.supplies.items():
            if part not in failed and node not in dark:
                entering_kw[node] = entering_kw.get(node, 0.0) + self.supply_kw[part]
        spare_kw = self._spare_kw(entering_kw, out)
        routes: dict[int, tuple[int, ...]] = {}
        while offers := [
            (min(self.capacity_kw[tie], spare_kw[near]), tie, near, far)
            for tie in ties
            for near, far in (self.ends[tie], self.ends[tie][::-1])
            if near in spare_kw and far not in spare_kw
        ]:
            kw, tie, near, far = max(offers, key=lambda offer: offer[0])
            restored = self._spare_kw({far: kw}, out)
            spare_kw |= restored
            routes |= dict.fromkeys(restored, (*routes.get(near, ()), tie))
        return {node: route for node, route in routes.items() if node in self.hops}

    def _spare_kw(self, entering_kw: dict[int, float], out: set[int]) -> dict[int, float]:
        """What each node that this power reaches could still pass on, at peak load."""
        hops = graph.hops(self.links, entering_kw, out)
        behind_kw, upstream = {node: self.load_kw[node] for node in hops}, {}
        for node in reversed(hops):
            feeds = [(f, n) for f, n in self.links[node] if f not in out and hops[n] < hops[node]]
            if feeds:
                upstream[node] = feeds[0][1], sum(self.capacity_kw[feeder] for feeder, _ in feeds)
                behind_kw[feeds[0][1]] += behind_kw[node]
        spare_kw = {node: kw - behind_kw[node] for node, kw in entering_kw.items()}
        for node, (parent, capacity_kw) in reversed(upstream.items()):
            spare_kw[node] = min(spare_kw[parent], capacity_kw - behind_kw[node])
        return spare_kw


def _mask(size: int, members: Iterable[int]) -> Bools:
    mask = np.zeros(size, bool)
    mask[list(members)] = True
    return mask
