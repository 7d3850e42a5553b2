"""Counting the interruptions of a stretch of years (IEEE 1366), and saying who caused them."""

import functools

import attrs
import numpy as np

from gridsim.core.arrays import YEAR_H, Bools, Floats, Ints
from gridsim.core.compiled import compiled
from gridsim.core.estimate import Moments
from gridsim.simulation.operator import Operator
from gridsim.simulation.outcome import COST_PER_H, DUE_TO_FAILURES, IS_SHORT, LOADS, SHED_KW
from gridsim.simulation.timeline import Steps, distinct

ANNUAL = ("saifi", "saidi_h", "ens_kwh", "loss_of_load_h", "cost_per_h")


@attrs.frozen(eq=False)
class Totals:
    """A row of ``ANNUAL`` for each year, and the moments of (rate, hours, kWh) by load and part."""

    annual: Floats
    loads: Moments
    load_products: Floats  # the sum over years of rate times hours, for the error of their ratio
    parts: Moments


class Blame:
    """Shares a step's shedding among its failed parts, by the load that each alone cuts off."""

    def __init__(self, operator: Operator) -> None:
        self.operator, layout = operator, operator.layout
        self.feeders, self.is_supply = len(layout.grid.ends), layout.is_supply
        self.parts = self.feeders + len(layout.sites)
        self.load_kw = np.array([load.power_kw for load in layout.study.network.loads])
        self.weight = functools.cache(self._weight)

    def _weight(self, failure: tuple[int, int]) -> float:
        before, after = (self.operator.switching(frozenset(f)).supplied for f in ([], [failure]))
        return 1e-6 + self.load_kw[(before & ~after)[self.operator.layout.load_node]].sum()

    def shares(self, steps: Steps) -> tuple[Ints, Ints, Floats]:
        """(step, part, share) for every part that is out."""
        present, state = distinct(steps.state)
        failures = [sorted(steps.failures[number]) for number in present]
        width = max(map(len, failures), default=0)
        table = np.array(
            [
                [(f[0], self.weight(f)) for f in each] + [(0, 0)] * (width - len(each))
                for each in failures
            ]
        ).reshape(len(failures), width, 2)[state]
        step, place = np.nonzero(table[:, :, 1])
        site_step, site = np.nonzero(~steps.site_up & ~self.is_supply)
        part = np.append(table[step, place, 0].astype(np.int64), self.feeders + site)
        weight = np.append(table[step, place, 1], np.full(len(site), 1e-9))
        step = np.append(step, site_step)
        return step, part, weight / np.bincount(step, weight)[step]


class Tally:
    """Takes the outcomes of a stretch piece by piece, and keeps only the steps that shed."""

    def __init__(self, blame: Blame, customers: Floats, first_year: int, years: int) -> None:
        self.blame, self.customers = blame, customers
        self.first_year, self.years = first_year, years
        self.annual = np.zeros((years, len(ANNUAL)))
        self._seen = self._kept = 0
        self._pieces: list[tuple[np.ndarray, ...]] = []

    def add(self, steps: Steps, outcome: Floats) -> None:
        year = (steps.start_h // YEAR_H).astype(np.int64) - self.first_year
        for total, column in ((2, SHED_KW), (3, IS_SHORT), (4, COST_PER_H)):
            self.annual[:, total] += np.bincount(
                year, steps.duration_h * outcome[:, column], self.years
            )
        rows, loads = np.flatnonzero(outcome[:, SHED_KW]), len(self.customers)
        short, shedding = outcome[rows], steps.take(rows)
        step, load = np.nonzero(short[:, LOADS : LOADS + loads] + short[:, LOADS + loads :])
        culprit_step, part, share = self.blame.shares(shedding)
        self._pieces.append(
            (
                *(
                    self._seen + rows,
                    year[rows],
                    shedding.duration_h,
                    short[:, SHED_KW],
                    shedding.state,
                ),
                *(
                    self._kept + step,
                    load,
                    short[step, LOADS + load],
                    short[step, LOADS + loads + load],
                ),
                *(self._kept + culprit_step, part, share * short[culprit_step, DUE_TO_FAILURES]),
            )
        )
        self._seen, self._kept = self._seen + len(outcome), self._kept + len(rows)

    def totals(self, momentary_h: float, counts_first_step: bool) -> Totals:
        """An interruption that is under way at the start began earlier, so it is not counted."""
        columns = [np.concatenate(column) for column in zip(*self._pieces, strict=True)]
        number, year, duration_h, shed_kw, state = columns[:5]
        by_load = np.argsort(columns[6], kind="stable")
        step, load, share, lost_kw = (column[by_load] for column in columns[5:9])
        continues = np.zeros(len(step), bool)
        continues[1:] = (load[1:] == load[:-1]) & (np.diff(number[step]) == 1)
        if momentary_h:
            share = _sustained(share, duration_h[step], continues, momentary_h)
        begun = _newly_interrupted(share, continues, state[step])
        if not counts_first_step:
            begun[number[step] == 0] = 0
        dark_h = share * duration_h[step]

        loads = self._by_year(
            year[step], load, len(self.customers), begun, dark_h, lost_kw * duration_h[step]
        )
        weight = self.customers / self.customers.sum()
        self.annual[:, :2] = np.einsum("ykl,l->yk", loads[:, :2], weight)
        self.annual[:, 4] /= YEAR_H

        by_step = [np.bincount(step, v * weight[load], len(year)) for v in (begun, dark_h)]
        culprit_step, part, blamed = columns[9:]
        amounts = (blamed * values[culprit_step] for values in (*by_step, shed_kw * duration_h))
        parts = self._by_year(year[culprit_step], part, self.blame.parts + 1, *amounts)
        unexplained = self.annual[:, :3] - parts.sum(axis=2)
        parts[:, :, -1] = np.where(unexplained > 1e-9 * self.annual[:, :3], unexplained, 0)
        products = (loads[:, 0] * loads[:, 1]).sum(axis=0)
        return Totals(self.annual, Moments.of(loads), products, Moments.of(parts))

    def _by_year(self, year: Ints, member: Ints, members: int, *amounts: Floats) -> Floats:
        """Year by amount by member."""
        cell, cells = year * members + member, self.years * members
        sums = np.array([np.bincount(cell, amount, cells) for amount in amounts], float)
        return sums.reshape(len(amounts), self.years, members).transpose(1, 0, 2)


@compiled()
def _newly_interrupted(share: Floats, continues: Bools, state: Ints) -> Floats:
    """The share of customers that each step interrupts.

    While the switches stand still, a share that flutters with the load counts only at its peak.
    """
    begun, counted = np.zeros(len(share)), 0.0
    for step in range(len(share)):
        if not continues[step]:
            counted = 0.0
        elif state[step] != state[step - 1]:
            counted = share[step - 1]
        begun[step] = max(share[step] - counted, 0.0)
        counted = max(counted, share[step])
    return begun


def _sustained(share: Floats, duration_h: Floats, continues: Bools, momentary_h: float) -> Floats:
    """Each step's shed share, less the customers whose interruption is only momentary.

    Customers go off and come back in layers: the last to go is the first to return.
    """
    sustained, clock_h = share.copy(), np.append(0, np.cumsum(duration_h)).tolist()
    layers: list[tuple[float, int]] = []  # the top of each open layer, and the step it began at

    def close(level: float, end: int) -> int:
        start = end
        while layers and layers[-1][0] > level:
            top, start = layers.pop()
            if clock_h[end] - clock_h[start] <= momentary_h + 1e-7:
                sustained[start:end] -= top - max(level, layers[-1][0] if layers else 0.0)
        return start

    for step, level in enumerate(share.tolist()):
        if not continues[step]:
            close(0.0, step)
        layers.append((level, close(level, step)))
    close(0.0, len(share))
    return np.where(sustained > 1e-12, sustained, 0.0)
