"""Constant inputs at the heads of splines, such as an op-amp's offset gives.

A spline is 0 at 0, but can take up a constant nearly unseen, by a step there. The whole curve is
then off by that constant, far outside its band. So drafts allow each head a bias, and the fit keeps
those that the data is sure of.
"""

import numpy as np
from scipy.linalg import block_diag

from labnet.identification.likelihood.problem import Problem
from labnet.identification.search.scales import Sizes
from labnet.model.imperfections import Imperfection, Prior
from labnet.model.shot import Floats

_LARGEST = 0.05  # of a node's range in one shot: the prior's width, for where no shot shows rest
_SURE = 3.5  # standard errors


def possible(problem: Problem, sizes: Sizes) -> Prior:
    """The rig, and then a bias for each node that a spline feeds and no calibration speaks of."""
    rig, peaks = problem.rig, sizes.peaks({})
    fed = [node for edge in problem.network.edges if edge.spline for _, node in edge.balance]
    names = [Imperfection("bias", node) for node in dict.fromkeys(fed)]
    names = [name for name in names if name not in rig.names]
    widths = np.array([_LARGEST * peaks[name.node] / sizes.horizon for name in names])
    mean = np.append(rig.mean, np.zeros(len(names)))
    return Prior((*rig.names, *names), mean, block_diag(rig.covariance, np.diag(widths**2)))


def sure(names: tuple[Imperfection, ...], values: Floats, covariance: Floats) -> list[Imperfection]:
    """Those that remain when the least sure is set to 0, time after time.

    Two that can stand in for each other are each unsure, until one is gone.
    """
    left = list(range(len(names)))
    while left:
        sigmas = np.nan_to_num(np.abs(values[left]) / covariance.diagonal()[left] ** 0.5, posinf=0)
        if sigmas.min() > _SURE:
            break
        at = left.pop(int(sigmas.argmin()))
        following = covariance[at] / (covariance[at, at] or 1.0)
        values = values - following * values[at]
        covariance = covariance - np.outer(following, covariance[at])
    return [names[at] for at in left]
