"""The paper's estimator: derivatives at t = 0, and one linear regression for each order.

Stages of one order are solved together. On the paper's shots that equals solving them in turn,
and it also serves shots from any initial conditions, which excite several stages at once.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.calibration import Calibration
from labnet.errors import InputError, listed
from labnet.identification.derivative.filter import Derivatives, differentiate
from labnet.identification.derivative.shots import (
    Rig,
    clean_trace,
    is_instant,
    require_applicable,
    states,
)
from labnet.identification.derivative.taylor import time_derivative
from labnet.identification.result import Estimate, Result
from labnet.model.imperfections import Imperfection, Prior
from labnet.model.network import Network
from labnet.model.shot import Floats, Indices, Shot
from labnet.structure.dictionaries import dependent_columns
from labnet.structure.stages import HIGHEST_SOUND_ORDER, Stage, edges_of, stages

_MOST_PASSES = 40


class _Block(NamedTuple):
    """One sensor's derivatives of one order."""

    sensor: str
    shots: Indices
    found: Derivatives


@dataclass(frozen=True, eq=False)
class _Level:
    order: int
    edges: list[str]
    blocks: list[_Block]


def fit_derivatives(
    campaign: Campaign, shots: Sequence[Shot], *, calibration: Calibration | None = None
) -> Result:
    """Identify the edges as the paper does. Raises InputError where the method does not apply."""
    began, network = time.perf_counter(), campaign.model
    shots = [shot for shot in shots if shot.kind != "reference"]
    require_applicable(campaign, shots)
    prior = calibration.prior() if calibration else Prior()
    rig = dict(zip(prior.names, prior.mean.tolist(), strict=True))
    levels = _levels(campaign, shots, rig)
    solution, converged = _solve(network, levels, shots, rig)
    covariance = solution.covariance() + _calibration_part(campaign, shots, prior, solution)
    bias = solution.bias()
    return Result(
        network=network,
        method="derivative",
        values=solution.values,
        covariance=covariance + np.outer(bias, bias),
        shots=len(shots),
        seconds=time.perf_counter() - began,
        converged=converged,
        warnings=(*solution.warnings, *_warnings(network, solution.values, covariance, bias)),
        noise={b.sensor: b.found.noise for level in levels[::-1] for b in level.blocks},
        seen={
            node: (float(x.min()), float(x.max()))
            for node, x in zip(network.nodes, solution.starts.T, strict=True)
        },
        rig={
            name: Estimate(rig[name], float(variance) ** 0.5)
            for name, variance in zip(prior.names, np.diag(prior.covariance), strict=True)
        },
    )


def _levels(campaign: Campaign, shots: Sequence[Shot], rig: Rig) -> list[_Level]:
    planned = stages(campaign.model)
    excited = [frozenset(n for n, pulse in shot.pulses.items() if pulse.area) for shot in shots]
    patterns = {frozenset(stage.excited) for stage in planned}

    def serving(stage: Stage) -> set[int]:
        """The stage's own shots, and those of no stage. A table does not name the stages."""
        useful = {at for at, nodes in enumerate(excited) if stage.tail in nodes}
        own = {
            at for at in useful if excited[at] == set(stage.excited) or excited[at] not in patterns
        }
        size = sum(len(edge.terms) for edge in edges_of(campaign.model, stage))
        return own if len(own) > size else useful

    levels = []
    for order in sorted({stage.order for stage in planned}):
        members = {stage: serving(stage) for stage in planned if stage.order == order}
        blocks = []
        for sensor in dict.fromkeys(sensor for stage in members for sensor in stage.sensors):
            wanted = set().union(*(at for stage, at in members.items() if sensor in stage.sensors))
            rows = np.array(
                sorted(at for at in wanted if sensor in shots[at].traces), dtype=np.intp
            )
            traces = [clean_trace(campaign, shots[at], sensor, rig) for at in rows]
            if traces:
                filtering = campaign.derivatives
                found = differentiate(traces, order, filtering.window, filtering.degree)
                blocks.append(_Block(sensor, rows[found.kept], found))
        levels.append(_Level(order, [edge for stage in members for edge in stage.edges], blocks))
    return levels


class _Solution:
    """The regressions in turn, keeping how each derivative's error moves every coefficient."""

    def __init__(self, network: Network, levels: Sequence[_Level], starts: Floats, rig: Rig):
        self.network, self.starts, self.rig = network, starts, rig
        self.values = np.zeros(network.size)
        self.warnings: list[str] = []
        self._influence: list[tuple[_Block, float, Floats]] = []  # block, noise, (unknowns, rows)
        for level in levels:
            self._regress(level)

    def covariance(self) -> Floats:
        """From the noise. Derivatives of one trace at several orders share its samples."""
        total = np.zeros((self.network.size, self.network.size))
        for one, noise, influence in self._influence:
            for other, other_noise, other_influence in self._influence:
                if one.sensor == other.sensor:
                    _, a, b = np.intersect1d(one.shots, other.shots, return_indices=True)
                    width = min(one.found.weights.shape[1], other.found.weights.shape[1])
                    shared = np.sum(
                        one.found.weights[a, :width] * other.found.weights[b, :width], 1
                    )
                    total += (
                        noise * other_noise * influence[:, a] * shared @ other_influence[:, b].T
                    )
        return total

    def bias(self) -> Floats:
        return np.sum([moves @ block.found.bias for block, _, moves in self._influence], axis=0)

    def _regress(self, level: _Level) -> None:
        network = self.network
        columns = np.concatenate([np.arange(network.size)[network.slices[e]] for e in level.edges])
        spreads, targets, gradients = [], [np.zeros(0)], [np.zeros((0, network.size))]
        for sensor, rows, found in level.blocks:
            # This order's coefficients are still zero, so `known` is the earlier stages' part.
            known, gradient = time_derivative(
                network, self.values, self.starts[rows], sensor, level.order, self.rig
            )
            # A shot that the filter follows poorly counts for less.
            spreads.append(np.hypot(found.stderr, found.bias))
            targets.append((found.values - known) / spreads[-1])
            gradients.append(gradient / spreads[-1][:, None])
        target, gradient = np.concatenate(targets), np.vstack(gradients)
        regressors = gradient[:, columns]
        _require_rank(network, regressors, target, columns)
        sizes = np.abs(regressors).max(axis=0)
        inverse = np.linalg.pinv(regressors / sizes, rtol=0) / sizes[:, None]
        self.values[columns] = inverse @ target

        # The coefficients multiply earlier slopes, so the gradient is needed again with them in.
        for at, (sensor, rows, _) in enumerate(level.blocks):
            gradient = time_derivative(
                network, self.values, self.starts[rows], sensor, level.order, self.rig
            )[1]
            gradients[at + 1] = gradient / spreads[at][:, None]
        gradient = np.vstack(gradients)
        carried = -inverse @ gradient
        residuals = target - regressors @ self.values[columns]
        excess = self._excess(level, residuals, gradient + regressors @ carried, len(columns))
        for _, _, influence in self._influence:
            influence[columns] = carried @ influence
        parts = np.split(inverse, np.cumsum([len(spread) for spread in spreads])[:-1], axis=1)
        for block, spread, part in zip(level.blocks, spreads, parts, strict=True):
            influence = np.zeros((network.size, len(spread)))
            influence[columns] = part / spread
            self._influence.append((block, excess * block.found.noise, influence))

    def _excess(self, level: _Level, residuals: Floats, slopes: Floats, unknowns: int) -> float:
        """By how much the derivatives scatter more than noise and the earlier errors explain."""
        variances, axes = np.linalg.eigh(self.covariance())
        moves, sizes, _ = np.linalg.svd(slopes @ axes * np.abs(variances) ** 0.5, False)
        explained = np.sum((residuals @ moves * sizes / np.hypot(1, sizes)) ** 2)
        spare = len(residuals) - unknowns
        excess = float(np.sqrt(max(residuals @ residuals - explained, 0) / spare))
        if excess < 1 + 2 / np.sqrt(spare):
            return 1.0
        measured = all(block.found.noise_known for block in level.blocks)
        signal = np.concatenate([b.found.values / b.found.stderr for b in level.blocks])
        if measured and excess > 2 + 4 / np.sqrt(spare) and excess > 1e-4 * np.std(signal):
            edges = ", ".join(f'"{edge}"' for edge in level.edges)
            self.warnings.append(
                f"Derivative {level.order} scatters {excess:.3g} times more than the noise "
                f"explains, so the values of {edges} may be off by more than their errors. The "
                "dictionary may lack a term, or the filter may not follow the samples."
            )
        return excess


def _require_rank(network: Network, regressors: Floats, target: Floats, columns: Indices) -> None:
    if not (np.isfinite(regressors).all() and np.isfinite(target).all()):
        raise InputError(
            "A dictionary term is not defined at the initial conditions of some shots. Change the "
            "term, or leave those shots out."
        )
    enough = len(regressors) > len(columns)
    loose = columns[dependent_columns(regressors)] if enough else columns
    if len(loose):
        names = listed(network.labels[at] for at in loose)
        raise InputError(
            f"Too few shots for the derivative method to settle {names}. Each stage needs more "
            "shots than coefficients, from different initial conditions of its nodes. Take more "
            "shots, or use --method trajectory."
        )


def _solve(
    network: Network, levels: Sequence[_Level], shots: Sequence[Shot], rig: Rig
) -> tuple[_Solution, bool]:
    """Solve once; or, as the state after a wide pulse depends on the edges, until that settles."""
    starts = states(network, np.zeros(network.size), shots, rig)
    for _ in range(_MOST_PASSES):
        solution = _Solution(network, levels, starts, rig)
        if all(map(is_instant, shots)):
            return solution, True
        starts = states(network, solution.values, shots, rig)
        if not np.isfinite(starts).all():
            break
        if np.all(np.abs(starts - solution.starts) <= 1e-8 * np.abs(starts).max(axis=0)):
            return solution, True
    solution.warnings.append(
        "The pulses are too wide for the derivative method: the state at their end did not "
        "settle. Shorten experiment.pulse, or use --method trajectory."
    )
    return solution, False


def _calibration_part(
    campaign: Campaign, shots: Sequence[Shot], prior: Prior, solution: _Solution
) -> Floats:
    """The covariance that the calibration's own errors add, by shifting each in turn."""
    slopes = np.zeros((campaign.model.size, len(prior.names)))
    for at, name in enumerate(prior.names):
        if step := 1e-2 * float(prior.covariance[at, at]) ** 0.5:
            rig: dict[Imperfection, float] = {**solution.rig, name: solution.rig[name] + step}
            shifted, _ = _solve(campaign.model, _levels(campaign, shots, rig), shots, rig)
            slopes[:, at] = (shifted.values - solution.values) / step
    return slopes @ prior.covariance @ slopes.T


def _warnings(network: Network, values: Floats, covariance: Floats, bias: Floats) -> list[str]:
    warnings, errors = [], np.sqrt(np.abs(np.diag(covariance)))
    biased = [
        f'"{edge}"'
        for edge, at in network.slices.items()
        if np.any(np.abs(bias[at]) > np.maximum(3 * errors[at], 1e-4 * np.abs(values[at]).max()))
    ]
    if biased:
        warnings.append(
            f"The filter's polynomial does not follow the samples, which biases {', '.join(biased)}"
            "; the errors include an estimate of that. Shorten experiment.interval or "
            "derivatives.window, raise derivatives.degree, or use --method trajectory."
        )
    if (order := stages(network)[-1].order) > HIGHEST_SOUND_ORDER:
        warnings.append(
            f"This took derivatives up to order {order}. Past order {HIGHEST_SOUND_ORDER} noise "
            "and rounding swamp them: prefer --method trajectory."
        )
    return warnings
