"""Using an identified model: simulating it, and scoring it on other shots."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labnet.errors import InputError, did_you_mean
from labnet.identification.problem import Point, Problem
from labnet.identification.ranges import seen_ranges
from labnet.identification.saturation import NO_RAILS, flag_saturated
from labnet.identification.scales import Sizes
from labnet.identification.solver import solve
from labnet.identification.spikes import flag_spikes, overloads
from labnet.model.imperfections import Prior
from labnet.model.shot import Floats, Mask, Shot, Trace
from labnet.simulate.forward import propagate

if TYPE_CHECKING:
    from labnet.identification.result import Result

_BEYOND = 0.25  # of the range that the fit saw


class Score(NamedTuple):
    rmse: float
    samples: int
    by_node: Mapping[str, float]
    warnings: tuple[str, ...]


def simulate(
    result: "Result", x0: Mapping[str, float] | ArrayLike, times: ArrayLike
) -> dict[str, Floats]:
    nodes, at = result.network.nodes, np.asarray(times, dtype=float)
    if isinstance(x0, Mapping):
        named = {str(node): value for node, value in x0.items()}
        for node in sorted(named.keys() - set(nodes)):
            raise InputError(f'x0 names "{node}", which is no node. {did_you_mean(node, nodes)}')
        x0 = [named.get(node, 0.0) for node in nodes]
    start = np.asarray(x0, dtype=float)
    if start.shape != (len(nodes),) or not np.isfinite(start).all():
        raise InputError(f"x0 needs a finite number for each of the nodes {', '.join(nodes)}.")
    if not at.size or not (np.isfinite(at) & (at >= 0)).all():
        raise InputError("Give at least one time, all finite and none before 0.")
    states = propagate(result.network, result.values, at, impulses=start[None]).states[0]
    return {node: state.reshape(at.shape) for node, state in zip(nodes, states, strict=True)}


def predict_shots(result: "Result", shots: Sequence[Shot]) -> list[dict[str, Floats]]:
    """What the sensors should read in fitted shots, or in others whose states are all known."""
    states = [
        {node: found.value for node, found in result.initial_states.get(shot.index, {}).items()}
        for shot in shots
    ]
    return _predict(result, shots, states)[0]


def score(result: "Result", shots: Sequence[Shot], *, warmup: int = 0) -> Score:
    """The error of a free simulation, whose unknown states come from the first samples alone."""
    if warmup < 0:
        raise InputError("The warm-up is a number of samples: give 0 or more.")
    overloaded = overloads(_problem(result, shots))
    shots = flag_spikes(shots, overloaded)
    states = [_initial_state(result, shot, warmup) for shot in shots]
    predictions, problem, point = _predict(result, shots, states)
    errors: dict[str, list[Floats]] = {}
    for shot, predicted in zip(shots, predictions, strict=True):
        for node, values in predicted.items():
            trace = shot.traces[node]
            scored = trace.usable & ~_is_warmup(trace, warmup)
            errors.setdefault(node, []).append((trace.values - values)[scored])
    by_node = {node: np.concatenate(parts) for node, parts in errors.items()}
    everything = np.concatenate([[], *by_node.values()])
    if not everything.size:
        raise InputError(
            f"No sample of {', '.join(result.network.measured)} is left to score. Check the y: "
            "columns, and use a warm-up shorter than the shots."
        )
    warnings = []
    if not np.isfinite(everything).all():
        warnings.append("The model blows up on these shots. They go beyond what the fit saw.")
    else:
        warnings += _range_warnings(result, problem, point)
    if overloaded:
        warnings.append(f"Left out {len(overloaded)} of the samples, which read as an overload.")
    root_mean_squares = {node: _rms(values) for node, values in by_node.items() if values.size}
    return Score(_rms(everything), everything.size, root_mean_squares, tuple(warnings))


def _range_warnings(result: "Result", problem: Problem, point: Point) -> Iterator[str]:
    with np.errstate(all="ignore"):
        reached = seen_ranges(problem, point, problem.counts)
    for node in dict.fromkeys(edge.tail for edge in result.network.edges):
        if node in reached and node in result.seen:
            (low, high), (least, most) = result.seen[node], reached[node]
            slack = _BEYOND * (high - low or abs(high))
            if least < low - slack or most > high + slack:
                yield (
                    f'These shots take "{node}" from {least:.3g} to {most:.3g}, but the fit saw '
                    f"only {low:.3g} to {high:.3g}. Beyond that its edges are a guess."
                )


def _rms(values: Floats) -> float:
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.sqrt(np.mean(values**2)), nan=np.inf, posinf=np.inf))


def _is_warmup(trace: Trace, count: int) -> Mask:
    return np.cumsum(np.isfinite(trace.values) & (trace.times >= 0)) <= count


def _problem(result: "Result", shots: Sequence[Shot]) -> Problem:
    mean = np.array([found.value for found in result.rig.values()])
    return Problem.of(result.network, shots, Prior(tuple(result.rig), mean, np.diag(0 * mean)))


def _predict(
    result: "Result", shots: Sequence[Shot], states: Sequence[Mapping[str, float]]
) -> tuple[list[dict[str, Floats]], Problem, Point]:
    measured = result.network.measured
    blanks = []  # every sample used and zero, so that the residual is minus the prediction
    for shot in shots:
        traces = {
            node: Trace(trace.times, np.zeros(len(trace.times)), trace.aperture)
            for node, trace in shot.traces.items()
            if node in measured
        }
        blanks.append(replace(shot, traces=traces))
    problem = _problem(result, blanks)
    point = problem.point(result.values)
    for row, at in np.argwhere(problem.is_unknown):
        point.initial[row, at] = states[row].get(problem.dynamics.unknown_nodes[at], np.nan)
    readings = [{n: np.full(len(t.times), np.nan) for n, t in b.traces.items()} for b in blanks]
    with np.errstate(all="ignore"):
        squares = problem.squares(point)
        noise = np.array([0.01 * result.noise.get(node, 0.0) for node in measured])
        allowed = np.maximum(noise**2, 1e-16 * squares / np.maximum(problem.counts, 1)) + 1e-300
        problem.refine(point, np.nan_to_num(1 / allowed), problem.counts.sum())
        for batch in problem.batches:
            for block in problem.blocks(batch, point, finer=1):
                rails = result.rails.get(measured[block.sensor], NO_RAILS)
                values = np.where(block.used, -block.residual, np.nan).clip(*rails)
                for row, predicted in zip(batch.rows, values, strict=True):
                    part = readings[row].get(measured[block.sensor], np.zeros(0))[block.part]
                    part[:] = predicted[: len(part)]
    return readings, problem, point


def _initial_state(result: "Result", shot: Shot, count: int) -> dict[str, float]:
    """The shot's unknown initial states, fitted to its first samples with the model held."""
    unknown = [node for node, pulse in shot.pulses.items() if np.isnan(pulse.area)]
    if not unknown:
        return {}
    traces = {
        node: replace(trace, values=np.where(_is_warmup(trace, count), trace.values, np.nan))
        for node, trace in shot.traces.items()
    }
    problem = _problem(result, [flag_saturated(replace(shot, traces=traces), result.rails)])
    if problem.counts.sum() < len(unknown):
        raise InputError(
            f"Shot {shot.index + 1} has unknown initial states ({', '.join(unknown)}). Give "
            f"--warmup with at least {len(unknown) + 1} samples to estimate them from."
        )
    nodes, start = problem.dynamics.unknown_nodes, problem.point(result.values)
    noise = np.array([[result.noise.get(node) or 1.0 for node in result.network.measured]])
    low, high = np.array([result.seen.get(node, (0.0, 1.0)) for node in nodes]).T
    scales = Sizes(problem).scales()._replace(initial=np.maximum(-low, high) + 1e-300)
    hidden = [node not in result.network.measured for node in nodes]
    held = np.zeros(len(start.unknowns), dtype=bool)
    best, lowest = start.initial[0], np.inf
    with np.errstate(all="ignore"):
        for share in (0.5, 0.15, 0.85) if any(hidden) else (0.5,):
            point = Point(
                start.unknowns, np.where(hidden, low + share * (high - low), start.initial)
            )
            for _ in range(2):
                point, system, _ = solve(problem, point, noise**-2, scales, free=held)
                if not problem.refine(point, noise**-2, 0.01)[0]:
                    break
            if (cost := np.sum(system.squares / noise**2)) < lowest:
                best, lowest = point.initial[0], cost
    return dict(zip(nodes, best.tolist(), strict=True))
