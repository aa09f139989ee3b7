"""What the rig makes of [devices]: refusals, widths, ranges, scales and the time axis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from labnet.errors import InputError, RigError
from labnet.model.shot import ShotPlan
from labnet.rig.rig import PROBE, open_rig, try_rig
from labnet_drivers.contract import replay
from labnet_drivers.instruments.board import Board

PLAN = ShotPlan({"1": 0.6, "2": -0.4})
SECOND = {"driver": "board", "address": "COM9", "measures": {"3": 1}}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"devices__board__driver": "borad"}, 'Did you mean "board"'),
        ({"devices__board__driver": "rts"}, "no actuator|not installed"),
        ({"devices__board__actuates": {"1": 1, "2": 1}}, 'belongs to node "1"'),
        ({"devices__board__actuates": {"1": 9}}, "no channel 9"),
        ({"devices__board__probe": {"channel": 1, "scale": 2.0}}, "the same `scale`"),
        ({"devices__board__measures": {}}, 'no device measures node "3"'),
        ({"devices__second": SECOND}, "measures this node too"),
        ({"devices__second": {"driver": "board"}}, "no job"),
        ({"devices__second": {"driver": "simulated", "actuates": {"3": 1}}}, "cannot share"),
        ({"devices__second": SECOND | {"address": "COM3", "measures": {"2": 1}}}, "address too"),
        ({"devices__board__wachdog": 2}, 'Did you mean "watchdog"'),
        ({"reset__device": "bord"}, 'Did you mean "board"'),
        ({"reset__method": "rts"}, "reset.address"),
    ],
)
def test_a_bad_table_is_refused_before_connecting(example, monkeypatch, settings, words):
    monkeypatch.setattr(Board, "connect", lambda _: pytest.fail("connected"))
    with pytest.raises(InputError, match=words):
        try_rig(example("path3-board", **settings))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"devices__board__measures": {"3": {"channel": 1, "scale": 0.0}}}, "scale cannot be 0"),
        ({"devices__board__measures": {"3": True}}, "whole number"),
        ({"simulation__sensors__3__bits": 12}, "needs `range`"),
        ({"experiment__pulse": 1e-6}, "can drive for 0.001"),
        ({"experiment__amplitude": [5.0, 6.0]}, r"nothing in \[5, 6\]"),
        ({"experiment__interval": 1e-6}, "cannot sample"),
        ({"devices": {}}, "nothing to emulate"),
    ],
)
def test_what_the_devices_cannot_do_is_refused(example, settings, words):
    with pytest.raises(InputError, match=words):
        try_rig(example("path3-board", **settings), emulate=True)


def test_trying_a_rig_names_its_devices(example):
    identities = try_rig(example("path3-visa"), emulate=True)
    assert list(identities) == ["generator", "meter"]
    assert "34465A" in identities["meter"]


def test_a_missing_port_is_named(example, tmp_path):
    with pytest.raises(RigError, match=r'"board".*Gave up connecting'):
        try_rig(example("path3-board", devices__board__address=str(tmp_path / "unplugged")))


def test_an_ideal_pulse_becomes_the_shortest_that_reaches_the_amplitude(example):
    campaign = example(
        "path3-board",
        experiment__pulse=0.0,
        experiment__samples=20,
        devices__board__actuates={"1": 1, "2": 2},
    )
    with open_rig(campaign, emulate=True) as rig:
        assert (rig.width, rig.ranges["1"], rig.warnings) == (0.11, (-1, 1), [])
        pulse = rig.shoot(0, ShotPlan({"1": -1.0})).pulses["1"]
    assert_allclose([pulse.area, pulse.start, pulse.width], [-1, -0.11, 0.11], atol=1e-3)


def test_a_one_signed_actuator_narrows_the_range(example):
    with open_rig(example("pump", experiment__amplitude=0.5), emulate=True) as rig:
        assert rig.ranges == {"upper": (0.0, 0.5)}
        assert "one sign only" in rig.warnings[0]


def test_too_short_a_pulse_narrows_the_range(example):
    with open_rig(example("path3-board", experiment__pulse=0.002), emulate=True) as rig:
        assert_allclose(rig.ranges["2"], (-0.2, 0.2))
        assert "lengthen experiment.pulse" in rig.warnings[0]


def test_scales_of_either_sign_map_volts_to_the_nodes_units(build):
    board = {
        "driver": "board",
        "actuates": {"a": {"channel": 4, "scale": -30.0}},
        "measures": {"b": {"channel": 2, "scale": -0.25}},
    }
    with open_rig(build({"a -> b": "2*x"}, devices={"board": board}), emulate=True) as rig:
        trace = rig.shoot(0, ShotPlan({"a": 0.5})).traces["b"]
    assert_allclose(trace.values, trace.times + rig.width / 2, atol=2e-3)


@pytest.mark.parametrize("trigger", ["wire", "software"])
def test_devices_share_one_time_axis(example, trigger):
    campaign = example(
        "path3-visa",
        network__measured=["2", "3"],
        devices__board={"driver": "board", "measures": {"2": 1}, "trigger": trigger},
        simulation__noise=0.0,
    )
    with open_rig(campaign, emulate=True) as rig:
        shot = rig.shoot(0, PLAN)
    truth = replay(campaign, shot)
    assert_allclose(shot.traces["3"].values, truth["3"], atol=1e-6)
    assert_allclose(shot.traces["2"].values, truth["2"], atol=2.5e-3)


@pytest.mark.parametrize("name", ["path3-board", "path3-visa"])
def test_emulators_have_the_imperfect_plant_and_a_probe(example, name):
    campaign = example(
        name,
        simulation=example("path3-imperfect", simulation__noise=0.0).simulation,
        simulation__probe__gain=1.1,
        **{"devices__board__probe": None} if name == "path3-board" else {},
    )
    with open_rig(campaign, emulate=True, probe=True) as rig:
        rig.move_probe("1")
        shot = rig.shoot(0, PLAN)
    assert rig.identities == try_rig(campaign, emulate=True)
    probe = shot.traces.pop(PROBE)
    assert_allclose(probe.values, 1.1 * 1.03 * 0.6 * np.exp(-0.05 * probe.times), atol=3e-3)
    assert_allclose(shot.traces["3"].values, replay(campaign, shot)["3"], atol=2e-3)


def test_a_sensors_own_lead_can_be_the_probe(example):
    campaign = example("path3-visa", devices__meter__probe=1, simulation__sensors__3__gain=0.5)
    with open_rig(campaign, emulate=True, probe=True) as rig:
        rig.move_probe("1")
        assert_allclose(rig.shoot(0, PLAN).traces[PROBE].values, 0.3, atol=5e-3)
        rig.move_probe(None)
        shot = rig.shoot(1, PLAN)
    del shot.traces[PROBE]
    assert_allclose(shot.traces["3"].values, replay(campaign, shot)["3"], atol=5e-3)


@pytest.mark.parametrize("name", ["path3-board", "path3-visa", "path3-scope"])
def test_a_saturated_sensor_is_flagged_over_the_wire(example, name):
    with open_rig(example(name, simulation__sensors__3__range=0.02), emulate=True) as rig:
        trace = rig.shoot(0, PLAN).traces["3"]
    assert 7 in trace.flags["clipped"] and trace.usable[0]


@pytest.mark.parametrize("name", ["path3-board", "path3-visa"])
def test_steps_over_the_wire(example, name):
    campaign = example(
        name,
        experiment__excitation="step",
        experiment__interval=0.3,
        simulation__edges={"1 -> 2": "x", "2 -> 3": "x"},
    )
    with open_rig(campaign, emulate=True) as rig:
        shot = rig.shoot(0, ShotPlan(steps={"2": -0.8}))
    trace, (level,) = shot.traces["3"], shot.inputs["2"].levels
    assert level == pytest.approx(-0.8, abs=0.03)
    expected = level * (trace.times**2 + trace.aperture**2 / 12) / 2
    assert_allclose(trace.values, expected, atol=6e-3)
