"""The exact dispatch of a forest, compiled with numba.

The cost of a subtree's net export is convex and piecewise linear. It is kept as segments on two
sides of zero: power in use, which an import could replace, and spare power, which could be
exported. Going up the tree, each node pools its children's segments, swaps spare for used power
while that saves money, and trims both sides to its feeder's capacity.

A feeder's cost shifts every slope that passes it. Keys absorb that once: with ``depth`` the cost
of the path to the root, a used segment's key is ``depth - slope`` and a spare one's is
``depth + slope``. On both sides the smallest key is then the nearest to zero.

Each side is a pair of pairing heaps over the same segments, one for each end, so pooling takes
constant time and a long chain costs no more than a bush.

Nodes are numbered children first. All compiled functions stay in this file because numba's cache
does not notice a change in another one.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from gridsim.core.arrays import Floats, Ints
from gridsim.core.compiled import compiled

NONE = -1
USED, SPARE = 0, 1

# Segment i is entry 2i of a near-end heap and entry 2i + 1 of a far-end heap. The even entry holds
# its kW, which is zero once it has left either heap.
ENTRY = np.dtype(
    [("key", "f8"), ("kw", "f8"), ("child", "i4"), ("sibling", "i4"), ("column", "i8")], align=True
)
SIDE = np.dtype(
    [
        ("near", "i4"),
        ("far", "i4"),
        ("kw", "f8"),
        ("limit", "f8"),  # the key at which the feeder's capacity cut the side
        ("need_kw", "f8"),  # on the used side: the node's own demand
        ("price", "f8"),  # on the used side: the node's price if it traded with no parent
    ],
    align=True,
)


class Book(NamedTuple):
    """A forest and its market. Per-node arrays describe the link to the node's parent."""

    parent: Ints
    first: Ints  # where each node's columns start in a row of `order`
    first_bidder: Ints  # and in `bidders`, the columns that bid in some row
    bidders: Ints
    cheapest_link: Floats  # the least cost of any feeder at each node
    capacity_kw: Floats  # row by node; zero at a root and where the link is out
    depth: Floats  # row by node
    order: Any  # row by column: the columns by node, and then by price
    unit_kw: Floats
    price: Floats
    price_range: Floats  # row by (cheapest offer, dearest bid)


@compiled(_nrt=False, forceinline=True)
def _meld(heap: Any, a: int, b: int) -> int:
    if a == NONE:
        return b
    if b == NONE:
        return a
    if heap[b].key < heap[a].key:
        a, b = b, a
    heap[b].sibling = heap[a].child
    heap[a].child = b
    return a


@compiled(_nrt=False)
def _top(heap: Any, root: int) -> int:
    """Pop spent entries until a live one is on top."""
    while root != NONE and heap[root & ~1].kw <= 0:
        entry, pairs = heap[root].child, NONE
        while entry != NONE:
            other = heap[entry].sibling
            following = NONE if other == NONE else heap[other].sibling
            pair = _meld(heap, entry, other)
            heap[pair].sibling = pairs
            pairs, entry = pair, following
        root = NONE
        while pairs != NONE:
            following = heap[pairs].sibling
            root = _meld(heap, pairs, root)
            pairs = following
    return root


@compiled(_nrt=False, forceinline=True)
def _add(heap: Any, size: int, side: Any, key: float, kw: float, column: int) -> int:
    """Put a segment on a side, and return the new size of the pool."""
    near, far = heap[size], heap[size + 1]
    near.key, near.child, near.kw, near.column = key, NONE, kw, column
    far.key, far.child = -key, NONE
    side.near = _meld(heap, size, side.near)
    side.far = _meld(heap, side.far, size + 1)
    side.kw += kw
    return size + 2


@compiled(_nrt=False, forceinline=True)
def _pass_up(heap: Any, side: Any, parent: Any, capacity_kw: float) -> None:
    """Trim a side's far end to the link's capacity, and pool the rest with the parent's."""
    excess_kw = side.kw - capacity_kw
    while excess_kw > 0:
        side.far = _top(heap, side.far)
        if side.far == NONE:
            break
        segment = heap[side.far - 1]
        cut_kw = min(excess_kw, segment.kw)
        segment.kw -= cut_kw
        excess_kw -= cut_kw
        side.limit = segment.key
    parent.near = _meld(heap, _top(heap, side.near), parent.near)
    parent.far = _meld(heap, side.far, parent.far)
    parent.kw += min(side.kw, capacity_kw)


@compiled(_nrt=False, forceinline=True)
def _swap(
    heap: Any, size: int, used: Any, spare: Any, depth: float, useful: Any, taken: Floats
) -> tuple[int, float]:
    """Replace dear used power with cheap spare power. Return the pool's size, and the saving."""
    floor, ceiling, tolerance = useful
    saved = 0.0
    # Swapped power changes sides. A segment that meets several others moves as one piece, so
    # its power is gathered here until it ends.
    freed_kw = engaged_kw = 0.0
    saving = _saving(heap, used, spare, depth)
    while saving > tolerance:
        if size + 4 > len(heap):
            return size, np.nan
        dear, cheap = heap[used.near], heap[spare.near]
        kw = min(dear.kw, cheap.kw)
        saved += kw * saving
        dear.kw -= kw
        cheap.kw -= kw
        used.kw -= kw
        spare.kw -= kw
        freed_kw += kw
        engaged_kw += kw
        if len(taken):
            taken[dear.column] -= kw
            taken[cheap.column] += kw
        used.near, spare.near = _top(heap, used.near), _top(heap, spare.near)
        saving = _saving(heap, used, spare, depth)
        if saving <= tolerance or dear.kw <= 0:
            if depth - dear.key < ceiling:
                size = _add(heap, size, spare, 2 * depth - dear.key, freed_kw, dear.column)
            freed_kw = 0.0
        if saving <= tolerance or cheap.kw <= 0:
            if cheap.key - depth > floor:
                size = _add(heap, size, used, 2 * depth - cheap.key, engaged_kw, cheap.column)
            else:
                used.price = max(used.price, cheap.key - depth)
            engaged_kw = 0.0
    return size, saved


@compiled(_nrt=False, forceinline=True)
def _saving(heap: Any, used: Any, spare: Any, depth: float) -> float:
    if used.near == NONE or spare.near == NONE:
        return 0.0
    return 2 * depth - heap[used.near].key - heap[spare.near].key


@compiled(_nrt=False)
def _clear(book: Book, row: int, units: Floats, heap: Any, sides: Any, taken: Floats) -> float:
    """The least cost of one row, or NaN if the pool of segments is too small.

    If ``taken`` has room, it gets the used part of each offer and the unserved part of each bid.
    """
    unit_kw, price, order = book.unit_kw[row], book.price[row], book.order[row]
    lowest, highest = book.price_range[row, 0], book.price_range[row, 1]
    # No offer can be used beyond the total demand. The cap keeps unlimited supplies finite.
    plenty_kw = 1.0
    for node in range(len(book.parent)):
        need_kw = 0.0
        for place in range(book.first_bidder[node], book.first_bidder[node + 1]):
            need_kw -= min(unit_kw[book.bidders[place]] * units[book.bidders[place]], 0.0)
        plenty_kw += need_kw
        for side in (sides[2 * node + USED], sides[2 * node + SPARE]):
            side.near, side.far, side.kw, side.limit = NONE, NONE, 0.0, np.inf
        sides[2 * node + USED].need_kw = need_kw
    cost, size = 0.0, 0

    for node in range(len(book.parent)):
        used, spare = sides[2 * node + USED], sides[2 * node + SPARE]
        depth, capacity_kw = book.depth[row, node], book.capacity_kw[row, node]
        start, stop = book.first[node], book.first[node + 1]
        if size + 4 * (stop - start) > len(heap):
            return np.nan
        # Power from elsewhere costs at least `floor` here, and is worth at most `ceiling`.
        # Segments beyond them can never be swapped, so they only bound the node's price.
        floor, ceiling = lowest + book.cheapest_link[node], highest - book.cheapest_link[node]
        need_kw, low = used.need_kw, lowest
        for place in range(start, stop):
            column = order[place]
            slope, kw = price[column], min(abs(unit_kw[column] * units[column]), plenty_kw)
            take_kw = min(kw, need_kw)
            need_kw -= take_kw
            cost += take_kw * slope
            if len(taken):
                taken[column] = take_kw
                if take_kw > 0 and slope <= floor:
                    low = max(low, slope)
            if (slope > floor) & (take_kw > 0):
                size = _add(heap, size, used, depth - slope, take_kw, column)
            if (slope < ceiling) & (kw > take_kw):
                size = _add(heap, size, spare, depth + slope, kw - take_kw, column)
        used.price = low

        tolerance = 1e-14 * (depth + abs(lowest) + abs(highest))
        useful = (floor, ceiling, tolerance) if capacity_kw > 0 else (np.inf, -np.inf, tolerance)
        size, saved = _swap(heap, size, used, spare, depth, useful, taken)
        cost -= saved
        if used.near != NONE:
            used.price = max(used.price, depth - heap[used.near].key)
        if capacity_kw > 0:
            _pass_up(heap, used, sides[2 * book.parent[node] + USED], capacity_kw)
            _pass_up(heap, spare, sides[2 * book.parent[node] + SPARE], capacity_kw)
    return cost


@compiled(_nrt=False)
def _read_out(book: Book, row: int, units: Floats, sides: Any, out: Any) -> None:
    """Turn a cleared row into signed powers, flows toward the root, and nodal prices."""
    power_kw, export_kw, price = out[0][row], out[1][row], out[2][row]
    for node in range(len(book.parent)):
        for place in range(book.first[node], book.first[node + 1]):
            column = book.order[row, place]
            kw = book.unit_kw[row, column] * units[column]
            power_kw[column] = min(max(power_kw[column], 0.0), abs(kw)) + min(kw, 0.0)
            export_kw[node] += power_kw[column]
        if book.capacity_kw[row, node] > 0:
            export_kw[book.parent[node]] += export_kw[node]
        else:
            export_kw[node] = 0.0
    for node in range(len(book.parent) - 1, -1, -1):
        used, spare = sides[2 * node + USED], sides[2 * node + SPARE]
        price[node] = used.price
        if book.capacity_kw[row, node] > 0:
            parent, depth = book.parent[node], book.depth[row, node]
            toll = depth - book.depth[row, parent]
            linked = min(max(used.price, price[parent] - toll), price[parent] + toll)
            price[node] = min(max(linked, depth - used.limit), spare.limit - depth)


@compiled()
def _solve_rows(start: int, stop: int, book: Book, units: Floats, cost: Floats, out: Any) -> None:
    heap = np.empty(8 * units.shape[1] + 8, ENTRY)
    sides = np.empty(2 * len(book.parent), SIDE)
    record = len(out[0]) > 0
    nowhere = np.empty(0)
    for row in range(start, stop):
        taken = out[0][row] if record else nowhere
        for plan in range(len(units)):  # innermost: like plans take like branches
            cost[plan, row] = _clear(book, row, units[plan], heap, sides, taken)
            while np.isnan(cost[plan, row]) and len(heap) < 2**28:
                heap = np.empty(2 * len(heap), ENTRY)
                cost[plan, row] = _clear(book, row, units[plan], heap, sides, taken)
        if record:
            _read_out(book, row, units[0], sides, out)


def solve(book: Book, units: Floats, cost: Floats, out: Any) -> None:
    """Fill ``cost``, plan by row, and ``out`` (powers, exports, prices) if its arrays have rows."""
    _solve_rows(0, cost.shape[1], book, units, cost, out)


@compiled(parallel=True)
def solve_in_parallel(threads: int, book: Book, units: Floats, cost: Floats, out: Any) -> None:
    rows = cost.shape[1]
    for part in prange(threads):
        _solve_rows(rows * part // threads, rows * (part + 1) // threads, book, units, cost, out)


@compiled()
def sort_columns(first: Ints, columns: Ints, unit_kw: Floats, price: Floats) -> Any:
    """Each row's columns by node and then by price, and the row's range of useful prices."""
    order = np.empty(unit_kw.shape, np.int32)
    price_range = np.zeros((len(unit_kw), 2))
    for row in range(len(unit_kw)):
        lowest, highest = np.inf, -np.inf
        for node in range(len(first) - 1):
            for place in range(first[node], first[node + 1]):
                column = columns[place]
                slope = price[row, column]
                if unit_kw[row, column] > 0:
                    lowest = min(lowest, slope)
                elif unit_kw[row, column] < 0:
                    highest = max(highest, slope)
                while place > first[node] and price[row, order[row, place - 1]] > slope:
                    order[row, place] = order[row, place - 1]
                    place -= 1
                order[row, place] = column
        if np.isfinite(lowest):
            price_range[row, 0], price_range[row, 1] = lowest, max(lowest, highest)
        elif np.isfinite(highest):
            price_range[row] = highest
    return order, price_range


@compiled()
def path_costs(parent: Ints, link_cost: Floats) -> Floats:
    """The cost from each node to its root, from that of each link."""
    depth = link_cost.copy()
    for row in range(len(depth)):
        for node in range(len(parent) - 1, -1, -1):
            if parent[node] != NONE:
                depth[row, node] += depth[row, parent[node]]
    return depth
