"""OpenDSS lines and transformers as balanced feeders."""

import math
from collections import defaultdict
from typing import Any

import attrs
import numpy as np

from gridsim.io.importers.draft import Draft, Row
from gridsim.io.importers.dss_circuit import Element, given_properties, numbers
from gridsim.io.importers.transformers import Winding, star_legs, transformer_row
from gridsim.model.names import as_name

_KM = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "ft": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}
_DEFAULT_AMPS = 400.0


@attrs.frozen
class _Transformer:
    """Kept until every bus has its voltage."""

    start: Winding
    end: Winding
    impedance_pu: complex
    base_kva: float
    rated_ratio: float  # of the untapped voltages, end over start


class Branches:
    def __init__(self, dss: Any, draft: Draft) -> None:
        self.dss, self.draft = dss, draft
        self.rows: list[Row] = []
        self.base_kv: dict[str, float] = {}
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            node = self.node(bus)
            self.base_kv[node] = dss.Bus.kVBase() * math.sqrt(3)
            if dss.Bus.Coorddefined():
                draft.nodes[node] |= {"x": dss.Bus.X(), "y": dss.Bus.Y()}
        self.codes = {}
        dss.Circuit.SetActiveClass("linecode")
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.ActiveClass.Name(name)
            self.codes[name.lower()] = given_properties(dss)

    def node(self, bus: str) -> str:
        self.draft.nodes.setdefault(name := as_name(bus.lower()), {})
        return name

    def add(self, element: Element, protection: str | None) -> None:
        common = {
            "name": element.name,
            "from_node": self.node(element.buses[0]),
            "to_node": self.node(element.buses[1]),
            "normally_open": element.is_open or not element.is_enabled,
            "protection": protection,
            "conductors": {phase for phase in element.conductors[0][: element.phases] if phase},
        }
        if not element.is_enabled:
            self.draft.assumed("disabled branches are ties", element.name)
        read = {"line": self._line, "transformer": self._transformer}.get(element.kind, self._other)
        self.rows += [common | row for row in read(element)]

    def _line(self, element: Element) -> list[Row]:
        lines, given = self.dss.Lines, element.given
        nodes = [*element.conductors[0], *range(len(element.conductors[0]) + 1, element.phases + 1)]
        nodes = nodes[: element.phases]
        is_live = np.isin(nodes, (1, 2, 3)) if set(nodes) & {1, 2, 3} else np.ones(len(nodes), bool)
        phases = int(is_live.sum())
        lines.Name(element.name.partition(".")[2])
        code = self.codes.get(lines.LineCode().lower(), {})
        length, is_switch = lines.Length(), lines.IsSwitch()
        code_km = _KM.get(code.get("units", ""))
        unit_km = _KM.get(given.get("units", "")) or code_km
        # All the power flows in this line's phases, so they look like three of higher impedance.
        matrix = np.reshape(
            np.add(lines.RMatrix(), 1j * np.array(lines.XMatrix())), (len(nodes), -1)
        )
        if not is_live.all():  # Kron reduction of a neutral that is modelled as a conductor
            matrix = np.linalg.inv(np.linalg.inv(matrix)[is_live][:, is_live])
        impedance_ohm = _sequence(matrix) * length * 3 / phases
        capacitance = np.reshape(lines.CMatrix(), (len(nodes), -1))[is_live][:, is_live]
        row: Row = {
            "kind": "switch" if is_switch else "line",
            "length_km": length * unit_km if unit_km and not is_switch else None,
            "resistance_ohm": impedance_ohm.real,
            "reactance_ohm": impedance_ohm.imag,
            "capacitance_nf": max(_sequence(capacitance), 0) * length * phases / 3,
            "disconnector": "both" if is_switch else "none",
        }
        amps = lines.NormAmps()
        if amps > 0 and (amps != _DEFAULT_AMPS or "normamps" in (code or given)):
            row["ampacity_a"] = amps * phases / 3
        else:
            self.draft.assumed("lines with no rating of their own have no limit", element.name)
        # OpenDSS's default rate is for each unit of length, be that a foot, so it is not data.
        data = code | given
        if "faultrate" in data:
            units = length if "faultrate" in given or not code_km else length * unit_km / code_km  # type: ignore[operator]
            row["failure_rate_per_year"] = data["faultrate"] * units * data.get("pctperm", 20) / 100
            row["repair_time_h"] = data.get("repair", 3.0) or None
            if "faultrate" not in given:
                self.draft.assumed("a line has its line code's fault rate", element.name)
            self.draft.skipped("temporary faults: only the pctperm share of a fault rate counts")
        elif data.get("repair"):
            row["repair_time_h"] = data["repair"]
        return [row]

    def _transformer(self, element: Element) -> list[Row]:
        dss, given = self.dss, element.given
        rated_kv, taps, kva, resistance = (numbers(dss, n) for n in ("kvs", "taps", "kvas", "%rs"))
        reactance = numbers(dss, "xscarray")
        if len(rated_kv) > 3:
            self.draft.skipped("transformer windings after the third", element.name)
            reactance = [*reactance[:2], reactance[len(rated_kv) - 1]]
        for winding, conductors in enumerate(element.conductors):
            if element.phases == 1 and sum(1 <= each <= 3 for each in conductors) < 2:
                rated_kv[winding] *= math.sqrt(3)  # it lies between a phase and the neutral
        windings = [
            Winding(self.node(bus), kv * tap)
            for bus, kv, tap in zip(element.buses[:3], rated_kv, taps, strict=False)
        ]
        if any(numbers(dss, name)[0] for name in ("%noloadloss", "%imag")):
            self.draft.skipped(
                "the iron losses and magnetising current of transformers", element.name
            )

        def pair_pu(a: int, b: int, percent: float) -> complex:
            return complex(resistance[a] + resistance[b], percent) / 100

        normal_kva = numbers(dss, "normhkva")[0]
        first: Row = {"kind": "transformer", "capacity_kw": normal_kva, "disconnector": "both"}
        self.draft.assumed("a transformer can be isolated at both ends")
        if "faultrate" in given:
            first["failure_rate_per_year"] = given["faultrate"] * given.get("pctperm", 100) / 100
        first["repair_time_h"] = given.get("repair") or None
        impedance_pu = pair_pu(0, 1, reactance[0])
        if len(windings) == 3:
            legs = star_legs(impedance_pu, pair_pu(1, 2, reactance[2]), pair_pu(0, 2, reactance[1]))
            if windings[1].node != windings[2].node:
                return self._star(element, first, windings, rated_kv, legs, kva)
            impedance_pu = legs[0] + (legs[1] + legs[2]) / 4  # a centre tap, loaded evenly
        ratio = rated_kv[1] / rated_kv[0]
        unit = _Transformer(windings[0], windings[1], impedance_pu, kva[0], ratio)
        return [first | {"transformer": unit}]

    def _star(
        self,
        element: Element,
        first: Row,
        windings: list[Winding],
        rated_kv: list[float],
        legs: list[complex],
        kva: list[float],
    ) -> list[Row]:
        star = Winding(self.node(f"{element.name} star"), rated_kv[0])
        self.draft.approximated(
            "three-winding transformers, as three legs to a star node", element.name
        )
        rows = [first | {"to_node": star.node, "disconnector": "from", "protection": "breaker"}]
        rows[0]["transformer"] = _Transformer(windings[0], star, legs[0], kva[0], 1.0)
        for n in (1, 2):
            rows.append(
                {
                    "kind": "transformer",
                    "name": f"{element.name} {n + 1}",
                    "from_node": star.node,
                    "to_node": windings[n].node,
                    "capacity_kw": first["capacity_kw"] * kva[n] / kva[0],
                    "failure_rate_per_year": 0.0,  # it is one machine: its first leg fails for all
                    "protection": "none",
                    "disconnector": "to",
                    "transformer": _Transformer(
                        star, windings[n], legs[n], kva[0], rated_kv[n] / rated_kv[0]
                    ),
                }
            )
        return rows

    def _other(self, element: Element) -> list[Row]:
        row: Row = {
            "kind": "switch",
            "disconnector": "none",
            "resistance_ohm": 0.0,
            "reactance_ohm": 0.0,
        }
        if element.kind == "autotrans":
            high_kv, low_kv = numbers(self.dss, "kvs")[:2]
            self.draft.approximated("autotransformers, as ideal and unlimited", element.name)
            return [row | {"ratio": low_kv / high_kv}]
        if element.is_enabled and not element.is_open:
            phases = element.phases
            siemens = np.array(self.dss.CktElement.YPrim()).view(complex).reshape(2 * phases, -1)
            impedance_ohm = _sequence(np.linalg.pinv(-siemens[:phases, phases:])) * 3 / phases
            row |= {"resistance_ohm": impedance_ohm.real, "reactance_ohm": impedance_ohm.imag}
        return [row]

    def finish(self) -> None:
        self._spread_voltages()
        banks = defaultdict(list)
        bridged = {
            frozenset((r["from_node"], r["to_node"]))
            for r in self.rows
            if "transformer" in r and len(r["conductors"]) == 1
        }
        for row in self.rows:
            is_one_wire = "transformer" not in row and len(row["conductors"]) <= 1
            if is_one_wire and frozenset((row["from_node"], row["to_node"])) in bridged:
                # As a balanced branch it would short the taps of the open-delta bank beside it.
                self.draft.approximated("jumpers and neutrals, as part of their bank", row["name"])
                continue
            row.pop("ratio", None)
            if each := row.pop("transformer", None):
                ends = each.start, each.end
                row = (
                    transformer_row(
                        self.draft, row["name"], *ends, each.impedance_pu, each.base_kva
                    )
                    | row
                )
            banks[row["from_node"], row["to_node"], row["kind"], row["normally_open"]].append(row)
        for rows in banks.values():
            phases = [row.pop("conductors") for row in rows]
            # Units on different phases are one branch, not spares for each other.
            if len(rows) > 1 and sum(map(len, phases)) == len(set().union(*phases)):
                self.draft.approximated(
                    "banks of single-phase units, as one", *(r["name"] for r in rows)
                )
                rows = [_pooled(rows)]
            self.draft.feeders += rows

    def _spread_voltages(self) -> None:
        """Walk out from the sources, since a circuit need not give every bus a base voltage."""
        links, nodes = defaultdict(list), self.draft.nodes
        for row in self.rows:
            ratio = (
                row["transformer"].rated_ratio if "transformer" in row else row.get("ratio", 1.0)
            )
            links[row["from_node"]].append((row["to_node"], ratio))
            links[row["to_node"]].append((row["from_node"], 1 / ratio))
        queue = [node for node, _ in self.draft.supplies]
        for node in queue:
            for other, ratio in links[node]:
                if "voltage_kv" not in nodes[other]:
                    voltage_kv, base_kv = (
                        nodes[node]["voltage_kv"] * ratio,
                        self.base_kv.get(other, 0),
                    )
                    is_base = ratio != 1 and abs(base_kv / voltage_kv - 1) < 0.12
                    nodes[other]["voltage_kv"] = float(f"{base_kv if is_base else voltage_kv:.6g}")
                    queue.append(other)
        for name, row in nodes.items():
            if "voltage_kv" not in row:
                row["voltage_kv"] = self.base_kv.get(name) or nodes[queue[0]]["voltage_kv"]
                self.draft.assumed("the voltage of buses that no source reaches", name)


def _sequence(matrix: Any) -> Any:
    """The positive-sequence value of a phase matrix: mean self less mean mutual."""
    size = math.isqrt(np.size(matrix))
    own = np.trace(np.reshape(matrix, (size, size)))
    return (own / size - (np.sum(matrix) - own) / max(size * (size - 1), 1)).item()


def _pooled(rows: list[Row]) -> Row:
    pooled = dict(
        rows[0], protection=next((r["protection"] for r in rows if r["protection"]), None)
    )
    for field in ("resistance_ohm", "reactance_ohm"):
        pooled[field] = sum(row[field] for row in rows) / len(rows) ** 2
    for field in ("capacity_kw", "ampacity_a", "capacitance_nf", "failure_rate_per_year"):
        values = [row.get(field) for row in rows]
        pooled[field] = None if None in values else sum(values)  # type: ignore[arg-type]
    if "tap_ratio" in pooled:
        pooled["tap_ratio"] = len(rows) / sum(1 / row["tap_ratio"] for row in rows)
    return pooled
