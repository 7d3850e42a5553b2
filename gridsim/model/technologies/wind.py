"""Wind turbines."""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gridsim.core.checks import NonNegative, Positive
from gridsim.core.errors import Fault, fault
from gridsim.model.conditions import Conditions
from gridsim.model.source import PowerSource


@attrs.frozen(kw_only=True, repr=False)
class WindTurbine(PowerSource):
    """A turbine whose power rises in a line from the cut-in speed to ``rated_kw``.

    It reaches that at ``rated_m_per_s``, and stops at ``cut_out_m_per_s``. With a
    ``hub_height_m``, the weather's wind is carried to that height.
    """

    rated_kw: NonNegative
    cut_in_m_per_s: NonNegative
    rated_m_per_s: NonNegative
    cut_out_m_per_s: NonNegative
    hub_height_m: Positive | None = None

    def unit_power_kw(self, conditions: Conditions, rng: np.random.Generator) -> ArrayLike:
        """The power curve (Mena et al. 2014, eq. 5)."""
        wind = conditions.wind_at_m_per_s(self.hub_height_m)
        ramp = (wind - self.cut_in_m_per_s) / (self.rated_m_per_s - self.cut_in_m_per_s)
        return self.rated_kw * np.clip(ramp, 0, 1) * (wind < self.cut_out_m_per_s)

    def _faults(self) -> Iterator[Fault]:
        yield from super()._faults()
        if self.cut_in_m_per_s >= self.rated_m_per_s or self.rated_m_per_s > self.cut_out_m_per_s:
            yield fault("rated_m_per_s", "must lie between cut_in_m_per_s and cut_out_m_per_s")
