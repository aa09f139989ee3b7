"""Scoring a result against a simulation's truth, once the result is final."""

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.coefficients import project
from labnet.identification.result import Result


def coefficient_error(campaign: Campaign, result: Result) -> float | None:
    """The root mean square over all unknowns, or None if the dictionaries do not hold the truth."""
    values, is_exact = project(campaign, campaign.truth())
    return float(np.sqrt(np.mean((result.values - values) ** 2))) if is_exact else None
