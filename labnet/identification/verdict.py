"""Whether the residuals are only noise."""

import numpy as np
from scipy.special import chdtrc

from labnet.identification.estimation import Data, Fit
from labnet.identification.influence import LEAST_SHOTS
from labnet.identification.noise import NoiseLevel, SensorSurvey
from labnet.identification.result import Check

_SIGMAS = 4.0
_LEAST_PAIRS = 20


def residual_checks(data: Data, fit: Fit) -> list[Check]:
    """The checks that a wrong model or a false minimum fails."""
    checks = []
    correlations, pairs, even_pairs, uneven = fit.scatter
    for sensor, node in enumerate(fit.problem.network.measured):
        names = f'noise level of "{node}"', f'residual pattern of "{node}"'
        found = data.sensors[sensor]
        if reason := at_resolution(found, fit, sensor):
            checks += [Check(name, "skipped", reason) for name in names]
            continue
        level = compare_noise(names[0], fit.noise[sensor], found.smoothness, found.quantum)
        white = pairs[sensor] >= _LEAST_PAIRS and abs(correlations[sensor]) < 0.4
        if level.outcome == "failed" and uneven[sensor] and white:
            level = Check(names[0], "skipped", "the noise has no one level")
        checks.append(level)
        if pairs[sensor] < _LEAST_PAIRS:
            checks.append(Check(names[1], "skipped", f"it needs over {_LEAST_PAIRS} samples"))
            continue
        # Uneven noise correlates more by chance, but not as much as a misfit in a few shots.
        chance = _SIGMAS / np.sqrt([pairs[sensor], even_pairs[sensor]])
        failed = correlations[sensor] > max(0.05, chance[0], min(chance[1], 0.5))
        detail = f"neighbouring residuals correlate by {correlations[sensor]:.2f}"
        checks.append(Check(names[1], "failed" if failed else "passed", detail))
    return [*checks, _held_out(data, fit)]


def at_resolution(found: SensorSurvey, fit: Fit, sensor: int) -> str | None:
    """Why a sensor's residuals need not look like noise, if they are as small as they can be."""
    if fit.noise[sensor] < max(100 * found.floor, 3 * fit.grid_error[sensor]):
        return "the model matches the samples to the precision of the arithmetic"
    if fit.noise[sensor] < 0.45 * found.quantum:
        return "the residuals are the sensor's own rounding"
    return None


def compare_noise(name: str, residual: float, level: NoiseLevel | None, quantum: float) -> Check:
    if level is None:
        return Check(name, "skipped", "there are too few samples to tell noise from signal")
    sigma = max(level.sigma, quantum / np.sqrt(12))
    failed = residual > sigma * max(1.2, np.exp(_SIGMAS * level.uncertainty))
    detail = f"the residuals are {residual:.3g}, against a noise of {sigma:.3g} from {level.source}"
    return Check(name, "failed" if failed else "passed", detail)


def shots_disagree(fit: Fit) -> bool:
    """Whether the shots pull the unknowns apart by more than their noise explains."""
    inflation, freedom = fit.influence.inflation, fit.influence.inflation_freedom
    inflation /= fit.widening[1] if inflation > 1.5 else 1.0
    significant = inflation > 1.5 and chdtrc(freedom, inflation * freedom) < 1e-4
    return bool(significant) and _fitted_shots(fit) >= LEAST_SHOTS


def correlation_factor(fit: Fit) -> float:
    """How much serial correlation inflates a variance, taking the residuals as first-order."""
    worst = float(np.clip(fit.scatter.correlation.max(), 0, 0.999))
    return (1 + worst) / (1 - worst)


def _fitted_shots(fit: Fit) -> int:
    return int(np.count_nonzero(fit.kept & fit.problem.counts.any(axis=1)))


def _held_out(data: Data, fit: Fit) -> Check:
    name = "held-out shots"
    if _fitted_shots(fit) < LEAST_SHOTS:
        return Check(name, "skipped", f"it needs at least {LEAST_SHOTS} shots")
    reasons = [at_resolution(found, fit, sensor) for sensor, found in enumerate(data.sensors)]
    if all(reasons):
        return Check(name, "skipped", str(reasons[0]))
    judged = fit.problem.counts[fit.kept].sum() - fit.problem.is_unknown[fit.kept].sum()
    ratio = np.sqrt(fit.influence.surprise[fit.kept].sum() / judged)
    detail = (
        f"each shot is predicted from the others to {ratio:.2f} times the residuals, and moves the "
        f"fit {np.sqrt(max(fit.influence.inflation, 0)):.2f} times as far as noise would"
    )
    return Check(name, "failed" if shots_disagree(fit) and not any(reasons) else "passed", detail)
