"""Whether the residuals are only noise, and how much to widen the errors where they are not."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from labnet.identification.estimation import Fit
from labnet.identification.fitted import Check
from labnet.identification.likelihood.survey import NoiseLevel
from labnet.identification.noise.sources import Source, stated
from labnet.identification.screening.outliers import LEAST_SHOTS
from labnet.identification.solver.influence import sandwich
from labnet.identification.splines.smoothing import SmoothPrior
from labnet.model.shot import Floats

_SIGMAS = 4.0  # a check fails by chance once in some 30,000 fits
_LEAST_PAIRS = 20
_LEAST_SAMPLES = 30  # to tell that noise is uneven
_OVERDISPERSED = 1.5  # less would hardly change the errors
_MANY_SHOTS = 20  # for a jackknife to be trusted without a test that calls for it


def is_adequate(fit: Fit) -> bool:
    network = fit.problem.network
    moved = fit.point.shared[: network.size][network.linear].any() or not network.linear.any()
    passed = all(check.outcome != "failed" for check in Residuals(fit).checks())
    return bool(fit.solution.outcome.converged and moved and passed and fit.outliers.mean() < 0.1)


class Residuals:
    """The statistics of a fit's residuals. Arrays are by sensor."""

    def __init__(self, fit: Fit) -> None:
        self.fit, data = fit, fit.problem.data
        self.shots = int(data.counts.any(axis=1).sum())
        whitened = fit.residuals[:, None].copy()
        fit.noise.whiten(data, slice(None), whitened)
        products = np.roll(whitened[:, 0], 1)
        products *= whitened[:, 0]
        products[data.bounds[:-1][data.counts.ravel() > 0]] = 0.0
        samples, self.pairs = data.counts.sum(axis=0), np.maximum(data.counts - 1, 0).sum(axis=0)
        # In place, as there may be many millions.
        near, squares = data.by_trace(products).sum(axis=0), whitened[:, 0]
        variance, fourths, spread = (
            data.by_trace(np.square(x, out=x)).sum(axis=0) for x in (squares, squares, products)
        )
        freedom = data.by_trace(1 - fit.influence.leverages).sum(axis=0)
        # The residuals over the size that the noise model gives them, and how well that is known.
        self._excess = (
            np.sqrt(variance / np.maximum(freedom, 0.5)),
            (2 * np.maximum(freedom, 0.5)) ** -0.5,
        )
        variance /= np.maximum(samples, 1)
        self.correlation = np.nan_to_num(near / self.pairs / variance)  # of each with the next
        # How many pairs of one size would tell the correlation as well.
        self._even_pairs = np.fmin(self.pairs, (self.pairs * variance) ** 2 / spread)
        kurtosis = fourths / samples / variance**2
        self.uneven = (kurtosis > 3 + 5 * np.sqrt(24 / samples)) & (samples >= _LEAST_SAMPLES)

    @cached_property
    def sandwich(self) -> tuple[Floats, float]:
        """What noise of uneven size adds to the covariance, and the mean factor that it adds."""
        if not self.uneven.any():
            return np.zeros(self.fit.covariance.shape), 1.0
        return sandwich(self.fit.influence.meat, self.fit.covariance)

    @cached_property
    def shots_disagree(self) -> bool:
        """Whether the shots pull the unknowns apart by more than their noise explains."""
        freedom = self.fit.influence.dispersion_freedom
        dispersion = self.fit.influence.dispersion / self.sandwich[1]
        significant = dispersion > _OVERDISPERSED and chdtrc(freedom, dispersion * freedom) < 1e-4
        return bool(significant) and self.shots >= LEAST_SHOTS

    @property
    def serial_factor(self) -> float:
        """How much serial correlation inflates a variance, taking the residuals as first-order."""
        worst = float(np.clip(self.correlation.max(), 0, 0.999))
        return (1 + worst) / (1 - worst)

    def covariance(self, *, misfit: bool) -> Floats:
        """The fit's, widened by as much as the residuals depart from the noise model."""
        fit, covariance = self.fit, self.fit.covariance
        if isinstance(fit.parameters, SmoothPrior):
            covariance = fit.parameters.cautious(fit.solution.equations, fit.point.shared)
        covariance = covariance + self.sandwich[0]
        if noise := fit.study.noise:
            # Weights that the shots themselves gave are each a little wrong.
            sized = [
                s
                for s, v in noise.variances.items()
                if v and s.kind not in ("white", "proportional")
            ]
            found = sum(not isinstance(stated(fit.study.section, s), float) for s in sized)
            covariance = covariance * (1 + min(found / self.shots, 1))
        if misfit and fit.study.noise:  # whose stated sizes did not grow with the residuals
            covariance = covariance * max(self._excess[0].max() ** 2, 1)
        if self.shots_disagree or (misfit and self.shots >= _MANY_SHOTS):
            return covariance + self.fit.influence.jackknife
        return covariance * (self.serial_factor if misfit else 1.0)

    def at_resolution(self, sensor: int) -> str | None:
        """Why a sensor's residuals need not look like noise, if they are as small as can be."""
        if self.fit.noise.levels[sensor] < self.fit.resolution[sensor]:
            return "the model matches the samples to the precision of the arithmetic"
        if self.fit.noise.levels[sensor] < 0.45 * self.fit.study.surveys[sensor].quantum:
            return "the residuals are the sensor's own rounding"
        return None

    def checks(self) -> list[Check]:
        """The checks that a wrong model or a false minimum fails."""
        checks = []
        for sensor, node in enumerate(self.fit.problem.data.sensors):
            names = f'noise level of "{node}"', f'residual pattern of "{node}"'
            if reason := self.at_resolution(sensor):
                checks += [Check(name, "skipped", reason) for name in names]
                continue
            level = self._compare(names[0], sensor, self.fit.study.surveys[sensor].scatter)
            if self.fit.study.noise:
                level = self._as_modelled(names[0], sensor)
            pairs, correlation = self.pairs[sensor], self.correlation[sensor]
            is_white = pairs >= _LEAST_PAIRS and abs(correlation) < 0.4
            if (
                level.outcome == "failed"
                and self.uneven[sensor]
                and is_white
                and not self.fit.study.noise
            ):
                level = Check(names[0], "skipped", "the noise has no one level")
            if pairs < _LEAST_PAIRS:
                few = f"it needs over {_LEAST_PAIRS} samples"
                checks += [level, Check(names[1], "skipped", few)]
                continue
            # Uneven noise correlates more by chance, but not as much as a misfit in a few shots.
            chance = _SIGMAS / np.sqrt([pairs, self._even_pairs[sensor]])
            failed = correlation > max(0.05, chance[0], min(chance[1], 0.5))
            detail = f"neighbouring residuals correlate by {correlation:.2f}"
            checks += [level, Check(names[1], "failed" if failed else "passed", detail)]
        return [*checks, self._held_out()]

    def checks_at_rest(self, calibrated: Mapping[str, float]) -> list[Check]:
        """The residuals against the noise of the rig at rest, where that is known."""
        checks = []
        for sensor, node in enumerate(self.fit.problem.data.sensors):
            level = self.fit.study.surveys[sensor].at_rest
            if node in calibrated:
                level = NoiseLevel(calibrated[node], 0.05, "the calibration")
            if level and not self.at_resolution(sensor):
                checks.append(self._compare(f'noise at rest of "{node}"', sensor, level))
        return checks

    def _compare(self, name: str, sensor: int, level: NoiseLevel | None) -> Check:
        if level is None:
            return Check(name, "skipped", "there are too few samples to tell noise from signal")
        residual = self.fit.noise.levels[sensor]
        if noise := self.fit.study.noise:  # of which only the sensor's own shows at rest
            node = self.fit.problem.data.sensors[sensor]
            residual = (
                sum(noise.variances.get(Source(k, node), 0) for k in ("white", "correlated")) ** 0.5
            )
        sigma = max(level.sigma, self.fit.study.surveys[sensor].quantum / np.sqrt(12))
        failed = residual > sigma * max(1.2, np.exp(_SIGMAS * level.uncertainty))
        detail = (
            f"the residuals are {residual:.3g}, against a noise of {sigma:.3g} from {level.source}"
        )
        return Check(name, "failed" if failed else "passed", detail)

    def _as_modelled(self, name: str, sensor: int) -> Check:
        excess, doubt = self._excess[0][sensor], self._excess[1][sensor]
        failed = excess > max(1.2, 1 + _SIGMAS * doubt)
        detail = f"the residuals are {excess:.2f} times the size that the noise model gives them"
        return Check(name, "failed" if failed else "passed", detail)

    def _held_out(self) -> Check:
        name, problem, influence = "held-out shots", self.fit.problem, self.fit.influence
        if self.shots < LEAST_SHOTS:
            return Check(name, "skipped", f"it needs at least {LEAST_SHOTS} shots")
        reasons = list(map(self.at_resolution, range(len(problem.data.sensors))))
        if all(reasons):
            return Check(name, "skipped", str(reasons[0]))
        fitted = problem.data.counts.any(axis=1)
        freedom = len(problem.data) - problem.has_own[fitted].sum()
        detail = (
            f"each shot is predicted from the others to "
            f"{np.sqrt(influence.deleted[fitted].sum() / freedom):.2f} times the residuals, and "
            f"moves the fit {np.sqrt(max(influence.dispersion, 0)):.2f} times as far as noise would"
        )
        failed = self.shots_disagree and not any(reasons)
        return Check(name, "failed" if failed else "passed", detail)
