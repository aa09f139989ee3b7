"""The noise that a fit finds or is told of, against dense generalised least squares."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.noisy_rig import HUM_FREQUENCY, MEMORY, SIZES, NoisyRig, networks
from labnet.campaign import Campaign
from labnet.identification.diagnostics.scores import Scores
from labnet.identification.fit import fit
from labnet.identification.likelihood.noise import SensorNoise
from labnet.identification.likelihood.observations import Observations
from labnet.identification.noise_source import NoiseSource
from labnet.identification.prediction import predict_shots
from labnet.model.shot import HeldInput, Pulse, Shot, Trace

PATH = networks()["path"]
DECAY = Campaign(network={"edges": ["c -> c"], "dictionary": ["x"]})
LINE = Campaign(network={"edges": ["a -> b"], "dictionary": ["x"]})


def errors(result):
    return np.sqrt(result.covariance.diagonal())


@pytest.mark.parametrize(
    "kind", ["offset", "dose", "reset", "hum", "correlated", "proportional", "timing"]
)
def test_each_kind_is_found_sized_and_allowed_for(kind):
    rig = NoisyRig(PATH, [kind], count=60)
    result = fit(PATH, rig.shots(0))
    found = [source for source in result.noise_model if source.kind == kind]
    assert np.median([source.size for source in found]) == pytest.approx(SIZES[kind], rel=0.35)
    assert errors(result) == pytest.approx(np.sqrt(rig.bound().diagonal()), rel=0.35)
    assert np.abs((result.values - rig.truth) / errors(result)).max() < 4.5
    assert (result.warnings, result.left_out) == ((), {})
    assert found[0].frequency in (None, pytest.approx(HUM_FREQUENCY, rel=1e-3))
    assert found[0].time in (None, pytest.approx(MEMORY, rel=0.4))


def test_white_noise_is_left_white():
    result = fit(PATH, NoisyRig(PATH, []).shots(0))
    assert result.to_dict()["noise_model"] == [
        {"kind": "white", "node": "3", "size": pytest.approx(1e-3, rel=0.05)}
    ]


def test_the_cost_of_a_source_is_what_removing_it_would_gain():
    rig = NoisyRig(PATH, ["dose"], count=60)
    result = pickle.loads(pickle.dumps(fit(PATH, rig.shots(0))))
    gains = rig.bound().diagonal() / NoisyRig(PATH, [], count=60).bound().diagonal()
    assert result.noise_model[1].cost == pytest.approx(np.exp(np.log(gains).mean() / 2), rel=0.25)
    assert "the varying pulses cost most: a factor of" in str(result)


def test_a_term_too_small_to_stand_out_of_the_scatter_is_still_blamed():
    truth = PATH.with_settings({"simulation.edges.'2 -> 3'": "-x + 0.7*x^2 - 0.6*x^3 + 0.01*x^4"})
    shots = NoisyRig(truth, ["offset", "dose", "hum"]).shots(0)
    result = fit(truth.with_settings({"network.dictionary": ["x", "x^2", "x^3"]}), shots)
    assert 'cannot describe the edge "2 -> 3"' in result.warnings[0]
    assert "dose" in {source.kind for source in result.noise_model}
    assert fit(truth, shots).warnings == ()


def test_a_failed_reset_is_left_out_from_among_resets_that_vary():
    shots = NoisyRig(PATH, ["reset"], count=60).shots(0)
    trace = shots[7].traces["3"]
    shots[7] = replace(shots[7], traces={"3": replace(trace, values=trace.values + 0.3)})
    assert list(fit(PATH, shots).left_out) == [7]


def test_stated_sizes_are_used_as_they_are():
    rig = NoisyRig(PATH, ["dose"], count=6)
    stated = PATH.with_settings({"noise.dose": 0.01, "noise.white": 1e-3})
    result = fit(stated, rig.shots(0))
    assert errors(result) == pytest.approx(np.sqrt(rig.bound().diagonal()), rel=0.15)
    assert {source.kind: source.size for source in result.noise_model} == pytest.approx(
        {"white": 1e-3, "dose": 0.01}
    )


def test_a_kind_can_be_ruled_out():
    result = fit(
        PATH.with_settings({"noise.hum": False}), NoisyRig(PATH, ["hum"], count=20).shots(0)
    )
    assert "hum" not in {source.kind for source in result.noise_model}


def test_an_interim_fit_goes_on_from_the_noise_that_was_found():
    shots = (rig := NoisyRig(PATH, ["offset", "hum"], count=40)).shots(1)
    first = fit(PATH, shots[:20], noise_model=(), interim=True)
    second = fit(PATH, shots, start=first.values, noise_model=first.noise_model, interim=True)
    assert errors(second) == pytest.approx(np.sqrt(rig.bound().diagonal()), rel=0.2)


@pytest.mark.parametrize("understated", [1, 3])
def test_an_sd_column_weights_the_samples_and_is_checked(understated):
    times, sd = np.linspace(0.1, 1, 200), np.geomspace(0.1, 1e-3, 200)
    values = 0.7 * times + sd * np.random.default_rng(0).normal(size=200)
    result = fit(
        LINE, [Shot(0, {"a": Pulse(1.0)}, {"b": Trace(times, values, sd=sd / understated)})]
    )
    weights = times / sd**2
    assert result.values[0] == pytest.approx(weights @ values / (weights @ times), rel=1e-6)
    assert errors(result)[0] == pytest.approx((weights @ times) ** -0.5, rel=0.25)
    assert any("larger than is stated" in text for text in result.warnings) == (understated > 1)


def test_one_decay_with_noise_in_proportion_is_fitted_as_its_logarithm_would_be():
    times, rng = np.arange(0.5, 25, 0.5), np.random.default_rng(0)
    values = 10 * np.exp(-0.25 * times) * (1 + 0.1 * rng.normal(size=len(times)))
    result = fit(DECAY, [Shot(0, {"c": Pulse(10.0)}, {"c": Trace(times, values)})])
    assert errors(result)[0] == pytest.approx(0.1 / np.linalg.norm(times), rel=0.4)
    assert abs(result.values[0] + 0.25) < 4 * errors(result)[0]


def test_timing_that_the_computer_recorded_is_allowed_for():
    times, rng, width, jitter = np.linspace(0.1, 1, 10), np.random.default_rng(0), 0.1, 2e-3
    shots = []
    for index in range(6):
        on, off = np.array([-width, 0]) + rng.normal(0, jitter, 2)
        values = 0.7 * (off - on) / width * (times - (on + off) / 2) + rng.normal(0, 1e-5, 10)
        shots.append(
            Shot(index, {"a": Pulse(1.0, -width, width, jitter)}, {"b": Trace(times, values)})
        )
    result = fit(LINE, shots)
    assert errors(result)[0] == pytest.approx(0.7 * 2**0.5 * jitter / width / 6**0.5, rel=0.15)
    assert result.warnings == ()


@pytest.mark.parametrize(("second", "is_pooled"), [(0.01, True), (1e-5, False)])
def test_sensors_with_few_samples_share_a_level_unless_they_plainly_differ(second, is_pooled):
    times, rng = np.linspace(0.1, 1, 8), np.random.default_rng(0)
    fork = Campaign(network={"edges": ["a -> b", "a -> c"], "dictionary": ["x"]})
    traces = {
        node: Trace(times, times + rng.normal(0, sd, 8))
        for node, sd in (("b", 0.01), ("c", second))
    }
    result = fit(fork, [Shot(0, {"a": Pulse(1.0)}, traces)])
    assert (result.noise["b"] == result.noise["c"]) == is_pooled


@pytest.mark.parametrize("seed", range(4))
def test_the_filter_whitens_as_a_cholesky_factor_does(seed):
    rng = np.random.default_rng(seed)
    times = [np.sort(rng.uniform(0, 2, count)) for count in rng.integers(1, 12, 4)]
    traces = [Trace(each, rng.normal(size=len(each))) for each in times]
    data = Observations.of(
        [Shot(n, {}, dict(zip("ab", traces[2 * n :], strict=False))) for n in (0, 1)], "ab"
    )
    variances, slow, memories = rng.uniform(0.1, 2, len(data)), *rng.uniform(0.1, 2, (2, 2))
    covariance = np.diag(variances)
    for trace, each in enumerate(times):
        at = slice(*data.bounds[trace : trace + 2])
        covariance[at, at] += slow[trace % 2] * np.exp(
            -abs(each - each[:, None]) / memories[trace % 2]
        )
    noise, whitened = SensorNoise.of(data, variances, slow, memories), data.values[:, None].copy()
    noise.whiten(data, slice(None), whitened)
    assert whitened[:, 0] == pytest.approx(
        np.linalg.solve(np.linalg.cholesky(covariance), data.values)
    )
    assert noise.log_determinant(data) == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_a_decay_from_an_unknown_state_with_noise_in_proportion(case):
    rate, error = fit(*case("proportional-noise")).estimates[0]
    assert error < 0.003
    assert rate == pytest.approx(-0.25, abs=2 * error)


def test_no_scatter_is_put_at_a_node_that_no_sensor_can_see():
    cut = PATH.with_settings({"simulation.edges.'1 -> 2'": "0"})
    shots = NoisyRig(cut, ["dose"], count=20).shots(0)
    result = fit(cut, shots, noise_model=(), interim=True)
    assert max(source.size for source in result.noise_model) < 2


@pytest.mark.parametrize("is_noise", [True, False])
def test_reference_shots_tell_scatter_from_a_misfit_that_looks_like_it(is_noise):
    times, rng, shots = np.linspace(0.1, 1, 20), np.random.default_rng(0), []
    for index, area in enumerate([*rng.uniform(0.2, 1, 40), *[0.8] * 6]):
        # This misfit is a function of the pulse, but too rough for any terms to follow.
        error = rng.normal() if is_noise else 2**0.5 * np.sin(1e4 * area)
        trace = Trace(times, area * (1 + 0.01 * error) * times + rng.normal(0, 1e-4, 20))
        shots.append(
            Shot(
                index,
                {"a": Pulse(area)},
                {"b": trace},
                kind="design" if index < 40 else "reference",
            )
        )
    result = fit(LINE, shots)
    outcomes = {check.name: check.outcome for check in result.checks}
    assert outcomes["scatter of the reference shots"] == ("passed" if is_noise else "failed")
    assert ("their scatter is a misfit" in " ".join(result.warnings)) != is_noise


def test_a_node_that_runs_away_from_rest_is_given_no_scatter():
    """Node 1 settles at 1 or -1 in a moment, so at rest it would magnify any reset hugely."""
    network = {"edges": ["1 -> 1", "2 -> 3", "1 -> 3"], "dictionary": ["x"]}
    campaign = Campaign(network=network | {"functions": {"1 -> 1": "1e9*(x - x^3)"}})
    times, random, shots = np.linspace(0, 1, 30), np.random.default_rng(0), []
    for index, (first, second) in enumerate(random.uniform(-1, 1, (40, 2))):
        states = {"1": np.sign(first) * (index % 2), "2": second}
        values = (0.5 * states["1"] - second - random.normal(0, 0.01)) * times + random.normal(
            0, 1e-3, 30
        )
        pulses = {node: Pulse(x) for node, x in states.items() if x}
        shots.append(Shot(index, pulses, {"3": Trace(times, values + random.normal(0, 0.01))}))
    result = fit(campaign, shots)
    assert result.edges["2 -> 3"](1.0) == pytest.approx(-1, abs=0.02)
    assert {s.node for s in result.noise_model if s.kind == "reset"} == {"2"}


def test_a_prediction_can_follow_each_shots_scatter_but_not_a_fault():
    """y = a*t in closed form, with pulses that vary by 2% and an offset that moves by 0.02."""
    random, times = np.random.default_rng(0), np.linspace(0, 1, 41)
    campaign = Campaign(network={"edges": ["1 -> 2"], "dictionary": ["x"]})
    areas, errors = random.uniform(0.5, 1, 60), random.normal(0, 0.02, (2, 60))
    errors[0, 7] = 0.5
    true = np.outer(areas * (1 + errors[0]), times)
    read = true + errors[1, :, None] + random.normal(0, 1e-3, true.shape)
    shots = [Shot(n, {"1": Pulse(areas[n])}, {"2": Trace(times, read[n])}) for n in range(60)]
    result = fit(campaign, shots[:7] + shots[8:])
    shots[3].traces["2"].values[::2] = np.nan
    found = np.array([each["2"] for each in predict_shots(result, shots, with_scatter=True)])
    assert np.abs(np.delete(found - true, 7, axis=0)).max() < 3e-3
    assert found[7] == pytest.approx(result.predict(shots[7])["2"])


def test_a_column_that_the_fitted_ones_imitate_scores_nothing_by_its_rounding():
    hessian = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    score = Scores(hessian, np.array([0, 1e-3, 0.5]), np.array([0])).of(np.array([1, 2]))
    assert score.gain == pytest.approx(0.25) and score.sigmas < 1


def test_a_level_too_faint_to_show_its_scatter_is_taken_to_vary_as_the_pulses_do():
    random, times = np.random.default_rng(0), np.linspace(0, 1, 21)
    network = {"edges": ["1 -> 2"], "dictionary": ["x"]}
    campaign = Campaign(network=network, experiment={"excitation": "balanced"})
    areas, held = random.uniform(0.5, 1, 30), {"1": HeldInput(np.zeros(1), np.array([1e-4]))}
    read = np.outer(areas * random.normal(1, 0.01, 30), times) + 1e-4 * times**2 / 2
    read += random.normal(0, 1e-3, read.shape)
    shots = [Shot(n, {"1": Pulse(areas[n])}, {"2": Trace(times, read[n])}, held) for n in range(30)]
    earlier = [NoiseSource("dose", "1", 0.01), NoiseSource("level", "1", 0.5)]
    result = fit(campaign, shots, start=np.ones(1), noise_model=earlier)
    sizes = {source.kind: source.size for source in result.noise_model}
    assert sizes["level"] == pytest.approx(0.01, rel=0.5) and not result.warnings
