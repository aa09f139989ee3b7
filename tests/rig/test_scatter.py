"""Each kind of simulated noise, against its closed form on the edge b' = 2a."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from labnet.model.shot import Pulse, ShotPlan
from labnet.rig.rig import open_rig

T = 0.1 * np.arange(1, 5)
EARLIER, APART = np.minimum.outer(T, T), np.abs(np.subtract.outer(T, T))
COVARIANCES = {
    "nodes.a.dose": np.outer(T, T),
    "nodes.a.reset": 4 * np.outer(T, T),
    "nodes.a.timing": np.ones((4, 4)),
    "nodes.b.process": EARLIER,
    "sensors.b.proportional": np.diag(T**2),
    "sensors.b.correlated": np.exp(-APART / 0.1),
    "sensors.b.wander": np.ones((4, 4)),
    "sensors.b.hum": np.cos(2 * np.pi * 3 * APART) / 2,
}


@pytest.mark.parametrize("kind", COVARIANCES)
def test_each_kind_has_its_covariance(build, kind):
    settings = {f"simulation.{kind}": 0.01, "simulation.sensors.b.hum_frequency": 3.0}
    with open_rig(build({"a -> b": "2*x"}, experiment__samples=5, **settings)) as rig:
        shots = [rig.shoot(index, ShotPlan({"a": 0.5})) for index in range(300)]
    errors = np.array([shot.traces["b"].values[1:] - T for shot in shots]) / 0.01
    expected = COVARIANCES[kind]
    assert_allclose(errors.T @ errors / len(shots), expected, atol=0.3 * expected.max())
    assert shots[0].pulses == {"a": Pulse(0.5)}


@pytest.mark.parametrize("emulate", [False, True])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_the_scatter_depends_on_the_shot_alone(example, kind, emulate):
    key = "simulation." + kind.replace(".a.", ".2.").replace(".b.", ".3.")
    quiet = example("path3-board" if emulate else "path3", simulation__noise=0.0)

    def last(campaign, indices):
        with open_rig(campaign, emulate=emulate) as rig:
            plan = ShotPlan({"2": 0.9})
            shots = [rig.shoot(index, plan, check_rest=False) for index in indices]
        return shots[-1].traces["3"].values

    noisy = quiet.with_settings({key: 0.02 if "timing" in kind else 0.2})
    assert_array_equal(last(noisy, [0, 1]).round(9), (alone := last(noisy, [1])).round(9))
    assert np.abs(alone - last(noisy, [0])).max() > 0
