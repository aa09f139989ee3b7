"""Dropping the terms that the data does not support."""

import numpy as np
from scipy.special import chdtri

from labnet.identification.estimation import Data, Fit, settle
from labnet.identification.problem import Point
from labnet.identification.verdict import shots_disagree
from labnet.model.network import Network
from labnet.model.shot import Floats, Mask

_FALSE_TERMS = 0.01  # the chance of keeping any term at all that is truly zero
_MOST_REFITS = 200


def select_terms(data: Data, fit: Fit) -> Fit:
    """Stepwise selection by each term's chi-square, which has no units. Every edge keeps a term."""
    network = fit.problem.network
    samples = fit.problem.counts[fit.kept].sum()
    threshold = max(np.log(samples), chdtri(1, _FALSE_TERMS / network.coefficient_count))
    threshold *= fit.influence.inflation if shots_disagree(fit) else fit.widening[1]
    tried = {fit.free.tobytes()}
    for _ in range(_MOST_REFITS):
        free, unknowns = _drop_weak(network, fit, threshold)
        if (free == fit.free).all():
            free = _readmit(network, fit, threshold)
        free[network.coefficient_count : network.size] = _parameters_in_use(network, free)
        if free.tobytes() in tried:
            break
        tried.add(free.tobytes())
        fit = settle(data, Point(unknowns, fit.point.initial), fit.scales, free=free, like=fit)
    return fit


def _drop_weak(network: Network, fit: Fit, threshold: float) -> tuple[Mask, Floats]:
    """Drop the weakest terms in turn, while the quadratic model of the fit can be trusted."""
    free, unknowns = fit.free.copy(), fit.point.unknowns.copy()
    hessian = fit.system.reduced()[0]
    owner = np.repeat(np.arange(len(network.edges)), [len(edge.terms) for edge in network.edges])
    # A calibration's uncertainty scales a term, and has no say in whether the term is there.
    free[network.size :] = False
    touched: set[int] = set()
    while True:
        at = np.flatnonzero(free)
        unit = 1 / np.sqrt(np.maximum(hessian.diagonal()[at], 1e-300))
        balanced = hessian[np.ix_(at, at)] * unit * unit[:, None] + 1e-13 * np.eye(len(at))
        covariance = np.linalg.inv(balanced) * unit * unit[:, None]
        terms = at[at < len(owner)]
        strength = unknowns[terms] ** 2 / np.abs(covariance.diagonal()[: len(terms)])
        strength[np.bincount(owner[terms])[owner[terms]] == 1] = np.inf
        weakest = int(strength.argmin())
        if strength[weakest] > threshold or owner[terms[weakest]] in touched:
            free[network.size :] = True
            return free, unknowns
        touched.add(owner[terms[weakest]])
        if not fit.undetermined[terms[weakest]]:
            shift = covariance[weakest] / covariance[weakest, weakest]
            unknowns[at] -= shift * unknowns[terms[weakest]]
        unknowns[terms[weakest]], free[terms[weakest]] = 0.0, False


def _readmit(network: Network, fit: Fit, threshold: float) -> Mask:
    """Bring back the strongest dropped term, if the data supports it now that others are gone."""
    hessian, gradient, _ = fit.system.reduced()
    left = hessian.diagonal() - np.vecdot(hessian @ fit.covariance, hessian)
    strength = gradient**2 / np.maximum(left, 1e-12 * hessian.diagonal() + 1e-300) * ~fit.free
    free, strongest = fit.free.copy(), strength[: network.coefficient_count].argmax()
    free[strongest] |= strength[strongest] > threshold
    return free


def _parameters_in_use(network: Network, free: Mask) -> list[bool]:
    terms = [term for edge in network.edges for term in edge.terms]
    used = {
        name for term, kept in zip(terms, free, strict=False) if kept for name in term.parameters
    }
    return [name in used for name in network.parameters]
