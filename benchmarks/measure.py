"""Timing, and printing a figure beside its target."""

import math
import subprocess
import sys
import time
from collections.abc import Callable


def best_times_s(*jobs: Callable[[], object], rounds: int = 5, least_s: float = 0.2) -> list[float]:
    """Each job's best time for one call. The jobs take turns, so a busy spell slows them all."""
    best = [math.inf] * len(jobs)
    for _ in range(rounds):
        for number, job in enumerate(jobs):
            calls, start = 0, time.perf_counter()
            while not calls or time.perf_counter() - start < least_s:
                job()
                calls += 1
            best[number] = min(best[number], (time.perf_counter() - start) / calls)
    return best


_PEAK = """
import atexit, pathlib
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(status.read_text().split("VmHWM:")[1].split()[0]))
"""


def process(*words: str) -> tuple[float, float]:
    """The seconds and peak MB of one whole gridsim process. It needs Linux's /proc."""
    code = f"{_PEAK}\nimport gridsim.cli; raise SystemExit(gridsim.cli.main())"
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, check=True)
    return time.perf_counter() - start, int(done.stdout.split()[-1]) / 1024


def show(
    label: str, value: float, unit: str = "", least: float | None = None, most: float | None = None
) -> None:
    verdict = ""
    if least is not None:
        verdict = f"{'met' if value >= least else 'MISSED'}: at least {least:,g}"
    if most is not None:
        verdict = f"{'met' if value <= most else 'MISSED'}: at most {most:,g}"
    figure = f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
    print(f"  {label:<58}{figure:>9} {unit:<8}{verdict}", flush=True)
