"""A study's electrical data as arrays. Voltages are per unit, and admittances are in kVA."""

from typing import Any

import attrs
import numpy as np

from gridsim.arrays.layout import Grid, Layout
from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.errors import refuse
from gridsim.model.network import as_limits, voltage_limit_faults
from gridsim.model.study import Study

USUAL_LIMITS_PU = 0.95, 1.05  # what a check tests where the study gives none
_MOST_KVA = 1e10  # a switch's admittance, which must be finite


@attrs.frozen(kw_only=True, eq=False)
class Circuit:
    """A feeder is an ideal transformer at its start, then a pi section."""

    grid: Grid
    series_kva: Any  # complex, by feeder
    charging_kvar: Floats  # at each end of each feeder
    tap_ratio: Floats
    shunt_kvar: Floats  # by node
    limits_pu: Floats  # (low, high) by node
    supply_node: Ints
    supply_pu: Floats
    column_node: Ints
    kvar_per_kw: Floats  # by column
    is_load: Bools  # by column

    @classmethod
    def of(cls, layout: Layout, columns: Ints | None = None) -> "Circuit":
        """``columns`` picks the layout's columns, and may repeat them."""
        network, (start, end) = layout.study.network, layout.grid.ends.T
        voltage_kv = np.array(list(network.node_voltages_kv.values()))
        # A tie that gives no impedance is a switch.
        ohm = np.nan_to_num(np.array([each.impedance_ohm for each in network.feeders], complex))
        per_kva = ohm / (1000 * voltage_kv[start] ** 2)
        farad = 1e-9 * np.array([feeder.capacitance_nf for feeder in network.feeders])
        shunt_kvar = np.zeros(layout.grid.nodes)
        shunt_kvar[: len(network.nodes)] = [node.shunt_kvar for node in network.nodes]
        supplies = np.flatnonzero(layout.is_switched)
        picked = slice(None) if columns is None else columns
        return cls(
            grid=layout.grid,
            series_kva=1 / np.where(np.abs(per_kva) < 1 / _MOST_KVA, 1j / _MOST_KVA, per_kva),
            charging_kvar=np.pi * network.frequency_hz * farad * 1000 * voltage_kv[end] ** 2,
            tap_ratio=np.array([feeder.tap_ratio for feeder in network.feeders], float),
            shunt_kvar=shunt_kvar,
            limits_pu=node_limits_pu(layout.study, (0.0, np.inf)),
            supply_node=layout.site_node[supplies],
            supply_pu=np.array([layout.technologies[s].held_voltage_pu() for s in supplies], float),
            column_node=layout.column_node[picked],
            kvar_per_kw=layout.kvar_per_kw[picked],
            is_load=(np.arange(len(layout.column_node)) >= layout.load_columns.start)[picked],
        )

    def lossless(self) -> "Circuit":
        """So stiff that its flows are those of the DC model."""
        reactance = self.grid.rad_per_kw
        typical = np.median(np.abs(reactance[reactance != 0])) if reactance.any() else 1.0
        return attrs.evolve(
            self,
            series_kva=-1j * _MOST_KVA / np.where(reactance == 0, 1e-2, reactance / typical),
            charging_kvar=np.zeros(len(reactance)),
            tap_ratio=np.ones(len(reactance)),
            shunt_kvar=0 * self.shunt_kvar,
            supply_pu=np.ones(len(self.supply_pu)),
            kvar_per_kw=0 * self.kvar_per_kw,
        )


def node_limits_pu(study: Study, default: tuple[float, float]) -> Floats:
    """(low, high) by node: its own limits, or else the study's, or else these."""
    limits = np.tile(
        np.array(study.voltage_limits_pu or default, float), (len(study.network.node_names), 1)
    )
    for row, node in zip(limits, study.network.nodes, strict=False):
        row[:] = node.voltage_limits_pu or row
    return np.ascontiguousarray(limits.T)


def tested_limits_pu(study: Study, given: tuple[float, float] | None) -> Floats:
    """(low, high) by node, for a check. Limits that are given replace all others."""
    refuse(voltage_limit_faults(as_limits(given)))
    if given is None:
        return node_limits_pu(study, USUAL_LIMITS_PU)
    return np.repeat(np.array(given, float)[:, None], len(study.network.node_names), axis=1)
