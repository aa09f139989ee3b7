"""The packaged campaigns, from the file to the fit, through the real drivers."""

import numpy as np
import pytest

import labnet
from labnet.model.shot import ShotPlan
from labnet.rig.rig import open_rig

PATH = [-2, 1.25, 0, 0, -1, 0.7, -0.6, 0]
PUMP = [0.4, -0.15, 0]
VALVES = [0.08, 0.05, 0.12, 0.09, 1.5, 2.2, 0.9, 1.7]
STEPS = {"experiment.excitation": "step", "experiment.pulse": 0.0, "experiment.shots": 10}


@pytest.mark.parametrize(
    ("name", "settings", "truth", "bound"),
    [
        ("path3-board", {"simulation.faults": 0.1}, PATH, 0.02),
        ("path3-board", STEPS, PATH, 0.2),
        ("pump", {"simulation.faults": 0.1}, PUMP, 0.005),
        ("pump", {**STEPS, "experiment.amplitude": [0.0, 0.1]}, PUMP, 0.03),
        ("four-tanks", {"experiment.shots": 8}, VALVES, 0.05),
    ],
    ids=["board", "board steps", "pump", "pump steps", "four tanks"],
)
def test_an_example_lands_within_its_error_bars(examples, tmp_path, name, settings, truth, bound):
    campaign = labnet.Campaign.load(examples / f"{name}.toml").with_settings(settings)
    run = labnet.acquire(campaign, tmp_path / "run.labnet", emulate=True)
    values, errors = np.array(labnet.identify(run).estimates).T
    assert np.all(np.abs(values - truth) < 4 * errors)
    assert np.sqrt(np.mean((values - truth) ** 2)) < bound
    assert all(trace.usable.all() for shot in run.shots() for trace in shot.traces.values())


def test_a_step_is_held_while_the_rig_waits_for_another_instrument(examples):
    devices = {
        "board": {"driver": "board", "actuates": {"1": 1, "2": 2}},
        "meter": {"driver": "keysight-34465a", "measures": {"3": 1}},
    }
    settings = {**STEPS, "devices": devices, "experiment.interval": 1.0, "experiment.samples": 6}
    campaign = labnet.Campaign.load(examples / "path3-board.toml").with_settings(
        {**settings, "reset.method": "rts", "reset.address": "COM9"}
    )
    with open_rig(campaign, emulate=True) as rig:
        for index in range(2):
            trace = rig.shoot(index, ShotPlan(steps={"2": 0.1})).traces["3"]
    x = 0.1 * trace.times
    assert trace.values == pytest.approx(
        10 * (-(x**2) / 2 + 0.7 * x**3 / 3 - 0.15 * x**4), abs=0.01
    )
