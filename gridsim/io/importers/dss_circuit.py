"""An OpenDSS circuit in an engine of its own, with its editor, shell and reports off."""

import contextlib
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

from gridsim.core.errors import InputError, import_extra
from gridsim.io.importers.dss_script import Script

_PERMISSIONS = ("AllowEditor", "AllowDOScmd", "AllowChangeDir", "AllowForms")


@contextlib.contextmanager
def open_circuit(path: Path, encoding: str | None) -> Iterator[Script]:
    library = import_extra("opendssdirect", "opendss")
    with contextlib.ExitStack() as stack:
        # These settings belong to the process, so they go off before an engine is made.
        for name in _PERMISSIONS:
            setting = getattr(library.Basic, name)
            stack.callback(setting, setting())
            setting(False)
        dss = library.NewContext()
        for name in _PERMISSIONS:
            getattr(dss.Basic, name)(False)
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(dss.Basic.ClearAll)
        try:
            script = Script(dss, library.DSSException, encoding, Path(scratch))
            script.run(path.resolve())
            dss.Basic.DataPath(scratch)  # whatever our own solve may log
            if not dss.Basic.NumCircuits():
                raise InputError(f"{path}: defines no circuit; import the master file")
            dss.Text.Command("makebuslist")
            yield script
        except library.DSSException as error:
            raise InputError(f"{path}: OpenDSS says: {error}") from None


@attrs.frozen
class Element:
    """The active element of an engine."""

    name: str  # with its class, in lower case: line.l1
    buses: list[str]
    conductors: list[list[int]]  # at each terminal; 0 is the ground
    phases: int
    is_enabled: bool
    is_open: bool
    given: dict[str, Any]  # the properties that the file set, as against OpenDSS's defaults

    @classmethod
    def active(cls, dss: Any) -> "Element":
        element = dss.CktElement
        terminals = [bus.lower().split(".") for bus in element.BusNames()]
        phases = element.NumPhases()
        return cls(
            name=element.Name().lower(),
            buses=[bus for bus, *_ in terminals],
            conductors=[
                list(map(int, rest)) or list(range(1, phases + 1)) for _, *rest in terminals
            ],
            phases=phases,
            is_enabled=element.Enabled(),
            is_open=any(
                all(element.IsOpen(terminal, phase) for phase in range(1, phases + 1))
                for terminal in range(1, len(terminals) + 1)
            ),
            given=given_properties(dss),
        )

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


def given_properties(dss: Any) -> dict[str, Any]:
    return {key.lower(): value for key, value in json.loads(dss.Element.ToJSON()).items()}


def numbers(dss: Any, name: str) -> list[float]:
    """A property of the active element that holds one number or a list of them."""
    text = dss.Properties.Value(name).strip("[]() ")
    return [float(word) for word in text.replace(",", " ").split()]
