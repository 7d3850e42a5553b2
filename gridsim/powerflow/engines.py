"""Choosing the engine for a grid."""

from typing import Literal

from gridsim.arrays.layout import Grid
from gridsim.core.arrays import Ints
from gridsim.core.checks import require
from gridsim.powerflow.market import Engine
from gridsim.powerflow.radial import RadialEngine, suits_kernel

EngineChoice = Literal["auto", "cvxpy"]


def choose_engine(grid: Grid, column_node: Ints, choice: EngineChoice = "auto") -> Engine:
    require("engine", choice, EngineChoice)
    if choice == "auto" and suits_kernel(grid):
        return RadialEngine(grid, column_node)
    from gridsim.powerflow.opf import CvxpyEngine  # cvxpy takes most of a second to import

    return CvxpyEngine(grid, column_node)
