"""Scoring a result against a simulation's truth, once the result is final."""

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.coefficients import project
from labnet.identification.curves import curve_error, ranges_of_interest
from labnet.identification.result import Result


def has_truth(campaign: Campaign) -> bool:
    """A netlist is simulated too, but need not say what its edges are."""
    given = campaign.simulation.edges if campaign.simulation else {}
    return all(name in given for name in campaign.model.slices)


def coefficient_error(campaign: Campaign, result: Result) -> float | None:
    """The root mean square over all unknowns, or None if they have no true values.

    They have none in a spline, or if the dictionaries do not hold the truth.
    """
    if result.network.splines:
        return None
    values, is_exact = project(campaign, campaign.truth())
    errors = (result.values - values)[result.network.free]
    return float(np.sqrt(np.mean(errors**2))) if is_exact and errors.size else None


def function_error(campaign: Campaign, result: Result) -> float:
    """The root mean square of the functions' errors, over every edge and its nodes' amplitudes."""
    truth, ranges = campaign.truth(), ranges_of_interest(result, campaign)
    errors = [curve_error(edge, truth[name], ranges) for name, edge in result.edges.items()]
    return float(np.sqrt(np.mean(np.square(errors))))
