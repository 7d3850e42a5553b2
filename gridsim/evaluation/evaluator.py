"""Scoring plans on one fixed set of snapshots."""

import copy
import functools
import hashlib
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import attrs
import numpy as np
import pandas as pd

from gridsim.arrays.layout import Layout
from gridsim.arrays.review import cautions
from gridsim.core.arrays import Floats
from gridsim.core.checks import Bounds, Count, require
from gridsim.core.errors import InputError, warn
from gridsim.core.estimate import Estimate, Moments
from gridsim.evaluation.result import Evaluation, stored_energy_notes, tally
from gridsim.evaluation.sample import BLOCK, Sample
from gridsim.model.plan import Plan, Slot, as_plan
from gridsim.model.source import classes_in
from gridsim.model.study import Study
from gridsim.powerflow.engines import EngineChoice

if TYPE_CHECKING:
    from gridsim.evaluation.snapshot import Snapshot

MAX_SNAPSHOTS = 100_000_000


class Evaluator:
    """Non-sequential Monte Carlo with an optimal power flow for each snapshot.

    Every plan meets the same snapshots, so differences between plans carry little noise.

    Parameters
    ----------
    snapshots
        How many hours to sample. The standard error falls with its square root.
    seed
        The same seed gives the same snapshots, on any number of threads.
    engine
        ``"auto"`` takes the exact radial kernel where it applies, and otherwise cvxpy.
    """

    def __init__(
        self, study: Study, *, snapshots: int = 500, seed: int = 0, engine: EngineChoice = "auto"
    ) -> None:
        require("study", study, Study)
        require("snapshots", snapshots, Annotated[int, Bounds(1, MAX_SNAPSHOTS)])
        require("seed", seed, Count)
        self.study, self.snapshots, self.seed = study, int(snapshots), int(seed)
        self._choice = engine
        self._sample = Sample(Layout(study), engine, (seed, "snapshots"), self.snapshots)
        self._space = self._sample.layout.space
        for message in cautions(self._sample.layout):
            warn(message)

    @property
    def engine(self) -> str:
        """The engine in use: ``"radial"`` or ``"cvxpy"``."""
        return self._sample.engine.name

    def evaluate(self, plan: Mapping[Slot, int] | None = None) -> Evaluation:
        """The expected global cost of a plan, or of building nothing."""
        plan, sample = as_plan(plan), self._sample
        vector = self._space.vector(plan)
        if not sample.is_kept:  # draw only what this plan uses
            sample = Sample(Layout(self.study, plan), self._choice, sample.key, self.snapshots)
            sample.is_kept = False
        units = sample.layout.column_units(vector[None])
        detail = functools.partial(tally, sample, units[0])
        if self.engine == "radial":
            operating = Moments()
            for block in sample:
                operating += Moments.of(block.operating_costs(units)[0])
        else:  # a second pass for the detail would cost as much as the first
            totals = detail()
            operating, detail = totals["operating"], functools.partial(dict, totals)
        investment_per_h = float(vector.dot(self._space.unit_cost_per_h))
        return Evaluation(
            plan=plan,
            ecg_per_h=Estimate(investment_per_h + operating.mean, operating.stderr),
            investment=float(vector.dot(self._space.unit_cost)),
            investment_per_h=investment_per_h,
            layout=sample.layout,
            tally=detail,
        )

    def costs_per_h(self, plan: Mapping[Slot, int] | None = None) -> Floats:
        """The global cost in each snapshot, in $/h. Its mean is the ECG."""
        return self._costs(self._space.vector(plan)[None])[0]

    def snapshot(self, index: int = 0, plan: Mapping[Slot, int] | None = None) -> "Snapshot":
        """One of the snapshots, with a plan built, as a cvxpy problem."""
        from gridsim.evaluation.snapshot import Snapshot  # cvxpy is slow to import

        require("index", index, Annotated[int, Bounds(0, self.snapshots - 1)])
        units = self._sample.layout.column_units(self._space.vector(plan)[None])[0]
        return Snapshot(self._sample.block(index // BLOCK), index % BLOCK, units)

    def __repr__(self) -> str:
        return f"<Evaluator: {self.snapshots:,} snapshots, seed {self.seed}, {self.engine} engine>"

    # What follows is the interface of the planning layer. A plan is a vector of `_space`.

    def _costs(self, vectors: Floats) -> Floats:
        """The global cost, plan by snapshot."""
        units = self._sample.layout.column_units(vectors)
        costs = np.hstack([block.operating_costs(units) for block in self._sample])
        return costs + (vectors * self._space.unit_cost_per_h).sum(axis=1, keepdims=True)

    def _tangents(self, vector: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """For each row of weights on the snapshots, the global cost's value and subgradient."""
        units = self._sample.layout.column_units(vector[None])[0]
        slopes = weights.sum(axis=1, keepdims=True) * self._space.unit_cost_per_h
        values = slopes @ vector
        for number, block in enumerate(self._sample):
            costs, block_slopes = block.costs_and_slopes(units)
            part = weights[:, number * BLOCK : (number + 1) * BLOCK]
            values += np.einsum("gr,r->g", part, costs)
            slopes += np.einsum("gr,rs->gs", part, block_slopes)
        return values, slopes

    def _require_priced_shedding(self) -> None:
        if self._sample.layout.last_resort and self._space.slots:
            raise InputError(
                "economics: to minimise cost, a search must know what supply is worth; "
                "give unserved_cost_per_kwh or price_per_kwh"
            )

    def _notes(self, plan: Plan) -> tuple[str, ...]:
        return stored_energy_notes(self._sample.layout, plan)

    def _capacity(self, plan: Plan) -> pd.DataFrame:
        """The plan's rows, with the mean power on offer and the investment of each."""
        layout, space = self._sample.layout, self._space
        columns = [layout.site_columns.start + layout.sites.index(slot) for slot in plan]
        offered_kw = sum(np.maximum(b.market.unit_kw[:, columns], 0).sum(0) for b in self._sample)
        table = plan.to_frame().astype({"units": np.int64})
        return table.assign(
            mean_kw=table.units * offered_kw / self.snapshots,
            investment=table.units * space.unit_cost[[space.index[slot] for slot in plan]],
        )

    def _own_code(self) -> set[type]:
        return classes_in(self.study.technologies.values())

    def _fingerprint(self) -> str:
        """A digest of everything that a search's result depends on."""
        digest = hashlib.sha256(repr((self._space.slots, self.engine)).encode())
        layout = self._sample.layout
        fixed: list[Any] = [self._space, layout.grid]
        for holder in itertools.chain(fixed, (block.market for block in self._sample)):
            for value in (layout.base_units, *attrs.astuple(holder, recurse=False)):
                if isinstance(value, np.ndarray | float | int):
                    # Single precision hides the last digits, which differ between processors.
                    digest.update(np.ascontiguousarray(value, "<f4").tobytes())
        return digest.hexdigest()

    def _with_budget(self, budget: float) -> "Evaluator":
        other = copy.copy(self)
        other.study = self.study.with_economics(budget=budget)
        other._space = attrs.evolve(self._space, budget=budget)
        return other

    def _fresh(self, plan: Plan, snapshots: int | None) -> "Evaluator":
        """An evaluator for one plan, on snapshots that no search has seen."""
        layout = Layout(self.study, plan)
        if snapshots is None:
            values = 20_000_000 if self.engine == "radial" else 150_000  # a few seconds' work
            affordable = values // (len(layout.column_node) + layout.grid.nodes)
            snapshots = max(min(max(100_000, 10 * self.snapshots), affordable), self.snapshots)
        require("snapshots", snapshots, Annotated[int, Bounds(1, MAX_SNAPSHOTS)])
        other = copy.copy(self)
        other.snapshots = snapshots
        other._sample = Sample(layout, self._choice, (self.seed, "fresh"), snapshots)
        other._sample.is_kept = False
        return other
