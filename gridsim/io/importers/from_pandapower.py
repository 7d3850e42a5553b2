"""Importing a pandapower net."""

import cmath
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from gridsim.core.errors import InputError, import_extra
from gridsim.io.importers.assumptions import complete
from gridsim.io.importers.draft import Draft, Row
from gridsim.io.importers.transformers import Winding, star_legs, transformer_row
from gridsim.io.importers.voltages import USUAL_LIMITS_PU
from gridsim.io.tables.text import read_text
from gridsim.model.names import as_name
from gridsim.model.study import Study
from gridsim.model.technologies.storage import Storage

_SIDES = ("hv", "mv", "lv")
_POWER_COLUMNS = {"ward": ("s", "z"), "xward": ("s", "z"), "asymmetric": ("_a", "_b", "_c")}


def read_pandapower_json(path: Path) -> Study:
    pandapower, text = import_extra("pandapower", "pandapower"), read_text(path)
    try:
        net = pandapower.from_json_string(text, convert=True)
        name = net["name"] or path.stem
        len(net["bus"].vn_kv)
    except Exception as error:  # pandapower has no one class of error for a bad file
        raise InputError(
            f"{path}: is not a pandapower network ({error}); save it with pandapower.to_json"
        ) from None
    return read_pandapower(net, name)


def read_pandapower(net: Any, name: str) -> Study:
    return _Importer(net, str(name)).read()


class _Element(dict[str, Any]):
    """A row of a table. A missing number reads as NaN, and ``get`` treats NaN as missing."""

    def __missing__(self, key: str) -> float:
        return math.nan


class _Importer:
    def __init__(self, net: Any, name: str) -> None:
        self.net, self.draft = net, Draft(name, len(net["bus"]), float(net.get("f_hz", 50)))
        self.read_tables = {"bus", "switch"}
        names = [as_name(each) if pd.notna(each) else "" for each in net["bus"]["name"]]
        if not all(isinstance(n, str) and n for n in names) or len(set(names)) < len(names):
            names = [str(index) for index in net["bus"].index]
        self.node: dict[int, str] = {}
        for name, (index, bus) in zip(names, self.table("bus"), strict=True):
            if not bus.get("in_service", True):
                self.draft.skipped("parts that are out of service", f"bus {index}")
                continue
            self.node[index] = name
            x, y = _coordinates(bus.get("geo"))
            self.draft.nodes[name] = {"voltage_kv": float(bus["vn_kv"]), "x": x, "y": y}
            self.draft.nodes[name]["voltage_limits_pu"] = _voltage_limits_pu(bus)
        self.switches: dict[tuple[str, int], list[_Element]] = defaultdict(list)
        for _, switch in self.table("switch"):
            self.switches[switch["et"], switch["element"]].append(switch)

    def table(self, name: str) -> Iterator[tuple[int, _Element]]:
        self.read_tables.add(name)
        for index, row in self.net[name].to_dict("index").items() if name in self.net else ():
            yield index, _Element({k: v for k, v in row.items() if pd.isna(v) is not True})

    def elements(self, table: str, *buses: str) -> Iterator[tuple[str, int, _Element]]:
        """The rows in service on buses in service. A line that is not may still be a tie."""
        for index, row in self.table(table):
            label = f"{table} {index}"
            if not all(row[bus] in self.node for bus in buses):
                self.draft.skipped("parts on a bus that is missing or out of service", label)
            elif not row.get("in_service", True) and table != "line":
                self.draft.skipped("parts that are out of service", label)
            else:
                yield label, index, row

    def read(self) -> Study:
        for step in (self.lines, self.transformers, self.links, self.loads, self.sources):
            step()
        for name, table in self.net.items():
            is_input = not name.startswith(("_", "res_")) and name not in self.read_tables
            if is_input and (isinstance(table, pd.DataFrame) or name == "profiles") and len(table):
                self.draft.skipped("tables that have no counterpart here", f"{name}: {len(table)}")
        return complete(self.draft)

    def add_branch(self, feeder: Row, row: _Element, switches: list[_Element]) -> None:
        """One feeder for each parallel system, so that each can fail alone."""
        ends = {self.node.get(switch["bus"]) for switch in switches}
        at = feeder["from_node"] in ends, feeder["to_node"] in ends
        sides = {(True, True): "both", (True, False): "from", (False, True): "to"}
        feeder.setdefault("disconnector", sides.get(at, "none"))
        if any(switch.get("type") == "CB" for switch in switches):
            feeder["protection"] = "breaker"
            self.draft.approximated("a breaker stands at its branch's supply end", feeder["name"])
        feeder["normally_open"] = not all(switch["closed"] for switch in switches)
        if not row.get("in_service", True):
            feeder["normally_open"] = True
            self.draft.assumed("lines that are out of service are ties", feeder["name"])
        if row.get("name") is not None:
            feeder["note"] = str(row["name"]).strip() or None
        for system in range(1, int(row.get("parallel", 1)) + 1):
            suffix = f" ({system})" if system > 1 else ""
            self.draft.feeders.append(feeder | {"name": feeder["name"] + suffix})

    def lines(self) -> None:
        has_switches = any(kind == "l" for kind, _ in self.switches)
        for label, index, line in self.elements("line", "from_bus", "to_bus"):
            feeder = {
                "kind": "line",
                "name": label,
                "from_node": self.node[line["from_bus"]],
                "to_node": self.node[line["to_bus"]],
                "length_km": line["length_km"],
                "capacitance_nf": line.get("c_nf_per_km", 0.0) * line["length_km"],
                "ampacity_a": _finite(1000 * line["max_i_ka"] * line.get("df", 1.0)),
            }
            for ours, theirs in (("resistance", "r"), ("reactance", "x")):
                per_km = line[f"{theirs}_ohm_per_km"]
                if per_km >= 0:
                    feeder[f"{ours}_ohm_per_km"] = per_km
                else:
                    feeder[f"{ours}_ohm"] = per_km * line["length_km"]
            if not has_switches:
                feeder["disconnector"] = "both"
                self.draft.assumed("with no line switches given, each line has one at both ends")
            if line.get("g_us_per_km"):
                self.draft.skipped("the shunt conductance of lines", label)
            self.add_branch(feeder, line, self.switches.get(("l", index), []))

    def winding(self, label: str, row: _Element, side: str) -> Winding:
        factor = 1.0
        for tap in ("tap", "tap2"):
            steps = row[f"{tap}_pos"] - row[f"{tap}_neutral"]
            if row.get(f"{tap}_side") == side and steps and not math.isnan(steps):
                angle_rad = math.radians(row.get(f"{tap}_step_degree", 0.0))
                if row.get(f"{tap}_changer_type") in ("Ratio", "Symmetrical"):
                    step = row.get(f"{tap}_step_percent", 0.0) / 100
                    factor *= abs(1 + steps * cmath.rect(step, angle_rad))
                if angle_rad or row.get(f"{tap}_changer_type") == "Ideal":
                    self.draft.skipped("the phase shift of taps", label)
        if row.get("tap_dependency_table") or row.get("tap_at_star_point"):
            self.draft.approximated("taps in a table or at a star point, as plain ones", label)
        if row.get("pfe_kw") or row.get("i0_percent"):
            self.draft.skipped("the iron losses and magnetising current of transformers", label)
        if any(row.get(f"shift{which}_degree") for which in ("", "_mv", "_lv")):
            self.draft.skipped(
                "phase shifts, which matter only if they differ around a loop", label
            )
        return Winding(self.node[row[f"{side}_bus"]], row[f"vn_{side}_kv"] * factor)

    def transformers(self) -> None:
        for label, index, row in self.elements("trafo", "hv_bus", "lv_bus"):
            high, low = (self.winding(label, row, side) for side in ("hv", "lv"))
            kva = 1000 * row["sn_mva"]
            feeder = transformer_row(self.draft, label, high, low, _impedance_pu(row, ""), kva)
            feeder |= {"capacity_kw": kva * row.get("df", 1.0), "disconnector": "both"}
            self.add_branch(feeder, row, self.switches.get(("t", index), []))
            self.draft.assumed("a transformer can be isolated at both ends")
        for label, index, row in self.elements("trafo3w", *(f"{side}_bus" for side in _SIDES)):
            self.three_windings(label, row, self.switches.get(("t3", index), []))

    def three_windings(self, label: str, row: _Element, switches: list[_Element]) -> None:
        windings = [self.winding(label, row, side) for side in _SIDES]
        kva = [1000 * row[f"sn_{side}_mva"] for side in _SIDES]
        # vk_hv, vk_mv and vk_lv are hv-mv, mv-lv and hv-lv, each on its pair's smaller rating.
        pairs = [
            _impedance_pu(row, f"_{side}") * kva[0] / min(kva[n], kva[(n + 1) % 3])
            for n, side in enumerate(_SIDES)
        ]
        star = Winding(f"{label} star", row["vn_hv_kv"])
        self.draft.nodes[star.node] = dict(self.draft.nodes[windings[0].node], shunt_kvar=None)
        self.draft.approximated("three-winding transformers, as three legs to a star node", label)
        for side, winding, leg_pu, leg_kva in zip(
            _SIDES, windings, star_legs(*pairs), kva, strict=True
        ):
            ends = (winding, star) if side == "hv" else (star, winding)
            feeder = transformer_row(self.draft, f"{label} {side}", *ends, leg_pu, kva[0])
            feeder |= {"capacity_kw": leg_kva, "disconnector": "from" if side == "hv" else "to"}
            if side == "hv":
                feeder["protection"] = "breaker"
            else:  # it is one machine: its first leg fails for all three
                feeder |= {"failure_rate_per_year": 0.0, "protection": "none"}
            own = [switch for switch in switches if switch["bus"] == row[f"{side}_bus"]]
            self.add_branch(feeder, row, own)

    def links(self) -> None:
        for index, switch in self.table("switch"):
            if switch["et"] != "b":
                if switch.get("z_ohm") or switch.get("in_ka"):
                    self.draft.skipped(
                        "the impedance and rating of branch switches", f"switch {index}"
                    )
            elif switch["bus"] in self.node and switch["element"] in self.node:
                # pandapower's default split of a switch's impedance is R/X = 2.
                impedance_ohm = switch.get("z_ohm", 0.0) * complex(2, 1) / math.sqrt(5)
                feeder = self.link(
                    f"switch {index}", switch["bus"], switch["element"], impedance_ohm
                )
                feeder["ampacity_a"] = _finite(1000 * switch["in_ka"])
                self.add_branch(feeder, switch, [switch])
            else:
                self.draft.skipped(
                    "parts on a bus that is missing or out of service", f"switch {index}"
                )
        for label, _, row in self.elements("impedance", "from_bus", "to_bus"):
            base_ohm = (
                self.draft.nodes[self.node[row["from_bus"]]]["voltage_kv"] ** 2 / row["sn_mva"]
            )
            impedance_ohm = complex(row["rft_pu"], row["xft_pu"]) * base_ohm
            self.draft.approximated("impedances, as symmetric and with no shunt part", label)
            self.add_branch(
                self.link(label, row["from_bus"], row["to_bus"], impedance_ohm), row, []
            )

    def link(self, name: str, start: int, end: int, impedance_ohm: complex) -> Row:
        return {
            "kind": "switch",
            "name": name,
            "from_node": self.node[start],
            "to_node": self.node[end],
            "resistance_ohm": impedance_ohm.real,
            "reactance_ohm": impedance_ohm.imag,
            "disconnector": "both",
        }

    def loads(self) -> None:
        for table in ("load", "asymmetric_load", "motor", "ward", "xward"):
            for label, _, row in self.elements(table, "bus"):
                power_kva = _power_kva(table, row)
                self.draft.add_load(label, self.node[row["bus"]], power_kva.real, power_kva.imag)
                if table != "load" or any(v for k, v in row.items() if k.startswith("const_")):
                    self.draft.approximated(
                        "loads of other kinds, as balanced constant power", label
                    )
        for label, _, row in self.elements("shunt", "bus"):
            node = self.node[row["bus"]]
            voltage_kv = self.draft.nodes[node]["voltage_kv"]
            power_kva = _power_kva("shunt", row) * row.get("step", 1)
            power_kva *= (voltage_kv / row.get("vn_kv", voltage_kv)) ** 2
            self.draft.add_shunt(node, -power_kva.imag)
            if power_kva.real:
                self.draft.add_load(label, node, power_kva.real, 0.0, customers=0)
            if power_kva.real or row.get("step_dependency_table"):
                self.draft.approximated("shunts, with constant losses and equal steps", label)

    def sources(self) -> None:
        draft = self.draft
        for label, _, row in self.elements("ext_grid", "bus"):
            draft.supplies.append((self.node[row["bus"]], row.get("vm_pu", 1.0)))
            if "max_p_mw" in row or "min_p_mw" in row:
                draft.skipped("the limits that external grids have for optimal power flow", label)
        for table in ("gen", "sgen", "asymmetric_sgen"):
            for label, _, row in self.elements(table, "bus"):
                node, power_kva = self.node[row["bus"]], _power_kva(table, row)
                if row.get("slack"):
                    draft.supplies.append((node, row.get("vm_pu", 1.0)))
                    draft.approximated("slack generators, as main supplies", label)
                else:
                    draft.add_generator(label, node, power_kva.real, power_kva.imag)
                    if table == "gen":
                        draft.skipped(
                            "voltage control by generators, so the AC check may differ", label
                        )
        for label, _, row in self.elements("storage", "bus"):
            ratings_mw = (
                abs(row.get(key, 0.0)) for key in ("p_mw", "sn_mva", "max_p_mw", "min_p_mw")
            )
            energy_kwh = 1000 * (row["max_e_mwh"] - row.get("min_e_mwh", 0.0))
            if not (rated_kw := 1000 * max(ratings_mw)):
                rated_kw = energy_kwh / 4
                draft.assumed("storage with no power given empties in four hours", label)
            if row.get("p_mw") or row.get("q_mvar"):
                draft.skipped("the set points of storage", label)
            draft.add_source(
                label,
                self.node[row["bus"]],
                Storage,
                rated_kw=rated_kw * row.get("scaling", 1.0),
                energy_kwh=energy_kwh,
                initial_fraction=min(max(row.get("soc_percent", 100.0) / 100, 0.0), 1.0),
            )
            draft.approximated("storage, as a lossless reserve rated at its largest power", label)


def _power_kva(table: str, row: _Element) -> complex:
    if table == "motor":
        power_mw = (
            row["pn_mech_mw"] * row.get("loading_percent", 100) / row.get("efficiency_percent", 100)
        )
        power_mva = complex(power_mw, power_mw * math.tan(math.acos(row["cos_phi"])))
    else:
        parts = _POWER_COLUMNS.get(table.partition("_")[0], ("",))
        power_mva = sum(complex(row[f"p{p}_mw"], row.get(f"q{p}_mvar", 0.0)) for p in parts)
    scale = 1000 * row.get("scaling", 1.0)
    return complex(scale * power_mva.real, scale * power_mva.imag)


def _impedance_pu(row: _Element, side: str) -> complex:
    magnitude, resistance = row[f"vk{side}_percent"] / 100, row[f"vkr{side}_percent"] / 100
    return complex(
        resistance, math.copysign(math.sqrt(max(magnitude**2 - resistance**2, 0)), magnitude)
    )


def _finite(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None


def _coordinates(geo: Any) -> tuple[float | None, float | None]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return None, None


def _voltage_limits_pu(bus: Row) -> tuple[float, float] | None:
    """pandapower writes 0 and 2 for no limit, and two equal ones at a bus that is held."""
    low, high = bus.get("min_vm_pu", 0.0), bus.get("max_vm_pu", 2.0)
    if not (low > 0 or high < 2):
        return None
    low, high = low if low > 0 else USUAL_LIMITS_PU[0], high if high < 2 else USUAL_LIMITS_PU[1]
    return (float(low), float(high)) if low < high else None
