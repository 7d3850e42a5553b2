"""Round figures for what a network file does not say, so that a study runs at once."""

import math
from typing import Any

import attrs

from gridsim.core.display import setting_text
from gridsim.io.importers.draft import Draft, Row
from gridsim.io.importers.voltages import with_ac
from gridsim.model.economics import Economics
from gridsim.model.failure import FAILURE_FIELDS, REPAIR_FIELDS
from gridsim.model.network import Source
from gridsim.model.plan import Candidate
from gridsim.model.planning import Planning
from gridsim.model.study import Study
from gridsim.model.technologies.solar import SolarPV
from gridsim.model.technologies.storage import Storage
from gridsim.model.technologies.supply import MainSupply
from gridsim.model.technologies.wind import WindTurbine
from gridsim.model.weather import Weather

GRID_COST_PER_KWH = 0.14
# Those of the Roy Billinton Test System, with transformers replaced rather than repaired.
LINE_PER_KM_YEAR, _TRANSFORMER_PER_YEAR = 0.065, 0.015
_REPAIR_H = {"line": 5.0, "switch": 5.0, "transformer": 10.0}
_SWITCHING_H = 1.0


def complete(draft: Draft) -> Study:
    """The study of a draft, with its gaps filled."""
    for row in [row for row in draft.feeders if row["from_node"] == row["to_node"]]:
        draft.skipped("branches with both ends on one bus", row["name"])
        draft.feeders.remove(row)
    if not draft.supplies:
        draft.assumed("there is no main supply; add one to the sources")
    busbars = draft.busbars()
    for row in draft.lines_on_loops():
        if not row.get("protection") and row.get("switching_time_h") is None:
            row |= {"protection": "breaker", "disconnector": "both", "switching_time_h": 0.0}
            draft.assumed("lines on a closed loop have breakers at both ends", _name(row))
    for row in draft.feeders:
        marks = _failure_data(draft, row) + _reset(draft, row) + _protection(draft, row, busbars)
        if marks:
            row["note"] = "; ".join(filter(None, [row.get("note"), f"assumed: {', '.join(marks)}"]))
    if any(row.get("customers") is None for row in draft.loads):
        draft.assumed("a load with no count of customers has one")
    if any(row.get("profile") is None for row in draft.loads):
        draft.assumed("a load with no profile is constant")
    draft.assumed("sources trip when they lose the main supply (islanding = false)")

    load_kw = math.fsum(row["power_kw"] for row in draft.loads if row["power_kw"] > 0)
    generation_kw = sum(draft.technologies[s.technology].nameplate_kw for s in draft.sources)
    export_kw = float(math.ceil(min(load_kw + generation_kw, 1e12)))
    voltages_pu = list(dict.fromkeys(voltage for _, voltage in draft.supplies))
    for node, voltage_pu in draft.supplies:
        name = "grid" if len(voltages_pu) == 1 else f"grid_{voltages_pu.index(voltage_pu) + 1}"
        draft.sources.append(Source(node=node, technology=name))
        draft.technologies[name] = MainSupply(
            cost_per_kwh=GRID_COST_PER_KWH,
            export_limit_kw=export_kw,
            export_price_per_kwh=0.04,
            voltage_pu=voltage_pu,
        )
        _assume(draft, f"technologies.{name}", draft.technologies[name], but="voltage_pu")
    draft.assumed("the main supply is unlimited and never fails")
    if draft.series:
        draft.assumed("the sun of [weather] has no seasons, and is unrelated to the time series")
    has_wind = any(isinstance(each, WindTurbine) for each in draft.technologies.values())
    economics = Economics(unserved_cost_per_kwh=5, discount_rate=0.06)
    weather = Weather(
        ambient_c=15,
        irradiance_alpha=0.5,
        irradiance_beta=1.5,
        night_h=(21, 6),
        wind_scale_m_per_s=7.0 if has_wind else None,
    )
    _assume(draft, "economics", economics)
    _assume(draft, "weather", weather)
    candidates = _candidates(draft, load_kw)
    for name, candidate in candidates.items():
        _assume(draft, f"technologies.{name}", draft.technologies[name])
        _assume(draft, f"candidates.{name}", candidate, but="nodes")
    planning = Planning(method="exact")
    return with_ac(
        draft.study(planning=planning, economics=economics, weather=weather, candidates=candidates)
    )


def _assume(draft: Draft, section: str, part: Any, but: str = "") -> None:
    """With the values, so that a report marks only those that nobody has changed since."""
    values = (
        f"{field.name} = {setting_text(value)}"
        for field in attrs.fields(type(part))
        if field.name != but and (value := getattr(part, field.name)) != field.default
    )
    draft.assumed(f"under [{section}], {', '.join(values)}")


def _name(row: Row) -> str:
    return row.get("name") or f"{row['from_node']}-{row['to_node']}"


def _failure_data(draft: Draft, row: Row) -> list[str]:
    marks, kind, name = [], row["kind"], _name(row)
    rates = [row.get(field) for field in (*FAILURE_FIELDS, "failure_rate_per_km_year")]
    if all(rate is None for rate in rates):
        if kind == "switch" or row.get("normally_open"):
            draft.assumed("switches and ties never fail", name)
            return []
        if kind == "transformer":
            row["failure_rate_per_year"] = _TRANSFORMER_PER_YEAR
            draft.assumed(f"transformers fail {_TRANSFORMER_PER_YEAR} times a year", name)
        elif row.get("length_km") is not None:
            row["failure_rate_per_km_year"] = LINE_PER_KM_YEAR
            draft.assumed(f"lines fail {LINE_PER_KM_YEAR} times a km-year", name)
        else:
            row["failure_rate_per_year"] = LINE_PER_KM_YEAR
            draft.assumed(f"lines of unknown length fail {LINE_PER_KM_YEAR} times a year", name)
        marks.append("failure rate")
    elif not any(rates):
        return []
    if all(row.get(field) is None for field in REPAIR_FIELDS):
        row["repair_time_h"] = _REPAIR_H[kind]
        draft.assumed(f"a {kind} takes {_REPAIR_H[kind]:g} h to repair", name)
        marks.append("repair time")
    if row.get("switching_time_h") is None:
        row["switching_time_h"] = _SWITCHING_H
        draft.assumed(f"switching takes {_SWITCHING_H:g} h")
        marks.append("switching time")
    return marks


def _reset(draft: Draft, row: Row) -> list[str]:
    if not row.get("temporary_faults_per_year") or row.get("reset_time_h"):
        return []
    row["reset_time_h"] = reset_h = row.get("switching_time_h") or _SWITCHING_H
    draft.assumed(f"a temporary fault that no recloser clears lasts {reset_h:g} h", _name(row))
    return ["reset time"]


def _protection(draft: Draft, row: Row, busbars: set[str]) -> list[str]:
    if row.get("protection"):
        return []
    leaves_busbar = (row["from_node"] in busbars) != (row["to_node"] in busbars)
    start_kv, end_kv = (draft.nodes[row[end]].get("voltage_kv") for end in ("from_node", "to_node"))
    is_transformer = row["kind"] == "transformer" and start_kv != end_kv  # a regulator has none
    if is_transformer or (row["kind"] == "line" and leaves_busbar):
        row["protection"] = "breaker"
        name = _name(row)
        draft.assumed("a breaker on each transformer and each line that leaves a substation", name)
        return ["breaker"]
    row["protection"] = "none"
    return []


def _candidates(draft: Draft, load_kw: float) -> dict[str, Candidate]:
    """Solar up to the whole load and batteries up to a fifth, in round units, at the loads."""
    if not 0 < load_kw < math.inf:
        return {}
    unit_kw = 10.0 ** max(math.floor(math.log10(load_kw / 300)), 0)
    draft.technologies["pv"] = SolarPV(
        rated_kw=unit_kw,
        power_coefficient_per_c=-0.004,
        unit_cost=1000 * unit_kw,
        lifetime_years=25,
    )
    draft.technologies["battery"] = Storage(
        rated_kw=unit_kw,
        energy_kwh=4 * unit_kw,
        efficiency=0.88,
        charge_cost_per_kwh=GRID_COST_PER_KWH,
        unit_cost=1400 * unit_kw,
        lifetime_years=15,
    )
    node_kw: dict[str, float] = {}
    for row in draft.loads:
        if row["power_kw"] > 0:
            node_kw[row["node"]] = node_kw.get(row["node"], 0) + row["power_kw"]
    # A limit at each node stands for the roofs and the land that are there.
    each = math.ceil(2 * max(node_kw.values()) / unit_kw)
    return {
        name: Candidate(
            max_units=math.ceil(share * load_kw / unit_kw), nodes=node_kw, max_units_per_node=each
        )
        for name, share in (("pv", 1.0), ("battery", 0.2))
    }
