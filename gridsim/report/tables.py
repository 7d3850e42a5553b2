"""The tables that the command line and the report both show."""

from collections.abc import Mapping

import pandas as pd

from gridsim.arrays.upgrading import units_of, upgrades_of
from gridsim.model.plan import Plan
from gridsim.model.study import Study
from gridsim.simulation.result import LABELS, Reliability

LIMITS = "What one more $ or unit of each limit would save, if units were divisible"
CURTAILMENT = "Generation curtailed, by the limit that causes it"


def plan_by_node(study: Study, plan: Plan) -> pd.DataFrame:
    """Units, node by technology, with their totals."""
    plan = units_of(study, plan)
    names = [name for name in study.candidates if plan.total(name)]
    built = {node for node, _ in plan}
    nodes = sorted(built, key=lambda node: (len(node), node) if node.isdigit() else (99, node))
    rows = [[plan.get((node, name), "") for name in names] for node in nodes]
    if nodes:
        rows.append([plan.total(name) for name in names])
    index = pd.Index([*nodes, "total"][: len(rows)], name="node")
    return pd.DataFrame(rows, index=index, columns=names)


def upgrades(study: Study, plan: Plan) -> pd.DataFrame:
    feeders = dict(zip(study.network.feeder_names, study.network.feeders, strict=True))
    rows = [
        (
            feeder,
            name,
            _changes(study.upgrades[name].set),
            study.upgrades[name].cost(feeders[feeder]),
        )
        for feeder, name in upgrades_of(study, plan)
    ]
    return pd.DataFrame(rows, columns=["feeder", "upgrade", "sets", "cost"])


def _changes(changes: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in changes.items())


def indices(result: Reliability, baseline: Reliability | None) -> pd.DataFrame:
    columns: dict[str, object] = {"estimate": result}
    if baseline is not None:
        other = "baseline plan" if baseline.plan else "no plan"
        columns = {"with the plan": result, other: baseline, "change": result.difference(baseline)}
    rows = {
        label: [*(getattr(each, name) for each in columns.values()), unit]
        for name, (label, unit) in LABELS.items()
        if getattr(result, name) is not None
    }
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="index"), [*columns, "unit"])


def bad_years(result: Reliability) -> pd.DataFrame:
    """Percentiles of the yearly totals."""
    assert result.annual is not None
    percentiles = pd.Index([50, 90, 95, 99], name="percentile")
    return result.annual.quantile(percentiles / 100).set_axis(percentiles)


def worst_loads(result: Reliability) -> pd.DataFrame:
    return result.loads.sort_values("unavailability_h_per_year", ascending=False).drop(
        columns="node"
    )
