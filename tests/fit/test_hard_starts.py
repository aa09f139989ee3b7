"""Small problems in which a fit easily ends in the wrong place."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import curve_fit

import labnet
from benchmarks.graphs import Graph
from benchmarks.reference import fire
from labnet import Campaign, ShotPlan
from labnet.identification.estimation import estimate
from labnet.identification.fit import fit
from labnet.identification.likelihood.noise import WhiteNoise
from labnet.identification.likelihood.problem import Problem
from labnet.identification.search.approach import Approach
from labnet.identification.search.starts import mirrored_starts
from labnet.identification.study import Study
from labnet.model.shot import HeldInput, Pulse, Shot, Trace


def test_rates_a_million_apart_and_their_twin(case):
    result = fit(*case("swapped-rates"))
    assert result.values == pytest.approx([-1e6, 1e6, -1], rel=0.02)
    assert "Other values fit the data about as well" in result.warnings[0]


@pytest.mark.parametrize("unit", [1e-3, 0.055, 1.0, 31.0, 1e3])
def test_the_same_twin_comes_first_in_any_units(case, unit):
    campaign, (shot,) = case("dose-units")
    result = fit(campaign, [replace(shot, pulses={"gut": Pulse(300 / unit)})])
    assert result.values[[0, 2]] == pytest.approx([-1.4, -0.08], rel=0.05)
    assert 'x on "gut -> gut" = -0.0' in result.warnings[0]


def test_an_unknown_state_belongs_where_its_record_starts(case):
    campaign, shots = case("late-start")
    result = fit(campaign, shots)
    assert result.values == pytest.approx([-0.01], abs=5e-5)
    assert result.initial_states[0]["a"].value == pytest.approx(36.7, abs=0.2)
    assert result.warnings == ()


def test_a_clock_in_calendar_years(case):
    campaign, (shot,) = case("calendar-years")
    result, trace = fit(campaign, [shot]), shot.traces["a"]

    def logistic(t, a, b, first):
        return a / ((a / first + b) * np.exp(-a * (t - 1790)) - b)

    expected = curve_fit(logistic, trace.times, trace.values, (0.028, -9.33e-5, 4))[0]
    assert result.values == pytest.approx(expected[:2], rel=1e-4)
    assert result.converged


def test_a_late_window_does_not_move_a_dose_that_feeds_a_node_at_rest():
    times = np.linspace(10, 24, 30)
    network = {"edges": ["a -> b", "b -> b"], "dictionary": ["x"]}
    exact = 2 * 3 * (1 - np.exp(-0.1 * times)) / 0.1
    shots = [
        Shot(k, {"a": Pulse(area)}, {"b": Trace(times, exact)})
        for k, area in enumerate([3, np.nan])
    ]
    result = fit(Campaign(network=network), shots)
    assert result.initial_states[1]["a"].value == pytest.approx(3)


def test_a_parameter_that_starts_with_the_wrong_sign(case):
    result = fit(*case("wrong-sign-start"))
    assert result.values == pytest.approx([-0.8, 1.7], rel=0.05)
    assert result.warnings == ()


def test_selection_says_which_terms_would_do_as_well(case):
    result = fit(*case("look-alike-terms"), select=True)
    assert np.count_nonzero(result.values) == 1
    assert all(term in result.warnings[0] for term in ("sin(x)", "tanh(x)", "would do as well"))


def test_richards_growth_has_the_certified_exponent(published):
    exponent = fit(*published("rat43")).parameters["p"]
    assert exponent == pytest.approx((1.2792483859, 0.68761936385), rel=2e-4)


def simulated(truth, network=None, **experiment):
    return Campaign(
        network={"edges": list(truth), "dictionary": ["x"]} | (network or {}),
        experiment={"shots": 10, "interval": 0.2, "samples": 20} | experiment,
        simulation={"noise": 1e-3, "edges": truth},
    )


def test_a_fast_start_of_a_long_record_is_not_past_the_limit():
    tanks = simulated(
        {"1 -> 1": "-2*x", "1 -> 2": "2*x", "2 -> 2": "-0.05*x"},
        samples=500,
        limit=[0, 10],
        amplitude=[0, 8],
    )
    plans = [*(ShotPlan({"1": x}) for x in range(2, 9)), ShotPlan({"2": 5.0})]
    result = fit(tanks, fire(tanks, plans, seed=1))
    assert result.left_out == {}
    assert result.simulate({"1": 1.0}, [1.0, 1e5])["1"] == pytest.approx([np.exp(-2), 0], abs=1e-4)


def test_a_dropped_terms_parameter_leaves_the_band_finite():
    linear = simulated(
        {"1 -> 2": "2*x"}, {"dictionary": ["x", "tanh(k*x)"], "parameters": {"k": 2.0}}
    )
    shots = fire(linear, [ShotPlan({"1": x}) for x in np.linspace(-2, 2, 30)], seed=1)
    result, squares = fit(linear, shots, select=True), np.sum(np.linspace(-2, 2, 30) ** 2)
    exact = 1e-3 / np.sqrt(squares * np.sum((0.2 * np.arange(20)) ** 2))
    assert result.edges["1 -> 2"].stderr(1.0) == pytest.approx(exact, rel=0.15)


def test_a_simulation_that_blows_up_says_so():
    runaway = simulated({"a -> a": "x^2"}, {"dictionary": ["x^2"]})
    result = fit(runaway, fire(runaway, [ShotPlan({"a": x}) for x in (-0.2, 0.1)], seed=1))
    with pytest.warns(RuntimeWarning, match="blows up"):
        states = result.simulate({"a": 1.0}, [0.5, 2.0])["a"]
    assert states == pytest.approx([2.0, np.nan], rel=0.01, nan_ok=True)


def test_a_minimum_beyond_a_valley_in_which_a_hidden_node_runs_away():
    campaign = Campaign(network={"edges": ["a -> b", "b -> c"], "dictionary": ["x"]})
    t, shots = 0.05 * np.arange(21), []
    for index, x in enumerate(np.linspace(-1, 1, 12)):
        # The input to b cancels half of its inflow, and then changes.
        values = -x * t**2 / 2 - (0.5 + x) * np.maximum(t - 0.33, 0) ** 2 / 2
        held = HeldInput(np.array([0, 0.33]), np.array([-x, 0.5]))
        shots.append(Shot(index, {"a": Pulse(x)}, {"c": Trace(t, values)}, {"b": held}))
    assert fit(campaign, shots).values == pytest.approx([2, -1], abs=1e-6)


def test_a_pulse_that_comes_at_an_unknown_time(case):
    result = fit(*case("unknown-lag"))
    assert result.lags[0]["a"].value == pytest.approx(1.2, abs=0.03)
    assert result.values == pytest.approx([-2, 2, -0.2], rel=0.03)


def test_a_hidden_node_that_nearly_fits_with_the_other_sign_is_turned_over():
    graph = Graph.random(21)
    campaign = graph.campaign()
    plans = [
        ShotPlan({str(node): x for node, x in zip(graph.excited, row, strict=True)})
        for row in np.random.default_rng(0).uniform(-1, 1, (30, len(graph.excited))).tolist()
    ]
    study = Study.of(campaign, fire(campaign, plans, seed=0), None, False)
    approach, values = Approach(study), graph.truth
    values[campaign.model.slices["1 -> 6"]] = 1.8, -0.46
    values[campaign.model.slices["6 -> 0"]] = -0.13, -0.02
    prior = study.problem.parameters(approach.sizes.scales(study.problem.point(graph.truth)))
    false = estimate(study, study.problem.point(values), prior)
    assert false.noise.levels.max() > 5e-3
    ends = [estimate(study, start.point, prior) for start in mirrored_starts(approach, false)]
    assert any(np.allclose(end.point.shared, graph.truth, atol=0.02) for end in ends)


def test_a_trial_point_that_is_dear_to_integrate_is_given_up():
    campaign = Campaign(
        network={"edges": ["1 -> 2", "2 -> 1"], "dictionary": ["x"], "measured": ["1"]}
    )
    times = np.linspace(0, 1, 20)
    problem = Problem.of(
        campaign.model, [Shot(0, {"1": Pulse(1.0)}, {"1": Trace(times, np.cos(times))})]
    )
    noise, whirling = WhiteNoise(np.ones(1)), problem.point(np.array([2000.0, -2000.0]))
    assert np.isfinite(problem.linearize(noise, whirling).cost)
    assert problem.integrator.steps[0] > 1000
    assert np.isnan(problem.linearize(noise, whirling, most_steps=100).cost)
    assert problem.integrator.steps[0] < 110


def test_a_wrong_start_cannot_hide_its_misfit_behind_a_limit(tmp_path):
    truth = {"1 -> 2": "x - 0.3*x^2", "2 -> 3": "-0.7*x"}
    campaign = Campaign(
        network={"edges": list(truth), "dictionary": ["x", "x^2"]},
        experiment={"shots": 10, "interval": 0.1, "samples": 21, "drive": 2.0, "limit": 3.0},
        simulation={"noise": 1e-3, "edges": truth},
    )
    plans = [
        ShotPlan({"1": a}, waveforms={"1": [(0, b), (0.73, c)], "2": [(0.31, d), (1.5, 0)]})
        for a, b, c, d in np.random.default_rng(0).uniform(-0.5, 0.5, (12, 4)).tolist()
    ]
    result = labnet.identify(labnet.acquire(campaign, tmp_path / "run.labnet", design=plans))
    assert result.values == pytest.approx([1, -0.3, -0.7, 0], abs=0.01)
    assert not result.left_out
