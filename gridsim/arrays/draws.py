"""Loads, weather, prices and available power for a batch of hours."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gridsim.arrays.layout import Layout
from gridsim.arrays.sun import tilted_kw_per_m2
from gridsim.core.arrays import Floats, Ints
from gridsim.core.errors import InputError, unknown, warn
from gridsim.core.streams import stream, truncated_normal
from gridsim.model.conditions import Conditions
from gridsim.model.economics import price_factor
from gridsim.model.failure import Repairable, has_own_limit, has_process
from gridsim.model.source import PowerSource
from gridsim.model.weather import Weather, draw_irradiance_kw_per_m2, draw_wind_m_per_s


class Draws:
    """One draw of everything but failures, at these steps of the study's cycle.

    Arrays are part by hour. Each part draws from its own stream, keyed by ``key`` and its name.
    A ``sun_quantile`` for each hour takes the place of the draw of shared irradiance.
    """

    def __init__(
        self,
        layout: Layout,
        step: Ints,
        key: tuple[str | int, ...],
        chronological: bool = False,
        sun_quantile: Floats | None = None,
        tracks_charge: bool = False,
    ) -> None:
        self.tracks_charge = tracks_charge or chronological
        self._sun_quantile = sun_quantile if layout.study.weather.shared else None
        self.layout, self.step, self.key, self.chronological = layout, step, key, chronological
        self.hour = layout.cycle_hour[step]
        self._weather: dict[tuple[str, str], Floats] = {}
        self._streams: list[tuple[np.random.Generator, tuple[str, ...]]] = []

        self.load_kw = self._loads()
        self._set_price()
        network = layout.study.network
        for row in layout.own_loads:
            name, load = network.load_names[row], network.loads[row]
            given = load.demand_kw(Conditions(load.node, self), self._rng("load", name))
            self.load_kw[row] = self.checked(given, f"load {name!r}: demand_kw")
            if (self.load_kw[row] < 0).any():
                raise InputError(f"load {name!r}: demand_kw is negative; generate with a source")
        if layout.own_loads:
            self._set_price()

    def _set_price(self) -> None:
        self.demand_kw = self.load_kw.sum(axis=0)
        economics = self.layout.study.economics
        self.price_per_kwh = self.profile(economics.price_per_kwh)
        if peak_kw := economics.price_peak_demand_kw:
            self.price_per_kwh = self.price_per_kwh * price_factor(self.demand_kw / peak_kw)
        for shared in (self.hour, self.demand_kw, self.price_per_kwh):
            shared.flags.writeable = False

    @functools.cached_property
    def site_kw(self) -> Floats:
        """The power of one working unit at each site."""
        layout = self.layout
        power_kw = np.empty((len(layout.sites), len(self.step)))
        for site, (node, name) in enumerate(layout.sites):
            technology = layout.technologies[site]
            if self.tracks_charge and (store := technology.store()) and store.policy:
                power_kw[site] = 0  # its policy and its charge decide
                continue
            given = technology.unit_power_kw(Conditions(node, self), self._rng("site", node, name))
            unlimited = technology.is_main_supply and name not in layout.study.candidates
            power_kw[site] = self.checked(given, f"technology {name!r}: unit_power_kw", unlimited)
            _check_demand(name, technology, power_kw[site])
        if (scale := self.site_scale) is not None:
            power_kw = np.where(scale == 0, 0.0, power_kw) * scale
        return power_kw

    def limit_kw(self) -> Floats:
        """Hour by feeder, of those whose limit varies."""
        layout, feeders = self.layout, self.layout.study.network.feeders
        scales = [
            self._limit_scale(feeders[row], feeders[row].to_node) for row in layout.own_limits
        ]
        return np.transpose(scales) * layout.grid.capacity_kw[layout.own_limits]

    @functools.cached_property
    def site_scale(self) -> Floats | None:
        """Site by hour, if any technology has a ``limit_scale``."""
        layout = self.layout
        if not any(map(has_own_limit, layout.technologies)):
            return None
        nodes = (node for node, _ in layout.sites)
        return np.array(list(map(self._limit_scale, layout.technologies, nodes)))

    def _limit_scale(self, part: Repairable, node: str) -> Floats:
        origin = f"{type(part).__name__}.limit_scale"
        scale = self.checked(part.limit_scale(Conditions(node, self)), origin)
        if (scale < 0).any():
            raise InputError(f"{origin} is negative; it must be at least 0")
        return np.broadcast_to(scale, self.step.shape)

    def checked(self, values: ArrayLike, origin: str, may_be_infinite: bool = False) -> Floats:
        """What a user's hook returned, if it is one good number for each hour."""
        array = np.asarray(values, float)
        if array.shape not in ((), self.step.shape):
            raise InputError(
                f"{origin} returned shape {array.shape}; return conditions.shape, or one number"
            )
        if not (array > -np.inf if may_be_infinite else np.isfinite(array)).all():
            raise InputError(f"{origin} returned NaN or infinity; it must return finite numbers")
        return array

    def profile(self, name: str | float) -> Floats:
        """The values of a field that is either a number or the name of a profile."""
        if not isinstance(name, str):
            return np.full(self.step.shape, float(name))
        if name not in self.layout.profiles:
            raise InputError(unknown("profile", name, self.layout.profiles))
        daily = name in self.layout.study.profiles
        return self.layout.profiles[name][self.hour if daily else self.step]

    def market_price_per_kwh(self) -> Floats:
        costs = {each.cost_per_kwh for each in self.layout.technologies if each.is_main_supply}
        if any(isinstance(cost, str) for cost in costs):
            return np.min([self.profile(cost) for cost in costs], axis=0)
        return self.price_per_kwh

    def ambient_c(self) -> Floats:
        return self.profile(self.layout.study.weather.ambient_c)

    def irradiance_kw_per_m2(self, node: str) -> Floats:
        weather = self.layout.study.weather
        if weather.irradiance_w_per_m2 is not None:
            return self.profile(weather.irradiance_w_per_m2) / 1000
        draw = functools.partial(draw_irradiance_kw_per_m2, quantile=self._sun_quantile)
        return self._drawn("irradiance", node, draw)

    def tilted_kw_per_m2(self, tilt_deg: float, azimuth_deg: float) -> Floats:
        study = self.layout.study
        return tilted_kw_per_m2(study.timeseries, study.weather, tilt_deg, azimuth_deg)[self.step]

    def wind_m_per_s(self, node: str, height_m: float | None = None) -> Floats:
        weather = self.layout.study.weather
        if height_m is not None:
            return (
                self.wind_m_per_s(node) * (height_m / weather.wind_height_m) ** weather.wind_shear
            )
        if weather.wind_m_per_s is not None:
            return self.profile(weather.wind_m_per_s)
        return self._drawn("wind", node, draw_wind_m_per_s)

    @property
    def used_chance(self) -> bool:
        """Whether anything drawn so far took a number from its stream."""
        return bool(self._weather) or any(
            rng.bit_generator.state != stream(*self.key, *name).bit_generator.state
            for rng, name in self._streams
        )

    def _rng(self, *name: str) -> np.random.Generator:
        rng = stream(*self.key, *name)
        self._streams.append((rng, name))
        return rng

    def _drawn(
        self, what: str, node: str, draw: Callable[[Weather, Ints, np.random.Generator], Floats]
    ) -> Floats:
        name = what, "" if self.layout.study.weather.shared else node
        if name not in self._weather:
            self._weather[name] = draw(self.layout.study.weather, self.hour, self._rng(*name))
            self._weather[name].flags.writeable = False
        return self._weather[name]

    def _loads(self) -> Floats:
        network = self.layout.study.network
        load_kw = np.empty((len(network.loads), len(self.step)))
        for row, (name, load) in enumerate(zip(network.load_names, network.loads, strict=True)):
            load_kw[row] = load.power_kw * self.profile(load.profile or 1.0)
            if load.std_fraction:
                rng = self._rng("load", name)
                load_kw[row] *= truncated_normal(rng, self.step.shape, 1.0, load.std_fraction)
        return load_kw


def _check_demand(name: str, technology: PowerSource, power_kw: Floats) -> None:
    if technology.value_per_kwh is not None and (power_kw > 0).any():
        raise InputError(
            f"technology {name!r}: has a value_per_kwh, so it may only draw power; "
            "make unit_power_kw negative, and generate with a second technology"
        )
    if (
        technology.cost_per_kwh
        and power_kw.min() < 0
        and power_kw.max() <= 0
        and not has_process(technology)
    ):
        warn(
            f"Technology {name!r} only draws power, so its cost_per_kwh has no effect. For demand "
            "with a worth of its own, give value_per_kwh."
        )
