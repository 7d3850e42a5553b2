import attrs
import numpy as np
import pytest

import gridsim as gs
from tests.helpers import PRICED, assert_within, line, standby, sunny, tiny


def test_one_call_searches_proves_and_judges(ieee13):
    found = gs.find_plan(ieee13, generations=5, certify=True, validation_snapshots=900, seed=2)
    evaluator = gs.Evaluator(ieee13, seed=2)
    by_hand = gs.validate(gs.HCDE(generations=5, seed=2).run(evaluator), evaluator, snapshots=900)
    assert (found.plan, found.validation) == (by_hand.plan, by_hand.validation)
    assert found.lower_bound_per_h == gs.Exact().run(evaluator).lower_bound_per_h


@pytest.mark.parametrize("bad", [{"method": "best"}, {"method": gs.Exact()}, {"gap": -1}])
def test_bad_settings_are_named(ieee13, bad):
    with pytest.raises(gs.InputError, match=next(iter(bad))):
        gs.find_plan(ieee13, **bad)


def analytic_saving_per_h(study, plan):
    before, after = (gs.analytic_reliability(study, p).ens_kwh_per_year.mean for p in (None, plan))
    annuity = 60_000 * 0.06 / (1 - 1.06**-20) * plan.total("diesel")
    return ((before - after) * (20 - 0.35) - annuity) / 8760


def test_standby_sets_deliver_what_they_promise(rbts2):
    study = standby(rbts2)
    result = gs.find_plan(study, method="exact", verify=True, years=5000)
    promise, truth = result.validation.saving_per_h, analytic_saving_per_h(study, result.plan)
    assert result.sampling == "stratified"
    assert truth >= 0.98 * 12.12
    assert promise.mean == pytest.approx(truth, rel=0.01)
    assert promise.stderr < 0.02 * promise.mean
    assert_within(result.verification.simulated_saving_per_h, promise.mean)
    assert result.verification.violation_probability is None


def test_a_set_inside_the_fault_zone_is_not_built(rbts2):
    assert not gs.find_plan(standby(rbts2, disconnectors=False), method="exact").plan


def test_a_study_says_how_it_is_planned_but_the_settings_of_de_select_it(tmp_path):
    study = gs.load_study("starter")
    small = {"snapshots": 60, "validation_snapshots": 60}
    assert gs.find_plan(study, **small).method == "Exact"
    assert gs.find_plan(study, generations=1, **small).method == "HCDE"
    gs.save_study(study.with_planning(method="de", sampling="plain"), tmp_path)
    result = gs.find_plan(gs.load_study(tmp_path), generations=1, **small)
    assert (result.method, result.sampling) == ("DE", "plain")


def test_verifying_runs_the_ac_check_and_is_saved(tmp_path):
    pytest.importorskip("power_grid_model")
    wire = {"resistance_ohm": 5, "reactance_ohm": 0, "failure_rate_per_year": 1, "repair_time_h": 2}
    study = tiny(
        [line("s", "a", **wire)],
        {"a": 100},
        supply=gs.MainSupply(cost_per_kwh=0.2, export_limit_kw=5000, export_price_per_kwh=0.1),
        technologies={"chp": gs.Generator(rated_kw=1000, unit_cost=1000)},
        candidates={"chp": gs.Candidate(max_units=2, nodes=["a"])},
        economics=PRICED,
    )
    result = gs.find_plan(study, method="exact", verify=True, years=200)
    checked = result.verification
    assert checked.violation_probability.mean == pytest.approx(1 / (1 + 2 / 8760))
    assert checked.baseline_violation_probability.mean == 0
    loaded = gs.load_result(gs.save_result(result, tmp_path / "r.json")).verification
    np.testing.assert_equal(attrs.asdict(loaded), attrs.asdict(checked))  # an error may be NaN


def test_load_that_is_shed_with_nothing_failed_is_named_everywhere():
    study = tiny([line("s", "a", capacity_kw=1000)], {"a": 2000}, economics=PRICED)
    for result in (
        gs.Evaluator(study).evaluate(),
        gs.find_plan(study, validation_snapshots=2),
        gs.simulate(study, years=2),
        gs.analytic_reliability(study),
    ):
        (note,) = (note for note in result.notes if "nothing failed" in note)
        assert "1,000 kW on average" in note
        assert "the 1,000 kW limit of feeder s-a" in note
    weak = tiny([line("s", "a")], {"a": 2000}, supply=gs.MainSupply(capacity_kw=1500))
    assert "the capacity of grid@s" in gs.Evaluator(weak).evaluate().notes[0]


def test_a_short_simulation_is_not_trusted_over_the_promise(rbts2):
    result = gs.find_plan(
        standby(rbts2),
        method="exact",
        snapshots=400,
        verify=True,
        years=50,
        validation_snapshots=4000,
    )
    assert "50 years were probably too few" in result.notes[-1]


def test_solar_is_sited_by_its_voltage_rise():
    study = sunny()
    result = gs.find_plan(study, method="exact")
    assert result.validation.baseline_ecg_per_h.mean == pytest.approx(343.98, abs=0.01)
    assert result.validation.ecg_per_h.mean == pytest.approx(198.85, abs=0.03)
    assert gs.simulate(study, result.plan, years=1).cost_per_h.mean == pytest.approx(
        result.objective
    )
    blind = gs.find_plan(study.replace(power_flow="dc"), method="exact")
    assert "sites ignore voltage" in blind.notes[0]
    lumped = {(node, "pv"): 300 for node in (25, 29, 31, 33)}
    assert gs.Evaluator(study, sampling="auto").evaluate(lumped).ecg_per_h.mean == pytest.approx(
        256.62, abs=0.02
    )
    pytest.importorskip("power_grid_model")
    assert gs.ac_check(study, result.plan, sampling="auto").violation_probability.mean == 0
