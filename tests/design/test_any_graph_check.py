"""Networks that the paper does not cover: their check, their stages and their runs."""

import numpy as np
import pytest

import labnet
from benchmarks.graphs import Graph
from labnet.campaign import Campaign
from labnet.design.check.advice import advise
from labnet.design.check.assessment import assess
from labnet.errors import InputError
from labnet.identification.derivative.shots import obstacle

SHOTS = {"shots": 10, "interval": 0.1, "samples": 20}
CHAIN, LOOP = ["1 -> 2", "2 -> 3"], ["1 -> 2", "2 -> 1"]


def make(unknown=(), experiment=SHOTS, **network):
    campaign = Campaign(network=network, experiment=experiment)
    return campaign.with_settings({f"calibration.{key}": "?" for key in unknown})


@pytest.mark.parametrize("seed", [1, 2, 4, 8, 9])
def test_the_rank_is_that_of_an_independent_jacobian(seed):
    graph = Graph.random(seed)
    found = assess(graph.campaign())
    assert (found.rank, found.unknowns) == (graph.rank(), len(graph.truth))
    assert found.identifiable == (found.rank == found.unknowns)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e5])
def test_a_hidden_scale_is_named_with_both_cures_in_any_units(size):
    def judged(**network):
        network = {"edges": LOOP, "measured": ["1"], "excited": ["1"]} | network
        return assess(make(experiment=SHOTS | {"amplitude": size}, **network))

    (problem,) = judged().problems
    assert 'the scale of node "2"' in problem
    assert 'measure node "2"' in problem and 'drive node "2"' in problem
    for cured in judged(measured=["1", "2"]), judged(excited=["1", "2"]):
        assert cured.identifiable and "local" in cured.warnings[0]


def test_conservation_fixes_the_scale_and_a_drain_needs_no_sensor():
    found = assess(make(flows=CHAIN, dictionary=["x"], measured=["2"], excited=["1"]))
    assert (found.problems, found.design) == ((), "adaptive")
    assert [stage.excited for stage in found.stages] == [("1",), ("1",)]


@pytest.mark.parametrize(
    ("campaign", "words"),
    [
        (lambda: make(edges=CHAIN, excited=["2"]), ['nothing moves node "1"', 'drive node "1"']),
        (lambda: make(edges=[*CHAIN, "3 -> 2"], measured=["1"]), ["no path leads to a sensor"]),
        (lambda: make(["nodes.1.gain"], edges=CHAIN), ['scale of node "1"', "node 1 gain"]),
        (  # a later start and a smaller gain give the same exponential
            lambda: make(["sensors.1.gain", "sensors.1.latency"], edges=["1->1"], dictionary=["x"]),
            ["sensor 1 gain and the sensor 1 latency", 'in place of "?"'],
        ),
        (
            lambda: make(edges=["1->2"], functions={"1->2": "a*b*x"}, parameters={"a": 1, "b": 2}),
            ['parameters "a" and "b"', "rank 1 of 2"],
        ),
        (  # three hidden scales, and no two devices can show them
            lambda: make(edges=[*CHAIN, "3 -> 4", "4 -> 5"], excited=["1"]),
            ['scale of nodes "2", "3" and "4"', 'measure nodes "2", "3" and "4" too'],
        ),
        (  # a spline can mimic whatever its neighbour has
            lambda: make(
                edges=["1->2", "1->3", "2->4", "3->4"],
                dictionary=["x"],
                dictionaries={"1->2": ["spline"], "1->3": ["tanh(x)"]},
            ),
            ['"1 -> 2" and "1 -> 3" cannot be told apart'],
        ),
    ],
)
def test_what_cannot_be_found_is_said_in_words(campaign, words):
    found = assess(campaign())
    assert not found.identifiable
    assert [word for word in words if word not in found.problems[0]] == []


def test_a_network_that_only_a_bias_moves_is_identifiable_but_has_no_design():
    network = {"edges": ["1 -> 2"], "dictionary": ["x"], "measured": ["1", "2"], "excited": []}
    found = assess(make(["nodes.1.bias"], **network))
    assert found.identifiable and "anything to fire" in found.problems[0]
    assert assess(make(["nodes.1.bias"], {}, **network)).problems == ()


@pytest.mark.parametrize(
    ("back", "gain", "is_mirrored"),
    [("b*tanh(x)", "?", True), ("b*tanh(x)", {"min": 0}, False), ("b*(exp(x) - 1)", "?", False)],
)
def test_a_hidden_nodes_sign_draws_a_warning_unless_something_fixes_it(back, gain, is_mirrored):
    functions, parameters = {"1 -> 2": "a*x", "2 -> 1": back}, {"a": "?", "b": gain}
    network = {"edges": LOOP, "measured": ["1"], "excited": ["1"]}
    found = assess(make(**network, functions=functions, parameters=parameters))
    assert found.identifiable
    assert any('the sign of node "2"' in warning for warning in found.warnings) == is_mirrored


def test_a_kink_far_beyond_the_default_amplitude_is_reached():
    assert assess(make(experiment={}, edges=LOOP, dictionary=["x", "max(x - 50, 0)"])).identifiable


def test_a_network_past_the_tests_size_is_neither_passed_nor_refused():
    found = assess(make(edges=[f"{n} -> {(n + 1) % 61}" for n in range(61)], dictionary=["x"]))
    assert (found.problems, found.rank) == ((), None)
    assert "it is not known" in found.warnings[0]


def test_a_spline_needs_four_shots_and_draws_no_warning():
    found = assess(make(experiment=SHOTS | {"shots": 4}, edges=CHAIN))
    assert (found.problems, found.warnings, found.design) == ((), (), "paper")
    assert "at least 4" in assess(make(experiment=SHOTS | {"shots": 3}, edges=CHAIN)).problems[0]


@pytest.mark.parametrize(
    ("network", "reason"),
    [
        ({"edges": LOOP}, 'a cycle such as "1 -> 2 -> 1"'),
        ({"flows": CHAIN}, "a flow"),
        ({"edges": CHAIN, "dictionaries": {"2 -> 3": ["x*x[1]"]}}, "names a node"),
        ({"edges": CHAIN, "excited": ["1"], "measured": ["2", "3"]}, "cannot be driven"),
    ],
)
def test_the_papers_design_and_method_say_why_they_do_not_apply(network, reason):
    campaign = make(**network, dictionary=["x"])
    assert (assess(campaign).problems, assess(campaign).design) == ((), "adaptive")
    assert reason in obstacle(campaign)
    with pytest.raises(InputError, match=reason) as refusal:
        assess(campaign.with_settings({"experiment.design": "paper"})).require()
    assert refusal.value.key == "experiment.design"


@pytest.mark.parametrize(
    ("name", "truth"),
    [("oscillator", [1, -4, -1.5, -0.3]), ("reaction", [1, 1, 1, 1.2, 0.5, 0.4, 0.3])],
)
def test_an_example_runs_with_the_actuators_that_it_has(examples, tmp_path, name, truth):
    campaign = Campaign.load(examples / f"{name}.toml")
    run = labnet.acquire(campaign, tmp_path / "run.labnet")
    assert {node for shot in run.shots() for node in shot.pulses} == set(campaign.excited)
    result = labnet.identify(run)
    stderrs = np.sqrt(result.covariance.diagonal())
    assert (np.abs(result.values - truth) <= 4 * stderrs).all() and stderrs.max() < 2e-3
    if name == "oscillator":
        forecast = advise(campaign, result).forecast
        assert forecast["velocity -> position"] == 0
        assert forecast["velocity -> velocity"] == pytest.approx(stderrs[-1], rel=0.5)


def test_a_splines_forecast_is_its_curves_error(tmp_path):
    truth = {"1 -> 2": "tanh(2*x)"}
    campaign = Campaign(
        network={"edges": list(truth), "guess": truth},
        experiment=SHOTS | {"shots": 60},
        simulation={"noise": 1e-2, "edges": truth},
    )
    result = labnet.identify(labnet.acquire(campaign, tmp_path / "run.labnet"))
    found = np.sqrt(np.mean(result.edges["1 -> 2"].stderr(np.linspace(-1, 1, 50)) ** 2))
    for advice in advise(campaign), advise(campaign, result):
        assert found / 3 < advice.error < 3 * found
