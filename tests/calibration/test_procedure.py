from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration import calibration_errors, diamond, example
from benchmarks.reference import true_states
from labnet.errors import InputError, RigError
from labnet.model.shot import ShotPlan
from labnet.rig.rig import Rig
from labnet_calibration import SkipStep, calibrate
from labnet_calibration.steps import plan_steps, steps_to_measure
from labnet_calibration.visit import source_for

ONLY_NODE_1 = {"calibration.skip": ["rest", "sensors", "node 2", "node 3"]}
DRAINING = {
    "network.edges": ["1 -> 1", "1 -> 2", "2 -> 3"],
    "network.dictionaries": {"1 -> 1": ["x", "x^3"]},
    'simulation.edges."1 -> 1"': "-1.5*x - 0.5*x^3",
}


def assert_true(campaign, calibration, count, *, gains):
    errors = calibration_errors(campaign, calibration)
    assert len(errors) == count
    for key, (error, stderr) in errors.items():
        assert abs(error) < 4 * stderr, key
        assert stderr < (gains if key.endswith("gain") else 0.02), key
    assert not calibration.warnings


@pytest.mark.parametrize(
    ("settings", "actuated", "count", "gains"),
    [
        ({}, None, 12, 3e-4),
        ({"simulation.probe": {"offset": 0.02, "latency": 0.01}}, None, 12, 3e-4),
        ({"experiment.excitation": "step"}, None, 12, 2e-3),
        ({"experiment.amplitude": [0.2, 1.0]}, "12", 11, 1e-3),
        (DRAINING | ONLY_NODE_1, None, 2, 2e-3),
    ],
    ids=["impulses", "poor probe", "steps", "one sign and no actuator on the sink", "self-loop"],
)
def test_every_imperfection_is_found_within_its_error(rig, settings, actuated, count, gains):
    campaign = rig(settings, actuated=actuated)
    assert_true(campaign, calibrate(campaign), count, gains=gains)


def test_the_diamonds_gains_are_found_though_upstream_biases_drive_its_nodes():
    campaign = diamond(2)
    calibration = calibrate(campaign)
    assert_true(campaign, calibration, 15, gains=1e-4)
    assert calibration.noise()["4"] == pytest.approx(1e-4, rel=0.2)
    assert any(pair.value > 0.5 for pair in calibration.correlations)


def test_a_lone_meter_serves_as_the_probe_and_is_put_back(monkeypatch):
    moves, move = [], Rig.move_probe
    monkeypatch.setattr(Rig, "move_probe", lambda rig, node: moves.append(node) or move(rig, node))
    campaign = example("path3-visa").with_settings(
        {
            "devices.meter.probe": 1,
            "calibration": {"shots": 18, "samples": 10, "skip": ["node 2", "sensors", "node 3"]},
            "simulation.nodes.1": {"gain": 1.03},
        }
    )
    assert_true(campaign, calibrate(campaign, emulate=True), 4, gains=1e-3)
    assert moves == ["1", "3"]


def test_no_shot_passes_the_amplitude_or_takes_any_node_past_its_limit(rig, monkeypatch):
    plans, shoot = [], Rig.shoot
    monkeypatch.setattr(
        Rig, "shoot", lambda *given, **options: plans.append(given[2]) or shoot(*given, **options)
    )
    campaign = rig({"experiment.limit": {"2": 1.5, "3": 3.0}, "experiment.amplitude": 0.9})
    calibrate(campaign)
    times = campaign.require_experiment().times
    peaks = np.abs(true_states(campaign, plans, times)).max(axis=(0, 2))
    assert (peaks <= [0.9, 1.5, 3.0]).all() and peaks[1] > 1.1
    assert true_states(campaign, [ShotPlan({"1": -0.9})], times)[0, 1].max() > 2.5


@pytest.fixture
def distort(monkeypatch):
    """Make the actuators deliver a function of the impulse that they report."""

    def install(delivered):
        shoot = Rig.shoot

        def distorted(rig, index, plan, **options):
            sent = {node: delivered(area) for node, area in plan.impulses.items()}
            shot = shoot(rig, index, replace(plan, impulses=sent), **options)
            told = {node: replace(shot.pulses[node], area=plan.impulses[node]) for node in sent}
            return replace(shot, pulses=told)

        monkeypatch.setattr(Rig, "shoot", distorted)

    return install


def test_a_nonlinear_actuator_is_warned_of_and_widens_the_gains_error(rig, distort):
    distort(lambda area: area - 0.04 * area**3)
    calibration = calibrate(rig(ONLY_NODE_1 | {"experiment.limit": None}))
    assert 0.005 < calibration.nodes["1"].nonlinearity.value < 0.02
    assert calibration.nodes["1"].gain.stderr > 5e-3
    assert "node 1 is nonlinear" in calibration.caveats()[0]


def test_impulses_that_vary_from_shot_to_shot_widen_the_gains_error(rig, distort):
    random = np.random.default_rng(1)
    distort(lambda area: area * (0.95 + random.normal(0, 0.005)))
    gain = calibrate(rig(ONLY_NODE_1)).nodes["1"].gain
    assert gain.stderr > 8e-4 and abs(gain.value - 0.95 * 1.03) < 3 * gain.stderr


def test_a_dictionary_that_cannot_describe_the_driving_edge_widens_the_errors(rig):
    campaign = rig({"network.dictionary": ["x"], "calibration.skip": ["node 1"]}, actuated="12")
    calibration = calibrate(campaign)
    for error, stderr in calibration_errors(campaign, calibration).values():
        assert abs(error) < 3 * stderr
    assert "departs from the model of node 3" in calibration.warnings[0]


def test_steps_can_be_skipped_or_typed(rig):
    typed = {"calibration.nodes.1.gain": 1.03, "calibration.nodes.3.leak": 0.04}
    campaign = rig({"calibration.skip": ["Node.2", "sensors"]} | typed)
    assert [step.name for step in steps_to_measure(campaign)] == ["rest", "node 3"]
    calibration = calibrate(campaign)
    sources = {key: known.source for key, known in calibration.values().items()}
    assert sources["nodes.1.gain"] == sources["nodes.3.leak"] == "typed"
    assert sources["nodes.2.gain"] == sources["nodes.1.leak"] == "assumed"
    assert sources["nodes.3.gain"] == sources["sensors.3.offset"] == "measured"
    assert calibration.sensors["3"].offset.value == pytest.approx(0.01, abs=1.5e-3)
    with pytest.raises(InputError, match='Did you mean "node 2"'):
        calibrate(rig({"calibration.skip": ["nod 2"]}))


def test_a_failed_step_can_be_tried_again_or_skipped(rig):
    problems = []

    def on_problem(step, error):
        problems.append((step.name, type(error)))
        if len(problems) == 2:
            raise SkipStep

    campaign = rig(ONLY_NODE_1 | {"simulation.nodes.1.gain": 0})
    assert calibrate(campaign, on_problem=on_problem).nodes["1"].gain.source == "assumed"
    assert problems == [("node 1", RigError)] * 2


def test_the_plan_needs_no_simulation_and_drives_a_sink_through_a_single_edge(rig):
    campaign = rig(actuated="12").without_simulation()
    names = [step.name for step in plan_steps(campaign)]
    assert names == ["rest", "node 2", "node 1", "sensor 3", "node 3"]
    shortcut = campaign.with_settings({"network.edges": ["1 -> 2", "2 -> 3", "1 -> 3"]}).model
    assert source_for(shortcut, "3", ["1", "2"]) == "2"
    assert source_for(shortcut, "3", ["1"]) == "1"
    assert source_for(shortcut, "1", ["2"]) is None
