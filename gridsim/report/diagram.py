"""The one-line diagram."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridsim.arrays.layout import Layout
from gridsim.core import graph
from gridsim.core.arrays import Floats
from gridsim.core.errors import InputError
from gridsim.evaluation.hosting import Hosting
from gridsim.evaluation.result import Evaluation
from gridsim.model.plan import Plan, Slot, as_plan
from gridsim.model.study import Study
from gridsim.report.style import GREY, LIGHT_GREY, Axes, axes, colours, legend, literal
from gridsim.simulation.result import Reliability

_MOST_LABELS = 40
_MARKERS = "o^sDvPX"


def network(
    study: Study,
    plan: Mapping[Slot, int] | None = None,
    *,
    loading: Evaluation | None = None,
    reliability: Reliability | None = None,
    hosting: Hosting | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The one-line diagram, laid out as a tree unless the nodes have coordinates.

    It can show a ``plan`` (marker area follows kW), each feeder's mean ``loading`` in % of its
    limit, and either each load's hours a year without supply from ``reliability`` or each node's
    ``hosting`` capacity.
    """
    layout, ax = Layout(study, Plan()), axes(ax, size=(8, 5))
    from matplotlib.collections import LineCollection, PathCollection

    grid, is_small = layout.grid, layout.grid.nodes <= _MOST_LABELS
    places, is_map = _places(layout)
    lines = [
        places[[a, b]] if is_map or not closed else _elbow(places[a], places[b])
        for (a, b), closed in zip(grid.ends, grid.closed, strict=True)
    ]
    closed, ties = np.flatnonzero(grid.closed), np.flatnonzero(~grid.closed)
    # Elbows from one node overlap, so the shorter are drawn over the longer.
    closed = closed[np.argsort([-np.ptp(lines[feeder][:, 1]) for feeder in closed], kind="stable")]
    wires = LineCollection(
        [lines[f] for f in closed], colors=GREY, linewidths=1.6 if is_small else 1
    )
    ax.add_collection(wires)
    for tie in ties:
        ax.plot(*lines[tie].T, ":", color=GREY, lw=1, label="open tie" if tie == ties[0] else None)
    if loading is not None:
        percent = 100 * loading.feeders.loading.to_numpy()[closed]
        wires.set(
            array=percent,
            color=None,
            cmap="viridis_r",
            clim=(0, 100),
            linewidth=3 if is_small else 2,
        )
        _colour_bar(ax, wires, "Mean loading, % of the limit")

    def mark(nodes: Any, **style: Any) -> Any:
        return ax.scatter(places[nodes, 0], places[nodes, 1], **style)

    dot = 22 if is_small else 7
    mark(slice(None), s=dot / 3, color=GREY, zorder=2)
    if hosting is not None:
        if reliability is not None:
            raise InputError("give reliability or hosting: both colour the nodes")
        kw = hosting.nodes.hosting_kw
        tried = [layout.node_index[name] for name in kw.index]
        # The few nodes by the supply take far more than the rest, and would use up the colours.
        top_kw = max(min(kw.max(), 3 * kw.median()), 1)
        marks = mark(tried, c=kw, s=5 * dot, vmin=0, vmax=top_kw, ec="black", lw=0.5, zorder=3)
        _colour_bar(
            ax, marks, "Hosting capacity, kW", extend="max" if kw.max() > top_kw else "neither"
        )
    elif reliability is None:
        mark(layout.load_node, s=dot, color="black", zorder=3, label="load")
    else:
        hours = reliability.loads.unavailability_h_per_year.to_numpy()
        order = np.argsort(hours)
        marks = mark(
            layout.load_node[order],
            c=hours[order],
            s=5 * dot,
            cmap="cividis_r",
            vmin=0,
            ec="black",
            lw=0.5,
            zorder=3,
        )
        _colour_bar(ax, marks, "Without supply, h a year")
    supplies = layout.site_node[layout.is_supply]
    mark(
        supplies,
        s=110,
        marker="s",
        fc="white",
        ec="black",
        lw=1.5,
        zorder=4,
        label="main supply",
    )
    _draw_plan(ax, layout, as_plan(plan), places, is_small)

    named = layout.node_index if is_small else {}
    if not is_small and len(layout.load_node) <= _MOST_LABELS:
        named = {load.node: layout.node_index[load.node] for load in study.network.loads}
    for name, node in named.items():
        ax.annotate(
            literal(name),
            places[node],
            (6, -4),
            textcoords="offset points",
            va="top",
            fontsize=9 if is_small else 7,
            zorder=6,
        )
    ax.margins(0.08)
    ax.set_aspect("equal" if is_map else "auto", adjustable="datalim")
    ax.set_axis_off()
    legend(ax, labelspacing=1.0)
    for handle in ax.get_legend().legend_handles:  # type: ignore[union-attr]
        if isinstance(handle, PathCollection):
            handle.set_sizes([45])
    return ax


def _colour_bar(ax: Axes, artist: Any, label: str, **options: Any) -> None:
    ax.figure.colorbar(
        artist, ax=ax, label=label, location="bottom", shrink=0.5, aspect=30, pad=0.02, **options
    )


def _draw_plan(ax: Axes, layout: Layout, plan: Plan, places: Floats, is_small: bool) -> None:
    from matplotlib.transforms import offset_copy

    study, colour = layout.study, colours(layout.study.candidates)
    layout.space.vector(plan)
    sizes = {slot: units * study.technologies[slot[1]].nameplate_kw for slot, units in plan.items()}
    largest = max((kw for kw in sizes.values() if np.isfinite(kw)), default=1.0)
    names = [name for name in study.candidates if plan.total(name)]
    full_area = 230 if is_small else 70
    for number, name in enumerate(names):
        slots = [slot for slot in plan if slot[1] == name]
        kw = np.array([sizes[slot] for slot in slots])
        shift_pt = (
            full_area**0.5
            * np.array([number - (len(names) - 1) / 2, 0.85])
            * (0.95 if is_small else 0.6)
        )
        total = f" ({kw.sum():,.0f} kW)" if np.isfinite(kw.sum()) else ""
        x, y = places[[layout.node_index[node] for node, _ in slots]].T
        ax.scatter(
            x,
            y,
            s=np.clip(np.nan_to_num(kw / largest, nan=0.4), 0.06, 1) * full_area,
            marker=_MARKERS[list(colour).index(name) % len(_MARKERS)],
            color=colour[name],
            ec=LIGHT_GREY if is_small else "white",
            lw=0.4,
            transform=offset_copy(ax.transData, ax.figure, shift_pt[0], shift_pt[1], "points"),  # type: ignore[arg-type]
            zorder=5,
            label=f"{literal(name)}: {plan.total(name):,}{total}",
        )


def _elbow(a: Floats, b: Floats) -> Floats:
    near, far = (a, b) if a[0] <= b[0] else (b, a)
    return np.array([near, (near[0], far[1]), far] if far[0] - near[0] == 1 else [near, far])


def _places(layout: Layout) -> tuple[Floats, bool]:
    """Each node's (x, y), and whether these are the study's own."""
    grid, nodes = layout.grid, layout.study.network.nodes
    links = graph.adjacency(grid.nodes, grid.ends.tolist(), np.flatnonzero(grid.closed).tolist())
    places = np.full((grid.nodes, 2), np.nan)
    places[: len(nodes)] = np.array([(node.x, node.y) for node in nodes], float).reshape(-1, 2)
    known = np.flatnonzero(np.isfinite(places).all(axis=1)).tolist()
    if len(known) > 0.8 * grid.nodes:
        for node in graph.hops(links, known):  # the few without a place sit on a neighbour
            if np.isnan(places[node]).any():
                places[node] = next(
                    places[n] for _, n in links[node] if np.isfinite(places[n]).all()
                )
        return np.where(np.isnan(places), np.nanmin(places, axis=0), places), True
    return _tree_places(links, grid.roots), False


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
