"""Tables as people save them."""

import csv
import io

import openpyxl
import pandas as pd
import pytest

import gridsim as gs

CLEAN = """from_node,to_node,length_km,capacity_kw,normally_open,protection
1,Mühle,0.61,1500,false,fuse
Mühle,3,2.5,,true,none
"""
STUDY = 'format = 1\nfeeders = "{}"\n'


def load(folder, content, name="feeders.csv", extra=""):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "study.toml").write_text(STUDY.format(name) + extra)
    return gs.load_study(folder).network


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1500", "1.500"),
    "title": "My feeders, 2024\n\n" + CLEAN,
    "empty rows and columns": "".join(f",{row},,\n,,,\n" for row in CLEAN.splitlines()),
    "headers": CLEAN.replace("from_node,to_node,length_km", " From Node ,TO_NODE,Length (km)"),
    "yes and 0": CLEAN.replace("true", "Yes").replace("false", "0").replace("fuse", "Fuse"),
    "node 1.0": CLEAN.replace("\n1,", "\n1.0,"),
    "node 1,0": SEMICOLONS.replace("\n1;", "\n1,0;"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_same_table_saved_another_way(tmp_path, variant):
    assert load(tmp_path, VARIANTS[variant]) == load(tmp_path, CLEAN)


def test_a_code_page_is_read_and_can_be_named(tmp_path):
    with pytest.warns(gs.StudyWarning, match="Windows-1252"):
        assert load(tmp_path, CLEAN.encode("cp1252")) == load(tmp_path, CLEAN)
    polish = CLEAN.replace("Mühle", "Łódź").encode("cp1250")
    assert "Łódź" in load(tmp_path, polish, extra='tables.encoding = "cp1250"').node_names


def test_a_sheet_of_a_workbook(tmp_path):
    header = next(csv.reader([CLEAN.splitlines()[0]]))
    rows = [
        ["Title"],
        [],
        header,
        [1.0, "Mühle", 0.61, 1500, False, "fuse"],
        ["Mühle", 3, "2,5", None, 1, "none"],
    ]
    assert load(tmp_path, workbook(notes=[["x"]], Feeders=rows), "net.xlsx") == load(
        tmp_path, CLEAN
    )
    with pytest.raises(gs.InputError, match="call one of them 'feeders'"):
        load(tmp_path, workbook(a=rows, b=rows), "net.xlsx")
    with pytest.raises(gs.InputError, match=r"row 6.*no saved result"):
        load(tmp_path, workbook(a=[*rows, [3, 4, 1, "=2*750"]]), "net.xlsx")
    with pytest.raises(gs.InputError, match="not a readable xlsx"):
        load(tmp_path, CLEAN, "net.xlsx")


def test_a_cell_merged_down_a_column_holds_for_each_row(tmp_path):
    rows = [["from_node", "to_node", "capacity_kw"], ["a", "b", 70], ["a", "c"]]
    book, data = openpyxl.load_workbook(io.BytesIO(workbook(feeders=rows))), io.BytesIO()
    book["feeders"].merge_cells("C2:C3")
    book.save(data)
    assert [f.capacity_kw for f in load(tmp_path, data.getvalue(), "n.xlsx").feeders] == [70, 70]


@pytest.mark.parametrize(("decimal", "kw"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_number_names_the_setting_that_settles_it(tmp_path, decimal, kw):
    table = "from_node;to_node;capacity_kw\na;b;1,234\n"
    with pytest.raises(gs.InputError, match=r"row 2, capacity_kw: '1,234' could be.*decimal ="):
        load(tmp_path, table)
    assert load(tmp_path, table, extra=f'tables.decimal = "{decimal}"').feeders[0].capacity_kw == kw


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLEAN.replace("0.61", "0,61"), "row 2.*under no header"),
        (SEMICOLONS.replace("2,5", "2.5"), "use one of them"),
        (CLEAN.replace("protection", "to node"), "two columns"),
        (CLEAN.replace("fuse", '"fuse'), "quote"),
        ("", "is empty"),
        (bytes(range(256)), "feeders.csv"),
    ],
)
def test_a_broken_table_is_refused(tmp_path, table, message):
    with pytest.raises(gs.InputError, match=message):
        load(tmp_path, table)


def series(folder, times, options=""):
    rows = "".join(f"{time};{number},5\n" for number, time in enumerate(times))
    (folder / "m.csv").write_text(f"Meter 12\nTime;Town Hall\n{rows}")
    (folder / "study.toml").write_text(
        f'format = 1\nnodes = ["a"]\n'
        'loads = [{ node = "a", power_kw = 1, profile = "town_hall" }]\n'
        f'timeseries = {{ file = "m.csv"{options} }}'
    )
    return gs.load_study(folder).timeseries


AUTUMN = pd.date_range("2024-10-26", periods=72, freq="h", tz="Europe/Berlin")
SPRING = pd.date_range("2024-03-30", periods=72, freq="h", tz="Europe/Berlin")
BERLIN = ', time_zone = "Europe/Berlin"'


@pytest.mark.parametrize("index", [AUTUMN, SPRING])
@pytest.mark.parametrize(
    ("style", "options"),
    [
        ("%Y-%m-%d %H:%M", BERLIN),
        ("%d.%m.%Y %H:%M", BERLIN),
        ("%m/%d/%y %I:%M %p", BERLIN),
        ("%Y-%m-%dT%H:%M%z", ""),
    ],
)
def test_times_across_a_change_of_the_clocks(tmp_path, index, style, options):
    read = series(tmp_path, index.strftime(style), options)
    assert (read.times == index).all()
    assert read.hour.tolist() == index.hour.tolist()
    assert read.columns["town_hall"][3] == 3.5


def test_date_and_time_in_two_columns_among_others(tmp_path):
    series(tmp_path, AUTUMN)
    rows = "".join(f"1,{time:%H:%M},ok,{time:%d/%m/%Y}\n" for time in AUTUMN[:20])
    (tmp_path / "m.csv").write_text(f"town_hall,Time,Remarks,Date\n{rows}")
    assert (gs.load_study(tmp_path).timeseries.times == AUTUMN[:20].tz_localize(None)).all()


def test_utc_data_takes_local_hours_from_the_zone(tmp_path):
    assert series(tmp_path, AUTUMN.tz_convert("UTC"), BERLIN).hour.tolist() == AUTUMN.hour.tolist()


def test_day_or_month_first(tmp_path):
    times = pd.date_range("2024-02-01", periods=48, freq="h").strftime("%d/%m/%Y %H:%M")
    with pytest.raises(gs.InputError, match="day_first"):
        series(tmp_path, times)
    assert series(tmp_path, times, ", day_first = true").times[0].month == 2


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (AUTUMN.tz_localize(None), "", r"row 30.*duplicate.*set time_zone"),
        (SPRING.tz_localize(None), "", r"row 29.*gap"),
        (AUTUMN.delete(5), "", r"m.csv, row 8.*gap"),
        (pd.date_range("2024-03-31", periods=9, freq="h"), BERLIN, "does not exist"),
        (pd.date_range("2024-03-01", periods=9, freq="2h"), "", "resample"),
        (AUTUMN, ', time_zone = "Europe/Berlim"', "did you mean 'Europe/Berlin'"),
        (["2024-01-01 00:00", "soon"], "", "row 4.*not a date"),
    ],
)
def test_bad_times_name_the_place(tmp_path, times, options, message):
    with pytest.raises(gs.InputError, match=message):
        series(tmp_path, times, options)


def test_series_that_do_not_line_up_are_never_cut():
    a, b = pd.Series(1.0, AUTUMN, name="a"), pd.Series(1.0, AUTUMN, name="b")
    assert list(gs.TimeSeries.of(a, b.tz_convert("UTC")).columns) == ["a", "b"]
    for other, message in (
        (b[:-1], "does not line up"),
        (b.where(b.index.hour != 7), "07:00.*fill the gap"),
    ):
        with pytest.raises(gs.InputError, match=message):
            gs.TimeSeries.of(a, other)


def test_daily_profiles_from_a_table(tmp_path):
    (tmp_path / "days.csv").write_text(
        "Hour;home\n" + "".join(f"{h}:00;0,{h}\n" for h in range(24))
    )
    (tmp_path / "study.toml").write_text('format = 1\nnodes = ["a"]\nprofiles = "days.csv"')
    assert gs.load_study(tmp_path).profiles["home"][15] == 0.15
