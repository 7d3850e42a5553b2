"""The state of every part, in each of some steps of time."""

import attrs
import numpy as np

from gridsim.core.arrays import Bools, Floats, Ints

# A faulted part still holds its protection open. An isolated one has been switched out.
WORKING, FAULTED, ISOLATED = 0, 1, 2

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
    site_scale: Floats
    site_power_kw: Floats  # NaN where the technology's own power applies

    @classmethod
    def of_one_state(cls, tick: Ints, failures: Failures, sites: int) -> "Steps":
        """An hour at each of these ticks, with every site working as usual."""
        shape = len(tick), sites
        return cls(
            start_h=np.zeros(len(tick)),
            duration_h=np.ones(len(tick)),
            tick=tick,
            state=np.zeros_like(tick),
            failures=[failures],
            site_up=np.ones(shape, bool),
            site_scale=np.ones(shape),
            site_power_kw=np.full(shape, np.nan),
        )

    def take(self, rows: Ints | slice) -> "Steps":
        arrays = attrs.asdict(self, recurse=False, filter=lambda _, v: isinstance(v, np.ndarray))
        return attrs.evolve(self, **{name: values[rows] for name, values in arrays.items()})

    def without_failures(self) -> "Steps":
        return attrs.evolve(
            self,
            state=np.zeros_like(self.state),
            failures=[frozenset()],
            site_up=np.ones_like(self.site_up),
        )


def distinct(state: Ints) -> tuple[list[int], Ints]:
    """Like ``np.unique`` with its inverse, for small numbers and without sorting."""
    is_present = np.bincount(state) > 0
    return np.flatnonzero(is_present).tolist(), (is_present.cumsum() - 1)[state]
