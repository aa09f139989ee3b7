"""The trajectory method: maximum likelihood on the samples themselves.

Screen the samples (`Study`), find starts and fit from them (`search`, `estimate`), select terms if
asked, and diagnose.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.errors import FitError
from labnet.identification.diagnostics import warnings
from labnet.identification.diagnostics.blame import blame
from labnet.identification.diagnostics.checks import Residuals
from labnet.identification.diagnostics.repeats import repeats_check
from labnet.identification.estimation import Fit, estimate
from labnet.identification.noise.account import noise_sources
from labnet.identification.noise.discovery import allow_for_noise, declared, under
from labnet.identification.noise.pooling import sensors_differ
from labnet.identification.noise.signs import is_coloured
from labnet.identification.noise.sources import Noise, Source, is_stated
from labnet.identification.noise_source import NoiseSource
from labnet.identification.result import Estimate, Result
from labnet.identification.screening import rails
from labnet.identification.screening.exclusions import Reason
from labnet.identification.search.approach import Approach
from labnet.identification.search.multistart import prior_for, search
from labnet.identification.selection import select_terms
from labnet.identification.solver.levenberg_marquardt import Outcome
from labnet.identification.splines.refinement import fit_splines, refined
from labnet.identification.study import Study
from labnet.model.imperfections import Imperfection
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Shot

_FEW_SAMPLES = 300  # so few that five digits cost next to nothing


def fit_trajectories(
    campaign: Campaign,
    shots: Sequence[Shot],
    *,
    references: Sequence[Shot],
    calibration: Calibration | None,
    select: bool,
    start: Floats | None,
    rig_start: Mapping[Imperfection, float],
    noise_model: Sequence[NoiseSource] | None,
    keep_noise: bool,
    interim: bool,
    imported: bool,
) -> Result:
    study = Study.of(campaign, shots, calibration, interim)
    resumed = _resumed(study, start, rig_start, noise_model)
    fits = resumed or _searched(study, start)
    if fits and study.is_pooled and not study.section.shared and sensors_differ(fits[0]):
        fits = _searched(replace(study, is_pooled=False), start)
    if fits and noise_model and not (resumed or interim):
        values, rig = np.split(fits[0].point.shared, [fits[0].problem.network.size])
        found = dict(zip(fits[0].problem.rig.names, rig.tolist(), strict=True))
        fits = _resumed(study, values, found, noise_model) or fits
    if not fits:
        raise FitError(
            "The fit did not converge: from every start the model blows up or leaves its domain. "
            "Set experiment.limit, use a shorter horizon, or use terms that are defined for "
            "every x."
        )
    (fit, *rivals), remarks = fits, list[str]()
    seek = not interim or noise_model is not None
    if (
        fit.solution.outcome.converged
        and not (resumed and keep_noise)
        and _has_more_noise(fit, seek)
    ):
        fit = allow_for_noise(fit, seek=seek)
        is_new = fit.study.noise and not fits[0].study.noise
        if is_new and fit.problem.network.splines and not interim:
            fit = allow_for_noise(refined(fit))
    if select and fit.solution.outcome.converged:
        fit, remarks = select_terms(fit)
        rivals = rivals if np.array_equal(fit.parameters.free, fits[0].parameters.free) else []
    if interim:
        # Its prior gives an error even to an edge that no shot has excited yet.
        is_blind = fit.solution.equations.hessian.diagonal() == fit.parameters.precision.diagonal()
        return _result(replace(fit, undetermined=fit.undetermined | is_blind), fit.covariance)
    if (
        len(fit.problem.data) <= _FEW_SAMPLES
        and not fit.problem.network.splines
        and fit.solution.outcome is not Outcome.VALLEY
    ):
        fit = estimate(fit.study, fit.point, fit.parameters, fit, polish=True) or fit

    residuals = Residuals(fit)
    blamed = cache(partial(blame, fit))
    checks = residuals.checks() + ([blamed().check()] if fit.study.noise else [])
    checks += repeats_check(fit, references)
    at_rest = residuals.checks_at_rest(calibration.noise() if calibration else {})
    failed = [check for check in checks if check.outcome == "failed"]
    result = _result(fit, residuals.covariance(misfit=bool(failed)))
    if not result.converged:
        said = [
            f"The fit did not converge, as {result.outcome}, so these values are not to be "
            "trusted. Use fewer terms, a shorter horizon, or other starting values under "
            "[network.parameters]."
        ]
    elif failed:
        said = [warnings.misfit_warning(residuals, failed, blamed(), imported=imported)]
    else:
        said = list(warnings.noise_warnings(residuals, at_rest))
    said += warnings.scatter_warnings(result, campaign.noise)
    said += warnings.bias_warnings(result, study.problem.rig)
    said += [*warnings.data_warnings(fit, result), *warnings.unknown_warnings(fit, rivals, result)]
    return replace(result, warnings=(*said, *remarks), checks=(*checks, *at_rest))


def _searched(study: Study, start: Floats | None) -> list[Fit]:
    if study.problem.network.splines and not study.interim:
        return [found] if (found := fit_splines(study)) else []
    return search(study, start)


def _resumed(
    study: Study,
    start: Floats | None,
    rig: Mapping[Imperfection, float],
    earlier: Sequence[NoiseSource] | None,
) -> list[Fit]:
    """Straight from an earlier estimate, where the noise is known to be more than white.

    A search under white noise could be led far off by shots that amplify their own scatter.
    """
    problem, noise = study.problem, declared(study, Noise.of(earlier or ()))
    has_own_knots = problem.network.splines and not study.interim
    if start is None or len(start) != problem.network.size or has_own_knots:
        return []
    whites = {
        Source("white", n): v**2 for n, v in zip(problem.data.sensors, study.scatter, strict=True)
    }
    noise = replace(noise, variances=whites | dict(noise.variances))
    if noise.kinds == {"white"} or not np.isfinite([*start, *noise.variances.values()]).all():
        return []
    point, sizes = _nearer(study, start, rig), Approach(study).sizes
    scales = sizes.scales(sizes.natural({}, sizes.guesses()))
    scales = Unknowns(np.maximum(scales.shared, np.abs(point.shared)), scales.own)
    found = under(noise, study, point, prior_for(study, scales))
    is_good = found and found.solution.outcome.converged and found.outliers.mean() < 0.2
    return [found] if found and is_good else []


def _nearer(study: Study, start: Floats, rig: Mapping[Imperfection, float]) -> Unknowns:
    """With the rig as it was found or as it is expected, whichever is nearer to the data.

    What was found may have offset the error of an imperfection that is no longer fitted.
    """
    problem, expected = study.problem, study.problem.point(start)
    found = expected.shared.copy()
    for at, name in enumerate(problem.rig.names):
        if name in rig and problem.rig.covariance[at, at] > 0:
            found[len(start) + at] = rig[name]
    if np.array_equal(found, expected.shared):
        return expected

    def misfit(point: Unknowns) -> float:
        errors = np.abs(problem.predict(point) - problem.data.values)
        return float(np.log(np.nan_to_num(errors, nan=1e30) + study.floors.max()).sum())

    return min(expected, Unknowns(found, expected.own), key=misfit)


def _has_more_noise(fit: Fit, is_sought: bool) -> bool:
    study = fit.study
    if study.noise or is_stated(study.problem, study.section):
        return True
    if study.section.shared or not is_sought or not is_coloured(residuals := Residuals(fit)):
        return False
    # Scatter between shots would swallow a misfit that one cure can remove nearly whole.
    is_misfit = any(check.outcome == "failed" for check in residuals.checks())
    return study.interim or not (is_misfit and blame(fit).is_cure)


def _result(fit: Fit, covariance: Floats) -> Result:
    problem, data, (values, own) = fit.problem, fit.study.problem.data, fit.point
    network, size = problem.network, problem.network.size
    errors = np.where(fit.undetermined, np.inf, np.sqrt(covariance.diagonal()))
    rig = map(Estimate, values[size:].tolist(), errors[size:].tolist())
    own_errors = np.sqrt(fit.solution.equations.own_variances(covariance, fit.parameters.free))
    owned: dict[str, dict[int, dict[str, Estimate]]] = {"initial": {}, "lag": {}}
    for row, at in sorted(
        np.argwhere(problem.has_own).tolist(), key=lambda at: data.shots[at[0]].index
    ):
        kind, node = problem.own[at]
        found = Estimate(float(own[row, at]), float(own_errors[row, at]))
        owned[kind].setdefault(data.shots[row].index, {})[node] = found
    # The parameters of dropped terms are held, but at no value that means anything.
    unused = (
        network.free & ~fit.parameters.free[:size] & (np.arange(size) >= network.coefficient_count)
    )
    blank = np.flatnonzero(fit.undetermined[:size] | unused)
    covariance = covariance[:size, :size].copy()
    covariance[blank], covariance[:, blank] = 0.0, 0.0
    covariance[blank, blank] = np.inf
    freedom = float(len(problem.data) - fit.influence.leverages.sum())
    # Their scatter is known from the shots.
    if len(problem.own) > problem.has_own.any(axis=0).sum():
        freedom = min(freedom, max(problem.data.counts.any(axis=1).sum() - 2.0, 3.0))
    return Result(
        network=network,
        method="trajectory",
        values=values[:size],
        covariance=covariance,
        shots=len(data.shots),
        converged=fit.solution.outcome.converged,
        outcome=fit.solution.outcome.value,
        noise=dict(zip(data.sensors, fit.noise.levels.tolist(), strict=True)),
        seen=problem.watch(fit.point).ranges,
        noise_model=tuple(noise_sources(fit)),
        rig={name: found for name, found in zip(problem.rig.names, rig, strict=True) if name.node},
        rails=rails.levels(data, fit.exclusions.having(Reason.RAIL)),
        initial_states=owned["initial"],
        lags=owned["lag"],
        freedom=freedom,
        left_out=fit.exclusions.by_shot(data, sum(Reason) - Reason.RAIL),
    )
