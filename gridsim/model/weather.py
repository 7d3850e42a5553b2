"""Sun, wind and temperature."""

from collections.abc import Iterator
from typing import Annotated

import attrs
import numpy as np
from scipy.special import betaincinv

from gridsim.core.arrays import Floats, Ints
from gridsim.core.checks import Bounds, Checked, Fraction, NonNegative, Positive
from gridsim.core.errors import Fault, fault, warn
from gridsim.core.frozen import as_tuple
from gridsim.model.failure import short_repr
from gridsim.model.names import Name

_PAPER = {"irradiance_alpha": 0.26, "irradiance_beta": 0.73, "wind_scale_m_per_s": 7.96}


@attrs.frozen(kw_only=True, repr=False)
class Weather(Checked):
    """The weather, drawn from distributions or read from profiles.

    Parameters
    ----------
    shared
        One draw for all nodes. If false each node draws its own, as in the paper.
    ambient_c
        Air temperature: a number, or the name of a profile.
    irradiance_alpha, irradiance_beta
        By day, irradiance in kW/m² follows this beta distribution.
    night_h
        The hours at which night starts and ends.
    wind_scale_m_per_s, wind_shape
        Wind speed follows this Weibull distribution.
    irradiance_w_per_m2, wind_m_per_s
        A number or the name of a profile, in place of the distribution.
    wind_height_m, wind_shear
        The height of that wind, and the exponent of the power law that carries it to a hub.
    latitude, longitude
        In degrees north and east. Solar with a tilt needs them, and measured irradiance.
    direct_w_per_m2, diffuse_w_per_m2
        Profiles of direct normal and diffuse horizontal irradiance. Without both, they are
        estimated from the global horizontal irradiance.
    irradiance_offset_h
        From the middle of each step to the instant at which the irradiance was sampled.
    """

    shared: bool = True
    ambient_c: float | Name = 25.0
    irradiance_alpha: Positive | None = None
    irradiance_beta: Positive | None = None
    night_h: tuple[int, int] = attrs.field(default=(22, 6), converter=as_tuple)
    wind_scale_m_per_s: Positive | None = None
    wind_shape: Positive = 2.0
    irradiance_w_per_m2: NonNegative | Name | None = None
    wind_m_per_s: NonNegative | Name | None = None
    wind_height_m: Positive = 10.0
    wind_shear: Fraction = 1 / 7
    latitude: Annotated[float, Bounds(-90, 90)] | None = None
    longitude: Annotated[float, Bounds(-180, 180)] | None = None
    direct_w_per_m2: Name | None = None
    diffuse_w_per_m2: Name | None = None
    irradiance_offset_h: Annotated[float, Bounds(-1, 1)] = 0.0

    __repr__ = short_repr

    def _rivals(self) -> tuple[tuple[str, ...], ...]:
        return (
            ("irradiance_alpha", "irradiance_w_per_m2"),
            ("irradiance_beta", "irradiance_w_per_m2"),
            ("wind_scale_m_per_s", "wind_m_per_s"),
        )

    def _faults(self) -> Iterator[Fault]:
        yield from self._rival_faults()
        if len(self.night_h) != 2 or any(hour not in range(25) for hour in self.night_h):
            yield fault("night_h", f"is {list(self.night_h)}; give two whole hours, as in [22, 6]")


def draw_irradiance_kw_per_m2(
    weather: Weather, hour: Ints, rng: np.random.Generator, quantile: Floats | None = None
) -> Floats:
    dusk, dawn = weather.night_h
    day = (hour - dusk) % 24 >= (dawn - dusk) % 24
    alpha, beta = _parameter(weather, "irradiance_alpha"), _parameter(weather, "irradiance_beta")
    irradiance = np.zeros(hour.shape)
    irradiance[day] = (
        rng.beta(alpha, beta, day.sum())
        if quantile is None
        else betaincinv(alpha, beta, quantile[day])
    )
    return irradiance


def draw_wind_m_per_s(weather: Weather, hour: Ints, rng: np.random.Generator) -> Floats:
    return _parameter(weather, "wind_scale_m_per_s") * rng.weibull(weather.wind_shape, hour.shape)


def _parameter(weather: Weather, name: str) -> float:
    if (value := getattr(weather, name)) is None:
        value = _PAPER[name]
        warn(f"weather.{name} is not given, so the paper's {value} is used; give your site's")
    return value
