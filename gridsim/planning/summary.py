"""A search's result in words: first what a planner needs, then how it was found."""

import math
from typing import TYPE_CHECKING

from gridsim.core.arrays import YEAR_H
from gridsim.core.display import Rows
from gridsim.core.estimate import Estimate

if TYPE_CHECKING:
    from gridsim.planning.result import SearchResult, Validation

GOALS = {
    "cost": ("Cost", "$/h"),
    "saifi": ("SAIFI", "interruptions a year"),
    "saidi": ("SAIDI", "h a year"),
    "ens": ("Energy not supplied", "kWh a year"),
    "damage": ("Damage and investment", "$ a year"),
}
_PARTS = {
    "energy": "from buying and selling energy",
    "export": "from export",
    "losses": "from losses",
    "unserved": "from lost supply",
    "operation": "from running the network",
    "investment": "less the investment",
}


def yearly(per_h: Estimate) -> str:
    """An hourly sum as whole dollars a year."""
    total = Estimate(YEAR_H * per_h.mean, YEAR_H * per_h.stderr)
    text = (
        f"{abs(total.mean):,.0f}"
        if total.stderr < 10
        else str(Estimate(abs(total.mean), total.stderr))
    )
    return f"{'-' * (total.mean <= -0.5)}${text} a year"


def priced_validation(result: "SearchResult") -> "Validation | None":
    """A study that plans for an index may have no prices, and so no saving to speak of."""
    fresh = result.validation
    return fresh if fresh and (result.goal == "cost" or fresh.baseline_ecg_per_h.mean) else None


def running_saving_per_h(fresh: "Validation", net_per_h: Estimate) -> Estimate:
    """Before the investment is paid for."""
    paid = fresh.saving_parts_per_h.get("investment", Estimate(0))
    return Estimate(net_per_h.mean - paid.mean, net_per_h.stderr)


def payback(investment: float, running_per_h: Estimate) -> str:
    years = investment / (YEAR_H * running_per_h.mean) if running_per_h.mean > 0 else math.inf
    return f"{years:.1f} years" if years < 100 else "never"


def headline_rows(result: "SearchResult") -> Rows:
    rows: list[tuple[str, object]] = [(f"Build {item.name}", item) for item in result.build]
    rows.append(
        ("Investment", f"${result.investment:,.0f}") if result.plan else ("Build", "nothing")
    )
    checked, (name, unit) = result.verification, GOALS[result.goal]
    if result.goal != "cost":
        rows.append(
            (
                name,
                (
                    f"{_figure(result.objective)} {unit}, against "
                    f"{_figure(result.baseline_objective or 0)} with no plan"
                ),
            )
        )
        if checked:
            rows.append(
                (
                    "  simulated",
                    f"{checked.simulated_objective} {unit}, over {checked.years:,} years",
                )
            )
    if (fresh := priced_validation(result)) and result.plan:
        running = running_saving_per_h(fresh, fresh.saving_per_h)
        if "investment" in fresh.saving_parts_per_h:
            rows.append(("Saving", f"{yearly(running)} in energy and outage costs"))
            rows.append(("Payback", payback(result.investment, running)))
        rows.append(
            ("Net saving", f"{yearly(fresh.saving_per_h)}, after paying off the investment")
        )
        if checked:
            verdict = {True: ", as promised", False: ", which is NOT as promised", None: ""}[
                checked.is_as_promised
            ]
            rows.append(
                ("Simulation", f"a net saving of {yearly(checked.simulated_saving_per_h)}{verdict}")
            )
    if (
        checked
        and checked.baseline_saidi_h
        and checked.baseline_saidi_h.mean
        and result.goal != "saidi"
    ):
        rows.append(
            (
                "Without supply",
                f"{checked.saidi_h} h a year for the average customer"
                + f", against {checked.baseline_saidi_h} with no plan" * bool(result.plan),
            )
        )
    if checked and checked.violation_probability is not None:
        after, before = map(
            _hours_past_a_limit,
            (checked.violation_probability, checked.baseline_violation_probability),
        )
        rows.append(
            (
                "AC check",
                f"a voltage or current is past its limit {after}"
                + f"; with no plan, {before}" * bool(result.plan),
            )
        )
    return rows


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _hours_past_a_limit(probability: Estimate | None) -> str:
    if probability is None:
        return "that is unknown"
    hours = Estimate(YEAR_H * probability.mean, YEAR_H * probability.stderr)
    return f"for {hours} h a year" if hours.mean else "in no hour tried"


def detail_rows(result: "SearchResult") -> Rows:
    rows: list[tuple[str, object]] = []
    tail = f"the dearest {100 * (1 - result.risk.level):g} % of hours"
    if fresh := priced_validation(result):
        source = (
            f"in {fresh.years:,} simulated years"
            if fresh.years
            else f"judged afresh on {fresh.snapshots:,} hours"
        )
        rows += [
            ("Expected cost (ECG)", f"{fresh.ecg_per_h} $/h, {source}"),
            ("  with no plan", f"{fresh.baseline_ecg_per_h} $/h"),
            ("  saving", f"{fresh.saving_per_h} $/h"),
        ]
        parts = fresh.saving_parts_per_h.items()
        rows += [
            (f"    {_PARTS[name]}", f"{each} $/h") for name, each in parts if abs(each.mean) > 1e-9
        ]
        if result.verification:
            rows.append(
                (
                    "  simulated saving",
                    (
                        f"{result.verification.simulated_saving_per_h} $/h, over "
                        f"{result.verification.years:,} years"
                    ),
                )
            )
        if result.risk.weight:
            rows.append(
                (
                    "Risk (CVaR)",
                    f"{fresh.cvar_per_h} $/h in {tail}; {fresh.baseline_cvar_per_h} with no plan",
                )
            )
    basis = (
        "one failure at a time"
        if result.is_first_order
        else f"the search's own {result.snapshots:,} hours"
    )
    if result.goal == "cost":
        rows.append(("Cost in the search", f"{result.ecg_per_h} $/h, for {basis}"))
    elif result.is_optimal:
        rows.append(("Proof", f"no plan is better, for {basis}"))
    if result.has_own_objective:
        rows.append(("Own objective", f"{result.objective:,.6g}"))
    elif result.risk.weight:
        rows.append(
            (
                "Objective",
                f"{result.objective:,.2f} $/h, with a weight of {result.risk.weight:g} on {tail}",
            )
        )
    if result.gap is not None and result.lower_bound_per_h != -math.inf:
        proof = f"for {basis}, no plan is over {100 * result.gap:.3f} % better"
        rows.append(("Lower bound", f"{result.lower_bound_per_h:,.2f} $/h: {proof}"))
    return [
        *rows,
        (
            "Search",
            f"{result.method}, {result.evaluations:,} evaluations in {result.elapsed_s:.1f} s",
        ),
    ]
