"""Edges with no dictionary, against the closed forms that made their shots."""

import numpy as np
import pytest

import labnet
from benchmarks.noisy_rig import NoisyRig
from benchmarks.reference import anywhere, fire
from benchmarks.splines import X, diode_chain, graph_of, judged
from labnet.campaign import Campaign
from labnet.formats.table.reader import read_table
from labnet.identification.fit import fit
from labnet.identification.prediction import score
from labnet.identification.splines.biases import sure

LINE = Campaign(
    network={"edges": ["1 -> 2"], "dictionary": ["x"]}, simulation={"edges": {"1 -> 2": "-1.3*x"}}
)


@pytest.mark.parametrize(("kinds", "most"), [([], 0.003), (["offset", "dose"], 0.03)])
def test_knees_are_followed_and_covered(kinds, most):
    campaign = diode_chain()
    result = fit(graph_of(campaign), NoisyRig(campaign, kinds).shots(0))
    errors, covers = np.transpose(list(judged(campaign, result)))
    assert errors.max() < most
    assert covers.mean() > 0.8
    assert set(kinds) <= {source.kind for source in result.noise_model}


def test_a_straight_edge_stays_straight_and_keeps_a_band_that_widens_outside():
    shots = NoisyRig(LINE, [], count=40).shots(0)
    edge, known = (fit(c, shots).edges["1 -> 2"] for c in (graph_of(LINE), LINE))
    assert edge(X) == pytest.approx(-1.3 * X, abs=1e-3)
    assert (edge.stderr(X) > 0.9 * known.stderr(X)).all()
    assert edge.stderr(1.5) > 100 * edge.stderr(0.5)


def test_a_spline_takes_only_what_the_terms_beside_it_leave():
    beside = LINE.with_settings({"network.dictionary": ["x", "spline"]})
    found = fit(beside, NoisyRig(LINE, [], count=40).shots(0)).edges["1 -> 2"].terms["x"]
    assert found.value == pytest.approx(-1.3, abs=1e-3)
    assert found.stderr < 1e-3


@pytest.mark.parametrize(("node", "bias"), [("2", 0.01), ("3", 0.01), ("3", 0.0)])
def test_a_constant_input_is_not_taken_for_part_of_a_curve(node, bias, tmp_path):
    experiment = {"shots": 50, "interval": 0.02, "samples": 51}
    simulation = {"simulation.noise": 1e-3, f"simulation.nodes.{node}.bias": bias}
    campaign = diode_chain().with_settings({"experiment": experiment} | simulation)
    run = labnet.acquire(campaign, tmp_path / "run.labnet")
    result = labnet.identify(run, campaign=graph_of(campaign))
    assert {name: found.value for name, found in result.rig.items()} == pytest.approx(
        {("bias", node): bias} if bias else {}, abs=2e-3
    )
    assert any("constant input" in text for text in result.warnings) == bool(bias)
    assert max(error for error, _ in judged(campaign, result)) < 0.003


def test_of_two_biases_that_stand_in_for_each_other_one_is_kept():
    covariance = np.array([[1.0, -0.999, 0], [-0.999, 1.0, 0], [0, 0, 1.0]])
    assert sure(("a", "b", "c"), np.array([1.0, 0.5, 2.0]), covariance) == ["a"]


def test_leaking_parallel_paths_are_told_apart():
    truth = {
        "1 -> 2": "tanh(2*x)",
        "1 -> 3": "-x - 0.2*x^2",
        "2 -> 4": "x + 0.3*x^3",
        "3 -> 4": "x/(0.5 + abs(x))",
        "2 -> 2": "-0.8*x",
    }
    campaign = Campaign(
        network={"edges": list(truth)},
        experiment={"shots": 30, "interval": 0.05, "samples": 31},
        simulation={"noise": 1e-3, "edges": truth},
    )
    result = fit(campaign, fire(campaign, anywhere(campaign, 100), seed=0))
    errors, covers = np.transpose(list(judged(campaign, result)))
    assert errors.max() < 0.02
    assert covers.mean() > 0.8


def test_cascaded_tanks_need_no_terms(outside_data):
    edges = ["upper -> upper", "upper -> lower", "lower -> lower"]
    campaign = Campaign(network={"edges": edges, "measured": ["lower"]})
    first, second = (
        read_table(outside_data / f"cascaded-tanks-{part}.csv", campaign).shots
        for part in ("estimation", "test")
    )
    assert score(fit(campaign, first), second, warmup=50).rmse < 0.33  # a neural model's
