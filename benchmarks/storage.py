"""Sizing storage on chronology, against PyPSA and at real sizes."""

import functools
import logging
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas as pd

import gridsim as gs
from benchmarks.measure import best_times_s, process, show
from tests.helpers import sunny

NODES = 6, 10, 14, 18, 22, 25, 30, 33
LIMITS_KW = {"1-2": 3000, "6-7": 850, "6-26": 750}


def measured(days: int) -> pd.DataFrame:
    """Made-up hours of household demand, sunshine and a price that follows both."""
    rng, day = np.random.default_rng(0), sunny().profiles
    winter = np.cos(2 * np.pi * np.arange(24 * days) / 8760)
    homes = (
        np.tile(day["homes"], days)
        * (0.92 + 0.15 * winter)
        * rng.uniform(0.9, 1.1, days).repeat(24)
    )
    sun = np.tile(day["sun"], days) * (1 - 0.35 * winter) * rng.beta(3, 1.3, days).repeat(24)
    columns = {"homes": homes, "sun": sun, "price": 0.04 + 0.24 * homes - 5e-5 * sun}
    return pd.DataFrame(columns, pd.date_range("2025", periods=24 * days, freq="h"))


def town(days: int) -> gs.Study:
    """The 33-node feeder with three tight feeders, and solar and batteries at eight nodes."""
    study = sunny().replace(power_flow="dc", profiles={}, timeseries=measured(days))
    for name, limit_kw in LIMITS_KW.items():
        study = study.with_feeders(name, capacity_kw=limit_kw)
    unit = gs.Storage(
        rated_kw=10,
        energy_kwh=40,
        efficiency=0.88,
        policy="LookAhead",
        unit_cost=17_000,
        lifetime_years=15,
    )
    return (
        study.with_technology(
            "grid", cost_per_kwh="price", export_limit_kw=1500, export_price_per_kwh=0.03
        )
        .with_technology("battery", unit)
        .with_candidate("pv", max_units_per_node=150, nodes=NODES)
        .with_candidate("battery", max_units=400, max_units_per_node=50, nodes=NODES)
        .with_planning(method="exact")
    )


def in_pypsa(study: gs.Study) -> float:
    """One linear program for all the hours, with a cyclic charge and fractions of units."""
    import pypsa

    series, network = study.timeseries.to_frame().reset_index(drop=True), pypsa.Network()
    network.set_snapshots(series.index)
    network.add("Bus", study.network.node_names)
    for name, feeder in zip(study.network.feeder_names, study.network.feeders, strict=True):
        limit_kw = feeder.capacity_kw or 1e5
        network.add(
            "Link", name, bus0=feeder.from_node, bus1=feeder.to_node, p_nom=limit_kw, p_min_pu=-1
        )
    for load in study.network.loads:
        demand_kw = load.power_kw * series.homes
        network.add("Load", load.node, bus=load.node, p_set=demand_kw)
        network.add(
            "Generator",
            f"shed {load.node}",
            bus=load.node,
            p_nom=1,
            p_max_pu=demand_kw,
            marginal_cost=5,
        )
    network.add("Generator", "grid", bus="1", p_nom=1e5, marginal_cost=series.price)
    network.add(
        "Generator", "export", bus="1", p_nom=1500, p_min_pu=-1, p_max_pu=0, marginal_cost=0.03
    )
    for node in map(str, NODES):
        built = {"bus": node, "p_nom_extendable": True}
        solar, battery = (
            cost * study.economics.charge_per_h(years) * len(series)
            for cost, years in ((1000, 25), (1700, 15))
        )
        network.add(
            "Generator",
            f"pv {node}",
            **built,
            p_nom_max=1500,
            p_max_pu=series.sun / 1000,
            capital_cost=solar,
        )
        store = {"max_hours": 4, "efficiency_store": 0.88, "cyclic_state_of_charge": True}
        network.add(
            "StorageUnit", f"battery {node}", **built, **store, p_nom_max=500, capital_cost=battery
        )
    network.optimize(solver_name="highs", solver="ipm", log_to_console=False, progress=False)
    return network.objective / len(series)


def main() -> None:
    warnings.simplefilter("ignore", FutureWarning)
    logging.disable(logging.WARNING)
    gs.find_plan(town(7))  # loads the compiled kernels
    for days in (7, 28):
        start = time.perf_counter()
        ours = gs.find_plan(town(days))
        middle = time.perf_counter()
        theirs = in_pypsa(town(days))
        ratio = (time.perf_counter() - middle) / (middle - start)
        show(
            f"{days} days: {ours.objective:.2f} $/h, PyPSA {theirs:.2f}; faster by", ratio, "times"
        )
        np.testing.assert_allclose(ours.objective, theirs, rtol=2e-3)
    quarter, year = (gs.find_plan(town(days)) for days in (91, 365))
    show("91 to 365 days", year.elapsed_s / quarter.elapsed_s, "times", most=4)
    simulate = functools.partial(gs.simulate, town(365), year.plan)
    for years in (1, 25):
        (seconds,) = best_times_s(functools.partial(simulate, years=years), rounds=1)
        show(f"LookAhead, simulating {years} years", years / seconds, "years/s", least=2)
    city = gs.import_network(pandapower.networks.mv_oberrhein()).replace(timeseries=measured(365))
    city = city.with_network(loads=[load.replace(profile="homes") for load in city.network.loads])
    with tempfile.TemporaryDirectory() as scratch:
        for name, study, gap, most_s in (
            ("a town's year", town(365), "0.0001", 6.75),
            ("starter", gs.load_study("starter"), "0.0001", 20),
            ("mv_oberrhein's year", city.with_weather(irradiance_w_per_m2="sun"), "0.01", 300),
        ):
            gs.save_study(study, folder := Path(scratch, name))
            seconds, peak_mb = process("plan", str(folder), "--gap", gap)
            show(f"{name}, to {100 * float(gap):g} %", seconds, "s", most=most_s)
            show("  peak memory", peak_mb, "MB")
