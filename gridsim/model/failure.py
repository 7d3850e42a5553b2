"""The failure data that feeders and sources share."""

from collections.abc import Iterator

import attrs
from numpy.typing import ArrayLike

from gridsim.core.arrays import YEAR_H
from gridsim.core.checks import Checked, NonNegative, Positive
from gridsim.core.errors import Fault, fault
from gridsim.model.conditions import Conditions
from gridsim.model.distribution import Distribution, as_distribution
from gridsim.model.site import Process, Site

FAILURE_FIELDS = ("failure_rate_per_h", "failure_rate_per_year", "failure_distribution")
REPAIR_FIELDS = ("repair_rate_per_h", "repair_time_h", "repair_distribution")


@attrs.frozen(kw_only=True, repr=False)
class Repairable(Checked):
    """A part that fails and is repaired. With no failure data it never fails.

    Parameters
    ----------
    failure_rate_per_h, failure_rate_per_year, failure_distribution
        One of them: a constant rate, or a scipy distribution of the hours to failure.
    repair_rate_per_h, repair_time_h, repair_distribution
        One of them: a constant rate, the mean outage, or a scipy distribution of its hours.
    switching_time_h
        Hours from a failure until it is isolated and ties close. Feeders and main supplies only.
    """

    failure_rate_per_h: NonNegative | None = None
    failure_rate_per_year: NonNegative | None = None
    failure_distribution: Distribution | None = attrs.field(default=None, converter=as_distribution)
    repair_rate_per_h: Positive | None = None
    repair_time_h: Positive | None = None
    repair_distribution: Distribution | None = attrs.field(default=None, converter=as_distribution)
    switching_time_h: NonNegative = 0.0

    @property
    def failures_per_h(self) -> float:
        """Failures for each hour of work, whichever way they were given."""
        if self.failure_distribution:
            return 1 / self.failure_distribution.mean_h
        return self.failure_rate_per_h or (self.failure_rate_per_year or 0.0) / YEAR_H

    @property
    def mean_outage_h(self) -> float:
        """Mean hours from a failure to the end of its repair."""
        if self.repair_distribution:
            return self.repair_distribution.mean_h
        return 1 / self.repair_rate_per_h if self.repair_rate_per_h else self.repair_time_h or 0.0

    @property
    def availability(self) -> float:
        """The long-run share of time in working order."""
        return 1 / (1 + self.failures_per_h * self.mean_outage_h)

    def limit_scale(self, conditions: Conditions) -> ArrayLike:
        """A feeder's limit, or a unit's power, in each of these hours, as a multiple of the usual.

        For a store with a policy it is the limit both ways. A feeder's needs DC power flow.
        """
        return 1.0

    def process(self, site: Site) -> Process:
        """A simpy process for this feeder, or for the units at one node. Snapshots do not run it.

        It runs beside their failure and repair. ``site`` is a ``gridsim.Part``.
        """
        yield from ()

    def _rivals(self) -> tuple[tuple[str, ...], ...]:
        return FAILURE_FIELDS, REPAIR_FIELDS

    def _faults(self) -> Iterator[Fault]:
        yield from self._rival_faults()
        if self.failures_per_h > 0 and all(getattr(self, name) is None for name in REPAIR_FIELDS):
            yield fault("repair_time_h", "is missing; a part that fails needs it or a repair rate")

    def __repr__(self) -> str:
        return short_repr(self)


def has_own_limit(part: Repairable) -> bool:
    return type(part).limit_scale is not Repairable.limit_scale


def has_process(part: Repairable) -> bool:
    return type(part).process is not Repairable.process


def has_users_process(part: Repairable) -> bool:
    """The built-in processes do not age, and have their stationary states in the snapshots."""
    return not type(part).process.__module__.startswith("gridsim.")


def short_repr(instance: object) -> str:
    """A repr that leaves out the fields that have their default."""
    given = (
        f"{field.name}={getattr(instance, field.name)!r}"
        for field in attrs.fields(type(instance))  # type: ignore[arg-type]
        if field.repr and getattr(instance, field.name) != field.default
    )
    return f"{type(instance).__name__}({', '.join(given)})"
