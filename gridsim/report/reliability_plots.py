"""Pictures of reliability."""

from collections.abc import Mapping

import numpy as np

from gridsim.core.arrays import YEAR_H
from gridsim.core.errors import InputError
from gridsim.model.plan import Slot
from gridsim.model.study import Study
from gridsim.report.style import (
    BLUE,
    GREY,
    LIGHT_GREY,
    RED,
    Z95,
    Axes,
    axes,
    colours,
    exceedance,
    legend,
    literal,
)
from gridsim.simulation.chronological import simulate
from gridsim.simulation.result import Reliability, simulation_of


def outage(
    result: Reliability,
    year: int | None = None,
    start_h: float | None = None,
    duration_h: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Dispatch in kW, shedding and stored kWh through part of a simulated year.

    Charging and export are below zero. The default is the time around the worst outage of the
    year with the most energy not supplied. ``start_h`` counts from the start of the year.
    """
    if year is None:
        year = 0 if result.annual is None else int(result.annual.ens_kwh.idxmax())
    table, events = result.dispatch(year, hourly=False), result.events(year)
    if start_h is None:
        spell = (table.shed_kw == 0).cumsum()
        lost_kwh = (table.shed_kw * table.duration_h).groupby(spell).sum()
        worst = table[spell == lost_kwh.idxmax()].iloc[1:]
        first_h, length_h = (worst.index[0], worst.duration_h.sum()) if len(worst) else (0, 0)
        start_h = max(first_h - 6 - length_h / 4, 0)
        duration_h = duration_h or 18 + 1.5 * length_h
    end_h = min(start_h + (duration_h or 48), YEAR_H)
    table = table[(table.index + table.duration_h > start_h) & (table.index < end_h)]
    if table.empty:
        raise InputError(f"start_h: is {start_h:g}; give an hour of the year, 0 to {YEAR_H}")
    edges_h = np.append(table.index, table.index[-1] + table.duration_h.iloc[-1])
    ax = axes(ax, f"Hour of year {year}", "Power, kW", size=(8.5, 4))

    simulation = simulation_of(result)
    assert simulation is not None
    layout = simulation.simulator.layout
    study, above, below = layout.study, np.zeros(len(table)), np.zeros(len(table))
    palette = colours(dict.fromkeys([*study.candidates, *study.technologies]))
    for name in dict.fromkeys(name for _, name in layout.sites):
        sites = [
            f"{s}_kw"
            for s, (_, t) in zip(layout.site_names, layout.sites, strict=True)
            if t == name
        ]
        colour = LIGHT_GREY if study.technologies[name].is_main_supply else palette[name]
        given, taken = (
            table[sites].clip(**{side: 0}).sum(axis=1).to_numpy() for side in ("lower", "upper")
        )
        ax.stairs(
            above + given, edges_h, baseline=above, fill=True, color=colour, label=literal(name)
        )
        ax.stairs(below + taken, edges_h, baseline=below, fill=True, color=colour)
        above, below = above + given, below + taken
    if table.export_kw.any():
        ax.stairs(
            below - table.export_kw, edges_h, baseline=below, fill=True, color=GREY, label="export"
        )
        below = below - table.export_kw.to_numpy()
    ax.stairs(
        above + table.shed_kw,
        edges_h,
        baseline=above,
        fill=True,
        fc="white",
        ec=RED,
        hatch="////",
        lw=0,
        label="shed",
    )
    ax.stairs(table.load_kw, edges_h, baseline=None, color="black", lw=1, label="load")

    switched = {*study.network.feeder_names, *np.array(layout.site_names)[layout.is_supply]}
    shown = events[events.part.isin(switched) & events.time_h.between(start_h, end_h)]
    top = 1.3 * max((above + table.shed_kw).max(), 1e-9)
    for number, event in enumerate(shown.head(8).itertuples()):
        ax.axvline(event.time_h, color=GREY, lw=0.6, ls=":")
        ax.text(
            event.time_h,
            top * (0.99 - 0.05 * (number % 4)),
            f" {literal(event.part)} {event.event}",
            va="top",
            fontsize=7,
        )
    ax.set(xlim=(start_h, end_h), ylim=(1.1 * below.min(), top))
    stored = table.filter(regex="_stored_kwh$").sum(axis=1)
    if not stored.any():
        legend(ax)
        return ax
    charge = ax.twinx()
    charge.plot(edges_h[1:], stored, color=BLUE, ls="--", label="stored energy")
    highest_kwh = 1.4 * stored.max()
    charge.set(
        ylabel="Stored energy, kWh", ylim=(highest_kwh * ax.get_ylim()[0] / top, highest_kwh)
    )
    charge.spines["top"].set_visible(False)
    legend(ax, charge, bbox_to_anchor=(1.13, 1))
    return ax


def week(
    study: Study,
    plan: Mapping[Slot, int] | None = None,
    start_h: float = 0,
    *,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A simulated week of dispatch and stored energy. ``start_h`` is an hour of the year."""
    return outage(simulate(study, plan, years=1, seed=seed), 0, start_h, 168, ax=ax)


def saidi_by_year(
    result: Reliability, baseline: Reliability | None = None, *, ax: Axes | None = None
) -> Axes:
    """The share of simulated years whose SAIDI exceeds each level in hours, with 95 % bands."""
    ax = axes(ax, "SAIDI of a year, h", "Share of years that are worse")
    for each, colour in ((baseline, GREY), (result, BLUE)):
        if each is None:
            continue
        if each.annual is None:
            raise InputError("the analytic method has no years; give the result of simulate")
        name = (
            "no plan" if not each.plan else "with the plan" if each is result else "baseline plan"
        )
        exceedance(ax, each.annual.saidi_h.to_numpy(), colour, f"{name}\nmean {each.saidi_h} h")
    legend(ax)
    return ax


def contributions(result: Reliability, most: int = 12, *, ax: Axes | None = None) -> Axes:
    """The components that add the most hours to SAIDI, with 95 % intervals."""
    table, ax = result.components.head(most)[::-1], axes(ax, "Share of SAIDI, h a customer-year")
    ax.barh(
        range(len(table)), table.saidi_h, xerr=Z95 * table.saidi_h_stderr, color=BLUE, capsize=2
    )
    ax.set_yticks(range(len(table)), list(map(literal, table.index)))
    ax.grid(False)
    ax.set_xlim(left=0)
    return ax
