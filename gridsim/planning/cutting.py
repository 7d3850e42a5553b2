"""Stabilised cutting planes: first with fractions of units, then with whole ones."""

import math
import os

import numpy as np
import pandas as pd

from gridsim.core.arrays import Floats
from gridsim.evaluation.evaluator import Evaluator
from gridsim.planning.master import Master
from gridsim.planning.risk import Risk
from gridsim.planning.watch import Progress, Watch

_GROUPS = int(os.environ.get("G", 4))  # of snapshots, each with its own cuts
_PRECISION = 1e-7  # of the master problem, relative to the costs


class CuttingPlanes:
    """``best`` is always a feasible plan with its objective, and ``bound`` always valid."""

    def __init__(self, evaluator: Evaluator, risk: Risk, gap: float, watch: Watch) -> None:
        self.evaluator, self.risk, self.gap, self.watch = evaluator, risk, gap, watch
        self.space, snapshots = evaluator._space, evaluator.snapshots
        groups = min(_GROUPS, snapshots)
        members = np.arange(snapshots) % groups == np.arange(groups)[:, None]
        self.mean_weights = members * (1 - risk.weight) / snapshots
        self.master = Master(self.space, groups + bool(risk.weight))
        self.best, self.bound = (math.inf, np.zeros(len(self.space.slots))), -math.inf
        self.evaluations, self.cost_scale = 0, 0.0
        self.steepest = np.zeros(len(self.space.slots))
        self.history: list[tuple[float, int, float]] = []
        self.limits: pd.DataFrame | None = None

    @property
    def tolerance(self) -> float:
        return max(self.gap * abs(self.best[0]), _PRECISION * self.cost_scale)

    @property
    def is_proven(self) -> bool:
        return self.best[0] - self.bound <= self.tolerance

    def run(self) -> None:
        nothing = self.best[1]
        self.try_plan(nothing)
        if not self.space.most_units.any():
            self.bound = self.best[0]
            self.history.append((self.bound, self.evaluations, self.bound))
            return
        relaxed = self.descend(nothing, fixed=None)
        self.limits = self.binding_limits()
        # Where one unit hardly matters, rounding costs less than the tolerance.
        whole = self.steepest > self.tolerance / 4
        proposal, tried, time_s = self.rounded(relaxed), set(), 2.0
        while not self.is_proven:
            if (choice := np.round(proposal[whole]).tobytes()) in tried:
                whole[:] = True
            tried.add(choice)
            self.descend(self.within_limits(proposal, whole), fixed=whole)
            if self.is_proven:
                break
            time_s *= 1.2  # short runs keep Ctrl-C prompt, and growing ones keep the proof coming
            lowest = self.master.integral(
                whole, self.tolerance / 4, min(time_s, self.watch.remaining_s)
            )
            self.bound = max(self.bound, lowest.bound)
            proposal = proposal if lowest.units is None else lowest.units
            self.record()

    def descend(self, centre: Floats, fixed: np.ndarray | None) -> Floats:
        """Minimise over fractional plans, with the ``fixed`` slots as they are in ``centre``.

        The master's lowest point leaps about, so each cut is taken only part of the way to it
        from the best point so far (the in-out method of Ben-Ameur and Neto).
        """
        low, high = np.zeros(len(centre)), self.space.most_units.copy()
        if fixed is not None:
            low[fixed] = high[fixed] = centre[fixed]
        value, step = self.cut(centre), 0.3
        self.try_plan(self.rounded(centre))
        while True:
            lowest = self.master.relaxed(low, high)
            if fixed is None:
                self.bound = max(self.bound, lowest.bound)
            self.record()
            hopeless = fixed is not None and lowest.bound >= self.best[0] - self.tolerance / 2
            if hopeless or value - lowest.bound <= self.tolerance / 2:
                return centre
            if fixed is None:
                self.master.drop_idle_cuts()
            assert lowest.units is not None
            trial = centre + step * (lowest.units - centre)
            if (trial_value := self.cut(trial)) < value:
                centre, value, step = trial, trial_value, min(float(os.environ.get("U",1.3)) * step, 1.0)
                self.try_plan(self.rounded(centre))
            else:
                step = max(step * float(os.environ.get("D",.8)), float(os.environ.get("M",.05)))

    def cut(self, units: Floats) -> float:
        """Add the cuts at a point, and return the objective there."""
        weights = self.mean_weights
        if self.risk.weight:
            tail = self.risk._tail_weights(self.evaluator._costs(units[None])[0])
            weights = np.vstack([weights, self.risk.weight * tail])
        values, slopes = self.evaluator._tangents(units, weights)
        self.master.add_cuts(units, values, slopes)
        self.evaluations += 1
        self.steepest = np.maximum(self.steepest, np.abs(slopes.sum(axis=0)))
        self.cost_scale = self.cost_scale or np.abs(values).sum() + 1
        return float(values.sum())

    def try_plan(self, units: Floats) -> None:
        value = float(self.risk._objective(self.evaluator._costs(units[None]))[0])
        self.evaluations += 1
        if value < self.best[0]:
            self.best = value, units

    def rounded(self, units: Floats) -> Floats:
        """A feasible plan nearby: round down, then up where the fraction is largest."""
        space, plan = self.space, np.floor(units + 1e-6)
        fraction = units - plan
        wanted = np.round(space.membership @ fraction)  # this keeps each technology's total
        for slot in np.argsort(-fraction, kind="stable")[: np.count_nonzero(fraction > 1e-6)]:
            if wanted[space.technology[slot]] > 0:
                plan[slot] += 1
                if space.holds(plan):
                    wanted[space.technology[slot]] -= 1
                else:
                    plan[slot] -= 1
        return space.repair(plan[None])[0]

    def within_limits(self, units: Floats, whole: np.ndarray) -> Floats:
        """The master's proposal without the solver's small errors."""
        units = np.clip(np.where(whole, np.round(units), units), 0, self.space.most_units)
        return units if self.space.holds(units) else self.rounded(units)

    def binding_limits(self) -> pd.DataFrame:
        space, (shared, by_slot) = self.space, self.master.marginal_values()
        names = ["budget", *(f"{name} max_units" for name in space.technologies)]
        values = [space.budget, *space.technology_limit]
        rows = {n: [limit, worth] for n, limit, worth in zip(names, values, shared, strict=True)}
        # A slot's own bound is the tightest of three limits, so its value belongs to that one.
        for slot in np.flatnonzero(by_slot > 0):
            (node, name), most = space.slots[slot], space.most_units[slot]
            if most == space.slot_limit[slot]:
                rows[f"{name} max_units_per_node at {node}"] = [most, by_slot[slot]]
            elif most == space.technology_limit[space.technology[slot]]:
                row = rows[f"{name} max_units"]
                row[1] = max(row[1], shared[1 + space.technology[slot]] + by_slot[slot])
            else:
                worth = shared[0] + by_slot[slot] / space.unit_cost[slot]
                rows["budget"][1] = max(rows["budget"][1], worth)
        table = pd.DataFrame.from_dict(rows, "index", columns=["value", "saving_per_h"])
        return table[table.saving_per_h > 1e-12].rename_axis("limit")

    def record(self) -> None:
        (objective, units), bound = self.best, min(self.bound, self.best[0])
        self.history.append((objective, self.evaluations, bound))
        self.watch.report(
            lambda: Progress(
                generation=len(self.history) - 1,
                evaluations=self.evaluations,
                plan=self.space.plan(units),
                objective=objective,
                lower_bound_per_h=bound,
            )
        )
        if not self.is_proven:
            self.watch.check()
