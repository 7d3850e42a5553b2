"""Where the table in a file of measurements starts, and which columns tell the time."""

import datetime
import itertools
import re
from collections import Counter
from typing import Any, Literal

import attrs

from gridsim.core.errors import InputError, unknown
from gridsim.io.measured.options import SeriesOptions
from gridsim.io.measured.units import is_unit
from gridsim.io.tables.reading import Rows, squash

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d{8}[T: ]\d"
    rf"|\d\d?[- .]*{_MONTH}[- ,]*\d\d|(\d{{4}}[- ])?{_MONTH}[- ]+\d)",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?!\d)")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?%?")
_CLOCK_WORD = re.compile(r"time(?! ?zone)|date|datum|zeit(?!zone)|uhr|^mtu|^period|^(start|end)$")
_END_WORD = re.compile(r"\b(end|ending|ends|ende|bis|fin|he)\b")
_KEY_WORD = re.compile(r"meter|mpan|customer|house|site|station|channel|node|name|id$|^nmi")
_USUAL_CLOCKS = ("time", "timestamp", "datetime", "date")
_PARTS = {
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mo|mon|mm|monat",
    "day": r"day|dy|dd|tag",
    "hour": r"(hour|hr|hh|stunde)(of ?day| ?ending| ?beginning)?( utc)?|he|h|time",
    "minute": r"minutes?|min|mi",
    "period": r"((settlement|trading|delivery) ?)?(period|interval)( ?(id|no|number))?|sp",
}
_SAMPLED_ROWS = 15

Kind = Literal["stamps", "date and hour", "date and period", "parts", "day rows", "bare"]


@attrs.frozen(kw_only=True)
class Outline:
    """Columns are known by their position."""

    names: list[str | None]
    units: dict[int, str]  # from a row under the header
    header_row: int
    first_row: int
    kind: Kind
    clock: list[int]  # in the order of their text in a timestamp
    intervals: dict[int, str]  # with a row for each day: the time, or number, of each column
    keys: list[int]  # that may say whose meter a row is
    unit_column: int | None

    @property
    def clock_name(self) -> str:
        return " ".join(self.names[column] or "time" for column in self.clock)

    @property
    def says_end(self) -> bool:
        return bool(self.clock and _END_WORD.search(_words(self.names[self.clock[-1]])))


def _words(header: Any) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(header or ""))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) or (
        isinstance(cell, str) and bool(_NUMBER.fullmatch(cell)) and not is_date(cell)
    )


def is_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and bool(_DATE.match(cell)))


def _cell(row: list[Any], column: int) -> Any:
    return row[column] if column < len(row) else None


def sampled(rows: Rows) -> list[list[Any]]:
    """Some rows from the later part, where the preamble is over."""
    later = rows[len(rows) // 3 :]
    return [row for _, row in later[:: max(len(later) // _SAMPLED_ROWS, 1)]]


def outline_of(rows: Rows, source: str, options: SeriesOptions) -> Outline:
    if not rows:
        raise InputError(f"{source}: is empty; it needs a column of times, then values")
    dated = Counter(n for row in sampled(rows) for n, cell in enumerate(row) if is_date(cell))
    most = max(dated.values(), default=0)
    is_dated = 3 * most >= len(sampled(rows))
    anchor = min(n for n in dated if dated[n] == most) if is_dated else None
    header, first = _header([row for _, row in rows], anchor)
    if first >= len(rows):
        raise InputError(f"{source}: needs a column of times, then values, and two rows")
    data, titles = [*sampled(rows[first:]), rows[first][1]], rows[header][1] if header >= 0 else []
    width = len(titles) or max(
        n + 1 for row in data for n, cell in enumerate(row) if cell is not None
    )
    names: list[str | None] = [
        None if (t := _cell(titles, n)) is None else str(t) for n in range(width)
    ]
    while titles and names[-1] is None:
        names.pop()

    def columns_of(test: Any) -> list[int]:
        return [
            n
            for n in range(len(names))
            if 2 * sum(bool(test(_cell(r, n))) for r in data) >= len(data)
        ]

    numeric = columns_of(is_number)
    others = [n for n in range(len(names)) if n not in set(numeric)]
    timed = [
        n
        for n in others
        if any(
            _TIME_OF_DAY.search(str(_cell(r, n))) and not str(_cell(r, n)).endswith(" 00:00:00")
            for r in data
        )
    ]
    dates = [n for n in others if any(is_date(_cell(row, n)) for row in data)] if is_dated else []
    kind, clock, intervals = _clock(names, dates, timed, source, options)
    rest = [n for n in range(len(names)) if n not in clock and n not in intervals]
    unit_column = next(
        (
            n
            for n in rest
            if n in others and squash(names[n]) in ("unit", "units", "uom", "einheit")
        ),
        None,
    )
    keys = [n for n in rest if names[n] and n not in (*dates, *timed, unit_column)]
    keys = [n for n in keys[:8] if n in others or _KEY_WORD.search(_words(names[n]))]
    if options.meter_column:
        keys = [_column(names, options.meter_column, source, "meter_column")]
    return Outline(
        names=names,
        units={
            n: ") (".join(said)
            for n in range(len(names))
            if (
                said := [str(_cell(row, n)) for _, row in rows[header + 1 : first] if _cell(row, n)]
            )
        },
        header_row=rows[header][0] if header >= 0 else 0,
        first_row=rows[first][0],
        kind=kind,
        clock=clock,
        intervals=intervals,
        keys=sorted(keys, key=lambda n: not _KEY_WORD.search(_words(names[n]))),
        unit_column=unit_column,
    )


def _header(rows: list[list[Any]], anchor: int | None) -> tuple[int, int]:
    """The position of the header, or -1, and that of the data. Rows between them hold units."""

    def is_data(row: list[Any]) -> bool:
        if anchor is not None:
            return is_date(_cell(row, anchor))
        cells = [cell for cell in row if cell is not None][:12]
        return 2 * sum(map(is_number, cells)) > len(cells) and not is_header(row)

    def is_header(row: list[Any]) -> bool:
        cells = row[:1] if anchor is None else [_cell(row, anchor)]
        return any(_CLOCK_WORD.search(_words(cell)) and not is_date(cell) for cell in cells)

    runs = [
        list(run)
        for is_run, run in itertools.groupby(range(len(rows)), lambda n: is_data(rows[n]))
        if is_run
    ]
    if not runs:
        return 0, 1
    first = max(runs, key=len)[0]
    # A row with a bad time or a word for a value is still data, and must not be lost as a title.
    while first and not is_header(row := rows[first - 1]):
        above = rows[first - 2] if first > 1 else []
        if anchor is None:
            is_odd = (
                len(row) == len(above) == len(rows[first])
                and is_data(above)
                and (len(row) == 1 or any(map(is_number, row)))
            )
        else:
            is_odd = any(map(is_number, row)) and (is_data(above) or is_header(above))
        if not (is_data(row) or is_odd):
            break
        first -= 1
    # Up to two rows of units, or of other labels, may stand between the header and the data.
    width = sum(cell is not None for cell in rows[first])
    for header in range(first - 1, max(first - 4, -1), -1):
        cells = [cell for cell in rows[header] if cell is not None]
        if is_header(rows[header]) and 2 * len(cells) >= width and ":" not in str(cells[0])[-1:]:
            return header, first
        if any(map(is_number, cells)):
            break
    cells = [cell for cell in rows[first - 1] if cell is not None]
    has_units = first > 1 and 2 * sum(map(is_unit, cells)) >= len(cells)
    return first - 1 - (has_units and len(rows[first - 2]) >= len(rows[first - 1])), first


def _column(names: list[str | None], name: str, source: str, setting: str) -> int:
    for column, each in enumerate(names):
        if each and squash(each) == squash(name):
            return column
    raise InputError(f"{source}, {setting}: {unknown('column', name, filter(None, names))}")


def _clock(
    names: list[str | None], dates: list[int], timed: list[int], source: str, options: SeriesOptions
) -> tuple[Kind, list[int], dict[int, str]]:
    words = list(map(_words, names))
    parts = {
        part: found
        for part, pattern in _PARTS.items()
        if (
            found := next(
                (n for n, w in enumerate(words) if re.fullmatch(pattern, w) and n not in dates),
                None,
            )
        )
        is not None
    }

    def best(columns: list[int]) -> int:
        return min(
            columns,
            key=lambda n: (bool(_END_WORD.search(words[n])), squash(names[n]) not in _USUAL_CLOCKS),
        )

    if options.time_column:
        dates = [_column(names, options.time_column, source, "time_column")]
    if options.start is not None:
        if dates:
            raise InputError(f"{source}, start: is for a file with no times; remove it")
        return "bare", [], {}
    if whole := [n for n in dates if n in timed]:
        return "stamps", [best(whole)], {}
    if not dates and {"year", "month", "day"} <= parts.keys():
        day = [parts[part] for part in ("year", "month", "day")]
        if "hour" in parts:
            return "parts", [*day, *(parts[p] for p in ("hour", "minute") if p in parts)], {}
        if intervals := _intervals(names):
            return "day rows", day, intervals
    if not dates:  # such as 202401311300
        dates = [n for n, w in enumerate(words) if _CLOCK_WORD.search(w)]
    if not dates:
        return "bare", [], {}
    if times := [n for n in timed if n not in dates]:
        return "stamps", [best(dates), best(times)], {}
    if intervals := _intervals(names):
        return "day rows", [best(dates)], intervals
    if parts.get("hour", best(dates)) != best(dates):
        return (
            "date and hour",
            [best(dates), *(parts[p] for p in ("hour", "minute") if p in parts)],
            {},
        )
    if parts.get("period", best(dates)) != best(dates):
        return "date and period", [best(dates), parts["period"]], {}
    return "stamps", [best(dates)], {}


def _intervals(names: list[str | None]) -> dict[int, str]:
    """The columns that are times of day, or that number a day's intervals."""
    timed = {n: name for n, name in enumerate(names) if name and _TIME_OF_DAY.search(name)}
    if len(timed) >= 12:
        times = {
            n: re.sub(r"^\D*(1899-12-3\d |1900-01-01 )?", "", name) for n, name in timed.items()
        }
        last = max(times)
        if re.match(r"0?0:00(?!.*:\d\d.*:)|12:00 ?am", times[last], re.IGNORECASE):
            times[last] = "24:00"
        return times
    numbered = {
        n: int(m[1])
        for n, name in enumerate(names)
        if name and (m := re.fullmatch(r"\D{0,12}?(\d\d?\d?)", name))
    }
    count = len(numbered)
    if count in (25, 50, 100) and list(numbered.values()) == list(range(1, count + 1)):
        return {n: str(number) for n, number in numbered.items()}  # to hold the longest day
    if count in (24, 48, 96, 288) and list(numbered.values()) in (
        list(range(count)),
        list(range(1, count + 1)),
    ):
        return {
            n: "{}:{:02}".format(*divmod(place * 1440 // count, 60))
            for place, n in enumerate(numbered)
        }
    return {}
