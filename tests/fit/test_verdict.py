import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.noisy_rig import NoisyRig
from benchmarks.reference import anywhere, fire, true_states, true_values
from labnet.campaign import Campaign
from labnet.identification.fit import fit
from labnet.model.shot import Pulse, Shot, ShotPlan, Trace


def altered(shot, change):
    traces = {n: replace(t, values=change(t.values, t.times)) for n, t in shot.traces.items()}
    return replace(shot, traces=traces)


def worst_pull(campaign, result):
    return np.abs(
        (result.values - true_values(campaign)) / result.covariance.diagonal() ** 0.5
    ).max()


def test_a_missing_term_is_blamed_on_its_edge(acquired):
    campaign, shots = acquired("diamond")
    short = ["x", "x^2", "x^3", "x^4", "sin(5*x)"]
    wrong = campaign.with_settings({"network.dictionaries": {"1 -> 2": short, "1 -> 3": short}})
    result = fit(wrong, shots)
    assert result.converged
    assert 'cannot describe the edge "1 -> 2"' in result.warnings[0]


def test_a_sensor_offset_points_to_calibration(acquired):
    campaign, shots = acquired("path3")
    result = fit(campaign, [altered(shot, lambda y, _: y + 0.01) for shot in shots])
    assert "likely cause is the rig" in result.warnings[0]
    assert "labnet calibrate" in result.warnings[0]


@pytest.mark.parametrize(
    "glitch",
    [lambda y, t: y + 5, lambda y, t: 0 * y, lambda y, t: y + 0.05 * (t == t[4]), lambda y, t: -y],
    ids=["failed reset", "no pulse", "spike", "reversed"],
)
def test_outlying_shots_are_named_and_do_not_bend_the_fit(acquired, glitch):
    campaign, shots = acquired("path3")
    peaks = [np.abs(shot.traces["3"].values).max() for shot in shots]
    bad = {3, 20, 61, 77, int(np.argmax(peaks))}
    result = fit(campaign, [altered(s, glitch) if s.index in bad else s for s in shots])
    clean = fit(campaign, [shot for shot in shots if shot.index not in bad])
    assert set(result.left_out) == bad
    assert result.values == pytest.approx(clean.values, abs=1e-6)
    assert result.warnings[0].startswith("Left out 5 outlying shots that the others contradict: 4,")


def test_a_slightly_wrong_shot_of_high_leverage_is_found(acquired):
    campaign, shots = acquired("path3")
    largest = int(np.argmax([np.abs(shot.traces["3"].values).max() for shot in shots]))
    shots = [altered(s, lambda y, _: 1.001 * y) if s.index == largest else s for s in shots]
    assert set(fit(campaign, shots).left_out) == {largest}


def test_pulses_that_vary_widen_the_errors_of_plain_least_squares(acquired):
    campaign, shots = acquired("diamond", 1e-4)
    campaign = campaign.with_settings({"noise.shared": True})
    rng = np.random.default_rng(1)
    shots = [
        replace(s, pulses={n: Pulse(p.area + rng.normal(0, 1e-4)) for n, p in s.pulses.items()})
        for s in shots
    ]
    result = fit(campaign, shots)
    assert "does not describe the data" in result.warnings[0]
    assert worst_pull(campaign, result) < 4


def test_terms_that_the_data_cannot_separate(acquired):
    campaign, _ = acquired("path3")
    shots = fire(
        campaign,
        [ShotPlan({"1": sign, "2": 0.1 * k}) for sign in (-1, 1) for k in range(10)],
        seed=1,
    )
    result = fit(campaign, shots)
    assert 'cannot separate or does not determine x on "1 -> 2"' in result.warnings[0]
    assert result.to_dict()["edges"]["1 -> 2"]["x^3"]["stderr"] is None
    assert result.edges["2 -> 3"].terms["x"].value == pytest.approx(-1, abs=1e-3)


def test_checks_without_enough_data_are_skipped(acquired):
    campaign, shots = acquired("path3")
    small = campaign.with_settings({"network.dictionaries": {"1 -> 2": ["x", "x^2"]}})
    result = fit(small, [shots[0], *shots[-3:]])
    assert ("held-out shots", "skipped", "it needs at least 8 shots") in result.checks


def test_samples_after_a_hidden_node_passes_its_limit_are_left_out(acquired):
    campaign, shots = acquired("path3")
    limited = campaign.with_settings({"experiment.limit": {"2": 3.0}})
    times = shots[0].traces["3"].times
    plans = [ShotPlan({node: pulse.area for node, pulse in s.pulses.items()}) for s in shots]
    past = np.abs(true_states(campaign, plans, times)[:, 1]) > 3
    spoilt = [altered(s, lambda y, _, s=s: np.where(past[s.index], 0.8 * y, y)) for s in shots]
    result = fit(limited, spoilt)
    expected = {row: np.flatnonzero(past[row]).tolist() for row in np.flatnonzero(past.any(axis=1))}
    assert {index: at["3"].tolist() for index, at in result.left_out.items()} == expected
    assert worst_pull(campaign, result) < 4
    assert result.warnings[0].startswith(f"Left out {past.sum()} samples")


def test_readings_at_a_rail_are_left_out(acquired):
    campaign, shots = acquired("path3")
    result = fit(campaign, [altered(shot, lambda y, _: y.clip(-5, 5)) for shot in shots])
    assert worst_pull(campaign, result) < 4
    assert [warning[:40] for warning in result.warnings] == [
        'The readings of "3" stop at -5 and 5, so'
    ]


@pytest.mark.parametrize("name", ["path3", "diamond"])
@pytest.mark.parametrize("noise", [1e-3, 0.0])
def test_selection_finds_the_true_terms(acquired, name, noise):
    campaign, shots = acquired(name, noise)
    result, truth = fit(campaign, shots, select=True), true_values(campaign)
    assert ((result.values != 0) == (np.abs(truth) > 1e-9)).all()
    assert result.values == pytest.approx(truth, abs=1e-4)
    assert result.warnings == ()


@pytest.mark.parametrize("kinds", [[], ["offset", "dose"]])
@pytest.mark.parametrize("crosstalk", ["1 -> 3", "3 -> 2"])
def test_an_edge_that_the_graph_lacks_is_named(crosstalk, kinds):
    edges = {"1 -> 2": "-2*x + 1.25*x^2", "2 -> 3": "-x + 0.7*x^2"}
    network = {"edges": list(edges), "dictionary": ["x", "x^2"], "measured": ["3"]}
    real = Campaign(
        network=network | {"edges": [*edges, crosstalk]},
        simulation={"edges": edges | {crosstalk: "0.03*x"}},
    )
    result = fit(Campaign(network=network), NoisyRig(real, kinds, count=60).shots(0))
    assert f'an edge "{crosstalk}" that the graph lacks' in result.warnings[0]


def test_a_hidden_node_whose_sign_cannot_be_seen_is_named():
    # The tanh fixes the scale of b, which is neither driven nor measured, but not its sign.
    network = {
        "edges": ["a -> b", "b -> c"],
        "dictionary": ["x"],
        "dictionaries": {"b -> c": ["tanh(x)"]},
    }
    times, rng = np.linspace(0.1, 2, 20), np.random.default_rng(0)
    shots = [
        Shot(
            n,
            {"a": Pulse(x)},
            {"c": Trace(times, np.log(np.cosh(x * times)) / x + rng.normal(0, 1e-3, 20))},
        )
        for n, x in enumerate([-1.0, 0.5, 2.0])
    ]
    assert "No shot shows the sign of node b" in " ".join(
        fit(Campaign(network=network), shots).warnings
    )


def simulated(truth, count=60, noise=1e-3, **network):
    campaign = Campaign(
        network={"edges": list(truth), **network},
        experiment={"shots": 20, "interval": 0.1, "samples": 20},
        simulation={"noise": noise, "edges": truth},
    )
    return campaign, fire(campaign, anywhere(campaign, count), seed=0)


@pytest.mark.parametrize("dictionary", [["x", "x^2", "x^3"], ["spline"]])
@pytest.mark.parametrize("bend", [0.0, 0.2])
def test_paths_that_join_through_straight_edges_are_doubted(dictionary, bend):
    upper = {"1 -> 2": "x + 0.3*x^2", "1 -> 3": "x - 0.2*x^3"}
    truth = upper | {"2 -> 4": f"x + {bend}*x^2", "3 -> 4": "-0.5*x"}
    said = "".join(fit(*simulated(truth, dictionary=dictionary)).warnings)
    assert ('The errors of "1 -> 2", "1 -> 3" may be far too small' in said) == (not bend)


def test_a_broken_wire_is_noticed_with_no_dictionary():
    said = "".join(fit(*simulated({"1 -> 2": "tanh(x)", "2 -> 3": "0*x"})).warnings)
    assert re.search('cannot tell the curve of .*"2 -> 3" from 0', said)


@pytest.mark.parametrize("is_stated", [False, True])
def test_a_scatter_that_no_actuator_would_have_is_doubted(is_stated):
    campaign, shots = simulated({"1 -> 2": "x"}, dictionary=["x"])
    factors = np.random.default_rng(0).normal(1, 0.2, len(shots))
    shots = [
        altered(shot, lambda y, t, extra=(factor - 1) * shot.pulses["1"].area: y + extra * t)
        for shot, factor in zip(shots, factors, strict=True)
    ]
    result = fit(campaign.with_settings({"noise.dose": 0.2} if is_stated else {}), shots)
    assert any("needs pulses that vary" in text for text in result.warnings) != is_stated


def test_a_misfit_at_a_bound_is_blamed_on_the_bound():
    bounded = {"functions": {"1 -> 2": "k*x"}, "parameters": {"k": {"min": 0.0, "max": 0.8}}}
    campaign, shots = simulated({"1 -> 2": "x"}, **bounded)
    result = fit(campaign.with_settings({"noise.shared": True}), shots)
    assert "likely cause is the bound on the parameter k" in result.warnings[0]


def test_states_that_an_unknown_gain_can_undo_are_not_determined():
    campaign = Campaign(
        network={"flows": ["S -> P"], "dictionary": ["x"], "measured": ["P"]},
        calibration={"sensors": {"P": {"gain": "?"}}},
    )
    times, random = np.linspace(0, 3, 30), np.random.default_rng(0)
    traces = [Trace(times, s * (1 - np.exp(-times)) + random.normal(0, 1e-2, 30)) for s in (2, 5)]
    result = fit(
        campaign, [Shot(at, {"S": Pulse(np.nan)}, {"P": t}) for at, t in enumerate(traces)]
    )
    assert [own["S"].stderr for own in result.initial_states.values()] == [np.inf] * 2
    assert result.edges["S -> P"].terms["x"].value == pytest.approx(1, abs=0.02)
