"""The designs with no dictionary, and their prior where values are held or bounded."""

import numpy as np
import pytest

from benchmarks.reference import run_design
from labnet.campaign import Campaign
from labnet.design.learning import covariance_root, prior_scales
from labnet.identification.fit import fit
from labnet.model.reported import error_weights


def test_the_adaptive_design_covers_a_curve_within_the_limit():
    campaign = Campaign(
        network={"edges": ["1 -> 2"]},
        experiment={"shots": 80, "interval": 0.1, "samples": 11, "design": "adaptive"}
        | {"limit": {"2": 1.5}},
        simulation={"noise": 1e-3, "edges": {"1 -> 2": "tanh(4*x) + 3*max(x - 0.5, 0)"}},
    )
    shots = run_design(campaign)
    x = np.sort([shot.pulses["1"].area for shot in shots])
    true = campaign.truth()["1 -> 2"]
    assert np.sum(np.abs(true(x)) > 1.5) <= 1  # the source holds still, so that is node 2 at 1 s
    assert x[0] < -0.9 and x[-1] > 0.6 and np.diff(x).max() < 0.2
    at = np.linspace(-0.9, 0.6, 50)
    assert np.median(np.abs(fit(campaign, shots).edges["1 -> 2"](at) - true(at))) < 2e-3


def test_a_curve_counts_by_its_mean_variance():
    network = Campaign(network={"edges": ["1 -> 2"]}).model
    slope = network.edges[0].spline.through(network.edges[0].spline.grid())  # f = x
    weights = error_weights(network, slope, {"1": (-1.0, 1.0)})
    assert np.sum((weights @ slope) ** 2) == pytest.approx(1 / 3, rel=0.03)


def test_held_values_have_no_variance_and_bounds_cap_the_prior():
    campaign = Campaign(
        network={
            "edges": ["1 -> 2"],
            "functions": {"1 -> 2": "g*x*x[2]/(K + x^2)"},
            "parameters": {"g": {"value": 2.0}, "K": {"min": 1.0, "max": 3.0}},
        },
        experiment={"shots": 10, "interval": 0.1, "samples": 11},
    )
    root = covariance_root(np.zeros((3, 3)), prior_scales(campaign, 20.0))
    assert np.diag(root @ root.T) == pytest.approx([0, 0, 1])
