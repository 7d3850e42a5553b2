import time

import pandas as pd
import pytest

import gridsim as gs
from gridsim.io.study_file import bundled_studies


def test_csv_files_keep_what_they_say():
    study = gs.import_network(bundled_studies()["rbts2"].with_name("feeders.csv"))
    assert gs.analytic_reliability(study).saidi_h.mean == pytest.approx(3.612587, rel=1e-5)
    assert any(
        "main supply is at the start of the first feeder (SOURCE)" in a for a in study.assumptions
    )


def test_a_bare_workbook_runs_at_once(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "net.xlsx") as book:
        feeders = {"From node": [1, 2], "To node": [2, 3], "Length km": [2, 4], "Ampacity A": 200}
        pd.DataFrame(feeders).to_excel(book, sheet_name="Feeders", index=False)
        pd.DataFrame({"node": [2, 3], "power_kw": 400}).to_excel(
            book, sheet_name="Loads", index=False
        )
    with pytest.raises(gs.InputError, match="--voltage-kv"):
        gs.import_network(path)
    study = gs.import_network(path, voltage_kv=11)
    assert gs.analytic_reliability(study).saifi.mean == pytest.approx(6 * 0.065)
    assert gs.Exact().run(gs.Evaluator(study)).plan


def test_a_network_that_is_too_large_is_refused_at_once(tmp_path):
    rows = "".join(f"{n},{n + 1}\n" for n in range(200_000))
    (tmp_path / "feeders.csv").write_text(f"from_node,to_node\n{rows}")
    (tmp_path / "loads.csv").write_text("node,power_kw\n1,1\n")
    start = time.process_time()
    with pytest.raises(gs.InputError, match="over 200,000 nodes"):
        gs.import_network(tmp_path / "feeders.csv")
    assert time.process_time() - start < 3
