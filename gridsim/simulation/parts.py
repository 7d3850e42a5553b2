"""Feeders and sources as simpy processes. Copy from here to write your own."""

import functools
import math

import numpy as np
import simpy

from gridsim.core.checks import NonNegative, require
from gridsim.core.errors import InputError
from gridsim.core.streams import stream, uniforms
from gridsim.model.site import Process
from gridsim.operation.steps import FAULTED, ISOLATED, WORKING
from gridsim.simulation.durations import FailureTimes
from gridsim.simulation.stage import Stage

STILL_OUT = "still out"
_NO_CREW = "Scripted outages did not wait for the crews. Give them needs_crew=True if they should."
_AS_FAULTS = (
    "Scripted outages were taken as faults, which trip protection until they are isolated. For "
    "work that is switched out beforehand, give planned=True."
)


class Part:
    """A feeder, or all the units of one technology at one node, in a running simulation.

    Attributes
    ----------
    name
        The feeder's name, or ``technology@node``.
    component
        Its ``Feeder`` or ``PowerSource``.
    env
        The simpy environment, whose clock is in hours.
    """

    def __init__(self, stage: Stage, index: int) -> None:
        roster = stage.roster
        self.name, self.component = roster.names[index], roster.components[index]
        self.env, self._stage = stage.env, stage
        self._index, self._is_feeder = index, index < roster.feeders
        self._key = f"feeder {self.name}" if self._is_feeder else f"site {self.name}"
        self._faults = self._isolations = 0  # outages may overlap, such as a scripted one
        self._scale, self._power_kw, self._stress = 1.0, np.nan, 1.0
        self._wearing: simpy.Process | None = None
        if times := roster.failing.get(index):
            self.env.process(self._fail_and_repair(times))

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        """A stream of its own, apart from that of its failures."""
        return stream(self._stage.key, self._key, "process")

    @property
    def hour(self) -> float:
        """The local time of day, from 0 up to 24."""
        return self._stage.hour

    def hours_until(self, hour: int) -> float:
        """Hours until local time next reaches this whole hour."""
        return self._stage.hours_until(hour)

    @property
    def working(self) -> bool:
        """Whether it is in working order."""
        return not (self._faults or self._isolations)

    def set_state(self, state: str, *, scale: float = 1, power_kw: float | None = None) -> None:
        """Enter a named state, in which a unit gives ``power_kw``, or ``scale`` times its usual."""
        if self._is_feeder or not math.isfinite(scale * (power_kw or 0.0)):
            raise InputError(f"{self.name}: set_state needs a source, and finite numbers")
        self._scale, self._power_kw = scale, np.nan if power_kw is None else power_kw
        self._log(state)

    def set_stress(self, factor: float) -> None:
        """Age ``factor`` times as fast from now on: a constant failure rate is multiplied by it."""
        require("factor", factor, NonNegative)
        self._stress = factor
        if wearing := self._wearing:
            self._wearing = None
            wearing.interrupt()

    def outage(
        self, duration_h: float, *, planned: bool | None = None, needs_crew: bool | None = None
    ) -> Process:
        """Go out now, and work again after this long. Use it with ``yield from``.

        Parameters
        ----------
        planned
            The part is switched out beforehand, so that nothing trips. Otherwise it is a fault.
        needs_crew
            Once isolated, it waits for one of the simulation's ``crews``, which adds to the time.
        """
        require("duration_h", duration_h, NonNegative)
        crews, switching_h = self._stage.crews, self.component.switching_time_h
        if crews and self._is_feeder and needs_crew is None:
            self._stage.remarks.add(_NO_CREW)
        if switching_h and planned is None:
            self._stage.remarks.add(_AS_FAULTS)
        yield from self._scripted(duration_h, 0.0, bool(planned), crews if needs_crew else None)

    def _scripted(
        self, duration_h: float, past_h: float, is_planned: bool, crews: simpy.Resource | None
    ) -> Process:
        """What is left of an outage that began ``past_h`` ago."""
        switching_h = 0.0 if is_planned else self.component.switching_time_h
        isolation_h = max(switching_h - past_h, 0.0) if switching_h < duration_h else None
        label = STILL_OUT if past_h else "switched out" if is_planned else "failed"
        span_h = [self.env.now, math.inf]
        if is_planned:
            self._stage.planned.append((self._index, span_h))
        yield from self._outage(isolation_h, duration_h - past_h, crews, label)
        span_h[1] = self.env.now

    def _fail_and_repair(self, times: FailureTimes) -> Process:
        """The two-state Markov chain, started in its stationary state."""
        env, luck = self.env, uniforms(self._stage.key, self._key, "failures")
        crews = self._stage.crews if self._is_feeder else None
        lives_h, outages_h = times.lives_h(luck), times.outages_h(luck)
        if next(luck) < times.availability:
            life_h = times.remaining_life_h(luck)
        else:
            yield from self._outage(*times.remaining_outage_h(luck), crews)
            life_h = next(lives_h)
        while True:
            since_h, stress, self._wearing = env.now, self._stress, env.active_process
            try:
                yield env.timeout(life_h / stress) if stress else env.event()
            except simpy.Interrupt:  # set_stress changed the pace at which the life is used up
                life_h = max(life_h - (env.now - since_h) * stress, 0.0)
                continue
            self._wearing = None
            yield from self._outage(times.switching_h, next(outages_h), crews)
            life_h = next(lives_h)

    def _outage(
        self,
        switching_h: float | None,
        duration_h: float,
        crews: simpy.Resource | None,
        label: str = "failed",
    ) -> Process:
        """Fail, be isolated after ``switching_h`` unless that is None, and be repaired."""
        if switching_h == 0:
            self._log(label, isolations=+1)
        else:
            self._log(label, faults=+1)
        is_isolated = bool(switching_h is not None and switching_h <= duration_h)
        if switching_h and is_isolated:
            yield self.env.timeout(switching_h)
            duration_h -= switching_h
            self._log("isolated", faults=-1, isolations=+1)
        if crews is None:
            yield self.env.timeout(duration_h)
        else:
            with crews.request() as crew:
                yield crew
                self._log("repair started")
                yield self.env.timeout(duration_h)
        self._log("repaired", faults=is_isolated - 1, isolations=-is_isolated)

    def _log(self, label: str, faults: int = 0, isolations: int = 0) -> None:
        self._faults += faults
        self._isolations += isolations
        condition = ISOLATED if self._isolations else FAULTED if self._faults else WORKING
        self._stage.events.append(
            (self.env.now, self._index, label, condition, self._scale, self._power_kw)
        )

    def __repr__(self) -> str:
        return f"<Part {self.name}: {'working' if self.working else 'failed'}>"


def rest_of_outage(part: Part, duration_h: float, past_h: float, is_planned: bool) -> Process:
    return part._scripted(duration_h, past_h, is_planned, None)  # noqa: SLF001  # this module's own
