"""Where the one-line diagram puts its nodes, feeders and labels."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gridsim.arrays.layout import Layout
from gridsim.core import graph
from gridsim.core.arrays import Floats, Ints
from gridsim.core.errors import InputError
from gridsim.report.style import Axes, literal

_MOST_FOR_A_TREE = 400
# Right and below is the first choice.
_SIDES = [(1, -1), (0, -1), (-1, -1), (1, 1), (-1, 1), (0, 1), (1, 0), (-1, 0)]


def routes(layout: Layout, places: Floats, is_map: bool) -> list[Floats]:
    """The corners of each feeder, from its ``from_node``.

    On a tree, nodes stand on whole coordinates. Each branch has a lane of its own down to its row,
    and ties and loops keep to the gaps between rows and columns.
    """
    grid = layout.grid
    lines = [places[ends] for ends in grid.ends]
    if is_map:
        return lines
    branches, others, fed = defaultdict(list), [], set()
    for feeder, ends in enumerate(grid.ends.tolist()):
        near, far = sorted(ends, key=lambda node: places[node, 0])
        is_branch = places[far, 0] - places[near, 0] == 1 and places[far, 1] <= places[near, 1]
        if not (grid.closed[feeder] and is_branch) or far in fed:
            others.append(feeder)
            continue
        fed.add(far)
        if places[far, 1] < places[near, 1]:
            branches[near].append((places[far, 1], feeder, far))
    for near, leaving in branches.items():
        for lane, (row, feeder, far) in enumerate(sorted(leaving)):
            x, y = places[near] + (0.3 * lane / len(leaving), -0.35)
            corners = np.array([places[near], (x, y), (x, row), places[far]])
            lines[feeder] = corners if grid.ends[feeder, 0] == near else corners[::-1]
    for lane, feeder in enumerate(others):
        (a, b), gap = lines[feeder], 0.36 + 0.28 * (lane * 0.618 % 1)
        is_right, rise, column = b[0] > a[0], -1 if b[1] < a[1] else 1, 0.34 + gap / 2
        start = a + np.array([0.4 if is_right else -0.2, gap * rise])  # clear of every lane
        x = b[0] + column - (b[0] >= a[0])
        y = start[1] if abs(b[1] - a[1]) <= 1 else b[1] - gap * rise
        lines[feeder] = np.array([a, start, (x, start[1]), (x, y), b])
    return lines


def along(line: Floats, share: float, is_map: bool) -> Floats:
    """A point on a feeder. A branch's devices stand on its level part."""
    if len(line) == 4 and not is_map:
        line = line[2:] if line[2, 1] == line[3, 1] else line[:2]
    lengths = np.append(0, np.hypot(*np.diff(line, axis=0).T).cumsum())
    return np.array([np.interp(share * lengths[-1], lengths, axis) for axis in line.T])


def label_nodes(ax: Axes, named: Mapping[str, Floats], lines: list[Floats], size_pt: float) -> None:
    """Each name goes on the side that hides the least, or nowhere if it would cover another."""
    from matplotlib.collections import PathCollection

    figure = ax.figure
    figure.figure.draw_without_rendering()  # type: ignore[union-attr]
    marks = [
        each.get_offset_transform().transform(each.get_offsets())
        for each in ax.collections
        if isinstance(each, PathCollection)
    ]
    pixels = [ax.transData.transform(line) for line in lines]
    wires = [
        np.linspace(a, b, 2 + int(np.hypot(*b - a) / 3))
        for p in pixels
        for a, b in itertools.pairwise(p)
    ]
    points, pad = np.vstack([*marks, *wires]), 4 * figure.dpi / 72
    weight = np.where(np.arange(len(points)) < sum(map(len, marks)), 30, 1)
    reach = np.where(weight > 1, pad, 0)[:, None]
    taken: list[Any] = []
    for name, place in named.items():
        text = ax.annotate(
            literal(name),
            tuple(place),
            (0, 0),
            textcoords="offset points",
            fontsize=size_pt,
            zorder=6,
        )
        text.set_in_layout(False)
        options: list[tuple[int, int, Any, dict[str, Any]]] = []
        for right, up in _SIDES:
            ha, va = ("right", "center", "left")[right + 1], ("top", "center", "bottom")[up + 1]
            far_pt = 5 if right and up else 7  # past the largest symbol, a main supply's
            side: dict[str, Any] = {"position": (far_pt * right, far_pt * up), "ha": ha, "va": va}
            text.set(**side)
            if not (box := text.get_window_extent()).count_overlaps(taken):
                is_hidden = ((points > box.min - reach) & (points < box.max + reach)).all(axis=1)
                options.append((int(is_hidden @ weight), len(options), box, side))
        if options:
            *_, box, side = min(options)
            text.set(**side)
            taken.append(box.padded(1))
        else:
            text.remove()


def node_places(layout: Layout, schematic: bool | None) -> tuple[Floats, bool]:
    """Each node's (x, y), and whether these are the study's own."""
    grid, nodes = layout.grid, layout.study.network.nodes
    links = graph.adjacency(grid.nodes, grid.ends.tolist(), np.flatnonzero(grid.closed).tolist())
    places = np.full((grid.nodes, 2), np.nan)
    places[: len(nodes)] = np.array([(node.x, node.y) for node in nodes], float).reshape(-1, 2)
    known = np.flatnonzero(np.isfinite(places).all(axis=1)).tolist()
    if schematic is False and len(known) <= 0.8 * grid.nodes:
        raise InputError("schematic: a map needs the x and y of most nodes; give them in nodes")
    if len(known) > 0.8 * grid.nodes and not (
        _is_tangled(places, grid.ends) if schematic is None else schematic
    ):
        for node in graph.hops(links, known):  # the few without a place sit on a neighbour
            if np.isnan(places[node]).any():
                places[node] = next(
                    places[n] for _, n in links[node] if np.isfinite(places[n]).all()
                )
        return np.where(np.isnan(places), np.nanmin(places, axis=0), places), True
    return _tree_places(links, grid.roots), False


def _is_tangled(places: Floats, ends: Ints) -> bool:
    """Whether a map would pile up its nodes or cross its feeders, though a tree has room."""
    known = places[np.isfinite(places).all(axis=1)]
    if not 3 < len(known) <= _MOST_FOR_A_TREE:
        return False
    nearest = KDTree(known).query(known, 2)[0][:, 1]
    start, stop = (places[end] @ [1, 1j] for end in ends.T)
    sides = [
        (np.conj(stop - start)[:, None] * (each - start[:, None])).imag for each in (start, stop)
    ]
    straddles = sides[0] * sides[1] < -1e-12 * np.ptp(known, axis=0).max() ** 4
    is_crowded = np.median(nearest) < 0.02 * np.ptp(known, axis=0).max()
    return bool(is_crowded or (straddles & straddles.T).any())


def _tree_places(links: graph.Adjacency, roots: tuple[int, ...]) -> Floats:
    """Depth runs right. The longest way on stays level, and each branch takes a free row."""
    depth: dict[int, int] = {}
    tops = []
    for root in (*roots, *range(len(links))):
        if root not in depth:
            tops.append(root)
            depth |= graph.hops(links, [root])
    children: dict[int, list[int]] = {node: [] for node in depth}
    reach = dict(depth)
    for node in reversed(depth):
        if parents := [other for _, other in links[node] if depth[other] < depth[node]]:
            children[parents[0]].append(node)
            reach[parents[0]] = max(reach[parents[0]], reach[node])
    places, lowest = np.zeros((len(links), 2)), np.full(max(depth.values()) + 2, -1)
    stack = tops[::-1]
    while stack:
        run = [stack.pop()]
        while branches := sorted(children[run[-1]], key=reach.__getitem__):
            run.append(branches.pop())
            stack += branches
        columns = slice(max(depth[run[0]] - 1, 0), depth[run[-1]] + 1)
        lowest[columns] = row = lowest[columns].max() + 1
        places[run] = [(depth[node], -row) for node in run]
    return places
