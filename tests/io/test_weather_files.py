"""Weather files, and yields against pvlib's own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridsim as gs
from tests.helpers import PRICED, tiny

pvlib = pytest.importorskip("pvlib")

TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"  # Greensboro, at UTC-5


@pytest.fixture(scope="module")
def year():
    data = pvlib.iotools.read_tmy3(TMY3, coerce_year=2023)[0]
    return data.set_axis(data.index - pd.Timedelta("1h"))


def lines(data, form):
    """Each month comes from another year, as in a typical one."""
    return "".join(
        form.format(y=2005 + 3 * (r.Index.month % 4), t=r.Index, h=r.Index.hour + 1, r=r) + "\n"
        for r in data.itertuples()
    )


def epw(data):
    head = (
        "LOCATION,Town,NC,USA,Made up,1,36.1,-79.95,-5.0,273\n"
        + "COMMENTS,\n" * 6
        + "DATA PERIODS"
        + ",1" * 34
    )
    form = "{y},{t.month},{t.day},{h},60,?,{r.temp_air},0,0,0,0,0,0,"
    form += "{r.ghi},{r.dni},{r.dhi},0,0,0,0,0,{r.wind_speed}"
    return f"{head}\n" + lines(data, form + ",0" * 13)


def nsrdb(data):
    head = (
        "Source,Latitude,Longitude,Time Zone,Elevation,Local Time "
        "Zone\nNSRDB,36.1,-79.95,-5,273,-5\n"
    )
    head += "Year,Month,Day,Hour,Minute,GHI,DNI,DHI,Temperature,Wind Speed\n"
    return head + lines(
        data,
        "{y},{t.month},{t.day},{t.hour},30,{r.ghi},{r.dni},{r.dhi},{r.temp_air},{r.wind_speed}",
    )


def in_utc(data):
    return data.iloc[np.roll(np.arange(8760), 5)].set_axis(data.index.tz_localize(None))


PLACE = (
    "Latitude (decimal degrees): 36.100\nLongitude (decimal degrees): -79.950\nElevation (m): 273\n"
)


def pvgis_tmy(data):
    head = PLACE + "Irradiance Time Offset (h): 0.5\nmonth,year\n" + "1,2007\n" * 12
    form = "{y}{t:%m%d:%H}00,{r.temp_air},{r.ghi},{r.dni},{r.dhi},{r.wind_speed}"
    return (
        f"{head}time(UTC),T2m,G(h),Gb(n),Gd(h),WS10m\n{lines(in_utc(data), form)}\nT2m: air (°C)\n"
    )


def pvgis_hourly(data, slope=0):
    head = PLACE + f"Radiation database:\tPVGIS-ERA5\n\n\nSlope: {slope} deg. \nAzimuth: 0 deg. \n"
    form = "2019{t:%m%d:%H}30,{r.ghi},{r.temp_air},{r.wind_speed},0.0"
    return f"{head}time,G(i),T2m,WS10m,Int\n{lines(in_utc(data), form)}\nG(i): global\n"


def study_with(folder, text, rest=""):
    (folder / "weather.txt").write_text(text, "utf-8")
    (folder / "study.toml").write_text(
        f'format = 1\nnodes = ["a"]\nweather.file = "weather.txt"\n{rest}'
    )
    return gs.load_study(folder)


def yearly_kwh(study, technology):
    own = tiny(
        [], {"s": 1e6}, [("s", technology)], gs.MainSupply(cost_per_kwh=0.1), economics=PRICED
    )
    own = own.replace(timeseries=study.timeseries, weather=study.weather)
    return gs.simulate(own, years=1).dispatch(0)["t0@s_kw"].sum()


@pytest.mark.parametrize("form", [lambda _: TMY3.read_text(), epw, nsrdb, pvgis_tmy, pvgis_hourly])
def test_each_format_lines_up_with_a_leap_year_of_quarter_hours(tmp_path, year, form):
    times = pd.date_range(
        "2024-02-27", "2024-07-03", freq="15min", tz="America/New_York", inclusive="left"
    )
    pd.Series(1.0, times.tz_localize(None), name="x").to_csv(tmp_path / "load.csv")
    study = study_with(
        tmp_path, form(year), 'timeseries = "load.csv"\ntime_zone = "America/New_York"'
    )
    frame, weather = study.timeseries.to_frame(), study.weather
    for local, standard in (
        ("07-01 13:15", "07-01 12:00"),
        ("02-29 09:00", "02-28 09:00"),
        ("03-01 09:45", "03-01 09:00"),
    ):
        ours = frame.loc[
            f"2024-{local}", [weather.irradiance_w_per_m2, weather.ambient_c, weather.wind_m_per_s]
        ]
        assert (
            ours.tolist()
            == year.loc[f"2023-{standard}", ["ghi", "temp_air", "wind_speed"]].tolist()
        )
    assert (weather.latitude, weather.irradiance_offset_h) == (36.1, 0)
    gs.save_study(study, tmp_path / "saved")
    assert gs.load_study(tmp_path / "saved") == study


@pytest.mark.parametrize(("tilt", "azimuth"), [(30, 180), (45, 90), (90, 270)])
def test_solar_yields_are_those_of_pvlibs_model_chain(year, rbts2, tilt, azimuth):
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=tilt,
        surface_azimuth=azimuth,
        module_parameters={
            "pdc0": 1,
            "gamma_pdc": -0.004,
            "module_efficiency": 0,
            "alpha_absorption": 1,
        },
        inverter_parameters={"pdc0": 9},
        temperature_model_parameters={"u_c": 32, "u_v": 0},
    )
    site = pvlib.location.Location(36.1, -79.95)
    chain = pvlib.modelchain.ModelChain(system, site, aoi_model="no_loss", spectral_model="no_loss")
    chain.run_model(year[["ghi", "dni", "dhi", "temp_air", "wind_speed"]].shift(freq="30min"))
    solar = gs.SolarPV(
        rated_kw=1, power_coefficient_per_c=-0.004, tilt_deg=tilt, azimuth_deg=azimuth
    )
    study = gs.load_weather(rbts2, TMY3)
    assert yearly_kwh(study, solar) == pytest.approx(chain.results.dc.sum(), rel=1e-3)
    estimated = study.with_weather(direct_w_per_m2=None)
    assert yearly_kwh(estimated, solar) == pytest.approx(chain.results.dc.sum(), rel=0.06)


def test_wind_is_carried_to_the_hub(year, rbts2):
    turbine = gs.WindTurbine(
        rated_kw=1, cut_in_m_per_s=3, rated_m_per_s=12, cut_out_m_per_s=99, hub_height_m=80
    )
    wind = pvlib.atmosphere.windspeed_powerlaw(year.wind_speed, 10, 80, exponent=1 / 7)
    expected = np.interp(wind, [3, 12], [0, 1]).sum()
    assert yearly_kwh(gs.load_weather(rbts2, TMY3), turbine) == pytest.approx(expected)


def test_a_missing_value_is_refused_by_row_or_filled(tmp_path, year, rbts2):
    broken = year.assign(ghi=year.ghi.mask(np.arange(8760) == 12, 9999))
    with pytest.raises(gs.InputError, match=r"row 21, weather_ghi.*fill_gaps_h"):
        study_with(tmp_path, epw(broken))
    filled = gs.load_weather(rbts2, tmp_path / "weather.txt", fill_gaps_h=1)
    assert filled.timeseries.columns["weather_ghi"][12] == year.ghi.iloc[[11, 13]].mean()


def test_what_cannot_work_is_refused_by_name(tmp_path, year, rbts2):
    tilted = gs.SolarPV(rated_kw=1, tilt_deg=30)
    with pytest.raises(gs.InputError, match="needs measured irradiance"):
        yearly_kwh(rbts2, tilted)
    with pytest.warns(gs.StudyWarning, match="give time_zone"):
        sloped = study_with(tmp_path, pvgis_hourly(year, slope=35))
    with pytest.raises(gs.InputError, match="already that on the modules"):
        yearly_kwh(sloped, tilted)
    with pytest.raises(gs.InputError, match="sun is down"):
        yearly_kwh(gs.load_weather(rbts2, TMY3).with_weather(longitude=79.95), tilted)
    with pytest.raises(gs.InputError, match="irradiance_alpha: is given as well as file"):
        study_with(tmp_path, epw(year), "weather.irradiance_alpha = 1")
    for text in ("time,x\n1,2\n", "LOCATION,nowhere\n"):
        with pytest.raises(gs.InputError, match="under timeseries"):
            study_with(tmp_path, text)
