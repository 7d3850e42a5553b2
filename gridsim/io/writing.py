"""Writing tables and studies."""

import csv
import io
import os
import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import tomlkit

from gridsim.core.checks import field_types
from gridsim.core.files import check_free, write_atomically
from gridsim.io.cells import protect
from gridsim.io.convert import unstructure
from gridsim.io.study_file import (
    FORMAT,
    STUDY_FILE,
    TABLES,
    bundled_studies,
    find_study,
    load_study,
)
from gridsim.model.study import Study


def table_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]], suffix: str) -> bytes:
    """A CSV file or an xlsx workbook in which text stays text."""
    if suffix.lower() == ".xlsx":
        return _workbook([header, *rows])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, r) for r in [header, *rows])
    # Without a byte-order mark, Excel reads accents in the wrong code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def frame_bytes(frame: pd.DataFrame) -> bytes:
    return table_bytes(list(frame.columns), frame.itertuples(index=False), ".csv")


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, bool):
        return str(cell).lower()
    return protect(cell) if isinstance(cell, str) else cell


def _workbook(rows: Iterable[Sequence[Any]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = book.active.cell(number, column, value)
            if isinstance(value, str):
                cell.data_type, cell.number_format = "s", "@"
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def write_files(files: Mapping[Path, str | bytes], overwrite: bool) -> list[Path]:
    """Write all of them or, if one is in the way, none."""
    check_free(files, overwrite)
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)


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
    files: dict[Path, str | bytes] = {}
    for name, kind in TABLES.items():
        if rows := network.get(name):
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
        if str(series.times.tz) in zoneinfo.available_timezones():
            entry["time_zone"] = str(series.times.tz)
    if study.assumptions:
        document.add(tomlkit.nl())
        document.add(tomlkit.comment("Not facts: replace each with your own data, then delete it."))
        document["assumptions"] = tomlkit.item(list(study.assumptions)).multiline(True)
    for section in ("economics", "weather", "profiles", "technologies", "candidates"):
        if data := unstructure(getattr(study, section)):
            document[section] = data
    return write_files({path: tomlkit.dumps(document)} | files, overwrite)
