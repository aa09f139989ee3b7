"""Levenberg-Marquardt, damped in each unknown's natural size, with bounds by an active set."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from labnet.identification.solver.equations import NormalEquations, solve
from labnet.model.parameters import Parameters, Unknowns

_LEAST_DAMPING = 1e-8  # holds still only what the data leaves 10,000 times its natural size
# The share of its promised gain that a step must achieve to be taken, to keep the damping, and to
# lower it a little or much. These are the usual bands of a trust region.
_ACCEPTABLE, _FAIR, _GOOD, _EXCELLENT = 1e-4, 0.1, 0.5, 0.9
_VALLEY_STEPS = 10
_STIFFER = 30  # times the curvature along a step


class Outcome(enum.Enum):
    """Why the solver stopped."""

    MINIMUM = "it reached a minimum"
    RESOLUTION = "it came as near a minimum as the integration's accuracy can tell"
    VALLEY = "it follows a valley that falls by far less than the noise"
    ITERATIONS = "it ran out of iterations"
    NOT_FINITE = "the model blows up at the starting point"

    @property
    def converged(self) -> bool:
        return self not in (Outcome.ITERATIONS, Outcome.NOT_FINITE)


class Tolerance(NamedTuple):
    """Differences in chi-square. One of 0.01 moves no unknown by over a tenth of its error."""

    gain: float  # a step that promises less is the last
    resolution: float = 0.0  # what the error of the model's arithmetic can hide
    valley: float = 0.0  # a fall of less in ten steps is not worth following
    iterations: int = 300


class Solution(NamedTuple):
    point: Unknowns
    equations: NormalEquations  # with the prior; at the point, or at most the tolerance away
    outcome: Outcome


class _Step(NamedTuple):
    point: Unknowns
    gain: float  # promised
    length: float  # squared, in natural sizes


def minimise(
    linearize: Callable[[Unknowns], NormalEquations],
    point: Unknowns,
    parameters: Parameters,
    tolerance: Tolerance,
) -> Solution:
    point = Unknowns(np.clip(point.shared, parameters.lower, parameters.upper), point.own)
    here = linearize(point).with_prior(parameters, point)
    if not np.isfinite(here.cost):
        return Solution(point, here, Outcome.NOT_FINITE)
    damping, costs, quality = _LEAST_DAMPING, [np.inf] * _VALLEY_STEPS + [here.cost], 1.0
    for _ in range(tolerance.iterations):
        step = _step(here, point, parameters, damping)
        if step.gain <= tolerance.gain:
            if damping == _LEAST_DAMPING:  # a step this short needs no check
                return Solution(step.point if step.length < 1e-6 else point, here, Outcome.MINIMUM)
            if _step(here, point, parameters, _LEAST_DAMPING).gain < tolerance.gain:
                return Solution(point, here, Outcome.MINIMUM)
            if step.gain < 0.1 * tolerance.gain or not quality > _ACCEPTABLE:
                return Solution(point, here, Outcome.RESOLUTION)
        there = linearize(step.point).with_prior(parameters, step.point)
        quality = (here.cost - there.cost) / step.gain
        # A change too small to show in the cost still shows in the gradient.
        if quality < _GOOD and max(step.gain, there.cost - here.cost) < tolerance.resolution:
            left = _step(there, step.point, parameters, damping).gain
            quality = max(quality, 1 - 2 * left / step.gain)
        reached = step.point
        if quality < _GOOD and np.isfinite(there.cost) and step.gain > 10 * tolerance.gain:
            # A straight step leaves the floor of a curved valley. A second one, too damped to go
            # along the valley, returns to it.
            back = _step(there, reached, parameters, _STIFFER * (damping + step.gain / step.length))
            if there.cost - back.gain < here.cost - _GOOD * step.gain:
                floor = linearize(back.point).with_prior(parameters, back.point)
                if (better := (here.cost - floor.cost) / step.gain) > quality:
                    reached, there, quality = back.point, floor, better
        if quality > _ACCEPTABLE:
            point, here = reached, there
            costs.append(here.cost)
            if costs[-1 - _VALLEY_STEPS] - here.cost < tolerance.valley:
                return Solution(point, here, Outcome.VALLEY)
        if quality > _GOOD:
            damping = max(damping / (10 if quality > _EXCELLENT else 3), _LEAST_DAMPING)
        elif not quality > _FAIR:
            damping = max(4 * damping, 0.25 * step.gain / step.length)
    return Solution(point, here, Outcome.ITERATIONS)


def _step(here: NormalEquations, point: Unknowns, parameters: Parameters, damping: float) -> _Step:
    sizes = np.maximum(parameters.scales.shared, np.abs(point.shared))
    hessian, gradient, inverse = here.reduced(damping / parameters.scales.own**2)
    hessian = hessian.copy()
    hessian.flat[:: len(sizes) + 1] += damping / sizes**2
    least, most = parameters.lower - point.shared, parameters.upper - point.shared
    moving = np.where(gradient > 0, most, least) != 0
    step = np.zeros(len(gradient))
    # An unknown that would pass its bound stops there, and the others adjust.
    while len(at := moving.nonzero()[0]):
        step[at] += solve(hessian[at][:, at], (gradient - hessian @ step)[at])
        step, wanted = np.minimum(np.maximum(step, least), most), step
        if not (stopped := abs(step - wanted) > 0).any():
            break
        moving &= ~stopped
    own, length = point.own, float((step / sizes) @ (step / sizes))
    gain = float(step @ (2 * gradient - hessian @ step))
    if own.size:
        alone = np.vecdot(inverse, here.own_gradient[:, None])
        change = alone - np.vecdot(inverse, (here.coupling @ step)[:, None])
        own, gain = own + change, gain + float(np.vdot(alone, here.own_gradient))
        length += float(((change / parameters.scales.own) ** 2).sum())
    shared = np.minimum(np.maximum(point.shared + step, parameters.lower), parameters.upper)
    return _Step(Unknowns(shared, own), abs(gain + damping * length), length)
