"""Where a spline's knots go: over the states that the shots reached, and closest at the bends."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labnet.identification.splines.smoothing import SmoothPrior
from labnet.model.network import Network
from labnet.model.parameters import Parameters
from labnet.model.shot import Floats, Range
from labnet.model.spline import Spline, spanning

_FIRST_STRETCHES = 8
_CARRIED = 16  # times its known range: how far a hidden node's knots go, until a fit shows better
_MARGIN = 0.04  # of the range seen, for it to shift in the next fit
_POINTS = 2000
_CLOSEST = 0.1  # of the median spacing: a node that hardly moves would draw knots to one point


def first_knots(network: Network, ranges: Mapping[str, Range]) -> Network:
    """Even over what each tail is known to reach, and wider apart to where it may be carried."""
    edges = []
    for edge in network.edges:
        low, high = ranges[edge.tail]
        is_carried = edge.tail not in network.measured and len(network.graph.pred[edge.tail]) > 0
        reach = _CARRIED * max(-low, high) * is_carried
        spline = spanning((low, high), (min(low, -reach), max(high, reach)), _FIRST_STRETCHES)
        edges.append(edge.with_spline(spline) if edge.spline else edge)
    return replace(network, edges=tuple(edges))


def freedom_of(network: Network, prior: Parameters) -> dict[str, Floats]:
    """By edge, the degrees of freedom that each inner knot of its spline took."""
    assert isinstance(prior, SmoothPrior)
    return {
        name: prior.freedom[prior.roughness[:, at].any(axis=1)]
        for name, at in network.splines.items()
    }


def placed(old: Spline, freedom: Floats, states: Floats, seen: Range, count: int) -> Spline:
    """`count` stretches, each with an equal share of the states, the range and the bends."""
    low, high = min(seen[0], 0.0), max(seen[1], 0.0)
    if not high - low > 1e-9 * np.ptp(old.knots):  # nothing has moved its tail
        return old
    low, high = low - _MARGIN * (high - low) * (low < 0), high + _MARGIN * (high - low) * (high > 0)
    # A node that holds still in a shot gives many equal states, which must count as one.
    states = np.unique(np.concatenate([[low, high], states[(states > low) & (states < high)]]))
    x = np.union1d(np.linspace(low, high, _POINTS), np.quantile(states, np.linspace(0, 1, _POINTS)))
    shares = np.linspace(0, 1, 13)
    by_states = np.interp(x, np.quantile(states, shares), shares)
    by_bends = np.interp(
        x, old.knots, np.append(0.0, np.cumsum(np.convolve(freedom + 0.01, [1, 1])))
    )
    by_bends = (by_bends - by_bends[0]) / (np.ptp(by_bends) or 1.0)
    share = by_states + 0.5 * (x - low) / (high - low) + 1.5 * by_bends
    knots = np.interp(np.linspace(0, share[-1], count + 1), share, x)
    # The roughness is in units of the spacing, which therefore must change gradually.
    gaps = np.log(np.maximum(gaps := np.diff(knots), _CLOSEST * np.median(gaps)))
    gaps = np.exp(np.convolve(np.pad(gaps, 1, mode="edge"), [0.25, 0.5, 0.25], "valid"))
    return Spline.on(
        tuple((low + (high - low) * np.append(0.0, np.cumsum(gaps)) / gaps.sum()).tolist())
    )
