"""Importing an OpenDSS circuit as its balanced equivalent."""

import contextlib
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from gridsim.io.importers.assumptions import complete
from gridsim.io.importers.draft import Draft
from gridsim.io.importers.dss_branches import Branches
from gridsim.io.importers.dss_circuit import Element, numbers, open_circuit
from gridsim.model.names import as_name
from gridsim.model.study import Study
from gridsim.model.technologies.solar import SolarPV
from gridsim.model.technologies.storage import Storage

_DEVICES = {"fuse": "fuse", "recloser": "breaker", "relay": "breaker"}
_BRANCHES = ("line", "transformer", "autotrans", "reactor", "capacitor")


def read_opendss(path: Path) -> Study:
    with open_circuit(path) as dss:
        return _Importer(dss).read()


class _Importer:
    def __init__(self, dss: Any) -> None:
        self.dss = dss
        self.draft = Draft(dss.Circuit.Name(), dss.Circuit.NumBuses(), dss.Solution.Frequency())
        limits_pu = dss.Settings.NormVminpu(), dss.Settings.NormVmaxpu()
        if limits_pu != (0.95, 1.05):  # OpenDSS's defaults, which the file did not choose
            self.draft.voltage_limits_pu = limits_pu
        self.by_kind: dict[str, list[str]] = defaultdict(list)
        for name in dss.Circuit.AllElementNames():
            self.by_kind[name.lower().partition(".")[0]].append(name)

    def elements(self, kind: str) -> Any:
        """Each element of a class, which is the active one while it is handled."""
        for name in self.by_kind.pop(kind, []):
            self.dss.Circuit.SetActiveElement(name)
            element = Element.active(self.dss)
            is_branch = kind in _BRANCHES and len(set(element.buses)) > 1
            is_off = not element.is_enabled or (element.is_open and kind not in _DEVICES)
            if is_off and not is_branch:
                self.draft.skipped("parts that are disabled or switched off", element.name)
            else:
                yield element

    def node(self, element: Element) -> str:
        return self.branches.node(element.buses[0])

    def read(self) -> Study:
        draft, dss = self.draft, self.dss
        protection = self.protection()
        self.solve()
        if dss.Solution.Year():
            draft.skipped("load growth: the loads are those of the base year")
        self.branches = Branches(dss, draft)
        for source in self.elements("vsource"):
            (base_kv,), (voltage_pu,) = numbers(dss, "basekv"), numbers(dss, "pu")
            node = self.node(source)
            draft.nodes[node]["voltage_kv"] = base_kv * (math.sqrt(3) if source.phases == 1 else 1)
            if node not in dict(draft.supplies):
                draft.supplies.append((node, voltage_pu))
            draft.skipped("the impedance of voltage sources", source.name)
        shunts = []
        for kind in _BRANCHES:
            for element in self.elements(kind):
                if len(set(element.buses)) > 1:
                    self.branches.add(element, protection.get(element.name))
                else:
                    shunts.append((element, self.shunt_kvar_per_kv2(element)))
        self.branches.finish()
        for element, kvar_per_kv2 in shunts:
            voltage_kv = draft.nodes[self.node(element)].get("voltage_kv") or 0.0
            draft.add_shunt(self.node(element), kvar_per_kv2 * voltage_kv**2)
        self.loads()
        self.sources()
        draft.approximated("the circuit, as a balanced one with each branch's phases pooled")
        for kind, names in self.by_kind.items():
            if kind in ("regcontrol", "capcontrol", "swtcontrol"):
                draft.approximated(
                    "taps and switches, as fixed where their controls left them", *names
                )
            else:
                draft.skipped("parts that have no counterpart here", *names)
        return complete(draft)

    def protection(self) -> dict[str, str]:
        """The device on each branch. Each is taken out of the circuit, lest a solve trip it."""
        devices, names = {}, []
        for kind, device in _DEVICES.items():
            for element in self.elements(kind):
                value = self.dss.Properties.Value
                branch = (value("switchedobj") or value("monitoredobj")).lower()
                devices[branch] = device
                names.append(element.name)
                if branch.partition(".")[0] in _BRANCHES:
                    self.draft.approximated(
                        "protective devices, as perfectly coordinated and at the supply end",
                        element.name,
                    )
                else:
                    self.draft.skipped("protective devices that are not on a branch", element.name)
        # To disable a device also closes its branch, so an open one is opened again.
        commands = [f"disable {name}" for name in names]
        for branch in devices:
            if self.dss.Circuit.SetActiveElement(branch) >= 0 and Element.active(self.dss).is_open:
                commands.append(f"open {branch} 1")
        for command in commands:
            self.dss.Text.Command(command)
        return devices

    def solve(self) -> None:
        """Let regulators and capacitor controls settle."""
        has_converged = False
        with contextlib.suppress(Exception):  # OpenDSS raises when its controls do not settle
            self.dss.Text.Command("solve mode=snapshot")
            has_converged = self.dss.Solution.Converged()
        if not has_converged:
            self.draft.approximated("taps, as they stood when OpenDSS failed to converge")

    def shunt_kvar_per_kv2(self, element: Element) -> float:
        """Reactive power given at a balanced line voltage of 1 kV, from the admittance matrix."""
        if element.kind not in ("capacitor", "reactor"):
            self.draft.skipped("branches with both ends on one bus", element.name)
            return 0.0
        nodes = np.array(self.dss.CktElement.NodeOrder())
        volts = (
            np.where((nodes >= 1) & (nodes <= 3), np.exp(-2j * np.pi * nodes / 3), 0)
            * 1000
            / 3**0.5
        )
        siemens = np.array(self.dss.CktElement.YPrim()).view(complex).reshape(len(nodes), -1)
        return float(-(volts @ (siemens @ volts).conj()).imag / 1000)

    def loads(self) -> None:
        dss, draft = self.dss, self.draft
        for load in self.elements("load"):
            (power_kw,), (kvar,) = numbers(dss, "kw"), numbers(dss, "kvar")
            status, customers = dss.Properties.Value("status").lower(), numbers(dss, "numcust")[0]
            scale = dss.Solution.LoadMult() if status == "variable" else 1.0
            if load.given.get("model", 1) not in (1, "ConstantPQ"):
                draft.approximated("loads that vary with voltage, as constant power", load.name)
            draft.add_load(
                load.name,
                self.node(load),
                scale * power_kw,
                scale * kvar,
                customers=int(customers) if "numcust" in load.given else None,
                profile=None if status == "fixed" else self.profile(load),
            )

    def profile(self, load: Element) -> str | None:
        if load.given.get("yearly") or load.given.get("duty"):
            self.draft.skipped("yearly and duty load shapes; add them as timeseries", load.name)
        if not (name := load.given.get("daily")):
            return None
        shapes = self.dss.LoadShape
        shapes.Name(name)
        values = np.array(shapes.PMult())
        if (
            shapes.UseActual()
            or len(values) % 24
            or not math.isclose(len(values) * shapes.HrInterval(), 24)
        ):
            self.draft.skipped(
                "daily shapes that are not multipliers over 24 even hours", load.name
            )
            return None
        if len(values) > 24:
            self.draft.approximated("daily shapes, by their hourly means", name)
        self.draft.profiles[as_name(name)] = values.reshape(24, -1).mean(axis=1).tolist()
        return as_name(name)

    def sources(self) -> None:
        draft = self.draft

        def number(name: str) -> float:
            return numbers(self.dss, name)[0]

        for each in self.elements("generator"):
            is_fixed = self.dss.Properties.Value("status").lower() == "fixed"
            scale = 1.0 if is_fixed else self.dss.Solution.GenMult()
            draft.add_generator(
                each.name, self.node(each), scale * number("kw"), scale * number("kvar")
            )
        for each in self.elements("pvsystem"):
            draft.add_source(
                each.name, self.node(each), SolarPV, rated_kw=min(number("pmpp"), number("kva"))
            )
            draft.approximated(
                "PV, as rated at the lesser of Pmpp and kVA, under our weather", each.name
            )
        for each in self.elements("storage"):
            reserve = number("%reserve") / 100
            held = (number("%stored") / 100 - reserve) / max(1 - reserve, 1e-9)
            draft.add_source(
                each.name,
                self.node(each),
                Storage,
                rated_kw=number("kwrated"),
                energy_kwh=number("kwhrated") * (1 - reserve) * number("%effdischarge") / 100,
                efficiency=number("%effcharge") * number("%effdischarge") / 1e4,
                initial_fraction=min(max(held, 0.0), 1.0),
            )
            draft.approximated("storage, as a backup reserve with no idling losses", each.name)
