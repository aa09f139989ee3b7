"""The pump's driver against its emulator. What it reports must be what the tanks received."""

from unittest.mock import Mock

import pytest

from labnet.errors import InputError, Interrupted, RigError, WireFault
from labnet.rig.protocols import Drive
from labnet_drivers.instruments.ne1000 import Ne1000
from labnet_firmware_sim.faults import KINDS

PUMP = {"driver": "ne1000", "diameter": 26.59, "actuates": {"1": 0}}
PAIR = {**PUMP, "diameter": {"0": 26.59, "17": 4.699}, "actuates": {"1": 17, "2": 0}}


def start(pump, levels=None, width=1.7):
    pump.arm_drive(Drive(levels or {0: 0.3}, width), wired=False)
    return pump.fire()


def assert_true_dose(rig):
    rig.bench.reset()
    start(rig.pump)
    assert rig.pump.delivered()[0].area == pytest.approx(0.51)
    assert rig.bench.states()["1"] == pytest.approx(0.51)


def emulated(rig, address=0):
    return rig.bench.emulators["pump"].pump(address)


def test_two_pumps_report_their_rounded_doses_and_real_starts(wired, pty):
    rig = wired({"pump": PAIR}, pty=pty)
    fired = start(rig.pump, {0: 0.123456, 17: 0.0123456})
    doses = rig.pump.delivered()
    rig.bench.sleep(100)  # a stored second phase would show by now
    late = doses[17]
    assert (doses[0].area, late.area) == pytest.approx((0.2099, 0.02099))
    assert doses[0].start == 0 and 0.005 < late.start < 0.015
    integral = late.area * (rig.bench.now() - fired - late.start - late.width / 2)
    assert rig.bench.states() == pytest.approx({"1": 0.02099, "2": 0.2099 + integral}, rel=1e-9)


def test_a_held_step_outlasts_the_watchdog(wired):
    rig = wired({"pump": PUMP})
    start(rig.pump, {0: 0.1}, 200)
    step = rig.pump.delivered()[0]
    assert (step.area, step.width) == pytest.approx((20, 200))


def test_silence_stops_a_pump_and_the_short_dose_is_a_fault(wired):
    rig = wired({"pump": PUMP})
    start(rig.pump, {0: 0.1}, 200)
    rig.bench.sleep(31)
    assert rig.bench.levels()["pump", 0] == 0
    with pytest.raises(WireFault, match="gave 3 mL of 20"):
        rig.pump.delivered()


def test_a_long_pause_between_shots_is_no_fault(wired):
    rig = wired({"pump": PUMP})
    rig.bench.sleep(1000)
    assert_true_dose(rig)


@pytest.mark.parametrize("level", [0.0, 1e-12, 2e-5])
def test_a_volume_that_rounds_to_nothing_is_never_sent(wired, level):
    rig = wired({"pump": PUMP})
    start(rig.pump, {0: level})
    assert rig.pump.delivered() == {}
    assert emulated(rig).phases[0].volume > 0
    assert rig.bench.states()["1"] == 0


def test_the_top_rate_is_within_reach(wired):
    rig = wired({"pump": PAIR})
    tops = {pump: top for pump, (_, top) in rig.pump.reach().items()}
    assert tops[0] * 3600 == pytest.approx(2120, rel=1e-3)
    start(rig.pump, tops, 1.2345)
    for pump, dose in rig.pump.delivered().items():
        assert dose.area == pytest.approx(tops[pump] * 1.2345, rel=1e-3)


def test_make_safe_leaves_no_paused_dose_and_stops_the_rest_if_one_will_not(wired):
    rig = wired({"pump": PAIR})
    start(rig.pump, {0: 0.1, 17: 0.01}, 20)
    emulated(rig, 17)._on_stp = lambda _: None
    with pytest.raises(RigError, match="Pump 17 does not stop"):
        rig.pump.make_safe()
    assert emulated(rig).status == "S"
    rig.pump.close()
    assert (emulated(rig).timeout, emulated(rig, 17).timeout) == (0, 30)


def test_a_dose_is_never_fired_twice(wired):
    rig = wired({"pump": PUMP})
    rig.bench.inject("pump", "lost", 7)
    with pytest.raises(WireFault, match="did not confirm"):
        start(rig.pump)
    with pytest.raises(RigError, match="already"):
        rig.pump.fire()


@pytest.mark.parametrize(
    ("mishap", "message"),
    [
        (lambda pump: pump.raise_alarm("S", "P"), "stalled"),
        (lambda pump: pump.obey("STP"), "keypad"),
    ],
)
def test_a_stall_or_the_stop_key_ends_the_run(wired, mishap, message):
    rig = wired({"pump": PUMP})
    start(rig.pump)
    rig.bench.sleep(0.5)
    mishap(emulated(rig))
    with pytest.raises(RigError, match=message) as caught:
        rig.pump.delivered()
    assert not isinstance(caught.value, WireFault)


def test_an_older_pump_is_told_its_max_rate(wired):
    for options in ({}, {"max_rate": 28.32}):
        rig = wired({"pump": {**PUMP, **options}}, connect=False)
        emulated(rig).speeds = (0.0, 5.1005 / 60)
        if options:
            rig.pump.connect()
            assert_true_dose(rig)
        else:
            with pytest.raises(RigError, match=r"`max_rate`.* 28\.32"):
                rig.pump.connect()


@pytest.mark.parametrize("after", [2, 5, 7, 8], ids=["setting", "read-back", "RUN", "DIS"])
@pytest.mark.parametrize("kind", KINDS["serial"])
def test_a_fault_is_mended_or_reported(wired, kind, after):
    rig = wired({"pump": PUMP})
    rig.bench.inject("pump", kind, after)
    try:
        assert_true_dose(rig)
    except WireFault:
        assert kind in ("disconnect", "reboot") or after == 7  # RUN is never repeated
        rig.pump.make_safe()
        assert rig.bench.levels()["pump", 0] == 0
        assert rig.bench.states()["1"] < 0.5101
        rig.pump.close()
        rig.pump.connect()
    assert_true_dose(rig)
    assert rig.bench.faults == [("pump", kind)]


@pytest.mark.parametrize(
    "drive", [Drive({0: -0.1}, 2), Drive({0: 0.6}, 2), Drive({1: 0.1}, 2), Drive({0: 0.1}, 0.01)]
)
def test_nothing_beyond_the_limits_is_sent(context, drive):
    with pytest.raises(InputError, match="cannot"):
        Ne1000(context(outputs=(0,), diameter=26.59)).arm_drive(drive, wired=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outputs": (0,)}, "diameter"),
        ({"outputs": (0,), "diameter": 60}, "diameter"),
        ({"outputs": (0, 1), "diameter": {"0": 10}}, "Pump 1 has no diameter"),
        ({"outputs": (100,), "diameter": 10}, "0 to 99"),
        ({"outputs": (0,), "inputs": (1,), "diameter": 10}, "measures nothing"),
    ],
)
def test_bad_settings_are_named(context, settings, message):
    with pytest.raises(InputError, match=message):
        Ne1000(context(**settings))


def test_a_dead_pump_does_not_keep_the_next_one_running(wired):
    rig = wired({"pump": PAIR})
    rig.bench.reset()
    start(rig.pump, {0: 0.1, 17: 0.01}, 20)
    line = rig.bench.emulators["pump"]
    answer = line._answer
    line._answer = lambda pump, reply: pump.address == 0 and answer(pump, reply)
    with pytest.raises(WireFault):
        rig.pump.make_safe()
    assert rig.bench.states()["2"] < 0.01  # a tenth of a second's worth


def test_stop_is_heeded_between_settings(wired):
    rig = wired({"pump": PUMP})
    rig.bench.sleep = Mock(side_effect=Interrupted("stop"))
    with pytest.raises(Interrupted):
        start(rig.pump)
    assert emulated(rig).unit == "ML"  # the first setting would have made it UL
