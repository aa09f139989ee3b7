"""What a design expects to learn under each kind of noise, against generalised least squares."""

import numpy as np
import pytest

from labnet.campaign import Campaign
from labnet.design.balanced.knowledge import with_scatter
from labnet.design.belief import Belief
from labnet.design.learning import information
from labnet.design.noise import expected_sources
from labnet.identification.noise_source import NoiseSource

T = 0.02 * np.arange(52)  # b = a x t, with a = 2 and x = 0.5
APART = np.abs(np.subtract.outer(T, T))
COVARIANCES = {
    "dose": np.outer(T, T),
    "reset": 4 * np.outer(T, T) + 1,
    "timing": np.ones_like(APART),
    "offset": np.ones_like(APART),
    "proportional": np.diag(T**2),
    "correlated": np.exp(-APART / 0.06),
    "hum": np.cos(2 * np.pi * 0.7 * APART) / 2,
    "process": np.minimum.outer(T, T),
}


def line(**noise):
    return Campaign(
        network={"edges": ["a -> b"], "dictionary": ["x"]},
        experiment={"shots": 5, "interval": 0.02, "samples": len(T)},
        noise=noise,
    )


@pytest.mark.parametrize("kind", COVARIANCES)
def test_a_declared_source_lowers_a_shots_worth_as_it_should(kind):
    hum = {"hum_frequency": 0.7} if kind == "hum" else {}
    campaign = line(**{kind: {"b": 0.01} if kind == "process" else 0.01}, **hum)
    belief = Belief.certain(campaign, 0.0, np.array([2.0]), {"b": 1e-3}, expected_sources(campaign))
    exact = T / 2 @ np.linalg.solve(1e-6 * np.eye(len(T)) + 1e-4 * COVARIANCES[kind], T / 2)
    assert exact < 0.8 * 1e6 * T @ T / 4
    assert information(belief, np.array([[0.5, 0.0]]), ["b"]).item() == pytest.approx(exact, 0.1)


@pytest.mark.parametrize(
    ("noise", "found", "size"),
    [
        ({}, [], 1e-3),
        ({"dose": False}, [], 1e-4),
        ({"dose": 0.02}, [], 0.02),
        ({}, [NoiseSource(kind, "a", 0.01) for kind in ("dose", "level")], 0.01),
    ],
)
def test_balanced_shots_never_take_an_actuator_for_exact(noise, found, size):
    assert [source.size for source in with_scatter(line(**noise), found)] == [size] * 4
