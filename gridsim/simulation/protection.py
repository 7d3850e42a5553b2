"""What protection and switching do about a set of failures. Both methods share this."""

from collections.abc import Container, Iterable

import attrs
import numpy as np

from gridsim.core.arrays import Bools
from gridsim.model import graph
from gridsim.model.layout import Layout
from gridsim.simulation.parts import FAULTED

Failures = frozenset[tuple[int, int]]  # (part, condition) of feeders and main supplies


@attrs.frozen(kw_only=True, eq=False)
class Switching:
    """The network as the switches leave it."""

    feeder_up: Bools  # closed, and able to carry power
    ties: frozenset[int]  # the normally open feeders that have closed
    dark: Bools  # nodes that are connected to a fault
    supplied: Bools  # nodes with a path to a working main supply


class Protection:
    def __init__(self, layout: Layout) -> None:
        grid, feeders = layout.grid, layout.study.network.feeders
        self.nodes, self.ends = grid.nodes, grid.ends.tolist()
        self.links = graph.adjacency(grid.nodes, self.ends, range(len(feeders)))
        self.open = set(np.flatnonzero(~grid.closed).tolist())
        self.strongest_ties_first = sorted(
            self.open, key=lambda t: (-grid.capacity_kw[t], layout.study.network.feeder_names[t])
        )
        self.supplies = {
            len(feeders) + site: int(layout.site_node[site])
            for site in np.flatnonzero(layout.is_supply).tolist()
        }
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
        ties = self._ties_to_close(dark, dead, failed - faulted)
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

    def _ties_to_close(self, dark: set[int], dead: set[int], failed: set[int]) -> set[int]:
        """Grow the supplied network one tie at a time, and keep the ties that restore a node."""
        spare = [tie for tie in self.strongest_ties_first if tie not in dead]
        if not spare or not failed:
            return set()
        out = self.open | dead
        route: dict[int, tuple[int, ...]] = dict.fromkeys(
            graph.hops(self.links, self._working(dark, failed), out), ()
        )
        while True:
            usable = (t for t in spare if (self.ends[t][0] in route) != (self.ends[t][1] in route))
            if (tie := next(usable, None)) is None:
                return {tie for node, ties in route.items() if node in self.hops for tie in ties}
            near, far = sorted(self.ends[tie], key=lambda node: node not in route)
            route |= dict.fromkeys(graph.hops(self.links, [far], out), (*route[near], tie))


def _mask(size: int, members: Iterable[int]) -> Bools:
    mask = np.zeros(size, bool)
    mask[list(members)] = True
    return mask
