import numpy as np
import pytest
from scipy import integrate, stats

import gridsim as gs
from gridsim.arrays.draws import Draws
from gridsim.arrays.layout import Layout
from tests.helpers import assert_within, line, tiny


def power_kw(technology, **weather):
    study = tiny([], {}, [("s", technology)], weather=gs.Weather(**weather))
    return Draws(Layout(study), np.arange(24), (0,)).site_kw[1]


def test_pv_follows_equation_4(ieee13):
    cell_c = 30 + 0.9 * (43 - 20) / 0.8
    current_a, voltage_v = 0.9 * (1.8 + 0.0014 * (cell_c - 25)), 55.5 - 0.194 * cell_c
    expected_kw = 38 * 1.32 / (55.5 * 1.8) * voltage_v * current_a / 1000
    given = power_kw(ieee13.technologies["pv"], ambient_c=30, irradiance_w_per_m2=900)
    assert given == pytest.approx(expected_kw)


def test_pv_given_in_kw():
    weather = {"ambient_c": 20, "irradiance_w_per_m2": 800}
    assert power_kw(gs.SolarPV(rated_kw=10), **weather) == pytest.approx(8)
    hot = gs.SolarPV(rated_kw=10, power_coefficient_per_c=-0.004)
    assert power_kw(hot, **weather) == pytest.approx(8 * (1 - 0.004 * 20))


def test_there_is_no_sun_from_22_to_6():
    kw = power_kw(gs.SolarPV(rated_kw=1), irradiance_alpha=2, irradiance_beta=2)
    assert np.flatnonzero(kw).tolist() == list(range(6, 22))


def test_missing_weather_is_not_assumed_silently():
    with pytest.warns(gs.StudyWarning, match="weather.irradiance_"):
        power_kw(gs.SolarPV(rated_kw=1))


@pytest.mark.parametrize(("speed", "kw"), [(3.7, 0), (6.65, 25), (9.5, 50), (23.7, 50), (23.8, 0)])
def test_the_wind_power_curve(ieee13, speed, kw):
    assert power_kw(ieee13.technologies["wind"], wind_m_per_s=speed) == pytest.approx(kw)


@pytest.mark.parametrize(
    ("name", "mean_kw"), [("pv", 0.007159), ("wind", 24.135), ("ev", -1.794), ("storage", 0.019919)]
)
def test_the_mean_power_of_one_unit(ieee13, name, mean_kw):
    layout = Layout(ieee13, gs.Plan({("7", name): 1}))
    kw = Draws(layout, np.arange(240_000) % 24, (0,)).site_kw[1]
    assert_within(gs.Estimate.of(kw * ieee13.technologies[name].availability), mean_kw, slack=2e-4)


def test_the_mean_load_and_price(ieee13):
    draws = Draws(Layout(ieee13), np.arange(24_000) % 24, (0,))
    assert draws.demand_kw.mean() == pytest.approx(2877, rel=1e-3)
    assert draws.price_per_kwh.mean() == pytest.approx(0.0823, rel=2e-3)


def test_the_main_supply_is_a_truncated_normal():
    supply = gs.MainSupply(capacity_kw=110, mean_kw=100, std_kw=20)
    density = stats.truncnorm(-5, 0.5, 100, 20).pdf
    shortfall_kw = integrate.quad(lambda kw: (105 - kw) * density(kw), 0, 105)[0]
    study = tiny([line("s", "a")], {"a": 105}, supply=supply)
    assert_within(gs.Evaluator(study, snapshots=20_000).evaluate().shed_kw, shortfall_kw)


@pytest.mark.parametrize(
    ("value", "message"), [(np.zeros(3), "shape"), (np.nan, "NaN"), (np.inf, "infinity")]
)
def test_a_bad_hook_is_named(value, message):
    class Broken(gs.PowerSource):
        def unit_power_kw(self, conditions, rng):
            return value

    with pytest.raises(gs.InputError, match=f"t0.*unit_power_kw.*{message}"):
        power_kw(Broken())
