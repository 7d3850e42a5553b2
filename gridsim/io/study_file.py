"""Reading a study in format 1."""

import contextlib
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from gridsim.core.checks import collecting, field_types
from gridsim.core.errors import Fault, InputError, refuse, unknown
from gridsim.io.convert import Builder, Where, table_keys
from gridsim.io.measured.series import daily_profiles, measured_series
from gridsim.io.tables.reading import Table, TableOptions, read_table, squash
from gridsim.io.tables.text import read_text
from gridsim.model.damage import DamageFunction
from gridsim.model.economics import Economics
from gridsim.model.feeder import Feeder
from gridsim.model.network import MAX_NODES, Load, Network, Node, Source
from gridsim.model.plan import Candidate
from gridsim.model.planning import Planning
from gridsim.model.source import PowerSource
from gridsim.model.study import Study
from gridsim.model.technologies.supply import Generator
from gridsim.model.timeseries import TimeSeries, joined
from gridsim.model.upgrade import Upgrade
from gridsim.model.weather import Weather

FORMAT = 1
STUDY_FILE = "study.toml"
TABLES: dict[str, type] = {"nodes": Node, "feeders": Feeder, "loads": Load, "sources": Source}
_KEYS = {"format", "tables", *field_types(Network), *field_types(Study)} - {"network"}


def bundled_studies() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel holds the scenarios inside the package; a checkout has them beside it.
    folder = (
        package / "scenarios" if (package / "scenarios").is_dir() else package.parent / "scenarios"
    )
    return {file.parent.name: file for file in sorted(folder.glob(f"*/{STUDY_FILE}"))}


def find_study(study: str | os.PathLike[str]) -> Path:
    path, bundled = Path(study), bundled_studies()
    if (path / STUDY_FILE).exists():
        return path / STUDY_FILE
    if str(study) in bundled and not path.is_file():
        return bundled[str(study)]
    if path.is_dir():
        raise InputError(f"{path}: has no {STUDY_FILE}; name the .toml file, or run gridsim new")
    if not path.exists() and not path.suffix:
        raise InputError(
            f"{unknown('study', str(study), bundled)} (or give a folder or a .toml file)"
        )
    return path


def load_study(study: str | os.PathLike[str]) -> Study:
    """Read a study: a bundled name (``ieee13``, ``rbts2``), a folder or a ``.toml`` file.

    Raises one ``InputError`` that lists every fault, by file, row and field.
    """
    return _StudyReader(find_study(study)).read()


def read_document(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "" if path.suffix == ".toml" else ". To convert a network, use gridsim import"
        raise InputError(f"{path}: is not valid TOML: {error}{hint}") from None
    found = document.get("format", FORMAT)
    if found != FORMAT or isinstance(found, bool):
        raise InputError(
            f"{path}, format: is {found!r}, and this gridsim reads format {FORMAT}; "
            "correct it, or upgrade gridsim"
        )
    return document


class _StudyReader:
    def __init__(self, path: Path) -> None:
        self.path, self.file = path, path.name
        self.document = read_document(path)
        self.builder = Builder()
        self.places: dict[Where, Where] = {}  # where each row of the network stands in its file
        self.is_whole = True  # if a table is lost, references into it cannot be checked
        self.options = self._section(TableOptions, "tables")

    def read(self) -> Study:
        document, builder = self.document, self.builder
        if "format" not in document:
            builder.report((self.file, "format"), f"is missing; add the line format = {FORMAT}")
        for key in [key for key in document if key not in _KEYS]:
            builder.report((self.file, key), unknown("key", key, _KEYS))
        tables: dict[str, Any] = {name: self._rows(name, kind) for name, kind in TABLES.items()}
        technologies = self._named(PowerSource, "technologies", Generator(rated_kw=0))
        wanted = {load.profile for load in tables["loads"]} | set(_texts(document))
        spelling = {squash(name): name for name in wanted if name}
        parts: dict[str, Any] = {
            "name": self.path.resolve().parent.name,
            "technologies": technologies,
            "upgrades": self._named(Upgrade, "upgrades", Upgrade(set={"note": "?"})),
            "damage": self._named(
                DamageFunction, "damage", DamageFunction(duration_h=[1], cost_per_kw=[0])
            ),
            "candidates": self._named(Candidate, "candidates", Candidate()),
            "economics": self._section(Economics, "economics"),
            "weather": self._section(Weather, "weather"),
            "planning": self._section(Planning, "planning"),
            "profiles": self._profiles(wanted, spelling),
            "timeseries": self._timeseries(wanted, spelling),
            **self._plain(
                Study, "name", "assumptions", "power_flow", "voltage_limits_pu", "momentary_h"
            ),
        }
        with collecting() as found:
            network = Network(
                **tables,
                **self._plain(
                    Network, "voltage_kv", "islanding", "split_restoration", "frequency_hz"
                ),
            )
            study = Study(network=network, **parts)
        if self.is_whole:
            builder.report_all(map(self._placed, found))
        refuse(builder.faults)
        return study

    def _placed(self, fault: Fault) -> Fault:
        if fault.where[:2] in self.places:
            return Fault((*self.places[fault.where[:2]], *fault.where[2:]), fault.message)
        return fault.inside(self.file)

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.builder.report_all(error.faults)
            self.is_whole = False

    def _plain(self, cls: type, *keys: str) -> dict[str, Any]:
        values = {
            key: self.builder.value(self.document[key], field_types(cls)[key], (self.file, key))
            for key in keys
            if key in self.document
        }
        return {key: value for key, value in values.items() if value is not None}

    def _section(self, cls: Any, key: str) -> Any:
        return self.builder.build(cls, self.document.get(key, {}), (self.file, key)) or cls()

    def _named(self, cls: type, key: str, stand_in: Any) -> dict[str, Any]:
        entries = self.document.get(key, {})
        if not isinstance(entries, Mapping):
            self.builder.report((self.file, key), f"give one table for each, as [{key}.NAME]")
            return {}
        return {
            name: self.builder.build(cls, entry, (self.file, key, name)) or stand_in
            for name, entry in entries.items()
        }

    def _table(self, entry: Any, role: str, keys: Any = ()) -> tuple[Table, TableOptions]:
        entry = {"file": entry} if isinstance(entry, str) else entry
        own = self.builder.build(TableOptions, entry, (self.file, role))
        if own is None or own.file is None:
            raise InputError(f'{self.file}, {role}: give a file name, or {{ file = "..." }}')
        given = {key: value for key, value in attrs.asdict(own).items() if value is not None}
        with collecting():
            options = attrs.evolve(self.options, **given)
        path = self.path.parent / own.file.replace("\\", "/")
        return read_table(path, options, role, keys), options

    def _rows(self, name: str, kind: type) -> list[Any]:
        entry, rows = self.document.get(name, []), []
        with self._surviving():
            if isinstance(entry, list):
                for number, row in enumerate(entry):
                    where = self.file, name, f"row {number + 1}"
                    row = {"name": row} if kind is Node and not isinstance(row, dict) else row
                    rows.append((where, self.builder.build(kind, row, where)))
            else:
                table, options = self._table(entry, name, table_keys(kind))
                if len(table.row_numbers) > 2 * MAX_NODES:
                    raise InputError(
                        f"{table.source}: has over {2 * MAX_NODES:,} rows, and a network may have "
                        f"{MAX_NODES:,} nodes; study it in parts"
                    )
                rows += self.builder.rows(kind, table, options.decimal)  # type: ignore[arg-type]
        built = [(where, part) for where, part in rows if part is not None]
        self.places |= {(name, number): where for number, (where, _) in enumerate(built)}
        return [part for _, part in built]

    def _profiles(self, wanted: set[Any], spelling: dict[str, str]) -> dict[str, Any]:
        entry = self.document.get("profiles", {})
        if isinstance(entry, dict) and not isinstance(entry.get("file"), str):
            return {
                name: self.builder.value(day, tuple[float, ...], (self.file, "profiles", name))
                or ()
                for name, day in entry.items()
            }
        with self._surviving():
            columns = daily_profiles(*self._table(entry, "profiles"))
            return {_respelt(name, wanted, spelling): day for name, day in columns.items()}
        return {}

    def _timeseries(self, wanted: set[Any], spelling: dict[str, str]) -> TimeSeries | None:
        entries, tables = self.document.get("timeseries", []), []
        for entry in entries if isinstance(entries, list) else [entries]:
            with self._surviving():
                tables.append(table := measured_series(*self._table(entry, "timeseries")))
                table.frame.columns = [_respelt(name, wanted, spelling) for name in table.frame]
        with self._surviving():
            return joined(tables) if tables else None
        return None


def _respelt(header: str, wanted: set[Any], spelling: dict[str, str]) -> str:
    """A profile's header as the study spells it, whatever its letter case and spaces."""
    return header if header in wanted else spelling.get(squash(header), header)


def _texts(data: Any) -> Iterator[str]:
    """The values that could name a profile."""
    if isinstance(data, dict):
        for key, value in data.items():
            if isinstance(value, str) and key not in (
                "name",
                "type",
                "power_flow",
                "file",
                "sheet",
                *TABLES,
            ):
                yield value
            elif isinstance(value, dict):
                yield from _texts(value)
