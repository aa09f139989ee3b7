"""Levenberg-Marquardt on the normal equations, with each shot's unknown states eliminated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from labnet.identification.batches import Batch
from labnet.identification.problem import Point, Problem
from labnet.model.shot import Floats, Indices, Mask

_LEAST_DAMPING = 1e-8  # holds still only what the data leaves 10,000 times its natural size
_JITTER = 1e-14
_SINGULAR = 1e-13  # an eigenvalue of the correlation matrix that rounding alone could give


class Scales(NamedTuple):
    """The natural size of each unknown, which makes damping independent of the units."""

    unknowns: Floats
    initial: Floats


class System(NamedTuple):
    """The weighted normal equations, in the unknowns and in each shot's initial states."""

    squares: Floats  # unweighted, as (shots, sensors)
    hessian: Floats
    gradient: Floats
    own_hessian: Floats  # (shots, states, states)
    coupling: Floats  # (shots, states, unknowns)
    own_gradient: Floats
    felt: Mask  # the unknowns that move any sample, or that a calibration holds

    def reduced(self, damping: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The equations in the unknowns alone, and the inverse of each shot's own block."""
        if not self.own_gradient.size:
            return self.hessian, self.gradient, self.own_hessian
        inverse = damped_inverse(self.own_hessian, damping)
        carried = (inverse @ self.coupling).reshape(-1, len(self.gradient)).T
        hessian = self.hessian - carried @ self.coupling.reshape(-1, len(self.gradient))
        return hessian, self.gradient - carried @ self.own_gradient.ravel(), inverse


class Solution(NamedTuple):
    point: Point
    system: System  # at the point, or at most the tolerance away
    converged: bool


def damped_inverse(matrices: Floats, damping: Floats | float = 0.0) -> Floats:
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    added = damping + 100 * _JITTER * diagonal + 1e-150
    return np.asarray(np.linalg.inv(matrices + added[..., None] * np.eye(matrices.shape[-1])))


def _weighted_blocks(
    problem: Problem, batch: Batch, point: Point, weights: Floats, squares: Floats
) -> Iterator[tuple[Indices, Floats, Floats]]:
    for block in problem.blocks(batch, point, jacobian=True):
        squares[batch.rows, block.sensor] += np.vecdot(block.residual, block.residual)
        root = np.sqrt(weights[batch.rows, block.sensor, None])
        jacobian, residual = block.jacobian, block.residual * root
        jacobian *= root
        if not root.all():  # a shot that is left out may not even be finite
            jacobian[:, root[:, 0] == 0], residual[root[:, 0] == 0] = 0.0, 0.0
        yield block.columns, jacobian, residual


def linearize(problem: Problem, point: Point, weights: Floats) -> System:
    size, (shots, states) = len(point.unknowns), point.initial.shape
    squares = np.zeros(weights.shape)
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    own, own_gradient = np.zeros((shots, states, size + states)), np.zeros((shots, states))
    for batch in problem.batches:
        for columns, jacobian, residual in _weighted_blocks(
            problem, batch, point, weights, squares
        ):
            shared = columns[: np.searchsorted(columns, size)]
            flat = jacobian[: len(shared)].reshape(len(shared), residual.size)
            hessian[shared[:, None], shared] += flat @ flat.T
            gradient[shared] += flat @ residual.ravel()
            if len(shared) < len(columns):
                by_state, at = jacobian[len(shared) :].swapaxes(0, 1), columns[len(shared) :] - size
                own[np.ix_(batch.rows, at, columns)] += by_state @ jacobian.transpose(1, 2, 0)
                own_gradient[np.ix_(batch.rows, at)] += np.vecdot(by_state, residual[:, None])
    coupling = own[..., :size]
    if problem.prior.names:
        change = problem.to_columns
        hessian, gradient = change.T @ hessian @ change, change.T @ gradient
        coupling = coupling @ change
    felt = hessian.diagonal() + rig_precision(problem) > 0
    return System(squares, hessian, gradient, own[..., size:], coupling, own_gradient, felt)


def rig_precision(problem: Problem) -> Floats:
    """The prior's precision on each unknown: the rig's are in sigmas, and the rest have none."""
    return (np.arange(len(problem.to_columns)) >= problem.network.size).astype(float)


def solve(
    problem: Problem,
    point: Point,
    weights: Floats,
    scales: Scales,
    *,
    free: Mask | None = None,
    ridge: float = 0.0,
    keep_signs: bool = False,
    tolerance: float = 1e-6,
    iterations: int = 300,
) -> Solution:
    """Minimise the weighted squares until a step would gain less than `tolerance`.

    `ridge` pulls the network's values to their starting ones, in units of their natural size.
    `keep_signs` stops a parameter short of zero, where a term may have a pole or vanish.
    """
    size = problem.network.size
    precision, centre = rig_precision(problem), np.zeros(len(point.unknowns))
    precision[:size] = ridge / scales.unknowns[:size] ** 2
    inner = slice(problem.network.coefficient_count, size)
    precision[inner] *= 100  # the user's guess, not ours
    centre[:size] = problem.network.starting_values()
    moving = np.flatnonzero(np.ones(len(centre)) if free is None else free)

    def evaluate(at: Point) -> tuple[System, float]:
        system, away = linearize(problem, at, weights), at.unknowns - centre
        cost = np.sum(system.squares * weights, where=weights > 0) + precision @ away**2
        system.hessian[np.diag_indices(len(away))] += precision
        system.gradient[:] -= precision * away
        finite = all(np.isfinite(part).all() for part in system[1:])
        return system, float(cost) if finite else np.nan

    system, cost = evaluate(point)
    damping, history = _LEAST_DAMPING, [cost]
    for _ in range(iterations if np.isfinite(cost) else 0):
        sizes = Scales(np.maximum(scales.unknowns, np.abs(point.unknowns)), scales.initial)
        step, gain, length = _step(system, moving, sizes, damping)
        trial = Point(point.unknowns + step.unknowns, point.initial + step.initial)
        if gain <= tolerance:
            if damping == _LEAST_DAMPING and length < 1e-6:
                return Solution(trial, system, True)  # too short a step to need a check
            if (
                gain <= 0.1 * tolerance
                or _step(system, moving, sizes, _LEAST_DAMPING)[1] < tolerance
            ):
                return Solution(point, system, True)
        if keep_signs and problem.network.parameters:
            old, new = point.unknowns[inner], trial.unknowns[inner]
            new[:] = np.where(new * old < old**2 / 3, old / 3, new)
        trial_system, trial_cost = evaluate(trial)
        quality = (cost - trial_cost) / gain
        if quality > 1e-4:
            point, system, cost = trial, trial_system, trial_cost
            history.append(cost)
            if len(history) > 10 and history[-11] - cost < 10 * tolerance**0.5:
                return Solution(point, system, True)  # a flat valley, whose errors will show it
        if quality > 0.5:
            damping = max(damping / (10 if quality > 0.9 else 3), _LEAST_DAMPING)
        elif not quality > 0.1:
            damping = max(4 * damping, 0.25 * gain / length)
    return Solution(point, system, False)


def _step(
    system: System, moving: Indices, sizes: Scales, damping: float
) -> tuple[Point, float, float]:
    """The damped step, the gain that it promises, and its squared length in natural sizes."""
    hessian, gradient, inverse = system.reduced(damping / sizes.initial**2)
    hessian = hessian[moving[:, None], moving] + np.diag(damping / sizes.unknowns[moving] ** 2)
    unit = 1 / np.sqrt(np.abs(hessian.diagonal()) + _JITTER * system.hessian.diagonal()[moving])
    balanced = hessian * unit * unit[:, None] + _JITTER * np.eye(len(moving))
    step = np.zeros(len(gradient))
    step[moving] = unit * np.linalg.solve(balanced, unit * gradient[moving])
    own = np.vecdot(inverse, (system.own_gradient - system.coupling @ step)[:, None])
    length = float(np.sum((step / sizes.unknowns) ** 2) + np.sum((own / sizes.initial) ** 2))
    gain = float(step @ system.gradient + np.vdot(own, system.own_gradient)) + damping * length
    return Point(step, own), abs(gain), length


def covariance_of(system: System, free: Mask) -> tuple[Floats, Mask]:
    """The covariance along all directions that the data fixes, and what the others involve."""
    hessian = system.reduced()[0]
    seen = np.flatnonzero(free & system.felt)
    unit = 1 / np.sqrt(system.hessian.diagonal()[seen])
    strengths, directions = np.linalg.eigh(hessian[np.ix_(seen, seen)] * unit * unit[:, None])
    fixed = strengths > _SINGULAR * (100 if system.own_gradient.size else 1)
    root = directions[:, fixed] / np.sqrt(strengths[fixed]) * unit[:, None]
    covariance = np.zeros(hessian.shape)
    covariance[np.ix_(seen, seen)] = root @ root.T
    undetermined = free.copy()
    undetermined[seen] = np.square(directions[:, ~fixed]).sum(axis=1) > 1e-8
    return covariance, undetermined
