"""A block of snapshots, ready for any plan."""

import functools
from typing import Any

import numpy as np

from gridsim.arrays.draws import Draws
from gridsim.core.arrays import Floats, Ints
from gridsim.core.compiled import compiled
from gridsim.core.estimate import Moments, moments_of
from gridsim.operation.accounts import Accounts
from gridsim.operation.protection import Protection
from gridsim.operation.steps import Steps
from gridsim.operation.trading import Inputs, open_market
from gridsim.powerflow.market import Dispatch, Engine

# Streams are keyed by block, so this number is part of what a seed means.
BLOCK = 1024


class Block:
    """Up to ``BLOCK`` snapshots. Identical ones share a row of the market, and are solved once."""

    def __init__(
        self,
        draws: Draws,
        steps: Steps,
        weights: Floats | None,
        protection: Protection,
        engine: Engine,
    ) -> None:
        self.layout, self.engine, self.weights = draws.layout, engine, weights
        inputs, self._row = Inputs.of(draws), None
        self.step = draws.step
        if not draws.used_chance:
            first: dict[bytes, int] = {}
            table = np.column_stack([steps.state, steps.site_up, *inputs.varying])
            like = [first.setdefault(row.tobytes(), number) for number, row in enumerate(table)]
            kept, self._row = np.unique(like, return_inverse=True)
            steps = steps.take(kept)
        switching = protection.during(steps)
        self.supplied = switching.supplied
        self.market, self.tariffs, self.runs = open_market(self.layout, steps, inputs, switching)

    def spread(self, values: Any, axis: int = 0) -> Any:
        """From a value for each row of the market to one for each snapshot."""
        return values if self._row is None else values.take(self._row, axis)

    def moments(self, values: Any) -> Moments:
        """Of a value for each row of the market."""
        return moments_of(np.asarray(self.spread(values), float), self.weights)

    @functools.cached_property
    def _prepared(self) -> Any:
        return self.engine.prepare(self.market)

    @functools.cached_property
    def _sales(self) -> tuple[Floats, Floats, Ints]:
        """Revenue if every bid were served: a fixed part, and a part for each planned unit."""
        layout, unit_kw = self.layout, self.market.unit_kw
        bidding = np.flatnonzero(unit_kw.min(axis=0, initial=0.0) < 0)
        exported, energy = bidding < layout.site_columns.start, self.tariffs.energy_per_kwh
        sale_price = np.where(exported, self.market.price_per_kwh[:, bidding], energy[:, None])
        per_unit = np.maximum(-unit_kw[:, bidding], 0) * sale_price
        planned = np.isin(bidding, layout.planned_column)
        fixed = np.einsum("rc,c->r", per_unit[:, ~planned], layout.base_units[bidding[~planned]])
        return fixed, np.ascontiguousarray(per_unit[:, planned].T), bidding[planned]

    def less_sales(self, costs: Floats, units: Floats) -> Floats:
        """Take the revenue of all demand off an engine's costs, plan by row, in place."""
        _subtract_sales(costs, units, *self._sales)
        return costs

    def operating_costs(self, units: Floats) -> Floats:
        """Eq. 8, plan by row."""
        if self.layout.last_resort:  # the engine's cost holds a penalty that nobody pays
            return np.array([self.accounts(each, self.dispatch(each)).operating for each in units])
        return self.less_sales(self.engine.costs(self._prepared, units), units)

    def accounts(self, units: Floats, dispatch: Dispatch) -> Accounts:
        return Accounts.of(self.layout, self.tariffs, self.market.size_kw(units), dispatch)

    def dispatch(self, units: Floats) -> Dispatch:
        return self.engine.dispatch(self._prepared, units)

    def costs_and_slopes(self, units: Floats) -> tuple[Floats, Floats]:
        """Each row's operating cost, and its subgradient in the units of each slot."""
        layout, dispatch = self.layout, self.dispatch(units)
        slopes = np.zeros((len(dispatch.cost_per_h), len(layout.space.slots)))
        column = layout.planned_column
        nodal_price = dispatch.nodal_price_per_kwh.take(layout.column_node[column], axis=1)
        if dispatch.ac and layout.kvar_per_kw[column].any():
            kvar_price = dispatch.ac.price_per_kvarh.take(layout.column_node[column], axis=1)
            nodal_price += layout.kvar_per_kw[column] * kvar_price
        _add_slopes(
            slopes,
            (layout.planned_slot, column),
            layout.site_columns.start,
            self.market.unit_kw,
            (self.market.price_per_kwh, nodal_price, self.tariffs.energy_per_kwh),
        )
        return self.less_sales(dispatch.cost_per_h[None], units[None])[0], slopes


@compiled()
def _subtract_sales(
    costs: Floats, units: Floats, fixed: Floats, per_unit: Floats, columns: Ints
) -> None:
    for plan in range(len(costs)):
        for row in range(len(fixed)):
            costs[plan, row] -= fixed[row]
        for index, column in enumerate(columns):
            count = units[plan, column]
            for row in range(len(fixed)):
                costs[plan, row] -= count * per_unit[index, row]


@compiled()
def _add_slopes(slopes: Floats, places: Any, exports: int, unit_kw: Floats, prices: Any) -> None:
    """An offer saves its margin below the nodal price. A bid is served or shed, and is sold."""
    (slots, columns), (own_price, nodal_price, energy_price) = places, prices
    for row in range(len(slopes)):
        for index, column in enumerate(columns):
            kw, own, nodal = (
                unit_kw[row, column],
                own_price[row, column],
                nodal_price[row, index],
            )
            sale = own if column < exports else energy_price[row]
            slopes[row, slots[index]] += kw * (
                min(own - nodal, 0) if kw > 0 else sale - min(own, nodal)
            )
