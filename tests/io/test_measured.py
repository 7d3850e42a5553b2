"""Measured series in the layouts in which they are published."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridsim as gs

DAYS = pd.date_range("2023-06-12", periods=48, freq="h")
HOUR = pd.Timedelta("1h")
X = np.arange(48) + 0.5
LOAD = 'loads = [{ node = "a", power_kw = 1, profile = "x" }]\n'


def load(folder, text, options="", rest=LOAD, **others):
    for name, content in ({"x": text} | others).items():
        (folder / f"{name}.csv").write_text(content, "utf-8")
    entries = ", ".join([f'{{ file = "x.csv"{options} }}', *(f'"{name}.csv"' for name in others)])
    (folder / "study.toml").write_text(
        f'format = 1\nnodes = ["a"]\ntimeseries = [{entries}]\n{rest}', "utf-8"
    )
    return gs.load_study(folder)


def rows(form, times=DAYS, values=X):
    """``t`` is the start of each hour, ``e`` its end, and ``h`` its number from 1 to 24."""
    return "".join(
        form.format(t=t, e=t + HOUR, h=t.hour + 1, x=x, c=str(x).replace(".", ",")) + "\n"
        for t, x in zip(times, values, strict=True)
    )


def by_day(header, lead=""):
    days = (
        f"{lead}{t:%Y-%m-%d}," + ",".join(map(str, X[24 * n :][:24]))
        for n, t in enumerate(DAYS[::24])
    )
    return "\n".join([",".join(header), *days])


PLAIN = "time,x\n" + rows("{t},{x}")
LAYOUTS = {
    "preamble": 'Name,A CUSTOMER\nAddress,"1 ROAD, TOWN"\nFrom,2023-06-12\nAccount,1234\n\n'
    "TYPE,DATE,START TIME,END TIME,x,UNITS,COST,NOTES\n"
    + rows("Electric usage,{t:%Y-%m-%d},{t:%H:%M},{t:%H}:59,{x},kWh,$0.20,"),
    "numbers in the preamble": "latitude,longitude\n50.1,8.2\n\n" + PLAIN,
    "units row": "time,x,y\n,kW,°C\n" + rows("{t},{x},1"),
    "logger": '"TOA5","site","CR1000"\n"TIMESTAMP","RECORD","x"\n"TS","RN","kW"\n"","","Avg"\n'
    + rows('"{t}",1,{x}'),
    "footer": PLAIN + "\nx: the load, in all, of the site (kW)\n(c) Someone, 2001-2024\n",
    "total": PLAIN + "Total,1152\n",
    "unused columns": "time,local_time,x,flag,flag,empty\n" + rows("{t},{e},{x},n/a,?,"),
    "parts": "-BEGIN HEADER-\nMade up\n-END HEADER-\nYEAR,MO,DY,HR,x\n"
    + rows("{t.year},{t.month},{t.day},{t.hour},{x}"),
    "parts from 1 to 24": "Year;Month;Day;Hour;x\n" + rows("{t.year};{t.month};{t.day};{h};{c}"),
    "parts in the middle": "Year,Month,Day,Hour,Minute,x\n"
    + rows("{t.year},{t.month},{t.day},{t.hour},30,{x}"),
    "date and hour": "Date,Hour,x\n" + rows("{t:%m/%d/%Y},{h},{x}"),
    "date and time": "Datum;Anfang;Ende;x\n" + rows("{t:%d.%m.%Y};{t:%H:%M};{e:%H:%M};{c}"),
    "from and to": "Datum von;Datum bis;x\n" + rows("{t:%d.%m.%Y %H:%M};{e:%d.%m.%Y %H:%M};{c}"),
    "24:00": "date,time,x\n" + rows("{t:%Y-%m-%d},{h:02}:00,{x}"),
    "interval": '"MTU","x","Currency"\n'
    + rows('"{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}","{x}","EUR"'),
    "interval of a day": "date,time,x\n" + rows("{t:%Y-%m-%d},{t:%H:%M}-{e:%H:%M},{x}"),
    "spaced interval": "date,time,x\n" + rows("{t:%Y-%m-%d},{t:%H:%M} - {e:%H:%M},{x}"),
    "compact": "STATION;MESS_DATUM;x;eor\n" + rows("  44;{t:%Y%m%d%H};  {x};eor"),
    "serial numbers": "time,x\n" + "".join(f"{45089 + n / 24:.5f},{x}\n" for n, x in enumerate(X)),
    "month names": "time,x\n" + rows("{t:%d %b %Y %H:%M},{x}").replace(" 00:00", ""),
    "weekdays": "time,x\n" + rows('"{t:%A, %B %d, %Y %I:%M %p}",{x}'),
    "newest first": "time,x\n" + rows("{t},{x}", DAYS[::-1], X[::-1]),
    "no header": rows("{t},{x}"),
    "index of pandas": ",x\n" + rows("{t},{x}"),
    "days by their ends": by_day(["date", *(f"{h}:00" for h in range(1, 25))]),
    "days to midnight": by_day(["date", *(f"{h % 24}:00" for h in range(1, 25))]),
    "days by their starts": by_day(["date", *(f"{h:02}:00" for h in range(24))]),
    "days by number": by_day(["site", "date", *(f"H{h}" for h in range(1, 25))], "Mill,"),
    "a bar in a text": '"MTU","Area","x"\n' + rows('"{t}","BZN|DE-LU","{x}"'),
    "midnight as a date": "time,x\n" + rows("{t:%d/%m/%Y %H:%M},{x}").replace(" 00:00", ""),
    "periods and a total": "Date,Period,x\n" + rows("{t:%Y/%m/%d},{h},{x}") + "Total,600,1152\n",
    "periods": "SETTLEMENT_DATE,SETTLEMENT_PERIOD,x\n" + rows("{t:%d-%b-%Y},{h},{x}"),
    "long": "meter_id,timestamp,kwh\n" + rows("y,{t},9") + rows("x,{t},{x}"),
    "long by time": "timestamp,name,value,quality\n" + rows("{t},y,9,A\n{t},x,{x},A"),
    "comments and blank rows": PLAIN.replace("\n2023-06-13 00", "\n\n# checked\n,\n2023-06-13 00"),
}
STATED = {
    "ends": ("time,x\n" + rows("{e},{x}"), ', stamps = "end"'),
    "last minutes": ("time,x\n" + rows("{t:%Y-%m-%d %H}:59,{x}"), ', stamps = "end"'),
    "middles": ("time,x\n" + rows("{t:%Y-%m-%d %H}:30,{x}"), ', stamps = "middle"'),
    "bare": (rows("{x}"), ", start = 2023-06-12"),
    "bare with commas": ("load\n" + rows("{c}"), ', start = "2023-06-12 00:00", name = "x"'),
    "numbered": ("hour,x\n" + rows("{h},{x}"), ", start = 2023-06-12T00:00:00, step_minutes = 60"),
    "second clock": ("sent,taken,x\n" + rows("{e},{t},{x}"), ', time_column = "taken"'),
    "numbered meters": ("time,k,v\n" + rows("{t},1,9\n{t},x,{x}"), ', meter_column = "k"'),
}


@pytest.mark.parametrize("layout", [*LAYOUTS, *STATED])
def test_every_layout_gives_the_same_series(tmp_path, layout):
    series = load(tmp_path, *STATED.get(layout) or [LAYOUTS[layout]]).timeseries
    assert series.times.equals(DAYS)
    assert series.columns["x"].tolist() == X.tolist()


def test_a_sheet_with_a_title_and_separate_times(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Export"], ["Date", "Time", "x"], [None, None, "MW"]]:
        book.active.append(row)
    for time, x in zip(DAYS, X, strict=True):
        book.active.append([time.normalize(), time.time(), x])
    book.save(tmp_path / "x.xlsx")
    (tmp_path / "study.toml").write_text(
        f'format = 1\nnodes = ["a"]\ntimeseries = "x.xlsx"\n{LOAD}'
    )
    series = gs.load_study(tmp_path).timeseries
    assert (series.times.equals(DAYS), series.columns["x"].tolist()) == (True, list(1000 * X))


def test_a_header_that_says_end_is_followed_with_a_warning(tmp_path):
    with pytest.warns(gs.StudyWarning, match='stamps = "end"'):
        assert load(tmp_path, "period_end,x\n" + rows("{e},{x}")).timeseries.times.equals(DAYS)


def test_a_bare_year_is_hourly_and_other_lengths_need_a_start(tmp_path):
    with pytest.warns(gs.StudyWarning, match="give start"):
        assert len(load(tmp_path, "1.5\n" * 8760).timeseries.times) == 8760
    with pytest.raises(gs.InputError, match="give start"):
        load(tmp_path, "1.5\n" * 100)
    with pytest.raises(gs.InputError, match="gap"):
        load(tmp_path, "1.5\n" * 9 + "\n" + "1.5\n" * 9, ", start = 2023-01-01")


@pytest.mark.parametrize(
    ("text", "utc_h"),
    [
        *(
            ("time,x\n" + rows(f"{{t:%Y-%m-%d %H:%M}}{zone},{{x}}"), 2)
            for zone in (" UTC+02:00", " GMT+2", " GMT+0200", "+02", " CEST")
        ),
        ("time,x\n" + rows("{t:%Y-%m-%dT%H:%M:%S}-03:30,{x}"), -3.5),
        ("time,x\n" + rows("{t}+02:00 - {e}+02:00,{x}"), 2),
        ("time(UTC),x\n" + rows("{t},{x}"), 0),
        ("utc_timestamp,x\n" + rows("{t},{x}"), 0),
        ("Time (UTC-05:00),x\n" + rows("{t},{x}"), -5),
        ("MTU (CET/CEST),x\n" + rows("{t},{x}"), 2),
        ("lat,utc_offset_seconds,timezone\n50,7200,Europe/Berlin\n\n" + PLAIN, 2),
        ("Time zone: Asia/Tokyo\n" + PLAIN, 9),
        ("# Units: time in UTC, local_time in Europe/Berlin\n" + PLAIN, 0),
        ("time,x\n" + rows("{t:%Y%m%d:%H}10,{x}"), 0),
        ("timestamp,x\n" + "".join(f"{t.timestamp():.0f},1\n" for t in DAYS), 0),
    ],
)
def test_a_zone_in_the_file_is_honoured_and_the_study_says_what_is_local(tmp_path, text, utc_h):
    series = load(tmp_path, text, rest=LOAD + 'time_zone = "America/Los_Angeles"').timeseries
    assert series.times[0] == DAYS[0].tz_localize("UTC") - utc_h * HOUR
    assert series.hour[0] == (-utc_h - 7) % 24 // 1


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
def test_intervals_across_a_change_of_the_clocks(tmp_path, day):
    times = pd.date_range(day, periods=48, freq="h", tz="Europe/Berlin")
    clock = times.tz_localize(None)
    for text in (rows("{e:%Y-%m-%d %H:%M},{x}", times), rows("{e},{x}", clock)):
        series = load(
            tmp_path, "time,x\n" + text, ', stamps = "end", time_zone = "Europe/Berlin"'
        ).timeseries
        assert (series.times == times).all()
    text = "MTU (CET/CEST),x\n" + rows("{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{x}", clock)
    empty_hour = text.replace(
        "\n31.03.2024 03:00", "\n31.03.2024 02:00 - 31.03.2024 03:00,\n31.03.2024 03:00"
    )
    assert (load(tmp_path, empty_hour).timeseries.times == times).all()


@pytest.mark.parametrize(
    ("key", "header", "given", "ours"),
    [
        ("economics.price_per_kwh", "Price [EUR/MWh]", 45.5, 0.0455),
        ("economics.price_per_kwh", "price ($/MWh)", -20, -0.02),
        ("economics.price_per_kwh", "Preis (ct/kWh)", 30, 0.3),
        ("economics.price_per_kwh", "price_eur_mwh", 50, 0.05),
        ("economics.price_per_kwh", "price (EUR/kWh)", 0.2, 0.2),
        ("economics.price_per_kwh", "price_per_kwh", 0.2, 0.2),
        ("weather.wind_m_per_s", "wind_speed_10m (km/h)", 36, 10),
        ("weather.wind_m_per_s", "wind_mph", 10, 4.4704),
        ("weather.wind_m_per_s", "Wind (knots)", 36, 18.52),
        ("weather.ambient_c", "Temp (°F)", 50, 10),
        ("weather.ambient_c", "t2m [K]", 283.15, 10),
        ("weather.irradiance_w_per_m2", "GHI (kW/m²)", 0.8, 800),
        ("weather.irradiance_w_per_m2", "GHI (Wh/m^2)", 100, 400),
        ("weather.irradiance_w_per_m2", "ssrd (J m**-2)", 90_000, 100),
    ],
)
def test_a_unit_in_a_header_is_converted_once(tmp_path, key, header, given, ours):
    times = pd.date_range("2023-06-12", periods=8, freq="15min")
    rest = (
        f'{key} = "{header}"'
        if given > 0
        else f'technologies.g = {{ type = "MainSupply", cost_per_kwh = "{header}" }}'
    )
    study = load(tmp_path, f"time,{header}\n" + rows("{t},{x}", times, [given] * 8), rest=rest)
    assert study.timeseries.columns[header] == pytest.approx(ours)
    assert bool(study.assumptions) == (given != ours)
    gs.save_study(study, tmp_path / "saved")
    assert gs.load_study(tmp_path / "saved") == study


def test_where_a_study_may_have_allowed_for_the_unit_it_is_kept_with_a_warning(tmp_path):
    quarters = pd.date_range("2023-06-12", periods=48, freq="15min")
    text = "time,x (kWh)\n" + rows("{t},{x}", quarters)
    with pytest.warns(gs.StudyWarning, match='units = { "x" = "kWh" }'):
        assert load(tmp_path, text).timeseries.columns["x"][0] == 0.5
    with warnings.catch_warnings(action="error"):
        assert load(tmp_path, text, ', units = { x = "kWh" }').timeseries.columns["x"][0] == 2
        assert load(tmp_path, text, ', units = "none"').timeseries.columns["x"][0] == 0.5
    with pytest.warns(gs.StudyWarning, match="do not look it"):
        edited = load(
            tmp_path, "time,x (EUR/MWh)\n" + rows("{t},0.05"), rest='economics.price_per_kwh = "x"'
        )
    assert edited.timeseries.columns["x"][0] == 0.05


@settings(max_examples=15)
@given(
    st.sampled_from([5, 15, 20, 30, 60, 180]), st.sampled_from([10, 15, 30, 60]), st.integers(0, 99)
)
def test_resampling_conserves_energy(tmp_path_factory, own, wanted, seed):
    times = pd.date_range("2023-06-12", "2023-06-14", freq=f"{own}min", inclusive="left")
    kwh = np.random.default_rng(seed).random(len(times))
    text, rest = (
        "time,x (kWh)\n" + rows("{t},{x}", times, kwh),
        f"{LOAD}resample_minutes = {wanted}",
    )
    series = load(
        tmp_path_factory.mktemp("s"), text, rest=rest, y="time,y\n" + rows("{t},{x}")
    ).timeseries
    assert series.step_h == wanted / 60
    assert series.columns["x"].reshape(2, -1).sum(1) * series.step_h == pytest.approx(
        kwh.reshape(2, -1).sum(1)
    )
    assert series.columns["y"].mean() == pytest.approx(X.mean())


def test_files_are_brought_together_only_when_asked(tmp_path):
    other = "time,y\n" + rows("{e},{x}")
    with pytest.raises(gs.InputError, match="trim_series"):
        load(tmp_path, PLAIN, y=other)
    study = load(tmp_path, PLAIN, rest=LOAD + "trim_series = true", y=other)
    assert study.timeseries.to_frame().iloc[0].tolist() == [1.5, 0.5]
    with pytest.raises(gs.InputError, match="resample_minutes"):
        load(
            tmp_path,
            PLAIN,
            y="time,y\n" + rows("{t},{x}", pd.date_range(DAYS[0], periods=48, freq="30min")),
        )


@pytest.mark.parametrize("cell", ["", "NaN", "n/e", "-", "9999", "-999", None])
def test_a_gap_is_refused_by_row_or_filled_and_listed(tmp_path, cell):
    text = PLAIN.replace("2023-06-12 05:00:00,5.5\n", "" if cell is None else f"{DAYS[5]},{cell}\n")
    with pytest.raises(gs.InputError, match=r"x.csv, row 7.*fill_gaps_h"):
        load(tmp_path, text)
    study = load(tmp_path, text, ", fill_gaps_h = 1")
    assert study.timeseries.columns["x"].tolist() == X.tolist()
    assert study.assumptions == ("Filled: 1 h of 'x' in x.csv (1 h from 2023-06-12 05:00).",)
    with pytest.raises(gs.InputError, match="fill_gaps_h"):
        load(tmp_path, text, ", fill_gaps_h = 0.5")


@pytest.mark.parametrize(
    ("text", "rest", "message"),
    [
        (PLAIN.replace(",5.5", ",5000"), 'weather.irradiance_w_per_m2 = "x"', "row 7, x: is 5000"),
        (PLAIN.replace(",5.5", ",-3"), 'weather.wind_m_per_s = "x"', "row 7, x: is -3"),
        (PLAIN.replace(",5.5", ",-1"), LOAD, "row 7, x: is -1"),
        (PLAIN.replace(",5.5", ",five"), LOAD, "row 7, x: is 'five'"),
        (PLAIN.replace(",5.5", ",5,5"), LOAD, "row 7: '5.*no header"),
        (PLAIN.replace(",5.5", ',"5.5'), LOAD, "quote"),
        (PLAIN.replace("2023-06-12 00:00:00", "soon"), LOAD, "row 2.*not a date"),
        (PLAIN.replace("2023-06-12 01:00:00", "?"), LOAD, "row 3.*not a date"),
        (PLAIN.replace("05:00:00", "25:00:00"), LOAD, "row 7.*not a date"),
        ("time,x\n" + rows("{t} IST,{x}"), LOAD, "give this file a time_zone"),
        ("time,x,x\n" + rows("{t},{x},1"), LOAD, "used twice"),
        ("time,x\n", LOAD, "two rows"),
    ],
)
def test_what_cannot_be_true_is_refused(tmp_path, text, rest, message):
    with pytest.raises(gs.InputError, match=message):
        load(tmp_path, text, rest=rest)


@pytest.mark.parametrize(
    "name", ["note", "date", "time", "year", "meter", "1001", "00:30", "kW", "2023-01-01", "x (MW)"]
)
def test_any_series_comes_back_exactly(tmp_path, rbts2, name):
    values = np.append(np.random.default_rng(0).random(47) / 1e5, 9999)
    series = gs.TimeSeries.of(pd.DataFrame({name: values, "k": 1.0}, DAYS))
    loads = [each.replace(profile=name) for each in rbts2.network.loads]
    study = rbts2.replace(timeseries=series).with_network(loads=loads)
    gs.save_study(study, tmp_path)
    with warnings.catch_warnings(action="error"):
        assert gs.load_study(tmp_path) == study


LONDON = f'time_zone = "Europe/London"\n{LOAD}'
HOURLY = f"resample_minutes = 60\n{LOAD}"
HALVES = pd.date_range("2023-06-12", periods=96, freq="30min")


@pytest.mark.parametrize("first_day", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("layout", ["wide", "long", "hours"])
def test_numbered_periods_follow_the_clock_change(tmp_path, first_day, layout):
    edges = pd.date_range(first_day, periods=4, tz="Europe/London")
    step = "1h" if layout == "hours" else "30min"
    times = pd.date_range(edges[0], edges[-1], freq=step, inclusive="left")
    table = pd.DataFrame({"Date": times.strftime("%d/%m/%Y"), "x": np.arange(len(times)) % 7})
    table.insert(1, "Period", table.groupby("Date").cumcount() + 1)
    if layout == "wide":
        table = table.pivot(index="Date", columns="Period", values="x")
        table = table.reindex(columns=range(1, 51)).reset_index()
    if layout == "hours" and first_day > "2023-10":
        table = table.rename(columns={"Period": "Hour Ending"})
    series = load(tmp_path, table.to_csv(index=False), ', units = "kW"', LONDON).timeseries
    assert (series.times == times).all()
    assert series.columns["x"].tolist() == (np.arange(len(times)) % 7).tolist()


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"time,{header}\n" + rows("{t},3", HALVES, HALVES)
            for header in ("x (kW·h)", "x (kW h)", "x [kWhr]", "x (Wirk) [kWh] Original")
        ),
        "Units: time in UTC, x in kWh\ntime,x,y\n" + rows("{t},3,1", HALVES, HALVES),
        *(
            f"{title}Date,{','.join(headers)}\n"
            + rows("{t:%Y-%m-%d}" + ",3" * 48, DAYS[::24], X[:2])
            for title, headers in (
                ("Half hourly use (kWh)\n\n", HALVES[:48].strftime("%H:%M")),
                ("", [f"kWh_{n}" for n in range(1, 49)]),
            )
        ),
    ],
)
def test_a_unit_is_found_wherever_it_is_written(tmp_path, text):
    assert set(load(tmp_path, text, rest=HOURLY).timeseries.columns["x"]) == {6}


def test_a_step_that_changes_part_way_conserves_energy(tmp_path):
    text = "time,x (kWh)\n" + rows("{t},{x}", DAYS[:24], X[23::-1])
    text += rows("{t},3", HALVES[48:], X)
    series = load(tmp_path, text, rest=HOURLY).timeseries
    assert series.columns["x"] == pytest.approx([*X[23::-1], *[6] * 24])
    with pytest.raises(gs.InputError, match="row 26: the step changes from 60 to 30"):
        load(tmp_path, text, ", fill_gaps_h = 2")


def test_a_running_total_is_refused(tmp_path):
    text = "time,x (kWh)\n" + rows("{t},{x}", values=4000 + X.cumsum())
    with pytest.raises(gs.InputError, match="running total"):
        load(tmp_path, text)


PRICE = 'technologies.grid = { type = "MainSupply", cost_per_kwh = "x" }'


@pytest.mark.parametrize(
    ("text", "rest", "setting"),
    [
        (PLAIN, PRICE, 'units = "EUR/MWh"'),
        ("time,x\n" + rows("{e},{x}"), LOAD, 'stamps = "end"'),
        ("meter,time,v\n" + rows("x,{t},1\ny,{t},2", HALVES, HALVES), LOAD, 'units = "kWh"'),
    ],
)
def test_a_doubt_warns_once_and_not_again_when_saved(tmp_path, text, rest, setting):
    with pytest.warns(gs.StudyWarning, match=setting) as caught:
        study = load(tmp_path, text, rest=rest)
    assert len(caught) == 1
    gs.save_study(study, tmp_path / "saved")
    with warnings.catch_warnings(action="error"):
        assert gs.load_study(tmp_path / "saved") == study


@pytest.mark.parametrize(
    ("text", "options", "utc_h"),
    [
        ("Time zone: (UTC+01:00) Amsterdam Berlin\n\n" + PLAIN, "", 2),
        ("Dates: 06/12/2023 through 06/13/2023 in LST\nLongitude -33.7\n" + PLAIN, "", -2),
        (PLAIN.replace("time", "time (EPT)"), "", -4),
        (
            "# time in UTC, local_time in Asia/Tokyo\ntime,local_time,x\n" + rows("{e},{t},{x}"),
            ', time_column = "local_time"',
            9,
        ),
    ],
)
def test_a_zone_is_read_as_its_publisher_means_it(tmp_path, text, options, utc_h):
    series = load(tmp_path, text, options, f'time_zone = "Europe/Berlin"\n{LOAD}').timeseries
    assert series.times[0] == DAYS[0].tz_localize("UTC") - utc_h * HOUR


def test_the_height_of_the_wind_is_read_from_its_name(tmp_path):
    text, rest = PLAIN.replace(",x", ",wind_80m (m/s)"), 'weather.wind_m_per_s = "wind_80m"\n'
    assert load(tmp_path, text, rest=rest).weather.wind_height_m == 80
    study = load(tmp_path, text, rest=f"{rest}weather.wind_height_m = 10")
    gs.save_study(study, tmp_path / "saved")
    assert gs.load_study(tmp_path / "saved").weather.wind_height_m == 10
