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
from numba import prange, uint64

from gridsim.core.arrays import Floats, Ints
from gridsim.core.compiled import compiled

# Indices are unsigned throughout, because numba tests every signed one for wrapping around.
NONE, ONE, TWO = np.uint64(0), np.uint64(1), np.uint64(2)

# Segment i is entry 2i of a near-end heap and entry 2i + 1 of a far-end heap. The even entry holds
# its kW, which is zero once it has left either heap. Entry 0 stands for an empty heap.
ENTRY = np.dtype(
    [("key", "f8"), ("kw", "f8"), ("child", "u4"), ("sibling", "u4"), ("column", "u8")], align=True
)
SIDE = np.dtype(
    [
        ("near", "u8"),
        ("far", "u8"),
        ("kw", "f8"),
        ("limit", "f8"),  # the key at which the feeder's capacity cut the side
        ("need_kw", "f8"),  # on the used side: the node's own demand
        ("price", "f8"),  # on the used side: the node's price if it did not trade with its parent
    ],
    align=True,
)

_inlined = compiled(_nrt=False, forceinline=True)  # no reference counting in the hot loops


class Book(NamedTuple):
    """A forest and its market. Per-node arrays describe the link to the node's parent."""

    parent: Any  # a root is its own parent
    first: Any  # row by node: where its columns start in `order`
    bidders: Any  # the columns that bid in some row
    bidder_node: Any
    cheapest_link: Floats  # the least cost of any feeder at each node
    capacity_kw: Floats  # row by node; zero at a root and where the link is out
    depth: Floats  # row by node
    order: Any  # row by column: the columns that have power, by node and then by price
    unit_kw: Floats
    price: Floats
    price_range: Floats  # row by (cheapest offer, dearest bid)


@_inlined
def _link(heap: Any, a: Any, b: Any) -> Any:
    """Join two heaps that are not empty."""
    swap = heap[b].key < heap[a].key
    top, under = (b if swap else a), (a if swap else b)
    heap[under].sibling = heap[top].child
    heap[top].child = under
    return top


@_inlined
def _meld(heap: Any, a: Any, b: Any) -> Any:
    return a | b if a == NONE or b == NONE else _link(heap, a, b)


@_inlined
def _top(heap: Any, root: Any) -> Any:
    """Pop spent entries until a live one is on top."""
    while heap[root & ~ONE].kw <= 0:
        entry, pairs, root = uint64(heap[root].child), NONE, NONE
        while entry != NONE:
            other = uint64(heap[entry].sibling)
            if other == NONE:
                root = entry
                break
            following = uint64(heap[other].sibling)
            pair = _link(heap, entry, other)
            heap[pair].sibling = pairs
            pairs, entry = pair, following
        while pairs != NONE:
            following = uint64(heap[pairs].sibling)
            root = _meld(heap, pairs, root)
            pairs = following
    return root


@_inlined
def _add(heap: Any, size: Any, side: Any, key: float, kw: float, column: Any) -> Any:
    """Put a segment on a side, and return the new size of the pool."""
    near, far = heap[size], heap[size + ONE]
    near.key, near.child, near.kw, near.column = key, NONE, kw, column
    far.key, far.child = -key, NONE
    side.near = _meld(heap, size, side.near)
    side.far = _meld(heap, side.far, size + ONE)
    side.kw += kw
    return size + TWO


@_inlined
def _pass_up(heap: Any, side: Any, parent: Any, capacity_kw: float) -> None:
    """Trim a side's far end to the link's capacity, and pool the rest with the parent's."""
    if side.near == NONE:
        return
    excess_kw = side.kw - capacity_kw
    if excess_kw > 0:
        while excess_kw > 0:
            side.far = _top(heap, side.far)
            if side.far == NONE:
                break
            segment = heap[side.far - ONE]
            cut_kw = min(excess_kw, segment.kw)
            segment.kw -= cut_kw
            excess_kw -= cut_kw
            side.limit = segment.key
        side.near, side.kw = _top(heap, side.near), capacity_kw
    parent.near = _meld(heap, side.near, parent.near)
    parent.far = _meld(heap, side.far, parent.far)
    parent.kw += side.kw


@_inlined
def _swap(
    heap: Any, size: Any, used: Any, spare: Any, depth: float, useful: Any, taken: Floats
) -> tuple[Any, float]:
    """Replace dear used power with cheap spare power. Return the pool's size, and the saving."""
    floor, ceiling, tolerance = useful
    saved = 0.0
    # Swapped power changes sides. A segment that meets several others moves as one piece, so
    # its power is gathered here until it ends.
    freed_kw = engaged_kw = 0.0
    saving = 2 * depth - heap[used.near].key - heap[spare.near].key
    while saving > tolerance:
        if size + TWO * TWO > uint64(len(heap)):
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
        saving = 2 * depth - heap[used.near].key - heap[spare.near].key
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


@_inlined
def _swap_all(heap: Any, used: Any, cheap: Any, depth: float, taken: Floats) -> float:
    """``_swap`` at a root whose cheapest spare segment could replace all the power in use.

    That is the usual case of a main supply. Order no longer matters, so the heap is only walked.
    """
    saved, entry = 0.0, used.near
    heap[entry].sibling = NONE
    while entry != NONE:
        dear, entry = heap[entry], uint64(heap[entry].sibling)
        saving = 2 * depth - dear.key - cheap.key
        if saving > 0:
            saved += dear.kw * saving
            if len(taken):
                taken[dear.column] -= dear.kw
                taken[cheap.column] += dear.kw
            child = uint64(dear.child)
            while child != NONE:
                following = uint64(heap[child].sibling)
                heap[child].sibling = entry
                entry, child = child, following
    used.price = max(used.price, min(cheap.key - depth, depth - heap[used.near].key))
    used.near = NONE
    return saved


@_inlined
def _clear(book: Book, row: Any, units: Floats, heap: Any, sides: Any, taken: Floats) -> float:
    """The least cost of one row, or NaN if the pool of segments is too small.

    If ``taken`` has room, it gets the used part of each offer and the unserved part of each bid.
    """
    unit_kw, price, order = book.unit_kw[row], book.price[row], book.order[row]
    lowest, highest = book.price_range[row, 0], book.price_range[row, 1]
    heap[NONE].key, heap[NONE].kw = np.inf, 1.0
    for node in range(len(sides)):
        for side in (sides[node, 0], sides[node, 1]):
            side.near, side.far, side.kw, side.limit, side.need_kw = NONE, NONE, 0.0, np.inf, 0.0
    # No offer can be used beyond the total demand. The cap keeps unlimited supplies finite.
    plenty_kw = 1.0
    for bid in range(len(book.bidders)):
        bid_kw = min(unit_kw[book.bidders[bid]] * units[book.bidders[bid]], 0.0)
        sides[book.bidder_node[bid], 0].need_kw -= bid_kw
        plenty_kw -= bid_kw
    cost, size = 0.0, TWO

    for node in range(len(book.parent)):
        used, spare = sides[node, 0], sides[node, 1]
        depth, capacity_kw = book.depth[row, node], book.capacity_kw[row, node]
        start, stop = uint64(book.first[row, node]), uint64(book.first[row, node + 1])
        if size + TWO * TWO * (stop - start) > uint64(len(heap)):
            return np.nan
        # Power from elsewhere costs at least `floor` here, and is worth at most `ceiling`.
        # Segments beyond them can never be swapped, so they only bound the node's price.
        floor, ceiling = lowest + book.cheapest_link[node], highest - book.cheapest_link[node]
        need_kw, used.price = used.need_kw, lowest
        for place in range(start, stop):
            column = order[place]
            kw = unit_kw[column] * units[column]
            if kw == 0:
                continue
            slope, kw = price[column], min(abs(kw), plenty_kw)
            take_kw = min(kw, need_kw)
            need_kw -= take_kw
            cost += take_kw * slope
            if len(taken):
                taken[column] = take_kw
            if take_kw > 0:
                if slope > floor:
                    size = _add(heap, size, used, depth - slope, take_kw, column)
                else:
                    used.price = max(lowest, slope)
            if slope < ceiling and kw > take_kw:
                size = _add(heap, size, spare, depth + slope, kw - take_kw, column)

        if spare.near != NONE and used.near != NONE:
            if capacity_kw <= 0 and heap[spare.near].kw >= used.kw:
                cost -= _swap_all(heap, used, heap[spare.near], depth, taken)
            else:
                useful = floor, ceiling, 1e-14 * (depth + abs(lowest) + abs(highest))
                size, saved = _swap(heap, size, used, spare, depth, useful, taken)
                cost -= saved
        used.price = max(used.price, depth - heap[used.near].key)
        if capacity_kw > 0:
            _pass_up(heap, used, sides[book.parent[node], 0], capacity_kw)
            _pass_up(heap, spare, sides[book.parent[node], 1], capacity_kw)
    return cost


@compiled(_nrt=False)
def _read_out(book: Book, row: int, units: Floats, sides: Any, out: Any) -> None:
    """Turn a cleared row into signed powers, flows toward the root, and nodal prices."""
    power_kw, export_kw, price = out[0][row], out[1][row], out[2][row]
    for node in range(len(book.parent)):
        for place in range(book.first[row, node], book.first[row, node + 1]):
            column = book.order[row, place]
            kw = book.unit_kw[row, column] * units[column]
            power_kw[column] = min(max(power_kw[column], 0.0), abs(kw)) + min(kw, 0.0)
            export_kw[node] += power_kw[column]
        if book.capacity_kw[row, node] > 0:
            export_kw[book.parent[node]] += export_kw[node]
        else:
            export_kw[node] = 0.0
    for node in range(len(book.parent) - 1, -1, -1):
        used, spare = sides[node, 0], sides[node, 1]
        price[node] = used.price
        if book.capacity_kw[row, node] > 0:
            parent, depth = book.parent[node], book.depth[row, node]
            toll = depth - book.depth[row, parent]
            linked = min(max(used.price, price[parent] - toll), price[parent] + toll)
            price[node] = min(max(linked, depth - used.limit), spare.limit - depth)


@compiled()
def _solve_rows(start: int, stop: int, book: Book, units: Floats, cost: Floats, out: Any) -> None:
    heap = np.empty(8 * units.shape[1] + 8, ENTRY)
    sides = np.empty((len(book.parent), 2), SIDE)
    record = len(out[0]) > 0
    nowhere = np.empty(0)
    for row in range(uint64(start), uint64(stop)):
        taken = out[0][row] if record else nowhere
        for plan in range(len(units)):  # innermost: like plans take like branches
            while True:
                cost[plan, row] = _clear(book, row, units[plan], heap, sides, taken)
                if not np.isnan(cost[plan, row]) or len(heap) > 2**26:
                    break
                heap = np.empty(2 * len(heap), ENTRY)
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
