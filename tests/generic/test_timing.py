"""Timing by the computer, through a driver made of functions that know the true times."""

import threading

import numpy as np
import pytest

import labnet
from labnet import InputError, RigError, ShotPlan
from labnet.rig import opening
from labnet.rig.clock import RigClock, VirtualTime
from labnet.rig.rig import open_rig
from labnet_drivers.kit import check_driver

OUTPUT = {"driver": "mine", "range": [-20, 20], "actuates": {"1": 1}}
INPUT = {"driver": "mine", "measures": {"2": 1}}


class Lab:
    """dx2/dt = -0.5 x1 in closed form. Each call is late on its way there and on its way back."""

    def __init__(self):
        self.time, self.random = VirtualTime(), np.random.default_rng(0)
        self.jitter = self.busy = 0.0
        self.edges, self.readings = [], []
        labnet.define_driver("mine", set=self.set, read=self.read, reset=self.reset)

    def late(self):
        self.time.sleep(self.random.exponential(self.jitter))

    def reset(self):
        self.edges, self.readings = [], []

    def set(self, channel, value):
        self.late()
        self.edges.append((self.time.now(), value))
        self.late()

    def read(self, channel):
        self.late()
        self.readings.append(now := self.time.now())
        self.late()
        self.time.sleep(self.busy)
        times, levels = np.array([(now, 0.0), *self.edges]).T
        return -0.25 * np.diff(levels) @ (now - times[1:]) ** 2 + self.random.normal(0, 1e-6)


@pytest.fixture
def lab(monkeypatch):
    lab = Lab()
    monkeypatch.setattr(opening, "RigClock", lambda cancel, _: RigClock(cancel, lab.time))
    return lab


def test_two_functions_identify_an_edge(lab, edge, tmp_path):
    run = labnet.acquire(edge({"box": OUTPUT | INPUT}), tmp_path / "run.labnet")
    assert run.shot(0).pulses["1"].width == pytest.approx(0.1)
    result = labnet.identify(run)
    assert result.values == pytest.approx([-0.5], rel=1e-4)
    assert any("would leave its output on" in warning for warning in result.warnings)


def test_the_recorded_times_are_as_good_as_their_jitter_says(lab, edge):
    lab.jitter, widths, gaps, nominal = 5e-3, [], [], []
    with open_rig(edge({"out": OUTPUT, "in": INPUT}, pulse=0.2)) as rig:
        for index in range(300):
            shot = rig.shoot(index, ShotPlan({"1": 0.5}), check_rest=False)
            (on, _), (off, _) = lab.edges
            pulse, trace = shot.pulses["1"], shot.traces["2"]
            widths.append((pulse.width - (off - on)) / (np.sqrt(2) * pulse.jitter))
            error = (trace.times[-1] - pulse.start) - (lab.readings[-1] - on)
            gaps.append(error / np.hypot(pulse.jitter, trace.jitter))
            nominal.append([pulse.width - (off - on), 0.2 - (off - on)])
    for scores in (widths, gaps):
        assert abs(np.mean(scores)) < 0.25 and 0.8 < np.std(scores) < 1.2
    recorded, asked = np.std(nominal, axis=0)
    assert recorded < 0.9 * asked


def test_the_jitter_is_stored_and_warned_of_before_the_first_shot(lab, edge, tmp_path):
    lab.jitter, events = 5e-3, []
    campaign = edge({"box": OUTPUT | INPUT}, pulse=0.05)
    run = labnet.acquire(campaign, tmp_path / "run.labnet", on_event=events.append)
    assert run.shot(1).pulses["1"].jitter > 0 and run.shot(1).traces["2"].jitter > 0
    first = [type(event) for event in events].index(labnet.events.ShotStarted)
    said = " ".join(getattr(event, "message", "") for event in events[:first])
    assert 'pulse of 0.05 s is too short for "box"' in said and "leave its output on" in said
    with open_rig(campaign.with_settings({"experiment.pulse": 5.0})) as rig:
        assert not any("too short" in warning for warning in rig.warnings)


def test_a_slow_meter_lengthens_neither_the_pulse_nor_the_shot(lab, edge):
    lab.busy, log = 0.25, []
    devices = {"in": INPUT | {"dead_time": 0.25}, "out": OUTPUT}
    with open_rig(edge(devices, pulse=0.2, samples=10), log=log.append) as rig:
        assert any("fewer samples" in warning for warning in rig.warnings)
        shot = rig.shoot(0, ShotPlan({"1": 0.5}))
        (on, _), (off, _) = lab.edges
    times = shot.traces["2"].times
    assert off - on == pytest.approx(0.2) and times[-1] <= 1.0
    assert times == pytest.approx(np.array(lab.readings[-len(times) :]) - off)
    assert f"only {len(times)} of 10 samples" in log[0]


def test_a_pulse_ends_on_time_while_the_next_device_is_slow_to_start(lab, edge, monkeypatch):
    with open_rig(edge({"out": OUTPUT, "in": INPUT}, pulse=0.2)) as rig:
        fire = rig.drivers["in"].fire
        monkeypatch.setattr(rig.drivers["in"], "fire", lambda: rig.clock.sleep(5.0) or fire())
        assert rig.shoot(0, ShotPlan({"1": 0.5})).pulses["1"].width == pytest.approx(0.2)


def test_a_stop_in_a_pulse_leaves_zero(lab, edge):
    cancel = threading.Event()
    labnet.define_driver(
        "mine",
        set=lambda n, value: lab.set(n, value) or (value and cancel.set()),
        read=lab.read,
        reset=lab.reset,
    )
    with open_rig(edge({"box": OUTPUT | INPUT}), cancel=cancel) as rig:
        with pytest.raises(labnet.Interrupted):
            rig.shoot(0, ShotPlan({"1": 0.5}))
        assert [level for _, level in lab.edges] == [5.0, 0.0]


def test_a_step_is_held_through_the_sampling(lab, edge):
    with open_rig(edge({"box": OUTPUT | INPUT}, excitation="step")) as rig:
        shot = rig.shoot(0, ShotPlan(steps={"1": 0.8}))
        assert [level for _, level in lab.edges] == [0.8, 0.0]
    trace = shot.traces["2"]
    assert shot.inputs["1"].levels == pytest.approx([0.8])
    assert trace.values == pytest.approx(-0.2 * trace.times**2, abs=1e-5)


def test_sampling_goes_on_while_another_instrument_is_awaited(edge):
    """The scope says nothing until its record is whole."""
    labnet.define_driver("mine", read=float)
    scope = {"driver": "rigol-ds1000z", "measures": {"1": 1}}
    generator = {"driver": "keysight-33500b", "actuates": {"1": 1}}
    campaign = edge({"scope": scope, "generator": generator, "in": INPUT})
    campaign = campaign.with_settings({"network.measured": ["1", "2"], "experiment.limit": 3})
    with open_rig(campaign, emulate=True) as rig:
        times = rig.shoot(0, ShotPlan({"1": 0.5})).traces["2"].times
    assert times == pytest.approx(0.1 * np.arange(5), abs=2e-3)


@pytest.mark.parametrize(
    ("read", "told"),
    [(lambda: "1.5 V", r"read\(1\) returned '1.5 V'"), (lambda: 1 / 0, r"read\(1\) raised Zero")],
)
def test_a_function_that_fails_is_named_and_leaves_zero(lab, edge, read, told):
    def fails_in_a_step(channel):
        return read() if lab.edges and lab.edges[-1][1] else 0.0

    labnet.define_driver("mine", set=lab.set, read=fails_in_a_step, reset=lab.reset)
    with open_rig(edge({"box": OUTPUT | INPUT}, excitation="step")) as rig:
        with pytest.raises(RigError, match=f'"box".*{told}'):
            rig.shoot(0, ShotPlan(steps={"1": 0.8}))
        assert lab.edges[-1][1] == 0


def test_a_rehearsal_calls_no_function_and_meets_the_contract(edge):
    calls = []
    labnet.define_driver(
        "mine", **dict.fromkeys(("set", "read", "reset", "watchdog"), calls.append)
    )
    passed = check_driver(edge({"box": OUTPUT | INPUT}), "box", emulate=True)
    assert {"measures the truth", "plays a waveform", "resets the network"} < set(passed)
    assert not calls


def test_a_definition_is_checked(edge):
    with pytest.raises(InputError, match="cannot name a new driver"):
        labnet.define_driver("board", read=float)
    with pytest.raises(InputError, match="Give define_driver functions"):
        labnet.define_driver("mine", read=3.0)
    labnet.define_driver("mine", read=float)
    with pytest.raises(InputError, match="has no `set`"), open_rig(edge({"box": OUTPUT | INPUT})):
        pass
