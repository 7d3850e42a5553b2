"""How many repair crews a network needs when its faults come together, in storms."""

import gridsim as gs

study = gs.load_study("rbts2").with_feeders(lambda f: f.name.startswith("T_"), repair_time_h=10)


def storms(world):
    """About twice a year, for twelve hours, lines fail 1,000 times as often."""
    lines = [part for part in world.feeders.values() if part.component.length_km]
    while True:
        yield world.env.timeout(world.rng("storms").exponential(8760 / 2))
        for line in lines:
            line.set_stress(1000)
        yield world.env.timeout(12)
        for line in lines:
            line.set_stress(1)


unlimited = gs.simulate(study, years=300, processes=[storms])
print(f"unlimited crews: SAIDI {unlimited.saidi_h} h")
for crews in (3, 2, 1):
    result = gs.simulate(study, years=300, processes=[storms], crews=crews)
    print(f"{crews} crews: {result.difference(unlimited).saidi_h} h more")
