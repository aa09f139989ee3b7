"""Dropping the terms that the data does not support."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.special import chdtri

from labnet.identification.diagnostics.checks import Residuals
from labnet.identification.estimation import Fit, estimate
from labnet.identification.solver.equations import solve
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Mask

_FALSE_TERMS = 0.01  # the chance of keeping any term at all that is truly zero
_MOST_REFITS = 200


def select_terms(full: Fit) -> tuple[Fit, list[str]]:
    """Stepwise selection by each term's chi-square, which has no units. Every edge keeps a term.

    With the fit come warnings of dropped terms that would do as well as one that was kept.
    """
    network, fit, residuals = full.problem.network, full, Residuals(full)
    count, terms = network.coefficient_count, [term for e in network.edges for term in e.terms]
    threshold = max(np.log(len(fit.problem.data)), chdtri(1, _FALSE_TERMS / count))
    threshold *= fit.influence.dispersion if residuals.shots_disagree else residuals.sandwich[1]
    threshold *= max(np.min(fit.resolution / fit.noise.levels) ** 2, 1)  # for data without noise
    tried = {fit.parameters.free.tobytes()}
    for _ in range(_MOST_REFITS):
        free, values = _drop_weak(fit, threshold)
        if (free == fit.parameters.free).all():
            free = _readmit(fit, full.parameters.free, threshold)
        kept = compress(terms, free[:count] | ~full.parameters.free[:count])
        used = {name for term in kept for name in term.parameters}
        free[count : network.size] = [name in used for name in network.parameters]
        free &= full.parameters.free
        if free.tobytes() in tried:
            break
        tried.add(free.tobytes())
        point, parameters = Unknowns(values, fit.point.own), full.parameters.holding(~free, values)
        fit = estimate(full.study, point, parameters, like=fit) or fit
    return fit, list(_look_alikes(fit, full.parameters.free, threshold))


def _drop_weak(fit: Fit, threshold: float) -> tuple[Mask, Floats]:
    """Drop the weakest terms in turn, while the quadratic model of the fit can be trusted."""
    network, free, values = fit.problem.network, fit.parameters.free, fit.point.shared.copy()
    hessian = fit.solution.equations.reduced()[0]
    owner = np.repeat(np.arange(len(network.edges)), [len(edge.terms) for edge in network.edges])
    is_smoothed = np.array([term not in e.formulas for e in network.edges for term in e.terms])
    touched: set[int] = set()
    while free[: len(owner)].any():
        # A calibration's uncertainty scales a term, and has no say in whether the term is there.
        at = np.flatnonzero(free[: network.size])
        covariance = solve(hessian[np.ix_(at, at)], np.eye(len(at)), 1e-13)
        terms = at[at < len(owner)]
        strength = values[terms] ** 2 / np.abs(covariance.diagonal()[: len(terms)])
        strength[(np.bincount(owner[terms])[owner[terms]] == 1) | is_smoothed[terms]] = np.inf
        weakest = int(strength.argmin())
        if strength[weakest] > threshold or owner[terms[weakest]] in touched:
            break
        touched.add(owner[terms[weakest]])
        if not fit.undetermined[terms[weakest]]:
            shift = covariance[weakest] / covariance[weakest, weakest]
            values[at] -= shift * values[terms[weakest]]
        values[terms[weakest]], free[terms[weakest]] = 0.0, False
    return free, values


def _readmit(fit: Fit, allowed: Mask, threshold: float) -> Mask:
    """Bring back the strongest dropped term, if the data supports it now that others are gone."""
    hessian, gradient, _ = fit.solution.equations.reduced()
    free = fit.parameters.free
    left = hessian.diagonal() - np.vecdot(hessian @ fit.covariance, hessian)
    left = np.maximum(left, 1e-12 * hessian.diagonal() + 1e-300)
    strength = gradient**2 / left * (allowed & ~free)
    strongest = strength[: fit.problem.network.coefficient_count].argmax()
    free[strongest] |= strength[strongest] > threshold
    return free


def _look_alikes(fit: Fit, allowed: Mask, threshold: float) -> Iterator[str]:
    """Try each dropped term in the place of each kept one on its edge, to first order."""
    network, free = fit.problem.network, fit.parameters.free
    hessian, gradient, _ = fit.solution.equations.reduced()
    for edge in network.edges:
        columns = np.arange(len(free))[network.slices[edge.name]]
        texts = dict(zip(columns, (term.text for term in edge.terms), strict=True))
        for kept in columns[free[columns]]:
            step, alike = -fit.point.shared[kept], []
            pull = gradient - step * hessian[kept]
            for other in columns[allowed[columns] & ~free[columns]]:
                at = np.append(np.setdiff1d(np.flatnonzero(free), kept), other)
                regained = pull[at] @ solve(hessian[np.ix_(at, at)], pull[at])
                if step**2 * hessian[kept, kept] - 2 * step * gradient[kept] - regained < threshold:
                    alike.append(texts[other])
            if alike:
                yield (
                    f'On "{edge.name}", {" or ".join(alike)} would do as well as {texts[kept]}, so '
                    "the data does not say which is right. A wider amplitude could tell them apart."
                )
