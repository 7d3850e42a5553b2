"""Scripted outages and processes, against sums done by hand."""

import multiprocessing

import numpy as np
import pytest

import gridsim as gs
from tests.helpers import assert_within, line, tiny


def one_line(**wire):
    return tiny([line("s", "a", **wire)], [gs.Load(node="a", power_kw=100)])


def test_an_early_stop_keeps_the_workers_and_prints_nothing(capfd):
    study = gs.load_study("rbts2")
    gs.simulate(study, years=100, workers=2)
    before = {child.pid for child in multiprocessing.active_children()}
    stopped = gs.simulate(study, relative_error=0.2, workers=2)
    assert before and {child.pid for child in multiprocessing.active_children()} == before
    assert stopped.saidi_h == gs.simulate(study, relative_error=0.2).saidi_h
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("run", [{"years": 1}, {"years": 60}, {"years": 5, "stretch_years": 1}])
def test_an_outage_across_new_year_costs_its_length_in_every_year(run):
    works = gs.Outage(part="s-a", start_h=8700, duration_h=500)
    annual = gs.simulate(one_line(), processes=[works], **run).annual
    np.testing.assert_allclose(annual.saidi_h, 500)
    np.testing.assert_allclose(annual.saifi, 1)


def test_a_storm_queues_for_crews_if_asked_and_is_told_how():
    names = [f"n{n}" for n in range(10)]
    study = tiny([line("s", n) for n in names], [gs.Load(node=n, power_kw=1) for n in names])

    def run(**how):
        def storm(world):
            yield world.env.timeout(100)
            for feeder in world.feeders.values():
                world.env.process(feeder.outage(10, **how))

        return gs.simulate(study, years=1, crews=1, processes=[storm])

    assert run(needs_crew=True).saidi_h.mean == pytest.approx(55)  # the mean of 10, 20, ... 100
    assert run().saidi_h.mean == pytest.approx(10) and "needs_crew" in run().notes[0]
    assert not run(needs_crew=False).notes


def test_planned_work_trips_nothing_and_is_reported_apart(tmp_path):
    feeders = [line("s", "a"), line("a", "b", protection="none", switching_time_h=1)]
    study = tiny(feeders, [gs.Load(node=n, power_kw=100) for n in "ab"])
    fault = gs.Outage(part="a-b", start_h=100, duration_h=4)
    work = gs.Outage(part="a-b", start_h=4000, duration_h=6, planned=True)
    result = gs.simulate(study, years=2, processes=[fault, work])
    assert (result.saifi.mean, result.saidi_h.mean) == pytest.approx((1 + 0.5, 2.5 + 3))
    assert "planned=True" in result.notes[0] and "planned work" in str(result)
    gs.save_result(result, tmp_path / "result.json")
    planned = gs.load_result(tmp_path / "result.json").planned
    assert (planned.saifi.mean, planned.saidi_h.mean) == pytest.approx((0.5, 3))
    assert planned.ens_kwh_per_year.mean == pytest.approx(600)


@pytest.mark.parametrize("years", [500, 1500])
def test_ageing_does_not_depend_on_the_length_of_the_run(years):
    def age(world):
        for year in range(1000):
            world.feeders["s-a"].set_stress(1.05**year)
            yield world.env.timeout(8760)

    study = one_line(failure_rate_per_year=1, repair_time_h=1)
    result = gs.simulate(study, years=years, processes=[age])
    rates, table = 1.05 ** np.arange(25), result.by_year
    assert_within(result.saifi, rates.mean())
    assert (abs(table.saifi - rates) < 4 * np.sqrt(rates * 25 / years)).all()
    assert any("by_year" in note for note in result.notes)


def test_intervals_cover_when_repairs_last_years():
    study = one_line(failure_rate_per_year=0.2, repair_time_h=17_520)
    runs = [gs.simulate(study, years=500, seed=seed) for seed in range(80)]
    means = np.array([run.saidi_h.mean for run in runs])
    errors = np.array([run.saidi_h.stderr for run in runs])
    covered = (abs(means - 8760 * 0.4 / 1.4) < 1.96 * errors).mean()
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(runs))
    assert runs[0].loads.unavailability_h_per_year_stderr.iloc[0] == pytest.approx(errors[0])
    assert any("at least 500 years" in note for note in gs.simulate(study, years=100).notes)
