"""All that a search may know of a study."""

from collections.abc import Iterable
from typing import Protocol, Self

from scipy import sparse

from gridsim.arrays.space import PlanSpace
from gridsim.core.arrays import Floats
from gridsim.model.plan import Plan
from gridsim.model.study import Study


class Problem(Protocol):
    """Plans as vectors of ``space``, and their global cost in each of some fixed snapshots.

    With chronological sampling, a run of hours takes the place of a snapshot in every array.
    """

    @property
    def study(self) -> Study: ...
    @property
    def space(self) -> PlanSpace: ...
    @property
    def snapshots(self) -> int: ...
    @property
    def seed(self) -> int: ...
    @property
    def engine_name(self) -> str: ...
    @property
    def sampling(self) -> str: ...

    @property
    def weights(self) -> Floats | None:
        """The probability of each snapshot, as ``Estimate.of`` takes it; None if all are equal."""

    @property
    def plans_at_once(self) -> int:
        """How many plans take some tens of milliseconds to score."""

    def costs(self, vectors: Floats) -> Floats:
        """The global cost in $/h, plan by snapshot."""

    def tangents(self, vector: Floats, weights: sparse.csc_array) -> tuple[Floats, Floats]:
        """For each row of weights on the snapshots, the weighted cost and its subgradient.

        This leaves out the cost of sites, which is not convex.
        """

    def cost_parts(self, vectors: Floats) -> Floats:
        """The operating cost as a plan is really run: plan by ``COST_PARTS`` by snapshot."""

    def fresh(
        self, plan: Plan, snapshots: int | None = None, same_outcomes: bool = False
    ) -> "Problem":
        """A copy on snapshots that no search has seen, for this plan and for parts of it.

        It may sample in another way that gives the same mean, unless ``same_outcomes`` is asked.
        """

    def upgraded(self, plan: Plan) -> Self:
        """A copy with the plan's upgrades built, which meets the same hours with nothing failed.

        Only such a copy counts what upgrades do. Its ``space`` offers no others.
        """

    def without_rules(self, plan: Plan) -> "Problem | None":
        """A copy in which the plan's stores look ahead, if any of them follows a rule."""

    def resized(self, snapshots: int) -> Self: ...

    def with_budget(self, budget: float) -> Self: ...

    def check_searchable(self) -> None:
        """Refuse a study in which the cost cannot say which plan is better."""

    def notes(self, plan: Plan) -> tuple[str, ...]:
        """What a reader of this plan's cost should know."""

    def has_memory(self, plan: Plan) -> bool:
        """Whether the simulation of this plan depends on a past that the snapshots lack."""

    def blind_spot(self, plan: Plan) -> str | None:
        """Why only the simulation can judge this plan, where the outcomes claim to be its equal."""

    def error_notes(self) -> tuple[str, ...]:
        """What a reader of the error bars should know."""

    def bound_notes(self) -> tuple[str, ...]:
        """What a reader of a lower bound should know."""

    # An experiment needs three things more.

    def mean_offer_kw(self, plan: Plan) -> Floats:
        """The mean power of one unit, for each entry of the plan."""

    def own_code(self) -> Iterable[object]:
        """The user's classes, which must travel to a worker."""

    def fingerprint(self) -> str:
        """A digest of everything that a search's result depends on."""
