"""The board's driver against its firmware, on a plant whose answer is known in closed form."""

import subprocess
import sys
import time

import numpy as np
import pytest

from labnet.errors import InputError, WireFault
from labnet.rig.protocols import Drive, Sampling
from labnet_drivers.instruments.board import Board
from labnet_firmware_sim.faults import KINDS

BOARD = {"driver": "board", "actuates": {"1": 1}, "measures": {"1": 2, "2": 3}}
HALF_STEP = 5 / 4096 + 1e-9


def start(board, level=5.0, width=0.1, delay=0.1, interval=0.1, count=5):
    board.reset()
    board.arm_sampling(Sampling({2: None, 3: None}, delay, interval, count), wired=False)
    board.arm_drive(Drive({1: level}, width), wired=False)
    board.fire()


def collect(board, channel):
    parts = [part[channel] for part in board.samples()]
    return np.concatenate([p.times for p in parts]), np.concatenate([p.values for p in parts])


def assert_true_shot(board):
    start(board)
    times, values = collect(board, 3)
    assert times == pytest.approx([0.10003, 0.20003, 0.30003, 0.40003, 0.50003], abs=3e-4)
    assert values == pytest.approx(0.5 * (times - 0.05), abs=HALF_STEP)
    assert board.delivered()[1].area == pytest.approx(0.5, rel=2e-5)


def test_a_shot_matches_the_closed_form(wired, pty):
    assert_true_shot(wired({"board": BOARD}, pty=pty).board)


def test_each_input_has_its_own_true_time(wired):
    """A ramp of 1 kV/s shows the 30 µs between inputs, and the wait for the first preload."""
    table = {**BOARD, "actuates": {"1": {"channel": 1, "scale": 100}}, "measures": {"2": 2, "1": 3}}
    board = wired({"board": table}).board
    start(board, level=10.0, width=0.004, delay=0.0, interval=0.001, count=4)
    times, values = collect(board, 3)
    assert times[0] > 2e-4 and times[1] == pytest.approx(0.00103, abs=2e-6)
    assert values == pytest.approx(1000 * times, abs=HALF_STEP + 1e-3)


def test_a_held_step_of_an_hour_outlasts_the_ticks_and_the_watchdog(wired):
    table = {**BOARD, "actuates": {"1": {"channel": 1, "scale": 1e-3}}, "watchdog": 60}
    board = wired({"board": table}).board
    start(board, level=1.0, width=3600, delay=0.0, interval=1200, count=4)
    times, values = collect(board, 2)
    assert times == pytest.approx([0, 1200, 2400, 3600], abs=1e-3)
    assert values == pytest.approx([0, 1.2, 2.4, 3.6], abs=HALF_STEP)
    assert board.delivered()[1].width == pytest.approx(3600, abs=1e-4)


def test_more_samples_than_the_board_holds_arrive_in_parts(wired):
    board = wired({"board": {"driver": "board", "actuates": {"1": 1}}}).board
    start(board, interval=0.001, count=7800)
    times, _ = collect(board, 3)
    assert times == pytest.approx(0.1 + 0.001 * np.arange(7800), abs=3e-4)


def test_samples_that_nobody_fetches_are_a_fault_not_a_gap(wired):
    rig = wired({"board": {"driver": "board", "actuates": {"1": 1}}})
    start(rig.board, interval=0.001, count=7800)
    rig.bench.sleep(10)
    with pytest.raises(WireFault, match="memory filled"):
        collect(rig.board, 3)


def test_a_second_board_follows_the_trigger_or_says_that_it_missed_it(wired):
    rig = wired(
        {
            "lead": {"driver": "board", "actuates": {"1": 1}},
            "other": {"driver": "board", "actuates": {"2": 4}, "measures": {"2": 1}},
        }
    )
    rig.other.arm_sampling(Sampling({1: None}, 0.1, 0.1, 3), wired=True)
    rig.other.arm_drive(Drive({4: -10.0}, 0.1), wired=True)
    with pytest.raises(WireFault, match="no trigger"):
        collect(rig.other, 1)
    rig.lead.arm_drive(Drive({1: 5.0}, 0.1), wired=False)
    rig.lead.fire()
    times, values = collect(rig.other, 1)
    assert values == pytest.approx(0.5 * (times - 0.05) - 1, abs=HALF_STEP)
    assert rig.other.delivered()[4].area == pytest.approx(-1, rel=2e-5)


def test_a_slow_first_reply_does_not_move_the_start(wired):
    rig = wired({"board": BOARD})
    rig.board.arm_drive(Drive({1: 1.0}, 0.5), wired=False)
    ask, start = rig.board._link.ask, rig.bench.now()
    rig.board._link.ask = lambda *words, **keys: (ask(*words, **keys), rig.bench.sleep(0.2))[0]
    assert rig.board.fire() == pytest.approx(start, abs=0.006)


def test_silence_cuts_a_drive_and_keep_alive_prevents_it(wired):
    rig = wired({"board": BOARD})
    start(rig.board, level=0.1, width=30)
    for _ in range(20):
        rig.bench.sleep(rig.board.keep_alive())
    assert rig.bench.levels()["board", 1] == pytest.approx(0.1)
    rig.bench.sleep(1.0)
    assert rig.bench.levels()["board", 1] == 0
    with pytest.raises(WireFault, match="watchdog"):
        rig.board.delivered()


HOST = """
import sys, time, types
from labnet.rig.protocols import DeviceContext, Drive
from labnet_drivers.instruments.board import Board
clock = types.SimpleNamespace(now=time.monotonic, sleep=time.sleep)
board = Board(DeviceContext("board", sys.argv[1], (1,), (), clock, print, {"watchdog": 0.5}))
while True:
    try:
        board.connect()
        board.arm_drive(Drive({1: 0.01}, 3600), wired=False)
        board.fire()
        board.delivered()
    except Exception:
        pass
"""


def test_the_outputs_go_to_zero_after_the_host_is_killed(wired, pty):
    bench = wired({"board": BOARD}, pty=pty, realtime=True, connect=False).bench

    def becomes(driven):
        deadline = time.monotonic() + 60
        while bool(bench.levels()["board", 1]) != driven and time.monotonic() < deadline:
            time.sleep(0.05)
        return bool(bench.levels()["board", 1]) == driven

    with subprocess.Popen([sys.executable, "-c", HOST, bench.addresses["board"]]) as host:
        try:
            assert becomes(driven=True)
        finally:
            host.kill()
    assert becomes(driven=False)


@pytest.mark.parametrize("after", range(7))
@pytest.mark.parametrize("kind", KINDS["serial"])
def test_a_fault_at_any_reply_is_mended_or_reported(wired, kind, after):
    rig = wired({"board": BOARD})
    rig.bench.inject("board", kind, after)
    try:
        assert_true_shot(rig.board)
    except WireFault:
        assert kind in ("disconnect", "reboot") or after == 4  # FIRE is never repeated
        rig.board.make_safe()
        assert rig.bench.levels()["board", 1] == 0
        rig.board.close()
        rig.board.connect()
        assert_true_shot(rig.board)
    else:
        assert kind == "banner" or (after != 4 and "asking again" in rig.log[0])
    assert rig.bench.faults == [("board", kind)]


@pytest.mark.parametrize(
    "drive",
    [Drive({1: 10.01}, 0.1), Drive({1: np.nan}, 0.1), Drive({5: 1.0}, 0.1), Drive({1: 1.0}, 5e-4)],
)
def test_nothing_beyond_the_limits_is_sent(context, drive):
    with pytest.raises(InputError, match="cannot"):  # sending would be a WireFault: it is not open
        Board(context(outputs=(1,))).arm_drive(drive, wired=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"inputs": (4,)}, "1 to 3"), ({"outputs": (0,)}, "1 to 4"), ({"watchdg": 1}, "watchdog")],
)
def test_bad_settings_are_named(context, settings, message):
    with pytest.raises(InputError, match=message):
        Board(context(**settings))
