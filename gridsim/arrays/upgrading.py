"""A study as a plan's upgrades leave it."""

from gridsim.arrays.space import PlanSpace
from gridsim.core.errors import Fault, InputError
from gridsim.model.plan import Candidate, Plan
from gridsim.model.study import Study


def units_of(study: Study, plan: Plan) -> Plan:
    if not study.upgrades:
        return plan
    return Plan({slot: n for slot, n in plan.items() if slot[1] not in study.upgrades})


def upgrades_of(study: Study, plan: Plan) -> Plan:
    return Plan({slot: n for slot, n in plan.items() if slot[1] in study.upgrades})


def upgraded(study: Study, plan: Plan) -> Study:
    """Only the plan's own upgrades stay on offer, so that it still fits and is paid for."""
    if not (study.upgrades and (chosen := upgrades_of(study, plan))):
        return study
    PlanSpace.of(study).vector(plan)
    network, places = study.network, dict[str, list[str]]()
    feeders = dict(zip(network.feeder_names, network.feeders, strict=True))
    changes: dict[str, dict[str, object]] = {}
    for feeder, name in chosen:
        places.setdefault(name, []).append(feeder)
        changes.setdefault(feeder, {}).update(study.upgrades[name].set)
    for name, each in feeders.items():
        if each.name is None and ("#" in name or f"{name}#2" in feeders):
            changes.setdefault(name, {})["name"] = name  # twins are numbered by their content
    candidates = {name: c for name, c in study.candidates.items() if name not in study.upgrades}
    try:
        feeders |= {name: feeders[name].replace(**fields) for name, fields in changes.items()}
        return study.replace(
            network=network.replace(feeders=feeders.values()),
            candidates=candidates | {n: Candidate(feeders=where) for n, where in places.items()},
        )
    except InputError as error:
        where = f"with the upgrades of {chosen!r}"
        raise InputError([Fault((where, *f.where[1:]), f.message) for f in error.faults]) from None
