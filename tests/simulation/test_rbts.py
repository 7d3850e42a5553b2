import numpy as np
import pytest

import gridsim as gs
from tests.helpers import RBTS_CASES, assert_within, line, rbts_case, tiny


def indices(result):
    return result.saifi, result.saidi_h, result.ens_kwh_per_year


@pytest.mark.parametrize("case", RBTS_CASES)
def test_the_analytic_indices(rbts2, case):
    result = gs.analytic_reliability(rbts_case(rbts2, case))
    assert [index.mean for index in indices(result)] == pytest.approx(RBTS_CASES[case], rel=1e-5)


@pytest.mark.parametrize("case", RBTS_CASES)
def test_the_simulated_indices(rbts2, case):
    result = gs.simulate(rbts_case(rbts2, case), years=10_000)
    for index, truth in zip(indices(result), RBTS_CASES[case], strict=True):
        assert_within(index, truth, slack=0.005)
    assert result.components.sum()[
        ["saifi", "saidi_h", "ens_kwh_per_year"]
    ].tolist() == pytest.approx([index.mean for index in indices(result)])


def test_one_load_point_and_one_component(rbts2):
    result = gs.analytic_reliability(rbts2)
    first = result.loads.loc["LP1"]
    assert (first.rate_per_year, first.unavailability_h_per_year) == pytest.approx(
        (0.23925, 3.57525)
    )
    assert result.components.saidi_h.iloc[0] == pytest.approx(0.015 * 200 * 210 / 1908)


@pytest.mark.parametrize("case", ["A", "D"])
def test_the_direction_and_order_in_which_feeders_are_written_do_not_matter(rbts2, case):
    study, flipped = rbts_case(rbts2, case), {"from": "to", "to": "from"}
    feeders = [
        f.replace(
            from_node=f.to_node,
            to_node=f.from_node,
            disconnector=flipped.get(f.disconnector, f.disconnector),
        )
        for f in study.network.feeders[::-1]
    ]
    other = study.with_network(feeders=feeders)
    assert gs.analytic_reliability(other).saidi_h.mean == pytest.approx(
        RBTS_CASES[case][1], rel=1e-5
    )
    assert gs.simulate(other, years=200).annual.to_numpy() == pytest.approx(
        gs.simulate(study, years=200).annual.to_numpy()
    )


def test_about_95_percent_of_intervals_hold_the_truth():
    study = tiny([line("s", "a", failure_rate_per_year=2, repair_time_h=10)], {"a": 1})
    available = 1 / (1 + 2 * 10 / 8760)
    truth = {"saifi": 2 * available, "saidi_h": 8760 * (1 - available), "caidi_h": 10}
    results = [gs.simulate(study, years=150, seed=seed) for seed in range(300)]
    for name, value in truth.items():
        low, high = np.array([getattr(result, name).interval() for result in results]).T
        assert_within(
            gs.Estimate(((low < value) & (value < high)).mean(), (0.95 * 0.05 / 300) ** 0.5), 0.95
        )
    for result in (gs.simulate(study, years=years) for years in (30, 500)):
        assert result.loads.duration_h_stderr["a"] == pytest.approx(result.caidi_h.stderr)


def test_two_plans_meet_the_same_failures(rbts2):
    study = rbts2.with_technology(
        "gas", gs.Generator(rated_kw=600, failure_rate_per_year=1, repair_time_h=9)
    )
    study = study.with_candidate("gas")
    before, after = (gs.simulate(study, plan, years=2000) for plan in (None, {("LP4", "gas"): 1}))
    events = after.events()
    assert events[events.part != "gas@LP4"].reset_index(drop=True).equals(before.events())
    change = after.difference(before)
    assert change.saidi_h.mean == pytest.approx(after.saidi_h.mean - before.saidi_h.mean)
    assert change.saidi_h.stderr < before.saidi_h.stderr / 10
    exact = gs.analytic_reliability(study, after.plan).difference(gs.analytic_reliability(study))
    assert_within(change.ens_kwh_per_year, exact.ens_kwh_per_year.mean)
    with pytest.raises(gs.InputError, match="seed"):
        after.difference(gs.simulate(study, years=2000, seed=1))


def test_running_to_a_relative_error(rbts2):
    result = gs.simulate(rbts2, relative_error=0.08)
    assert all(index.stderr <= 0.08 * index.mean for index in indices(result))
    assert result.annual.equals(gs.simulate(rbts2, years=result.years).annual)
    assert "did not reach" in gs.simulate(rbts2, years=100, relative_error=1e-3).notes[-1]


def test_a_run_with_no_outage_claims_no_certain_zero():
    result = gs.simulate(
        tiny([line("s", "a", failure_rate_per_year=1e-9, repair_time_h=1)], {"a": 1}), years=30
    )
    assert result.saifi.mean == 0
    assert np.isnan(
        [result.saifi.stderr, result.caidi_h.mean, result.loads.rate_per_year_stderr["a"]]
    ).all()
    assert "rarer than 0.1 a year" in result.notes[0]


def test_the_analytic_method_refuses_what_it_cannot_represent(ieee13, rbts2):
    with pytest.raises(gs.InputError, match=r"depends on the hour.*the loads"):
        gs.analytic_reliability(ieee13)
    with pytest.raises(gs.InputError, match=r"ev.*states of its own"):
        gs.analytic_reliability(ieee13, {("3", "ev"): 1})
    study = rbts2.with_technology(
        "battery", gs.Storage(rated_kw=500, energy_kwh=900)
    ).with_candidate("battery")
    with pytest.raises(gs.InputError, match="through battery"):
        gs.analytic_reliability(study, {("LP1", "battery"): 1})
    # Without islanding the battery cannot matter, so there is nothing to refuse.
    harmless = gs.analytic_reliability(study.with_network(islanding=False), {("LP1", "battery"): 1})
    assert harmless.saidi_h.mean == pytest.approx(RBTS_CASES["A"][1], rel=1e-5)
