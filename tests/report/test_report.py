import inspect
import re
import sys

import pytest

import gridsim as gs
from gridsim.report.experiment_plots import VIEWS
from tests.helpers import PRICED, SmallHydro, line, tiny

plt = pytest.importorskip("matplotlib.pyplot")

ODD = r"<script>alert(1)</script> $\frac$ & _x"


@pytest.fixture(scope="module")
def made(ieee13, mixed, rbts2):
    offer = rbts2.with_upgrade("r", set={"protection": "recloser"}, unit_cost=1).with_candidate(
        "r", feeders=["S4"]
    )
    evaluator = gs.Evaluator(ieee13, snapshots=40)
    small = {
        "runs": 2,
        "generations": 5,
        "populations": [6, 9],
        "thresholds": [0.6],
        "cuts": [0.5],
        "workers": 1,
    }
    search, years = (
        gs.HCDE(population=12, generations=5).run(evaluator),
        gs.simulate(ieee13, mixed, years=2),
    )
    return {
        "network": (ieee13, mixed),
        "load_profile": (ieee13,),
        "ev_profile": (ieee13,),
        "cost_distribution": (evaluator, mixed),
        "cost_parts": (evaluator.evaluate(mixed), evaluator.evaluate()),
        "capacity": (ieee13, mixed),
        "convergence": (search,),
        "dendrogram": (search,),
        "experiment": (gs.compare(evaluator, **small),),
        "cost_risk_front": (gs.cost_risk_front(evaluator, [0, 1]),),
        "budget_curve": (gs.budget_curve(evaluator, [0, 1e6]),),
        "upgrade_curve": (gs.upgrade_curve(offer, [0, 1]),),
        "week": (ieee13, mixed, 1000),
        "outage": (years,),
        "saidi_by_year": (years,),
        "contributions": (years,),
    }


@pytest.mark.parametrize("name", gs.plot.__all__)
def test_each_picture_draws_on_the_axes_it_is_given(made, name):
    figure, ax = plt.subplots()
    assert getattr(gs.plot, name)(*made[name], ax=ax) is ax
    figure.canvas.draw()
    assert ax.has_data()
    assert name == "network" or ax.get_xlabel() or ax.get_ylabel()
    plt.close(figure)


def test_capacity_bars_are_the_plans_kw(ieee13):
    bars = gs.plot.capacity(ieee13, {("3", "wind"): 2, ("5", "wind"): 6}).patches
    assert [bar.get_height() for bar in bars] == [300, 100]


def test_no_two_nodes_of_a_diagram_share_a_place(rbts2):
    places = gs.plot.network(rbts2).collections[2].get_offsets()
    assert len({tuple(place) for place in places}) == len(rbts2.network.node_names)


def test_a_page_stands_alone_and_names_stay_text(tmp_path):
    study = tiny(
        [line("s", ODD, name=ODD, failure_rate_per_year=9, repair_time_h=5)],
        {ODD: 100},
        supply=gs.MainSupply(cost_per_kwh=0.2),
        technologies={ODD: SmallHydro(rated_kw=30)},
        candidates={ODD: gs.Candidate(max_units=2, nodes=[ODD])},
        economics=PRICED,
        name=ODD,
        assumptions=[ODD],
    )
    evaluator = gs.Evaluator(study, snapshots=30, seed=77)
    search = gs.validate(gs.Exact().run(evaluator), evaluator, snapshots=50)
    comparison = gs.compare(evaluator, runs=1, generations=2, populations=[5], seed=77, workers=1)
    for number, result in enumerate(
        [search, gs.simulate(study, search.plan, years=2, seed=77), comparison]
    ):
        page = gs.write_report(study, result, tmp_path / f"{number}.html").read_text()
        assert "<script" not in page
        assert "&lt;script&gt;" in page
        assert all(
            source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page)
        )
        assert page.index('class="answer"') < page.index("<img") < page.index("seed 77")
        assert "<script" not in result._repr_html_()
    assert page.count("<img") == len(VIEWS)


def test_pages_of_results_with_nothing_in_them(ieee13, rbts2, tmp_path):
    broke, calm = ieee13.with_economics(budget=0), tiny([], {"s": 1})
    cases = {
        "Build nothing": (broke, gs.DE().run(gs.Evaluator(broke, snapshots=9))),
        "No outage was seen": (calm, gs.simulate(calm, years=2)),
        "first-order": (rbts2, gs.analytic_reliability(rbts2)),
    }
    for phrase, (study, result) in cases.items():
        assert (
            phrase
            in gs.write_report(study, result, tmp_path / "r.html", overwrite=True).read_text()
        )


def test_a_missing_extra_says_how_to_install_it(ieee13, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        gs.plot.network(ieee13)


def test_results_have_short_reprs_and_show_as_tables(made, ieee13):
    for each in (
        ieee13,
        *made["cost_parts"],
        *made["convergence"],
        *made["outage"],
        *made["experiment"],
    ):
        assert len(repr(each)) < 160
        assert "<table" in each._repr_html_()


def test_every_public_name_has_a_docstring():
    public = [getattr(gs, name) for name in gs.__all__] + [
        getattr(gs.plot, name) for name in gs.plot.__all__
    ]
    members = [
        member
        for cls in filter(inspect.isclass, public)
        for name, member in vars(cls).items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
    ]
    assert [each for each in public + members if not each.__doc__] == []
