"""Whether sensors with few samples can share one noise level."""

import numpy as np
from scipy.special import chdtrc

from labnet.identification.estimation import Fit

_CHANCE = 1e-4


def sensors_differ(fit: Fit) -> bool:
    """Bartlett's test, on a fit that gave them one level."""
    data = fit.problem.data
    freedom = data.by_trace(1 - fit.influence.leverages).sum(axis=0)
    squares = data.by_trace(fit.residuals**2).sum(axis=0)[freedom > 0.5]
    if len(freedom := freedom[freedom > 0.5]) < 2:
        return False
    ratio = freedom @ np.log(squares.sum() / freedom.sum() * freedom / squares)
    correction = 1 + (np.sum(1 / freedom) - 1 / freedom.sum()) / (3 * (len(freedom) - 1))
    return bool(chdtrc(len(freedom) - 1, ratio / correction) < _CHANCE)
