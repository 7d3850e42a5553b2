"""Choosing the engine for a grid."""

from typing import Literal

from gridsim.arrays.layout import Grid
from gridsim.core.arrays import Ints
from gridsim.core.checks import require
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
