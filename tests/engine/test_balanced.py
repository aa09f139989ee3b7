"""Balanced shots from the campaign to the result, on a rig whose actuators scatter."""

import numpy as np
import pytest

import labnet
from labnet.acquisition.quick_fit import head_start
from labnet.design import Progress
from labnet.design.balanced.design import BalancedDesign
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


def test_with_a_time_limit_the_shots_are_shorter_and_fit_in_it(run, path):
    timed = labnet.acquire(chain(drive=1.0, max_time=run.seconds / 4), path)
    assert timed.seconds <= run.seconds / 4 and timed.count > run.count / 3


def test_the_forecast_is_near_the_outcome_and_check_advises_them(run):
    stated = np.sqrt(np.mean(np.diag(labnet.identify(run).covariance)))
    assert 0.3 < labnet.advise(run.campaign).error / stated < 2
    advice = labnet.advise(chain(excitation="impulse", interval=0.04))
    assert advice.error_balanced < advice.error / 2 and "Balanced shots" in "".join(advice.lines())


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
    start, scatter = head_start(run, run.campaign)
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
