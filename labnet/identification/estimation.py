"""From a point near the optimum to the maximum-likelihood fit, its noise and its outliers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labnet.identification.batches import excited_nodes
from labnet.identification.influence import LEAST_SHOTS, Influence, influence_of, outliers_among
from labnet.identification.noise import SensorSurvey, last_digit
from labnet.identification.problem import Point, Problem
from labnet.identification.ranges import exit_times
from labnet.identification.scatter import Scatter, sandwich, scatter_of
from labnet.identification.solver import Scales, System, covariance_of, solve
from labnet.model.shot import Floats, Indices, Mask, Range

_ROUNDS = 12
_FEW_SAMPLES = 300
_RIDGE = 0.01
_SEARCH_LEVEL = {True: 3, False: 8}  # by loops: a poor start must not leave every grid dear


class _Precision(NamedTuple):
    """When to stop. A chi-square of 0.01 moves no unknown by over a tenth of its error."""

    step: float  # the chi-square that another step would gain
    grid: float  # the chi-square of the forward model's error
    noise: float  # the relative change in a sensor's noise


@dataclass(frozen=True, eq=False)
class Data:
    """A problem, and what is known of its shots before any fit."""

    problem: Problem
    limits: Mapping[str, Range]
    sensors: Sequence[SensorSurvey]
    # For an interim fit, how far each node will be driven. It keeps the values plausible there,
    # though the first shots are tiny. Such a fit may be rough.
    planned: Mapping[str, float] | None
    rough: bool = False  # stop once ten steps move the fit by less than a standard error

    @property
    def interim(self) -> bool:
        return self.planned is not None

    @cached_property
    def least_misfit(self) -> Floats:
        """By sensor, a mean square that is as good as zero while searching."""
        return np.array([1e-7 * sensor.size for sensor in self.sensors]) ** 2

    @cached_property
    def powers(self) -> tuple[Floats, Floats]:
        """Mean squares as (shots, sensors): of the readings, and of their rounding."""
        sums, measured = np.zeros((2, *self.problem.counts.shape)), self.problem.network.measured
        for batch in self.problem.batches:
            for node, samples in batch.samples.items():
                sensor = measured.index(node)
                sums[0, batch.rows, sensor] = np.vecdot(samples.values, samples.values)
                if digits := self.sensors[sensor].digits:
                    steps = last_digit(samples.values, digits)
                    sums[1, batch.rows, sensor] = np.vecdot(steps, steps) / 12
        signal, rounding = sums / np.maximum(self.problem.counts, 1)
        steps = np.array([0.0 if sensor.digits else sensor.quantum for sensor in self.sensors])
        return signal, rounding + steps**2 / 12

    @cached_property
    def groups(self) -> Indices:
        """A number for each shot, the same where the same nodes were excited."""
        numbers: dict[frozenset[str], int] = {}
        patterns = map(excited_nodes, self.problem.shots)
        return np.array([numbers.setdefault(nodes, len(numbers)) for nodes in patterns])

    @cached_property
    def has_peers(self) -> Mask:
        """Whether enough shots excite the same nodes for the others to contradict this one."""
        patterns = list(map(excited_nodes, self.problem.shots))
        uses = Counter(node for nodes in patterns for node in nodes)
        rare = {node for node, count in uses.items() if count < LEAST_SHOTS}
        return np.array([rare.isdisjoint(nodes) for nodes in patterns])


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem  # cut where its shots left their limits
    point: Point
    scales: Scales
    free: Mask
    system: System
    covariance: Floats
    undetermined: Mask
    noise: Floats  # by sensor
    grid_error: Floats  # by sensor, as a root mean square
    kept: Mask
    exits: Floats
    influence: Influence
    converged: bool

    @property
    def weights(self) -> Floats:
        return self.kept[:, None] / self.noise**2

    @cached_property
    def scatter(self) -> Scatter:
        return scatter_of(self.problem, self.point, self.kept)

    @cached_property
    def widening(self) -> tuple[Floats, float]:
        """What noise of uneven size adds to the covariance, and the mean factor that it adds."""
        if not self.scatter.uneven.any():
            return np.zeros(self.covariance.shape), 1.0
        return sandwich(self.problem, self.point, self.weights, self.system, self.covariance)


def approach(
    data: Data,
    problem: Problem,
    point: Point,
    scales: Scales,
    *,
    rounds: int,
    iterations: int = 8,
    free: Mask | None = None,
    sensors: Mask | bool = True,
) -> Point:
    """Move towards the optimum, weighting each shot by its own misfit so that none dominates."""
    counts = np.maximum(problem.counts, 1)
    present = problem.counts.any(axis=1)
    members = [present & (data.groups == group) for group in np.unique(data.groups[present])]
    small = [rows for rows in members if rows.sum() < LEAST_SHOTS]
    members = [rows for rows in members if rows.sum() >= LEAST_SHOTS]
    members += [np.any(small, axis=0)] if small else []
    finest = _SEARCH_LEVEL[bool(problem.network.looped)]
    squares = problem.squares(point)
    for _ in range(rounds):
        misfit = np.nan_to_num(squares / counts, nan=np.inf, posinf=np.inf)
        typical = np.zeros(misfit.shape)
        for rows in members:
            typical[rows] = np.sort(misfit[rows], axis=0)[(rows.sum() - 1) // 2]
        weights = ((problem.counts > 0) & sensors) * 2 / (misfit + typical + data.least_misfit)
        before = np.sum(squares * weights, where=weights > 0)
        point, system, converged = solve(
            problem, point, weights, scales, free=free, keep_signs=True,
            ridge=_RIDGE, tolerance=0.01 * before**0.5, iterations=iterations,
        )  # fmt: skip
        squares = system.squares
        left = (np.nan_to_num(squares / counts) / (misfit + data.least_misfit)).max(axis=1)
        if all(np.median(left[rows]) > (0.5 if converged else 0.9) for rows in members):
            if not problem.refine(point, weights, 0.01 * before, finest)[0]:
                break
            squares = problem.squares(point)
    return point


def settle(
    data: Data, point: Point, scales: Scales, *, free: Mask | None = None, like: Fit | None = None
) -> Fit:
    """Fit until the noise, the outliers, the limits and the grids all agree with the fit.

    `like` is a fit of the same data whose outliers and grids are a good start.
    """
    free = np.ones(len(point.unknowns), dtype=bool) if free is None else free
    floors = np.array([sensor.floor for sensor in data.sensors])
    exits = like.exits if like else exit_times(data.problem, point, data.limits)
    problem = like.problem if like else data.problem.until(exits)
    noise, kept = (like.noise, like.kept) if like else _first_weights(data, problem, point, floors)
    precision, ridge = _precision(data), _RIDGE if data.interim else 0.0
    for round_ in range(_ROUNDS):
        weights = kept[:, None] / noise**2
        slack = _slack(data, noise)
        point, system, converged = solve(
            problem,
            point,
            weights,
            scales,
            free=free,
            ridge=ridge,
            tolerance=slack * precision.step,
        )
        if not all(np.isfinite(part).all() for part in system[1:]):
            raise FloatingPointError
        covariance, undetermined = covariance_of(system, free)
        influence = influence_of(problem, point, noise**-2, kept, covariance)
        counts = kept @ problem.counts
        freedom = counts - influence.fitted
        found = np.sqrt(system.squares[kept].sum(axis=0) / np.maximum(freedom, 0.5))
        found = np.maximum(np.where(freedom > 0.5, found, noise), floors)
        refined, grid_error = problem.refine(
            point, kept[:, None] / found**2, slack * precision.grid
        )
        grid_error = np.sqrt(grid_error / np.maximum(counts, 1))
        fit = Fit(
            problem, point, scales, free, system, covariance, undetermined,
            noise, grid_error, kept, exits, influence, converged,
        )  # fmt: skip

        # Below the arithmetic's own error, the residuals wander and no shot can stand out.
        exact = (found < np.maximum(100 * floors, 3 * grid_error)).all()
        steady = np.abs(found / noise - 1).max() < (0.5 if exact else precision.noise)
        noise = found
        judged = (problem.counts.sum(axis=1) - problem.is_unknown.sum(axis=1)) * data.has_peers
        rescale = np.mean(fit.noise**2 / np.maximum(found, 100 * floors) ** 2)
        kept = ~outliers_among(influence.surprise * rescale, judged, data.groups)
        if not kept.all():
            rescale /= np.maximum(1, 3 * (_own_noise(data, fit) / found**2).max(axis=1))
            kept |= ~outliers_among(influence.surprise * rescale, judged, data.groups)
        exits = exit_times(data.problem, point, data.limits)
        if round_ >= _ROUNDS // 2:  # end any flip-flop on the safe side
            kept, exits = kept & fit.kept, np.minimum(exits, fit.exits)
        cut = data.problem.until(exits)
        if (cut.counts != problem.counts).any():
            problem, steady = cut, False
        if not converged or (steady and not refined and (kept == fit.kept).all()):
            break
    return fit


def _own_noise(data: Data, fit: Fit) -> Floats:
    """The variance that a shot's size explains, where rounding or noise grows with the signal."""
    (signal, rounding), counts = data.powers, fit.problem.counts
    shares = np.zeros(len(fit.noise))
    for sensor, having in enumerate((counts > 0).T & fit.kept):
        rows = np.flatnonzero(having)[np.argsort(signal[having, sensor])]
        if len(rows) >= LEAST_SHOTS:
            misfit, top = fit.system.squares[rows, sensor] / counts[rows, sensor], len(rows) // 3
            grows = np.median(misfit[-top:]) > 5 * np.median(misfit[:top])
            if grows and fit.scatter.correlation[sensor] < 0.4:  # a misfit is smooth, unlike noise
                shares[sensor] = np.median((misfit / signal[rows, sensor])[-top:])
    return np.fmax(rounding, shares * signal)


def _precision(data: Data) -> _Precision:
    problem = data.problem
    if data.interim or data.rough:
        return _Precision(1e-2, 0.1 if problem.network.is_smooth else 1.0, 0.05)
    if not problem.network.is_smooth:
        return _Precision(1e-4, 0.1, 1e-3)  # a kink's error is local, and hardly moves an unknown
    if problem.counts.sum() <= _FEW_SAMPLES:
        return _Precision(1e-11, 1e-10, 1e-6)  # here five digits cost next to nothing
    return _Precision(1e-6, 0.01, 1e-3)


def _slack(data: Data, noise: Floats) -> float:
    """How far the residuals exceed the samples' scatter. Precision past that is wasted."""
    ratios = [
        residual / max(sensor.smoothness.sigma, sensor.floor) if sensor.smoothness else 1.0
        for residual, sensor in zip(noise, data.sensors, strict=True)
    ]
    return float(np.clip(min(ratios) ** 2, 1, 100))


def _first_weights(
    data: Data, problem: Problem, point: Point, floors: Floats
) -> tuple[Floats, Mask]:
    """The noise and the shots to keep, by medians that an outlier cannot move."""
    squares, counts = problem.squares(point), problem.counts
    finite = np.isfinite(squares).all(axis=1)
    noise = floors.copy()
    for sensor, having in enumerate((counts > 0).T & finite):
        if having.any():
            median = np.median(squares[having, sensor] / counts[having, sensor])
            noise[sensor] = max(floors[sensor], np.sqrt(median))
    chi_squares = squares @ np.maximum(noise, 100 * floors) ** -2
    kept = finite & ~outliers_among(chi_squares, counts.sum(axis=1) * data.has_peers, data.groups)
    freedom = kept @ counts - len(point.unknowns) * counts.sum(axis=0) / max(counts.sum(), 1)
    pooled = np.sqrt(squares[kept].sum(axis=0) / np.maximum(freedom, 1))
    return np.maximum(pooled, floors), kept
