"""What a plan builds, in kW, kWh and money."""

import math

import attrs

from gridsim.arrays.space import PlanSpace
from gridsim.core.display import counted, duration, rounded
from gridsim.model.plan import Plan
from gridsim.model.study import Study


@attrs.frozen(kw_only=True)
class Item:
    """One technology or upgrade of a plan, over all its ``places``. An unknown size is None."""

    name: str
    is_upgrade: bool
    places: int
    units: int
    rated_kw: float | None
    energy_kwh: float | None
    investment: float

    @property
    def extent(self) -> str:
        """How much, and at how many places."""
        if self.is_upgrade:
            return f"on {counted(self.places, 'feeder')}"
        size = counted(self.units, "unit")
        if self.rated_kw is not None:
            size = f"{rounded(self.rated_kw)} kW"
        if self.energy_kwh:
            size += f" and {rounded(self.energy_kwh)} kWh"
        if self.energy_kwh and self.rated_kw:
            size += f" ({duration(self.energy_kwh / self.rated_kw)} at full power)"
        return f"{size} at {counted(self.places, 'node')}"

    def __str__(self) -> str:
        return f"{self.extent}, for ${self.investment:,.0f}"


def bill_of(study: Study, plan: Plan) -> tuple[Item, ...]:
    space, items = PlanSpace.of(study), []
    for name in (name for name in study.candidates if plan.total(name)):
        own = {slot: units for slot, units in plan.items() if slot[1] == name}
        kw, kwh = unit_size(study, name)
        items.append(
            Item(
                name=name,
                is_upgrade=name in study.upgrades,
                places=len(own),
                units=(units := plan.total(name)),
                rated_kw=None if kw is None else units * kw,
                energy_kwh=None if kwh is None else units * kwh,
                investment=float(space.investment(space.vector(own))),
            )
        )
    return tuple(items)


def unit_size(study: Study, name: str) -> tuple[float | None, float | None]:
    """The kW and kWh of one unit, where it has them."""
    if not (technology := study.technologies.get(name)):
        return None, None
    kw, store = technology.nameplate_kw, technology.store()
    return kw if math.isfinite(kw) else None, store.energy_kwh if store else None
