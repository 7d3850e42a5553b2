"""Small studies and checks that many tests share."""

import math

import attrs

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
