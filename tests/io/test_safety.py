"""Nothing is lost, and nothing makes a user wait for a refusal."""

from pathlib import Path

import pytest

import gridsim as gs


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
@pytest.mark.parametrize("failing_call", range(1, 5))
def test_a_save_that_fails_leaves_the_old_study(
    tmp_path, rbts2, ieee13, monkeypatch, step, failing_call
):
    gs.save_study(rbts2, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    real, calls = getattr(Path, step), iter(range(1, 99))

    def failing(*args):
        if next(calls) == failing_call + 3 * (step == "replace"):
            raise OSError("disk full")
        return real(*args)

    monkeypatch.setattr(Path, step, failing)
    with pytest.raises(OSError, match="disk full"):
        gs.save_study(ieee13, tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "name = " + "[" * 99 + "]" * 99,
        "[" + "a." * 100_000 + "a]",
        "[" + "a." * 99 + "a]",
    ],
    ids=["lists", "name", "long key", "key"],
)
def test_deep_nesting_is_refused(tmp_path, text):
    (tmp_path / "study.toml").write_text(f"format = 1\n{text}")
    with pytest.raises(gs.InputError, match="nests over"):
        gs.load_study(tmp_path)
    (tmp_path / "result.json").write_text("[" * 100_000)
    with pytest.raises(gs.InputError, match="nested too deeply"):
        gs.load_result(tmp_path / "result.json")


def test_too_many_rows_or_nodes_are_refused_before_they_are_read(tmp_path):
    (tmp_path / "m.csv").write_text("x\n" * 5_000_002)
    (tmp_path / "f.csv").write_text(
        "from_node,to_node\n" + "".join(f"a{n},b{n}\n" for n in range(100_001))
    )
    for line, message in (
        ('timeseries = "m.csv"', "5,000,000 rows"),
        ('feeders = "f.csv"', "200,000 nodes"),
    ):
        (tmp_path / "study.toml").write_text(f"format = 1\n{line}")
        with pytest.raises(gs.InputError, match=message):
            gs.load_study(tmp_path)


def test_names_that_a_spreadsheet_would_change_are_protected(tmp_path):
    names = ["Mar-24", "SEPT2", "5%", "(1)", "TRUE", "1-2", "3 Jan", "$5", "2 pm", "1E+5"]
    plan = gs.Plan({(name, "pv"): 1 for name in [*names, "Market 2"]})
    path = gs.save_plan(plan, tmp_path / "plan.csv")
    assert [row[1:-5] for row in path.read_text().splitlines() if row[0] == "'"] == names
    assert gs.load_plan(path) == plan


def test_two_columns_of_remarks_are_both_kept(tmp_path):
    (tmp_path / "f.csv").write_text("from_node,to_node,Description,Remarks\na,b,Cable,Checked\n")
    (tmp_path / "study.toml").write_text('format = 1\nfeeders = "f.csv"')
    assert gs.load_study(tmp_path).network.feeders[0].note == "Cable; Checked"
