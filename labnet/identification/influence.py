"""Each shot held out in turn, to first order: how well the others predict it."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from labnet.identification.batches import Batch
from labnet.identification.problem import Point, Problem
from labnet.identification.solver import damped_inverse
from labnet.model.shot import Floats, Indices, Mask

LEAST_SHOTS = 8
_FALSE_ALARMS = 1e-3  # the chance that a run without outliers is said to have one
_MOST_OUTLIERS = 0.3  # more than this share of like shots is a wrong model, not a glitch


class Influence(NamedTuple):
    surprise: Floats  # each shot's chi-square under the fit of all the others
    fitted: Floats  # by sensor, how many degrees of freedom the fit took from it
    inflation: float  # how much more the shots disagree than noise explains; 1 if no more
    inflation_freedom: float  # its degrees of freedom
    jackknife: Floats  # the covariance that the disagreement shows, by column


def _by_shot(
    problem: Problem, batch: Batch, point: Point, precision: Floats, kept: Mask, covariance: Floats
) -> tuple[Indices, Floats, Floats]:
    """A batch's columns, each shot's products of [Jacobian, residual], and sensors' leverage."""
    size = len(covariance)
    sums: dict[int, tuple[Indices, Floats]] = {}
    for block in problem.blocks(batch, point, jacobian=True):
        stacked = np.concatenate([block.jacobian, block.residual[None]]).swapaxes(0, 1)
        products = stacked @ stacked.swapaxes(1, 2) * precision[block.sensor]
        if block.sensor in sums:
            products += sums[block.sensor][1]
        sums[block.sensor] = block.columns, products
    columns = np.unique(np.concatenate([own for own, _ in sums.values()]))
    total = np.zeros((len(batch.rows), len(columns) + 1, len(columns) + 1))
    leverage = np.zeros(len(precision))
    for sensor, (own, products) in sums.items():
        at = np.append(np.searchsorted(columns, own), len(columns))
        total[:, at[:, None], at] += products
        shared = own[own < size]
        reduced = _without_states(products[kept[batch.rows]], len(shared))[:, :-1, :-1]
        leverage[sensor] = np.vdot(reduced.sum(axis=0), covariance[np.ix_(shared, shared)])
    blown = ~np.isfinite(total).all(axis=(1, 2))
    total[blown] = 0.0
    total = _without_states(total, int(np.sum(columns < size)))
    total[blown, -1, -1] = np.inf
    return columns[columns < size], total, leverage


def _without_states(products: Floats, shared: int) -> Floats:
    """Let each shot's own unknown states, which follow the shared columns, take what they can."""
    if products.shape[1] == shared + 1:
        return products
    own, rest = slice(shared, -1), np.array([*range(shared), -1])
    coupling = products[:, own][:, :, rest]
    taken = coupling.swapaxes(1, 2) @ damped_inverse(products[:, own, own]) @ coupling
    return products[:, rest[:, None], rest] - taken


def influence_of(
    problem: Problem, point: Point, precision: Floats, kept: Mask, covariance: Floats
) -> Influence:
    """`precision` is each sensor's, and `covariance` that of the fit of the `kept` shots."""
    covariance = problem.to_columns @ covariance @ problem.to_columns.T
    surprise, jackknife = np.zeros(len(kept)), np.zeros(covariance.shape)
    shares = problem.counts / np.maximum(problem.counts.sum(axis=1, keepdims=True), 1)
    fitted = (problem.is_unknown.sum(axis=1) * kept) @ shares
    excess = expected = spread = 0.0
    for batch in problem.batches:
        columns, products, leverage = _by_shot(problem, batch, point, precision, kept, covariance)
        fitted += leverage
        inside, block = kept[batch.rows], covariance[np.ix_(columns, columns)]
        hat, gradient = products[:, :-1, :-1] @ block, products[:, :-1, -1]
        # Just short of 1: a shot that alone fixes an unknown cannot be predicted without itself.
        sign = np.where(inside, 0.995, -1.0)
        others = np.eye(len(columns)) - sign[:, None, None] * hat
        pull = np.linalg.solve(others, gradient[..., None])[..., 0]
        moved = np.vecdot(gradient @ block, pull)
        surprise[batch.rows] = products[:, -1, -1] + sign * moved
        excess += moved[inside].sum()
        expected += np.trace(hat[inside], axis1=1, axis2=2).sum()
        spread += np.vdot(hat[inside], hat[inside].swapaxes(1, 2))
        shifts = pull[inside] @ covariance[columns]
        jackknife += shifts.T @ shifts
    inflation, freedom = (excess / expected, expected**2 / spread) if spread > 0 else (1.0, 1.0)
    return Influence(surprise, fitted, float(inflation), float(freedom), jackknife)


def outliers_among(chi_squares: Floats, counts: Floats, groups: Indices) -> Mask:
    """The shots that fit far worse than noise allows, and than the others of their group."""
    present = counts > 0
    outliers = np.zeros(len(counts), dtype=bool)
    if present.sum() < LEAST_SHOTS:
        return outliers
    variance = 2 / (9 * np.maximum(counts, 1))
    ratios = np.nan_to_num(chi_squares / np.maximum(counts, 1), nan=1e300, posinf=1e300)
    scores = (np.cbrt(ratios) - 1 + variance) / np.sqrt(variance)  # close to standard normal
    threshold = -ndtri(_FALSE_ALARMS / present.sum())
    if scores[present].max() < threshold:
        return outliers
    groups = np.where(np.bincount(groups, present)[groups] < LEAST_SHOTS, -1, groups)
    for group in np.unique(groups[present]):
        members = present & (groups == group)
        peers = scores[members if members.sum() >= LEAST_SHOTS else present]
        centre = np.median(peers)
        # The lower half gives the spread, since outliers crowd the upper one.
        spread = max(1.0, 1.48 * (centre - np.quantile(peers, 0.25)))
        found = members & (scores > max(centre, 0) + threshold * spread)
        outliers |= found & (found.sum() <= _MOST_OUTLIERS * len(peers))
    return outliers
