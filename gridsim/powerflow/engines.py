"""Choosing the engine for a grid."""

from typing import Literal

from gridsim.arrays.circuit import Circuit
from gridsim.arrays.layout import Grid, Layout
from gridsim.core.arrays import Ints
from gridsim.core.checks import require
from gridsim.powerflow.ac.engine import ACEngine
from gridsim.powerflow.links import Links
from gridsim.powerflow.market import Engine
from gridsim.powerflow.meshed import MeshedEngine
from gridsim.powerflow.radial import RadialEngine

EngineChoice = Literal["auto", "cvxpy"]


def choose_engine(grid: Grid, column_node: Ints, choice: EngineChoice = "auto") -> Engine:
    require("engine", choice, EngineChoice)
    if choice == "auto" and (links := Links(grid)).act_as_one:
        return (MeshedEngine if links.looped.any() else RadialEngine)(links, column_node)
    from gridsim.powerflow.opf import CvxpyEngine  # cvxpy takes most of a second to import

    return CvxpyEngine(grid, column_node)


def engine_for(
    layout: Layout, choice: EngineChoice = "auto", columns: Ints | None = None
) -> Engine:
    """For the study's power flow. ``columns`` picks the layout's columns, and may repeat them."""
    column_node = layout.column_node if columns is None else layout.column_node[columns]
    if not layout.is_ac:
        return choose_engine(layout.grid, column_node, choice)
    circuit = Circuit.of(layout, columns)
    if choice == "cvxpy":
        from gridsim.powerflow.ac.branch_flow import BranchFlowEngine

        return BranchFlowEngine(circuit)
    return ACEngine(circuit, choose_engine(layout.grid, column_node, choice))
