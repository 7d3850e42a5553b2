"""A grid's links: feeders, with parallel ones taken together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridsim.arrays.layout import Grid
from gridsim.core import graph
from gridsim.core.arrays import Bools, Floats, Ints


class LinkState(NamedTuple):
    """Row by link. ``shares`` says how each bundle of parallel feeders splits its flow."""

    up: Bools
    capacity_kw: Floats
    cost_per_kwh: Floats
    rad_per_kw: Floats
    shares: list[Floats]


class Links:
    """A tie is a link of its own, because it closes only where it makes no loop."""

    def __init__(self, grid: Grid) -> None:
        groups: dict[object, list[int]] = defaultdict(list)
        for feeder, ends in enumerate(grid.ends.tolist()):
            groups[frozenset(ends) if grid.closed[feeder] else feeder].append(feeder)
        self.grid, self._bundles = grid, {}
        self._link = np.empty(len(grid.ends), np.int64)
        for link, feeders in enumerate(groups.values()):
            self._link[feeders] = link
            if len(feeders) > 1:
                self._bundles[link] = np.array(feeders)
        self._first = np.array([feeders[0] for feeders in groups.values()], np.int64)
        self.ends, self.closed = grid.ends[self._first], grid.closed[self._first]
        self._direction = np.where(grid.ends[:, 0] == self.ends[self._link, 0], 1.0, -1.0)
        self.looped = self.on_loops(self.closed)

    def on_loops(self, among: Bools) -> Bools:
        chosen = np.flatnonzero(among).tolist()
        looped = graph.on_loops(graph.adjacency(self.grid.nodes, self.ends.tolist(), chosen))
        return np.isin(np.arange(len(self.ends)), list(looped))

    @property
    def act_as_one(self) -> bool:
        """Whether parallel feeders split their flow in fixed shares, as all but odd ones do."""
        rad_per_kw, cost = self.grid.rad_per_kw, self.grid.cost_per_kwh
        return all(
            (rad_per_kw[bundle] >= 0).all() and len(set(cost[bundle[rad_per_kw[bundle] == 0]])) <= 1
            for bundle in self._bundles.values()
        )

    def state(self, feeder_up: Bools, limit_kw: Floats | None = None) -> LinkState:
        """``limit_kw``, row by feeder, takes the place of the grid's limits."""
        grid, up = self.grid, feeder_up.take(self._first, axis=1)
        limit_kw = grid.capacity_kw if limit_kw is None else limit_kw
        capacity_kw, cost, rad_per_kw = (
            np.broadcast_to(values[..., self._first], up.shape).copy()
            for values in (limit_kw, grid.cost_per_kwh, grid.rad_per_kw)
        )
        shares = []
        for link, bundle in self._bundles.items():
            shares.append(
                share := self._shares(bundle, feeder_up[:, bundle], limit_kw[..., bundle])
            )
            total_kw = np.full_like(share, np.inf)
            np.divide(limit_kw[..., bundle], share, total_kw, where=share > 0)
            up[:, link] = feeder_up[:, bundle].any(axis=1)
            capacity_kw[:, link] = np.where(share.any(axis=1), total_kw.min(axis=1), 0)
            cost[:, link] = share @ grid.cost_per_kwh[bundle]
            rad_per_kw[:, link] = (share * grid.rad_per_kw[bundle]).max(axis=1)
        return LinkState(up, capacity_kw, cost, rad_per_kw, shares)

    def feeder_flows(self, link_kw: Floats, shares: list[Floats]) -> Floats:
        if not self._bundles:
            return link_kw
        flow_kw = link_kw[:, self._link] * self._direction
        for bundle, share in zip(self._bundles.values(), shares, strict=True):
            flow_kw[:, bundle] *= share
        return flow_kw

    def _shares(self, bundle: Ints, up: Bools, capacity_kw: Floats) -> Floats:
        """How parallel feeders split their flow: by susceptance, unless a switch shorts them."""
        rad_per_kw = self.grid.rad_per_kw[bundle]
        switch = up & (rad_per_kw == 0)
        unlimited = switch & np.isinf(capacity_kw)
        weight = up / np.where(rad_per_kw > 0, rad_per_kw, np.inf)
        weight = np.where(switch.any(axis=1)[:, None], np.where(switch, capacity_kw, 0), weight)
        weight = np.where(unlimited.any(axis=1)[:, None], unlimited, weight)
        total = weight.sum(axis=1, keepdims=True)
        return np.divide(weight, total, np.zeros_like(weight), where=total > 0)
