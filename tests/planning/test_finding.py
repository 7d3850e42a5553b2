import pytest

import gridsim as gs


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
