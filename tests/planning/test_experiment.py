import math

import numpy as np
import pytest

import gridsim as gs

SMALL = {
    "runs": 3,
    "generations": 10,
    "populations": [6, 12],
    "thresholds": [0.0, 1.0],
    "cuts": [0.5],
    "workers": 1,
}


@pytest.fixture(scope="module")
def evaluator(ieee13):
    return gs.Evaluator(ieee13, snapshots=40)


def test_the_table_is_that_of_separate_runs(evaluator):
    table = gs.compare(evaluator, **SMALL).table
    assert list(table.index) == ["DE (6)", "DE (12)", "HCDE (12, 0, 50 %)", "HCDE (12, 1, 50 %)"]
    method = gs.HCDE(population=12, generations=10, correlation_threshold=0)
    runs, row = [method.replace(seed=n).run(evaluator) for n in range(3)], table.iloc[2]
    assert row.ecg_p15_per_h == pytest.approx(np.percentile([run.objective for run in runs], 15))
    assert row.epsilon == pytest.approx(np.mean([run.evaluations - 12 for run in runs]) / 120)
    assert row.kappa - row.epsilon == pytest.approx(
        12 / (40 * 55) + 12 * math.log(12) / (40 * 55**2)
    )
    assert table.clustered_share.tolist() == [0, 0, 1, 0]
    assert (
        table.ecg_p50_per_h.iloc[3] == table.ecg_p50_per_h.iloc[1]
    )  # never clustered, so it is DE
    assert (table.gap > 0).all()


def test_an_interrupted_experiment_resumes_and_only_with_its_own_settings(evaluator, tmp_path):
    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gs.compare(evaluator, **SMALL, folder=tmp_path, progress=interrupt)
    assert len(list(tmp_path.glob("runs/*"))) == 5

    counts = []
    resumed = gs.compare(
        evaluator, **SMALL, folder=tmp_path, progress=lambda done, _: counts.append(done)
    )
    assert counts == list(range(6, 13))
    whole = gs.compare(evaluator, **SMALL)
    assert resumed.table.equals(whole.table)
    assert resumed.history.equals(whole.history)

    with pytest.raises(gs.InputError, match=r"other settings \(generations\)"):
        gs.compare(evaluator, **SMALL | {"generations": 11}, folder=tmp_path)
    dearer = gs.Evaluator(evaluator.study.with_technology("pv", unit_cost=49), snapshots=40)
    with pytest.raises(gs.InputError, match="study or snapshots"):
        gs.compare(dearer, **SMALL, folder=tmp_path)
