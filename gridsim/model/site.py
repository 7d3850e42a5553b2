"""What a component's own process sees."""

from collections.abc import Callable, Generator
from typing import Any, Protocol

import numpy as np
import simpy

from gridsim.model.conditions import Conditions

Process = Generator[simpy.Event, Any, None]


class Site(Protocol):
    """What a process may use of a feeder, or of the units at one node. See ``gridsim.Part``."""

    env: simpy.Environment

    @property
    def rng(self) -> np.random.Generator: ...
    @property
    def hour(self) -> float: ...
    def hours_until(self, hour: int) -> float: ...
    def set_state(
        self,
        state: str,
        *,
        scale: float = 1,
        power_kw: float | None = None,
        energy_scale: float = 1,
    ) -> None: ...
    @property
    def units(self) -> int: ...
    @property
    def supplied(self) -> bool: ...
    def supply_lost(self) -> simpy.Event: ...
    def supply_restored(self) -> simpy.Event: ...
    def read(self, quantity: Callable[[Conditions], Any]) -> float: ...
    def refill(self) -> None: ...
    def set_stress(self, factor: float) -> None: ...
    def outage(
        self, duration_h: float, *, planned: bool | None = None, needs_crew: bool | None = None
    ) -> Process: ...
