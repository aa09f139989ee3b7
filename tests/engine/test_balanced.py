"""Balanced shots from the campaign to the result, on a rig whose actuators scatter."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import labnet
from labnet.acquisition.head_start import head_start
from labnet.campaign.examples import packaged_examples
from labnet.design import Progress
from labnet.design.balanced.design import BalancedDesign
from labnet.design.balanced.doubts import flaws_warning
from labnet.errors import InputError
from labnet.identification.fit import fit

TRUTH = {"1 -> 2": "-x + 0.3*x^2", "2 -> 3": "1.2*x - 0.2*x^2", "3 -> 4": "0.8*x + 0.1*x^2"}
BALANCED = {"excitation": "balanced", "shots": 12, "interval": 0.4, "samples": 21, "limit": 3.0}


def chain(**experiment):
    return labnet.Campaign(
        network={"edges": list(TRUTH), "dictionary": ["x", "x^2"], "guess": TRUTH},
        experiment=BALANCED | experiment,
        simulation={"noise": 1e-3, "edges": TRUTH, "nodes": {n: {"dose": 1e-3} for n in "1234"}},
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return labnet.acquire(chain(drive=1.0), tmp_path_factory.mktemp("balanced") / "whole.labnet")


def test_shots_lengthen_within_the_ranges_and_find_the_edges(run):
    plans, result = run.plans(), labnet.identify(run)
    intervals = [plan.interval for plan in plans]
    assert len(plans) == 36 and max(intervals[:3]) < 0.04 and 0.15 < max(intervals) <= 0.4
    assert all(
        abs(x) <= 1 for plan in plans for x in (*plan.impulses.values(), *plan.steps.values())
    )
    assert any(shot.pulses and shot.inputs for shot in run.shots())
    assert max(np.abs(shot.traces["4"].values).max() for shot in run.shots()) < 3
    for name, edge in result.edges.items():
        true = run.campaign.truth()[name](np.array([-1.0, 1.0]))
        assert (np.abs(edge([-1, 1]) - true) < 4.5 * edge.stderr([-1, 1])).all()
        assert edge.stderr([-1, 1]).max() < 3e-3


def test_a_resumed_run_equals_an_unbroken_one(run, path, stop_at, table):
    stop_at(labnet.Scheduler.new(run.campaign, path), 23)
    assert table(labnet.resume(path)) == table(run)


def test_an_unfinished_run_that_noted_only_its_noise_resumes(path):
    shutil.copy(Path(__file__).parents[1] / "data" / "run-v2-balanced.labnet", path)
    assert set(labnet.Run.open(path).setting("noise")) == {"shots", "sources"}
    result = labnet.identify(labnet.resume(path))
    assert result.shots == 24 and not result.warnings
    assert result.values == pytest.approx([-1, 0.3, 1.2, -0.2], abs=3e-3)


def test_with_a_time_limit_the_shots_are_shorter_and_fit_in_it(run, path):
    timed = labnet.acquire(chain(drive=1.0, max_time=run.seconds / 4), path)
    assert timed.seconds <= run.seconds / 4 and timed.count > run.count / 3


def test_the_forecast_is_near_the_outcome_and_check_advises_them(run):
    stated = np.sqrt(np.mean(np.diag(labnet.identify(run).covariance)))
    assert 0.3 < labnet.advise(run.campaign).error / stated < 2
    advice = labnet.advise(chain(excitation="impulse", interval=0.04))
    assert advice.error_balanced < advice.error / 2 and "Balanced shots" in "".join(advice.lines())
    assert "vary by 0.1%, and the other figures take them as exact" in "".join(advice.lines())


def test_the_papers_design_cannot_choose_them(path):
    with pytest.raises(InputError, match='design = "adaptive"'):
        labnet.acquire(chain(design="paper"), path)


def test_splines_survive_a_last_batch_of_one_random_shot(path):
    campaign = labnet.Campaign(
        seed=1,
        network={"edges": ["1 -> 2", "2 -> 3"]},
        experiment=BALANCED | {"shots": 20, "interval": 0.2},
        simulation={"noise": 1e-3, "edges": {"1 -> 2": "tanh(2*x)", "2 -> 3": "x"}},
    )
    result = labnet.identify(labnet.acquire(campaign, path))
    assert result.shots == 40
    assert result.edges["1 -> 2"](0.5) == pytest.approx(np.tanh(1), abs=0.02)


def test_an_edge_that_no_shot_could_safely_reach_spoils_no_other(run):
    shots = [shot for shot in run.shots() if "1" not in {*shot.pulses, *shot.inputs}]
    start, scatter, *_ = head_start(run, run.campaign)
    result = fit(run.campaign, shots, start=start, noise_model=scatter)
    assert result.edges["1 -> 2"].terms["x"].stderr == np.inf
    assert result.edges["3 -> 4"](1.0) == pytest.approx(0.9, abs=0.01)


def test_their_table_gives_the_same_errors_again(run, tmp_path):
    labnet.export(run, tmp_path / "shots.csv")
    again = labnet.import_table(run.campaign, tmp_path / "shots.csv", tmp_path / "again.labnet")
    first, second = (labnet.identify(each).covariance.diagonal() for each in (run, again))
    assert second == pytest.approx(first, rel=0.2)


def test_sensors_that_can_go_no_faster_still_get_shots():
    campaign = chain(interval=0.02).without_simulation()
    ranges = dict.fromkeys("1234", (-1.0, 1.0))
    progress = Progress(campaign, ranges, 1e-3, 0, list, lambda: None, print, {}, {}, 0.02)
    plans = BalancedDesign().next_batch(progress)
    assert [plan.interval for plan in plans] == pytest.approx([0.02] * 3)


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    settings = {f"simulation.nodes.{node}.leak": 0.05 for node in "123"}
    settings |= {"simulation.nodes.2.bias": 3e-3}
    settings |= {"simulation.sensors.4": {"offset": 0.02, "latency": 0.03}}
    folder = tmp_path_factory.mktemp("flawed")
    return labnet.acquire(chain().with_settings(settings), folder / "whole.labnet")


def test_on_an_uncalibrated_rig_no_hidden_node_passes_its_limit(flawed):
    edges = flawed.campaign.truth()

    def rates(_, x, levels):
        inflows = [0.0, *(edges[name](x[at]) for at, name in enumerate(TRUTH))]
        return inflows + levels - np.array([0.05, 0.05, 0.05, 0]) * x + [0, 3e-3, 0, 0]

    for shot in flawed.shots():
        x0 = [shot.pulses[n].area if n in shot.pulses else 0.0 for n in "1234"]
        levels = np.array([shot.inputs[n].levels[0] if n in shot.inputs else 0.0 for n in "1234"])
        states = solve_ivp(rates, (0, shot.traces["4"].times[-1]), x0, args=(levels,), rtol=1e-6).y
        assert np.abs(states).max() < 3


def test_the_result_allows_for_that_rigs_flaws_and_says_so(flawed):
    result = labnet.identify(flawed)
    assert "flaws of the rig" in result.warnings[0] and "typed" not in "".join(result.warnings)
    for name, true in {("leak", "2"): 0.05, ("offset", "4"): 0.02, ("latency", "4"): 0.03}.items():
        assert abs(result.rig[name].value - true) < 4.5 * result.rig[name].stderr < true / 5
    for name, edge in result.edges.items():
        true = flawed.campaign.truth()[name](np.array([-1.0, 1.0]))
        assert (np.abs(edge([-1, 1]) - true) < 4.5 * edge.stderr([-1, 1])).all()
        assert edge.stderr([-1, 1]).max() < 1e-2


def test_a_flaw_within_its_error_is_not_claimed(flawed):
    result = labnet.identify(flawed)
    vague = replace(result, rig={n: x._replace(stderr=abs(x.value)) for n, x in result.rig.items()})
    assert "The clearest" in flaws_warning(result, result.rig)
    assert "none is clear" in flaws_warning(vague, vague.rig)


def test_a_run_on_that_rig_resumes_exactly(flawed, path, stop_at, table):
    stop_at(labnet.Scheduler.new(flawed.campaign, path), 26)
    assert table(labnet.resume(path)) == table(flawed)


def test_only_flaws_that_are_absent_are_cleared(run, flawed):
    assert "nodes.3.leak" in run.setting("noise")["cleared"]
    assert not {"nodes.3.leak", "nodes.2.bias"} & {*flawed.setting("noise")["cleared"]}
    assert not labnet.identify(run).rig


def test_flaws_of_the_rig_do_not_excuse_a_missing_term(run):
    linear = run.campaign.with_settings({"network.dictionary": ["x"], "network.guess": None})
    result = labnet.identify(run, campaign=linear)
    assert not result.rig and "flaws of the rig" not in "".join(result.warnings)
    assert not result.converged or "does not describe" in result.warnings[0]


def test_matter_that_is_only_added_is_not_drawn_below_none(path):
    settings = {"experiment.design": "adaptive", "experiment.excitation": "balanced"}
    campaign = labnet.Campaign.load(packaged_examples()["reaction"])
    run = labnet.acquire(campaign.with_settings(settings), path)
    assert min(shot.traces["B"].values.min() for shot in run.shots()) > 0.05 - 0.11
    assert "flaws of the rig" not in "".join(labnet.identify(run).warnings)  # its offset is a "?"


def test_a_campaign_without_an_experiment_can_refit_them(run):
    bare = labnet.Campaign(network={"edges": list(TRUTH), "dictionary": ["x", "x^2"]})
    assert labnet.identify(run, campaign=bare).values == pytest.approx(
        labnet.identify(run).values, abs=2e-3
    )


def test_the_derivative_method_refuses_them(flawed):
    with pytest.raises(InputError, match="trajectory"):
        labnet.identify(flawed, method="derivative")


def test_one_poor_actuator_among_good_ones_is_not_taken_for_chance(path):
    campaign = chain(shots=20).with_settings({"simulation.nodes.2.dose": 0.03})
    found = labnet.identify(labnet.acquire(campaign, path)).noise_model
    sizes = {source.node: source.size for source in found if source.kind == "dose"}
    assert sizes["2"] == pytest.approx(0.03, rel=0.6) and sizes["3"] < 0.01
