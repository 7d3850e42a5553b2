"""An OpenDSS circuit in an engine of its own, with its editor, shell and reports off."""

import codecs
import contextlib
import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

from gridsim.core.errors import InputError, import_extra
from gridsim.io.tables.text import check_readable

_PERMISSIONS = ("AllowEditor", "AllowDOScmd", "AllowChangeDir", "AllowForms")
_REPORTS = {
    *("show", "export", "plot", "save", "dump", "visualize", "fileedit", "formedit", "alignfile"),
    *("closedi", "di_plot", "comparecases", "yearlycurves", "exportoverloads", "exportvviolations"),
    *("cvrtloadshapes", "vdiff", "distribute", "rephase", "help", "top", "relcalc", "estimate"),
}
_MOST_NESTING = 30


@contextlib.contextmanager
def open_circuit(path: Path) -> Iterator[Any]:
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
            _run_script(dss, path.resolve(), library.DSSException)
            dss.Basic.DataPath(scratch)  # whatever our own solve may log
            if not dss.Basic.NumCircuits():
                raise InputError(f"{path}: defines no circuit; import the master file")
            dss.Text.Command("makebuslist")
            yield dss
        except library.DSSException as error:
            raise InputError(f"{path}: OpenDSS says: {error}") from None


def _run_script(dss: Any, path: Path, failure: type[Exception], depth: int = 0) -> None:
    """Hand OpenDSS the lines that build a circuit.

    Left to itself, it would write reports over files beside the script, and a solve could trip a
    relay that we would then take for an open switch.
    """
    if depth > _MOST_NESTING:
        raise InputError(f"{path}: redirects to itself, or nests over {_MOST_NESTING} files deep")
    check_readable(path)
    data, folder, is_comment = path.read_bytes(), path.parent, False
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    verbs = [dss.Executive.Command(n).lower() for n in range(1, dss.Executive.NumCommands() + 1)]
    dss.Basic.DataPath(str(folder))
    for number, line in enumerate(
        re.split(r"\r\n?|\n", data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")), 1
    ):
        if is_comment or line.lstrip().startswith("/*"):
            is_comment = "*/" not in line
            continue
        word = re.match(r"\s*([a-z_]+)(?![^\s,!/])", line, re.IGNORECASE)
        verb = word and word[1].lower()
        if verb and verb not in verbs:  # OpenDSS takes abbreviations
            verb = next((each for each in verbs if each.startswith(verb)), verb)
        try:
            if verb in ("redirect", "compile"):
                target = _script_named(dss, line, Path(dss.Basic.DataPath()))
                _run_script(dss, target, failure, depth + 1)
                folder = target.parent if verb == "compile" else folder
                dss.Basic.DataPath(str(folder))
            elif verb == "solve":
                dss.Text.Command(f"set {line[word.end() :]}")  # type: ignore[union-attr]
            elif verb not in _REPORTS:
                dss.Text.Command(line)
        except failure as error:
            raise InputError(f"{path}, line {number}: OpenDSS says: {error}") from None


def _script_named(dss: Any, line: str, folder: Path) -> Path:
    dss.Parser.CmdString(line)
    dss.Parser.NextParam()
    dss.Parser.NextParam()
    target = folder / dss.Parser.StrValue().replace("\\", "/")
    # Scripts written on Windows are careless of letter case, and may leave out the ending.
    wanted = {target.name.lower(), f"{target.name}.dss".lower()}
    alike = (each for each in target.parent.glob("*") if each.name.lower() in wanted)
    return target if target.is_file() else next(alike, target)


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
