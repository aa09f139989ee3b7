"""Whether an edge's errors lean on bends in other edges that are themselves only noise.

Two paths that join through straight edges cannot be told apart. Fitted edges are never quite
straight, though, so the Jacobian seems to tell them apart, and the errors come out finite. This is
the weak instrument of econometrics, and the test is the same: how much of the information would
the noise in the fitted values give by itself?
"""

from collections.abc import Iterator, Mapping

import numpy as np

from labnet.identification.estimation import Fit
from labnet.identification.solver.equations import Block, NormalEquations, draw
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Range

_STEP = 0.05  # standard errors: small, for the Jacobian to change in proportion
_MOST = 0.2  # of an edge's variance
_WELL_KNOWN = 0.02  # of an edge's size: noise alone never gives an error so small


def leaning_edges(fit: Fit, seen: Mapping[str, Range]) -> list[str]:
    network, covariance = fit.problem.network, fit.covariance
    values, doubted = fit.point.shared[: network.size], {}
    for edge in network.edges:
        if all(node in seen for node in edge.inputs):
            states, at = edge.sample(seen, 33), network.columns_of(edge)
            slopes = np.zeros((len(covariance), len(states[edge.tail])))
            slopes[at] = np.nan_to_num(
                network.flow_slopes(edge, values, states), posinf=0, neginf=0
            )
            size = np.nanmean(network.flow(edge, values, states) ** 2)
            variances = np.vecdot(slopes.T @ covariance, slopes.T)
            if np.median(variances) > _WELL_KNOWN**2 * size and not fit.undetermined[at].any():
                doubted[edge.name] = covariance @ slopes, variances + 1e-300
    if not doubted:
        return []
    by_noise = _information_from_noise(fit)
    return [
        name
        for name, (moves, variances) in doubted.items()
        if np.median(np.vecdot(moves.T @ by_noise, moves.T) / variances) > _MOST
    ]


def _information_from_noise(fit: Fit) -> Floats:
    """In how the Jacobian changes when the values move by a draw of their errors."""
    step = _STEP * draw(fit.covariance, np.random.default_rng(0))
    changes = _changes(fit, Unknowns(fit.point.shared + step, fit.point.own))
    equations = NormalEquations.of(changes, fit.point, fit.residuals)
    return equations.with_prior(fit.parameters, fit.point).reduced()[0] - fit.parameters.precision


def _changes(fit: Fit, moved: Unknowns) -> Iterator[Block]:
    """The Jacobian's change for one standard error, beside each shot's own columns as they are."""
    here, there = (fit.problem.blocks(point, fit.noise) for point in (fit.point, moved))
    for block, other in zip(here, there, strict=True):
        shared = np.flatnonzero(block.columns < len(moved.shared))
        block.matrix[:, shared] = (other.matrix[:, shared] - block.matrix[:, shared]) / _STEP
        yield block
