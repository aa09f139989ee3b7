"""Moving from a poor start towards a minimum.

Far from one, the residuals are not noise, and a few shots that run away would dominate. So here
each trace has a noise level of its own, which is its misfit; a weak prior keeps the values at their
natural sizes; and the samples come in by degrees, which keeps the problem nearly linear.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labnet.identification.likelihood.noise import WhiteNoise, overstatement
from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.problem import Problem
from labnet.identification.likelihood.record import own_unknowns
from labnet.identification.screening.outliers import pooled
from labnet.identification.search.scales import Sizes
from labnet.identification.solver.levenberg_marquardt import Tolerance
from labnet.identification.splines.smoothing import SmoothPrior, smoothed
from labnet.identification.study import Study
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats, Mask
from labnet.model.waveform import coarsened, excited_nodes

_MOST_SHOTS = 150  # of each kind
_MOST_SAMPLES = 100_000
_FEW_SAMPLES = 100  # of one trace
_SMOOTH = 0.4  # the change from one sample to the next, over the readings' standard deviation
_PRIOR_WIDTH = 10.0  # natural sizes, for a coefficient; a parameter has the user's guess, and 1
_NEGLIGIBLE = 1e-7  # of a sensor's readings: a misfit that is as good as none while searching
_INTEGRATION = 0.003  # of a trace's misfit
_SHRINK = 9  # a parameter stays this far from zero in a round, as there a term may vanish


@dataclass(frozen=True, eq=False)
class Start:
    point: Unknowns
    scales: Unknowns


def weak_prior(problem: Problem, scales: Unknowns, values: Floats) -> Parameters:
    """About zero in the linear unknowns, and about these values in the other parameters."""
    network = problem.network
    widths = scales.shared[: network.size] * np.where(network.linear, _PRIOR_WIDTH, 1)
    mean, prior = np.where(network.linear, 0.0, values[: network.size]), problem.parameters(scales)
    return smoothed(prior.with_prior(np.arange(network.size), mean, np.diag(widths**-2)), network)


def _oversampling(data: Observations) -> int:
    """By how much long records can be thinned, inputs and all, and still show every movement."""
    every, middles = 1, data.by_sample(data.means(data.values))
    spread = data.by_trace((data.values - middles) ** 2).sum(axis=0)
    while 2 * every * _FEW_SAMPLES <= np.median(data.counts.max(axis=1)):
        steps = (data.values - np.roll(data.values, 2 * every)) ** 2 * (data.positions >= 2 * every)
        if (data.by_trace(steps).sum(axis=0) > _SMOOTH**2 * spread).any():
            break
        every *= 2
    return every


def _weighed(problem: Problem, misfits: Floats) -> tuple[WhiteNoise, Problem]:
    """Each trace's noise, between its own misfit and its kind's; and the shots that have one."""
    typical = np.zeros(misfits.shape)
    for rows in pooled(problem.kinds, problem.data.ends > -np.inf):
        typical[rows] = np.sort(misfits[rows], axis=0)[(len(rows) - 1) // 2]
    noise, finite = WhiteNoise(np.sqrt((misfits + typical) / 2)), misfits.max(axis=1) < 1e300
    part = problem.only(problem.data.by_sample(finite[:, None]))
    part.aim(_INTEGRATION * noise.levels)
    return noise, part


class Approach:
    """On a sample of the data, if there is much of it."""

    def __init__(self, study: Study) -> None:
        self.study, whole, data = study, study.problem, study.problem.data
        kinds = pooled(whole.kinds, data.ends > -np.inf)
        most = max(_MOST_SHOTS, 20 * whole.network.size // len(kinds))
        chosen = whole.has_own.sum(axis=1) > 0  # a shot's own unknowns need their search too
        for rows in kinds:
            chosen[rows[:: 1 + len(rows) // (2 * most)]] = True
        longest = max(_FEW_SAMPLES, _MOST_SAMPLES // (chosen.sum() * len(data.sensors)))
        strides = np.maximum(1 + data.counts // longest, every := _oversampling(data))
        kept = data.by_sample(chosen[:, None]) & (data.positions % data.by_sample(strides) == 0)
        self.problem = whole.only(kept & study.exclusions.kept())
        if every > 1 and any(shot.inputs for shot in data.shots):
            brief = [coarsened(shot, data.counts.max() // every) for shot in data.shots]
            schedule = own_unknowns(brief, whole.network)[2]
            self.problem = self.problem.remodelled(whole.network, whole.rig, schedule=schedule)
        self.sizes = Sizes(self.problem, study.planned)
        peaks = np.abs(list(self.sizes.peaks({}).values()))
        whole.integrator.sizes[:] = self.problem.integrator.sizes[:] = peaks
        self._least = np.array([_NEGLIGIBLE * each.size for each in study.surveys]) ** 2

    def misfits(self, problem: Problem, residuals: Floats) -> Floats:
        """Each trace's mean square."""
        squares = problem.data.means(residuals**2)
        return np.where(squares < 1e300, squares, 1e300) + self._least

    def deviance(self, problem: Problem, point: Unknowns, is_pooled: bool = False) -> float:
        """The objective, with each trace's noise at its best value, so an outlier counts little."""
        misfits = self.misfits(problem, problem.residuals(point))
        if is_pooled:
            misfits = np.average(
                misfits, axis=1, weights=problem.data.counts + 1e-30, keepdims=True
            )
        return WhiteNoise(np.sqrt(misfits)).log_determinant(problem.data)

    def misfit(self, point: Unknowns) -> float:
        """The logarithm of a typical sample's squared residual."""
        problem = self._within_limits(self.problem, point)
        return self.deviance(problem, point) / len(problem.data) if len(problem.data) else np.inf

    def noise_misfit(self, least: float = 1e-5) -> float:
        """The misfit that noise alone leaves, taking it as at least this share of the readings."""
        counts = self.problem.data.counts.sum(axis=0)
        noise = np.fmax(self.study.scatter, [least * each.size for each in self.study.surveys])
        return 2 * float(counts @ np.log(noise) / counts.sum())

    def descend(
        self,
        point: Unknowns,
        prior: Parameters,
        rounds: int,
        *,
        free: Mask | None = None,
        samples: Mask | None = None,
    ) -> Unknowns:
        """Reweighted least squares, until a round no longer halves the misfit."""
        problem = self.problem if samples is None else self.problem.only(samples)
        problem = self._within_limits(problem, point)
        prior = prior if free is None else prior.holding(~free, point.shared)
        return self._rounds(problem, point, prior, rounds, learns=False)[0]

    def learn(self, point: Unknowns, prior: Parameters, rounds: int) -> tuple[Unknowns, Parameters]:
        """Descend, while a prior that can learn its own strength does so."""
        return self._rounds(self._within_limits(self.problem, point), point, prior, rounds, True)

    def covariance(self, point: Unknowns, prior: Parameters) -> Floats:
        """Of a model with splines, roughly: what is left of a misfit counts as correlated noise."""
        problem = self._within_limits(self.problem, point)
        noise, part = _weighed(problem, self.misfits(problem, problem.residuals(point)))
        equations = part.linearize(noise, point).with_prior(prior, point)
        if not np.isfinite(equations.cost):
            return np.zeros(equations.hessian.shape)
        excess = overstatement(noise, part.data, equations.residuals)
        assert isinstance(prior, SmoothPrior)
        return excess * prior.cautious(equations, point.shared)

    def _rounds(
        self, problem: Problem, point: Unknowns, prior: Parameters, rounds: int, learns: bool
    ) -> tuple[Unknowns, Parameters]:
        is_curved = np.pad(
            problem.network.free & ~problem.network.linear, (0, len(problem.rig.names))
        )
        present = problem.data.counts > 0
        kinds = pooled(problem.kinds, problem.data.ends > -np.inf)
        misfits = self.misfits(problem, problem.residuals(point))
        for _ in range(rounds if kinds else 0):
            noise, part = _weighed(problem, misfits)
            nearest = is_curved * prior.free * point.shared / _SHRINK
            lower = np.where(nearest > 0, np.maximum(prior.lower, nearest), prior.lower)
            upper = np.where(nearest < 0, np.minimum(prior.upper, nearest), prior.upper)
            tolerance = Tolerance(0.01 * len(part.data) ** 0.5, iterations=10)
            bounded = replace(prior, lower=lower, upper=upper)
            point, equations, outcome = part.minimise(noise, point, bounded, tolerance)
            residuals = equations.residuals if part is problem else problem.residuals(point)
            misfits, before = self.misfits(problem, residuals), misfits
            left = np.where(present, misfits / before, 0).max(axis=1)
            least, is_moving = 0.5 if outcome.converged else 0.9, False
            if learns and np.isfinite(equations.cost):
                excess = overstatement(noise, part.data, equations.residuals)
                prior, is_moving = prior.updated(*equations.reduced()[:2], point.shared, excess)
            if not is_moving and all(np.sort(left[rows])[len(rows) // 2] > least for rows in kinds):
                break
        return point, prior

    def grow(
        self, point: Unknowns, prior: Parameters, shares: Sequence[float], *, by_depth: bool
    ) -> Unknowns:
        """Descend on these shares of each shot in turn, and on the shots nearest a sensor first."""
        problem, network, data = self.problem, self.problem.network, self.problem.data
        firsts = np.unique(problem.kinds, return_index=True)[1]
        excited = [excited_nodes(data.shots[row]) if by_depth else [] for row in firsts]
        depths = [max(map(network.depths.__getitem__, nodes), default=0) for nodes in excited]
        depth_of = data.by_sample(np.array(depths)[problem.kinds, None])
        begins = problem.integrator.schedule.begins
        is_early = data.ranks() < 3
        usable = self._before_breaches()
        for depth in np.unique(depths):
            is_linear = by_depth and depth <= 1 and network.is_plain
            for share in shares[-1:] if is_linear else shares:
                until = data.until(begins + share * (data.ends - begins)) | is_early | (share == 1)
                samples = usable & ((depth_of < depth) | ((depth_of == depth) & until))
                point = self.descend(point, prior, 3, samples=samples)
        return self.descend(point, prior, 4, samples=usable) if by_depth else point

    def _within_limits(self, problem: Problem, point: Unknowns) -> Problem:
        if not self.study.limits:
            return problem
        return problem.only(problem.data.until(problem.watch(point, self.study.limits).exits))

    def _before_breaches(self) -> Mask:
        """The samples before a sensor shows their shot to be past a limit, by more than noise."""
        data, exits = self.problem.data, np.full(len(self.problem.kinds), np.inf)
        for sensor, node in enumerate(data.sensors):
            if limit := self.study.limits.get(node):
                past = limit.passed_by(data.values, 5 * np.nan_to_num(self.study.scatter[sensor]))
                past &= data.of_sensor(sensor)
                np.minimum.at(exits, data.places(past)[0], data.times[past])
        return data.times < data.by_sample(exits[:, None])
