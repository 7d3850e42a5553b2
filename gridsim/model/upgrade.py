"""Priced changes to feeders."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from gridsim.core.checks import Checked, NonNegative, Positive, collecting, rivals_of
from gridsim.core.errors import Fault, InputError, fault, listing, unknown
from gridsim.core.frozen import FrozenDict
from gridsim.model.distribution import as_distribution
from gridsim.model.failure import short_repr
from gridsim.model.feeder import PER_KM_FIELDS, Feeder
from gridsim.model.network import Network

_IDENTITY = ("name", "from_node", "to_node")


def _as_changes(changes: Mapping[str, Any]) -> Mapping[str, Any]:
    return FrozenDict(
        (key, as_distribution(value) if str(key).endswith("_distribution") else value)
        for key, value in changes.items()
    )


@attrs.frozen(kw_only=True, repr=False)
class Upgrade(Checked):
    """A change that a plan can buy for a feeder: a recloser, a switch, a tie or a conductor.

    Parameters
    ----------
    set
        The feeder's new fields, such as ``{"protection": "recloser"}``.
    unit_cost, cost_per_km
        The investment for each feeder, and for each km of it.
    lifetime_years
        The time over which that is spread. The default is the study's horizon.
    """

    set: Mapping[str, Any] = attrs.field(converter=_as_changes)
    unit_cost: NonNegative = 0.0
    cost_per_km: NonNegative = 0.0
    lifetime_years: Positive | None = None

    __repr__ = short_repr

    def cost(self, feeder: Feeder) -> float:
        """The investment for this feeder."""
        return self.unit_cost + self.cost_per_km * (_length_km(self, feeder) or 0.0)

    def _faults(self) -> Iterator[Fault]:
        if not self.set:
            yield fault("set", 'is empty; give feeder keys, as in { protection = "recloser" }')
        for key in self.set.keys() & _IDENTITY:
            message = "cannot change; list a new feeder with built = false, and set built = true"
            yield Fault(("set", key), message)


def _length_km(upgrade: Upgrade, feeder: Feeder) -> float | None:
    return upgrade.set.get("length_km", feeder.length_km)


def usual_feeders(upgrade: Upgrade, network: Network) -> tuple[str, ...]:
    """Those that it would change, leaving out proposed ties and, if it needs one, no length."""
    needs_length = upgrade.cost_per_km or upgrade.set.keys() & PER_KM_FIELDS
    return tuple(
        name
        for name, feeder in zip(network.feeder_names, network.feeders, strict=True)
        if feeder.built != bool(upgrade.set.get("built"))
        and not (needs_length and _length_km(upgrade, feeder) is None)
        and all(hasattr(feeder, key) for key in upgrade.set)
        and any(getattr(feeder, key) != value for key, value in upgrade.set.items())
    )


def offer_faults(upgrade: Upgrade, network: Network, names: tuple[str, ...]) -> Iterator[Fault]:
    """What keeps it from these feeders, each problem once."""
    feeders = dict(zip(network.feeder_names, network.feeders, strict=True))
    keys = {
        key for kind in {Feeder, *map(type, network.feeders)} for key in attrs.fields_dict(kind)
    }
    if strange := sorted(upgrade.set.keys() - keys):
        yield from (Fault(("set", key), unknown("feeder key", key, keys)) for key in strange)
        return
    problems: dict[tuple[Any, str], list[str]] = {}
    for name in filter(feeders.__contains__, names):
        with collecting() as found:
            try:
                feeders[name].replace(**upgrade.set)
            except InputError as error:
                found += error.faults
        with collecting() as own:  # the feeder's own faults are not the upgrade's
            if found:
                feeders[name].replace()
        for each in [each for each in found if each not in own]:
            problems.setdefault((("set", *each.where[-1:]), each.message), []).append(name)
        if upgrade.cost_per_km and _length_km(upgrade, feeders[name]) is None:
            problems.setdefault((("cost_per_km",), "needs a length_km"), []).append(name)
    for (where, message), some in problems.items():
        yield Fault(where, f"{message} (on feeder {listing(some, most=3)})")


def clash(one: Upgrade, other: Upgrade, feeder: Feeder) -> str | None:
    """A key on which two upgrades of one feeder disagree."""
    for key, value in one.set.items():
        for rival in other.set.keys() & rivals_of(feeder, key):
            if rival != key or other.set[key] != value:
                return key
    return None
