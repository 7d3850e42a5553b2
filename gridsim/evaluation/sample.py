"""A study's snapshots, drawn in blocks so that memory stays bounded."""

import copy
import hashlib
import itertools
from collections.abc import Iterator
from typing import Annotated, Any, Self

import attrs
import numpy as np
from scipy import sparse

from gridsim.arrays.layout import Layout
from gridsim.core.arrays import Floats
from gridsim.core.checks import Bounds, require
from gridsim.core.errors import InputError
from gridsim.evaluation.block import BLOCK, Block
from gridsim.evaluation.notes import stored_energy_notes
from gridsim.model.plan import Plan
from gridsim.model.source import classes_in
from gridsim.powerflow.engines import EngineChoice, choose_engine

Snapshots = Annotated[int, Bounds(1, 100_000_000)]

KEPT_VALUES = 16_000_000  # snapshots times columns and nodes; about 30 bytes each
_QUICK_VALUES = 5_000_000  # snapshots times slots and nodes: some tens of milliseconds


class Sample:
    """A ``Problem``. Its blocks are kept if they are small enough, and otherwise drawn again."""

    def __init__(
        self,
        layout: Layout,
        engine: EngineChoice,
        seed: int,
        snapshots: int,
        purpose: str = "snapshots",
        keep: bool = True,
    ) -> None:
        require("snapshots", snapshots, Snapshots)
        self.layout, self.study, self.space = layout, layout.study, layout.space
        self.seed, self.snapshots, self._purpose = int(seed), int(snapshots), purpose
        self._choice, self.engine = engine, choose_engine(layout.grid, layout.column_node, engine)
        self.is_kept = keep and snapshots * layout.width <= KEPT_VALUES
        self._kept: dict[int, Block] = {}

    def block(self, number: int) -> Block:
        if number in self._kept:
            return self._kept[number]
        size = min(BLOCK, self.snapshots - number * BLOCK)
        block = Block(self.layout, self.engine, (self.seed, self._purpose, number), size)
        if self.is_kept:
            self._kept[number] = block
        return block

    def __iter__(self) -> Iterator[Block]:
        return map(self.block, range(-(-self.snapshots // BLOCK)))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}  # a worker draws the same blocks for itself

    def narrowed(self, plan: Plan) -> Self:
        """The same snapshots, with only what this plan uses drawn."""
        layout = Layout(self.study, plan)
        return type(self)(layout, self._choice, self.seed, self.snapshots, self._purpose, False)

    @property
    def engine_name(self) -> str:
        return self.engine.name

    @property
    def plans_at_once(self) -> int:
        work = self.snapshots * (len(self.space.slots) + len(self.space.nodes))
        return 1 if self.engine.name == "cvxpy" else max(1, _QUICK_VALUES // work)

    def costs(self, vectors: Floats) -> Floats:
        units = self.layout.column_units(vectors)
        costs = np.hstack([block.operating_costs(units) for block in self])
        return costs + (vectors * self.space.unit_cost_per_h).sum(axis=1, keepdims=True)

    def tangents(self, vector: Floats, weights: sparse.csc_array) -> tuple[Floats, Floats]:
        units = self.layout.column_units(vector[None])[0]
        slopes = np.outer(weights.sum(axis=1), self.space.unit_cost_per_h)
        values = slopes @ vector
        for number, block in enumerate(self):
            costs, block_slopes = block.costs_and_slopes(units)
            part = weights[:, number * BLOCK : (number + 1) * BLOCK]
            values += part @ costs
            slopes += part @ block_slopes
        return values, slopes

    def fresh(self, plan: Plan, snapshots: int | None = None) -> Self:
        layout = Layout(self.study, plan)
        if snapshots is None:
            values = 150_000 if self.engine.name == "cvxpy" else 20_000_000  # a few seconds' work
            wanted = max(100_000, 10 * self.snapshots)
            snapshots = max(min(wanted, values // layout.width), self.snapshots)
        return type(self)(layout, self._choice, self.seed, snapshots, "fresh", keep=False)

    def with_budget(self, budget: float) -> Self:
        other = copy.copy(self)
        other.__dict__.update(self.__dict__)  # the blocks are the same, so share them
        other.study = self.study.with_economics(budget=budget)
        other.space = attrs.evolve(self.space, budget=budget)
        return other

    def check_searchable(self) -> None:
        if self.layout.last_resort and self.space.slots:
            raise InputError(
                "economics: to minimise cost, a search must know what supply is worth; "
                "give unserved_cost_per_kwh or price_per_kwh"
            )

    def notes(self, plan: Plan) -> tuple[str, ...]:
        return stored_energy_notes(self.layout, plan)

    def mean_offer_kw(self, plan: Plan) -> Floats:
        layout = self.layout
        columns = [layout.site_columns.start + layout.sites.index(slot) for slot in plan]
        totals_kw = [np.maximum(block.market.unit_kw[:, columns], 0).sum(axis=0) for block in self]
        return np.sum(totals_kw, axis=0) / self.snapshots

    def own_code(self) -> set[type]:
        return classes_in(self.study.technologies.values())

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.space.slots, self.engine.name)).encode())
        fixed: list[Any] = [self.space, self.layout.grid]
        for holder in itertools.chain(fixed, (block.market for block in self)):
            for value in (self.layout.base_units, *attrs.astuple(holder, recurse=False)):
                if isinstance(value, np.ndarray | float | int):
                    # Single precision hides the last digits, which differ between processors.
                    digest.update(np.ascontiguousarray(value, "<f4").tobytes())
        return digest.hexdigest()
