"""Whole commands on an imported network and on a very large one."""

import tempfile
from pathlib import Path

import pandapower.networks

import gridsim as gs
from benchmarks.measure import process, show
from benchmarks.networks import radial_study


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        town, large, plan = (str(Path(scratch, name)) for name in ("town", "large", "plan.csv"))
        gs.save_study(gs.import_network(pandapower.networks.mv_oberrhein()), town)
        show("mv_oberrhein, 1,000 years", process("reliability", town)[0], "s", most=60)
        for shape in ("bushy", "chain"):
            gs.save_study(radial_study(5000, shape), large, overwrite=True)
            gs.save_plan({(str(node), "pv"): 100 for node in range(5000)}, plan, overwrite=True)
            seconds, peak_mb = process("evaluate", large, "--plan", plan, "--sampling", "plain")
            show(f"5,000 nodes, {shape}: load and evaluate 500 snapshots", seconds, "s", most=15)
            show("  peak memory", peak_mb, "MB", most=2000)
