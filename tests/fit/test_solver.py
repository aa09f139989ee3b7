"""The solver on problems that are no networks, against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from labnet.identification.solver.equations import Block, NormalEquations
from labnet.identification.solver.levenberg_marquardt import Outcome, Tolerance, minimise
from labnet.model.parameters import Parameters, Unknowns


def flat(size, own=0):
    return Parameters.flat(Unknowns(np.ones(size), np.ones(own)))


def linearized(function, shots=1):
    """`function` gives the Jacobian of the predictions, and the residuals."""

    def linearize(point):
        jacobian, residuals = function(point)
        counts, columns = np.full(shots, len(residuals) // shots), np.arange(jacobian.shape[1])
        block = Block(slice(shots), slice(None), counts, columns, np.c_[jacobian, residuals])
        return NormalEquations.of([block], point, residuals)

    return linearize


def rosenbrock(point):
    x, y = point.shared
    return np.array([[2e3 * x, -1e3], [1, 0]]), np.array([1e3 * (y - x**2), 1 - x])


def test_a_narrow_curved_valley_is_followed_and_the_outcome_says_why_it_ended():
    start = Unknowns(np.array([-1.2, 1.0]), np.zeros((1, 0)))
    found = minimise(linearized(rosenbrock), start, flat(2), Tolerance(1e-14))
    assert (found.outcome, found.point.shared) == (Outcome.MINIMUM, pytest.approx([1, 1]))
    short = minimise(linearized(rosenbrock), start, flat(2), Tolerance(1e-14, iterations=1))
    assert short.outcome is Outcome.ITERATIONS
    lost = start._replace(shared=np.array([np.nan, 0]))
    assert (
        minimise(linearized(rosenbrock), lost, flat(2), Tolerance(1)).outcome is Outcome.NOT_FINITE
    )


@given(st.integers(0, 10**6))
def test_bounds_give_scipys_answer(seed):
    rng = np.random.default_rng(seed)
    matrix, data = rng.normal(size=(12, 5)) + rng.normal(size=(12, 1)), rng.normal(size=12)
    bounded = replace(flat(5), lower=np.full(5, -0.1), upper=np.full(5, 0.2))
    linearize = linearized(lambda point: (matrix, data - matrix @ point.shared))
    found = minimise(linearize, Unknowns(np.zeros(5), np.zeros((1, 0))), bounded, Tolerance(1e-14))
    assert found.point.shared == pytest.approx(
        lsq_linear(matrix, data, (-0.1, 0.2), "bvls").x, abs=1e-6
    )


def test_eliminating_each_shots_unknowns_is_generalised_least_squares():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(40, 3)), rng.normal(size=40)

    def with_offsets(point):
        return np.c_[matrix, np.ones(40)], data - matrix @ point.shared - point.own.repeat(5)

    prior = replace(flat(3, 1), own_precision=np.array([0.25]))
    start = Unknowns(np.zeros(3), np.zeros((8, 1)))
    found = minimise(linearized(with_offsets, 8), start, prior, Tolerance(1e-14))
    weights = np.linalg.inv(np.eye(40) + 4 * np.kron(np.eye(8), np.ones((5, 5))))
    covariance = np.linalg.inv(matrix.T @ weights @ matrix)
    assert found.point.shared == pytest.approx(covariance @ matrix.T @ weights @ data)
    assert found.equations.covariance(prior.free)[0] == pytest.approx(covariance)
