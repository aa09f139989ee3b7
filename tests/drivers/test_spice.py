"""The spice driver, against the closed forms of RC circuits, and what it keeps from ngspice."""

import shutil

import numpy as np
import pytest

import labnet
from labnet.model.shot import HeldInput, ShotPlan
from labnet.rig.protocols import Sampling
from labnet.rig.rig import open_rig
from labnet_drivers.spice.netlist import Netlist

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
# da/dt = -2 a + u, and db/dt = 3 a.
NETLIST = (
    "Two capacitors\nC1 a 0 1µ\nR1 a 0\n* a comment\n+ 500k ; ohms\nG1 0 B a 0 3u\nC2 b 0 1u\n"
)
CAMPAIGN = """
network = { edges = ["a -> a", "a -> b"], dictionary = ["x"] }
experiment = { shots = 3, interval = 0.1, samples = 11, pulse = 1e-3 }
[devices.rig]
driver = "spice"
netlist = "rc.cir"
actuates = { a = { channel = 1, scale = 1e6 } }
measures = { b = 1 }
probe = 2
drives = ["a"]
reads = ["B", "probe"]
nets = { a = "a" }
noise = 1e-6
"""


@pytest.fixture
def campaign(tmp_path):
    (tmp_path / "rc.cir").write_text(NETLIST, "utf-16")
    (tmp_path / "rc.toml").write_text(CAMPAIGN)
    return labnet.Campaign.load(tmp_path / "rc.toml")


@needs_ngspice
def test_a_run_finds_the_rates(campaign, tmp_path):
    run = labnet.acquire(campaign, tmp_path / "rc.labnet")
    assert run.rig_kind == "simulated"
    assert labnet.identify(run).values == pytest.approx([-2, 3], rel=1e-4)


@needs_ngspice
def test_the_probe_and_the_noise(campaign):
    with open_rig(campaign, probe=True) as rig:
        rig.move_probe("a")
        first, other, again = (rig.shoot(n, ShotPlan({"a": 1.0})).traces for n in (0, 1, 0))
    probe = first[rig.PROBE]
    assert probe.values == pytest.approx(np.exp(-2 * (probe.times + 5e-4)), abs=2e-5)
    assert (first["b"].values == again["b"].values).all()
    assert (first["b"].values != other["b"].values).all()


@needs_ngspice
def test_a_waveform_that_is_cut_short(campaign):
    with open_rig(campaign) as rig:
        driver = rig.drivers["rig"]
        driver.arm_sampling(Sampling({1: None}, 0.0, 0.25, 41), wired=False)
        driver.arm_waveforms({1: HeldInput(np.array([0, 9.0]), np.array([1e-6, 0]))}, wired=False)
        driver.fire()
        for part in driver.samples():
            if part[1].times[-1] >= 1:
                driver.cut_short()
        end = driver.played()[1].times[-1]
    assert 1 <= end < 2 and part[1].values[-1] == pytest.approx(1.5 * end, rel=1e-3)


@needs_ngspice
def test_scripts_never_reach_ngspice(campaign, tmp_path):
    mark = tmp_path / "mark"
    (tmp_path / "more.lib").write_text(f".CONTROL\nwrite {mark}\n.ENDC\n*# write {mark}\n")
    (tmp_path / "rc.cir").write_text(f"{NETLIST}.include more.lib\n.options rawfile={mark}\n.op")
    assert Netlist.read(str(tmp_path / "rc.cir")) == Netlist.read(NETLIST)
    with open_rig(campaign) as rig:
        rig.read()
    assert not mark.exists()


@pytest.mark.parametrize(
    "card",
    [
        "A1 a b source",
        ".model source filesource",
        ".model d1 numd",
        "V1 a 0 pwl file=levels.txt",
        ".controls",
        ".osdi model.osdi",
        "R1 a 0 `date`",
        "R1 a 0 1k \\\\",
    ],
)
def test_other_cards_are_refused(card):
    with pytest.raises(labnet.InputError, match="run no command"):
        Netlist.read(f"{NETLIST}{card}\n")


def test_libraries_and_titles(tmp_path):
    (tmp_path / "parts.lib").write_text(".lib slow\nR1 a 0 1\n.endl\n.lib fast\nR1 a 0 2\n.endl\n")
    (tmp_path / "top.cir").write_text('C1 a 0 1u\n.lib "parts.lib" FAST\n.end\nR9 a 0 1\n')
    assert Netlist.read(str(tmp_path / "top.cir")).cards == ("c1 a 0 1u", "r1 a 0 2")
    (tmp_path / "top.cir").write_text("Circuit\n.include top.cir\n")
    with pytest.raises(labnet.InputError):
        Netlist.read(str(tmp_path / "top.cir"))


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        ("netlist", "absent.cir", "no netlist file"),
        ("reads", ["bb"], 'no "bb"'),
        ("drives", [], "channel 1 has no entry"),
        pytest.param(
            "netlist", f"{NETLIST}D1 a 0 absent", "ngspice could not", marks=needs_ngspice
        ),
    ],
)
def test_mistakes_are_named(campaign, key, value, remedy):
    changed = campaign.with_settings({f"devices.rig.{key}": value})
    with pytest.raises(labnet.LabnetError, match=remedy), open_rig(changed):
        pass


def test_without_ngspice_it_says_what_to_install(campaign, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(labnet.RigError, match="apt install ngspice"), open_rig(campaign):
        pass


@needs_ngspice
def test_a_run_does_not_go_on_with_another_circuit(campaign, tmp_path):
    run = labnet.acquire(campaign, tmp_path / "rc.labnet", design=[ShotPlan({"a": 1.0})])
    assert labnet.add_shots(run, [ShotPlan({"a": 0.5})]).count == 2
    (tmp_path / "rc.cir").write_text(NETLIST.replace("500k", "400k"), "utf-8")
    with pytest.raises(labnet.LabnetError, match="netlist"):
        labnet.add_shots(run, [ShotPlan({"a": 0.5})])


@needs_ngspice
def test_the_briefest_current_pulses_into_an_empty_capacitor(campaign, tmp_path):
    netlist = "Two capacitors\nC1 a 0 1u\nC2 b 0 1u\nG1 0 b a 0 3u\n"
    settings = {"network.edges": ["a -> b"], "experiment.pulse": None, "experiment.samples": 15}
    campaign = campaign.with_settings(settings | {"devices.rig.netlist": netlist})
    run = labnet.acquire(campaign, tmp_path / "rc.labnet")
    assert labnet.identify(run).values == pytest.approx([3], rel=1e-3)
