import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import curve_fit
from scipy.special import lambertw

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.table.reader import read_table
from labnet.identification.fit import fit
from labnet.identification.prediction import score
from labnet.model.shot import HeldInput, Pulse, Shot, Trace

TIMES = np.array([0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 5.1, 7.03, 9.05, 12.12, 24.37])


def campaign_of(edges, dictionary, **more):
    return Campaign(network={"edges": edges, "dictionary": dictionary, **more})


def bateman(t, drain, feed, clear):
    return 4.0 * feed * (np.exp(clear * t) - np.exp(drain * t)) / (clear - drain)


def agrees(result, values, covariance):
    assert result.values == pytest.approx(values, rel=1e-4)
    assert result.covariance.diagonal() ** 0.5 == pytest.approx(
        covariance.diagonal() ** 0.5, rel=1e-4
    )


def closed_form_fit(function, times, values, start):
    return curve_fit(
        function,
        times,
        values,
        start,
        method="trf",
        jac="3-point",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )


@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 3600.0), (2, 1e-3)])
def test_two_compartments_match_the_closed_form(seed, unit):
    truth, times = np.array([-1.5 - seed, 3.2 + seed, -0.08 * (1 + seed)]) / unit, TIMES * unit
    values = bateman(times, *truth) + np.random.default_rng(seed).normal(0, 0.3, len(times))
    shot = Shot(0, {"gut": Pulse(4.0)}, {"blood": Trace(times, values)})
    result = fit(campaign_of(["gut -> gut", "gut -> blood", "blood -> blood"], ["x"]), [shot])
    expected, covariance = closed_form_fit(bateman, TIMES, values, truth * unit)
    agrees(result, expected / unit, covariance / unit**2)
    assert any("Other values fit the data about as well" in w for w in result.warnings)


def test_of_two_rates_that_can_swap_the_one_that_conserves_matter_is_shown():
    times = np.array([0, 0.3, 0.63, 1.05, 2.02, 3.53, 5.02, 7.17, 8.8, 11.6, 24.43])
    values = bateman(times, -9, 18, -0.09) + 0.5 * np.array([0, -1, 2, 0, -1, -1, 0, -1, 0, 1, 0])
    shot = Shot(0, {"gut": Pulse(4.0)}, {"blood": Trace(times, values)})
    result = fit(campaign_of(["gut -> gut", "gut -> blood", "blood -> blood"], ["x"]), [shot])
    agrees(result, *closed_form_fit(bateman, times, values, (-9, 18, -0.09)))
    assert "Other values fit the data about as well" in result.warnings[0]


def test_three_measured_compartments_match_the_closed_form():
    edges, rng = ["a -> a", "a -> b", "b -> b", "b -> c", "c -> c"], np.random.default_rng(0)
    truth = np.array([-0.9, 0.7, -0.3, 0.25, -0.05])

    def states(_, aa, ab, bb, bc, cc):
        matrix = np.array([[aa, 0, 0], [ab, bb, 0], [0, bc, cc]])
        return np.array([expm(matrix * t)[:, 0] * 100 for t in TIMES]).T

    values = states(TIMES, *truth) + rng.normal(0, 1, (3, len(TIMES))) * [[1.0], [0.5], [0.2]]
    shot = Shot(
        0, {"a": Pulse(100.0)}, {n: Trace(TIMES, y) for n, y in zip("abc", values, strict=True)}
    )
    result = fit(campaign_of(edges, ["x"], measured=list("abc")), [shot])
    noise = np.array([[result.noise[node]] for node in "abc"])
    weighted = closed_form_fit(
        lambda *a: (states(*a) / noise).ravel(), TIMES, (values / noise).ravel(), truth
    )
    agrees(result, *weighted)


def test_a_fast_compartment_is_not_taken_for_its_sensors_noise():
    truth, times = np.array([-120, 118, -2.8, 2.2, -0.076]), np.r_[0, np.geomspace(0.006, 40, 11)]
    matrix = np.diag(truth[::2]) + np.diag(truth[1::2], -1)
    states = np.array([expm(matrix * t)[:, 0] for t in times]).T
    values = states + np.random.default_rng(0).normal(0, 0.01, states.shape)
    traces = {node: Trace(times, y) for node, y in zip("abc", values, strict=True)}
    edges = ["a -> a", "a -> b", "b -> b", "b -> c", "c -> c"]
    result = fit(
        campaign_of(edges, ["x"], measured=list("abc")), [Shot(0, {"a": Pulse(1.0)}, traces)]
    )
    assert result.values == pytest.approx(truth, rel=0.1)


def test_an_unknown_initial_state_matches_the_closed_form():
    values = 7 * np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))
    values[3] = np.nan
    result = fit(
        campaign_of(["a -> a"], ["x"]), [Shot(0, {"a": Pulse(np.nan)}, {"a": Trace(TIMES, values)})]
    )
    present = np.isfinite(values)
    expected, covariance = closed_form_fit(
        lambda t, k, a: a * np.exp(k * t), TIMES[present], values[present], (-0.3, 7)
    )
    agrees(result, expected[:1], covariance[:1, :1])
    assert result.initial_states[0]["a"] == pytest.approx(
        (expected[1], covariance[1, 1] ** 0.5), rel=1e-4
    )


def draining(seed, start, levels, unknown):
    """Two tanks under a pump that changes its level every 10 s, and a sample each second."""
    readings, state = [], start
    for level in levels:

        def rate(_, x, level=level):
            upper, lower = np.sqrt(np.maximum(x, 0))
            return [level - 0.3 * upper, 0.2 * upper - 0.25 * lower]

        path = solve_ivp(rate, (0, 10), state, t_eval=np.arange(11), rtol=1e-9, atol=1e-9).y
        readings, state = [*readings, *path[1, :-1]], path[:, -1]
    values = np.array(readings) + np.random.default_rng(seed).normal(0, 0.01, len(readings))
    return Shot(
        seed,
        {n: Pulse(np.nan if unknown else x) for n, x in zip(("up", "low"), start, strict=True)},
        {"low": Trace(np.arange(float(len(values))), values)},
        {"up": HeldInput(10.0 * np.arange(len(levels)), levels)},
    )


TANKS = campaign_of(["up -> up", "up -> low", "low -> low"], ["sqrt(x)"])


def pulls(result, truth):
    return np.abs(result.values - truth) / result.covariance.diagonal() ** 0.5


def test_a_hidden_tank_from_one_record_and_a_prediction_of_another():
    rng = np.random.default_rng(0)
    first = draining(0, [2.0, 1.0], rng.uniform(0.1, 0.8, 30), True)
    second = draining(1, [5.0, 0.5], rng.uniform(0.1, 0.8, 20), True)
    result = fit(TANKS, [first])
    assert pulls(result, [-0.3, 0.2, -0.25]).max() < 4
    assert result.initial_states[0]["up"].value == pytest.approx(2.0, abs=0.1)
    assert score(result, [second], warmup=20).rmse < 0.013
    assert np.std(result.predict(first)["low"] - first.traces["low"].values) < 0.011
    with pytest.raises(InputError, match="--warmup"):
        score(result, [second])


def test_tanks_that_run_empty():
    shots = [draining(k, [1.0 + k, 0.5 * (k % 2)], np.zeros(3), False) for k in range(4)]
    result = fit(TANKS, shots)
    assert pulls(result, [-0.3, 0.2, -0.25]).max() < 4
    assert result.converged


@pytest.mark.parametrize(
    ("term", "function", "guess"),
    [
        ("tanh(k*x)", lambda x: np.tanh(3 * x), 0.5),
        ("sin(k*x^3)", lambda x: np.sin(3 * x**3), 15.0),
        ("max(4*x - k, 0)", lambda x: max(4 * x - 3, 0), 15.0),
    ],
)
def test_an_unknown_inside_a_term(term, function, guess):
    times, rng = np.linspace(0, 2, 10), np.random.default_rng(0)
    shots = [
        Shot(
            k,
            {"a": Pulse(x)},
            {"b": Trace(times, 0.7 * function(x) * times + rng.normal(0, 1e-3, 10))},
        )
        for k, x in enumerate(rng.uniform(-1, 1, 25))
    ]
    result = fit(campaign_of(["a -> b"], [term], parameters={"k": guess}), shots)
    assert pulls(result, [0.7, 3.0]).max() < 4
    assert result.parameters["k"].stderr < 0.01


def test_saturable_elimination_from_a_constant_five_times_too_small():
    times = np.linspace(0, 4, 15)
    exact = 0.8 * lambertw(5 / 0.8 * np.exp((5 - 2 * times) / 0.8)).real
    trace = Trace(times, exact + np.random.default_rng(0).normal(0, 0.02, 15))
    campaign = campaign_of(["a -> a"], ["x/(K + x)"], parameters={"K": 0.16})
    result = fit(campaign, [Shot(0, {"a": Pulse(5.0)}, {"a": trace})])
    assert result.values == pytest.approx([-2, 0.8], rel=0.15)
    assert result.warnings == ()


def test_cascaded_tanks(examples, outside_data):
    campaign = Campaign.load(examples / "cascaded-tanks.toml")
    first, second = (
        read_table(outside_data / f"cascaded-tanks-{part}.csv", campaign).shots
        for part in ("estimation", "test")
    )
    assert score(fit(campaign, first), second, warmup=50).rmse < 0.30


def test_one_sample_at_the_end_of_each_pulse():
    areas = np.linspace(-1, 1, 10)
    shots = [
        Shot(k, {"a": Pulse(x, -0.5, 0.5)}, {"b": Trace(np.zeros(1), np.array([0.7 * x / 4]))})
        for k, x in enumerate(areas)
    ]
    result = fit(campaign_of(["a -> b"], ["x"]), shots)
    assert result.values == pytest.approx([0.7])
    assert result.predict(shots[0])["b"] == pytest.approx([-0.175])
