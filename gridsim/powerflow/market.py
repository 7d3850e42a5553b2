"""The question that both engines answer, and the shape of their answer.

Dispatch is a market. Each column stands at a node, and in each row (an hour) it either offers
power at a price or bids for it. A load bids its shedding price, so to leave a bid unserved is to
shed it. The engines minimise the cost of used offers, unserved bids and feeders.
"""

from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from gridsim.core.arrays import Bools, Floats, Ints


@attrs.frozen(kw_only=True, eq=False)
class Market:
    """Offers and bids, row by column, and the state of the feeders, row by feeder."""

    unit_kw: Floats  # positive offers, negative bids
    price_per_kwh: Floats
    feeder_up: Bools  # able to carry power. A tie is up only where it makes no loop.
    supply_up: Bools | None = None  # for AC: which main supplies hold their voltage
    capacity_kw: Floats | None = None  # row by feeder, in place of the grid's

    def take(self, rows: Ints | Bools | slice) -> "Market":
        return Market(
            unit_kw=self.unit_kw[rows],
            price_per_kwh=self.price_per_kwh[rows],
            feeder_up=self.feeder_up[rows],
            supply_up=None if self.supply_up is None else self.supply_up[rows],
            capacity_kw=None if self.capacity_kw is None else self.capacity_kw[rows],
        )

    def limits_kw(self, usual_kw: Floats) -> Floats:
        """The feeders' limits: by row if any varies."""
        return usual_kw if self.capacity_kw is None else self.capacity_kw

    def size_kw(self, units: Floats) -> Floats:
        """The power of all the units in each column."""
        return self.unit_kw * units


class ACDetail(NamedTuple):
    """What AC adds to a dispatch, by row."""

    voltage_pu: Floats  # NaN where no main supply holds it
    current_kva: Floats  # each feeder's larger end current, as power at nominal voltage
    losses_kw: Floats
    price_per_kvarh: Floats

    @classmethod
    def empty(cls, rows: int, feeders: int, nodes: int) -> "ACDetail":
        return cls(*map(np.zeros, ((rows, nodes), (rows, feeders), (rows,), (rows, nodes))))


@attrs.frozen(kw_only=True, eq=False)
class Dispatch:
    """A cleared market, with one row for each of its rows."""

    cost_per_h: Floats
    power_kw: Floats  # used offers are positive, served bids negative
    flow_kw: Floats  # into each feeder at its start
    nodal_price_per_kwh: Floats
    ac: ACDetail | None = None
    capacity_kw: Floats | None = None  # the market's, for those who ask which limits bind

    @classmethod
    def empty(cls, rows: int, columns: int, feeders: int, nodes: int) -> "Dispatch":
        return cls(
            cost_per_h=np.zeros(rows),
            power_kw=np.zeros((rows, columns)),
            flow_kw=np.zeros((rows, feeders)),
            nodal_price_per_kwh=np.zeros((rows, nodes)),
        )

    def worth_per_kwh(self, node: Ints, kvar_per_kw: Floats) -> Floats:
        """Row by source: what its power is worth at its node, with its reactive power."""
        worth = self.nodal_price_per_kwh.take(node, axis=1)
        if self.ac and kvar_per_kw.any():
            worth += kvar_per_kw * self.ac.price_per_kvarh.take(node, axis=1)
        return worth

    def put(self, rows: Ints | Bools | slice, part: "Dispatch") -> None:
        for ours, theirs in zip(self.arrays, part.arrays, strict=True):
            ours[rows] = theirs

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return (
            self.cost_per_h,
            self.power_kw,
            self.flow_kw,
            self.nodal_price_per_kwh,
            *(self.ac or ()),
        )


class Engine(Protocol):
    """Clears markets on one grid."""

    name: str

    def prepare(self, market: Market) -> Any:
        """Do once the work that does not depend on the units."""

    def costs(self, prepared: Any, units: Floats) -> Floats:
        """The least cost, plan by row, for units given as plan by column."""

    def dispatch(self, prepared: Any, units: Floats) -> Dispatch:
        """Everything, for one vector of units."""
