"""Small studies and checks that many tests share."""

import math

import attrs
import numpy as np

import gridsim as gs

PRICED = gs.Economics(unserved_cost_per_kwh=1.0)


@attrs.frozen(kw_only=True)
class SmallHydro(gs.PowerSource):
    rated_kw: float

    def unit_power_kw(self, conditions, rng):
        return self.rated_kw * rng.beta(4, 2, conditions.shape)


def line(start, end, **fields):
    return gs.Feeder(from_node=start, to_node=end, **fields)


def tiny(feeders, loads, sources=(), supply=None, islanding=True, **fields):
    """A main supply at node "s". Loads map nodes to kW; sources are (node, technology object)."""
    technologies = {"grid": supply or gs.MainSupply()} | fields.pop("technologies", {})
    technologies |= {f"t{n}": technology for n, (_, technology) in enumerate(sources)}
    network = gs.Network(
        voltage_kv=10,
        nodes=["s"],
        feeders=feeders,
        loads=[gs.Load(node=n, power_kw=kw) for n, kw in loads.items()]
        if isinstance(loads, dict)
        else loads,
        sources=[gs.Source(node="s", technology="grid")]
        + [gs.Source(node=node, technology=f"t{n}") for n, (node, _) in enumerate(sources)],
        islanding=islanding,
    )
    return gs.Study(network=network, technologies=technologies, **fields)


def assert_within(estimate, truth, errors=3, truth_stderr=0.0, slack=0.0):
    allowed = errors * math.hypot(estimate.stderr, truth_stderr) + slack * abs(truth)
    assert abs(estimate.mean - truth) <= allowed, f"{estimate} is not {truth}"


def rbts_case(study, case):
    """The cases of Allan et al. (1991), from case A."""
    if case in "BC":
        study = study.with_feeders(disconnector="none")
    if case in "BDF":
        study = study.with_feeders(lambda f: f.protection == "fuse", protection="none")
    if case in "BCF":
        study = study.with_network(
            feeders=[f for f in study.network.feeders if not f.normally_open]
        )
    if case == "E":
        study = study.with_feeders(lambda f: f.failure_rate_per_year, repair_time_h=10)
    if case == "cables":
        study = study.with_feeders(
            lambda f: f.length_km,
            failure_rate_per_km_year=0.04,
            repair_time_h=30,
            switching_time_h=3,
        )
    return study


# SAIFI, SAIDI in hours and kWh not supplied, from a separate first-order failure-mode analysis.
RBTS_CASES = {
    "A": (0.248211, 3.612587, 37745.68),
    "B": (0.602353, 22.496435, 231263.35),
    "C": (0.248211, 4.162989, 43824.44),
    "D": (0.602353, 6.749832, 67286.07),
    "E": (0.248211, 0.765575, 8843.83),
    "F": (0.602353, 9.934076, 149187.65),
    "cables": (0.158508, 5.016296, 54655.00),
}


def standby(rbts2, disconnectors=True):
    """RBTS Bus 2 with diesel sets on offer, and a disconnector below each transformer."""
    if disconnectors:
        rbts2 = rbts2.with_feeders(lambda f: f.failure_rate_per_year, disconnector="to")
    diesel = gs.Generator(rated_kw=100, cost_per_kwh=0.35, unit_cost=60_000, lifetime_years=20)
    return (
        rbts2.with_economics(unserved_cost_per_kwh=20, discount_rate=0.06)
        .with_technology("diesel", diesel)
        .with_candidate("diesel", max_units=60, nodes=[load.node for load in rbts2.network.loads])
    )


def random_network(seed, nodes, out_share=0.02, loops=0, **fields):
    """A tree with fuses, disconnectors, ties, limits and a generator, whose parts often fail."""
    rng = np.random.default_rng(seed)

    def failing():
        repair_h = rng.uniform(2, 10)
        return {
            "failure_rate_per_h": rng.uniform(0.2, 1) * out_share / repair_h,
            "repair_time_h": repair_h,
            "switching_time_h": rng.choice([0, 1, 1, 12]),
        }

    def feeder(a, b, **more):
        return line(
            *rng.permutation([names[a], names[b]]).tolist(),
            capacity_kw=rng.choice([40, 90, 200, 1000]),
            reactance_ohm=rng.uniform(0.5, 2),
            protection=rng.choice(["none", "none", "fuse", "breaker"]).item(),
            disconnector=rng.choice(["none", "from", "to", "both"]).item(),
            **failing(),
            **more,
        )

    names = ["s", *map(str, range(1, nodes))]
    feeders = [feeder(rng.integers(node), node) for node in range(1, nodes)]
    for extra in range(loops + rng.integers(3)):
        feeders.append(feeder(*rng.choice(nodes, 2, replace=False), normally_open=extra >= loops))
    loads = [
        gs.Load(node=name, power_kw=rng.uniform(5, 40), unserved_cost_per_kwh=rng.choice([2, 2, 9]))
        for name in names[1:]
    ]
    return tiny(
        feeders,
        loads,
        [(names[-1], gs.Generator(rated_kw=30, cost_per_kwh=0.4, **failing()))],
        gs.MainSupply(cost_per_kwh=0.1, **failing()),
        islanding=bool(rng.integers(3)),
        **fields,
    )


def sunny():
    """The 33-node feeder over a day, with solar so far from the supply that voltage limits it."""
    homes = [
        45,
        40,
        38,
        37,
        38,
        44,
        60,
        74,
        70,
        62,
        60,
        62,
        64,
        61,
        60,
        64,
        76,
        92,
        100,
        98,
        90,
        80,
        66,
        53,
    ]
    sun = [0] * 6 + [40, 150, 330, 520, 680, 780, 800, 750, 620, 450, 260, 100, 20] + [0] * 5
    network = gs.load_study("bw33").network
    return gs.Study(
        network=network.replace(
            feeders=[feeder for feeder in network.feeders if not feeder.normally_open],
            loads=[load.replace(profile="homes") for load in network.loads],
        ),
        power_flow="ac",
        voltage_limits_pu=(0.9, 1.05),
        profiles={"homes": np.divide(homes, 100), "sun": sun},
        weather=gs.Weather(irradiance_w_per_m2="sun"),
        economics=gs.Economics(unserved_cost_per_kwh=5, discount_rate=0.06),
        technologies={
            "grid": gs.MainSupply(
                voltage_pu=1.02, cost_per_kwh=0.14, export_limit_kw=1e5, export_price_per_kwh=0.07
            ),
            "pv": gs.SolarPV(rated_kw=10, unit_cost=10_000, lifetime_years=25),
        },
        candidates={
            "pv": gs.Candidate(
                max_units=1200,
                max_units_per_node=300,
                nodes=[9, 12, 15, 18, 21, 22, 25, 29, 31, 33],
            )
        },
    )


def random_devices(seed, nodes, detailed=True):
    """A tree with ties and no limits, whose devices stick, reclose and are switched remotely."""
    rng = np.random.default_rng(seed)

    def detail():
        return (
            {
                "stuck_probability": rng.choice([0, 0.2]),
                "remote_time_h": [None, None, 0.1, 0.4][rng.integers(4)],
                "temporary_faults_per_year": rng.choice([0, 1]),
            }
            if detailed
            else {}
        )

    names = ["s", *map(str, range(1, nodes))]
    kinds = ["none", "none", "fuse", "recloser" if detailed else "none"]
    feeders = [
        line(
            *rng.permutation([names[rng.integers(node)], names[node]]).tolist(),
            protection=rng.choice(kinds).item(),
            disconnector=rng.choice(["none", "none", "from", "to"]).item(),
            failure_rate_per_year=rng.uniform(0.1, 0.5),
            repair_time_h=rng.uniform(2, 8),
            switching_time_h=rng.choice([1, 1, 9]),
            **detail(),
        )
        for node in range(1, nodes)
    ]
    for _ in range(rng.integers(3)):
        ends = rng.choice(names, 2, replace=False).tolist()
        feeders.append(line(*ends, normally_open=True, **detail()))
    loads = [
        gs.Load(
            node=n,
            power_kw=rng.uniform(5, 40),
            customers=int(rng.integers(1, 50)),
            damage=[None, "shop"][rng.integers(2)],
        )
        for n in names[1:]
    ]
    shop = gs.DamageFunction(duration_h=[0, 1, 4], cost_per_kw=[1, 8, 12])
    return tiny(feeders, loads, economics=PRICED, damage={"shop": shop})
