"""What a plan costs, and where its power goes."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping

import attrs
import numpy as np
import pandas as pd

from gridsim.arrays.layout import Layout
from gridsim.core.arrays import Floats, Ints
from gridsim.core.compiled import compiled
from gridsim.core.display import Rows, Summarised
from gridsim.core.estimate import Estimate, Moments
from gridsim.evaluation.block import Block
from gridsim.evaluation.notes import stored_energy_notes
from gridsim.evaluation.sample import Sample
from gridsim.model.plan import Plan
from gridsim.operation.accounts import SHED_TOLERANCE_KW
from gridsim.operation.shortfall import shortfall_notes

Totals = Mapping[str, Moments]


def tally(sample: Sample, units: Floats) -> Totals:
    """Dispatch every snapshot, and pool the moments of each quantity."""
    totals: dict[str, Moments] = defaultdict(Moments)
    for block in sample:
        for name, values in _quantities(block, units).items():
            totals[name] += block.moments(values)
    return dict(totals)


@compiled()
def grouped(values: Floats, group: Ints, groups: int) -> Floats:
    """Each row's sums over groups of columns."""
    sums = np.zeros((len(values), groups))
    for row in range(len(values)):
        for column in range(len(group)):
            sums[row, group[column]] += values[row, column]
    return sums


def _quantities(block: Block, units: Floats) -> dict[str, Floats]:
    layout, grid = block.layout, block.layout.grid
    dispatch, size_kw = block.dispatch(units), block.market.size_kw(units)
    accounts = block.accounts(units, dispatch)
    sites, sold = layout.site_columns, slice(layout.site_columns.start, None)
    used_kw = np.maximum(dispatch.power_kw[:, sites], 0)
    shed_kw = grouped(accounts.shed_kw, layout.column_node, grid.nodes)
    demand_kw = np.maximum(-size_kw, 0)
    names, technology = list(layout.study.technologies), _site_technology(layout)
    available_kw = grouped(np.maximum(size_kw[:, sites], 0), technology, len(names))
    carried_kw = np.abs(dispatch.flow_kw)
    return {
        "operating": accounts.operating,
        "generation": accounts.generation,
        "feeders": accounts.feeders,
        "shedding": accounts.shedding,
        "revenue": accounts.revenue,
        "shed": shed_kw.sum(axis=1),
        "lost": 1.0 * shed_kw.any(axis=1),
        "export": -dispatch.power_kw[:, layout.export_columns].sum(axis=1),
        "nodes demand_kw": grouped(demand_kw[:, sold], layout.column_node[sold], grid.nodes),
        "nodes generation_kw": grouped(used_kw, layout.site_node, grid.nodes),
        "nodes shed_kw": shed_kw,
        "nodes loss_of_load_probability": 1.0 * (shed_kw > 0),
        "nodes price_per_kwh": dispatch.nodal_price_per_kwh,
        "technologies available_kw": np.where(np.isinf(available_kw), np.nan, available_kw),
        "technologies used_kw": grouped(used_kw, technology, len(names)),
        "technologies demand_kw": grouped(demand_kw[:, sites], technology, len(names)),
        "feeders flow_kw": dispatch.flow_kw,
        "feeders loading": carried_kw / np.where(grid.capacity_kw > 0, grid.capacity_kw, np.inf),
        "feeders congestion_probability": 1.0 * (carried_kw > grid.capacity_kw - SHED_TOLERANCE_KW),
    }


def _site_technology(layout: Layout) -> Ints:
    number = {name: index for index, name in enumerate(layout.study.technologies)}
    return np.array([number[name] for _, name in layout.sites], np.int64)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Evaluation(Summarised):
    """A plan's expected global cost, ``ecg_per_h``, and the detail behind it.

    The ECG is investment + generation + feeders + shedding - revenue, all in $/h.
    ``investment`` is the total in $. In tables, each mean has its ``_stderr`` column.
    """

    plan: Plan
    ecg_per_h: Estimate
    investment: float
    investment_per_h: float
    _layout: Layout
    _sampling: str
    _tally: Callable[[], Totals]  # the detail is worked out only if someone asks

    @functools.cached_property
    def _totals(self) -> Totals:
        return self._tally()

    @property
    def generation_per_h(self) -> Estimate:
        """The running cost of all sources, main supply included, in $/h."""
        return self._totals["generation"].estimate()

    @property
    def feeders_per_h(self) -> Estimate:
        """The cost of carrying power, in $/h."""
        return self._totals["feeders"].estimate()

    @property
    def shedding_per_h(self) -> Estimate:
        """Shed power at its unserved cost plus the energy price, in $/h."""
        return self._totals["shedding"].estimate()

    @property
    def revenue_per_h(self) -> Estimate:
        """Sales to customers and exports, in $/h."""
        return self._totals["revenue"].estimate()

    @property
    def shed_kw(self) -> Estimate:
        """The expected power not served."""
        return self._totals["shed"].estimate()

    @property
    def export_kw(self) -> Estimate:
        """The expected power sold to the main supply."""
        return self._totals["export"].estimate()

    @property
    def loss_of_load_probability(self) -> Estimate:
        """The probability that any load is shed."""
        return self._totals["lost"].estimate()

    @property
    def parts(self) -> pd.DataFrame:
        """The parts of the ECG in $/h, signed so that they sum to it."""
        revenue = self.revenue_per_h
        parts = {
            "investment": Estimate(self.investment_per_h),
            "generation": self.generation_per_h,
            "feeders": self.feeders_per_h,
            "shedding": self.shedding_per_h,
            "revenue": Estimate(-revenue.mean, revenue.stderr),
        }
        return pd.DataFrame(
            [attrs.astuple(part) for part in parts.values()],
            index=pd.Index(parts, name="part"),
            columns=["cost_per_h", "cost_per_h_stderr"],
        )

    @property
    def nodes(self) -> pd.DataFrame:
        """By node: demand, generation and shed power in kW, how often it is shed, and the price."""
        return self._table("nodes", "node", self._layout.study.network.node_names)

    @property
    def technologies(self) -> pd.DataFrame:
        """By technology: units, and power available (NaN if unlimited), used and drawn, in kW."""
        layout = self._layout
        table = self._table("technologies", "technology", tuple(layout.study.technologies))
        units = layout.column_units(layout.space.vector(self.plan)[None])[0, layout.site_columns]
        totals = np.bincount(_site_technology(layout), units, len(table))
        table.insert(0, "units", totals.astype(np.int64))
        return table

    @property
    def feeders(self) -> pd.DataFrame:
        """By feeder: signed flow in kW, loading as a share of the limit, and how often it binds."""
        return self._table("feeders", "feeder", self._layout.study.network.feeder_names)

    def _table(self, table: str, index: str, names: tuple[str, ...]) -> pd.DataFrame:
        columns: dict[str, Floats] = {}
        for key, moments in self._totals.items():
            if key.startswith(f"{table} "):
                columns |= moments.columns(key.split()[1])
        return pd.DataFrame(columns, index=pd.Index(names, name=index))

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader of these figures should know."""
        notes, lost = stored_energy_notes(self._layout, self.plan), self._totals["lost"]
        notes += shortfall_notes(self._layout.study, self.plan)
        if not lost.mean and self._sampling == "plain":
            notes += (
                f"None of the {lost.count:,} snapshots shed load. That is no certain zero: with "
                f"95 % confidence, the probability is below {1 - 0.05 ** (1 / lost.count):.2g}.",
            )
        return notes

    def _summary(self) -> Rows:
        return [
            ("Expected global cost", f"{self.ecg_per_h} $/h"),
            *((f"  {name}", f"{Estimate(*row)} $/h") for name, row in self.parts.iterrows()),
            ("Shed power", f"{self.shed_kw} kW"),
            ("Loss-of-load probability", self.loss_of_load_probability),
        ]

    def __repr__(self) -> str:
        return f"<Evaluation: ECG {self.ecg_per_h} $/h>"
