"""Finding the right minimum without a starting guess."""

from collections.abc import Iterable

import numpy as np

from labnet.identification.estimation import Data, Fit, settle
from labnet.identification.problem import Point
from labnet.identification.solver import Scales
from labnet.identification.starts import (
    Start,
    deviance,
    first_starts,
    is_slow,
    linear_loops,
    misfit_of,
    rescaled_starts,
    swapped_starts,
)
from labnet.identification.verdict import residual_checks
from labnet.model.network import Network
from labnet.model.shot import Floats

_DRAWN_STARTS = {True: 4, False: 16}  # by whether the first good fit ends the search
_NEAR_BEST = 4.0  # in mean square
_MOST_SETTLED = 4
_LEAST_STARTS = 6
_SAME_FIT = 6.0  # a difference in chi-square that the data cannot decide


def search(data: Data, start: Floats | None) -> tuple[Fit, Fit | None] | None:
    """The best fit, and a rival that fits as well with other values. None if all blew up."""
    network, problem = data.problem.network, data.problem
    pinned = set(network.measured).union(*(batch.forcing.jumps for batch in problem.batches))
    pinned = pinned.union(*(batch.forcing.rates for batch in problem.batches))
    # With few shots, or nodes that nothing pins, a good fit may still not be the only one.
    decisive = data.interim or (
        len(problem.shots) >= 20 and all(e.tail in pinned for e in network.edges)
    )
    starts = first_starts(data, start, 0 if data.interim else _DRAWN_STARTS[decisive])
    fits: list[Fit] = []

    def is_new(point: Point, scales: Scales) -> bool:
        """Settle from the start, unless it leads to a known minimum or a poor one."""
        if any(_distance(fit, point) < 1 for fit in fits):
            return False
        if fits and network.looped:  # where a start has run away, its loops are dear to solve
            lowest = min(misfit_of(data, fit.point) for fit in fits)
            if not misfit_of(data, point) < lowest + np.log(_NEAR_BEST):
                return False
        try:
            fits.append(settle(data, point, scales))
        except (FloatingPointError, np.linalg.LinAlgError):
            return False
        return True

    for found in starts if decisive else _promising(data, starts):
        if is_new(*found) and (
            is_adequate(data, fits[-1]) if decisive else len(fits) == _MOST_SETTLED
        ):
            break
    if not fits:
        return None
    best, rival = _choose(data, fits)
    if data.interim:
        return best, rival
    if network.parameters and not _is_flawless(data, best):
        for found in rescaled_starts(data, best):
            if is_new(*found) and _is_flawless(data, fits[-1]):
                break
        best, rival = _choose(data, fits)
    for _ in network.looped[1:]:
        if not sum(is_new(*found) for found in swapped_starts(data, best)):
            break
        before, (best, rival) = best, _choose(data, fits)
        if best is before:
            break
    return best, rival


def is_adequate(data: Data, fit: Fit) -> bool:
    moved = fit.point.unknowns[: fit.problem.network.coefficient_count].any()
    passed = all(check.outcome != "failed" for check in residual_checks(data, fit))
    return bool(fit.converged and moved and passed and fit.kept.mean() > 0.9)


def _is_flawless(data: Data, fit: Fit) -> bool:
    """A threshold that starts beyond the data fits most shots, and makes outliers of the rest."""
    return bool(fit.kept.all() and fit.system.felt.all() and is_adequate(data, fit))


def _promising(data: Data, starts: Iterable[Start]) -> list[Start]:
    """The starts that are near the best, the best first."""
    ranked = []
    slow, network = is_slow(data.problem), data.problem.network
    nonlinear = len(linear_loops(network)) < len(network.looped)
    for point, scales in starts:
        ranked.append((misfit_of(data, point), (point, scales)))
        ranked.sort(key=lambda entry: entry[0])
        # Where each start is slow, stop once the best has been reached twice, or else three times.
        again = ranked[min(1 if slow else 2, len(ranked) - 1)][0] - ranked[0][0] < 0.05
        if (slow or nonlinear) and len(ranked) >= _LEAST_STARTS and again:
            break
    near = [start for misfit, start in ranked if misfit < ranked[0][0] + np.log(_NEAR_BEST)]
    return near[:1] if slow else near


def _distance(fit: Fit, point: Point) -> float:
    """The largest difference of a determined unknown, in the fit's standard errors."""
    errors = np.sqrt(fit.covariance.diagonal()) + 1e-6 * np.abs(fit.point.unknowns) + 1e-300
    apart = np.abs(point.unknowns - fit.point.unknowns) / errors
    return float(apart[~fit.undetermined].max(initial=0)) if not fit.undetermined.all() else np.inf


def _choose(data: Data, fits: list[Fit]) -> tuple[Fit, Fit | None]:
    if len(fits) == 1:
        return fits[0], None
    # Compare on the samples that most fits use, or one could win by calling the rest out of range.
    common = data.problem.until(np.median([fit.exits for fit in fits], axis=0))
    scores = []
    for fit in fits:
        common.refine(fit.point, fit.weights, 1.0)
        scores.append(deviance(data, common, fit.point) + _SAME_FIT * (not fit.converged))
    best = fits[int(np.argmin(scores))]
    close = [
        fit for fit, score in zip(fits, scores, strict=True) if score < min(scores) + _SAME_FIT
    ]
    rivals = [fit for fit in close if fit.converged and _distance(best, fit.point) > 4]
    tied = [fit for fit in rivals if scores[fits.index(fit)] < min(scores) + 0.01]
    chosen = min([best, *tied], key=lambda fit: _imbalance(data.problem.network, fit))
    return chosen, best if chosen is not best else next(iter(tied + rivals), None)


def _imbalance(network: Network, fit: Fit) -> float:
    """How far what leaves each drained node is from what arrives: it breaks an exact tie."""
    values, total = fit.point.unknowns, 0.0
    parameters = network.parameters_in(values)
    for node in network.looped:
        flows = [
            values[network.slices[edge.name]] @ [term(1.0, parameters) for term in edge.terms]
            for edge in network.edges
            if edge.tail == node
        ]
        total += abs(sum(flows)) / (np.abs(flows).sum() + 1e-300)
    return float(total)
