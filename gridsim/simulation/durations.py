"""How long a component works and how long it is out, from a stream of uniform numbers."""

import itertools
import math
from collections.abc import Iterator

from gridsim.model.distribution import Distribution
from gridsim.model.failure import Repairable

Luck = Iterator[float]


class FailureTimes:
    def __init__(self, component: Repairable) -> None:
        self.life, self.repair = component.failure_distribution, component.repair_distribution
        self.life_h, self.outage_h = 1 / component.failures_per_h, component.mean_outage_h
        self.availability = component.availability
        # Nobody switches around a fault that is quicker to repair.
        switching_h = component.switching_time_h
        self.switching_h = switching_h if switching_h < self.outage_h else None

    def lives_h(self, luck: Luck) -> Iterator[float]:
        return _durations_h(luck, self.life, 0.0, self.life_h)

    def outages_h(self, luck: Luck) -> Iterator[float]:
        return _durations_h(luck, self.repair, self.switching_h or 0.0, self.outage_h)

    def remaining_life_h(self, luck: Luck) -> float:
        """The hours to failure of a working part, seen at a random instant."""
        if self.life:
            return self.life.spell_h(next(luck)) * next(luck)
        return -self.life_h * math.log(next(luck))

    def remaining_outage_h(self, luck: Luck) -> tuple[float | None, float]:
        """The hours to isolation and to repair, of an outage seen at a random instant."""
        switching_h = self.switching_h or 0.0
        if self.repair:
            whole_h = self.repair.spell_h(next(luck))
            past_h = whole_h * next(luck)
            left_h = whole_h - past_h
        else:
            past_h = self.outage_h * next(luck)
            repair_h = (switching_h - self.outage_h) * math.log(next(luck))
            left_h = max(switching_h - past_h, 0.0) + repair_h
        return None if self.switching_h is None else max(switching_h - past_h, 0.0), left_h


def _durations_h(
    luck: Luck, law: Distribution | None, least_h: float, mean_h: float
) -> Iterator[float]:
    """Draws from ``law``, or else ``least_h`` plus an exponential time."""
    while law:
        yield from law.quantiles_h(list(itertools.islice(luck, 32))).tolist()
    for number in luck:
        yield least_h - (mean_h - least_h) * math.log(number)
