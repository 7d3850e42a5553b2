"""Loading a year of quarter hours for many meters, against pandas reading the same file."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import gridsim as gs
from benchmarks.measure import best_times_s, show


def write_study(folder: Path, meters: int) -> None:
    times = pd.date_range("2023-01-01", periods=35_040, freq="15min").strftime("%Y-%m-%d %H:%M")
    names, rng = [f"m{n}" for n in range(meters)], np.random.default_rng(0)
    rows = [",".join(f"{x:.2f}" for x in rng.random(meters)) for _ in range(97)]
    with (folder / "meters.csv").open("w") as file:
        file.write(",".join(["time", *names]) + "\n")
        file.writelines(f"{time},{rows[n % 97]}\n" for n, time in enumerate(times))
    (folder / "loads.csv").write_text(
        "node,power_kw,profile\n" + "".join(f"a,1,{n}\n" for n in names)
    )
    study = 'format = 1\nnodes = ["a"]\nloads = "loads.csv"\ntimeseries = "meters.csv"'
    (folder / "study.toml").write_text(study)


def measure(folder: Path, meters: int) -> None:
    write_study(folder, meters)
    gs.load_study(folder)  # so that importing is not measured
    tracemalloc.start()
    series = gs.load_study(folder).timeseries
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(series.to_frame(), pd.read_csv(folder / "meters.csv", index_col=0))
    theirs_s, ours_s = best_times_s(
        lambda: pd.read_csv(folder / "meters.csv"), lambda: gs.load_study(folder), rounds=3
    )
    show(f"{meters:,} meters", ours_s, "s")
    show("  slower than pandas", ours_s / theirs_s, "times", most=5)
    show("  peak memory over that of the array", peak / (8 * meters * 35_040), "times", most=3)


def main() -> None:
    for meters in (100, 1000):
        with tempfile.TemporaryDirectory() as scratch:
            measure(Path(scratch), meters)
