from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import savgol_coeffs

from benchmarks.reference import fire, random_campaign, run_design, true_values
from labnet.campaign import Campaign
from labnet.campaign.calibration import Calibration
from labnet.errors import InputError
from labnet.identification.derivative.filter import differentiate
from labnet.identification.derivative.method import fit_derivatives
from labnet.identification.derivative.taylor import time_derivative
from labnet.model.imperfections import Imperfection
from labnet.model.shot import HeldInput, Pulse, ShotPlan, Trace

FINE = {"experiment.interval": 0.01, "experiment.samples": 20, "derivatives": {"degree": 10}}


@pytest.fixture(scope="module")
def path(examples):
    campaign = Campaign.load(examples / "path3.toml", overrides=["simulation.noise=0"])
    return campaign, run_design(campaign)


def error(campaign, shots, **options):
    values = fit_derivatives(campaign, shots, **options).values
    return np.sqrt(np.mean((values - true_values(campaign)) ** 2))


def with_sink(shots, change):
    return [replace(shot, traces={"3": change(shot.traces["3"])}) for shot in shots]


def test_taylor_propagation_matches_symbolic_differentiation():
    edges = ["1 -> 2", "2 -> 3", "1 -> 3", "3 -> 4"]
    network = Campaign(network={"edges": edges, "dictionary": ["x^2", "sin(x)"]}).model
    x, c = sympy.symbols("x1:5"), sympy.symbols("c:8")
    rates = [0.3, -0.2 * x[1], 0, 0]
    for at, edge in enumerate(network.edges):
        tail = x[int(edge.tail) - 1]
        rates[int(edge.head) - 1] += c[2 * at] * tail**2 + c[2 * at + 1] * sympy.sin(tail)
    wanted = x[3]
    for _ in range(4):
        wanted = sum(wanted.diff(node) * rate for node, rate in zip(x, rates, strict=True))
    values, start = np.linspace(-1, 1.3, 8), np.array([0.4, -0.7, 0.9, 0.1])
    exact = sympy.lambdify([c, x], wanted)
    rig = {Imperfection("bias", "1"): 0.3, Imperfection("leak", "2"): 0.2}
    found, gradient = time_derivative(network, values, start[None], "4", 4, rig)
    assert found[0] == pytest.approx(exact(values, start))
    assert gradient[0] == pytest.approx(
        [exact(values + 1e-20j * e, start).imag * 1e20 for e in np.eye(8)]
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_filter_is_savitzky_golay_at_the_first_sample(order):
    trace = Trace(0.4 * np.arange(15), np.random.default_rng(0).normal(size=15))
    wanted = savgol_coeffs(10, 5, deriv=order, delta=0.4, pos=0, use="dot") @ trace.values[:10]
    assert differentiate([trace], order, 10, 5).values[0] == pytest.approx(wanted)


@pytest.mark.parametrize("name", ["path3", "diamond"])
@pytest.mark.parametrize("filtering", [{}, {"derivatives": None}])
def test_the_papers_examples_are_exact_without_noise(examples, name, filtering):
    campaign = Campaign.load(examples / f"{name}.toml", overrides=["simulation.noise=0"])
    campaign = campaign.with_settings(filtering)
    assert error(campaign, run_design(campaign)) < 1e-8


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(3, 8))
def test_random_dags_are_recovered_without_noise(seed, nodes):
    campaign = random_campaign(seed, nodes, noise=0.0, shots=20).with_settings(FINE)
    assert error(campaign, run_design(campaign)) < 1e-3


@pytest.mark.parametrize("staged", [True, False])
def test_the_errors_are_true_and_carry_over_from_earlier_stages(path, staged):
    # Few shots in the first stage make its error the larger part of the second's.
    campaign, shots = path
    shots = shots[:7] + shots[50:] if staged else shots[50:]
    random, scores = np.random.default_rng(0), []
    for _ in range(60):
        noisy = with_sink(shots, lambda t: Trace(t.times, random.normal(t.values, 1e-4)))
        values, stderr = np.transpose(fit_derivatives(campaign, noisy).estimates)
        scores.append((values - true_values(campaign)) / stderr)
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=0.3)


def test_shots_from_anywhere_at_uneven_times_with_gaps(examples):
    campaign = Campaign.load(examples / "diamond.toml").with_settings({"experiment.samples": 16})
    random = np.random.default_rng(0)
    plans = [ShotPlan(dict(zip("1234", x, strict=True))) for x in random.uniform(-1, 1, (40, 4))]
    shots = fire(campaign, plans, seed=0, noise=0)
    for shot in shots:
        shot.traces["4"].values[random.choice(16, 7, replace=False)] = np.nan
    shots[0].traces["4"].values[3:] = np.nan
    assert error(campaign, [*shots, replace(shots[1], traces={})]) < 1e-6


def test_stage_labels_change_nothing(path):
    campaign, shots = path
    bare = [replace(shot, stage=None) for shot in shots]
    assert np.array_equal(*(fit_derivatives(campaign, s).values for s in (shots, bare)))


def test_pulses_with_a_width(path):
    campaign = path[0].with_settings({"experiment.pulse": 0.05, "experiment.shots": 15})
    assert error(campaign, run_design(campaign)) < 1e-5


def test_an_aperture_is_averaged_over():
    times = 0.1 + 0.2 * np.arange(8)
    means = np.diff(np.append(times - 0.1, 1.6) ** 4 / 4 + np.append(times - 0.1, 1.6) ** 2) / 0.2
    assert differentiate([Trace(times, means, 0.2)], 1, 8, 3).values[0] == pytest.approx(2)


def test_a_calibration_is_applied_and_its_error_counted(path):
    campaign, shots = path
    shots = with_sink(shots, lambda t: Trace(t.times[1:] - 0.1, 0.9 * t.values[1:] + 0.2))
    shots = [
        replace(s, pulses=s.pulses | {"1": Pulse(s.pulses["1"].area / 1.1)}) if s.stage else s
        for s in shots
    ]
    sensor = {"gain": {"value": 0.9}, "offset": {"value": 0.2}, "latency": {"value": 0.1}}
    calibration = Calibration(
        nodes={"1": {"gain": {"value": 1.1, "stderr": 0.011}}}, sensors={"3": sensor}
    )
    assert error(campaign, shots, calibration=calibration) < 1e-8
    terms = fit_derivatives(campaign, shots, calibration=calibration).edges["1 -> 2"].terms
    assert [terms["x"].stderr, terms["x^2"].stderr] == pytest.approx([0.02, 0.025], rel=1e-3)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"derivatives.degree": 2}, "follow the samples"),
        ({"network.dictionary": ["x", "x^2"]}, "dictionary may lack a term"),
    ],
)
def test_a_poor_filter_or_dictionary_is_reported(path, change, warning):
    campaign, shots = path
    assert not fit_derivatives(campaign, shots).warnings
    assert warning in " ".join(fit_derivatives(campaign.with_settings(change), shots).warnings)


@pytest.mark.parametrize(
    ("change", "shot", "reason"),
    [
        ({"network.edges": ["1 -> 2", "2 -> 3", "2 -> 2"]}, {}, "self-loop"),
        ({"network.dictionary": ["abs(x)"]}, {}, "kink"),
        ({"network.dictionary": ["tanh(k*x)"], "network.parameters.k": 1}, {}, "inside a term"),
        ({"derivatives.degree": 1}, {}, "derivatives.degree"),
        ({}, {"pulses": {"2": Pulse(np.nan)}}, "unknown initial states"),
        ({}, {"inputs": {"2": HeldInput(np.zeros(1), np.ones(1))}}, "held inputs"),
    ],
)
def test_it_says_what_it_cannot_do(path, change, shot, reason):
    campaign, shots = path
    with pytest.raises(InputError, match=f"{reason}.*--method trajectory"):
        fit_derivatives(campaign.with_settings(change), [*shots, replace(shots[0], **shot)])


def test_an_unfinished_run_names_the_edge_without_shots(path):
    with pytest.raises(InputError, match=r'Too few shots.*"1 -> 2"'):
        fit_derivatives(path[0], path[1][:52])
