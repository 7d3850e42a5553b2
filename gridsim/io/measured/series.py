"""Daily profiles and measured series from tables."""

import datetime
import re
import zoneinfo
from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from gridsim.core.errors import Fault, InputError, refuse, unknown
from gridsim.io.tables.cells import Cells, as_text
from gridsim.io.tables.reading import Table, TableOptions, squash
from gridsim.model.timeseries import Measured

_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d\d)(?!\d),?")
_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)?\s*(Z|UTC|[-+]\d\d(:?\d\d)?)$")
_CLOCKS = ("time", "timestamp", "datetime", "date")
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


def measured_series(table: Table, options: TableOptions) -> Measured:
    """The table indexed by its time column, or its date and time columns, or else its first."""
    clocks = [name for name in table.columns if squash(name) in _CLOCKS] or [*table.columns][:1]
    clock, names = " ".join(clocks), [name for name in table.columns if name not in clocks]
    if len(clocks) > 1:
        clocks.sort(key=lambda name: squash(name) != "date")
        parts = zip(*(table.columns[name] for name in clocks), strict=True)
        joined = [
            " ".join([str(day).removesuffix(" 00:00:00"), *map(str, rest)]) for day, *rest in parts
        ]
        table = attrs.evolve(table, columns=table.columns | {clock: joined})
    if not names or len(table.row_numbers) < 2:
        raise InputError(f"{table.source}: needs a column of times, then values, and two rows")
    frame = pd.DataFrame(_numbers(table, names, options.decimal), _times(table, clock, options))
    return Measured(frame, table.source, table.row_numbers)


def _times(table: Table, clock: str, options: TableOptions) -> pd.DatetimeIndex:
    def complain(bad: np.ndarray, problem: str) -> None:
        refuse(
            Fault((*table.place(int(n)), clock), f"{table.columns[clock][n]!r} {problem}")
            for n in np.flatnonzero(bad)[:_MOST_PLACES]
        )

    texts = _year_first([str(cell) for cell in table.columns[clock]], table, clock, options)
    offsets = [found and found[2] for found in map(_OFFSET.search, texts)]
    has_offset = np.array([offset is not None for offset in offsets])
    complain(has_offset != has_offset[0], "and the first row differ: only one has a UTC offset")
    complain(
        np.array([not re.search(r"\d{4}\D|\D\d{4}|^\d{8}T", text) for text in texts]),
        "is not a date and time; write it as 2024-01-31 13:00",
    )
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if times.hasnans:
        times = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    complain(times.isna(), "is not a date and time; write it as 2024-01-31 13:00")
    times = times.round("s")  # a spreadsheet holds times as fractions of a day

    zone = options.time_zone
    if zone and zone not in (zones := zoneinfo.available_timezones()):
        raise InputError(f"{table.source}, time_zone: {unknown('time zone', zone, zones)}")
    if has_offset[0]:
        return times.tz_convert(zone or _zone_of(times, texts, offsets, table))
    times = times.tz_localize(None)
    if not zone:
        return times
    # In the hour that autumn repeats, the first of two equal timestamps is summer time.
    local = times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="NaT")
    complain(
        local.isna(),
        f"does not exist in {zone}, where the clocks went forward. "
        "If the data ignores daylight saving, leave time_zone out",
    )
    return local


def _year_first(texts: list[str], table: Table, clock: str, options: TableOptions) -> list[str]:
    """Rewrite dates such as 31/01/2024, after finding out whether the day comes first."""
    dates = [_DAY_AND_MONTH.match(text) for text in texts]
    pairs = [(int(date[1]), int(date[2])) for date in dates if date]
    if (day_first := options.day_first) is None:
        day_first, month_first = (any(pair[n] > 12 for pair in pairs) for n in (0, 1))
        unclear = next((n for n, d in enumerate(dates) if d and int(d[1]) != int(d[2])), None)
        if day_first == month_first and unclear is not None:
            message = (
                f"{texts[unclear]!r} could have the day or the month first; "
                "set day_first = true or false for this file, or under [tables]"
            )
            raise InputError([Fault((*table.place(unclear), clock), message)])

    def rewrite(text: str, date: re.Match[str] | None) -> str:
        if not date:
            return text
        day, month = (date[1], date[2]) if day_first else (date[2], date[1])
        year = date[3] if len(date[3]) == 4 else datetime.datetime.strptime(date[3], "%y").year
        return f"{year}-{month:0>2}-{day:0>2}{text[date.end() :]}"

    return list(map(rewrite, texts, dates))


def _zone_of(
    times: pd.DatetimeIndex, texts: list[str], offsets: list[str | None], table: Table
) -> datetime.tzinfo:
    """A zone that has the file's own offsets, so that local hours are as written."""
    changes = [n for n in range(1, len(texts)) if offsets[n] != offsets[n - 1]]
    if not changes:
        return datetime.timezone(pd.Timestamp(texts[0]).utcoffset())
    probes = {0, len(texts) - 1, *changes, *(n - 1 for n in changes)}
    wanted = {times[n].to_pydatetime(): pd.Timestamp(texts[n]).utcoffset() for n in probes}
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        if all(time.astimezone(zone).utcoffset() == offset for time, offset in wanted.items()):
            return zone
    raise InputError(f"{table.source}: its UTC offsets fit no time zone; set time_zone")
