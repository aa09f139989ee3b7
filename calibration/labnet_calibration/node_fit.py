"""Least squares for one node's imperfections, and for those of the channels that read it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labnet.identification.likelihood.noise import WhiteNoise
from labnet.identification.likelihood.problem import Problem
from labnet.identification.solver.levenberg_marquardt import Tolerance
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Indices, Mask
from labnet_calibration.node_model import Name, NodeModel, Starts, node_problem
from labnet_calibration.recording import Readings, Recording

NOTABLE = 0.002  # a share of the signal that is too much for the model to leave out
_VAGUE = 1000.0  # an unknown is within this many natural sizes, which only tames degenerate ones
_INTEGRATION = 1e-4  # of a channel's noise, since thousands of samples average that down
_FINEST = 1e-6  # the model's own accuracy, as a share of the signal


@dataclass(frozen=True, eq=False)
class Belief:
    """Named values with their covariance."""

    names: tuple[Name, ...]
    mean: Floats
    covariance: Floats

    def __getitem__(self, name: Name) -> tuple[float, float]:
        """The value and its standard error."""
        index = self.names.index(name)
        return float(self.mean[index]), float(np.sqrt(self.covariance[index, index]))

    def about(self, names: Sequence[Name]) -> "Belief":
        kept = [self.names.index(name) for name in names]
        return Belief(tuple(names), self.mean[kept], self.covariance[np.ix_(kept, kept)])

    def correlation(self, first: Name, second: Name) -> float:
        product = self[first][1] * self[second][1]
        shared = self.covariance[self.names.index(first), self.names.index(second)]
        return float(np.clip(shared / product, -1, 1)) if product else 0.0


@dataclass(frozen=True, eq=False)
class NodeFit:
    belief: Belief
    recording: Recording
    readings: Mapping[str, Readings]  # by channel
    residuals: Mapping[str, Floats]
    gain_effects: Mapping[str, Floats]  # each reading's derivative by the source's gain

    def misfit(self, channel: str) -> float:
        """What neither the model nor noise explains, as a share of the signal."""
        excess = np.mean(self.residuals[channel] ** 2) - (1.5 * self.noise(channel)) ** 2
        return float(np.sqrt(max(excess, 0)) / np.std(self.readings[channel].values))

    def noise(self, channel: str) -> float:
        """The scatter within shots, which leaves out what varies from one shot to the next."""
        readings = self.readings[channel]
        return scatter(readings, self.residuals[channel], degree=2)


def scatter(readings: Readings, values: Floats, degree: int) -> float:
    """The standard deviation about a polynomial through each shot."""
    squares, freedom = 0.0, 0
    for times, part in zip(readings.by_shot(readings.times), readings.by_shot(values), strict=True):
        if len(part) > degree + 1:
            curve = np.polynomial.Polynomial.fit(times, part, degree)
            squares += np.sum((part - curve(times)) ** 2)
            freedom += len(part) - degree - 1
    return float(np.sqrt(squares / freedom) if freedom else np.std(values))


def fit_node(
    models: tuple[NodeModel, ...],
    recording: Recording,
    readings: Mapping[str, Readings],
    unknowns: Starts,
    known: Belief,
) -> NodeFit:
    """Fit the unknowns. What is `known` of a driven parent stays, and passes its errors on."""
    names, free = (*unknowns, *known.names), len(unknowns)
    start = np.array([*(value for value, _ in unknowns.values()), *known.mean])
    sizes = np.array([size for _, size in unknowns.values()])
    observed = np.concatenate([each.values for each in readings.values()])
    counts = [len(each.values) for each in readings.values()]
    floor = _FINEST * np.ptp(observed)

    def weights_from(spreads: list[float]) -> Floats:
        return np.repeat(1 / np.maximum(spreads, floor), counts)

    def by_channel(numbers: Floats) -> dict[str, Floats]:
        return dict(zip(readings, np.split(numbers, np.cumsum(counts)[:-1]), strict=True))

    spreads = np.maximum(
        [scatter(each, each.values, degree=4) for each in readings.values()], floor
    )
    problem, columns = node_problem(models, recording, readings, names)
    values, residuals, jacobian = _least_squares(problem, columns, start, sizes, spreads)
    steps = (values - start)[:free] / sizes
    gain_effects = by_channel(jacobian[:, names.index((recording.source, "gain"))].copy())
    jacobian[:, :free] *= sizes

    # From here on the model is linear enough: weigh by the residuals, and trim the drift.
    inflation = np.sqrt(len(observed) / max(len(observed) - free, 1))
    weights = weights_from([inflation * part.std() for part in by_channel(residuals).values()])
    design = np.vstack([jacobian[:, :free] * weights[:, None], np.eye(free) / _VAGUE])
    target = np.append((residuals + jacobian[:, :free] @ steps) * weights, np.zeros(free))

    def solve(kept: Mask) -> tuple[Floats, float]:
        solver = np.zeros(design.T.shape)
        solver[kept] = np.linalg.pinv(design[:, kept])
        return solver, float(np.sum((design @ (solver @ target) - target) ** 2))

    solver = _with_enough_drift(models[-1], list(unknowns), solve)
    steps = solver @ target
    errors = (target - design @ steps)[: len(observed)]
    shots = np.concatenate([each.shot for each in readings.values()])
    own = _covariance(solver, errors, shots) * np.outer(sizes, sizes)
    pull = -solver[:, : len(observed)] @ (jacobian[:, free:] * weights[:, None])
    pull *= sizes[:, None]
    shared = pull @ known.covariance
    belief = Belief(
        names,
        start + np.pad(steps * sizes, (0, len(known.names))),
        np.block([[own + shared @ pull.T, shared], [shared.T, known.covariance]]),
    )
    return NodeFit(belief, recording, readings, by_channel(errors / weights), gain_effects)


def _least_squares(
    problem: Problem, columns: Indices, start: Floats, sizes: Floats, spreads: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fit the first of the columns, which have sizes. Returns the values of all, and the residuals
    and their Jacobian, by channel and then by shot."""
    point, free = problem.point(np.zeros(problem.network.size)), columns[: len(sizes)]
    scales = np.ones(len(point.shared))
    point.shared[columns], scales[free] = start, sizes
    bound = np.where(np.isin(np.arange(len(scales)), free), np.inf, 0.0)
    prior = problem.parameters(Unknowns(scales, np.zeros(0)))
    prior = replace(prior, lower=point.shared - bound, upper=point.shared + bound)
    prior = prior.with_prior(free, point.shared[free], np.diag((_VAGUE * sizes) ** -2))
    with np.errstate(all="ignore"):
        for _ in range(2):  # the first fit shows how large a hidden parent gets
            problem.watch(point)
            problem.aim(_INTEGRATION * spreads)
            point = problem.minimise(
                WhiteNoise(spreads), point, prior, Tolerance(1e-3, 0.1, 0.1, 60)
            ).point
        data, table = problem.data, np.zeros((len(problem.data), len(scales) + 1))
        for block in problem.blocks(point, WhiteNoise(np.ones(1))):
            table[block.samples, [*block.columns, -1]] = block.matrix
    rows, channels, _ = data.places(np.ones(len(data), dtype=bool))
    table = np.nan_to_num(
        table[np.lexsort((np.array([shot.index for shot in data.shots])[rows], channels))]
    )
    return point.shared[columns], table[:, -1], table[:, columns]


def _with_enough_drift(
    model: NodeModel, names: list[Name], solve: Callable[[Mask], tuple[Floats, float]]
) -> Floats:
    """Keep one more power than the data shows: one just too small to see would bend the bias."""
    kept = np.ones(len(names), dtype=bool)
    solver, best = solve(kept)
    enough = solver
    for dropped, power in enumerate(reversed(model.drift), 1):
        kept[names.index((model.node, f"drift {power:g}"))] = False
        candidate, cost = solve(kept)
        if cost - best > 3 + 2 * dropped:
            break
        solver, enough = enough, candidate
    return solver


def _covariance(solver: Floats, errors: Floats, shots: Indices) -> Floats:
    """From the samples' noise, and wider wherever whole shots scatter more than that explains."""
    covariance = solver @ solver.T
    pulls = np.array([np.bincount(shots, row[: len(errors)] * errors) for row in solver])
    count = pulls.shape[1]
    between_shots = np.sum(pulls**2, axis=1) * count / max(count - 4, 1)
    widening = np.sqrt(np.maximum(between_shots / (np.diag(covariance) + 1e-300), 1.0))
    return covariance * np.outer(widening, widening)
