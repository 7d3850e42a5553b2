"""Changing the step of a series, so that its energy is conserved."""

import numpy as np
import pandas as pd

from gridsim.core.arrays import Floats, Ints

_LEAST_RUN = 6


def spans_of(times: pd.DatetimeIndex) -> tuple[pd.Timedelta, Ints] | None:
    """If the step changes part way: the shortest, and how many of those each row lasts.

    A run of equal, longer steps is a step of its own, and not so many gaps.
    """
    steps = (times[1:] - times[:-1]).to_numpy()
    starts = np.flatnonzero(np.append(True, steps[1:] != steps[:-1])[: len(steps)])
    lengths = np.diff(starts, append=len(steps))
    is_steady = (lengths >= _LEAST_RUN) & (steps[starts] > np.timedelta64(0))
    own = steps[starts[is_steady]]
    if len(set(own)) < 2 or (own % own.min()).any():
        return None
    # A row outside any steady run lasts as long as those before it, or until the next row.
    latest = np.repeat(own[(is_steady.cumsum() - 1).clip(0)], lengths)
    spans = (np.append(np.minimum(latest, steps), latest[-1]) // own.min()).clip(1)
    return pd.Timedelta(own.min()), spans


def means_over(values: Floats, step_s: float, starts_s: Floats, length_s: float) -> Floats:
    """The mean of a series in intervals that start so long after it. Energy is conserved."""
    first, last = (
        np.floor(starts_s / step_s + 1e-9),
        np.ceil((starts_s + length_s) / step_s - 1e-9) - 1,
    )
    edges_s, total = step_s * np.arange(len(values) + 1), np.append(0, values.cumsum())
    means = (
        (np.interp(starts_s + length_s, edges_s, total) - np.interp(starts_s, edges_s, total))
        * step_s
        / length_s
    )
    means = np.clip(means, values.min(), values.max())  # rounding must not make the night negative
    return np.where(first == last, values[first.astype(np.int64).clip(0, len(values) - 1)], means)
