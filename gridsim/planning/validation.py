"""Judging a search's plan on snapshots that the search never saw."""

import attrs

from gridsim.core.estimate import Estimate
from gridsim.evaluation.evaluator import Evaluator, evaluator_of, problem_of
from gridsim.planning.result import SearchResult, Validation

_MATERIAL_SHARE = 0.01


def validate(
    result: SearchResult, evaluator: Evaluator, *, snapshots: int | None = None
) -> SearchResult:
    """A copy of the result with its ``validation``: the plan and no plan on fresh snapshots.

    The default is 100,000 snapshots or ten times the search's, and fewer where that would take
    more than a few seconds. A note says so if the search fitted the noise in its own snapshots.
    """
    problem = problem_of(evaluator).resized(result.snapshots)
    fresh = problem.fresh(result.plan, snapshots)
    costs, baseline = fresh.costs(fresh.space.vector(result.plan) * [[1.0], [0.0]])
    validation = Validation(
        snapshots=fresh.snapshots,
        ecg_per_h=Estimate.of(costs, fresh.weights),
        baseline_ecg_per_h=Estimate.of(baseline, fresh.weights),
        saving_per_h=Estimate.of(baseline - costs, fresh.weights),
        cvar_per_h=result.risk.cvar_per_h(costs, fresh.weights),
        baseline_cvar_per_h=result.risk.cvar_per_h(baseline, fresh.weights),
    )
    notes = dict.fromkeys(
        [*result.notes, *fresh.error_notes(), *_doubts(result, evaluator_of(problem), validation)]
    )
    return attrs.evolve(result, validation=validation, notes=tuple(notes))


def _doubts(result: SearchResult, evaluator: Evaluator, validation: Validation) -> list[str]:
    if result.has_own_objective or not result.plan:
        return []
    doubts, ecg, saving = [], validation.ecg_per_h, validation.saving_per_h
    promised_saving = evaluator.evaluate().ecg_per_h.mean - result.ecg_per_h.mean
    optimism = max(ecg.mean - result.ecg_per_h.mean, promised_saving - saving.mean)
    remedy = f"Try more snapshots, such as {10 * result.snapshots:,}"
    if result.sampling == "plain":
        remedy += ", or stratified sampling if outages are rare"
    is_material = optimism > max(2 * ecg.stderr, _MATERIAL_SHARE * abs(ecg.mean))
    if is_material and validation.snapshots >= result.snapshots:
        doubts.append(
            f"On the search's own snapshots the plan costs {result.ecg_per_h.mean:,.1f} $/h and "
            f"saves {promised_saving:,.1f}; on fresh ones it costs {ecg.mean:,.1f} and saves "
            f"{saving.mean:,.1f}. That is a sign that the search fitted noise. {remedy}."
        )
    if saving.mean < -2 * saving.stderr and not result.risk.weight:
        doubts.append(f"On fresh snapshots it is cheaper to build nothing. {remedy}.")
    return doubts
