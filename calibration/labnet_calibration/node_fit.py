"""Least squares for one node's imperfections, and for those of the channels that read it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labnet.model.shot import Floats, Indices, Mask
from labnet_calibration.node_model import Motion, Name, NodeModel, Unknowns
from labnet_calibration.recording import Readings, Recording

NOTABLE = 0.002  # a share of the signal that is too much for the model to leave out
_VAGUE = 1000.0  # an unknown is within this many natural sizes, which only tames degenerate ones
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
    unknowns: Unknowns,
    known: Belief,
) -> NodeFit:
    """Fit the unknowns. What is `known` of a driven parent stays, and passes its errors on."""
    from scipy.optimize import least_squares

    names, free = (*unknowns, *known.names), len(unknowns)
    start = np.array([*(value for value, _ in unknowns.values()), *known.mean])
    sizes = np.array([*(size for _, size in unknowns.values()), *np.diag(known.covariance) ** 0.5])
    sizes[free:] *= 1000  # so that a finite difference is well above rounding
    observed = np.concatenate([each.values for each in readings.values()])
    counts = [len(each.values) for each in readings.values()]
    floor = _FINEST * np.ptp(observed)

    def predict(trials: Floats) -> Floats:
        """Every reading, for each row of steps from the start, in natural sizes."""
        values = dict(zip(names, (start + trials * sizes).T[:, :, None], strict=True))
        with np.errstate(all="ignore"):
            motion = Motion(models, values, recording)
            predicted = [
                values.get((channel, "sensor gain"), 1.0)
                * motion.seen(each, values.get((channel, "latency"), np.zeros(1)))
                + values[channel, "offset"]
                for channel, each in readings.items()
            ]
        return np.nan_to_num(np.hstack(predicted)).clip(-1e30, 1e30)

    def padded(steps: Floats) -> Floats:
        return np.pad(steps, (0, len(names) - free))[None]

    def slopes(steps: Floats, count: int) -> Floats:
        trials = predict(padded(steps) + 1e-7 * np.eye(count + 1, len(names), k=-1))
        return (trials[1:] - trials[0]).T / 1e-7

    def weights_from(spreads: list[float]) -> Floats:
        return np.repeat(1 / np.maximum(spreads, floor), counts)

    def by_channel(numbers: Floats) -> dict[str, Floats]:
        return dict(zip(readings, np.split(numbers, np.cumsum(counts)[:-1]), strict=True))

    weights = weights_from([scatter(each, each.values, degree=4) for each in readings.values()])
    steps = least_squares(
        lambda steps: np.append((predict(padded(steps))[0] - observed) * weights, steps / _VAGUE),
        np.zeros(free),
        lambda steps: np.vstack([slopes(steps, free) * weights[:, None], np.eye(free) / _VAGUE]),
        ftol=1e-6,
        max_nfev=60,
    ).x

    # From here on the model is linear enough: weigh by the residuals, and trim the drift.
    jacobian = slopes(steps, len(names))
    residuals = observed - predict(padded(steps))[0]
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
    own = _covariance(solver, errors, shots) * np.outer(sizes[:free], sizes[:free])
    pull = -solver[:, : len(observed)] @ (jacobian[:, free:] * weights[:, None])
    pull *= sizes[:free, None] / np.where(sizes[free:], sizes[free:], np.inf)
    shared = pull @ known.covariance
    belief = Belief(
        names,
        start + padded(steps)[0] * sizes,
        np.block([[own + shared @ pull.T, shared], [shared.T, known.covariance]]),
    )
    gain = names.index((recording.source, "gain"))
    effects = by_channel(jacobian[:, gain] / (sizes[gain] or 1.0))
    return NodeFit(belief, recording, readings, by_channel(errors / weights), effects)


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
