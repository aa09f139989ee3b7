"""Which starts to follow to their minima, when to stop, and which minimum to show."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from labnet.identification.diagnostics.checks import is_adequate
from labnet.identification.estimation import Fit, estimate
from labnet.identification.screening.exclusions import Reason
from labnet.identification.search import starts
from labnet.identification.search.approach import Approach, Start, weak_prior
from labnet.identification.study import Study
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats

_MANY_SHOTS = 20
_DRAWN_STARTS = {True: 4, False: 16}  # by whether a fit that passes its checks ends the search
_LEAST_STARTS, _REPEATS = 8, 3  # otherwise it ends once the best has been reached so often
# Differences in `Approach.misfit`, the logarithm of a mean square.
_SAME_MISFIT, _NEAR_MISFIT = 0.05, np.log(4)
_HOPELESS = 40.0  # in chi-square: a start so far behind a fit will not overtake it
_MOST_FOLLOWED = 4
# Of a sensor's readings. An interim spline has too few knots to follow a knee more closely, so
# it would fail every check, and each estimate would try every start.
_COARSE = 0.01
# Differences in chi-square: one that the data cannot decide, and one that is only rounding.
_UNDECIDED, _TIE = 6.0, 0.01


def search(study: Study, given: Floats | None) -> list[Fit]:
    """The best fit, then any that fit as well with other values. None if every start blew up."""
    network, found = study.problem.network, _Minima(study)
    pinned = {*network.measured, *study.problem.driven}
    # With few shots, or nodes that nothing pins, a good fit may still not be the only one.
    is_pinned = all(pinned.issuperset(edge.inputs) for edge in network.edges)
    decisive = study.interim or (is_pinned and len(study.problem.kinds) >= _MANY_SHOTS)
    # From zero, nothing moves a node that is neither driven nor measured, and nothing shows it.
    is_hidden = any(
        n not in pinned and not pinned.isdisjoint(network.graph.pred[n]) and network.graph.succ[n]
        for n in network.nodes
    )
    drawn = 0 if study.interim and not is_hidden else _DRAWN_STARTS[decisive]
    found.follow(starts.first_starts(found.approach, given, drawn), decisive)
    if study.interim or not found.fits:
        return found.ranked()
    # A wrong start can rid itself of the samples that contradict it, by passing a limit.
    lost = (best := found.ranked()[0]).exclusions.having(Reason.LIMIT).mean()
    if lost > (0.5 if lost and _is_flawless(best) else 0.1):
        for fit in search(replace(study, limits={}), given)[:1]:
            found.reach(Start(fit.point, fit.parameters.scales), found.approach.misfit(fit.point))
    for start in starts.mirrored_starts(found.approach, found.ranked()[0]):
        found.reach(start, found.approach.misfit(start.point))
    if (network.free & ~network.linear).any() and not _is_flawless(best := found.ranked()[0]):
        found.follow(starts.rescaled_starts(found.approach, best), True)
    for _ in range(len(starts.linear_loops(network)) - 1):
        best = found.ranked()[0]
        for start in starts.swapped_starts(found.approach, best):
            found.reach(start, found.approach.misfit(start.point), 2 * _UNDECIDED)
        if found.ranked()[0] is best:
            break
    return found.ranked()


def prior_for(study: Study, scales: Unknowns) -> Parameters:
    """Flat, but for an interim fit, whose shots may not have reached every edge."""
    if study.interim:
        return weak_prior(study.problem, scales, study.problem.network.starting_values())
    return study.problem.parameters(scales)


def _is_coarse(study: Study) -> bool:
    return study.interim and bool(study.problem.network.splines)


def _is_flawless(fit: Fit) -> bool:
    """A threshold that starts beyond the data fits most shots, and makes outliers of the rest."""
    if _is_coarse(fit.study):
        sizes = np.array([each.size for each in fit.study.surveys])
        if fit.solution.outcome.converged and (fit.noise.levels < _COARSE * sizes).all():
            return True
    is_odd = fit.outliers.any() or fit.undetermined.any()
    return not (
        is_odd and (fit.problem.network.free & ~fit.problem.network.linear).any()
    ) and is_adequate(fit)


class _Minima:
    def __init__(self, study: Study) -> None:
        self.study, self.approach = study, Approach(study)
        self.fits: list[Fit] = []
        self._followed: set[Start] = set()
        self._lowest = np.inf  # the misfit of the best of them
        self._noise_misfit = self.approach.noise_misfit(_COARSE / 2 if _is_coarse(study) else 1e-5)

    def follow(self, offered: Iterable[Start], decisive: bool) -> None:
        """Follow the most promising starts. If `decisive`, the first good fit ends that."""
        waiting: list[tuple[float, Start]] = []
        misfits: list[float] = []
        for start in offered:
            misfits.append(misfit := self.approach.misfit(start.point))
            repeats = sum(other < min(misfits) + _SAME_MISFIT for other in misfits)
            is_repeat = repeats == 2 and misfit < min(misfits) + _SAME_MISFIT
            if decisive and (is_repeat or misfit < self._noise_misfit + _NEAR_MISFIT):
                if (fit := self.reach(start, misfit)) and _is_flawless(fit):
                    return
            else:
                waiting.append((misfit, start))
            if not decisive and len(misfits) >= _LEAST_STARTS and repeats >= _REPEATS:
                break
        followed = 0
        for misfit, start in sorted(waiting, key=lambda entry: entry[0]):
            followed += followed < _MOST_FOLLOWED and self.reach(start, misfit) is not None

    def reach(self, start: Start, misfit: float, lead: float = _HOPELESS) -> Fit | None:
        """Fit from the start, unless it leads to a known minimum or lags by the `lead`."""
        behind = min(_NEAR_MISFIT, max(lead / len(self.approach.problem.data), 2 * _SAME_MISFIT))
        if self.fits and not misfit < self._lowest + behind:
            return None
        if start in self._followed or any(_distance(fit, start.point) < 1 for fit in self.fits):
            return None
        self._followed.add(start)
        if fit := estimate(self.study, start.point, prior_for(self.study, start.scales)):
            self.fits.append(fit)
            self._lowest = min(self._lowest, misfit)
        return fit

    def ranked(self) -> list[Fit]:
        if len(self.fits) < 2:
            return self.fits
        # Compare on the samples that most fits use, or one could win by leaving the rest out.
        kept = [fit.exclusions.kept(despite=Reason.OUTLIER) for fit in self.fits]
        used = 2 * np.sum(kept, axis=0) >= len(kept)
        # Samples that a sound fit explains were not past a limit, whatever most fits make of them.
        cut = np.any([fit.exclusions.having(Reason.LIMIT) for fit in self.fits], axis=0) & ~used
        for fit, its in zip(self.fits, kept, strict=True):
            if (its & cut).any() and is_adequate(fit):
                used |= its & cut
        common = self.study.problem.only(used)
        noise = np.min([fit.noise.levels for fit in self.fits], axis=0)
        common.aim(1e-4 * noise / len(common.data) ** 0.5)
        fits = [fit for fit in self.fits if fit.solution.outcome.converged]
        scores = {
            fit: self.approach.deviance(common, fit.point, self.study.is_pooled)
            for fit in self.fits
        }
        scores = {fit: score + _UNDECIDED * (fit not in fits) for fit, score in scores.items()}
        distinct = [best := min(scores, key=scores.__getitem__)]
        for fit in sorted(fits, key=scores.__getitem__):
            is_close = scores[fit] < scores[best] + _UNDECIDED
            if is_close and all(_distance(other, fit.point) > 4 for other in distinct):
                distinct.append(fit)
        twins = [fit for fit in distinct if scores[fit] < scores[best] + _TIE]
        return sorted(twins, key=_rates) + distinct[len(twins) :]


def _rates(fit: Fit) -> list[float]:
    """Of exact twins, the one whose upstream compartments drain faster comes first.

    That is the convention in pharmacokinetics, and no choice of units can change it.
    """
    loops = starts.linear_loops(fit.problem.network)
    rates = [
        -abs(fit.point.shared[loops[node]]) for node in fit.problem.network.nodes if node in loops
    ]
    return [float(f"{rate:.3g}") for rate in rates]


def _distance(fit: Fit, point: Unknowns) -> float:
    """The largest difference of a determined unknown, in the fit's standard errors."""
    errors = np.sqrt(fit.covariance.diagonal()) + 1e-6 * np.abs(fit.point.shared) + 1e-300
    apart = np.abs(point.shared - fit.point.shared) / errors
    return float(apart[~fit.undetermined].max(initial=0)) if not fit.undetermined.all() else np.inf
