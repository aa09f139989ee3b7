"""The compiled integrator against closed forms, the order conditions and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet

from labnet import Campaign
from labnet.identification.likelihood.problem import Problem
from labnet.model.formulas.expression import FUNCTIONS, parse
from labnet.model.network import Edge, Network
from labnet.model.shot import HeldInput, Pulse, Shot, Trace
from labnet.simulate.forward import propagate
from labnet.simulate.kernel.methods import method


def network(edges, dictionary, **more):
    return Campaign(network={"edges": edges, "dictionary": dictionary, **more}).model


@pytest.mark.parametrize(
    ("name", "order", "dense"),
    [("third", 3, 3), ("fifth", 5, 4), ("eighth", 8, 7), ("stiff", 4, 3)],
)
def test_each_method_has_its_order(name, order, dense):
    table = method(name)
    matrix = table.stages + table.gamma * np.diag(np.arange(len(table.stages)) > 0)
    weights, times = matrix[table.final], matrix.sum(axis=1)
    for power in range(order):
        assert weights @ times**power == pytest.approx(1 / (power + 1), abs=1e-12)
        chained = weights @ np.linalg.matrix_power(matrix, power).sum(axis=1)
        assert chained == pytest.approx(1 / np.prod(np.arange(1.0, power + 2)), abs=1e-12)
    for power in range(dense):
        expected = np.eye(len(table.dense))[power] / (power + 1)
        assert table.dense @ times**power == pytest.approx(expected, abs=1e-9)
    assert table.errors[0] @ np.vander(times, min(order, 5) - 1) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_is_numpys(name):
    term = parse(f"{name}(x, k)" if name in ("max", "min") else f"{name}(k*x)", ["k"])
    model, x = Network((Edge("a", "b", (term,)),), ("b",), {"k": 0.7}), np.linspace(0.05, 1.5, 11)
    found = propagate(
        model, np.array([2, 0.7]), [1.0], impulses=np.c_[x, 0 * x], sensitivities=True
    )
    assert found.states[:, 1, 0] == pytest.approx(2 * term(x, {"k": 0.7}))
    assert found.sensitivities[:, 1, 0, 1] == pytest.approx(2 * term.derivative("k")(x, {"k": 0.7}))


@given(st.lists(st.floats(-2, 6), min_size=3, max_size=3), st.sampled_from([1e-5, 1e-8]))
def test_linear_chains_of_any_stiffness_follow_the_matrix_exponential(decades, tolerance):
    chain, rates = (
        network(["a -> a", "b -> b", "c -> c", "a -> b", "b -> c"], ["x"]),
        10 ** np.round(decades, 2),
    )
    matrix, times = np.diag(-rates) + np.diag(rates[:2], -1), np.geomspace(1e-7, 100, 28)
    found = propagate(
        chain,
        np.r_[-rates, rates[:2]],
        times,
        impulses=np.eye(3)[:1],
        tolerance=tolerance,
        sensitivities=True,
    )
    exact = np.array([expm(matrix * time)[:, 0] for time in times]).T
    slope = np.array([expm_frechet(matrix * t, np.diag([0, t, 0]))[1][:, 0] for t in times]).T
    assert found.accurate.all()
    assert (
        np.abs(found.states[0] - exact) <= 3 * tolerance * exact.max(axis=1, keepdims=True)
    ).all()
    assert found.sensitivities[0, ..., 1] == pytest.approx(slope, abs=3e-3 * np.abs(slope).max())


def test_a_tank_under_a_vanishing_feed_loses_no_water():
    linear = {"a -> a": ["x"], "a -> b": ["x"]}
    tanks = network(["a -> a", "a -> b", "b -> b", "b -> c"], ["sqrt(x)"], dictionaries=linear)
    found = propagate(
        tanks, np.array([-1, 1, -1, 1.0]), np.linspace(0, 40, 9), impulses=np.eye(3)[:1]
    )
    assert found.states[0].sum(axis=0) == pytest.approx(1, abs=1e-7)


def test_a_shot_does_not_depend_on_the_shots_beside_it():
    model = network(["a -> a", "a -> b", "b -> b"], ["sqrt(x)", "x^2"])
    values, times = np.array([-1, -0.2, 0.5, 0.1, -300, 0]), np.linspace(0, 5, 7)
    starts = np.random.default_rng(0).uniform(0.1, 3, (11, 2))
    together = propagate(model, values, times, impulses=starts, tolerance=1e-3).states
    for row in (0, 7, 10):
        alone = propagate(model, values, times, impulses=starts[[row]], tolerance=1e-3).states
        assert (alone[0] == together[row]).all()


def test_doses_a_held_input_and_overlapping_apertures_follow_scipy():
    times, aperture = np.linspace(0, 3, 13), 0.6
    held = HeldInput(np.array([0.5, 1.7]), np.array([0.4, -0.3]))
    doses = (Pulse(0.5, 1.0), Pulse(1.0, 1.2, 1.0), Pulse(0.3, 2.0, 0.5))
    shot = Shot(
        0,
        {"a": Pulse(1.0)},
        {"a": Trace(times, 0 * times, aperture)},
        {"a": held},
        doses={"a": doses},
    )
    problem = Problem.of(network(["a -> a"], ["x^3"]), [shot])
    problem.integrator.tolerances[:] = 1e-10

    def rate(t, y):
        pulses = (1.2 < t < 2.2) + 0.6 * (2 < t < 2.5)
        return [-(y[0] ** 3) + pulses + 0.4 * (t > 0.5) - 0.7 * (t > 1.7), y[0]]

    options = {"dense_output": True, "rtol": 1e-12, "atol": 1e-12}
    first = solve_ivp(rate, (0, 1), [1, 0], **options)
    second = solve_ivp(rate, (1, 4), first.y[:, -1] + [0.5, 0], **options)

    def area(t):
        return np.where(t < 1, first.sol(t.clip(0, 1))[1], second.sol(t.clip(1, 4))[1])

    means = (area(times + aperture / 2) - area(times - aperture / 2)) / aperture
    assert problem.predict(problem.point(np.array([-1.0]))) == pytest.approx(means, abs=1e-7)


def test_the_times_may_come_in_any_order():
    times = np.array([2.0, 0.0, 1.0, 2.0])
    found = propagate(
        network(["a -> a"], ["x"]),
        np.array([-1.0]),
        times,
        impulses=np.ones((1, 1)),
        sensitivities=True,
    )
    assert found.states[0, 0] == pytest.approx(np.exp(-times))
    assert found.sensitivities[0, 0, :, 0] == pytest.approx(times * np.exp(-times))
