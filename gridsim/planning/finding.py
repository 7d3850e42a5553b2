"""From a study to a judged plan, in one call."""

from typing import Literal

from gridsim.core.checks import require
from gridsim.core.errors import InputError, warn
from gridsim.evaluation.evaluator import Evaluator
from gridsim.evaluation.sample import Snapshots
from gridsim.model.study import Study
from gridsim.planning import exact
from gridsim.planning.evolution import DE, HCDE
from gridsim.planning.exact import Exact
from gridsim.planning.result import SearchResult
from gridsim.planning.risk import NEUTRAL, Risk
from gridsim.planning.validation import validate
from gridsim.planning.watch import Callback

Method = Literal["hcde", "de", "exact"]


def find_plan(
    study: Study,
    *,
    method: Method | None = None,
    snapshots: int = 500,
    seed: int = 0,
    engine: Literal["auto", "cvxpy"] = "auto",
    population: int | None = None,
    generations: int | None = None,
    gap: float = 1e-4,
    certify: bool = False,
    risk: Risk = NEUTRAL,
    time_limit_s: float | None = None,
    validation_snapshots: int | None = None,
    callback: Callback | None = None,
) -> SearchResult:
    """Search for the best plan, then judge it on fresh snapshots, as ``gridsim plan`` does.

    Parameters
    ----------
    method
        ``"exact"``, ``"hcde"`` or ``"de"``.
    snapshots, seed, engine
        As in ``Evaluator``. The seed is also that of DE and HCDE.
    population, generations
        Of DE and HCDE.
    gap
        The exact method stops within this fraction of its bound.
    certify
        Prove how far a DE or HCDE plan is from the optimum.
    risk, time_limit_s, callback
        As in ``DE.run``. The limit holds for the search, and again for ``certify``.
    validation_snapshots
        As ``snapshots`` in ``validate``.
    """
    if isinstance(method, DE | Exact):
        raise InputError('method: give its name, such as "exact", and its settings as keywords')
    require("method", method, Method | None)
    require("validation_snapshots", validation_snapshots, Snapshots | None)
    settings = {"population": population, "generations": generations}
    given = {name: value for name, value in settings.items() if value is not None}
    evolution = (DE if method == "de" else HCDE)(seed=seed, **given)
    proof = Exact(gap=gap)  # made in any case, so that a bad gap does not cost a search
    search: DE | Exact = proof if method == "exact" else evolution
    evaluator = Evaluator(study, snapshots=snapshots, seed=seed, engine=engine)
    if evaluator.engine == "cvxpy" and isinstance(search, DE):
        warn("Every evaluation here is an LP. The exact method needs about a hundredth as many.")
    result = search.run(evaluator, risk=risk, callback=callback, time_limit_s=time_limit_s)
    if certify and isinstance(search, DE) and result.ending != "interrupted":
        result = exact.certify(result, evaluator, gap=gap, time_limit_s=time_limit_s)
    return validate(result, evaluator, snapshots=validation_snapshots)
