"""The simpy environment of one stretch of years, as a user's process sees it."""

from collections.abc import Callable, Mapping
from typing import Annotated

import attrs
import numpy as np

from gridsim.core.arrays import YEAR_H
from gridsim.core.checks import Bounds, Checked, Positive
from gridsim.core.errors import InputError, unknown
from gridsim.core.streams import stream
from gridsim.model.names import Name, as_name
from gridsim.model.site import Process
from gridsim.simulation.parts import STILL_OUT, Part, rest_of_outage
from gridsim.simulation.stage import Log, Stage

UserProcess = Callable[["World"], Process]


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

    def __init__(self, stage: Stage, parts: list[Part]) -> None:
        self.env, self.crews, self._stage = stage.env, stage.crews, stage
        feeders = stage.roster.feeders
        self.feeders: Mapping[str, Part] = _Parts({part.name: part for part in parts[:feeders]})
        self.sources: Mapping[str, Part] = _Parts({part.name: part for part in parts[feeders:]})
        self._streams: dict[str, np.random.Generator] = {}

    @property
    def hour(self) -> float:
        """The local time of day, from 0 up to 24."""
        return self._stage.hour

    def hours_until(self, hour: int) -> float:
        """Hours until local time next reaches this whole hour, across any change of the clocks."""
        return self._stage.hours_until(hour)

    def rng(self, name: str) -> np.random.Generator:
        """The random stream of this name. Draw only from these, so that a seed repeats a run."""
        if name not in self._streams:
            self._streams[name] = stream(self._stage.key, "user", name)
        return self._streams[name]


def play(stage: Stage, years: int, processes: tuple[UserProcess, ...]) -> Log:
    env, start_h = stage.env, stage.env.now

    def start(process: Process, origin: str) -> None:
        if not hasattr(process, "throw"):
            raise InputError(f"{origin} must yield simpy events, such as env.timeout(hours)")
        env.process(process)

    parts = stage.parts = [Part(stage, index) for index in range(len(stage.roster.names))]
    for part, component in stage.roster.with_process.items():
        start(component.process(parts[part]), f"{type(component).__name__}.process")
    while env.peek() == start_h:  # let the parts take up their starting states
        env.step()
    world, settled = World(stage, parts), len(stage.events)
    for process in processes:
        start(process(world), f"processes: {getattr(process, '__name__', process)}")
    env.run(until=start_h + years * YEAR_H)
    # The stage is full of cycles, so the log would otherwise wait for the garbage collector.
    events, stage.events = stage.events, []
    first = next((event for event in events[settled:] if event[2] != STILL_OUT), None)
    return Log(
        events,
        first is not None and first[0] == start_h,
        stage.planned,
        stage.remarks,
        stage.blinks,
    )


@attrs.frozen(kw_only=True)
class Outage(Checked):
    """A scripted outage, for ``simulate(processes=[...])``. It recurs every year.

    Parameters
    ----------
    part
        The name of a feeder, or ``technology@node``.
    start_h, duration_h
        Hours from the start of the year, and hours until it works again. If it crosses New Year,
        the first year starts with the rest of the outage of the year before.
    planned, needs_crew
        As in ``Part.outage``.
    """

    part: Name = attrs.field(converter=as_name)
    start_h: Annotated[float, Bounds(0, YEAR_H)]
    duration_h: Positive
    planned: bool | None = None
    needs_crew: bool | None = None

    def __call__(self, world: World) -> Process:
        part = _Parts({**world.feeders, **world.sources})[self.part]
        if (past_h := YEAR_H - self.start_h) < self.duration_h:
            world.env.process(rest_of_outage(part, self.duration_h, past_h, bool(self.planned)))
        yield world.env.timeout(self.start_h)
        while True:
            outage = part.outage(self.duration_h, planned=self.planned, needs_crew=self.needs_crew)
            world.env.process(outage)
            yield world.env.timeout(YEAR_H)
