"""How the residuals scatter, and the errors that hold when their size varies."""

from typing import NamedTuple

import numpy as np

from labnet.identification.problem import Point, Problem
from labnet.identification.solver import System
from labnet.model.shot import Floats, Mask

_LEAST_SAMPLES = 30


class Scatter(NamedTuple):
    """By sensor."""

    correlation: Floats  # of each residual with the next
    pairs: Floats  # of neighbours
    even_pairs: Floats  # how many pairs of one size would tell the correlation as well
    uneven: Mask  # whether large residuals are too common for noise of one size


def scatter_of(problem: Problem, point: Point, kept: Mask) -> Scatter:
    sums = np.zeros((len(problem.network.measured), 5))
    for batch in problem.batches:
        for block in problem.blocks(batch, point):
            used = block.used & kept[batch.rows, None]
            residuals, shots = block.residual[used], np.nonzero(used)[0]
            together = shots[1:] == shots[:-1]
            near, own = residuals[1:] * residuals[:-1] * together, residuals**2
            sums[block.sensor] += together.sum(), near.sum(), near @ near, own.sum(), own @ own
    pairs, products, spread, squares, fourths = sums.T
    samples = kept @ problem.counts
    variance = squares / np.maximum(samples, 1)
    correlation = np.nan_to_num(products / pairs / variance)
    even_pairs = np.fmin(pairs, (pairs * variance) ** 2 / spread)
    uneven = fourths / squares / variance > 3 + 5 * np.sqrt(24 / samples)
    return Scatter(correlation, pairs, even_pairs, uneven & (samples >= _LEAST_SAMPLES))


def sandwich(
    problem: Problem, point: Point, weights: Floats, system: System, covariance: Floats
) -> tuple[Floats, float]:
    """What each sample's own residual adds to the covariance, and the mean factor that it adds.

    This is White's estimate, less the directions in which it would narrow the errors.
    """
    unit = np.sqrt(covariance.diagonal()) + 1e-150
    strengths, directions = np.linalg.eigh(covariance / unit / unit[:, None])
    root = unit[:, None] * directions * np.sqrt(np.maximum(strengths, 0))
    # How far one standard error moves each column, with a shot's unknown states following.
    shared, own = problem.to_columns @ root, -system.reduced()[2] @ system.coupling @ root
    excess, size = np.zeros(covariance.shape), len(root)
    for batch in problem.batches:
        for block in problem.blocks(batch, point, jacobian=True):
            rows = np.flatnonzero(weights[batch.rows, block.sensor])
            jacobian, inside = block.jacobian[:, rows].transpose(1, 2, 0), block.columns < size
            slopes = jacobian[..., inside] @ shared[block.columns[inside]]
            slopes += (
                jacobian[..., ~inside] @ own[batch.rows[rows]][:, block.columns[~inside] - size]
            )
            scale = np.sqrt(weights[batch.rows[rows], block.sensor, None])
            slopes = (slopes * scale[..., None]).reshape(-1, size)
            held_out = np.maximum(1 - np.vecdot(slopes, slopes), 0.1)
            squares = ((block.residual[rows] * scale).ravel() / held_out) ** 2
            excess += (slopes.T * (squares - 1)) @ slopes
    added, directions = np.linalg.eigh(excess)
    widening = root @ directions * np.sqrt(np.maximum(added, 0))
    factor = 1 + added.sum() / max(np.count_nonzero(strengths > 1e-14), 1)
    return widening @ widening.T, max(float(factor), 1.0)
