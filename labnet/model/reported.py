"""What is reported of a network: numbers for its terms and parameters, and curves for its splines.

A spline's coefficients depend on its knots and mean nothing alone. So wherever errors are summed
or bounded, an edge with a spline counts once, by its function's error over a range.
"""

from collections.abc import Mapping

import numpy as np

from labnet.model.network import Network
from labnet.model.shot import Floats, Indices, Range

POINTS = 101  # across a range, for a function's mean square error


def written(network: Network) -> Indices:
    """Where the values lie that a user names: not a spline's, nor the 1 before a whole edge."""
    is_written = np.ones(network.size, dtype=bool)
    for edge in network.edges:
        at = network.slices[edge.name]
        is_written[at.start + len(edge.formulas) * (not edge.is_whole) : at.stop] = False
    return np.flatnonzero(is_written)


def standalone(network: Network) -> Indices:
    """The free values whose errors count one by one: all that are not part of a curve."""
    counts = network.free.copy()
    for name in network.splines:
        counts[network.slices[name]] = False
    return np.flatnonzero(counts)


def error_weights(network: Network, values: Floats, ranges: Mapping[str, Range]) -> Floats:
    """W, for which W C W' has the trace that a design minimises, where C is the covariance.

    That is the sum of the standalone variances, and of each curve's mean variance over `ranges`.
    """
    blocks = [np.eye(network.size)[standalone(network)]]
    for edge in network.edges:
        if edge.spline:
            slopes = network.flow_slopes(edge, values, edge.sample(ranges, POINTS)).T
            root = np.asarray(np.linalg.qr(np.nan_to_num(slopes, posinf=0, neginf=0), "r"))
            blocks.append(np.zeros((len(root), network.size)))
            blocks[-1][:, network.columns_of(edge)] = root / POINTS**0.5
    return np.vstack(blocks)
