"""Compiled AC power flows, many hours at a time.

The network's admittance matrix is factored once for each switching state. Each pass turns the
nodes' powers into currents at the present voltages, and solves for new voltages. On a tree that is
the backward and forward sweep; loops only add a few entries. The hours are the innermost loop, so
the processor takes several at once. The same passes, on the transposed equations, give each node's
marginal losses and so its price.

Compiled functions that call each other stay in this file, because numba's cache does not notice a
change in another one.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.compiled import compiled
from gridsim.core.graph import Incidence
from gridsim.powerflow.market import ACDetail
from gridsim.powerflow.pattern import Pattern

FREE, DEAD = 0.0, -1.0  # in place of a held voltage
_SETTLED_PU = 1e-7
_MOST_PASSES = 40

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz"}}
_inner = compiled(_nrt=False, **_OPTIONS)


class Net(NamedTuple):
    pattern: Pattern
    ends: Ints
    at: Incidence
    own: Any  # feeder by end: the current that one per unit at that end drives in there
    mutual: Any  # and the current that it drives in at the other end
    shunt: Any
    capacity_kw: Floats


class Batches(NamedTuple):
    """Rows in batches that share a switching state. Batch ``b`` runs from ``first[b]``."""

    rows: Ints
    first: Ints
    state: Ints  # of each row
    feeder_up: Bools  # by state
    held_pu: Floats  # state by node: a main supply's voltage, FREE or DEAD


class Trades(NamedTuple):
    """A market, the voltage limits of its rows, and a dispatch that ignores losses."""

    column_node: Ints
    kvar_per_kw: Floats
    supply_columns: Ints  # those at a node that a main supply may hold, in order of their nodes
    unit_kw: Floats
    price: Floats
    limits_pu: Floats  # band by (low, high) by node
    band: Ints  # of each row
    units: Floats
    cost_per_h: Floats
    power_kw: Floats
    flow_kw: Floats
    nodal_price: Floats


@compiled()
def energise(net: Net, feeder_up: Bools, held_pu: Floats) -> None:
    """Mark as FREE each node that a held one reaches."""
    queue = np.empty(held_pu.shape[1], np.int64)
    for state, held in enumerate(held_pu):
        count = 0
        for node in range(len(held)):
            if held[node] > 0:
                queue[count], count = node, count + 1
        while count:
            count -= 1
            node = queue[count]
            for entry in range(net.at.first[node], net.at.first[node + 1]):
                other = net.at.neighbour[entry]
                if feeder_up[state, net.at.edge[entry]] and held[other] == DEAD:
                    held[other], queue[count], count = FREE, other, count + 1


@_inner
def _factor(net: Net, up: Bools, held: Floats, matrix: Any) -> None:
    """A node that is not free has the equation voltage = its right-hand side."""
    pattern, nodes, done = net.pattern, len(held), 0
    matrix[:] = 0
    for node in range(nodes):
        matrix[node] = net.shunt[node] if held[node] == FREE else 1.0
    for feeder in range(len(up)):
        for side in range(2):
            node = net.ends[feeder, side]
            if up[feeder] and held[node] == FREE:
                matrix[node] += net.own[feeder, side]
                matrix[pattern.edge_entries[feeder, side]] += net.mutual[feeder]
    for step, node in enumerate(pattern.order):
        pivot = matrix[node]
        matrix[node] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
        for pair in range(pattern.first[step], pattern.first[step + 1]):
            matrix[nodes + 2 * pair] *= matrix[node]
        for pair in range(pattern.first[step], pattern.first[step + 1]):
            for other in range(pattern.first[step], pattern.first[step + 1]):
                matrix[pattern.target[done]] -= (
                    matrix[nodes + 2 * pair + 1] * matrix[nodes + 2 * other]
                )
                done += 1


@compiled(_nrt=False, forceinline=True, **_OPTIONS)
def _subtract(z: Floats, into: Any, source: Any, factor: complex, lanes: Any) -> None:
    a, b = factor.real, factor.imag
    for lane in range(lanes):
        re, im = z[source, 0, lane], z[source, 1, lane]
        z[into, 0, lane] -= a * re - b * im
        z[into, 1, lane] -= a * im + b * re


@_inner
def _solve(pattern: Pattern, matrix: Any, z: Floats, lanes: Any) -> None:
    """In place. ``z`` is node by (real, imaginary) by lane."""
    nodes = len(pattern.order)
    for step in range(nodes):
        node = uint64(pattern.order[step])
        a, b = matrix[node].real, matrix[node].imag
        for lane in range(lanes):
            re, im = z[node, 0, lane], z[node, 1, lane]
            z[node, 0, lane], z[node, 1, lane] = a * re - b * im, a * im + b * re
        for pair in range(pattern.first[step], pattern.first[step + 1]):
            _subtract(z, uint64(pattern.neighbour[pair]), node, matrix[nodes + 2 * pair + 1], lanes)
    for step in range(nodes - 1, -1, -1):
        node = uint64(pattern.order[step])
        for pair in range(pattern.first[step], pattern.first[step + 1]):
            _subtract(z, node, uint64(pattern.neighbour[pair]), matrix[nodes + 2 * pair], lanes)


@_inner
def _settle_voltages(net: Net, matrix: Any, held: Floats, work: Any, lanes: Any) -> None:
    """From ``power`` to ``voltage``. ``change`` is left with each lane's last step, squared."""
    power, voltage, fresh, change = work[0], work[1], work[2], work[4]
    for node in range(len(held)):
        for lane in range(lanes):
            fresh[node, 0, lane], fresh[node, 1, lane] = 1.0, 0.0
            voltage[node, 0, lane], voltage[node, 1, lane] = 0.0, 0.0
    for _ in range(_MOST_PASSES):
        change[:] = 0
        for node in range(uint64(len(held))):
            if held[node] != FREE:
                for lane in range(lanes):
                    voltage[node, 0, lane] = fresh[node, 0, lane] = abs(held[node])
                    fresh[node, 1, lane] = 0.0
                continue
            for lane in range(lanes):
                re, im = fresh[node, 0, lane], fresh[node, 1, lane]
                step = (re - voltage[node, 0, lane]) ** 2 + (im - voltage[node, 1, lane]) ** 2
                change[lane] = change[lane] if change[lane] > step else step
                voltage[node, 0, lane], voltage[node, 1, lane] = re, im
                p, q, scale = power[node, 0, lane], power[node, 1, lane], 1 / (re * re + im * im)
                fresh[node, 0, lane] = (p * re + q * im) * scale
                fresh[node, 1, lane] = (p * im - q * re) * scale
        unsettled = 0
        for lane in range(lanes):
            unsettled += change[lane] > _SETTLED_PU**2
        if not unsettled:
            return
        _solve(net.pattern, matrix, fresh, lanes)


@compiled(_nrt=False, forceinline=True, **_OPTIONS)
def _current(net: Net, voltage: Floats, feeder: Any, side: int, lane: Any) -> complex:
    here, there = uint64(net.ends[feeder, side]), uint64(net.ends[feeder, 1 - side])
    near = complex(voltage[here, 0, lane], voltage[here, 1, lane])
    far = complex(voltage[there, 0, lane], voltage[there, 1, lane])
    return net.own[feeder, side] * near + net.mutual[feeder] * far


@_inner
def _drawn_kw(net: Net, up: Bools, voltage: Floats, node: int, lane: Any) -> float:
    """What the feeders take from a held node."""
    total = 0.0
    for entry in range(net.at.first[node], net.at.first[node + 1]):
        if up[net.at.edge[entry]]:
            total += _current(net, voltage, net.at.edge[entry], net.at.side[entry], lane).real
    return total * voltage[node, 0, lane]


@_inner
def _read_feeder(net: Net, voltage: Floats, feeder: int, lane: Any) -> tuple[float, float]:
    """The power into its start, and its larger end current."""
    start, end = _current(net, voltage, feeder, 0, lane), _current(net, voltage, feeder, 1, lane)
    node = net.ends[feeder, 0]
    flow_kw = voltage[node, 0, lane] * start.real + voltage[node, 1, lane] * start.imag
    return flow_kw, np.sqrt(max(start.real**2 + start.imag**2, end.real**2 + end.imag**2))


@compiled()
def _workspace(net: Net, batches: Batches) -> Any:
    lanes = 1
    for batch in range(len(batches.first) - 1):
        lanes = max(lanes, batches.first[batch + 1] - batches.first[batch])
    shape = len(net.shunt), 2, lanes
    matrix = np.empty(len(net.shunt) + 2 * len(net.pattern.neighbour), np.complex128)
    return matrix, (
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(lanes),
    )


@compiled(**_OPTIONS)
def power_flow(start: int, stop: int, net: Net, batches: Batches, power_kva: Any, out: Any) -> None:
    """For these batches, from each node's injection to ``out``: its complex voltage (NaN with no
    solution), each feeder's current, and what the network takes from each held node."""
    matrix, work = _workspace(net, batches)
    power, voltage, change = work[0], work[1], work[4]
    voltage_pu, current_kva, drawn_kw = out
    for batch in range(start, stop):
        rows = batches.rows[batches.first[batch] : batches.first[batch + 1]]
        up, held = (
            batches.feeder_up[batches.state[rows[0]]],
            batches.held_pu[batches.state[rows[0]]],
        )
        _factor(net, up, held, matrix)
        for lane, row in enumerate(rows):
            for node, kva in enumerate(power_kva[row]):
                power[node, 0, lane], power[node, 1, lane] = kva.real, kva.imag
        _settle_voltages(net, matrix, held, work, uint64(len(rows)))
        for lane, row in enumerate(rows):
            solved = 1.0 if change[lane] <= _SETTLED_PU**2 else np.nan
            for node in range(len(held)):
                voltage_pu[row, node] = solved * complex(
                    voltage[node, 0, lane], voltage[node, 1, lane]
                )
                if held[node] > 0:
                    drawn_kw[row, node] = _drawn_kw(net, up, voltage, node, uint64(lane))
            for feeder in range(len(up)):
                if up[feeder] and held[net.ends[feeder, 0]] != DEAD:
                    current_kva[row, feeder] = _read_feeder(net, voltage, feeder, uint64(lane))[1]


@_inner
def _clear_at(trades: Trades, row: int, columns: Ints, drawn_kw: float) -> float:
    """Meet a draw from one node's own columns, cheapest first. Return the price, or NaN."""
    need_kw, price, last = drawn_kw, -np.inf, -1
    for column in columns:
        unserved_kw = min(trades.unit_kw[row, column] * trades.units[column], 0.0)
        trades.cost_per_h[row] -= (trades.power_kw[row, column] - unserved_kw) * trades.price[
            row, column
        ]
        trades.power_kw[row, column] = unserved_kw
        need_kw -= unserved_kw
    while need_kw > -1e-7:
        best, cheapest = -1, np.inf
        for column in columns:
            own = trades.price[row, column]
            is_next = (own > price or (own == price and column > last)) and own < cheapest
            if is_next and trades.unit_kw[row, column] * trades.units[column] != 0:
                best, cheapest = column, own
        if best < 0:
            break
        price, last = cheapest, best
        kw = min(max(need_kw, 0.0), abs(trades.unit_kw[row, best] * trades.units[best]))
        trades.power_kw[row, best] += kw
        trades.cost_per_h[row] += kw * price
        need_kw -= kw
        if need_kw <= 0:
            return price
    return np.nan


@_inner
def _settle_prices(net: Net, matrix: Any, held: Floats, work: Any, lanes: Any, passes: int) -> None:
    """``price`` starts with the held nodes' prices, and ends with each node's for kWh and kvarh."""
    power, voltage, fresh, price, change = work
    for node in range(uint64(len(held))):
        for lane in range(lanes):
            fresh[node, 0, lane] = price[node, 0, lane] * held[node] if held[node] > 0 else 0.0
            fresh[node, 1, lane] = 0.0
    for _ in range(passes):
        _solve(net.pattern, matrix, fresh, lanes)
        change[:] = 0
        for node in range(uint64(len(held))):
            if held[node] != FREE:
                continue
            for lane in range(lanes):
                re, im = voltage[node, 0, lane], voltage[node, 1, lane]
                x, y, scale = fresh[node, 0, lane], fresh[node, 1, lane], 1 / (re * re + im * im)
                kwh, kvarh = (x * re - y * im) * scale, (x * im + y * re) * scale
                step = abs(kwh - price[node, 0, lane]) + abs(kvarh - price[node, 1, lane])
                step -= _SETTLED_PU * abs(kwh)
                change[lane] = change[lane] if change[lane] > step else step
                price[node, 0, lane], price[node, 1, lane] = kwh, kvarh
                p, q = power[node, 0, lane], power[node, 1, lane]
                x, y = kwh * p + kvarh * q, kwh * q - kvarh * p
                fresh[node, 0, lane] = -(x * re + y * im) * scale
                fresh[node, 1, lane] = -(y * re - x * im) * scale
        unsettled = 0
        for lane in range(lanes):
            unsettled += change[lane] > 0
        if not unsettled:
            return


@_inner
def _is_optimal(
    trades: Trades, row: int, held: Floats, price: Floats, lane: Any, doubt: float
) -> bool:
    """Whether no column would move at these prices, which may be out by ``doubt``."""
    is_optimal = True
    for column in range(uint64(len(trades.units))):
        node, size_kw = (
            uint64(trades.column_node[column]),
            trades.unit_kw[row, column] * trades.units[column],
        )
        ratio, own, kw = (
            trades.kvar_per_kw[column],
            trades.price[row, column],
            trades.power_kw[row, column],
        )
        margin = price[node, 0, lane] + ratio * price[node, 1, lane] - own
        allowed = 1e-9 * abs(own) - doubt * (1 + abs(ratio))
        wants_more = (kw < max(size_kw, 0.0)) & (margin > allowed)
        wants_less = (kw > min(size_kw, 0.0)) & (-margin > allowed)
        is_optimal &= (held[node] != FREE) | (not (wants_more | wants_less))
    return is_optimal


@_inner
def _check_limits(
    net: Net, trades: Trades, rows: Ints, state: Any, work: Any, is_calm: Bools
) -> None:
    (up, held), voltage, worst, lanes = state, work[1], work[4], uint64(len(rows))
    for lane, row in enumerate(rows):
        is_calm[row] = worst[lane] <= _SETTLED_PU**2
        limits, fits = trades.limits_pu[trades.band[row]], True
        for node in range(uint64(len(held))):
            square = voltage[node, 0, lane] ** 2 + voltage[node, 1, lane] ** 2
            fits &= (held[node] != FREE) | (limits[0, node] ** 2 <= square <= limits[1, node] ** 2)
        is_calm[row] &= fits
    worst[:] = 0
    for feeder in range(len(up)):
        if up[feeder] and net.capacity_kw[feeder] < np.inf and held[net.ends[feeder, 0]] != DEAD:
            for side in range(2):
                for lane in range(lanes):
                    current = _current(net, voltage, feeder, side, lane)
                    excess = current.real**2 + current.imag**2 - net.capacity_kw[feeder] ** 2
                    worst[lane] = worst[lane] if worst[lane] > excess else excess
    for lane, row in enumerate(rows):
        is_calm[row] &= worst[lane] <= 0


@compiled(**_OPTIONS)
def add_losses(
    start: int, stop: int, net: Net, batches: Batches, trades: Trades, out: ACDetail, is_calm: Bools
) -> None:
    """Let the main supplies cover the losses of a dispatch, and say where that is the optimum.

    Powers and costs are mended in place. Flows, prices and ``out`` are too, if it has rows.
    """
    matrix, work = _workspace(net, batches)
    power, voltage, _, price, change = work
    columns, is_whole = trades.supply_columns, len(out.losses_kw) > 0
    for batch in range(start, stop):
        rows = batches.rows[batches.first[batch] : batches.first[batch + 1]]
        up, held = (
            batches.feeder_up[batches.state[rows[0]]],
            batches.held_pu[batches.state[rows[0]]],
        )
        lanes = uint64(len(rows))
        _factor(net, up, held, matrix)
        for node in range(len(held)):
            for lane in range(lanes):
                power[node, 0, lane] = power[node, 1, lane] = 0.0
                price[node, 0, lane] = price[node, 1, lane] = 0.0
        for lane in range(lanes):
            power_kw = trades.power_kw[rows[lane]]
            for column in range(uint64(len(power_kw))):
                place = uint64(trades.column_node[column])
                power[place, 0, lane] += power_kw[column]
                power[place, 1, lane] += power_kw[column] * trades.kvar_per_kw[column]
        _settle_voltages(net, matrix, held, work, lanes)
        _check_limits(net, trades, rows, (up, held), work, is_calm)

        first = 0
        for last in range(len(columns)):
            node = trades.column_node[columns[last]]
            if last + 1 == len(columns) or trades.column_node[columns[last + 1]] != node:
                for lane in range(lanes if held[node] > 0 else uint64(0)):
                    drawn_kw = _drawn_kw(net, up, voltage, node, lane)
                    if is_calm[rows[lane]]:
                        price[node, 0, lane] = _clear_at(
                            trades, rows[lane], columns[first : last + 1], drawn_kw
                        )
                        is_calm[rows[lane]] = not np.isnan(price[node, 0, lane])
                first = last + 1
        # Rough prices nearly always show that nothing would move, and the cost needs no more.
        is_sure = not is_whole
        if is_sure:
            _settle_prices(net, matrix, held, work, lanes, np.int64(2))
            for lane in range(lanes):
                if is_calm[rows[lane]]:
                    is_sure &= _is_optimal(trades, rows[lane], held, price, lane, 2 * change[lane])
        if not is_sure:
            _settle_prices(net, matrix, held, work, lanes, np.int64(_MOST_PASSES))
            for lane in range(lanes):
                is_calm[rows[lane]] &= change[lane] <= 0
                is_calm[rows[lane]] &= _is_optimal(trades, rows[lane], held, price, lane, 0.0)
        if is_whole:
            _read_out(net, trades, rows, (up, held, is_calm), work, out)


@_inner
def _read_out(net: Net, trades: Trades, rows: Ints, state: Any, work: Any, out: ACDetail) -> None:
    (up, held, is_calm), voltage, price = state, work[1], work[3]
    for lane in range(uint64(len(rows))):
        row, losses_kw = rows[lane], 0.0
        if not is_calm[row]:
            continue
        for node in range(uint64(len(held))):
            out.voltage_pu[row, node] = np.nan
            if held[node] != DEAD:
                square = voltage[node, 0, lane] ** 2 + voltage[node, 1, lane] ** 2
                out.voltage_pu[row, node] = np.sqrt(square)
                trades.nodal_price[row, node] = price[node, 0, lane]
                out.price_per_kvarh[row, node] = price[node, 1, lane]
        for feeder in range(len(up)):
            out.current_kva[row, feeder] = abs(trades.flow_kw[row, feeder])
            if up[feeder] and held[net.ends[feeder, 0]] != DEAD:
                flow_kw, current_kva = _read_feeder(net, voltage, feeder, lane)
                trades.flow_kw[row, feeder], out.current_kva[row, feeder] = flow_kw, current_kva
        for kw in trades.power_kw[row]:
            losses_kw += kw
        out.losses_kw[row] = losses_kw
