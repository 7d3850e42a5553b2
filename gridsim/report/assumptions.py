"""A study's inputs as tables in words, with the values that nobody measured marked."""

import re
from collections.abc import Iterator
from typing import Any

import attrs
import pandas as pd

from gridsim.core.arrays import YEAR_H
from gridsim.core.display import counted, rounded, setting_text
from gridsim.model.study import Study

_UNITS = {
    "_w_per_m2": "W/m²",
    "_m_per_s": "m/s",
    "_kwh_per_day": "kWh a day",
    "_per_kwh": "$ a kWh",
    "_per_year": "a year",
    "_a_per_c": "A for each °C",
    "_v_per_c": "V for each °C",
    "_per_c": "for each °C",
    "_per_km": "$ a km",
    "_years": "years",
    "_kwh": "kWh",
    "_deg": "degrees",
    "_kw": "kW",
    "_pu": "per unit",
    "_h": "hours",
    "_c": "°C",
    "_m": "m",
    "_a": "A",
    "_v": "V",
}
_WORDS = {
    "price_per_kwh": "Price that customers pay",
    "price_peak_demand_kw": "Demand at which that price applies; it falls with demand",
    "unserved_cost_per_kwh": "Cost of energy not supplied",
    "horizon_h": "Lifetime of equipment that gives none",
    "shared": "The same weather at every node",
    "ambient_c": "Air temperature",
    "irradiance_alpha": "Daytime sunshine: beta distribution, first parameter",
    "irradiance_beta": "Daytime sunshine: second parameter",
    "night_h": "Night",
    "wind_scale_m_per_s": "Wind speed: scale of its Weibull distribution",
    "unit_cost": "Price of one",
    "cost_per_km": "Price by length",
    "cost_per_kwh": "Running cost",
    "rated_kw": "Rated power of one unit",
    "energy_kwh": "Energy that one unit holds",
    "efficiency": "Round-trip efficiency",
    "initial_fraction": "Charge at the start",
    "charge_cost_per_kwh": "Price of its charge, where hours are taken one by one",
    "mean_kw": "Mean power available",
    "std_kw": "Its standard deviation",
    "isc_a": "Short-circuit current",
    "voc_v": "Open-circuit voltage",
    "impp_a": "Current at most power",
    "vmpp_v": "Voltage at most power",
    "noct_c": "Nominal cell temperature",
    "rated_m_per_s": "Wind speed for rated power",
    "cut_in_m_per_s": "Wind speed at which it starts",
    "cut_out_m_per_s": "Wind speed at which it stops",
    "blocks": "Chance of charging, by the hour at which it starts",
    "policy": "How it is run",
    "set": "Change to the feeder",
    "max_units": "Most units",
    "max_units_per_node": "Most units at one node",
    "max_sites": "Most nodes",
    "nodes": "May be built at",
    "feeders": "May be built on",
    "kvar_per_kw": "Reactive power for each kW",
}
_ALWAYS_SHOWN = ("price_per_kwh", "unserved_cost_per_kwh", "discount_rate", "budget", "policy")
_FAILURES = ("failure_rate_per_h", "failure_rate_per_year", "repair_rate_per_h", "repair_time_h")
_MOST_TECHNOLOGIES = 20
_BY_VALUE = "Assumed: under ["  # then the rest of a heading, and its keys with their values


def input_tables(study: Study) -> Iterator[tuple[str, pd.DataFrame]]:
    """A value is assumed if it is a default, or the assumptions give it or name its part."""
    assumed = [each for each in study.assumptions if each.startswith("Assumed")]
    doubts = " ".join(each for each in assumed if not each.startswith(_BY_VALUE))

    def rows(part: Any, section: str, name: str) -> list[tuple[str, str, str]]:
        is_named = "every figure" in doubts or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", doubts)
        listed = "".join(f"{a[:-1]}," for a in assumed if a.startswith(f"{_BY_VALUE}{section}]"))
        return [
            (what, value, "assumed" if is_named or is_default or f" {setting}," in listed else "")
            for what, value, is_default, setting in _described(part)
        ]

    def table(found: list[tuple[str, str, str]]) -> pd.DataFrame:
        return pd.DataFrame(found, columns=["input", "value", "basis"])

    yield "Failures of the network", table(list(_failures(study)))
    yield "Economics", table(rows(study.economics, "economics", "[economics]"))
    yield "Weather", table(rows(study.weather, "weather", "[weather]"))
    parts: dict[str, Any] = {**study.technologies, **study.upgrades}
    first = [n for n, part in parts.items() if getattr(part, "is_main_supply", False)]
    for name in list(dict.fromkeys([*first, *study.candidates, *parts]))[:_MOST_TECHNOLOGIES]:
        found = rows(parts[name], f"technologies.{name}", name)
        if name in study.candidates:
            if not parts[name].lifetime_years:
                years = study.economics.horizon_h / YEAR_H
                found.append(("Lifetime", f"{years:.3g} years, as none is given", "assumed"))
            found += rows(study.candidates[name], f"candidates.{name}", "[candidates]")
        yield f"{name} ({_spaced(type(parts[name]).__name__)})", table(found)
    for name, function in study.damage.items():
        points = zip(function.duration_h, function.cost_per_kw, strict=True)
        yield (
            f"Cost of an interruption to {name}",
            table([(f"Lasting {h:g} hours", f"{cost:g} $ a kW", "") for h, cost in points]),
        )


def remarks(study: Study) -> pd.DataFrame:
    """The study's own list. An import starts each sentence with its kind."""
    said = (each for each in study.assumptions if not each.startswith(_BY_VALUE))
    split = (re.fullmatch(r"(?:([A-Z][a-z]+): )?(.*)", each, re.DOTALL) for each in said)
    rows = [((m[1] or "Assumed").lower(), m[2][:1].upper() + m[2][1:]) for m in split if m]
    return pd.DataFrame(rows, columns=["basis", "what"])


def caveat(study: Study) -> str:
    """What must stand beside an answer: a study's few assumptions, or else that there are many."""
    if 0 < len(study.assumptions) <= 2:
        return " ".join(study.assumptions)
    is_assumed = any(each.startswith("Assumed") for each in study.assumptions)
    return "This rests on assumed inputs, which the study lists. Check them first." * is_assumed


def _failures(study: Study) -> Iterator[tuple[str, str, str]]:
    if not (failing := [feeder for feeder in study.network.feeders if feeder.failures_per_h]):
        return
    per_year = YEAR_H * sum(feeder.failures_per_h for feeder in failing)

    def basis(mark: str) -> str:
        count = sum(mark in (feeder.note or "").partition("assumed:")[2] for feeder in failing)
        return f"assumed for {counted(count, 'feeder')}" if count else ""

    yield (
        "Faults",
        f"{rounded(per_year)} a year, on {counted(len(failing), 'feeder')}",
        basis("failure rate"),
    )
    for what, field, mark in (
        ("Repair", "mean_outage_h", "repair time"),
        ("Switching", "switching_time_h", "switching time"),
    ):
        low, high = (
            rounded(pick(getattr(feeder, field) for feeder in failing)) for pick in (min, max)
        )
        yield (
            f"{what} time",
            f"{low}{f' to {high}' * (low != high)} hour{'s' * (high != '1')}",
            basis(mark),
        )


def _described(part: Any) -> Iterator[tuple[str, str, bool, str]]:
    """Each field in words, its value, whether that is the default, and both as a setting."""
    for field in attrs.fields(type(part)):
        name, value = field.name, getattr(part, field.name)
        is_default = bool(repr(value) == repr(field.default))
        if name not in _FAILURES and (not is_default or name in _ALWAYS_SHOWN):
            ending = next((each for each in _UNITS if name.endswith(each)), "")
            what = _WORDS.get(name) or name.removesuffix(ending).replace("_", " ").capitalize()
            text, setting = _value(name, value, _UNITS.get(ending, "")), setting_text(value)
            yield what, text, is_default and value is not None, f"{name} = {setting}"
    if getattr(part, "failures_per_h", 0):
        repair = f"each taking {rounded(part.mean_outage_h)} hours to repair"
        yield "Failures", f"{rounded(YEAR_H * part.failures_per_h)} a year, {repair}", False, ""


def _value(name: str, value: Any, unit: str) -> str:
    match value:
        case None:
            return "no limit"
        case bool():
            return "yes" if value else "no"
        case str():
            return f"follows the profile {value}" if unit or name == "profile" else value
        case int() | float() if name.endswith(("discount_rate", "efficiency", "_fraction")):
            return f"{100 * value:.3g} %"
        case int() | float() if name == "horizon_h":
            return f"{value / YEAR_H:.3g} years"
        case int() | float():
            number = (
                f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.7f}".rstrip("0").rstrip(".")
            )
            is_money = unit[:1] == "$" or name.endswith(("_cost", "budget"))
            return f"{'$' * is_money}{number} {unit.removeprefix('$ ')}".strip()
        case (dusk, dawn) if name == "night_h":
            return f"{dusk}:00 to {dawn}:00"
        case tuple() if name == "blocks":
            return ", ".join(
                f"{100 * each.charging:.0f} % from {each.start_h}:00" for each in value
            )
        case tuple():
            return ", ".join(map(str, value)) if len(value) <= 10 else f"{len(value):,} {name}"
    if attrs.has(type(value)):
        settings = (f"{what.lower()} {text}" for what, text, *_ in _described(value))
        return "; ".join([_spaced(type(value).__name__), *settings])
    if hasattr(value, "items"):
        return ", ".join(f"{str(key).replace('_', ' ')}: {each}" for key, each in value.items())
    return str(value)


def _spaced(class_name: str) -> str:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", class_name)
    return " ".join(word if word.isupper() else word.lower() for word in words)
