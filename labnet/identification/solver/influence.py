"""Each sample's leverage, and each shot held out in turn, to first order."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from labnet.identification.solver.equations import Block, inverse_of
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats, Mask

_HELD_OUT = 0.995  # just short of 1: a shot that alone fixes an unknown cannot be wholly held out


class Influence(NamedTuple):
    leverages: Floats  # by sample: the degrees of freedom that the fit takes from it
    deleted: Floats  # each shot's chi-square under the fit of all the others
    dispersion: float  # how much more the shots disagree than noise explains; 1 if no more
    dispersion_freedom: float
    jackknife: Floats  # the covariance that their disagreement shows
    meat: Floats  # of White's sandwich, less what noise of the modelled size would give


def influence_of(
    blocks: Iterable[Block],
    samples: int,
    point: Unknowns,
    prior: Parameters,
    fitted: Mask,
    covariance: Floats,
) -> Influence:
    """The blocks may hold other shots than the `fitted` ones, whose covariance this is."""
    leverages, deleted = np.zeros(samples), np.zeros(len(fitted))
    jackknife, meat = np.zeros((2, *covariance.shape))
    excess = expected = spread = 0.0
    for block in blocks:
        inside, columns = fitted[block.rows], block.columns[block.columns < len(covariance)]
        is_finite = np.isfinite(block.matrix[:, -1])
        blown = np.repeat(np.arange(len(inside)), block.counts)[~is_finite]
        block.matrix[~is_finite] = 0.0
        grams, slopes, own_leverage = _without_own(block, point, prior)
        local = covariance[np.ix_(columns, columns)]
        leverage = leverages[block.samples] = own_leverage + np.vecdot(slopes @ local, slopes)
        surplus = (block.matrix[:, -1] / np.maximum(1 - leverage, 0.1)) ** 2 - 1
        surplus *= inside.repeat(block.counts)
        meat[np.ix_(columns, columns)] += (slopes.T * surplus) @ slopes

        hat, gradient = grams[:, :-1, :-1] @ local, grams[:, :-1, -1]
        sign = np.where(inside, _HELD_OUT, -1.0)
        others = np.eye(len(columns)) - sign[:, None, None] * hat
        try:
            pull = np.linalg.solve(others, gradient[..., None])[..., 0]
        except np.linalg.LinAlgError:  # a shot that blows up drowns the identity in rounding
            pull = (np.linalg.pinv(np.nan_to_num(others)) @ gradient[..., None])[..., 0]
        moved = np.vecdot(gradient @ local, pull)
        deleted[block.rows] = grams[:, -1, -1] + sign * moved
        deleted[block.rows][blown] = np.inf
        excess += moved[inside].sum()
        expected += np.einsum("sii->s", hat)[inside].sum()
        spread += np.einsum("sij,sji->s", hat, hat)[inside].sum()
        shifts = pull[inside] @ covariance[columns]
        jackknife += shifts.T @ shifts
    dispersion, freedom = (excess / expected, expected**2 / spread) if spread > 0 else (1.0, 1.0)
    return Influence(leverages, deleted, float(dispersion), float(freedom), jackknife, meat)


def _without_own(block: Block, point: Unknowns, prior: Parameters) -> tuple[Floats, Floats, Floats]:
    """Each shot's Gram matrix and each sample's slopes, once the shot's own unknowns have taken
    what they can; and the leverage that those have."""
    grams, is_own = block.grams(), np.append(block.columns >= len(point.shared), False)
    if not is_own.any():
        return grams, block.matrix[:, :-1], np.zeros(1)
    at = block.columns[is_own[:-1]] - len(point.shared)
    precision = np.broadcast_to(prior.own_precision, point.own.shape)[block.rows, at]
    values = point.own[block.rows, at]
    coupling, rest = grams[:, is_own][:, :, ~is_own], grams[:, ~is_own][:, :, ~is_own]
    coupling[..., -1] -= precision * values
    rest[:, -1, -1] += np.vecdot(precision * values, values)
    inverse = inverse_of(grams[:, is_own][:, :, is_own], precision)
    carried = inverse @ coupling
    own, slopes = block.matrix[:, is_own], block.matrix[:, ~is_own][:, :-1].copy()
    leverage, stops = np.zeros(len(own)), block.counts.cumsum()
    for shot, part in enumerate(map(slice, stops - block.counts, stops)):
        slopes[part] -= own[part] @ carried[shot, :, :-1]
        leverage[part] = np.vecdot(own[part] @ inverse[shot], own[part])
    return rest - coupling.swapaxes(1, 2) @ carried, slopes, leverage


def sandwich(meat: Floats, covariance: Floats) -> tuple[Floats, float]:
    """What White's estimate adds to the covariance, and the mean factor by which it widens it.

    The directions in which it would narrow the errors are left alone.
    """
    unit = np.sqrt(covariance.diagonal()) + 1e-150
    strengths, directions = np.linalg.eigh(covariance / unit / unit[:, None])
    root = unit[:, None] * directions * np.sqrt(np.maximum(strengths, 0))
    added, directions = np.linalg.eigh(root.T @ meat @ root)
    widening = root @ directions * np.sqrt(np.maximum(added, 0))
    factor = 1 + added.sum() / max(np.count_nonzero(strengths > 1e-14), 1)
    return widening @ widening.T, max(float(factor), 1.0)
