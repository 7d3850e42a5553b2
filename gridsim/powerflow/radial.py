"""The engine for radial networks: lays a grid out as a forest for the kernel."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from gridsim.arrays.layout import Grid
from gridsim.core import graph
from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.compiled import Pacer
from gridsim.core.errors import SolverError
from gridsim.powerflow import kernel
from gridsim.powerflow.book import Book, path_costs, sort_columns
from gridsim.powerflow.market import Dispatch, Market

_NO_OUTPUT = (np.empty((0, 0)),) * 3
_WORTH_THREADS = 4000  # columns to clear; below this, waking a thread costs more than it saves


def _links(grid: Grid) -> list[list[int]]:
    """The closed feeders, grouped by the pair of nodes that they join."""
    groups = defaultdict(list)
    for feeder in np.flatnonzero(grid.closed).tolist():
        groups[frozenset(grid.ends[feeder].tolist())].append(feeder)
    return list(groups.values())


def is_radial(grid: Grid) -> bool:
    """Whether the closed feeders form a forest, counting parallel ones as one."""
    firsts = [link[0] for link in _links(grid)]
    return not graph.on_loops(graph.adjacency(grid.nodes, grid.ends.tolist(), firsts))


def suits_kernel(grid: Grid) -> bool:
    """Radial, and with parallel feeders that act as one: they do unless they are very odd."""
    return is_radial(grid) and all(
        (grid.rad_per_kw[link] >= 0).all()
        and len({grid.cost_per_kwh[feeder] for feeder in link if not grid.rad_per_kw[feeder]}) <= 1
        for link in _links(grid)
        if len(link) > 1
    )


class RadialEngine:
    """Exact dispatch with no LP."""

    name = "radial"

    def __init__(self, grid: Grid, column_node: Ints) -> None:
        self.grid = grid
        self._pacers = Pacer(), Pacer()  # for whole dispatches, and for costs alone
        links = {link[0]: link for link in _links(grid)}
        forest = graph.spanning_forest(
            graph.adjacency(grid.nodes, grid.ends.tolist(), links), grid.roots
        )
        self._rank = np.empty(grid.nodes, np.int64)  # the kernel's number of each node
        self._rank[list(reversed(forest))] = np.arange(grid.nodes)
        self._parent = np.arange(grid.nodes, dtype=np.uint64)
        self._child = np.zeros(len(grid.ends), np.int64)  # the lower end of each feeder
        self._direction = np.zeros(len(grid.ends))
        for node, (first, parent) in forest.items():
            if parent >= 0:
                self._parent[self._rank[node]] = self._rank[parent]
                for feeder in links[first]:
                    self._child[feeder] = self._rank[node]
                    self._direction[feeder] = 1 if grid.ends[feeder, 0] == node else -1
        self._subtree = np.arange(grid.nodes, dtype=np.uint64)
        for node, parent in enumerate(self._parent.tolist()):
            self._subtree[parent] = min(self._subtree[parent], self._subtree[node])
        self._single = np.array([link[0] for link in links.values() if len(link) == 1], np.int64)
        self._bundles = [np.array(link) for link in links.values() if len(link) > 1]
        self._cheapest_link = np.full(grid.nodes, np.inf)
        for end in grid.ends[grid.closed].T:
            np.minimum.at(self._cheapest_link, self._rank[end], grid.cost_per_kwh[grid.closed])
        column_rank = self._rank[column_node]
        self._columns = np.argsort(column_rank, kind="stable").astype(np.uint64)
        self._starts = np.searchsorted(column_rank[self._columns], np.arange(grid.nodes + 1))

    def prepare(self, market: Market) -> tuple[Book, list[Floats]]:
        grid, up, single = self.grid, market.feeder_up, self._single
        capacity_kw, link_cost = np.zeros((2, len(up), grid.nodes))
        capacity_kw[:, self._child[single]] = np.where(up[:, single], grid.capacity_kw[single], 0)
        link_cost[:, self._child[single]] = grid.cost_per_kwh[single]
        shares = [self._shares(bundle, up[:, bundle]) for bundle in self._bundles]
        for bundle, share in zip(self._bundles, shares, strict=True):
            total_kw = np.divide(
                grid.capacity_kw[bundle], share, np.full_like(share, np.inf), where=share > 0
            )
            child = self._child[bundle[0]]
            capacity_kw[:, child] = np.where(share.any(axis=1), total_kw.min(axis=1), 0)
            link_cost[:, child] = (share * grid.cost_per_kwh[bundle]).sum(axis=1)
        unit_kw, price = map(np.ascontiguousarray, (market.unit_kw, market.price_per_kwh))
        first, order, price_range = sort_columns(self._starts, self._columns, unit_kw, price)
        book = Book(
            parent=self._parent,
            subtree=self._subtree,
            first=first,
            cheapest_link=self._cheapest_link,
            capacity_kw=capacity_kw,
            depth=path_costs(self._parent, link_cost),
            order=order,
            unit_kw=unit_kw,
            price=price,
            price_range=price_range,
        )
        return book, shares

    def _shares(self, bundle: Ints, up: Bools) -> Floats:
        """How parallel feeders split their flow: by susceptance, unless a switch shorts them."""
        rad_per_kw, capacity_kw = self.grid.rad_per_kw[bundle], self.grid.capacity_kw[bundle]
        switch = up & (rad_per_kw == 0)
        unlimited = switch & np.isinf(capacity_kw)
        weight = up / np.where(rad_per_kw > 0, rad_per_kw, np.inf)
        weight = np.where(switch.any(axis=1)[:, None], np.where(switch, capacity_kw, 0), weight)
        weight = np.where(unlimited.any(axis=1)[:, None], unlimited, weight)
        total = weight.sum(axis=1, keepdims=True)
        return np.divide(weight, total, np.zeros_like(weight), where=total > 0)

    def costs(self, prepared: tuple[Book, list[Floats]], units: Floats) -> Floats:
        return self._solve(prepared[0], units, _NO_OUTPUT)

    def dispatch(self, prepared: tuple[Book, list[Floats]], units: Floats) -> Dispatch:
        book, shares = prepared
        power_kw = np.zeros_like(book.unit_kw)
        export_kw, price = np.zeros((2, *book.depth.shape))
        cost = self._solve(book, units[None], (power_kw, export_kw, price))
        flow_kw = export_kw[:, self._child] * self._direction
        for bundle, share in zip(self._bundles, shares, strict=True):
            flow_kw[:, bundle] *= share
        return Dispatch(
            cost_per_h=cost[0],
            power_kw=power_kw,
            flow_kw=flow_kw,
            nodal_price_per_kwh=price[:, self._rank],
        )

    def _solve(self, book: Book, units: Floats, out: Any) -> Floats:
        cost = np.empty((len(units), len(book.unit_kw)))
        arguments = book, np.ascontiguousarray(units), cost, out
        if (work := cost.size * units.shape[1]) < _WORTH_THREADS:
            kernel.solve(*arguments)
        else:
            self._pacers[out is _NO_OUTPUT].run(
                kernel.solve_in_parallel, kernel.solve, work, *arguments
            )
        if not math.isfinite(np.add.reduce(cost, axis=None)):
            raise SolverError("the radial dispatch overflowed; check the study for huge values")
        return cost
