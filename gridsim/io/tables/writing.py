"""Writing tables."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from gridsim.io.tables.cells import protect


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
    if isinstance(cell, list):
        return " ".join(map(str, cell))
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
