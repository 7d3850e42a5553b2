"""The table of interruptions, and the indices that follow from it."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import gridsim as gs
from tests.helpers import assert_within, line, random_network, tiny

SHOP = gs.DamageFunction(duration_h=[0, 1, 4], cost_per_kw=[1, 8, 14])


def one_line(rate, **fields):
    feeder = line("s", "a", failure_rate_per_year=rate, **{"repair_time_h": 4} | fields)
    loads = [gs.Load(node="a", power_kw=10, damage="shop"), gs.Load(node="s", power_kw=1)]
    return tiny([feeder], loads, damage={"shop": SHOP})


def test_customers_who_return_at_different_times_have_a_row_each():
    feeders = [
        line("s", "a", switching_time_h=1),
        line("s", "a", name="tie", capacity_kw=40, normally_open=True),
    ]
    loads = [gs.Load(node="a", power_kw=100, customers=10, damage="shop")]
    outage = gs.Outage(part="s-a", start_h=10.5, duration_h=5)
    result = gs.simulate(tiny(feeders, loads, damage={"shop": SHOP}), years=2, processes=[outage])
    table = result.interruptions(1).sort_values("duration_h").round(4)
    assert table.to_dict("list") == {
        "year": [1, 1],
        "load": ["a", "a"],
        "start_h": [10.5, 10.5],
        "duration_h": [1, 5],
        "customers": [4, 6],
        "energy_kwh": [40, 300],
        "cause": ["s-a", "s-a"],
        "sustained": [True, True],
        "damage": [40 * 8, 60 * 16],
    }
    assert result.components.damage_per_year["s-a"] == pytest.approx(1280, rel=1e-5)
    assert result.celid.single[[1, 2, 4, 6]].tolist() == pytest.approx([1, 0.6, 0.6, 0], rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_table_adds_up_to_the_indices(seed):
    study = random_network(seed, 8)
    study = study.with_network(
        loads=[load.replace(std_fraction=0.3) for load in study.network.loads]
    )
    result = gs.simulate(study, years=3, stretch_years=2)
    table, customers = result.interruptions(), 3 * len(study.network.loads)
    assert table.dropna().customers.sum() / customers == pytest.approx(result.saifi.mean)
    assert table.customers @ table.duration_h / customers == pytest.approx(result.saidi_h.mean)
    assert table.energy_kwh.sum() / 3 == pytest.approx(result.ens_kwh_per_year.mean, rel=1e-5)


def test_cemi_and_celid_are_those_of_a_poisson_process():
    result = gs.simulate(one_line(2), years=4000)

    def share(table, row, column):
        return gs.Estimate(*table.loc[row, [column, f"{column}_stderr"]])

    for n in (1, 3, 5):
        assert_within(share(result.cemi, n, "share"), stats.poisson(2).sf(n - 1) / 2)
    assert_within(share(result.celid, 8, "single"), -math.expm1(-2 * math.exp(-2)) / 2)
    total = sum(stats.poisson(2).pmf(n) * stats.gamma(n, scale=4).sf(8) for n in range(1, 30))
    assert_within(share(result.celid, 8, "total"), total / 2)


def test_major_event_days_follow_the_two_and_a_half_beta_method():
    study = one_line(20, repair_time_h=None, repair_distribution="lognorm(s=1.2, scale=0.5)")
    result = gs.simulate(study, years=200)
    table = result.interruptions().dropna()
    daily = (table.duration_h / 2).groupby([table.year, table.start_h // 24]).sum()
    threshold_h = np.exp(np.log(daily).mean() + 2.5 * np.log(daily).std())
    days = result.without_major_days
    assert days.threshold_h == pytest.approx(threshold_h)
    assert days.major_days_per_year.mean == pytest.approx((daily > threshold_h).sum() / 200)
    assert days.saidi_h.mean == pytest.approx(daily[daily <= threshold_h].sum() / 200, rel=1e-3)
    assert "IEEE 1366: up to five minutes" in str(result)


def test_damage_is_the_mean_over_durations_and_not_that_of_the_mean(tmp_path):
    per_kw = integrate.quad(lambda h: SHOP(h) * math.exp(-h / 4) / 4, 0, 200, points=[1, 4])[0]
    assert SHOP([0, 0.5, 6]).tolist() == [1, 4.5, 18]
    exact, simulated = gs.analytic_reliability(one_line(2)), gs.simulate(one_line(2), years=3000)
    assert exact.loads.damage_per_year.tolist() == pytest.approx([2 * 10 * per_kw, 0])
    assert_within(simulated.damage_per_year, 2 * 10 * per_kw, slack=0.002)
    again = gs.load_result(gs.save_result(simulated, tmp_path / "result.json"))
    assert str(again) == str(simulated)


@pytest.mark.parametrize(
    ("hours", "costs"), [([1, 1], [1, 2]), ([1, 2], [2, 1]), ([1], [1, 2]), ([0], [1]), ([], [])]
)
def test_a_damage_function_must_rise(hours, costs):
    with pytest.raises(gs.InputError, match="duration" if len(set(hours)) < 2 else "never falls"):
        gs.DamageFunction(duration_h=hours, cost_per_kw=costs)
