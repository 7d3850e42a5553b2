"""Measured irradiance on a tilted plane, by pvlib."""

import functools

import numpy as np
import pandas as pd

from gridsim.core.arrays import Floats
from gridsim.core.errors import InputError, import_extra
from gridsim.model.timeseries import TimeSeries
from gridsim.model.weather import Weather


@functools.lru_cache(16)
def tilted_kw_per_m2(
    series: TimeSeries | None, weather: Weather, tilt_deg: float, azimuth_deg: float
) -> Floats:
    """For each step of the series, by the sky model of Hay and Davies."""
    if series is None or weather.irradiance_w_per_m2 not in series.columns:
        raise InputError(
            "tilt_deg: needs measured irradiance; give a [weather] file, or leave the tilt out"
        )
    if weather.latitude is None or weather.longitude is None or series.times.tz is None:
        raise InputError(
            "tilt_deg: needs the sun's place; give weather.latitude, weather.longitude and a "
            "time_zone. If the irradiance is already that on the modules, leave the tilt out"
        )
    pvlib, columns = import_extra("pvlib", "weather"), series.columns
    times = series.times + pd.Timedelta(hours=series.step_h / 2 + weather.irradiance_offset_h)
    sun = pvlib.solarposition.get_solarposition(times, weather.latitude, weather.longitude)
    ghi = columns[str(weather.irradiance_w_per_m2)]
    if ghi[sun.zenith.to_numpy() > 100].sum() > 0.02 * ghi.sum():
        raise InputError(
            "tilt_deg: the irradiance is bright while the sun is down; check the longitude, "
            "time_zone and stamps"
        )
    if weather.direct_w_per_m2 in columns and weather.diffuse_w_per_m2 in columns:
        dni, dhi = (columns[str(n)] for n in (weather.direct_w_per_m2, weather.diffuse_w_per_m2))
    else:
        split = pvlib.irradiance.erbs(ghi, sun.zenith.to_numpy(), times.dayofyear.to_numpy())
        dni, dhi = split["dni"], split["dhi"]
    plane = pvlib.irradiance.get_total_irradiance(
        tilt_deg,
        azimuth_deg,
        sun.apparent_zenith.to_numpy(),
        sun.azimuth.to_numpy(),
        dni,
        ghi,
        dhi,
        dni_extra=np.asarray(pvlib.irradiance.get_extra_radiation(times)),
        model="haydavies",
    )
    return np.maximum(np.nan_to_num(plane["poa_global"]), 0) / 1000
