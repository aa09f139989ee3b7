"""The trajectory method: maximum likelihood on the samples themselves.

Screen the samples (`Study`), find starts and fit from them (`search`, `estimate`), select terms if
asked, and diagnose.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.errors import FitError
from labnet.identification.diagnostics import warnings
from labnet.identification.diagnostics.checks import Residuals
from labnet.identification.estimation import Fit, estimate
from labnet.identification.result import Estimate, Result
from labnet.identification.screening import rails
from labnet.identification.screening.exclusions import Reason
from labnet.identification.search.multistart import search
from labnet.identification.selection import select_terms
from labnet.identification.solver.levenberg_marquardt import Outcome
from labnet.identification.splines.refinement import fit_splines
from labnet.identification.study import Study
from labnet.model.shot import Floats, Shot

_FEW_SAMPLES = 300  # so few that five digits cost next to nothing


def fit_trajectories(
    campaign: Campaign,
    shots: Sequence[Shot],
    *,
    calibration: Calibration | None,
    select: bool,
    start: Floats | None,
    interim: bool,
    imported: bool,
) -> Result:
    study = Study.of(campaign, shots, calibration, interim)
    if study.problem.network.splines and not interim:
        fits = [found] if (found := fit_splines(study)) else []
    else:
        fits = search(study, start)
    if not fits:
        raise FitError(
            "The fit did not converge: from every start the model blows up or leaves its domain. "
            "Set experiment.limit, use a shorter horizon, or use terms that are defined for "
            "every x."
        )
    (fit, *rivals), remarks = fits, list[str]()
    if select and fit.solution.outcome.converged:
        fit, remarks = select_terms(fit)
        rivals = rivals if (fit.parameters.free == fits[0].parameters.free).all() else []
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
    checks = residuals.checks()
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
        said = [warnings.misfit_warning(residuals, failed, imported=imported)]
    else:
        said = list(warnings.noise_warnings(residuals, at_rest))
    said += [*warnings.data_warnings(fit, result), *warnings.unknown_warnings(fit, rivals, result)]
    return replace(result, warnings=(*said, *remarks), checks=(*checks, *at_rest))


def _result(fit: Fit, covariance: Floats) -> Result:
    problem, data, (values, own) = fit.problem, fit.study.problem.data, fit.point
    network, size = problem.network, problem.network.size
    errors = np.where(fit.undetermined, np.inf, np.sqrt(covariance.diagonal()))
    rig = map(Estimate, values[size:].tolist(), errors[size:].tolist())
    own_errors = np.sqrt(fit.solution.equations.own_variances(covariance))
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
        rig=dict(zip(problem.rig.names, rig, strict=True)),
        rails=rails.levels(data, fit.exclusions.having(Reason.RAIL)),
        initial_states=owned["initial"],
        lags=owned["lag"],
        freedom=float(len(problem.data) - fit.influence.leverages.sum()),
        left_out=fit.exclusions.by_shot(data, sum(Reason) - Reason.RAIL),
    )
