"""How far each shot strayed from its plan, under a model and a noise that are both held."""

from collections.abc import Sequence
from typing import NamedTuple

from labnet.identification.likelihood.problem import Problem
from labnet.identification.likelihood.survey import SensorSurvey
from labnet.identification.noise import sources
from labnet.identification.solver.levenberg_marquardt import Solution, Tolerance
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats, Mask


class Scatter(NamedTuple):
    problem: Problem  # with an own unknown for each way to stray
    prior: Parameters
    solution: Solution


def fit_scatter(
    plain: Problem,
    kept: Mask,
    point: Unknowns,
    scales: Unknowns,
    noise: sources.Noise,
    floors: Floats,
    surveys: Sequence[SensorSurvey] = (),
) -> Scatter:
    """From the samples that are `kept`. `floors` is the least white noise, by sensor."""
    known = sources.Known.of(plain, plain.predict(point), surveys)
    problem, point, prior = sources.carried(
        plain, point, Parameters.flat(scales), noise, noise.variances
    )
    problem = problem.only(kept)
    samples = sources.sensor_noise(problem, noise, known, floors)
    problem.aim(0.01 * samples.levels)
    held = prior.holding(prior.free, point.shared)
    return Scatter(problem, prior, problem.minimise(samples, point, held, Tolerance(0.1, 1.0, 1.0)))
