"""Daily profiles from a table."""

import re
from collections.abc import Iterable

from gridsim.core.errors import Fault, InputError, refuse
from gridsim.io.tables.cells import Cells, as_text
from gridsim.io.tables.reading import Table, TableOptions, squash

_MOST_PLACES = 10


def _numbers(table: Table, names: Iterable[str], decimal: str | None) -> dict[str, list[float]]:
    names = list(names)
    cells, faults = Cells(table, names, decimal), []
    columns: dict[str, list[float]] = {}
    for name in names:
        values = columns[as_text(name, table)] = []
        found = []
        for index, cell in enumerate(table.columns[name]):
            try:
                if cell is None:
                    raise ValueError("is empty; fill the gap")
                values.append(cells.number(cell))
            except ValueError as error:
                found.append(Fault((*table.place(index), name), str(error)))
        faults += found[:_MOST_PLACES]
    refuse(faults)
    return columns


def daily_profiles(table: Table, options: TableOptions) -> dict[str, list[float]]:
    """One profile for each column. A column called ``hour`` only confirms the order."""
    clock = next((name for name in table.columns if squash(name) in ("hour", "time")), None)
    if clock:
        hours = [re.match(r"\d*", str(cell))[0] for cell in table.columns[clock]]  # type: ignore[index]
        if [int(hour or -1) for hour in hours] not in (list(range(24)), list(range(1, 25))):
            raise InputError(
                f"{table.source}, {clock}: must run from 0 to 23 in order. "
                "Give measured data as timeseries, not as profiles"
            )
    return _numbers(table, (name for name in table.columns if name != clock), options.decimal)
