"""The trajectory fit against CasADi and SciPy, from the same start to the same optimum.

Each rival gets the loosest integration that still lands within a tenth of a standard error of the
optimum. CasADi's build time is not counted; labnet's arranging of the shots is.
"""

import time
from pathlib import Path

import casadi
import numpy as np
from scipy.optimize import least_squares

from benchmarks.reference import OdeModel, run_design, true_values
from labnet.campaign import Campaign
from labnet.identification.fit import fit
from labnet.identification.problem import Problem
from labnet.identification.scales import Sizes
from labnet.identification.solver import solve
from labnet.model.formulas.algebra import in_order

EXAMPLES = Path(__file__).parent.parent / "examples"
CASADI = {"add": casadi.plus, "multiply": casadi.times, "sin": casadi.sin}


def timed(function, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        answer = function()
        seconds.append(time.process_time() - began)
    return min(seconds), answer


def labnet_fit(campaign, shots, start):
    problem = Problem.of(campaign.model, shots)
    weights = np.full(problem.counts.shape, campaign.simulation.noise**-2)
    point, scales = problem.point(start), Sizes(problem).scales()
    while True:
        point = solve(problem, point, weights, scales, tolerance=1e-4).point
        if not problem.refine(point, weights, 0.01)[0]:
            return point.unknowns


def minimise(residuals, start, jacobian="2-point"):
    return least_squares(residuals, start, jacobian, x_scale="jac", ftol=1e-7, xtol=1e-10).x


def scipy_fit(model, tolerance):
    def residuals(values):
        found = model.readings(values[:, None], method="DOP853", rtol=tolerance, atol=tolerance)
        return (found[:, 0] - model.data).ravel()

    return lambda start: minimise(residuals, start)


def casadi_fit(model, steps):
    network, index = model.network, model.network.nodes.index
    state, values = casadi.SX.sym("x", len(network.nodes)), casadi.SX.sym("p", network.size)
    rates = casadi.SX.zeros(len(network.nodes))
    for edge in network.edges:
        built = {}
        for part in in_order([term.formula for term in edge.terms]):
            leaf = state[index(edge.tail)] if part.name else part.value
            arguments = [built[argument] for argument in part.arguments]
            built[part] = CASADI[part.operation](*arguments) if arguments else leaf
        for at, term in enumerate(edge.terms, network.slices[edge.name].start):
            rates[index(edge.head)] += values[at] * built[term.formula]
    rate, h = casadi.Function("rate", [state, values], [rates]), model.times[1] / steps
    now, readings = state, [state[model.measured]]
    for _ in model.times[1:]:
        for _ in range(steps):
            k1 = rate(now, values)
            k2 = rate(now + h / 2 * k1, values)
            k3 = rate(now + h / 2 * k2, values)
            now = now + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(now + h * k3, values))
        readings.append(now[model.measured])
    outputs = casadi.cse(casadi.vertcat(*readings))
    slopes = casadi.densify(casadi.jacobian(outputs, values).T)
    read, slope = (
        casadi.Function("shot", [state, values], [output]).map(model.start.shape[1])
        for output in (outputs, slopes)
    )
    start_states, data = casadi.DM(model.start), model.data.transpose(1, 2, 0).ravel()
    return lambda start: minimise(
        lambda p: read(start_states, p).full().T.ravel() - data,
        start,
        lambda p: slope(start_states, p).full().T,
    )


def compare(name):
    campaign = Campaign.load(EXAMPLES / f"{name}.toml")
    shots = run_design(campaign)
    whole, result = timed(lambda: fit(campaign, shots), 5)
    # The rivals know nothing of limits, so all three get only the shots that stayed within them.
    shots = [shot for shot in shots if shot.index not in result.left_out]
    result = fit(campaign, shots)
    errors = np.sqrt(result.covariance.diagonal())
    start = true_values(campaign) + np.random.default_rng(0).normal(0, 0.02, len(errors))

    def lands(values):
        return np.abs((values - result.values) / errors).max() < 0.1

    ours, values = timed(lambda: labnet_fit(campaign, shots, start), 15)
    assert lands(values)
    model = OdeModel(campaign, shots)
    print(f"{name}: labnet {1e3 * ours:.1f} ms; from nothing, with checks, {1e3 * whole:.0f} ms")
    for label, build, settings in (
        ("CasADi, RK4 steps a sample", casadi_fit, (1, 2, 3, 4, 6, 8, 12, 16)),
        ("SciPy, DOP853 to", scipy_fit, (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)),
    ):
        for setting in settings:
            rival = build(model, setting)
            seconds, values = timed(lambda rival=rival: rival(start), 3)
            if lands(values):
                print(
                    f"  {label} {setting:g}: {1e3 * seconds:.0f} ms, {seconds / ours:.1f} times "
                    f"the fit and {seconds / whole:.1f} times the whole identification"
                )
                break
        else:
            print(f"  {label} {settings[-1]:g}: did not reach the optimum")


if __name__ == "__main__":
    for example in ("diamond", "chain6"):
        compare(example)
