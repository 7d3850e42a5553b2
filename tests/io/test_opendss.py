from pathlib import Path

import numpy as np
import pytest

import gridsim as gs

opendss = pytest.importorskip("opendssdirect")

HEAD = """clear
new circuit.test basekv=12.47 bus1=s pu=1.02 mvasc3=1e9 mvasc1=1e9
new linecode.wire nphases=3 r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=10 c0=5 units=km normamps=300
"""
CIRCUIT = (
    HEAD
    + """
new transformer.rega phases=1 buses=[s.1 r.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1 taps=[1 1.025]
new transformer.regb like=rega buses=[s.2 r.2]
new transformer.regc like=rega buses=[s.3 r.3]
new line.main bus1=r bus2=a linecode=wire length=2 units=mi faultrate=0.5 pctperm=40 repair=6
new line.spur bus1=a bus2=b linecode=wire length=3000 units=ft
new line.switch bus1=b bus2=c switch=yes
new line.tie bus1=c bus2=s linecode=wire length=1 units=km enabled=no
new transformer.three windings=3 buses=[c d e] kvs=[12.47 4.16 0.48] kvas=[2000 2000 2000]
~ xhl=6 xht=8 xlt=4 %rs=[0.5 0.5 0.5]
new load.one bus1=d kv=4.16 kw=900 kvar=300 numcust=40 vminpu=0.5
new load.two bus1=e kv=0.48 kw=300 kvar=100 numcust=7 vminpu=0.5
new load.off bus1=a kv=12.47 kw=999 enabled=no
new capacitor.cap bus1=b kv=12.47 kvar=300
new recloser.head monitoredobj=line.main phasetrip=1e6 groundtrip=1e6
new fuse.spur monitoredobj=line.spur ratedcurrent=1e6
new monitor.watch element=line.main
"""
)


def imported(folder, script):
    (folder / "my master.dss").write_text(script)
    return gs.import_network(folder / "my master.dss")


def feeders(study):
    return dict(zip(study.network.feeder_names, study.network.feeders, strict=True))


def test_a_circuit_keeps_its_reliability_data(tmp_path):
    study = imported(
        tmp_path, CIRCUIT.replace("1e6", "1") + "solve"
    )  # so low that a solve trips them
    main, spur, tie = (feeders(study)[f"line.{name}"] for name in ("main", "spur", "tie"))
    assert (main.failure_rate_per_year, main.repair_time_h) == pytest.approx((0.5 * 2 * 0.4, 6))
    assert (main.protection, spur.protection, tie.normally_open, main.normally_open) == (
        "breaker",
        "fuse",
        True,
        False,
    )
    assert (spur.length_km, spur.failure_rate_per_km_year, spur.ampacity_a) == pytest.approx(
        (0.9144, 0.065, 300)
    )
    description = gs.describe(study)
    assert (description.radial, description.load_kw, description.customers) == (True, 1200, 47)
    assert description.voltages_kv == (0.48, 4.16, 12.47)
    assert feeders(study)["transformer.rega"].capacity_kw == pytest.approx(6600)
    assert all(
        name in " ".join(study.assumptions).lower()
        for name in ("load.off", "monitor.watch", "regb")
    )


def test_a_balanced_circuit_has_the_voltages_and_losses_of_opendss(tmp_path):
    pytest.importorskip("power_grid_model")
    script = CIRCUIT + "set voltagebases=[12.47 4.16 0.48]\ncalcv\nset tolerance=1e-9\nsolve"
    check = gs.ac_check(
        imported(tmp_path, script).with_feeders(failure_rate_per_year=0), snapshots=1
    )
    dss = opendss.NewContext()
    dss.Text.Commands(script.replace("vminpu=0.5", "vminpu=0.5 vmaxpu=2"))
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert check.nodes.min_voltage_pu[bus] == pytest.approx(
            np.mean(dss.Bus.puVmagAngle()[::2]), abs=2e-5
        )
    assert check.losses_kw.mean == pytest.approx(dss.Circuit.Losses()[0] / 1000, rel=1e-3)


@pytest.mark.parametrize(
    "opening",
    [
        "new recloser.r monitoredobj=line.t state=open",
        "new fuse.f monitoredobj=line.t\nopen line.t 1",
    ],
)
def test_an_open_switch_with_a_device_stays_open(tmp_path, opening):
    study = imported(tmp_path, f"{CIRCUIT}new line.t bus1=s bus2=b switch=y\n{opening}\nsolve")
    assert feeders(study)["line.t"].normally_open


def test_an_open_delta_regulator_boosts_the_voltage(tmp_path):
    units = [
        f"new transformer.r{n} phases=1 buses=[s.{n}.2 r.{n}.2] conns=[delta delta] "
        "kvs=[12.47 12.47] kvas=[2000 2000] xhl=0.1 taps=[1 1.05]"
        for n in (1, 3)
    ]
    jumper = "new line.jumper phases=1 bus1=s.2 bus2=r.2 r1=0.001 x1=0 r0=0.001 x0=0"
    (bank,) = imported(tmp_path, "\n".join([HEAD, *units, jumper])).network.feeders
    assert bank.tap_ratio == pytest.approx(1 / 1.05)


def test_thousands_of_buses_with_service_transformers(tmp_path):
    lines = [HEAD]
    for n in range(1, 1001):
        lines += [
            f"new line.l{n} bus1={f'b{n // 2}' if n > 1 else 's'} bus2=b{n} "
            "linecode=wire length=0.1 units=km",
            f"new transformer.t{n} phases=1 windings=3 buses=[b{n}.{n % 3 + 1} x{n}.1.0 x{n}.0.2] "
            "kvs=[7.2 0.12 0.12] kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36",
            f"new load.h{n} bus1=x{n}.1.2 phases=1 kv=0.24 kw=3 daily=default",
        ]
    study = imported(tmp_path, "\n".join(lines))
    description = gs.describe(study)
    assert (description.nodes, description.radial, description.load_kw, description.warnings) == (
        2001,
        True,
        3000,
        (),
    )
    assert feeders(study)["transformer.t7"].resistance_ohm == pytest.approx(
        0.012 * 12.47**2 / 0.025, rel=2e-4
    )
    assert len(study.profiles["default"]) == 24


def test_a_circuit_cannot_run_commands_or_leave_files(tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    (tmp_path / "Parts.DSS").write_text(f"/* new lime.x\n*/\n{CIRCUIT}")
    reports = (
        "solve\nshow voltages\nexp currents\nexport voltages v.csv\nsave circuit\nplot circuit"
    )
    assert gs.describe(imported(tmp_path, f"Compile (parts.dss)\n{reports}")).load_kw == 1200
    with pytest.raises(gs.InputError, match="OpenDSS says"):
        imported(tmp_path, CIRCUIT + "DOScmd echo hello > made.txt")
    assert Path.cwd() == work
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "Parts.DSS",
        "my master.dss",
        "work",
    ]


@pytest.mark.parametrize(
    ("script", "message"), [("", "no circuit"), (HEAD + "new lime.x", "OpenDSS says")]
)
def test_a_broken_circuit(tmp_path, script, message):
    with pytest.raises(gs.InputError, match=message):
        imported(tmp_path, script)
