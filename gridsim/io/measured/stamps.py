"""From the text of timestamps to the instants at which intervals start."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridsim.core.arrays import Floats
from gridsim.io.measured.zones import Zone, offset_h, zone_with
from gridsim.model.timeseries import usual_step

NOT_A_TIME = "is not a date and time; write it as 2024-01-31 13:00"

_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]([01]\d|2[0-3]):\d\d(:\d\d)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T: ]?(\d\d)(\d\d)?(\d\d)?)?(?![\d:])")
_TIME = re.compile(
    r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!\d) *(?:([ap])\.?m\.?)?", re.IGNORECASE
)
_UNTIL = re.compile(r"(\s+(-|\u2013|to|bis)\s+|\u2013|[-/](?=\d{4}-|\d\d[./]))")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d\d)(?!\d)")
_ONE_DATE = re.compile(r"\d+[./-]\w+[./-]\d+")
_MOST_OFFSETS = 6


class Stamps(NamedTuple):
    """Each different stamp. A time that cannot be read is NaT, and a missing offset NaN."""

    written: pd.DatetimeIndex
    offset_h: Floats
    ends_at_24: bool = False
    unknown_zone: str | None = None
    unclear: int | None = None  # one that could have the day or the month first


def parsed(texts: list[str], day_first: bool | None) -> Stamps:
    """Dates and times of day repeat, so each is read only once."""
    if all(map(_ISO.fullmatch, texts)):
        return Stamps(
            pd.to_datetime(texts, format="ISO8601", errors="coerce"), np.full(len(texts), np.nan)
        )
    (day, days), (time, times), (zone, zones) = (
        pd.factorize(np.array(part, object)) for part in zip(*map(_split, texts), strict=True)
    )
    days, unclear = _year_first(list(days), day_first)
    is_date = [
        bool(re.search(r"\d{4}\D+\d|\d\D+\d{4}|\d\D[a-zA-Z]{3}\D\d\d", each)) for each in days
    ]
    dates = pd.to_datetime(
        np.where(is_date, days, ""), format="mixed", errors="coerce", utc=True
    ).tz_localize(None)
    seconds = np.array([_seconds(each) for each in times])
    if len(zones) > _MOST_OFFSETS:  # 13:00-14:00 is an interval, and not an offset
        zones = [
            re.sub(r"^-\d\d?:\d\d(:\d\d)? *([ap]m)?", "", each, flags=re.IGNORECASE).strip("( ")
            for each in zones
        ]
    offsets_h = np.array([offset_h(each) for each in zones], float)
    strange = [z for z, hours in zip(zones, offsets_h, strict=True) if z and np.isnan(hours)]
    return Stamps(
        (dates[day] + pd.to_timedelta(seconds[time], "s")).round(
            "s"
        ),  # spreadsheets hold fractions of days
        offsets_h[zone],
        bool((seconds == 86_400).any() and not (seconds[time[dates[day].notna()]] == 0).any()),
        strange[0] if strange else None,
        None if unclear is None else int(np.argmax(day == unclear)),
    )


def _split(text: str) -> tuple[str, str, str]:
    """The date, the time of day and the zone. Of an interval, they are those of its start."""
    if re.fullmatch(r"1[0-8]\d{8}(\d{3})?", text):  # seconds, or milliseconds, since 1970
        text = datetime.datetime.fromtimestamp(int(text[:10]), datetime.UTC).isoformat()
    elif re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):  # a spreadsheet's days since 1900
        minutes = round(float(text.replace(",", ".")) * 1440)
        text = str(pd.Timestamp("1899-12-30") + pd.Timedelta(minutes=minutes))
    elif compact := _COMPACT.match(text):
        zone = text[compact.end() :] or ("Z" if text[8:9] == ":" else "")  # that form is PVGIS's
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + zone
    if not (time := _TIME.search(text)):
        return text if _ONE_DATE.fullmatch(text) else _UNTIL.split(text)[0], "", ""
    date, rest = text[: time.start()].rstrip("T ,_@-"), text[time.end() :]
    if until := _UNTIL.search(" " * time[0].endswith(" ") + rest):
        own, ending = rest[: until.start()].strip(" -"), _TIME.search(rest, until.start())
        rest = own or (rest[ending.end() :] if ending else "")
    if year := re.search(r"(?<![-+\d:])\d{4}$", rest):
        date, rest = f"{date} {year[0]}", rest[: year.start()]
    return date, time[0], rest.strip(" ()[]")


def _seconds(text: str) -> float:
    if not (time := _TIME.match(text)):
        return 0.0
    hour, minute, second = int(time[1]), int(time[2]), float((time[3] or "0").replace(",", "."))
    if time[4]:
        hour = hour % 12 + 12 * (time[4] in "pP") if hour <= 12 else 99
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 61 and seconds <= 86_400 else np.nan


def _year_first(texts: list[str], day_first: bool | None) -> tuple[list[str], int | None]:
    """Rewrite dates such as 31/01/2024. Give also the first that the others do not settle."""
    dates, unclear = (
        [_DAY_AND_MONTH.match(text.split()[-1]) if text else None for text in texts],
        None,
    )
    pairs = [(int(date[1]), int(date[2])) for date in dates if date]
    if day_first is None:
        day_first, month_first = (any(pair[n] > 12 for pair in pairs) for n in (0, 1))
        if day_first == month_first:
            unclear = next((n for n, d in enumerate(dates) if d and int(d[1]) != int(d[2])), None)

    def rewrite(text: str, date: re.Match[str] | None) -> str:
        if not date:
            return text
        day, month = (date[1], date[2]) if day_first else (date[2], date[1])
        year = date[3] if len(date[3]) == 4 else datetime.datetime.strptime(date[3], "%y").year
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else ""

    return list(map(rewrite, texts, dates)), unclear


def lags_a_step(times: pd.DatetimeIndex) -> bool:
    """Whether they run from one step after a midnight to another midnight."""
    first, last = times[0] - usual_step(times), times[-1]
    return bool(first == first.normalize() and last == last.normalize())


def with_offsets(
    written: pd.DatetimeIndex, offsets_h: Floats, zone: Zone | None, source: str
) -> pd.DatetimeIndex:
    times = (written - pd.to_timedelta(offsets_h, "h")).tz_localize("UTC")
    changes = np.flatnonzero(np.diff(offsets_h))
    probes = np.unique([0, len(times) - 1, *changes[:50], *changes[:50] + 1])
    return times.tz_convert(zone or zone_with(times[probes], offsets_h[probes].tolist(), source))


def localised(written: pd.DatetimeIndex, zones: list[Zone], lead: pd.Timedelta) -> pd.DatetimeIndex:
    """``lead`` earlier, in the zone that makes the steps most even. NaT where a time never was.

    When the clocks change, some files end an interval by the old clock, and others by the new.
    """

    def placed(times: pd.DatetimeIndex, zone: Zone) -> pd.DatetimeIndex:
        # In the hour that autumn repeats, the first of two equal timestamps is summer time.
        return times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="NaT")

    def uneven(times: Any) -> int:
        times = times.dropna()
        return int((times[1:] - times[:-1] != usual_step(times)).sum())

    tried = [
        each
        for z in zones
        for each in (placed(written, z) - lead, *[placed(written - lead, z)] * bool(lead))
    ]
    return min(tried, key=uneven) if len(tried) > 1 else tried[0] if tried else written - lead
