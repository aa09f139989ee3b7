import numpy as np
import pytest

import labnet
from labnet.errors import RigError
from labnet.model.shot import ShotPlan
from labnet.rig.reset_check import RestCheck
from labnet.rig.rig import Rig, open_rig
from labnet_drivers.contract import replay
from labnet_drivers.instruments.board import Board
from labnet_firmware_sim.bench import Bench

PLAN = ShotPlan({"1": 0.6, "2": -0.8})
LEAKS = {node: {"leak": 2.0} for node in "123"}


@pytest.mark.parametrize(
    "reset",
    [
        {},
        {"method": "line", "device": "board"},
        {"method": "rts", "address": "COM4"},
        {"address": "COM4", "invert": True, "hold": 0.2},
        {"method": "settle"},
        {"method": "prompt"},
    ],
    ids=str,
)
def test_each_method_leaves_nothing_of_the_last_shot(example, reset):
    campaign = example("path3-board", reset=reset, simulation__nodes=LEAKS)
    with open_rig(campaign, emulate=True) as rig:
        rig.shoot(0, PLAN)
        shot = rig.shoot(1, ShotPlan())
        assert max(map(abs, rig.simulator.states().values())) < 3e-3
    assert np.abs(shot.traces["3"].values).max() < 8e-3


def test_settling_outwaits_a_slow_hidden_node(example):
    leaks = {"1": {"leak": 0.3}, "2": {"leak": 2.0}, "3": {"leak": 3.0}}
    campaign = example("path3-board", reset={"method": "settle", "hold": 1.0})
    with open_rig(campaign.with_settings({"simulation.nodes": leaks}), emulate=True) as rig:
        for impulse in (1.0, 0.01):  # the second never shows at the sensor
            rig.shoot(0, ShotPlan({"1": impulse}))
            rig.shoot(1, ShotPlan())
            assert abs(rig.simulator.states()["1"]) < 2e-3


@pytest.fixture
def slow_and_hidden(build):
    """The sensor loses sight of node 1 long before that is at rest."""
    board = {"driver": "board", "actuates": {"1": {"channel": 1, "scale": 10.0}}}
    return build(
        {"1 -> 1": "-0.08*x", "1 -> 2": "5*x^3", "2 -> 2": "-5*x"},
        devices={"board": board | {"measures": {"2": 1}}},
        reset={"method": "settle"},
        experiment__interval=0.05,
        experiment__pulse=0.02,
        experiment__amplitude=[0.9, 1.0],
        simulation__noise=1e-3,
    )


def test_a_resumed_run_waits_as_long_as_it_had_learnt_to(slow_and_hidden, tmp_path, monkeypatch):
    waits, shoot = [], Rig.shoot
    scheduler = labnet.Scheduler.new(
        slow_and_hidden, tmp_path / "run", emulate=True, design=[ShotPlan({"1": 1.0})] * 3
    )

    def timed(rig, index, plan, **options):
        began, shot = rig.clock.now(), shoot(rig, index, plan, **options)
        waits.append(rig.clock.now() - began)
        if index == 1:
            scheduler.stop()
        return shot

    monkeypatch.setattr(Rig, "shoot", timed)
    labnet.resume(scheduler.run())
    assert waits[0] < 2 and 40 < waits[1] == pytest.approx(waits[2], rel=0.02)


@pytest.mark.parametrize(("away", "most"), [(15, 70), (36, 70), (5000, 5002)])
def test_a_first_settling_that_nobody_watched_is_not_cut_short(slow_and_hidden, away, most):
    with open_rig(slow_and_hidden, emulate=True) as rig:
        rig.shoot(0, ShotPlan({"1": 1.0}))
        ended, kept = rig.clock.now(), []
        rig.clock.sleep(away)
        rig.resetter.remember(0.0, away, kept.append)
        rig.shoot(1, ShotPlan())
        assert 45 < rig.clock.now() - ended < most
    assert kept == ([pytest.approx(35, abs=10)] if away == 15 else [])


def test_integrators_never_settle(example):
    campaign = example("path3-board", reset={"method": "settle", "timeout": 5.0})
    with open_rig(campaign, emulate=True) as rig:
        rig.shoot(0, PLAN)
        with pytest.raises(RigError, match='not settled in 5 s: node "3"'):
            rig.shoot(1, PLAN)


def test_a_broken_reset_line_stops_the_run_before_it_fires(example, monkeypatch):
    log = []
    with open_rig(example("path3-board"), emulate=True, log=log.append) as rig:
        rig.shoot(0, PLAN)
        monkeypatch.setattr(Board, "reset", lambda _: None)
        delivered = rig.simulator.areas()
        with pytest.raises(RigError, match='not at rest after 3 resets by "board": node "3"'):
            rig.shoot(1, PLAN)
        assert rig.simulator.areas() == delivered
    assert sum("Resetting again" in line for line in log) == 2


def test_a_large_offset_needs_a_tolerance(example):
    campaign = example("path3-board", simulation__sensors__3__offset=0.4)
    with (
        open_rig(campaign, emulate=True) as rig,
        pytest.raises(RigError, match=r"reset\.tolerance"),
    ):
        rig.shoot(0, PLAN)
    with open_rig(campaign.with_settings({"reset.tolerance": 0.5}), emulate=True) as rig:
        assert rig.shoot(0, PLAN).traces["3"].usable.all()


@pytest.mark.parametrize(("noise", "offset"), [(0, 0), (1e-3, 0.05), (0.1, -0.05), (0.5, 0)])
def test_rest_is_judged_through_noise_offset_and_drift(build, noise, offset):
    random, level = np.random.default_rng(1), [offset]
    check = RestCheck(build({"a -> b": "x"}), None, lambda: {"b": random.normal(level[0], noise)})
    for _ in range(1000):
        level[0] += 2e-5
        assert not check.restless()
    level[0] += 0.025 + 6 * noise
    assert list(check.restless()) == ["b"]


def test_a_real_rig_asks_its_operator_until_the_network_rests(example, monkeypatch):
    # A redone shot would ask again.
    monkeypatch.setattr("labnet_drivers.instruments.board_link._FIRE_TIMEOUT", 60)
    campaign = example("path3-board", reset={"method": "prompt", "message": "Flush the tanks."})
    asked = []

    def operator(message):
        asked.append(message)
        if len(asked) != 2:
            bench.reset()

    with Bench(campaign, realtime=True) as bench:
        served = campaign.with_settings({"devices.board.address": bench.addresses["board"]})
        with open_rig(served) as rig, pytest.raises(RigError, match="nobody to ask"):
            rig.shoot(0, PLAN)
        with open_rig(served, prompt=operator, probe=True) as rig:
            shot = [rig.shoot(index, PLAN) for index in range(2)][-1]
            rig.move_probe("2")
    assert rig.kind == "real"
    assert asked[:2] == ["Flush the tanks."] * 2
    assert asked[2].startswith('Not at rest yet: node "3" reads')
    assert asked[-1] == 'Clip the probe onto node "2".'
    del shot.traces[rig.PROBE]
    assert np.abs(shot.traces["3"].values - replay(campaign, shot)["3"]).max() < 8e-3
