"""Spikes, rounding and uneven noise, on data from closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.identification.fit import fit
from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.survey import survey
from labnet.identification.prediction import score
from labnet.identification.screening import spikes
from labnet.identification.screening.rails import at_rails
from labnet.model.shot import HeldInput, Pulse, Shot, Trace

PATH = Campaign(network={"edges": ["a -> b", "b -> c"], "dictionary": ["x"]}).with_settings(
    {"network.dictionaries": {"b -> c": ["x", "x^2"]}}
)
DECAY = Campaign(network={"edges": ["a -> a"], "dictionary": ["x"]})
TRUTH = np.array([0.8, -1.0, 0.4])


def path_shots(count, samples, spoil, size=1.0, higher=0.0):
    """`spoil(values, shot number, rng)` gives the readings. `higher` adds x^6 to "b -> c"."""
    rng, t, shots = np.random.default_rng(0), np.linspace(0, 2, samples), []
    for k, (a, b) in enumerate(rng.uniform(-size, size, (count, 2))):
        c = sum(
            weight * ((b + 0.8 * a * t) ** n - b**n) / (n * 0.8 * a)
            for n, weight in ((2, -1.0), (3, 0.4), (7, higher))
        )
        shots.append(Shot(k, {"a": Pulse(a), "b": Pulse(b)}, {"c": Trace(t, spoil(c, k, rng))}))
    return shots


def noisy(values, _, rng):
    return values + rng.normal(0, 1e-3, len(values))


def pulls(result):
    return (result.values - TRUTH) / result.covariance.diagonal() ** 0.5


@pytest.mark.parametrize(
    ("at", "spike"), [([7], 0.05), ([0, 29], 3.0), ([4, 5], 1e6), (list(range(9, 19)), 9.9e37)]
)
def test_wild_samples_in_few_shots_count_as_missing(at, spike):
    def shots(added):
        marked = np.isin(np.arange(30), at)
        return path_shots(
            3, 30, lambda y, k, g: noisy(y, k, g) + np.where(marked & (k == 1), added, 0)
        )

    result, clean = fit(PATH, shots(spike)), fit(PATH, shots(np.nan))
    assert result.values == pytest.approx(clean.values, abs=1e-6)
    assert {index: left["c"].tolist() for index, left in result.left_out.items()} == {1: at}
    assert [warning.split(":")[0].rstrip("s") for warning in result.warnings] == [
        f"Left out {len(at)} outlying sample"
    ]


def test_the_first_sample_of_a_fast_decay_is_no_spike():
    times = np.arange(12.0)
    values = 100 * np.exp(-4 * times) + np.random.default_rng(0).normal(0, 0.1, 12)
    result = fit(DECAY, [Shot(0, {"a": Pulse(np.nan)}, {"a": Trace(times, values)})])
    assert result.left_out == {}
    assert result.values == pytest.approx([-4], abs=0.2)


@pytest.mark.parametrize("digits", [3, 6])
def test_rounding_to_significant_digits_is_neither_misfit_nor_outliers(digits):
    shots = path_shots(40, 12, lambda y, *_: np.array([float(f"{v:.{digits}g}") for v in y]))
    result = fit(PATH, shots)
    assert result.warnings == ()
    assert np.abs(pulls(result)).max() < 4


def test_uneven_noise_that_is_taken_as_even_still_gets_its_true_errors():
    times, rng = np.linspace(0, 1, 3000), np.random.default_rng(0)
    sigma = 0.01 * times**4
    trace = Trace(times, 0.7 * times + sigma * rng.normal(size=3000))
    edge = Campaign(network={"edges": ["a -> b"], "dictionary": ["x"]}, noise={"shared": True})
    result = fit(edge, [Shot(0, {"a": Pulse(1.0)}, {"b": trace})])
    exact = np.linalg.norm(times * sigma) / (times @ times)
    assert result.estimates[0].stderr == pytest.approx(exact, rel=0.1)
    assert result.left_out == {}
    assert [warning[:31] for warning in result.warnings] == ['The noise of "b" varies in size']


def test_the_largest_shots_are_no_outliers_for_being_the_noisiest():
    shots = path_shots(40, 12, lambda y, _, rng: y + (1e-3 + 0.02 * abs(y)) * rng.normal(size=12))
    result = fit(PATH, shots)
    assert result.left_out == {}
    assert np.abs(pulls(result)).max() < 3


def test_a_term_that_only_the_largest_shots_show_is_blamed_on_its_edge():
    result = fit(PATH, path_shots(60, 10, noisy, higher=2e-4))
    assert result.left_out
    assert 'cannot describe the edge "b -> c"' in result.warnings[0]


@pytest.mark.parametrize(
    "record",
    [
        lambda y: np.repeat(y[::5], 5),
        lambda y: np.array([float(f"{value:.2g}") for value in y]),
    ],
    ids=["a logger faster than its sensor", "a peak rounded flat"],
)
def test_repeated_readings_are_no_rail(record):
    times = np.arange(500.0)
    values = 12 * np.sin(times / 170) ** 2 + np.random.default_rng(0).normal(0, 0.05, 500)
    data = Observations.of([Shot(0, {}, {"a": Trace(times, record(values))})], ["a"])
    assert not at_rails(data, [survey(data, 0)]).any()


def test_a_node_that_settles_is_no_rail():
    times = np.arange(200.0)
    trace = Trace(times, np.round(100 * (1 - np.exp(-0.9 * times)), 3))
    shot = Shot(0, {}, {"a": trace}, {"a": HeldInput(np.zeros(1), np.array([90.0]))})
    result = fit(DECAY, [shot])
    assert (result.rails, result.warnings) == ({}, ())
    assert result.values == pytest.approx([-0.9], abs=1e-5)


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        (Trace(np.arange(9.0), np.zeros(9)), "Every reading is exactly 0"),
        (Trace(np.zeros(9), np.arange(9.0)), "Every sample is at t = 0"),
        (Trace(np.arange(9.0), np.ones(9), flags={"clipped": np.arange(9)}), r"\(clipped\)"),
    ],
)
def test_samples_that_say_nothing_are_refused_with_their_cause(trace, message):
    with pytest.raises(InputError, match=message):
        fit(DECAY, [Shot(0, {"a": Pulse(1.0)}, {"a": trace})])


def test_a_valley_with_no_lowest_point_is_a_warning():
    # x and tanh(k*x) make x^3 only in the limit of k = 0, with endless coefficients.
    network = {"edges": ["a -> b"], "dictionary": ["x", "tanh(k*x)"], "parameters": {"k": 2.0}}
    times, rng = np.arange(4.0), np.random.default_rng(0)
    shots = [
        Shot(
            k, {"a": Pulse(x)}, {"b": Trace(times, (x**3 + x**5) * times + rng.normal(0, 1e-3, 4))}
        )
        for k, x in enumerate(np.linspace(-0.3, 0.3, 20))
    ]
    result = fit(Campaign(network=network), shots)
    assert result.converged
    assert any("separate" in warning for warning in result.warnings)
    assert result.edges["a->b"](0.2) == pytest.approx(0.2**3 + 0.2**5, abs=1e-3)


def test_scoring_warns_beyond_the_fitted_range_and_skips_overloads():
    shots = path_shots(25, 10, noisy)
    result = fit(PATH, shots)
    assert score(result, shots).warnings == ()
    assert 'take "a" from' in score(result, path_shots(25, 10, noisy, size=2.0)).warnings[0]
    trace = shots[0].traces["c"]
    trace = replace(trace, values=np.where(trace.times == 2, 9.9e37, trace.values))
    scored = score(result, [replace(shots[0], traces={"c": trace}), *shots[1:]])
    assert (scored.samples, scored.rmse) == (249, pytest.approx(1e-3, rel=0.15))
    assert "overload" in scored.warnings[0]


@pytest.mark.parametrize("length", [2, 5, 9, 40])
def test_many_large_readings_hide_no_spike(length, monkeypatch):
    random, times = np.random.default_rng(length), np.arange(float(length))
    traces = [Trace(times, values) for values in random.lognormal(3, 3, (4000 // length, length))]
    data = Observations.of([Shot(at, {}, {"1": trace}) for at, trace in enumerate(traces)], ["1"])
    quickly = spikes._isolated(data, data.values, 3.0, np.ones(1))
    monkeypatch.setattr(spikes, "_MANY", np.inf)
    assert quickly.any()
    assert np.array_equal(quickly, spikes._isolated(data, data.values, 3.0, np.ones(1)))
