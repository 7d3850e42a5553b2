"""The units that files name, and the values that cannot be true."""

import re
from typing import Any, Literal, NamedTuple

import numpy as np

from gridsim.core.arrays import Bools, Floats

Quantity = Literal["power", "price", "speed", "temperature", "irradiance"]

OURS = {
    "power": "kW",
    "price": "per kWh",
    "speed": "m/s",
    "temperature": "°C",
    "irradiance": "W/m²",
}
LIMITS = {
    "power": (0, np.inf),
    "speed": (0, 120),
    "temperature": (-90, 70),
    "irradiance": (-20, 2000),
}
_NINES = (999, 999.9, 9900, 9999, 9999.9, 99_999, 999_999)
_MARKERS = [*_NINES, *(-each for each in _NINES), -99, -99.9, 32_767, -32_768, 65_535]
_MOST_PRICE_PER_KWH = 10


class Unit(NamedTuple):
    """A value times ``scale``, plus ``shift``, and for an energy over the step's hours, is ours."""

    name: str
    quantity: Quantity
    scale: float = 1.0
    shift: float = 0.0
    is_energy: bool = False

    def factor(self, step_h: Any) -> Any:
        return self.scale / (step_h if self.is_energy else 1)


_AREA, _PER = r" ?(/ ?| per |_per_| ?)m(2|-2)", r" ?(/| per |per) ?"
_CENTS = r"(ct|c|cents?|p|pence|¢|rp|öre|øre)"
# The first that matches wins. Those after "=" count only if they are all that a bracket holds.
_UNITS = [
    (rf"kwh{_AREA}", Unit("kWh/m²", "irradiance", 1000, is_energy=True)),
    (rf"wh{_AREA}", Unit("Wh/m²", "irradiance", is_energy=True)),
    (rf"kw{_AREA}", Unit("kW/m²", "irradiance", 1000)),
    (rf"w{_AREA}", Unit("W/m²", "irradiance")),
    (rf"mj{_AREA}", Unit("MJ/m²", "irradiance", 1e6 / 3600, is_energy=True)),
    (r"mj/hr?", Unit("MJ/hr", "irradiance", 1e6 / 3600)),
    (rf"kj{_AREA}", Unit("kJ/m²", "irradiance", 1e3 / 3600, is_energy=True)),
    (rf"j{_AREA}", Unit("J/m²", "irradiance", 1 / 3600, is_energy=True)),
    (r"j ?/? ?cm(2|-2)", Unit("J/cm²", "irradiance", 1e4 / 3600, is_energy=True)),
    (rf"(eur|euro|usd|us)?{_CENTS}({_PER}| )kwh", Unit("cents per kWh", "price", 0.01)),
    (rf"([a-z]*{_PER}|(eur|usd|gbp|aud|chf|price) )mwh", Unit("per MWh", "price", 0.001)),
    (rf"([a-z]*{_PER}|(eur|usd|gbp|aud|chf|price) )kwh", Unit("per kWh", "price")),
    (r"km ?/? ?h(r|-1)?|kph|km per h", Unit("km/h", "speed", 1 / 3.6)),
    (r"mph|mp/h|mi/h", Unit("mph", "speed", 0.44704)),
    (r"knots?|kn|kts?", Unit("knots", "speed", 1852 / 3600)),
    (r"ft/s", Unit("ft/s", "speed", 0.3048)),
    (r"m/s|m s-1|m per s", Unit("m/s", "speed")),
    (r"(°|deg(rees?)? ?)f|fahrenheit|=f", Unit("°F", "temperature", 5 / 9, -160 / 9)),
    (r"kelvin|=k", Unit("K", "temperature", 1, -273.15)),
    (r"(°|deg(rees?)? ?)c|celsius|=c", Unit("°C", "temperature")),
    *(
        (
            f"{prefix}wh" if is_energy else f"{prefix}w" if prefix else "=w",
            Unit(f"{shown}W{'h' * is_energy}", "power", scale, 0, is_energy),
        )
        for prefix, shown, scale in (
            ("k", "k", 1.0),
            ("m", "M", 1e3),
            ("g", "G", 1e6),
            ("", "", 1e-3),
        )
        for is_energy in (True, False)
    ),
]
_PATTERNS = [
    (
        re.compile(rf"(?<![a-z])({pattern.partition('=')[0].rstrip('|') or '(?!)'})(?![a-z\d])"),
        pattern.partition("=")[2],
        unit,
    )
    for pattern, unit in _UNITS
]


def unit_in(text: str) -> Unit | None:
    """The unit in a header or a label. One in brackets comes before one in the name."""
    text = re.sub(r"(?<=[a-z]{2})(?=[KMG][Ww])|(?<=[a-z]{2})(?=kW)", " ", text)  # usageKwh
    text = text.casefold().replace("²", "2").replace("º", "°").replace("_", " ")
    text = re.sub(r"\^|\*\*", "", text)
    text = re.sub(r"w[-·*. ]?h(rs?|ours?)?\d*\b", "wh", text)
    for part in [*re.findall(r"[(\[]([^()\[\]]+)[)\]]", text), text]:
        for pattern, letter, unit in _PATTERNS:
            if pattern.search(part) or (
                letter and re.fullmatch(rf"(temp\w* )?{letter}", part.strip())
            ):
                return unit
    return None


def is_unit(cell: Any) -> bool:
    """Whether a cell holds a unit and no name."""
    text = str(cell).strip("()[] ")
    is_format = re.fullmatch(
        r"(?i)[-%]|p\.?u\.?|utc|units?|[ymdhs]{2,4}([-/.: ][ymdhs]{2,4})+", text
    )
    return bool(is_format or (len(text) <= 9 and not re.search(r"[ _(]", text) and unit_in(text)))


def looks_converted(values: Floats, unit: Unit, step_h: float) -> bool:
    """Whether the numbers suit our unit and not the one named, as when someone has edited them."""
    top = np.nanmax(np.abs(values), initial=0)
    if unit.quantity == "price":
        return bool(0 < top * unit.scale < 0.002)
    low, high = LIMITS[unit.quantity]
    ours = values[np.isfinite(values) & (values != 0)] * unit.factor(step_h) + unit.shift
    is_off = ((ours < low) | (ours > high)).mean() > 0.5 if len(ours) else False
    return bool(is_off and top <= high)


def looks_per_mwh(prices: Floats) -> bool:
    return bool(np.mean(np.abs(prices) > _MOST_PRICE_PER_KWH) > 0.5)


def looks_cumulative(values: Floats) -> bool:
    """Whether they never fall and rise unevenly, as a meter's register does."""
    rises = np.diff(values[np.isfinite(values)])
    if len(rises) < 23 or rises.min() < 0:
        return False
    return bool(np.mean(rises > 0) > 0.3 and not np.allclose(rises, rises[0]))


def height_m_in(text: str) -> float | None:
    """Of a wind speed, as in ``wind_speed_100m`` or ``at 50 Meters``."""
    found = re.search(r"(?i)(?<![\d.])(\d+(\.\d+)?) ?m(et(er|re)s?)?(?![a-z/]|[ _](s|per)\b)", text)
    return float(found[1]) if found and float(found[1]) >= 2 else None


def markers_in(values: Floats) -> Bools:
    """Numbers such as 9999 that stand far outside all the others."""
    if np.nanmin(values, initial=0) > -99 and np.nanmax(values, initial=0) < 999:
        return np.zeros(len(values), bool)
    is_marker = np.isin(values, _MARKERS)
    others = values[~is_marker & np.isfinite(values)]
    top = np.abs(others).max(initial=0)
    is_apart = (np.abs(values) > 10 * top) | ((values < 0) & (others >= 0).all())
    return is_marker & is_apart & (top > 0)


def impossible(values: Floats, quantity: Quantity | None) -> Bools:
    """Values outside the limits. If most are, the unit is wrong, and a later warning says so."""
    low, high = LIMITS.get(quantity or "", (-np.inf, np.inf))
    is_out = (values < low) | (values > high)
    return (
        is_out
        if not is_out.any() or 2 * is_out.sum() < np.count_nonzero(values)
        else is_out & (values < 0)
    )
