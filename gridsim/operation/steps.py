"""The state of every part, in each of some steps of time."""

from collections import defaultdict
from typing import Any

import attrs
import numpy as np

from gridsim.core.arrays import Bools, Floats, Ints

# A faulted part still holds its protection open. An isolated one has been switched out.
WORKING, FAULTED, ISOLATED = 0, 1, 2
# Between the two, REMOTE + n says that the n + 1 quickest kinds of remote switch have operated.
REMOTE = 3
STUCK = 64  # added to any of these: its device did not open or, for a tie, it did not close

Failures = frozenset[tuple[int, int]]  # (part, condition) of feeders and main supplies


@attrs.frozen(kw_only=True, eq=False)
class Steps:
    """Stretches of time with one state of the network and one draw of loads and weather."""

    start_h: Floats
    duration_h: Floats
    tick: Ints  # the row of the inputs that applies
    state: Ints  # into `failures`
    failures: list[Failures]
    site_up: Bools  # step by site, like the next two
    site_scale: Floats | None = None  # what processes have set, if there are any
    site_power_kw: Floats | None = None  # NaN where the technology's own power applies
    site_energy_scale: Floats | None = None
    site_working_share: Floats | None = None  # of the units, where they fail apart
    site_refilled: Bools | None = None  # at the step's start

    @property
    def site_has_failure(self) -> Bools:
        share = self.site_working_share
        return ~self.site_up if share is None else ~self.site_up | (share < 1)

    def set_power_kw(self, unit_kw: Floats, sites: Ints | slice = slice(None)) -> Floats:
        """The mean power of a unit of these sites, from its usual one."""
        if self.site_scale is None or self.site_power_kw is None:
            return unit_kw
        scale, power_kw = self.site_scale[:, sites], self.site_power_kw[:, sites]
        unit_kw = np.where(np.isnan(power_kw), np.where(scale == 0, 0.0, unit_kw) * scale, power_kw)
        share = self.site_working_share
        return unit_kw if share is None else unit_kw * share[:, sites]

    @classmethod
    def hours(cls, tick: Ints, conditions: Any, is_switched: Bools) -> "Steps":
        """An hour at each of these ticks, with the parts in these conditions, hour by part."""
        feeders = conditions.shape[1] - len(is_switched)
        hour, part = np.nonzero(conditions)
        switched = np.append(np.ones(feeders, bool), is_switched)[part]
        hour, part = hour[switched], part[switched]
        failed = defaultdict(list)
        for row, *failure in np.c_[hour, part, conditions[hour, part]].tolist():
            failed[row].append(tuple(failure))
        numbers: dict[Failures, int] = {frozenset(): 0}
        state = np.zeros(len(tick), np.int64)
        state[list(failed)] = [
            numbers.setdefault(frozenset(f), len(numbers)) for f in failed.values()
        ]
        return cls(
            start_h=np.zeros(len(tick)),
            duration_h=np.ones(len(tick)),
            tick=tick,
            state=state,
            failures=list(numbers),
            site_up=conditions[:, feeders:] == WORKING,
        )

    @classmethod
    def healthy(cls, tick: Ints, sites: int) -> "Steps":
        return cls.hours(tick, np.zeros((len(tick), sites), np.int8), np.zeros(sites, bool))

    def take(self, rows: Ints | slice) -> "Steps":
        arrays = attrs.asdict(self, recurse=False, filter=lambda _, v: isinstance(v, np.ndarray))
        return attrs.evolve(self, **{name: values[rows] for name, values in arrays.items()})

    def without_failures(self) -> "Steps":
        return attrs.evolve(
            self,
            state=np.zeros_like(self.state),
            failures=[frozenset()],
            site_up=np.ones_like(self.site_up),
            site_working_share=None,
        )


def distinct(state: Ints) -> tuple[list[int], Ints]:
    """Like ``np.unique`` with its inverse, for small numbers and without sorting."""
    is_present = np.bincount(state) > 0
    return np.flatnonzero(is_present).tolist(), (is_present.cumsum() - 1)[state]
