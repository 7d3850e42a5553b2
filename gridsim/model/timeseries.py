"""Measured data on one regular clock."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.core.errors import Fault, InputError, listing, refuse
from gridsim.core.frozen import FrozenDict
from gridsim.model.names import as_name

HOUR = pd.Timedelta(hours=1)
_MOST_PLACES = 10


class Measured(NamedTuple):
    """Named columns on an even clock, and where they came from."""

    times: pd.DatetimeIndex
    columns: Sequence[tuple[str, Floats]]
    source: str


@attrs.frozen(kw_only=True, repr=False, eq=False)
class TimeSeries:
    """Measured series, hourly or finer, that share their timestamps. Build it with :meth:`of`.

    Each column is a profile that a load, the weather or a price can name. A timestamp is the
    start of the interval that its values cover.
    """

    times: pd.DatetimeIndex
    columns: Mapping[str, Floats]

    @classmethod
    def of(cls, *tables: pd.DataFrame | pd.Series) -> "TimeSeries":
        """Join pandas tables that have a DatetimeIndex. The first one's zone is local time.

        Gaps, duplicates, missing values and tables that do not line up are errors.
        """
        frames = {f"table {n}": pd.DataFrame(table) for n, table in enumerate(tables, 1)}
        refuse(each.inside(name) for name, frame in frames.items() for each in _table_faults(frame))
        return joined(
            [
                Measured(
                    frame.index,
                    [(str(n), v.to_numpy(float, copy=True)) for n, v in frame.items()],
                    name,
                )
                for name, frame in frames.items()
            ]
        )

    @property
    def step_h(self) -> float:
        """Hours from one timestamp to the next."""
        return (self.times[1] - self.times[0]) / HOUR

    @functools.cached_property
    def hour(self) -> Ints:
        """The local hour of the day at each timestamp."""
        return self.times.hour.to_numpy(np.int64)

    def to_frame(self) -> pd.DataFrame:
        """The series as one table."""
        return pd.DataFrame(dict(self.columns), index=self.times.rename("time"))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TimeSeries)
            and not _misalignment(self.times, other.times)
            and np.array_equal(self.hour, other.hour)
            and self.columns.keys() == other.columns.keys()
            and all(np.array_equal(v, other.columns[name]) for name, v in self.columns.items())
        )

    def __hash__(self) -> int:
        return hash((len(self.times), frozenset(self.columns)))

    def __repr__(self) -> str:
        return f"<TimeSeries of {listing(self.columns, 12)}: {_span(self.times)}>"


def joined(tables: list[Measured]) -> TimeSeries:
    if not tables:
        raise InputError("a time series needs at least one table")
    times, first = tables[0].times, tables[0].source
    columns: dict[str, Floats] = {}
    faults = []
    for own_times, own_columns, name in tables:
        if problem := _misalignment(own_times, times):
            faults.append(Fault((name,), f"does not line up with {first}: {problem}"))
        for column, values in own_columns:
            if (key := as_name(column)) in columns:
                faults.append(Fault((name, key), "this name is used twice; rename one column"))
            columns[key] = values
            values.flags.writeable = False
    refuse(faults)
    return TimeSeries(times=times, columns=FrozenDict(columns))


def _span(times: pd.DatetimeIndex) -> str:
    return f"{times[0]} to {times[-1]}, every {(times[1] - times[0]) / HOUR * 60:g} min"


def _misalignment(times: pd.DatetimeIndex, reference: pd.DatetimeIndex) -> str | None:
    if (times.tz is None) != (reference.tz is None):
        return "only one of them has a time zone; set time_zone for both"
    if len(times) != len(reference) or (times != reference).any():
        remedy = "check their time_zone and stamps, or give the study trim_series = true"
        if times[1] - times[0] != reference[1] - reference[0]:
            remedy = "resample one of them, or give the study resample_minutes"
        return f"it runs {_span(times)}, against {_span(reference)}; {remedy}"
    return None


def usual_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    steps = (times[1:] - times[:-1]).to_numpy()
    values, counts = np.unique(steps[steps > np.timedelta64(0)], return_counts=True)
    return pd.Timedelta(values[counts.argmax()]) if len(values) else HOUR


def clock_faults(
    times: pd.DatetimeIndex,
    rows: Ints | None = None,
    may_skip: Bools | None = None,
    any_step: bool = False,
) -> Iterator[Fault]:
    """``may_skip`` marks the times that may follow a gap."""
    steps, step = times[1:] - times[:-1], usual_step(times)
    if len(times) < 2:
        yield Fault((), "needs at least two rows")
    if not any_step and (step > HOUR or HOUR % step):
        remedy = "resample to an hour, or a whole part of one (resample_minutes in a study file)"
        yield Fault((), f"the step is {step}; {remedy}")
        return
    is_odd = steps != step
    if may_skip is not None and is_odd.any():
        is_odd &= ~((steps > step) & (steps % step == pd.Timedelta(0)) & may_skip[1:])
    hint = "" if times.tz else ". If the clocks changed here, set time_zone"
    for position in np.flatnonzero(is_odd)[:_MOST_PLACES]:
        time = times[position + 1]
        if steps[position] > step:
            remedy = "fill in the missing rows" + ", or give a long enough fill_gaps_h" * (
                rows is not None
            )
            problem = f"follows a gap after {times[position]}; {remedy}"
        elif time in times[: position + 1]:
            problem = "is a duplicate timestamp; remove one of the rows"
        else:
            problem = f"is out of order or off the {step / HOUR * 60:g} min step; sort or mend it"
        if rows is not None and time.utcoffset() != times[position].utcoffset():
            problem += (
                ". The clocks changed here: if the data ignores that, give this file a fixed "
                'time_zone, such as "UTC+01:00"'
            )
        place = str(time) if rows is None else f"row {rows[position + 1]} ({time})"
        yield Fault((place,), problem + hint)


def _table_faults(frame: pd.DataFrame) -> Iterator[Fault]:
    times = frame.index
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2 or times.hasnans:
        yield Fault((), "needs a timestamp on every row (a DatetimeIndex), and at least two rows")
        return
    yield from clock_faults(times)
    for column, values in frame.items():
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
        for position in np.flatnonzero(~np.isfinite(numbers))[:_MOST_PLACES]:
            yield Fault((str(times[position]), str(column)), "has no finite number; fill the gap")
