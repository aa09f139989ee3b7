"""From a point near a minimum to the fit.

The objective is minus twice the log of the posterior: the whitened residuals' sum of squares, plus
the log-determinant of the noise's covariance, plus the prior's penalty. `estimate` lowers it in
turn by the unknowns and by the noise, over the samples that screening keeps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labnet.identification.likelihood.noise import NoiseModel, WhiteNoise, overstatement
from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.problem import Problem
from labnet.identification.screening import rails, spikes
from labnet.identification.screening.exclusions import Exclusions, Reason
from labnet.identification.screening.outliers import outliers_among, own_variances
from labnet.identification.solver.influence import Influence, influence_of
from labnet.identification.solver.levenberg_marquardt import Outcome, Solution, Tolerance
from labnet.identification.study import Study
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats, Mask

_ROUNDS = 40
_FREE_ROUNDS = 6  # after these, what has been left out stays out, which ends any flip-flop
_LESSONS = 8  # rounds in which a prior may change
_NEAR = 60  # iterations, for a fit that starts from one under other noise
_ROUNDING = 1e-13  # of a reading: no integration does better
_EXACT = 100  # times a sensor's floor: below that, residuals are the arithmetic's, and wander


class _Precision(NamedTuple):
    solver: Tolerance
    integration: float  # the chi-square of the integration's error
    noise: float  # the relative change in a noise level that calls for another round


@dataclass(frozen=True, eq=False)
class Fit:
    study: Study
    problem: Problem  # with the samples that were kept
    exclusions: Exclusions
    parameters: Parameters
    noise: NoiseModel
    solution: Solution
    covariance: Floats
    undetermined: Mask
    influence: Influence
    integration_error: Floats  # by sensor, as a root mean square

    @property
    def point(self) -> Unknowns:
        return self.solution.point

    @property
    def residuals(self) -> Floats:
        return self.solution.equations.residuals

    @cached_property
    def outliers(self) -> Mask:
        """By shot."""
        left_out = self.study.problem.data.by_trace(self.exclusions.having(Reason.OUTLIER))
        return left_out.sum(axis=1) > 0

    @property
    def resolution(self) -> Floats:
        """By sensor, the noise below which the residuals are the arithmetic's own error."""
        error = np.nan_to_num(self.integration_error, posinf=0)  # a failure excuses no misfit
        return np.maximum(_EXACT * self.study.floors, 3 * error)


def estimate(
    study: Study,
    point: Unknowns,
    parameters: Parameters,
    like: Fit | None = None,
    *,
    noise: NoiseModel | None = None,
    polish: bool = False,
) -> Fit | None:
    """Fit until the noise, the exclusions and the integration all agree with the fit.

    `like` is a fit whose noise and exclusions are a good start, unless `noise` is given.
    None means that the model blew up.
    `polish` asks for five digits, where statistics need only a hundredth of a standard error.
    """
    whole, margin, lessons = study.problem, 1 / 3, 0
    first, exclusions = (like.noise, like.exclusions) if like else _first_look(study, point)
    noise = noise or first
    for round_ in range(_ROUNDS):
        problem = whole.only(exclusions.kept())
        precision = _precision(study, noise, problem.data, polish)
        allowed = noise.levels * np.sqrt(precision.integration / max(len(problem.data), 1))
        whole.aim(allowed * margin, only_tighter=round_ > 0)
        solution = problem.minimise(noise, point, parameters, precision.solver)
        if solution.outcome is Outcome.NOT_FINITE or not len(problem.data):
            return None
        point = solution.point
        covariance, undetermined = solution.equations.covariance(parameters.free)
        if problem.network.splines:
            # The splines' smoothness settles first, as its rounds need no look at each sample.
            hessian, gradient, _ = solution.equations.reduced()
            taken = np.vdot(covariance, hessian - parameters.precision) + problem.has_own.sum()
            excess = overstatement(noise, problem.data, solution.equations.residuals)
            parameters, is_moving = parameters.updated(
                hessian, gradient, point.shared, excess, lessons < _LESSONS
            )
            if is_moving:
                lessons += 1
                leverages = np.full(len(problem.data), min(taken / len(problem.data), 0.9))
                noise = noise.update(problem.data, solution.equations.residuals, leverages)
                continue
        errors, tightened = problem.refine(point, allowed)
        # Where a tank runs empty, the Jacobian's error is only the square root of the states'.
        stalled = solution.outcome in (Outcome.RESOLUTION, Outcome.VALLEY)
        if (
            stalled
            and not problem.network.is_smooth
            and precision.integration < 0.02
            and margin > 1e-4
        ):
            margin, tightened = margin / 100, True
        counts = problem.data.counts
        errors = np.sqrt(np.sum(counts * errors**2, axis=0) / np.maximum(counts.sum(axis=0), 1))

        # Outlying shots are judged too, so that one that the fit now explains comes back.
        judged = exclusions.kept(despite=Reason.OUTLIER)
        fitted = counts.sum(axis=1) > 0
        if study.noise and (left_out := judged & ~exclusions.kept()).any():
            held = parameters.holding(parameters.free, point.shared)
            own = (
                whole.only(left_out)
                .minimise(noise, point, held, Tolerance(1.0, iterations=8))
                .point.own
            )
            point = Unknowns(point.shared, np.where(fitted[:, None], point.own, own))
        blocks = whole.only(judged).blocks(point, noise)
        influence = influence_of(blocks, judged.sum(), point, parameters, fitted, covariance)
        influence = influence._replace(leverages=influence.leverages[exclusions.kept()[judged]])
        fit = Fit(
            study, problem, exclusions, parameters, noise, solution, covariance, undetermined,
            influence, errors,
        )  # fmt: skip

        noise = noise.update(problem.data, fit.residuals, influence.leverages)
        change = np.abs(noise.levels / fit.noise.levels - 1).max()
        steady = change < (0.5 if (noise.levels < fit.resolution).all() else precision.noise)
        exclusions = _review(fit, noise)
        if round_ >= _FREE_ROUNDS + lessons:
            exclusions = Exclusions(exclusions.reasons | fit.exclusions.reasons)
            # A node that the data hardly sees may run away ever sooner, as each round frees it of
            # the samples past its limit.
            exclusions = exclusions.setting(Reason.LIMIT, fit.exclusions.having(Reason.LIMIT))
        steady &= np.array_equal(exclusions.reasons, fit.exclusions.reasons) and not tightened
        if steady or not solution.outcome.converged:
            break
    return fit


def _precision(study: Study, noise: NoiseModel, data: Observations, polish: bool) -> _Precision:
    if study.interim:
        return _Precision(Tolerance(1e-2, 1.0, 1.0, _NEAR if study.noise else 300), 0.1, 0.05)
    if study.noise and not polish:
        return _Precision(Tolerance(1e-3, 0.2, 0.3, _NEAR), 0.01, 0.01)
    # Where the residuals exceed the samples' own scatter, the errors will be widened to match.
    misfit = np.nan_to_num(noise.levels / np.maximum(study.scatter, study.floors), nan=1.0)
    slack = float(np.clip(misfit.min() ** 2, 1, 100))
    gain, integration, change = (1e-11, 1e-10, 1e-5) if polish else (1e-4, 0.01, 0.01)
    rounding = float(np.sum(data.counts * (_ROUNDING * data.peaks / noise.levels) ** 2))
    gain, integration = slack * gain + rounding, slack * integration + rounding
    return _Precision(Tolerance(gain, 2 * integration**0.5, 0.1 * slack), integration, change)


def _least_noise(study: Study) -> Floats:
    return np.array([max(each.quantum / 2, _EXACT * each.floor) for each in study.surveys])


def _first_look(study: Study, point: Unknowns) -> tuple[NoiseModel, Exclusions]:
    """The noise and the exclusions at the start, by medians that no outlier can move."""
    whole = study.problem
    exclusions = study.exclusions.setting(Reason.LIMIT, study.past_limits(point))
    problem = whole.only(kept := exclusions.kept())
    data, residuals = problem.data, problem.residuals(point)
    misfits = np.where(data.counts > 0, data.means(residuals**2), np.inf)
    middle = (np.isfinite(misfits).sum(axis=0, keepdims=True) - 1) // 2
    typical = np.take_along_axis(np.sort(misfits, axis=0), middle, 0)[0]
    chi_squares = data.by_trace(residuals**2) @ (1 / np.fmax(typical, (_EXACT * study.floors) ** 2))
    outliers = outliers_among(chi_squares, data.counts.sum(axis=1) * study.has_peers, whole.kinds)
    outliers = outliers & (not study.noise) | ~np.isfinite(chi_squares)
    exclusions = exclusions.setting(Reason.OUTLIER, whole.data.by_sample(outliers[:, None]))

    data, residuals = data.only(inside := exclusions.kept()[kept]), residuals[inside]
    if len(data) and not study.interim:
        suspects = exclusions.having(Reason.SPIKE)
        suspects[exclusions.kept()] = found = spikes.suspects(data, residuals, _least_noise(study))
        exclusions = exclusions.setting(Reason.SPIKE, suspects)
        data, residuals = data.only(~found), residuals[~found]
    leverage = min((whole.network.free.sum() + whole.has_own.sum()) / max(len(data), 1), 0.9)
    noise = WhiteNoise(study.floors, study.floors, study.is_pooled)
    return noise.update(data, residuals, np.full(len(data), leverage)), exclusions


def _review(fit: Fit, noise: NoiseModel) -> Exclusions:
    """What to leave out, in the light of this fit and of the noise that it shows."""
    study, whole, exclusions = fit.study, fit.study.problem, fit.exclusions
    if study.limits:
        exclusions = exclusions.setting(Reason.LIMIT, study.past_limits(fit.point))
    doubted = exclusions.kept(despite=Reason.SPIKE | Reason.RAIL | Reason.OUTLIER)
    problem = whole.only(doubted)
    same = np.array_equal(doubted, fit.exclusions.kept())
    residuals = fit.residuals if same else problem.residuals(fit.point)
    least = np.maximum(_least_noise(study), fit.resolution)

    if (railed := exclusions.having(Reason.RAIL)).any():
        scatter = np.maximum(np.fmin(noise.levels, study.scatter), 2 * least)
        railed[doubted] = rails.passed(problem.data, railed[doubted], residuals, scatter)
        exclusions = exclusions.setting(Reason.RAIL, railed)

    judged = exclusions.kept(despite=Reason.OUTLIER)
    data = whole.data.only(judged)
    counts = (data.counts.sum(axis=1) - whole.has_own.sum(axis=1)) * study.has_peers
    variances = np.maximum(noise.levels, _EXACT * study.floors) ** 2
    chi_squares = fit.influence.deleted * np.mean(fit.noise.levels**2 / variances)
    outliers = outliers_among(chi_squares, counts, whole.kinds)
    if outliers.any():  # but not for being large, where large readings are noisier
        own = own_variances(data, residuals[judged[doubted]], study.surveys)
        allowance = np.maximum(1, 3 * (own / variances).max(axis=1))
        outliers &= outliers_among(chi_squares / allowance, counts, whole.kinds)
    outliers |= ~np.isfinite(chi_squares)
    exclusions = exclusions.setting(Reason.OUTLIER, whole.data.by_sample(outliers[:, None]))

    judged, found = exclusions.kept(despite=Reason.SPIKE), np.zeros(len(whole.data), dtype=bool)
    freedom = fit.problem.data.by_trace(1 - fit.influence.leverages).sum(axis=0)
    data, residuals = whole.data.only(judged), residuals[judged[doubted]]
    found[judged] = spikes.spikes(data, residuals, least, freedom)
    return exclusions.setting(Reason.SPIKE, found)
