"""The long-run chance of each condition of each part."""

from typing import Any

import numpy as np

from gridsim.arrays.layout import Layout
from gridsim.core.streams import stream
from gridsim.operation.failures import faulted_h
from gridsim.operation.steps import FAULTED, ISOLATED, WORKING


class Chances:
    """By part: feeders, then sites."""

    def __init__(self, layout: Layout) -> None:
        network = layout.study.network
        parts = *network.feeders, *layout.technologies
        self.names = [("feeder up", name) for name in network.feeder_names]
        self.names += [("site up", name) for name in layout.site_names]
        self._working = np.array([part.availability for part in parts], float)
        self.out = self._working * [part.failures_per_h * part.mean_outage_h for part in parts]
        self.faulted = self._working * [part.failures_per_h * faulted_h(part) for part in parts]

    def draw(self, key: tuple[Any, ...], hours: int) -> Any:
        """Conditions, hour by part. Each part draws from its own stream."""
        (failing,) = np.nonzero(self.out)
        luck = np.empty((len(failing), hours))
        for numbers, part in zip(luck, failing, strict=True):
            stream(*key, *self.names[part]).random(out=numbers)
        conditions = np.full((hours, len(self.names)), WORKING, np.int8)
        row, hour = np.nonzero(luck >= self._working[failing, None])
        is_faulted = 1 - luck[row, hour] <= self.faulted[failing[row]]
        conditions[hour, failing[row]] = np.where(is_faulted, FAULTED, ISOLATED)
        return conditions
