"""What a study can say about its files of measurements."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs

from gridsim.core.checks import Checked, NonNegative, Positive
from gridsim.io.tables.reading import TableOptions


@attrs.frozen(kw_only=True)
class SeriesOptions(TableOptions):
    """Of one file, or under ``[tables]`` of all. docs/measured-data.md says what each means."""

    name: str | None = None
    time_column: str | None = None
    meter_column: str | None = None
    stamps: Literal["start", "middle", "end"] | None = None
    start: Any = None
    step_minutes: Positive | None = None
    units: str | Mapping[str, str] | None = None
    missing: tuple[float, ...] | None = None
    checked: bool | None = None
    fill_gaps_h: NonNegative | None = None


@attrs.frozen(kw_only=True)
class Clock(Checked):
    """The keys at the top of a study that bring its files together."""

    time_zone: str | None = None
    resample_minutes: Positive | None = None
    trim_series: bool = False
