"""Stray and missed edges on the trigger wire, which would put wrong times on right-looking data."""

import numpy as np
import pytest

from labnet.errors import RigError
from labnet.model.shot import ShotPlan
from labnet.rig.rig import open_rig

GENERATOR, METER, SCOPE = "keysight-33500b", "keysight-34465a", "rigol-ds1000z"
FOLLOWERS = [METER, SCOPE, "board", GENERATOR]


@pytest.fixture
def rig(build, follower):
    """dx2/dt = x1, where only the follower is on the leader's wire."""
    devices = {"leader": {"driver": GENERATOR, "actuates": {"2": 1}}}
    if follower == GENERATOR:
        devices["follower"] = {"driver": GENERATOR, "actuates": {"1": 2}}
        devices["meter"] = {"driver": METER, "measures": {"2": 1}, "trigger": "software"}
    else:
        devices["leader"]["actuates"]["1"] = 2
        devices["follower"] = {"driver": follower, "measures": {"2": 1}}
    campaign = build({"1 -> 2": "x"}, devices=devices, experiment__pulse=0.1, experiment__limit=2)
    log = []
    with open_rig(campaign, emulate=True, log=log.append) as rig:
        rig.log = log
        yield rig


def stray_edge_after(rig, device, method, monkeypatch):
    driver = rig.drivers[device]
    usual = getattr(driver, method)

    def noisy(*arguments, **keys):
        monkeypatch.setattr(driver, method, usual)
        outcome = usual(*arguments, **keys)
        rig.clock.sleep(0.2)
        with rig.simulator._caught_up():
            rig.simulator.emulators["follower"].trigger_edge(True)
        rig.clock.sleep(0.2)
        return outcome

    monkeypatch.setattr(driver, method, noisy)


def assert_true_shot(rig):
    trace = rig.shoot(0, ShotPlan({"1": 0.5})).traces["2"]
    np.testing.assert_allclose(trace.values, 0.5 * (trace.times + 0.05), atol=0.01)


@pytest.mark.parametrize("follower", FOLLOWERS)
def test_an_edge_before_firing_has_the_shot_redone(rig, follower, monkeypatch):
    armed_last = "follower" if follower == GENERATOR else "leader"
    stray_edge_after(rig, armed_last, "arm_drive", monkeypatch)
    assert_true_shot(rig)
    assert any('"follower": It started before the shot' in line for line in rig.log)


@pytest.mark.parametrize("follower", FOLLOWERS)
def test_an_edge_during_the_shot_starts_nothing_again(rig, monkeypatch):
    stray_edge_after(rig, "leader", "fire", monkeypatch)
    assert_true_shot(rig)


@pytest.mark.parametrize("follower", FOLLOWERS)
def test_a_missing_cable_stops_the_run(rig, monkeypatch):
    monkeypatch.setattr(rig.simulator.emulators["follower"], "trigger_edge", lambda _: None)
    with pytest.raises(RigError, match=r'"follower".* saw no trigger'):
        rig.shoot(0, ShotPlan({"1": 0.5}))
    assert not any(rig.simulator.levels().values())
