"""A forest and its market, sorted once for all the plans that the kernel will clear."""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from gridsim.core.arrays import Floats, Ints
from gridsim.core.compiled import compiled

# Indices are unsigned throughout, because numba tests every signed one for wrapping around.
NONE, ONE, TWO = np.uint64(0), np.uint64(1), np.uint64(2)


class Book(NamedTuple):
    """Nodes are numbered children first. Per-node arrays describe the link to the parent."""

    parent: Any  # a root is its own parent
    subtree: Any  # a node's subtree is the nodes from this one up to itself
    first: Any  # row by node: where its columns start in `order`
    cheapest_link: Floats  # the least cost of any feeder at each node
    capacity_kw: Floats  # row by node; zero at a root and where the link is out
    depth: Floats  # row by node
    order: Any  # row by column: the columns that have power, by node and then by price
    unit_kw: Floats
    price: Floats
    price_range: Floats  # row by (cheapest offer, dearest bid)


@compiled()
def sort_columns(starts: Ints, columns: Any, unit_kw: Floats, price: Floats) -> Any:
    """A book's ``first``, ``order`` and ``price_range``, from the columns of each node."""
    first = np.zeros((len(unit_kw), len(starts)), np.uint32)
    order = np.empty(unit_kw.shape, np.uint32)
    price_range = np.zeros((len(unit_kw), 2))
    for row in range(len(unit_kw)):
        lowest, highest, count = np.inf, -np.inf, NONE
        for node in range(len(starts) - 1):
            start = count
            for index in range(uint64(starts[node]), uint64(starts[node + 1])):
                column = columns[index]
                slope, place = price[row, column], count
                if unit_kw[row, column] == 0:
                    continue
                if unit_kw[row, column] > 0:
                    lowest = min(lowest, slope)
                else:
                    highest = max(highest, slope)
                while place > start and price[row, order[row, place - ONE]] > slope:
                    order[row, place] = order[row, place - ONE]
                    place -= ONE
                order[row, place] = column
                count += ONE
            first[row, node + 1] = count
        if np.isfinite(lowest):
            price_range[row, 0], price_range[row, 1] = lowest, max(lowest, highest)
        elif np.isfinite(highest):
            price_range[row] = highest
    return first, order, price_range


@compiled()
def path_costs(parent: Ints, link_cost: Floats) -> Floats:
    """The cost from each node to its root, from that of each link."""
    depth = link_cost.copy()
    for row in range(len(depth)):
        for node in range(len(parent) - 1, -1, -1):
            if parent[node] != node:
                depth[row, node] += depth[row, parent[node]]
    return depth
