"""What a technology knows about the hours for which it gives its power."""

from typing import Protocol

import attrs

from gridsim.core.arrays import Floats, Ints


class Surroundings(Protocol):
    """The draws that all the nodes of one batch of hours have in common."""

    hour: Ints
    demand_kw: Floats
    price_per_kwh: Floats
    chronological: bool

    def profile(self, name: str | float) -> Floats: ...
    def ambient_c(self) -> Floats: ...
    def market_price_per_kwh(self) -> Floats: ...
    def irradiance_kw_per_m2(self, node: str) -> Floats: ...
    def wind_m_per_s(self, node: str, height_m: float | None = None) -> Floats: ...
    def tilted_kw_per_m2(self, tilt_deg: float, azimuth_deg: float) -> Floats: ...


@attrs.frozen(repr=False)
class Conditions:
    """A batch of hours at one ``node``. Every array has ``shape``, with one value for each hour."""

    node: str
    _around: Surroundings

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array to return."""
        return self._around.hour.shape

    @property
    def hour(self) -> Ints:
        """The local hour of the day, 0 to 23."""
        return self._around.hour

    @property
    def irradiance_kw_per_m2(self) -> Floats:
        """Irradiance: 1 is full sun."""
        return self._around.irradiance_kw_per_m2(self.node)

    @property
    def wind_m_per_s(self) -> Floats:
        """Wind speed."""
        return self._around.wind_m_per_s(self.node)

    def wind_at_m_per_s(self, height_m: float | None) -> Floats:
        """Wind speed at this height, by the power law. None is the height of the weather's own."""
        return self._around.wind_m_per_s(self.node, height_m)

    def tilted_kw_per_m2(self, tilt_deg: float, azimuth_deg: float) -> Floats:
        """Irradiance on a plane that faces this bearing: 90 is east, and 180 south."""
        return self._around.tilted_kw_per_m2(tilt_deg, azimuth_deg)

    @property
    def ambient_c(self) -> Floats:
        """Air temperature."""
        return self._around.ambient_c()

    @property
    def demand_kw(self) -> Floats:
        """The sum of the network's loads."""
        return self._around.demand_kw

    @property
    def price_per_kwh(self) -> Floats:
        """The energy price."""
        return self._around.price_per_kwh

    @property
    def market_price_per_kwh(self) -> Floats:
        """The main supply's cost if that follows a profile, and otherwise the energy price."""
        return self._around.market_price_per_kwh()

    @property
    def chronological(self) -> bool:
        """True in a simulation, where the hours are in order and ``process`` runs."""
        return self._around.chronological

    def profile(self, name: str) -> Floats:
        """The values of one of the study's daily profiles or measured series, in its own unit."""
        return self._around.profile(name)
