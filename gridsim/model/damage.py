"""What an interruption costs the customers who suffer it."""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gridsim.core.arrays import Floats
from gridsim.core.checks import Checked
from gridsim.core.errors import Fault, fault
from gridsim.core.frozen import as_tuple


@attrs.frozen(kw_only=True)
class DamageFunction(Checked):
    """The cost of one interruption, for each kW lost, against its duration.

    Straight lines join the points, and the last line runs on. It starts from nothing at 0 h,
    unless a point at 0 h gives the cost of a recloser's momentary interruption.
    """

    duration_h: tuple[float, ...] = attrs.field(converter=as_tuple)
    cost_per_kw: tuple[float, ...] = attrs.field(converter=as_tuple)

    def __call__(self, duration_h: ArrayLike) -> Floats:
        """The cost for each kW of interruptions of these lengths."""
        first, kinks_h, steps = ramps_of(self)
        return first + np.maximum(np.subtract.outer(duration_h, kinks_h), 0) @ steps

    def _faults(self) -> Iterator[Fault]:
        if len(self.duration_h) != len(self.cost_per_kw) or not any(self.duration_h):
            yield fault("cost_per_kw", "give one cost for each duration, and a duration above 0")
            return
        hours, costs = np.array([self.duration_h, self.cost_per_kw], float)
        if not (np.isfinite(hours).all() and hours[0] >= 0 and (np.diff(hours) > 0).all()):
            yield fault("duration_h", f"is {list(self.duration_h)}; give rising hours, 0 or more")
        if not (np.isfinite(costs).all() and (np.diff(costs, prepend=0) >= 0).all()):
            yield fault(
                "cost_per_kw",
                f"is {list(self.cost_per_kw)}; give the cost of the whole interruption, "
                "which is 0 or more and never falls as it lasts longer",
            )


def ramps_of(function: DamageFunction) -> tuple[float, Floats, Floats]:
    """Its value at 0 h, the hours at which its slope changes, and those changes."""
    hours, costs = np.array([(0.0, *function.duration_h), (0.0, *function.cost_per_kw)])
    start = int(function.duration_h[0] == 0)
    slopes = np.diff(costs[start:]) / np.diff(hours[start:])
    return costs[start], hours[start:-1], np.diff(slopes, prepend=0)
