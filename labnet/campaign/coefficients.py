"""Whole edge functions, such as the truth or a guess, as coefficients of the dictionaries."""

from collections.abc import Mapping

import numpy as np

from labnet.campaign.campaign import Campaign
from labnet.model.formulas.expression import Expression
from labnet.model.network import Edge
from labnet.model.shot import Floats

_POINTS = 401
_EXACT = 1e-8  # the misfit, relative to the function's size, that counts as none
_RESTARTS = (1.0, 0.5, 2.0, 0.2, 5.0)  # multiples of the parameters' starting values


def project(campaign: Campaign, edges: Mapping[str, Expression]) -> tuple[Floats, bool]:
    """The values that match the functions best, and whether they match every edge exactly.

    An edge that is not given gets zeros. Parameters inside terms are fitted too.
    """
    network = campaign.model
    values = network.starting_values()
    given = [edge for edge in network.edges if edge.name in edges]
    grids = {edge: _grid(campaign, edge, edges[edge.name]) for edge in given}

    def misfit(inner: Floats) -> Floats:
        values[network.coefficient_count :] = inner
        parameters = network.parameters_in(values)
        left = [np.zeros(1)]
        for edge, (x, wanted) in grids.items():
            basis = np.column_stack([term(x, parameters) for term in edge.terms])
            basis = np.clip(np.nan_to_num(basis), -1e100, 1e100)
            sizes = np.linalg.norm(basis, axis=0)
            sizes[sizes == 0] = 1
            found = np.linalg.lstsq(basis / sizes, wanted)[0] / sizes
            values[network.slices[edge.name]] = found
            left.append((basis @ found - wanted) / (np.abs(wanted).max(initial=0) or 1))
        return np.concatenate(left)

    best = start = values[network.coefficient_count :].copy()
    for factor in _RESTARTS if network.parameters else ():
        if np.abs(misfit(best)).max() < _EXACT:
            break
        from scipy.optimize import least_squares

        trial = least_squares(misfit, start * factor, xtol=1e-14, gtol=1e-14, max_nfev=60).x
        if np.linalg.norm(misfit(trial)) < 0.99 * np.linalg.norm(misfit(best)):
            best = trial
    matches = bool(np.abs(misfit(best)).max() < _EXACT)
    return values, matches and len(given) == len(network.edges)


def _grid(campaign: Campaign, edge: Edge, function: Expression) -> tuple[Floats, Floats]:
    """Points across the tail's amplitude, where the function and the terms are all defined."""
    parameters = campaign.model.parameters
    # The parameter of a kink is mostly its position, which the points must pass.
    kinks = [2 * parameters[name] for t in edge.terms if not t.smooth for name in t.parameters]
    ends = [0.0, *campaign.amplitude(edge.tail), *kinks]
    x = np.linspace(min(ends), max(ends), _POINTS)
    x = x[np.isfinite([term(x, parameters) for term in (function, *edge.terms)]).all(axis=0)]
    return x, function(x)
