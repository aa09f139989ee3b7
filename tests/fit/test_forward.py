import numpy as np
import pytest
from scipy.special import lambertw

from benchmarks.reference import random_campaign, true_states, true_values
from labnet.campaign import Campaign
from labnet.identification.likelihood.noise import WhiteNoise
from labnet.identification.likelihood.problem import Problem
from labnet.model.imperfections import IDEAL, Imperfection, Prior
from labnet.model.parameters import Unknowns
from labnet.model.shot import HeldInput, Pulse, Shot, ShotPlan, Trace
from labnet.simulate.forward import propagate


def network(edges, dictionary, **more):
    return Campaign(network={"edges": edges, "dictionary": dictionary, **more}).model


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_follow_scipy(seed):
    campaign = random_campaign(seed, 7, pulse=0.1 * (seed % 2))
    nodes, times = campaign.model.nodes, np.linspace(0, 1, 7)
    impulses, steps = np.random.default_rng(seed).uniform(-0.6, 0.6, (2, 4, 7))
    plans = [
        ShotPlan(dict(zip(nodes, areas, strict=True)), dict(zip(nodes, levels, strict=True)))
        for areas, levels in zip(impulses, steps, strict=True)
    ]
    found = propagate(
        campaign.model, true_values(campaign), times,
        impulses=impulses, steps=steps, width=campaign.experiment.pulse,
    )  # fmt: skip
    assert found.states == pytest.approx(true_states(campaign, plans, times), abs=1e-8)


def test_a_tank_runs_empty_and_its_water_arrives():
    tanks = network(["a -> a", "a -> b"], ["sqrt(x)"])
    times, full = np.linspace(0, 8, 17), np.array([[1.0, 0], [0.3, 0]])
    found = propagate(tanks, np.array([-0.5, 0.5]), times, impulses=full, tolerance=1e-5).states
    left = np.maximum(np.sqrt(full[:, :1]) - times / 4, 0) ** 2
    assert found[:, 0] == pytest.approx(left, abs=2e-5)
    assert found[:, 1] == pytest.approx(full[:, :1] - left, abs=2e-5)


def test_a_tank_that_is_barely_fed_is_stable():
    tank, times = network(["a -> a"], ["sqrt(x)"]), np.array([5.0, 10.0])
    found = propagate(tank, np.array([-1.0]), times, steps=np.array([[1e-3]]), tolerance=1e-4)
    assert found.states[0, 0] == pytest.approx(1e-6, rel=1e-3)


def test_a_blow_up_is_not_a_number_and_spares_other_shots():
    runaway, starts = network(["a -> a"], ["x^2"]), np.array([[0.2], [2.0]])
    found = propagate(runaway, np.array([1.0]), [1.0], impulses=starts).states.ravel()
    assert found[0] == pytest.approx(0.25)
    assert not np.isfinite(found[1])


def test_pulse_aperture_and_imperfections_in_closed_form():
    times, aperture, width, area = np.array([0.1, 0.5, 1.0]), 0.1, 0.2, 0.8
    rig = {("gain", "a"): 1.1, ("leak", "a"): 0.3, ("bias", "b"): 0.02}
    rig |= {("sensor gain", "b"): 0.9, ("offset", "b"): 0.05, ("latency", "b"): 0.03}
    prior = Prior(tuple(Imperfection(*n) for n in rig), np.array([*rig.values()]), np.eye(6) * 1e-6)
    shot = Shot(0, {"a": Pulse(area, -width, width)}, {"b": Trace(times, 0 * times, aperture)})
    problem = Problem.of(network(["a -> b"], ["x"]), [shot], prior)

    problem.integrator.tolerances[:] = 1e-8
    level = 1.1 * area / width * -np.expm1(-0.3 * width) / 0.3
    decay = np.exp(-0.3 * (times + 0.03)) * np.sinh(0.15 * aperture) / (0.15 * aperture)
    passed = (1.1 * area - level * decay) / 0.3
    expected = 0.9 * (2 * passed + 0.02 * (times + 0.03 + width)) + 0.05
    assert problem.predict(problem.point(np.array([2.0]))) == pytest.approx(expected, abs=1e-6)


def test_every_column_of_the_jacobian_is_the_true_slope():
    edges = ["a -> a", "a -> b", "a -> c", "b -> c", "c -> c"]
    wide = network(edges, ["x", "tanh(k*x)"], parameters={"k": 1.5}, measured=["b", "c"])
    rng = np.random.default_rng(0)
    shots = [
        Shot(
            index,
            {"a": Pulse(0.7, -0.3 - index / 10, 0.2), "b": Pulse(np.nan), "c": Pulse(0.2)},
            {n: Trace(np.sort(rng.uniform(0.1, 2, 6)), np.zeros(6), 0.05) for n in "bc"},
            {"b": HeldInput(np.array([0.0, 0.8]), rng.normal(size=2))},
        )
        for index in range(2)
    ]
    names = tuple(Imperfection(kind, node) for kind in IDEAL for node in "abc")
    mean = np.array([IDEAL[name.kind] + 0.02 for name in names])
    problem = Problem.of(wide, shots, Prior(names, mean, np.eye(len(names))).within(wide))
    problem.integrator.tolerances[:] = 1e-12
    point = problem.point(np.append(rng.uniform(-1, 0.5, 10), 1.5))
    shift = 1e-5 * rng.normal(size=len(point.shared))
    above, below = (
        problem.predict(Unknowns(point.shared + sign * shift, point.own + sign * 1e-5))
        for sign in (1, -1)
    )
    blocks = problem.blocks(point, WhiteNoise(np.ones(1)))
    linear = np.hstack([b.matrix[:, :-1] @ np.append(shift, 1e-5)[b.columns] for b in blocks])
    assert linear == pytest.approx((above - below) / 2, rel=1e-4, abs=1e-11)


@pytest.mark.parametrize("constant", [0.02, 0.2, 0.8])
def test_saturable_elimination_does_not_jump_its_pole(constant):
    model, times = network(["a -> a"], ["x/(K + x)"], parameters={"K": 1.0}), np.linspace(0, 8, 17)
    states = propagate(model, np.array([-2, constant]), times, impulses=np.array([[5.0]])).states
    exact = constant * lambertw(5 / constant * np.exp((5 - 2 * times) / constant)).real
    assert states[0, 0] == pytest.approx(exact, abs=1e-6)
