"""From the share of a load that is shed in each step, to interruptions of its customers.

Arrays list the steps that shed, load by load. ``continues`` marks those that follow straight on
from the one before.
"""

import numpy as np

from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.compiled import compiled


@compiled()
def newly_interrupted(share: Floats, continues: Bools, state: Ints) -> Floats:
    """The share of customers that each step interrupts.

    While the switches stand still, a share that flutters with the load counts only at its peak.
    """
    begun, counted = np.zeros(len(share)), 0.0
    for step in range(len(share)):
        if not continues[step]:
            counted = 0.0
        elif state[step] != state[step - 1]:
            counted = share[step - 1]
        begun[step] = max(share[step] - counted, 0.0)
        counted = max(counted, share[step])
    return begun


def sustained_share(
    share: Floats, duration_h: Floats, continues: Bools, momentary_h: float
) -> Floats:
    """Each step's shed share, less the customers whose interruption is only momentary.

    Customers go off and come back in layers: the last to go is the first to return.
    """
    sustained, clock_h = share.copy(), np.append(0, np.cumsum(duration_h)).tolist()
    layers: list[tuple[float, int]] = []  # the top of each open layer, and the step it began at

    def close(level: float, end: int) -> int:
        start = end
        while layers and layers[-1][0] > level:
            top, start = layers.pop()
            if clock_h[end] - clock_h[start] <= momentary_h + 1e-7:
                sustained[start:end] -= top - max(level, layers[-1][0] if layers else 0.0)
        return start

    for step, level in enumerate(share.tolist()):
        if not continues[step]:
            close(0.0, step)
        layers.append((level, close(level, step)))
    close(0.0, len(share))
    return np.where(sustained > 1e-12, sustained, 0.0)
