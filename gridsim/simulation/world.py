"""The simpy environment of one stretch of years, as a user's process sees it."""

import bisect
import math
from collections.abc import Callable, Mapping
from typing import Annotated

import attrs
import numpy as np
import simpy

from gridsim.arrays.layout import Layout
from gridsim.core.arrays import YEAR_H
from gridsim.core.checks import Bounds, Checked, Positive
from gridsim.core.errors import InputError, unknown
from gridsim.core.streams import stream
from gridsim.model.failure import Repairable
from gridsim.model.names import Name, as_name
from gridsim.model.source import Process, has_process
from gridsim.simulation.durations import FailureTimes
from gridsim.simulation.parts import Event, Part

UserProcess = Callable[["World"], Process]


class Roster:
    """The parts of a layout in their order, feeders first, and the clock that they run on."""

    def __init__(self, layout: Layout) -> None:
        network, series = layout.study.network, layout.study.timeseries
        self.feeders = len(network.feeders)
        self.names = (*network.feeder_names, *layout.site_names)
        self.components: tuple[Repairable, ...] = (*network.feeders, *layout.technologies)
        self.failing = {
            part: FailureTimes(component)
            for part, component in enumerate(self.components)
            if component.failures_per_h > 0
        }
        self.with_process = {
            self.feeders + site: technology
            for site, technology in enumerate(layout.technologies)
            if has_process(technology)
        }
        self.steps_per_h = round(1 / series.step_h) if series else 1
        minutes = series.times.minute + series.times.second / 60 if series else 0
        self.cycle_time_h: list[float] = np.asarray(layout.cycle_hour + minutes / 60).tolist()
        self._cycle_hour = layout.cycle_hour
        self._strikes_h: dict[int, list[float]] = {}

    def strikes_h(self, hour: int) -> list[float]:
        """When local time reaches this hour, through two cycles. Clock changes can skip it."""
        if hour not in self._strikes_h:
            since = np.tile((self._cycle_hour - hour) % 24, 2)
            self._strikes_h[hour] = (
                np.flatnonzero(since < np.roll(since, 1)) / self.steps_per_h
            ).tolist()
        return self._strikes_h[hour]


class _Parts(dict[str, Part]):
    def __missing__(self, name: str) -> Part:
        raise InputError(unknown("part", name, self))


class World:
    """What a process of your own gets: ``def storm(world): yield world.env.timeout(...)``.

    Attributes
    ----------
    env
        The simpy environment. Its clock is in hours from the start of year 0.
    feeders, sources
        Each ``Part`` by name. A source's name is ``technology@node``.
    crews
        The ``simpy.Resource`` that repairs feeders, or None if crews are unlimited.
    """

    def __init__(self, roster: Roster, seed: int, first_year: int, crews: int | None) -> None:
        self.env = simpy.Environment(initial_time=first_year * YEAR_H)
        self.crews = None if crews is None else simpy.Resource(self.env, crews)
        self._roster, self._key = roster, f"seed {seed}, year {first_year}"
        self._events: list[Event] = []
        self._parts = parts = [
            Part(self, index, name, component, index < roster.feeders)
            for index, (name, component) in enumerate(
                zip(roster.names, roster.components, strict=True)
            )
        ]
        self.feeders: Mapping[str, Part] = _Parts({p.name: p for p in parts[: roster.feeders]})
        self.sources: Mapping[str, Part] = _Parts({p.name: p for p in parts[roster.feeders :]})
        self._streams: dict[str, np.random.Generator] = {}

    @property
    def hour(self) -> float:
        """The local time of day, from 0 up to 24."""
        cycle, steps_per_h = self._roster.cycle_time_h, self._roster.steps_per_h
        step = math.floor(self.env.now * steps_per_h + 1e-6)
        return round(cycle[step % len(cycle)] + self.env.now - step / steps_per_h, 6) % 24

    def hours_until(self, hour: int) -> float:
        """Hours until local time next reaches this whole hour, across any change of the clocks."""
        roster = self._roster
        strikes_h, now_h = (
            roster.strikes_h(hour),
            self.env.now % (len(roster.cycle_time_h) / roster.steps_per_h),
        )
        return strikes_h[bisect.bisect(strikes_h, now_h + 1e-6)] - now_h if strikes_h else 24.0

    def rng(self, name: str) -> np.random.Generator:
        """The random stream of this name. Draw only from these, so that a seed repeats a run."""
        if name not in self._streams:
            self._streams[name] = stream(self._key, "user", name)
        return self._streams[name]

    def _start(self, process: Process, origin: str) -> None:
        if not hasattr(process, "throw"):
            raise InputError(f"{origin} must yield simpy events, such as env.timeout(hours)")
        self.env.process(process)

    def _run(self, years: int, processes: tuple[UserProcess, ...]) -> tuple[list[Event], bool]:
        for part, times in self._roster.failing.items():
            self.env.process(self._parts[part]._fail_and_repair(times))
        for part, technology in self._roster.with_process.items():
            self._start(
                technology.process(self._parts[part]), f"{type(technology).__name__}.process"
            )
        start_h = self.env.now
        while self.env.peek() == start_h:  # let the parts take up their starting states
            self.env.step()
        settled = len(self._events)
        for process in processes:
            self._start(process(self), f"processes: {getattr(process, '__name__', process)}")
        self.env.run(until=start_h + years * YEAR_H)
        # The world is full of cycles, so the log would otherwise wait for the garbage collector.
        events, self._events = self._events, []
        return events, any(event[0] == start_h for event in events[settled : settled + 1])


@attrs.frozen(kw_only=True)
class Outage(Checked):
    """A scripted outage, for ``simulate(processes=[...])``. It recurs every year.

    Parameters
    ----------
    part
        The name of a feeder, or ``technology@node``.
    start_h, duration_h
        Hours from the start of the year, and hours until it works again. What runs past the
        end of a stretch of years is cut off.
    """

    part: Name = attrs.field(converter=as_name)
    start_h: Annotated[float, Bounds(0, YEAR_H)]
    duration_h: Positive

    def __call__(self, world: World) -> Process:
        part = _Parts({**world.feeders, **world.sources})[self.part]
        yield world.env.timeout(self.start_h)
        while True:
            world.env.process(part.outage(self.duration_h))
            yield world.env.timeout(YEAR_H)
