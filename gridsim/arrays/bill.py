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
    def phrase(self) -> str:
        """Such as ``500 kW of pv at 2 nodes``."""
        return self._words(self.name if self.is_upgrade else f"of {self.name}")

    def __str__(self) -> str:
        return f"{self._words('')}, for ${self.investment:,.0f}"

    def _words(self, name: str) -> str:
        if self.is_upgrade:
            return f"{name} on {counted(self.places, 'feeder')}".strip()
        kw, kwh = self.rated_kw, self.energy_kwh
        words = (
            counted(self.units, "unit") if kw is None else f"{rounded(kw)} kW",
            kwh and f"and {rounded(kwh)} kWh",
            name,
            kwh and kw and f"({duration(kwh / kw)} at full power)",
            f"at {counted(self.places, 'node')}",
        )
        return " ".join(word for word in words if word)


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
