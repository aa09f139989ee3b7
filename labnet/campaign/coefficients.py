"""Whole edge functions, such as the truth or a guess, as the values of a campaign's unknowns."""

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

    An edge that is not given keeps its starting values. Parameters inside terms are fitted too.
    """
    network = campaign.model
    values = network.starting_values()
    inside = np.flatnonzero(network.free & (np.arange(network.size) >= network.coefficient_count))
    given = [edge for edge in network.edges if edge.name in edges]
    grids = {edge: _grid(campaign, edge, edges[edge.name]) for edge in given}

    def misfit(inner: Floats) -> Floats:
        values[inside] = inner
        left = [np.zeros(1)]
        for edge, (states, wanted) in grids.items():
            basis = edge.basis(states, network.parameters_in(values)).T
            basis, at = np.clip(np.nan_to_num(basis), -1e100, 1e100), network.slices[edge.name]
            if not edge.is_whole:
                sizes = np.linalg.norm(basis, axis=0)
                sizes[sizes == 0] = 1
                values[at] = np.linalg.lstsq(basis / sizes, wanted)[0] / sizes
            left.append((basis @ values[at] - wanted) / (np.abs(wanted).max(initial=0) or 1))
        return np.concatenate(left)

    best = start = values[inside]
    bounds = [ends[inside] for ends in network.ranges]
    for factor in _RESTARTS if len(inside) else ():
        if np.abs(misfit(best)).max() < _EXACT:
            break
        from scipy.optimize import least_squares

        options = {"bounds": bounds, "x_scale": "jac", "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 60}
        trial = least_squares(misfit, np.clip(start * factor, *bounds), **options).x
        if np.linalg.norm(misfit(trial)) < 0.99 * np.linalg.norm(misfit(best)):
            best = trial
    matches = bool(np.abs(misfit(best)).max() < _EXACT)
    return values, matches and len(given) == len(network.edges)


def _grid(campaign: Campaign, edge: Edge, function: Expression) -> tuple[dict[str, Floats], Floats]:
    """States across the amplitudes, where the function and the terms are all defined."""
    parameters = campaign.model.parameters
    both = Edge(edge.tail, edge.head, (function, *edge.formulas))
    # The parameter of a kink is mostly its position, which the points must pass.
    kinks = [2 * parameters[name] for t in edge.formulas if not t.smooth for name in t.parameters]
    knots = edge.spline.knots if edge.spline else ()
    ends = {node: [0.0, *campaign.amplitude(node), *kinks, *knots] for node in both.inputs}
    states = both.sample({node: (min(x), max(x)) for node, x in ends.items()}, _POINTS)
    table = both.basis(states, parameters)
    defined = np.isfinite(table).all(axis=0)
    return {node: x[defined] for node, x in states.items()}, table[0, defined]
