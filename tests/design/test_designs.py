import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

import labnet
from benchmarks.adaptive import Watched
from benchmarks.reference import run_design, true_states, true_values
from labnet.campaign import Campaign
from labnet.cli.app import main
from labnet.design import Progress, design_for
from labnet.design.check.advice import advise
from labnet.errors import InputError
from labnet.identification.fit import fit
from labnet.identification.result import Result

SHORT = {"shots": 25, "interval": 0.1, "samples": 16, "limit": 2.0}


@pytest.fixture(scope="module")
def path(examples):
    campaign = Campaign.load(examples / "path3.toml")
    return lambda **new: campaign.with_settings({f"experiment.{k}": v for k, v in new.items()})


def batch(campaign, fired, estimate=lambda: None):
    ranges = {node: campaign.amplitude(node) for node in campaign.model.nodes}
    progress = Progress(campaign, ranges, 0.0, fired, list, estimate, print)
    return design_for(campaign).next_batch(progress)


def watch(campaign):
    """The plans, the shots and the warnings of a whole design."""
    design, warnings = Watched(campaign), []
    choose = design.next_batch
    design.next_batch = lambda progress: choose(replace(progress, warn=warnings.append))
    return design.plans, run_design(campaign, design), warnings


def peaks(campaign, plans):
    times = np.linspace(0, campaign.require_experiment().horizon, 101)
    return np.abs(true_states(campaign, plans, times)).max(axis=(1, 2))


def error(result):
    return np.sqrt(np.diag(result.covariance).mean())


def test_the_papers_design_draws_uniformly_for_each_stage(path):
    campaign = path(shots=400, amplitude={"1": [0.5, 2.0]})
    first, second = batch(campaign, 0), batch(campaign, 400)
    assert {(plan.stage, *plan.impulses) for plan in first} == {(0, "2")}
    assert {(plan.stage, *plan.impulses) for plan in second} == {(1, "1", "2")}
    assert kstest([plan.impulses["1"] for plan in second], "uniform", (0.5, 1.5)).pvalue > 0.01
    assert (len(first), len(second), batch(campaign, 800)) == (400, 400, [])
    assert second == batch(campaign, 400) != batch(campaign.with_settings({"seed": 2}), 400)


def test_it_avoids_points_where_the_slope_hides_the_edge(path):
    campaign, values = path(shots=400), np.array([0, 1.0, 0, 0, 0, 0, 0, 0])
    square = Result(
        network=campaign.model,
        method="trajectory",
        values=values,
        covariance=np.diag([0] * 4 + [np.inf] * 4),
        shots=400,
    )
    starts = np.abs([plan.impulses["2"] for plan in batch(campaign, 400, lambda: square)])
    assert 0.04 < starts.min() < 0.08


def test_with_a_goal_the_stages_take_turns(path):
    plans, _, _ = watch(path(max_time=1e6, shots=30))
    assert {plan.stage for plan in plans[:15]} == {0, 1}
    assert np.bincount([plan.stage for plan in plans]).tolist() == [30, 30]


def test_edges_that_only_a_longer_path_separates_are_recovered():
    edges = ["1 -> 2", "1 -> 3", "2 -> 4", "3 -> 4", "2 -> 5", "5 -> 4"]
    campaign = Campaign(
        network={"edges": edges, "dictionary": ["x"]},
        experiment={"shots": 5, "interval": 0.1, "samples": 12},
        simulation={"edges": {edge: f"{0.5 + 0.2 * n}*x" for n, edge in enumerate(edges)}},
    )
    assert fit(campaign, run_design(campaign)).values == pytest.approx(true_values(campaign))


def test_the_papers_path_is_recovered_from_steps_alone(path):
    campaign = path(excitation="step", shots=15)
    plans, shots, _ = watch(campaign)
    assert all(plan.steps and not plan.impulses for plan in plans)
    assert fit(campaign, shots).values == pytest.approx(true_values(campaign), abs=1e-3)


@pytest.fixture(scope="module")
def limited(path):
    campaigns = {design: path(design=design, **SHORT) for design in ("paper", "adaptive")}
    return {design: (campaign, *watch(campaign)) for design, campaign in campaigns.items()}


@pytest.mark.parametrize("design", ["paper", "adaptive"])
def test_shots_start_small_and_grow_up_to_the_limit(limited, design):
    campaign, plans, _, warnings = limited[design]
    reached = peaks(campaign, plans)
    free = campaign.with_settings({"experiment.limit": None, "experiment.design": "paper"})
    assert peaks(campaign, batch(free, 25)).max() > 2
    assert reached[0] < 0.1
    assert 1.3 < reached.max() <= 2
    assert (len(plans), warnings) == (50, [])


def test_the_adaptive_design_beats_the_papers_and_keeps_some_spread(limited):
    errors = {name: error(fit(found[0], found[2])) for name, found in limited.items()}
    assert errors["adaptive"] < errors["paper"] / 2.5
    assert {plan.stage for plan in limited["adaptive"][1][22:]} == {None, 0, 1}


def test_the_adaptive_design_keeps_to_one_signed_actuators(path):
    plans, _, _ = watch(path(design="adaptive", shots=16, amplitude={"1": [0.2, 1], "2": [-1, 0]}))
    assert all(0.2 <= plan.impulses.get("1", 0.2) <= 1 for plan in plans)
    assert all(-1 <= plan.impulses.get("2", 0) <= 0 for plan in plans)
    assert any(plan.stage is None for plan in plans)


def test_a_horizon_too_long_is_reported_with_one_that_works(path):
    campaign = path(limit=3, interval=5, shots=15)
    plans, _, warnings = watch(campaign)
    assert peaks(campaign, plans).max() <= 3.1
    proposed = float(re.search(r"interval = ([\d.]+\d)", warnings[-1])[1])
    assert np.mean(peaks(path(interval=proposed), batch(path(), 50)) <= 3) > 0.25


def test_it_stops_when_no_shot_can_be_safe(path):
    campaign = path(limit=3, interval=10, amplitude=[0.5, 1])
    design = Watched(campaign)
    with pytest.raises(InputError, match=r"too long for experiment.limit.*experiment.interval ="):
        run_design(campaign, design)
    assert len(design.plans) == 2


def test_the_sensors_overrule_a_fit_that_has_nothing_to_go_on():
    # Even the first tiny shots are past the limit by their second sample, so none can be fitted.
    campaign = Campaign(
        network={"edges": ["a -> b"], "dictionary": ["x"]},
        experiment={"shots": 20, "interval": 1, "samples": 5, "limit": 3},
        simulation={"edges": {"a -> b": "1e4*x"}, "noise": 1e-3},
    )
    assert (peaks(campaign, watch(campaign)[0])[2:] <= 3).all()


def test_the_forecast_matches_the_fit(limited):
    campaign, _, shots, _ = limited["paper"]
    result = fit(campaign, shots)
    guess = {"1 -> 2": "-2.15*x + 1.2*x^2", "2 -> 3": "-0.95*x + 0.75*x^2 - 0.57*x^3"}
    for advice in (
        advise(campaign.with_settings({"network.guess": guess})),
        advise(campaign, result),
    ):
        assert 1 / 1.5 < advice.error / error(result) < 1.5
        assert advice.sensor == "2"


def test_the_forecast_for_one_linear_edge_has_a_closed_form():
    campaign = Campaign(
        network={"edges": ["a -> b"], "dictionary": ["x"], "guess": {"a -> b": "x"}},
        experiment={"shots": 20, "interval": 0.1, "samples": 11, "amplitude": [0.999, 1]},
    )
    advice = advise(campaign, noise=0.01)
    assert advice.error == pytest.approx(0.01 / np.sqrt(20 * 3.85), rel=2e-3)
    assert 5 < advice.horizon <= 10  # where b reaches ten times its amplitude
    assert advice.error_at_horizon == pytest.approx(advice.error / advice.horizon)


def check(monkeypatch, capsys, *words):
    monkeypatch.setattr("sys.argv", ["labnet", "check", *map(str, words)])
    try:
        status = main()
    except SystemExit as leaving:
        status = leaving.code
    return status or 0, capsys.readouterr().out


def test_check_prints_stages_time_and_advice(examples, monkeypatch, capsys):
    guess = 'network.guess={"1 -> 2" = "-2*x", "2 -> 3" = "-x"}'
    status, text = check(monkeypatch, capsys, examples / "path3.toml", "--set", guess, "--connect")
    assert status == 0
    for part in ("is identifiable", "100 shots", "6 min", "Forecast", 'node "2"', "Connected"):
        assert part in text


def test_check_gives_one_document_when_it_refuses(examples, monkeypatch, capsys):
    linear = ["--set", 'network.dictionary=["x"]', "--json"]
    status, text = check(monkeypatch, capsys, examples / "diamond.toml", *linear)
    assert (status, json.loads(text)["identifiable"]) == (2, False)


def test_even_a_loose_target_takes_more_shots_than_unknowns(path):
    campaign = path(interval=0.1, target=10.0)
    guessed = campaign.with_settings({"network.guess": dict(campaign.simulation.edges)})
    assert advise(guessed).shots_to_target > campaign.model.size


def test_tanks_that_run_empty_finish_under_a_limit_and_the_adaptive_design(tmp_path):
    truth = {"1 -> 1": "-0.5*sqrt(x)", "1 -> 2": "0.4*sqrt(x)", "2 -> 2": "-0.6*sqrt(x)"}
    experiment = {"design": "adaptive", "shots": 20, "interval": 0.25, "samples": 41}
    campaign = Campaign(
        network={"edges": list(truth), "dictionary": ["sqrt(x)"]},
        experiment=experiment | {"amplitude": [0, 2], "limit": [0, 2.5]},
        simulation={"noise": 5e-3, "edges": truth},
    )
    result = labnet.identify(labnet.acquire(campaign, tmp_path / "tanks.labnet"))
    assert result.values == pytest.approx([-0.5, 0.4, -0.6], abs=0.01)
    assert (result.converged, result.left_out) == (True, {})


def test_the_limit_allows_for_a_gain_that_the_fit_finds(tmp_path):
    """Node 1 is hidden and gets three times what it is sent, which only the flow's end shows."""
    campaign = labnet.Campaign(
        network={"flows": ["1 -> 2"], "dictionary": ["x"], "measured": ["2"], "excited": ["1"]},
        experiment={"shots": 40, "interval": 0.05, "samples": 21, "limit": {"1": 1.5, "2": 9.0}},
        calibration={"nodes": {"1": {"gain": "?"}}},
        simulation={"noise": 1e-3, "edges": {"1 -> 2": "x"}, "nodes": {"1": {"gain": 3.0}}},
    )
    shots = labnet.acquire(campaign, tmp_path / "run.labnet").shots()
    states = 3 * np.abs([shot.pulses["1"].area for shot in shots[10:]])
    assert 1.2 < states.max() <= 1.5
