"""From a study's draws to a market."""

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridsim.arrays.draws import Draws
from gridsim.arrays.layout import Grid, Layout
from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.errors import InputError
from gridsim.powerflow.market import Market


@attrs.frozen(kw_only=True, eq=False)
class Tariffs:
    """The real prices of some hours. A market's own prices may be nudged to rank its columns."""

    energy_per_kwh: Floats  # by row
    running_per_kwh: Floats  # row by export and site column

    @classmethod
    def of(cls, draws: Draws) -> "Tariffs":
        layout = draws.layout
        prices = [price for _, price in layout.export_terms.values()]
        prices += [technology.cost_per_kwh for technology in layout.technologies]
        running = np.empty((len(prices), len(draws.step)))
        for column, price in enumerate(prices):
            running[column] = draws.profile(price) if isinstance(price, str) else price
        if not draws.chronological:
            charges = [each.snapshot_charge_cost_per_kwh() or 0.0 for each in layout.technologies]
            running[layout.site_columns] += np.reshape(charges, (-1, 1))
        for column, site in enumerate(layout.exporter):
            if (running[column] > running[layout.site_columns][site]).any():
                raise InputError(
                    f"technologies, {layout.sites[site][1]}, export_price_per_kwh: is above "
                    "cost_per_kwh, so the supply would trade with itself; keep it at or below"
                )
        return cls(energy_per_kwh=draws.price_per_kwh, running_per_kwh=running.T)

    def take(self, rows: Ints | Bools) -> "Tariffs":
        return Tariffs(
            energy_per_kwh=self.energy_per_kwh[rows], running_per_kwh=self.running_per_kwh[rows]
        )


def open_market(
    layout: Layout, tariffs: Tariffs, site_kw: Floats, load_kw: Floats, up: Bools, feeder_up: Bools
) -> Market:
    """The market of some hours. All arrays are row by part; ``up`` says which sites can run."""
    unit_kw = np.empty((len(up), len(layout.column_node)))
    limit_kw = np.array([limit for limit, _ in layout.export_terms.values()], float)
    unit_kw[:, layout.export_columns] = -limit_kw * up[:, layout.exporter]
    unit_kw[:, layout.site_columns] = np.where(up, site_kw, 0.0)
    unit_kw[:, layout.load_columns] = -load_kw

    # Eq. 8 charges a shed kW its unserved cost plus the price, and it also loses the sale.
    price = layout.unserved_cost_per_kwh + 2 * tariffs.energy_per_kwh[:, None]
    if layout.last_resort:
        price += 1 + 2 * dearest_delivery_per_kwh(layout, tariffs)[:, None]
    traded = slice(0, layout.load_columns.start)
    offered = unit_kw[:, traded] >= 0
    offered[:, layout.export_columns] = True
    np.copyto(price[:, traded], tariffs.running_per_kwh, where=offered)
    return Market(unit_kw=unit_kw, price_per_kwh=price, feeder_up=feeder_up)


def dearest_delivery_per_kwh(layout: Layout, tariffs: Tariffs) -> Floats:
    """In each row, a bound on the cost of power from any source at any node."""
    return tariffs.running_per_kwh.max(axis=1, initial=0.0) + layout.longest_path_cost_per_kwh


def islands(grid: Grid, feeder_up: Bools) -> Ints:
    """Row by node: a number that nodes share when they are connected in that row."""
    row, feeder = np.nonzero(feeder_up & grid.closed)
    size = len(feeder_up) * grid.nodes
    ends = (grid.ends[feeder] + grid.nodes * row[:, None]).T
    links = sparse.coo_array((np.ones(len(row), bool), tuple(ends)), (size, size))
    return connected_components(links, directed=False)[1].reshape(len(feeder_up), grid.nodes)


def reaches_supply(layout: Layout, site_up: Bools, feeder_up: Bools) -> Bools:
    """Row by node: whether it has a path to a working main supply."""
    island = islands(layout.grid, feeder_up)
    return np.isin(island, island[:, layout.site_node][site_up & layout.is_supply])
