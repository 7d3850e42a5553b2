"""The text of a timestamp for each value in a file, however its columns tell the time."""

import re

import numpy as np
import pandas as pd

from gridsim.core.arrays import Bools
from gridsim.core.errors import InputError, warn
from gridsim.io.measured.options import SeriesOptions
from gridsim.io.measured.scanning import Scan, Texts
from gridsim.io.measured.stamps import NOT_A_TIME, localised, parsed, with_offsets
from gridsim.io.measured.zones import Zone

_YEAR_STARTS = {8760: "2023-01-01", 8784: "2024-01-01"}


def stamp_texts(
    scan: Scan, options: SeriesOptions, zones: list[Zone]
) -> tuple[Texts, Bools | None]:
    """And, if the file numbers each day's periods, which texts lie past the end of their day."""
    outline, columns = scan.outline, [scan.texts[n] for n in scan.outline.clock]
    if outline.kind == "bare":
        return _counted(scan, options, zones), None
    codes, parts = columns[0].codes, [[each] for each in columns[0].values]
    for column in columns[1:]:
        count = len(column.values)
        codes, pairs = pd.factorize(codes.astype(np.int64) * count + column.codes)
        parts = [[*parts[pair // count], column.values[pair % count]] for pair in pairs]
    dated = 3 if outline.kind == "parts" or (outline.intervals and len(columns) == 3) else 1
    if times := list(outline.intervals.values()):
        codes = (codes[:, None] * len(times) + np.arange(len(times))).ravel()
        parts = [[*day, time] for day in parts for time in times]
    is_numbered = outline.kind == "date and period" or any(p[dated:] == ["25"] for p in parts)
    if is_numbered:
        days, numbers = [_stamp(p[:dated], []) for p in parts], [p[dated] for p in parts]
        texts, is_spare = _numbered(days, numbers, scan.source, options, zones)
        return Texts(codes, texts), is_spare
    return Texts(codes, [_stamp(p[:dated], p[dated:]) for p in parts]), None


def _numbered(
    days: list[str], numbers: list[str], source: str, options: SeriesOptions, zones: list[Zone]
) -> tuple[list[str], Bools]:
    """Periods count from midnight in elapsed time, so a day has more when the clocks go back."""
    dates = parsed(days, options.day_first)
    if dates.unclear is not None:  # a later check names the row
        return days, np.zeros(len(days), bool)
    number = pd.to_numeric(np.array(numbers, object), errors="coerce")
    number = np.where(dates.written.isna(), np.nan, number)  # such as a row of totals
    most = np.nanmax(number, initial=0)
    per_hour = next((n for n in (1, 2, 4, 6, 12) if 23 * n <= most <= 25 * n), None)
    if not (per_hour or options.step_minutes):
        raise InputError(f"{source}: has {most:g} periods in a day; give step_minutes")
    step = pd.Timedelta(minutes=options.step_minutes or 60 / (per_hour or 1))
    midnight, next_midnight = (
        (dates.written.normalize() + pd.Timedelta(days=later)).tz_localize(
            zones[0] if zones else None, np.ones(len(days), bool), "shift_forward"
        )
        for later in (0, 1)
    )
    times = midnight + step * pd.Index(number - (np.nanmin(number, initial=1) > 0))
    texts = [
        f"{day} period {n}" if time is pd.NaT else time.isoformat(" ")
        for day, n, time in zip(days, numbers, times, strict=True)
    ]
    return texts, times >= next_midnight


def _counted(scan: Scan, options: SeriesOptions, zones: list[Zone]) -> Texts:
    start, source = options.start, scan.source
    is_filled = np.isfinite(list(scan.numbers.values())).any(axis=0)
    count = np.flatnonzero(is_filled).max(initial=-1) + 1
    scan.rows, step = scan.rows[:count], pd.Timedelta(minutes=options.step_minutes or 60)
    if start is None:
        if not (start := _YEAR_STARTS.get(count)) or options.step_minutes:
            raise InputError(
                f"{source}: no column of times was found. Name it with time_column or, if "
                'there is none, give start = "2024-01-01 00:00" and step_minutes'
            )
        warn(f"{source} has no times, so it is taken as the hours from {start}; give start.")
    first = parsed([str(start)], options.day_first)
    if first.written.hasnans or first.unclear is not None:
        raise InputError(f"{source}, start: {start!r} {NOT_A_TIME}")
    times = first.written
    if not np.isnan(first.offset_h[0]):
        times = with_offsets(times, first.offset_h, None, source)
    elif zones:
        times = localised(times, zones[:1], pd.Timedelta(0))
    # An empty row is a gap, so the rows count the time.
    times = times[0] + step * pd.Index(scan.rows - scan.rows[0])
    return Texts(np.arange(count), [time.isoformat(" ") for time in times])


def _stamp(date: list[str], time: list[str]) -> str:
    """From one or three cells of a date, and from none, one or two of a time of day."""
    date, time = (
        [
            re.sub(r"(?<=\d)[.,]0+$| 00:00:00$", "", cell)
            if len(date) + len(time) > 1 or cell[-2:] == ".0"
            else cell
            for cell in cells
        ]
        for cells in (date, time)
    )
    if time and time[0].isdigit():
        hour, minute = (
            (time[0][:-2], time[0][-2:]) if len(time[0]) > 2 else (time[0], "".join(time[1:]))
        )
        time = [f"{hour}:{minute:0>2}"]
    time = [re.sub(r"^(1900-01-01$|1 day, 0:00:00)", "24:00", cell) or "?:" for cell in time]
    return " ".join(["-".join(date), *time])
