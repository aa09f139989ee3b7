"""The trajectory fit against JAX, CasADi and SciPy, from the same start to the same optimum.

Each rival gets the loosest integration that still lands within a tenth of a standard error of the
optimum. JAX and CasADi get bare Gauss-Newton steps on the normal equations, which is the least that
a fit can cost, and their compilation is not counted. labnet's arranging of the shots is counted.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import casadi
import jax
import numpy as np
from jax import numpy as jnp
from scipy.optimize import least_squares

from benchmarks.reference import (
    OdeModel,
    anywhere,
    fire,
    leaking_chain,
    ring,
    run_design,
    true_values,
)
from labnet.campaign import Campaign
from labnet.identification.fit import fit
from labnet.identification.likelihood.noise import WhiteNoise
from labnet.identification.likelihood.problem import Problem
from labnet.identification.solver.levenberg_marquardt import Tolerance
from labnet.model.formulas.algebra import in_order
from labnet.model.parameters import Unknowns

jax.config.update("jax_enable_x64", True)
EXAMPLES = Path(__file__).parent.parent / "examples"
GAIN = 1e-4  # in chi-square: every fit stops when a step promises less
STEPS = (1, 2, 3, 4, 6, 8, 12, 16)


def timed(function, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        answer = function()
        seconds.append(time.process_time() - began)
    return min(seconds), answer


def labnet_fit(campaign, shots, start):
    """With its own check of the integration's error, which the rivals are spared."""
    problem = Problem.of(campaign.model, shots)
    noise = WhiteNoise(np.array([campaign.simulation.noise]))
    allowed = noise.levels * np.sqrt(0.01 / len(problem.data))
    point = problem.point(start)
    prior = problem.parameters(Unknowns(np.ones(len(start)), np.zeros(0)))
    problem.aim(allowed / 3)
    while True:
        point = problem.minimise(noise, point, prior, Tolerance(GAIN, 0.2)).point
        if not problem.refine(point, allowed)[1]:
            return point.shared


def rates(network, states, values, library):
    operations = {"add": lambda a, b: a + b, "multiply": lambda a, b: a * b, "sin": library.sin}
    found = [0 * states[0]] * len(network.nodes)
    for edge in network.edges:
        built = {}
        for part in in_order([term.formula for term in edge.terms]):
            leaf = states[network.position[edge.tail]] if part.name else part.value
            arguments = [built[argument] for argument in part.arguments]
            built[part] = operations[part.operation](*arguments) if arguments else leaf
        for at, term in enumerate(edge.terms, network.slices[edge.name].start):
            for sign, node in edge.balance:
                row = network.position[node]
                found[row] = found[row] + sign * values[at] * built[term.formula]
    return found


def runge_kutta(rate, state, h, steps):
    for _ in range(steps):
        k1 = rate(state)
        k2 = rate(state + h / 2 * k1)
        k3 = rate(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + h * k3))
    return state


def gauss_newton(normal_equations, noise, values):
    for _ in range(30):
        hessian, gradient = map(np.asarray, normal_equations(values))
        step = np.linalg.solve(hessian, gradient)
        values = values + step
        if step @ gradient < GAIN * noise**2:
            break
    return values


def jax_fit(model, noise, steps):
    data, measured = jnp.asarray(model.data.transpose(2, 0, 1)), np.array(model.measured)

    def residuals(values):
        def rate(states):
            return jnp.stack(rates(model.network, states, values, jnp))

        def advance(states, _):
            return runge_kutta(rate, states, model.times[1] / steps, steps), states[measured]

        found = (jax.lax.scan(advance, jnp.asarray(model.start), None, len(data))[1] - data).ravel()
        return found, found

    @jax.jit
    def normal_equations(values):
        jacobian, misfit = jax.jacfwd(residuals, has_aux=True)(values)
        return jacobian.T @ jacobian, -jacobian.T @ misfit

    return partial(gauss_newton, normal_equations, noise)


def casadi_fit(model, noise, steps):
    network = model.network
    state, values = casadi.SX.sym("x", len(network.nodes)), casadi.SX.sym("p", network.size)
    rate = casadi.Function(
        "rate", [state, values], [casadi.vertcat(*rates(network, state, values, casadi))]
    )
    now, readings = state, [state[model.measured]]
    for _ in model.times[1:]:
        now = runge_kutta(lambda x: rate(x, values), now, model.times[1] / steps, steps)
        readings.append(now[model.measured])
    outputs = casadi.cse(casadi.vertcat(*readings))
    slopes = casadi.densify(casadi.jacobian(outputs, values).T)
    shots = casadi.Function("shot", [state, values], [outputs, slopes]).map(model.start.shape[1])
    start_states, data = casadi.DM(model.start), model.data.transpose(1, 2, 0).ravel()

    def normal_equations(values):
        found, jacobian = (part.full() for part in shots(start_states, values))
        return jacobian @ jacobian.T, jacobian @ (data - found.T.ravel())

    return partial(gauss_newton, normal_equations, noise)


def scipy_fit(model, _, tolerance):
    def residuals(values):
        found = model.readings(values[:, None], method="DOP853", rtol=tolerance, atol=tolerance)
        return (found[:, 0] - model.data).ravel()

    return lambda start: least_squares(residuals, start, x_scale="jac", ftol=1e-7, xtol=1e-10).x


RIVALS = {
    "JAX": (jax_fit, STEPS),
    "CasADi": (casadi_fit, STEPS),
    "SciPy": (scipy_fit, (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)),
}


def problems():
    def example(name):
        campaign = Campaign.load(EXAMPLES / f"{name}.toml")
        return campaign, run_design(campaign)

    def excited_everywhere(campaign):
        return campaign, fire(campaign, anywhere(campaign, 200), seed=1)

    chains = {f"leaking{n}": lambda n=n: excited_everywhere(leaking_chain(1, n)) for n in (4, 6, 8)}
    chains["ring6"] = lambda: excited_everywhere(ring(1, 6))
    return {name: partial(example, name) for name in ("diamond", "chain6")} | chains


def compare(name, campaign, shots, rivals):
    whole, result = timed(lambda: fit(campaign, shots), 7)
    # The rivals know nothing of limits, so all get only the shots that stayed within them.
    shots = [shot for shot in shots if shot.index not in result.left_out]
    result = fit(campaign, shots)
    errors = np.sqrt(result.covariance.diagonal())
    start = true_values(campaign) + np.random.default_rng(0).normal(0, 0.02, len(errors))

    def lands(values):
        return np.abs((values - result.values) / errors).max() < 0.1

    ours = partial(labnet_fit, campaign, shots, start)
    assert lands(ours())
    model = OdeModel(campaign, shots)
    bare = timed(ours, 15)[0]
    print(f"{name}: labnet {1e3 * bare:.1f} ms; from nothing, with checks, {1e3 * whole:.0f} ms")
    for label in rivals:
        build, settings = RIVALS[label]
        for setting in settings:
            rival = build(model, campaign.simulation.noise, setting)
            if lands(rival(start)):
                # By turns, so that both meet the same load on the machine.
                turns = [
                    [timed(f, 1)[0] for f in (partial(rival, start), ours, ours)] for _ in range(5)
                ]
                theirs, _, seconds = np.min(turns, axis=0)
                print(
                    f"  {label} ({setting:g}): {1e3 * theirs:.0f} ms, {theirs / seconds:.1f} times "
                    f"the fit and {theirs / whole:.2f} times the whole identification",
                    flush=True,
                )
                break
        else:
            print(f"  {label} ({settings[-1]:g}): did not reach the optimum")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=problems(), nargs="*", default=problems())
    parser.add_argument("--rivals", choices=RIVALS, nargs="*", default=RIVALS)
    options = parser.parse_args()
    for name in options.only:
        compare(name, *problems()[name](), options.rivals)
