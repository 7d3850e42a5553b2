"""Measured data on one regular clock."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from gridsim.core.arrays import Floats, Ints
from gridsim.core.errors import Fault, InputError, refuse
from gridsim.core.frozen import FrozenDict
from gridsim.model.names import as_name

_HOUR = pd.Timedelta(hours=1)
_MOST_PLACES = 10


class Measured(NamedTuple):
    """A table, and where it and its rows came from."""

    frame: pd.DataFrame
    source: str
    rows: Sequence[int] = ()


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
        return joined([Measured(pd.DataFrame(t), f"table {n}") for n, t in enumerate(tables, 1)])

    @property
    def step_h(self) -> float:
        """Hours from one timestamp to the next."""
        return (self.times[1] - self.times[0]) / _HOUR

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
        return f"<TimeSeries of {', '.join(self.columns)}: {_span(self.times)}>"


def joined(tables: list[Measured]) -> TimeSeries:
    if not tables:
        raise InputError("a time series needs at least one table")
    refuse(each.inside(table.source) for table in tables for each in _table_faults(table))
    times, first = tables[0].frame.index, tables[0].source
    columns: dict[str, Floats] = {}
    faults = []
    for frame, name, _ in tables:
        if problem := _misalignment(frame.index, times):
            faults.append(Fault((name,), f"does not line up with {first}: {problem}"))
        for column, values in frame.items():
            if (key := as_name(str(column))) in columns:
                faults.append(Fault((name, key), "this name is used twice; rename one column"))
            columns[key] = values.to_numpy(float, copy=True)
            columns[key].flags.writeable = False
    refuse(faults)
    return TimeSeries(times=times, columns=FrozenDict(columns))


def _span(times: pd.DatetimeIndex) -> str:
    return f"{times[0]} to {times[-1]}, every {(times[1] - times[0]) / _HOUR * 60:g} min"


def _misalignment(times: pd.DatetimeIndex, reference: pd.DatetimeIndex) -> str | None:
    if (times.tz is None) != (reference.tz is None):
        return "only one of them has a time zone; set time_zone for both"
    if len(times) != len(reference) or (times != reference).any():
        return f"it runs {_span(times)}, against {_span(reference)}; trim or resample one of them"
    return None


def _table_faults(table: Measured) -> Iterator[Fault]:
    frame, rows, times = table.frame, table.rows, table.frame.index
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2 or times.hasnans:
        yield Fault((), "needs a timestamp on every row (a DatetimeIndex), and at least two rows")
        return

    def place(position: int) -> str:
        return f"row {rows[position]} ({times[position]})" if rows else str(times[position])

    steps = pd.Series(times[1:] - times[:-1])
    forward = steps[steps > pd.Timedelta(0)]
    step = forward.mode().min() if len(forward) else _HOUR
    if step > _HOUR or _HOUR % step:
        yield Fault((), f"the step is {step}; resample to an hour, or a whole part of one")
        return
    hint = "" if times.tz else ". If the clocks changed here, set time_zone"
    for position in np.flatnonzero(steps != step)[:_MOST_PLACES]:
        if steps[position] > step:
            problem = f"follows a gap after {times[position]}; fill in the missing rows"
        elif times[position + 1] in times[: position + 1]:
            problem = "is a duplicate timestamp; remove one of the rows"
        else:
            problem = f"is out of order or off the {step / _HOUR * 60:g} min step; sort or mend it"
        yield Fault((place(position + 1),), problem + hint)
    for column, values in frame.items():
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
        for position in np.flatnonzero(~np.isfinite(numbers))[:_MOST_PLACES]:
            yield Fault((place(position), str(column)), "has no finite number; fill the gap")
