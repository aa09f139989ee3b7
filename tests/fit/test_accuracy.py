from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy.optimize import least_squares

from benchmarks.reference import (
    OdeModel,
    anywhere,
    cramer_rao_bound,
    fire,
    random_campaign,
    run_design,
    true_states,
    true_values,
)
from labnet.errors import InputError
from labnet.identification.fit import fit
from labnet.identification.prediction import score
from labnet.model.shot import Pulse, ShotPlan
from labnet.model.thinning import condense


def pulls(campaign, result):
    return (result.values - true_values(campaign)) / np.sqrt(result.covariance.diagonal())


@pytest.mark.parametrize("name", ["path3", "diamond"])
def test_without_noise_the_fit_is_exact_and_silent(acquired, name):
    campaign, shots = acquired(name, 0.0)
    result = fit(campaign, shots)
    assert result.values == pytest.approx(true_values(campaign), abs=1e-9)
    assert result.converged
    assert result.warnings == ()


@pytest.mark.parametrize(("name", "noise"), [("path3", 0.1), ("diamond", 0.01)])
def test_the_errors_are_the_cramer_rao_bound(acquired, name, noise):
    campaign, shots = acquired(name, noise)
    result = fit(campaign, shots)
    bound = np.sqrt(cramer_rao_bound(campaign, shots).diagonal())
    assert np.sqrt(result.covariance.diagonal()) == pytest.approx(bound, rel=0.06)
    assert np.abs(pulls(campaign, result)).max() < 3.5
    assert {check.outcome for check in result.checks} == {"passed"}


def test_the_optimum_is_scipys(acquired):
    campaign, shots = acquired("path3", 0.1)
    model, result = OdeModel(campaign, shots), fit(campaign, shots)

    def residuals(values):
        found = model.readings(values[:, None], method="DOP853", rtol=1e-11, atol=1e-11)
        return (found[:, 0] - model.data).ravel()

    theirs = least_squares(residuals, true_values(campaign), x_scale="jac", xtol=1e-13).x
    assert np.abs((result.values - theirs) / np.sqrt(result.covariance.diagonal())).max() < 0.02


def test_intervals_cover_on_random_networks():
    found = []
    for seed in range(8):
        campaign = random_campaign(seed, 6, shots=20)
        result = fit(campaign, run_design(campaign))
        assert not [warning for warning in result.warnings if "hardly separate" not in warning]
        found += list(pulls(campaign, result))
    assert 0.89 < np.mean(np.abs(found) < 1.96) < 0.995


@pytest.mark.parametrize("seed", range(3))
def test_shots_from_any_initial_conditions(acquired, seed):
    campaign, _ = acquired("diamond")
    result = fit(campaign, fire(campaign, anywhere(campaign, 60, 1.0, seed), seed=seed))
    assert np.abs(pulls(campaign, result)).max() < 4
    assert result.warnings == ()


def test_each_sensor_is_weighted_by_its_own_noise(acquired):
    campaign = acquired("path3")[0].with_settings({"network.measured": ["2", "3"]})
    plans = anywhere(campaign, 60, 1.0)
    quiet, loud = (fire(campaign, plans, seed=1, noise=noise) for noise in (1e-4, 1e-1))
    shots = [
        replace(a, traces={"2": a.traces["2"], "3": b.traces["3"]})
        for a, b in zip(quiet, loud, strict=True)
    ]
    result = fit(campaign, shots)
    assert result.noise == pytest.approx({"2": 1e-4, "3": 1e-1}, rel=0.1)
    assert np.abs(pulls(campaign, result)).max() < 4


def test_the_units_do_not_matter(acquired):
    campaign, shots = acquired("path3")
    size, time = 1e-4, 1e-3
    scaled = [
        replace(
            shot,
            pulses={node: Pulse(size * pulse.area) for node, pulse in shot.pulses.items()},
            traces={
                node: replace(trace, times=time * trace.times, values=size * trace.values)
                for node, trace in shot.traces.items()
            },
        )
        for shot in shots
    ]
    factors = np.tile(size ** np.arange(4) * time, 2)
    expected = fit(campaign, shots)
    assert fit(campaign, scaled).values * factors == pytest.approx(expected.values, abs=1e-6)


def test_an_interim_fit_marks_what_is_not_yet_excited(acquired):
    campaign, shots = acquired("path3")
    early = fit(campaign, shots[:20], interim=True)
    assert early.edges["2 -> 3"].terms["x"].value == pytest.approx(-1, abs=0.01)
    assert early.edges["1 -> 2"].terms["x"] == (0, np.inf)
    later = fit(campaign, shots, start=early.values, interim=True)
    final = fit(campaign, shots)
    assert (np.abs(later.values - final.values) < 0.2 * final.covariance.diagonal() ** 0.5).all()


def test_condensed_shots_say_nearly_as_much(acquired):
    settings = {"experiment.samples": 1000, "experiment.interval": 0.002}
    campaign = acquired("path3")[0].with_settings(settings)
    shots = fire(campaign, anywhere(campaign, 20, 1.0), seed=2)
    whole, brief = fit(campaign, shots), fit(campaign, [condense(shot, 50) for shot in shots])
    assert np.abs(pulls(campaign, brief)).max() < 4
    assert brief.covariance.diagonal() == pytest.approx(whole.covariance.diagonal(), rel=0.2)


def test_the_result_is_a_model(acquired):
    campaign, shots = acquired("path3")
    result, x, times = fit(campaign, shots), np.linspace(-1, 1, 5), np.linspace(0, 1, 4)
    edge, truth = result.edges["1 -> 2"], -2 * x + 1.25 * x**2
    assert edge(x) == pytest.approx(truth, abs=1e-4)
    low, high = edge.band(x, 0.9999)
    assert ((low <= truth) & (truth <= high) & (high - low < 1e-3)).all()
    assert float(edge.sympy().subs(sympy.Symbol("x"), 0.5)) == pytest.approx(edge(0.5))
    assert "x^{2}" in edge.latex()
    starts = [shot.pulses["1"].area for shot in shots if "1" in shot.pulses]
    assert edge.seen == pytest.approx((min(starts), max(starts)))
    expected = true_states(campaign, [ShotPlan({"1": 0.5, "3": 0.1})], times)[0, 2]
    assert result.simulate({"1": 0.5, "3": 0.1}, times)["3"] == pytest.approx(expected, abs=1e-4)
    others = fire(campaign, anywhere(campaign, 50, 0.5), seed=9)
    assert score(result, others).rmse == pytest.approx(1e-3, rel=0.1)
    with pytest.raises(InputError, match="no node"):
        result.simulate({"9": 1.0}, times)


def test_too_little_data_is_refused(acquired):
    campaign, shots = acquired("path3")
    with pytest.raises(InputError, match="4 usable samples for 8 unknowns"):
        fit(campaign, [condense(shots[0], 5)])
    with pytest.raises(InputError, match="No shot excites"):
        fit(campaign, [replace(shot, pulses={}) for shot in shots])


def test_an_interim_fit_learns_a_fast_edge_from_its_first_tiny_shots(acquired):
    campaign = acquired("path3")[0].with_settings({"experiment.interval": 5})
    plans = [ShotPlan({"2": x}) for x in np.linspace(-0.06, 0.06, 15)]
    plans += [ShotPlan({"1": 4e-4, "2": -0.003}), ShotPlan({"1": -1e-4, "2": 0.03})]
    shots = fire(campaign, plans, seed=1)
    early = fit(campaign, shots[:15], interim=True)
    result = fit(campaign, shots, start=early.values, interim=True)
    assert not result.left_out
    assert result.edges["1 -> 2"].terms["x"].value == pytest.approx(-2, abs=0.05)
