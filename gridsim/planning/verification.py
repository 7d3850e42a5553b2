"""Setting a plan's promise beside what the simulation and the AC check find."""

import math

import attrs

from gridsim.core.errors import MissingExtraError, SolverError
from gridsim.core.estimate import Estimate
from gridsim.evaluation.ac_check import ac_check, has_impedances
from gridsim.model.study import Study
from gridsim.planning.result import SearchResult, Verification
from gridsim.simulation.chronological import simulate, usual_years

_MATERIAL_SHARE = 0.03


def verified(result: SearchResult, study: Study, years: int | None) -> SearchResult:
    assert result.validation is not None
    plan, seed, promise = result.plan, result.seed, result.validation.saving_per_h
    years = years or usual_years(study, plan)
    after = simulate(study, plan, years=years, seed=seed)
    before = simulate(study, years=years, seed=seed) if plan else after
    saving = before.difference(after).cost_per_h
    assert saving is not None
    notes = []
    allowed = 3 * math.hypot(saving.stderr, promise.stderr) + _MATERIAL_SHARE * abs(promise.mean)
    if abs(saving.mean - promise.mean) > allowed + 1e-9:
        notes.append(
            f"The simulation saves {saving} $/h where the snapshots promise {promise}. Snapshots "
            "see neither a state of charge nor a technology's own process, so trust the "
            "simulation, unless its years were too few to meet the rare outages."
        )
    violations: list[Estimate | None] = [None, None]
    if has_impedances(study):
        try:
            violations = [
                ac_check(study, each, seed=seed, sampling="auto").violation_probability
                for each in (plan, None)
            ]
        except (MissingExtraError, SolverError) as error:  # the search must not be lost for it
            notes.append(f"The AC check did not run: {error}.")
    verification = Verification(
        years=years,
        simulated_saving_per_h=saving,
        violation_probability=violations[0],
        baseline_violation_probability=violations[1],
    )
    return attrs.evolve(result, verification=verification, notes=(*result.notes, *notes))
