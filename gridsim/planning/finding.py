"""From a study to a judged plan, in one call."""

from typing import Literal

from gridsim.core.checks import AtLeastOne, require
from gridsim.core.errors import InputError, warn
from gridsim.evaluation.evaluator import Evaluator, problem_of
from gridsim.evaluation.sample import Snapshots
from gridsim.model.planning import Method, Sampling
from gridsim.model.study import Study
from gridsim.planning import exact
from gridsim.planning.evolution import DE, HCDE
from gridsim.planning.exact import Exact
from gridsim.planning.result import SearchResult
from gridsim.planning.risk import NEUTRAL, Risk
from gridsim.planning.validation import validate
from gridsim.planning.verification import verified
from gridsim.planning.watch import Callback


def find_plan(
    study: Study,
    *,
    method: Method | None = None,
    sampling: Sampling | None = None,
    snapshots: int | None = None,
    seed: int = 0,
    engine: Literal["auto", "cvxpy"] = "auto",
    population: int | None = None,
    generations: int | None = None,
    gap: float = 1e-4,
    certify: bool = False,
    risk: Risk = NEUTRAL,
    time_limit_s: float | None = None,
    validation_snapshots: int | None = None,
    verify: bool = False,
    years: int | None = None,
    callback: Callback | None = None,
) -> SearchResult:
    """Search for the best plan, then judge it on fresh snapshots, as ``gridsim plan`` does.

    Parameters
    ----------
    method, sampling
        As in ``Planning``. The defaults are the study's own.
    snapshots, seed, engine
        As in ``Evaluator``. The seed is also that of DE and HCDE.
    population, generations
        Of DE and HCDE. With no ``method``, these and ``certify`` select HCDE over the study's
        exact method.
    gap
        The exact method stops within this fraction of its bound.
    certify
        Prove how far a DE or HCDE plan is from the optimum.
    risk, time_limit_s, callback
        As in ``DE.run``. The limit holds for the search, and again for ``certify``.
    validation_snapshots
        As ``snapshots`` in ``validate``.
    verify, years
        Also simulate the plan and, if the network has impedances, run the AC check. The default
        is as many years as take some seconds.
    """
    if isinstance(method, DE | Exact):
        raise InputError('method: give its name, such as "exact", and its settings as keywords')
    require("study", study, Study)
    require("years", years, AtLeastOne | None)
    if years and not verify:
        raise InputError("years: only verify simulates; add --verify (verify=True in Python)")
    require("method", method, Method | None)
    require("validation_snapshots", validation_snapshots, Snapshots | None)
    settings = {"population": population, "generations": generations}
    given = {name: value for name, value in settings.items() if value is not None}
    if method is None:
        method = study.planning.method
        method = "hcde" if method == "exact" and (given or certify) else method
    evolution = (DE if method == "de" else HCDE)(seed=seed, **given)
    proof = Exact(gap=gap)  # made in any case, so that a bad gap does not cost a search
    search: DE | Exact = proof if method == "exact" else evolution
    sampling = sampling or study.planning.sampling
    evaluator = Evaluator(study, sampling=sampling, snapshots=snapshots, seed=seed, engine=engine)
    if evaluator.engine == "cvxpy" and isinstance(search, DE):
        warn("Every evaluation here is an LP. The exact method needs about a hundredth as many.")
    result = search.run(evaluator, risk=risk, callback=callback, time_limit_s=time_limit_s)
    is_whole = result.ending != "interrupted" and result.snapshots == evaluator.snapshots
    if certify and isinstance(search, DE) and is_whole:
        result = exact.certify(result, evaluator, gap=gap, time_limit_s=time_limit_s)
    result = validate(result, evaluator, snapshots=validation_snapshots)
    return verified(result, study, problem_of(evaluator), years) if verify else result
