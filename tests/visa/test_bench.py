"""Drivers and emulators together, on a network whose motion has a closed form."""

import contextlib
import time
import types

import numpy as np
import pytest

from labnet import Campaign
from labnet.errors import WireFault
from labnet.model.shot import ShotPlan
from labnet.rig.protocols import Drive, Sampling
from labnet.rig.registry import load_driver
from labnet.rig.rig import open_rig
from labnet_firmware_sim.bench import Bench
from labnet_firmware_sim.faults import KINDS

METER, SCOPE = "keysight-34465a", "rigol-ds1000z"
TOLERANCE = {METER: 2e-6, SCOPE: 0.02}
SAMPLING = Sampling({1: (-4, 4)}, 0.1, 0.02, 40)
both_sensors = pytest.mark.parametrize("driver", [METER, SCOPE])


@contextlib.contextmanager
def rig(driver, **options):
    """dx2/dt = 2 x1, with both nodes driven and the second measured."""
    devices = {
        "generator": {"driver": "keysight-33500b", "actuates": {"1": 1, "2": 2}, **options},
        "sensor": {"driver": driver, "measures": {"2": 1}},
    }
    campaign = Campaign.from_dict(
        {
            "network": {"edges": ["1 -> 2"], "dictionary": ["x"]},
            "devices": devices,
            "simulation": {"edges": {"1 -> 2": "2*x"}},
        }
    )
    with Bench(campaign) as bench, contextlib.ExitStack() as stack:
        parts = {
            name: load_driver(name, table["driver"])(bench.context(name))
            for name, table in devices.items()
        }
        for part in parts.values():
            stack.callback(part.close)
            part.connect()
        yield types.SimpleNamespace(bench=bench, tolerance=TOLERANCE[driver], **parts)


def arm(rig, levels, width=0.1, sampling=SAMPLING, wired=True):
    rig.bench.reset()
    assert abs(rig.sensor.read_now()[1]) <= rig.tolerance
    rig.sensor.arm_sampling(sampling, wired=wired)
    rig.generator.arm_drive(Drive(levels, width), wired=False)


def shoot(rig, levels, **keys):
    arm(rig, levels, **keys)
    rig.generator.fire()
    return [part[1] for part in rig.sensor.samples()], rig.generator.delivered()


def check_impulse(rig, parts, pulses):
    first, second = (pulses[n].area if n in pulses else 0.0 for n in (1, 2))
    times = np.concatenate([part.times for part in parts])
    values = np.concatenate([part.values for part in parts])
    assert len(times) == SAMPLING.count
    np.testing.assert_allclose(np.diff(times), SAMPLING.interval)
    np.testing.assert_allclose(values, second + 2 * first * (times - 0.05), atol=rig.tolerance)
    assert not any(rig.bench.levels().values())


@both_sensors
def test_signed_pulses_arrive_as_reported(driver):
    with rig(driver) as devices:
        for levels in ({1: 10, 2: -10}, {1: -7.77777, 2: 0.0123456}, {2: 3}, {1: 0.0019}, {}):
            parts, pulses = shoot(devices, levels)
            check_impulse(devices, parts, pulses)
            assert {n: pulse.area for n, pulse in pulses.items()} == pytest.approx(
                {n: 0.1 * level for n, level in levels.items() if abs(level) >= 0.002}, rel=2e-3
            )


@pytest.mark.parametrize("load", [50, 1000])
def test_a_load_gets_the_level_that_was_asked_for(load):
    with rig(METER, load=load) as devices:
        parts, pulses = shoot(devices, {1: 4.0})
        check_impulse(devices, parts, pulses)
        assert pulses[1].area == pytest.approx(0.4, rel=2e-3)


@both_sensors
def test_a_step_is_averaged_over_the_reported_aperture(driver):
    with rig(driver) as devices:
        shoot(devices, {1: 1.0}, width=1e-5)  # the width then has to grow, and shrink again
        parts, _ = shoot(devices, {1: 0.5}, width=2.5, sampling=Sampling({1: (-4, 4)}, 0, 0.5, 5))
        for part in parts:
            means = 0.5 * (part.times**2 + part.aperture**2 / 12)
            np.testing.assert_allclose(part.values, means, atol=devices.tolerance / 4)
        assert len(parts) == (5 if driver == METER else 1)
        check_impulse(devices, *shoot(devices, {1: 1.0}))


def test_the_scopes_rounding_leaves_no_bias():
    with rig(SCOPE) as devices:
        for level in (0.1, 0.15, -0.3):  # fractions of the 40 mV step
            (part,), _ = shoot(devices, {2: level})
            assert part.values.mean() == pytest.approx(0.1 * level, abs=0.002)


@both_sensors
def test_samples_past_the_range_are_flagged(driver):
    with rig(driver) as devices:
        parts, _ = shoot(devices, {1: -10}, sampling=Sampling({1: (-0.9, 0.9)}, 0.1, 0.02, 40))
        for part in parts:
            truth = -2 * (part.times - 0.05)
            assert part.usable[truth > -0.9].all()
            assert not part.usable[truth < -1.2].any()
            np.testing.assert_allclose(part.values[part.usable], truth[part.usable], atol=0.01)


@both_sensors
def test_a_sensor_off_the_wire_starts_when_it_is_fired(driver):
    with rig(driver) as devices:
        arm(devices, {1: 5}, wired=False)
        fired = devices.generator.fire()
        devices.bench.sleep(0.3)
        lag = devices.sensor.fire() - fired
        for part in devices.sensor.samples():
            np.testing.assert_allclose(part[1].values, part[1].times + lag - 0.05, atol=0.02)


@both_sensors
def test_a_trigger_before_arming_is_missed_and_said_to_be(driver):
    with rig(driver) as devices:
        devices.generator.arm_drive(Drive({1: 1}, 0.1), wired=False)
        devices.generator.fire()
        devices.sensor.arm_sampling(SAMPLING, wired=True)
        with pytest.raises(WireFault, match="saw no trigger"):
            list(devices.sensor.samples())


@pytest.mark.parametrize(
    ("driver", "name"), [(METER, "generator"), (METER, "sensor"), (SCOPE, "sensor")]
)
def test_a_restart_that_keeps_the_connection_is_noticed(driver, name):
    with rig(driver) as devices:
        arm(devices, {1: 1})
        devices.bench.emulators[name].reboot()
        with pytest.raises(WireFault, match="restarted"):
            devices.generator.fire()
            list(devices.sensor.samples())


@pytest.mark.parametrize("kind", KINDS["visa"])
@pytest.mark.parametrize(
    ("driver", "name", "after"),
    [(METER, "generator", 3), (METER, "sensor", 8), (SCOPE, "sensor", 36)],
)
def test_each_fault_is_noticed_and_the_next_shot_is_right(driver, name, after, kind):
    with rig(driver) as devices:
        devices.bench.inject(name, kind, after)
        with pytest.raises(WireFault):
            shoot(devices, {1: 3, 2: -2})
        assert devices.bench.faults == [(name, kind)]
        devices.generator.make_safe()
        assert not any(devices.bench.levels().values())
        getattr(devices, name).connect()
        check_impulse(devices, *shoot(devices, {1: -4, 2: 6}))


def test_a_slow_emulator_is_no_fault():
    with rig(METER) as devices:
        meter = devices.bench.emulators["sensor"]
        delays = [0.3]
        meter.receive = lambda data, usual=meter.receive: (
            time.sleep(delays.pop() if delays else 0),
            usual(data),
        )
        check_impulse(devices, *shoot(devices, {1: 1.0}))


@pytest.mark.parametrize("kind", [None, "lost", "disconnect"])
def test_making_safe_cuts_a_step_short_even_through_a_fault(kind):
    with rig(METER) as devices:
        arm(devices, {1: 2, 2: -3}, width=100)
        devices.generator.fire()
        assert list(devices.bench.levels().values()) == [2, -3]
        if kind:
            devices.bench.inject("generator", kind)
        devices.generator.make_safe()
        assert not any(devices.bench.levels().values())


@pytest.mark.parametrize(
    ("driver", "measures"),
    [(METER, {"d": 1}), (SCOPE, {"a": 3, "d": 1}), (SCOPE, {"a": 1, "b": 2, "c": 3, "d": 4})],
)
def test_two_generators_and_a_sensor_share_one_trigger(driver, measures):
    edges = {f"{tail} -> d": "x" for tail in "abc"}
    campaign = Campaign.from_dict(
        {
            "network": {"edges": list(edges), "dictionary": ["x"], "measured": list(measures)},
            "experiment": {"shots": 3, "interval": 0.05, "samples": 9, "pulse": 0.1, "limit": 2},
            "devices": {
                "leader": {"driver": "keysight-33500b", "actuates": {"a": 2}},
                "follower": {"driver": "keysight-33500b", "actuates": {"b": 1, "c": 2}},
                "sensor": {"driver": driver, "measures": measures},
            },
            "simulation": {"edges": edges},
        }
    )
    with open_rig(campaign, emulate=True) as devices:
        for index, impulses in enumerate([{"a": 0.5, "b": -0.25, "c": 1.0}, {"c": -0.5}]):
            shot = devices.shoot(index, ShotPlan(impulses))
            for node in measures:
                times, total = shot.traces[node].times, sum(impulses.values())
                truth = total * (times + 0.05) if node == "d" else impulses.get(node, 0.0)
                np.testing.assert_allclose(shot.traces[node].values, truth, atol=TOLERANCE[driver])
