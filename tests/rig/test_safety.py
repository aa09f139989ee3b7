"""Limits, retries and every way out, judged by what the emulated outputs really do."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from labnet.errors import InputError, Interrupted, RigError, StorageError, WireFault
from labnet.model.shot import ShotPlan
from labnet.rig.rig import open_rig
from labnet_drivers.contract import replay
from labnet_drivers.instruments.board import Board
from labnet_drivers.instruments.keysight_33500b import Keysight33500B
from labnet_firmware_sim.bench import Bench

PLAN = ShotPlan({"1": 0.6, "2": -0.4})
STEPS = ShotPlan(steps={"1": 0.3, "2": 0.3, "3": 0.3})


def throw(error):
    def thrower(*_, **__):
        raise error

    return thrower


@pytest.fixture
def three_actuators(example):
    """A generator, a board and a pump, each holding a step for a minute."""
    return example(
        "path3-visa",
        experiment__excitation="step",
        experiment__interval=1.0,
        experiment__samples=60,
        devices__generator__actuates={"1": 1},
        devices__board={"driver": "board", "actuates": {"2": 1}},
        devices__pump={"driver": "ne1000", "diameter": 26.59, "actuates": {"3": 0}},
    )


@pytest.mark.parametrize(
    "plan",
    [
        ShotPlan({"1": 0.5, "2": 1.01}),
        ShotPlan({"1": float("nan")}),
        ShotPlan({"1": 0.9}),
        ShotPlan({"3": 0.1}),
        ShotPlan({"nowhere": 0.0}),
        ShotPlan(steps={"1": 50.0}),
        ShotPlan(steps={"2": 101.0}),
        ShotPlan({"1": 0.1}, {"2": 0.1}),
    ],
)
def test_nothing_beyond_a_limit_is_sent(example, plan):
    with open_rig(example("path3-board", experiment__limit={"1": 0.8}), emulate=True) as rig:
        with pytest.raises(InputError):
            rig.shoot(0, plan)
        assert not any(rig.simulator.areas().values())


@pytest.mark.parametrize(
    ("way_out", "raised"),
    [
        (throw(ZeroDivisionError()), ZeroDivisionError),
        (throw(StorageError("The disk is full.")), StorageError),
        (throw(SystemExit()), SystemExit),
        (lambda _: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (lambda _: signal.raise_signal(signal.SIGTERM), KeyboardInterrupt),
        (lambda cancel: cancel.set(), Interrupted),
    ],
    ids=["error", "full disk", "exit", "Ctrl-C", "SIGTERM", "stop"],
)
def test_every_way_out_zeroes_every_output(three_actuators, way_out, raised):
    cancel, driven = threading.Event(), []

    def leave(_):
        driven.extend(rig.simulator.levels().values())
        way_out(cancel)

    broken = throw(OSError("No space left on device"))
    with (
        pytest.raises(raised),
        open_rig(three_actuators, emulate=True, cancel=cancel, log=broken, on_device=broken) as rig,
    ):
        rig.shoot(0, STEPS, on_samples=leave)
    assert len(driven) == 3 and all(driven)
    assert not any(rig.simulator.levels().values())


def test_a_generator_is_off_while_its_impulse_is_sampled(example):
    seen = []
    with open_rig(example("path3-visa"), emulate=True) as rig:
        generator = rig.simulator.emulators["generator"]
        shot = rig.shoot(0, PLAN, on_samples=lambda _: seen.append(generator.get("on", 1)))
    assert seen == [False]
    assert shot.pulses["1"].area == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("name", "device"), [("path3-board", "board"), ("path3-visa", "generator")]
)
def test_an_actuator_too_coarse_to_move_its_node_is_named(example, name, device):
    campaign = example(name).with_settings({f"devices.{device}.actuates.1.scale": 1e6})
    with open_rig(campaign, emulate=True) as rig:
        assert not rig.shoot(0, ShotPlan({"1": 0.01})).pulses
        with pytest.raises(InputError, match=f"{device}.actuates.1: .* rounded .* to nothing"):
            rig.shoot(1, PLAN)


def test_one_actuator_failing_keeps_no_other_on(three_actuators, monkeypatch):
    def fail(_):
        signal.raise_signal(signal.SIGINT)  # an impatient second Ctrl-C
        raise WireFault("It is silent.")

    monkeypatch.setattr(Keysight33500B, "make_safe", fail)
    with (
        pytest.raises(RigError, match=r'"generator" \(It is silent\). Switch it off by hand'),
        open_rig(three_actuators, emulate=True) as rig,
    ):
        rig.shoot(0, STEPS, on_samples=throw(KeyboardInterrupt()))
    assert [device for (device, _), on in rig.simulator.levels().items() if on] == ["generator"]


def test_the_board_zeroes_itself_after_a_kill(example, tmp_path):
    campaign = example("path3-board", experiment__excitation="step", experiment__interval=100.0)
    script = (
        "import sys, labnet; from labnet.rig.rig import *\n"
        "with open_rig(labnet.Campaign.load(sys.argv[1])) as rig:\n"
        "    rig.shoot(0, ShotPlan(steps={'1': 0.5}))"
    )

    def wait_for(driven):
        deadline = time.monotonic() + 60
        while any(bench.levels().values()) != driven:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    with Bench(campaign, realtime=True) as bench:
        path = tmp_path / "served.toml"
        campaign.with_settings({"devices.board.address": bench.addresses["board"]}).save(path)
        with subprocess.Popen([sys.executable, "-c", script, path]) as host:
            try:
                wait_for(True)
            finally:
                host.kill()
        wait_for(False)


def test_a_doubtful_fire_is_redone_after_a_reset_and_never_repeated(example, monkeypatch):
    campaign, calls, log = example("path3-board"), [], []
    fire, reset = Board.fire, Board.reset

    def doubtful(board):
        calls.append("fire")
        started = fire(board)
        if len(calls) == 2:
            raise WireFault("No reply.")
        return started

    monkeypatch.setattr(Board, "fire", doubtful)
    monkeypatch.setattr(Board, "reset", lambda board: (calls.append("reset"), reset(board)))
    with open_rig(campaign, emulate=True, log=log.append) as rig:
        shot = rig.shoot(4, PLAN)
    assert calls == ["reset", "fire"] * 2
    assert log == ['Device "board": No reply. Retry 1 of 6, design shot 5.']
    assert np.abs(shot.traces["3"].values - replay(campaign, shot)["3"]).max() < 8e-3


@pytest.mark.parametrize(
    ("error", "tries", "words"),
    [(WireFault("Silence."), 7, "Gave up"), (RigError("No."), 1, "No."), (KeyError(), 1, "author")],
)
def test_retries_are_bounded_and_name_the_device(example, monkeypatch, error, tries, words):
    monkeypatch.setattr(Board, "arm_drive", throw(error))
    seen = []
    with (
        pytest.raises(RigError, match=f'Device "board": .*{words}'),
        open_rig(example("path3-board"), emulate=True, on_device=lambda *e: seen.append(e)) as rig,
    ):
        rig.shoot(0, PLAN)
    expected = ["connected", "retrying"] * (tries - 1) + ["connected", "failed", "closed"]
    assert [status for _, status, _ in seen] == expected


def test_another_instrument_at_the_same_address_is_refused(example, monkeypatch):
    with open_rig(example("path3-board"), emulate=True) as rig:
        connect = Board.connect
        monkeypatch.setattr(Board, "connect", lambda board: connect(board) + " the second")
        monkeypatch.setattr(Board, "reset", throw(WireFault("Unplugged.")))
        with pytest.raises(RigError, match="the second answers"):
            rig.shoot(0, PLAN)


def test_a_plant_that_blows_up_behind_the_wire_says_so(build):
    board = {"driver": "board", "actuates": {"a": 1}, "measures": {"b": 1}}
    campaign = build({"a -> a": "9*x^2", "a -> b": "x"}, devices={"board": board})
    with pytest.raises(RigError, match="blows up"), open_rig(campaign, emulate=True) as rig:
        rig.shoot(0, ShotPlan({"a": 1.0}))
