import numpy as np
import pytest

import gridsim as gs

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def everything():
    """A meshed net with one of each kind of element."""
    net = pp.create_empty_network()
    hv, a, b, c, d, lv, dead = (pp.create_bus(net, kv) for kv in (110, 20, 20, 20, 20, 10, 20))
    net.bus.loc[dead, "in_service"] = False
    pp.create_ext_grid(net, hv, vm_pu=1.02)
    tap = {"tap_neutral": 0, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, hv, a, 25, 110, 21, 0.3, 11, 0, 0, tap_side="lv", tap_pos=-2, parallel=2, **tap
    )
    pp.create_transformer3w_from_parameters(
        net,
        hv,
        b,
        lv,
        110,
        20,
        10,
        40,
        25,
        15,
        10,
        4,
        16,
        0.3,
        0.3,
        0.3,
        0,
        0,
        tap_side="hv",
        tap_pos=1,
        **tap,
    )
    for start, end, options in (
        (a, b, {}),
        (b, c, {"parallel": 2}),
        (a, c, {}),
        (c, dead, {}),
        (a, d, {}),
    ):
        pp.create_line_from_parameters(net, start, end, 2 + end, 0.16, 0.12, 270, 0.4, **options)
    pp.create_switch(net, d, 4, "l", closed=False)
    pp.create_switch(net, c, d, "b")
    pp.create_impedance(net, a, d, 0.01, 0.03, 5)
    pp.create_load(net, c, 4, 1, scaling=0.5)
    pp.create_load(net, lv, 3, 0.5)
    pp.create_load(net, c, 9, in_service=False)
    pp.create_load(net, dead, 9)
    pp.create_load(net, b, -0.2)
    pp.create_motor(net, d, 0.9, 0.8, efficiency_percent=90, loading_percent=50)
    pp.create_ward(net, d, 0.1, 0.1, 0, 0)
    pp.create_shunt(net, c, -0.5)
    pp.create_sgen(net, d, 2, scaling=0.25)
    return net


def intact(net):
    return gs.import_network(net).with_feeders(failure_rate_per_year=0, capacity_kw=None)


@pytest.mark.parametrize(
    "make",
    [
        everything,
        networks.case33bw,
        networks.mv_oberrhein,
        networks.case9,
        networks.example_multivoltage,
    ],
)
def test_flows_agree_with_pandapowers_dc_power_flow(make):
    net = make()
    flows_kw = (
        gs.Evaluator(intact(net).replace(power_flow="dc"), snapshots=1).evaluate().feeders.flow_kw
    )
    pp.rundcpp(net, trafo_model="pi")
    for table, column in (("line", "p_from_mw"), ("trafo", "p_hv_mw")):
        for index, mw in net[f"res_{table}"][column].fillna(0).items():
            ours = flows_kw.get(f"{table} {index}", 0) * net[table].parallel[index]
            assert ours == pytest.approx(1000 * mw, abs=1e-3)


def test_voltages_agree_with_pandapowers_ac_power_flow():
    pytest.importorskip("power_grid_model")
    net = everything()
    net.line = net.line.drop(index=[3, 4])  # pandapower charges a line that is open at one end
    net.switch = net.switch.drop(index=0)
    ours = gs.ac_check(intact(net), snapshots=1).nodes.min_voltage_pu
    pp.runpp(net)
    theirs = net.res_bus.vm_pu.dropna()
    assert ours[theirs.index.astype(str)].to_numpy() == pytest.approx(theirs.to_numpy(), abs=1e-6)


def test_nothing_is_dropped_silently():
    net = everything()
    pp.create_storage(net, 3, 0.05, 0.2, soc_percent=50)
    pp.create_asymmetric_load(net, 3, 0.01, 0.02, 0.03)
    pp.create_storage(net, 3, 0, 0.4)
    pp.create_sgen(net, 3, 0)
    pp.create_dcline(net, 1, 3, 1, 0, 0, 1, 1)
    study = gs.import_network(net)
    said = " ".join(study.assumptions)
    for element in (
        "bus 6",
        "line 3",
        "load 2",
        "load 3",
        "load 4",
        "dcline",
        "storage 0",
        "sgen 1",
        "asymmetric_load 0",
    ):
        assert element in said
    assert gs.describe(study).load_kw == pytest.approx(2000 + 3000 + 500 + 100 + 60)
    assert study.technologies["existing_storage_50kw"].energy_kwh == 200
    assert "assumed: failure rate" in study.network.feeders[0].note


def test_case33bw_from_its_file(tmp_path):
    pp.to_json(networks.case33bw(), tmp_path / "net.json")
    gs.save_study(gs.import_network(tmp_path / "net.json"), tmp_path / "study")
    study = gs.load_study(tmp_path / "study")
    description = gs.describe(study)
    assert (description.radial, description.open_feeders, description.load_kw) == (True, 5, 3715)
    assert gs.Exact(gap=1e-3).run(gs.Evaluator(study)).plan.total("pv") > 0
    assert gs.analytic_reliability(study).saifi.mean == pytest.approx(32 * 0.065)
    pytest.importorskip("power_grid_model")
    check = gs.ac_check(study)
    assert check.losses_kw.mean == pytest.approx(202.7, abs=0.05 + 3 * check.losses_kw.stderr)
    assert check.min_voltage_pu == pytest.approx(0.9131, abs=5e-5)


def test_mv_oberrhein():
    study = gs.import_network(networks.mv_oberrhein())
    description = gs.describe(study)
    assert (description.supplies, description.load_kw, description.open_feeders) == (2, 37_116, 6)
    assert np.isfinite([(node.x, node.y) for node in study.network.nodes]).all()
    simulated = gs.simulate(study, years=300).saidi_h
    assert simulated.mean == pytest.approx(
        gs.analytic_reliability(study).saidi_h.mean, abs=3 * simulated.stderr
    )


def test_a_json_file_that_is_no_net(tmp_path):
    (tmp_path / "x.json").write_text('{"a": 1}')
    with pytest.raises(gs.InputError, match="not a pandapower network"):
        gs.import_network(tmp_path / "x.json")


def test_an_import_plans_within_its_voltage_limits():
    pytest.importorskip("power_grid_model")
    study = gs.import_network(networks.create_cigre_network_lv())
    study = study.replace(candidates={"pv": study.candidates["pv"]})
    plan = gs.find_plan(study, snapshots=1000, validation_snapshots=2).plan
    assert plan.total("pv") > 600
    assert gs.ac_check(study, plan, sampling="auto").violation_probability.mean == 0


def test_limits_that_are_broken_with_no_plan_are_widened_and_listed():
    net = networks.case33bw()
    net.bus["min_vm_pu"], net.line["max_i_ka"] = 0.95, 0.2
    study = gs.import_network(net)
    limits = {node.name: node.voltage_limits_pu for node in study.network.nodes}
    assert (study.voltage_limits_pu, limits["1"], limits["17"]) == ((0.95, 1.1), None, (0.912, 1.1))
    assert sum(note.startswith("Widened") for note in study.assumptions) == 2
    intact = study.with_feeders(failure_rate_per_year=0)
    assert gs.Evaluator(intact, snapshots=2).evaluate().shed_kw.mean == 0
