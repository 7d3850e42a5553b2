"""Synthetic radial networks with the paper's technologies."""

import numpy as np

import gridsim as gs


def radial_study(nodes: int, shape: str = "bushy", limited: bool = True, seed: int = 0) -> gs.Study:
    """The paper's case grown to this many nodes, as a random tree or as one chain.

    With ``limited``, feeders are rated near their peak flow, so that they congest.
    """
    rng, paper = np.random.default_rng(seed), gs.load_study("ieee13")
    parent = [n - 1 if shape == "chain" else int(rng.integers(n)) for n in range(1, nodes)]
    load_kw = np.append(0, rng.uniform(20, 180, nodes - 1))
    behind_kw = load_kw.copy()
    for node in range(nodes - 1, 0, -1):
        behind_kw[parent[node - 1]] += behind_kw[node]
    longest = nodes if shape == "chain" else 10
    feeders = [
        gs.Feeder(
            from_node=parent[node - 1],
            to_node=node,
            capacity_kw=behind_kw[node] * rng.uniform(0.9, 1.6) if limited else None,
            cost_per_kwh=rng.uniform(0.01, 0.05) / longest,
            failure_rate_per_h=3e-3 / longest,
            repair_time_h=5,
        )
        for node in range(1, nodes)
    ]
    loads = [
        gs.Load(node=node, power_kw=load_kw[node], profile="weekday", std_fraction=0.1)
        for node in range(1, nodes)
    ]
    size = load_kw.sum() / 3466
    return (
        paper.with_network(
            feeders=feeders, loads=loads, sources=[gs.Source(node=0, technology="grid")]
        )
        .with_technology("grid", capacity_kw=4250 * size, mean_kw=4000 * size, std_kw=125 * size)
        .with_economics(budget=4.5e6 * size, price_peak_demand_kw=4800 * size)
        .replace(
            name=f"{nodes} nodes, {shape}",
            candidates={
                name: gs.Candidate(max_units=round(candidate.max_units * size))
                for name, candidate in paper.candidates.items()
            },
        )
    )
