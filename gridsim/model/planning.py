"""How a study is planned unless a command says otherwise."""

from typing import Literal

import attrs

from gridsim.core.checks import Checked
from gridsim.model.failure import short_repr

Method = Literal["hcde", "de", "exact"]
Goal = Literal["cost", "saifi", "saidi", "ens", "damage"]
Sampling = Literal["auto", "plain", "stratified", "chronological"]


@attrs.frozen(kw_only=True, repr=False)
class Planning(Checked):
    """The defaults of ``find_plan`` and of the command line.

    Parameters
    ----------
    method
        ``"exact"`` is the quickest, and proves its plan. ``"hcde"`` is the paper's search.
    sampling
        ``"plain"`` draws independent hours, as the paper does. ``"stratified"`` forces every
        failure and weighs the hours. ``"chronological"`` takes runs of consecutive hours.
        ``"auto"`` takes that if the study can hold energy, and otherwise stratified.
    objective
        What to minimise within the budget: the global ``"cost"``; ``"saifi"``, ``"saidi"`` or
        energy not supplied, ``"ens"``; or ``"damage"``, the investment plus what interruptions
        cost by the study's damage functions.
    """

    method: Method = "hcde"
    sampling: Sampling = "auto"
    objective: Goal = "cost"

    __repr__ = short_repr
