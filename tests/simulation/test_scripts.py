"""Scripted outages and processes, against sums done by hand."""

import multiprocessing


import gridsim as gs
from tests.helpers import line, tiny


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
