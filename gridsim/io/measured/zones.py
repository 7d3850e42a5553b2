"""Time zones, as files and studies name them."""

import datetime
import functools
import re
import zoneinfo

import pandas as pd

from gridsim.core.errors import InputError, unknown

Zone = datetime.tzinfo

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+\u2212]) ?(\d\d?)(?::?(\d\d))?", re.IGNORECASE)
# Each letter code's hours from UTC, and the zone that changes its clocks. CST and IST are left out,
# because several countries use each.
_CODES = {
    **dict.fromkeys(("Z", "UTC", "GMT"), (0, "")),
    **{
        code: (hours, "Europe/Brussels")
        for code, hours in {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}.items()
    },
    **{"WET": (0, "Europe/Lisbon"), "WEST": (1, "Europe/Lisbon"), "BST": (1, "Europe/London")},
    **{"EET": (2, "Europe/Athens"), "EEST": (3, "Europe/Athens")},
    **{
        "EST": (-5, "America/New_York"),
        "EDT": (-4, "America/New_York"),
        "CDT": (-5, "America/Chicago"),
    },
    **{"MST": (-7, "America/Denver"), "MDT": (-6, "America/Denver")},
    **{"PST": (-8, "America/Los_Angeles"), "PDT": (-7, "America/Los_Angeles")},
    **{"AEST": (10, "Australia/Sydney"), "AEDT": (11, "Australia/Sydney"), "JST": (9, "")},
}
_PREVAILING = {
    "EPT": "America/New_York",
    "CPT": "America/Chicago",
    "MPT": "America/Denver",
    "PPT": "America/Los_Angeles",
}
_ANY_CASE = "|".join(code for code in (*_CODES, *_PREVAILING) if code not in ("Z", "WEST", "EST"))
_NAMED = re.compile(
    r"(?i:(?<![a-z])(?:UTC|GMT) ?[-+\u2212] ?\d\d?(?::?\d\d)?)|[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+"
    rf"|(?<![A-Za-z])(?:(?i:{_ANY_CASE})|W?EST)(?![A-Za-z])"
)

zone_names = functools.cache(zoneinfo.available_timezones)


def fixed(hours: float) -> Zone:
    return datetime.timezone(datetime.timedelta(hours=hours))


def offset_h(text: str) -> float | None:
    """Of ``+02:00``, ``UTC+2`` or ``CEST``: the hours by which such a clock is ahead of UTC."""
    if found := _OFFSET.fullmatch(text):
        hours = int(found[2]) + int(found[3] or 0) / 60
        return None if hours > 18 else hours if found[1] == "+" else -hours
    return _CODES[text.upper()][0] if text.upper() in _CODES else None


def zone_of(name: str, where: str) -> Zone:
    if name in zone_names() and not _OFFSET.fullmatch(name):
        return zoneinfo.ZoneInfo(name)
    if (hours := offset_h(name)) is not None:
        return fixed(hours)
    raise InputError(f"{where}: {unknown('time zone', name, zone_names())} (or give UTC+01:00)")


def zones_in(text: str) -> list[Zone]:
    """What a header may mean, the likelier first. People write CET for summer time too."""
    names = _NAMED.findall(text)
    if not names:
        return []
    if "/" in names[0]:
        return [zoneinfo.ZoneInfo(names[0])] if names[0] in zone_names() else []
    if names[0].upper() in _PREVAILING:
        return [zoneinfo.ZoneInfo(_PREVAILING[names[0].upper()])]
    hours, changing = offset_h(names[0]), _CODES.get(names[0].upper(), (0, ""))[1]
    changing = changing or _CODES.get(names[-1].upper(), (0, ""))[1]
    zones = ([] if hours is None else [fixed(hours)]) + (
        [zoneinfo.ZoneInfo(changing)] if changing else []
    )
    return zones[::-1] if len(names) > 1 or changing.startswith("Europe") else zones


def zones_above(preamble: list[str], clock_name: str, local: Zone | None) -> list[Zone]:
    """From above a table: a setting with its value beside or below it, or a phrase."""
    rows = [[cell.strip(' "') for cell in re.split(r"[,;\t]|: ", line)] for line in preamble]
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for column, cell in enumerate(row):
            key = re.sub(r"[\W_]", "", cell.casefold())
            if key in ("utcoffsetseconds", "timezone", "zeitzone"):
                for value in (*row[column + 1 : column + 2], *below[column : column + 1]):
                    if re.fullmatch(r"[-+]?\d+(\.\d+)?", value):
                        hours = float(value) / (3600 if "seconds" in key else 1)
                        return [fixed(hours)] if abs(hours) <= 18 else []
                    if zones := zones_in(value):
                        # Windows names a zone by its winter offset and its cities.
                        is_named = re.match(r"\((UTC|GMT)[^)]*\) *\w", value)
                        if is_named and local and _in_winter(local) == zones[0]:
                            return [local, *zones]
                        return zones
    text = "\n".join(preamble)
    for subject in (re.escape(clock_name), r"times?|timestamps?|dates?\b.*"):
        if phrase := re.search(rf"(?i)(?<!\w)(?:{subject})(?: are| is)? in (\S+)", text):
            if not re.match(r"LST\b", phrase[1]):
                return zones_in(phrase[1])
            # Local solar time, by zones of 15 degrees; or else local standard time.
            if place := re.search(r"(?i)longitude[ :=]+([-+]?\d+(\.\d+)?)", text):
                return [fixed(round(float(place[1]) / 15))]
            return [_in_winter(local)] if local else []
    return []


def _in_winter(zone: Zone) -> Zone:
    offsets = (zone.utcoffset(datetime.datetime(2020, month, 1)) for month in (1, 7))
    return datetime.timezone(min(each or datetime.timedelta() for each in offsets))


def zone_with(times: pd.DatetimeIndex, offsets_h: list[float], source: str) -> Zone:
    """A zone that has these offsets at these times, so that local hours are as a file has them."""
    if len(set(offsets_h)) == 1:
        return fixed(offsets_h[0])
    wanted = [
        (t.to_pydatetime(), datetime.timedelta(hours=h))
        for t, h in zip(times, offsets_h, strict=True)
    ]
    for name in sorted(zone_names()):
        zone = zoneinfo.ZoneInfo(name)
        if all(time.astimezone(zone).utcoffset() == offset for time, offset in wanted):
            return zone
    raise InputError(f"{source}: its UTC offsets fit no time zone; set time_zone")
