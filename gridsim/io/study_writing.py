"""Writing studies."""

import os
from pathlib import Path

import pandas as pd
import tomlkit

from gridsim.core.checks import field_types
from gridsim.core.errors import InputError
from gridsim.core.files import write_files
from gridsim.io.convert import unstructure
from gridsim.io.measured.series import literal_settings, uses_of
from gridsim.io.measured.zones import zone_names
from gridsim.io.study_file import (
    FORMAT,
    STUDY_FILE,
    TABLES,
    bundled_studies,
    find_study,
    load_study,
)
from gridsim.io.tables.writing import frame_bytes, table_bytes
from gridsim.model.study import Study


def copy_study(study: str | os.PathLike[str], folder: Path, overwrite: bool) -> list[Path]:
    """Copy a bundled study with its comments, or save any other afresh with all its tables."""
    if (file := find_study(study)) not in bundled_studies().values():
        return save_study(load_study(file), folder, overwrite=overwrite)
    files = [file, *sorted(file.parent.glob("*.csv"))]
    return write_files({folder / each.name: each.read_bytes() for each in files}, overwrite)


def save_study(
    study: Study, folder: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Path]:
    """Write ``study.toml`` and its CSV tables into a folder, and return the files written.

    A path that ends in ``.toml`` names the study file itself.
    """
    path = Path(folder) if Path(folder).suffix == ".toml" else Path(folder) / STUDY_FILE
    prefix = "" if path.name == STUDY_FILE else f"{path.stem}-"
    network = unstructure(study.network)
    document = tomlkit.document()
    document.update(format=FORMAT, name=study.name)
    document.update({key: value for key, value in network.items() if key not in TABLES})
    if study.power_flow != "dc":
        document["power_flow"] = study.power_flow
    if study.voltage_limits_pu:
        document["voltage_limits_pu"] = unstructure(study.voltage_limits_pu)
    if study.momentary_h:
        document["momentary_h"] = study.momentary_h
    files: dict[Path, str | bytes] = {}
    for name, kind in TABLES.items():
        rows = network.get(name, ())
        if any("type" in row for row in rows):  # a subclass's fields may not fit in cells
            document[name] = rows
        elif lost := {key for row in rows for key in row} - field_types(kind).keys():
            raise InputError(
                f"{name}, {min(lost)}: a file cannot keep a field of a {kind.__name__} subclass; "
                "only feeders, loads, technologies and policies may have their own"
            )
        elif rows:
            header = [key for key in field_types(kind) if any(key in row for row in rows)]
            header.sort(key=lambda key: key not in ("name", "node", "from_node", "to_node"))
            cells = ([row.get(key) for key in header] for row in rows)
            document[name] = f"{prefix}{name}.csv"
            files[path.with_name(f"{prefix}{name}.csv")] = table_bytes(header, cells, ".csv")
    if series := study.timeseries:
        frame = series.to_frame()
        frame.index = pd.Index([time.isoformat(" ") for time in series.times], name="time")
        files[path.with_name(f"{prefix}timeseries.csv")] = frame_bytes(
            frame.reset_index(allow_duplicates=True)
        )
        entry = document["timeseries"] = tomlkit.inline_table()
        entry["file"] = f"{prefix}timeseries.csv"
        if str(series.times.tz) in zone_names():
            entry["time_zone"] = str(series.times.tz)
        users = *study.network.loads, *study.technologies.values(), study.economics, study.weather
        entry.update(literal_settings(series, uses_of(users)))
    if study.assumptions:
        document.add(tomlkit.nl())
        document.add(tomlkit.comment("Not facts: replace each with your own data, then delete it."))
        document["assumptions"] = tomlkit.item(list(study.assumptions)).multiline(True)
    for section in (
        "planning",
        "economics",
        "weather",
        "profiles",
        "damage",
        "technologies",
        "upgrades",
        "candidates",
    ):
        if data := unstructure(getattr(study, section)):
            document[section] = data
    return write_files({path: tomlkit.dumps(document)} | files, overwrite)
