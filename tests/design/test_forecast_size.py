"""The forecast takes bounded memory, however large the campaign."""

import numpy as np
import pytest

import labnet
from labnet.design.belief import Belief
from labnet.design.check import advice
from labnet.design.check.forecast import information_by_sensor
from labnet.design.learning import information


def tree(nodes, shots=10):
    edges = [f"{(node - 1) // 3} -> {node}" for node in range(1, nodes)]
    guess = dict.fromkeys(edges, "0.5*x") | {edges[0]: "0*x"}
    return labnet.Campaign(
        network={"edges": edges, "dictionary": ["x"], "guess": guess},
        experiment={"shots": shots, "interval": 0.05, "samples": 11},
    )


def test_taking_only_the_shots_and_unknowns_that_a_sensor_sees_loses_nothing():
    campaign, random = tree(13), np.random.default_rng(0)
    nodes = campaign.model.nodes
    belief = Belief.certain(campaign, 0.0, np.arange(12) % 3 / 2, {})
    levels = random.normal(size=(40, 13)) * (random.random((40, 13)) < 0.15)
    found = [known for _, known in information_by_sensor(belief, levels, nodes)]
    np.testing.assert_allclose(found, information(belief, levels, nodes), rtol=0.01, atol=1e-9)


def test_a_long_run_is_forecast_from_a_shorter_one(monkeypatch):
    monkeypatch.setattr(advice, "_MOST_REHEARSED", 400)
    short, long = (labnet.advise(tree(4, shots)).error for shots in (400, 10**6))
    assert long == pytest.approx(short / 50, rel=0.15)


def test_a_network_past_the_limit_is_told_so():
    with pytest.raises(labnet.InputError, match="up to 300 nodes"):
        labnet.advise(tree(301))
