"""Weighing the expected cost against the cost of the worst hours."""

from typing import Annotated

import attrs
import numpy as np

from gridsim.core.arrays import Floats
from gridsim.core.checks import Bounds, Checked, Fraction
from gridsim.core.estimate import Estimate


@attrs.frozen(kw_only=True)
class Risk(Checked):
    """Minimise ``(1 - weight) x ECG + weight x CVaR``.

    The conditional value at risk, CVaR, is the mean global cost in $/h of the dearest
    ``1 - level`` of the snapshots.
    """

    weight: Fraction = 0.0
    level: Annotated[float, Bounds(0, 0.999999)] = 0.95

    def cvar_per_h(self, costs_per_h: Floats) -> Estimate:
        """The CVaR of a sample such as ``Evaluator.costs_per_h`` gives, in $/h."""
        tail = tail_weights(self, costs_per_h)
        threshold = costs_per_h[tail > 0].min()
        # The form of Rockafellar and Uryasev is a plain mean, so it has a plain standard error.
        return Estimate.of(threshold + np.maximum(costs_per_h - threshold, 0) / (1 - self.level))


NEUTRAL = Risk()


def tail_weights(risk: Risk, costs: Floats) -> Floats:
    """The CVaR's weight on each snapshot."""
    weights = np.empty(len(costs))
    weights[np.argsort(-costs, kind="stable")] = _rank_weights(risk, len(costs))
    return weights


def objectives(risk: Risk, costs: Floats) -> Floats:
    """For costs given as plan by snapshot."""
    objective = (1 - risk.weight) * costs.mean(axis=1)
    if risk.weight:
        dearest_first = np.sort(costs, axis=1)[:, ::-1]
        objective += risk.weight * (dearest_first * _rank_weights(risk, costs.shape[1])).sum(axis=1)
    return objective


def _rank_weights(risk: Risk, snapshots: int) -> Floats:
    tail = snapshots * (1 - risk.level)
    return np.clip(tail - np.arange(snapshots), 0, 1) / tail
