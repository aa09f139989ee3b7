"""Using an identified model: simulating it, and scoring it on other shots."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labnet.errors import InputError, did_you_mean
from labnet.identification.fitted import FittedModel
from labnet.identification.likelihood.noise import WhiteNoise
from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.problem import Problem
from labnet.identification.noise.scatter import fit_scatter
from labnet.identification.noise.sources import Noise
from labnet.identification.screening.spikes import overloads
from labnet.identification.solver.levenberg_marquardt import Tolerance
from labnet.model.imperfections import Prior
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Indices, Mask, Range, Shot, Trace
from labnet.simulate.forward import propagate

_BEYOND = 0.25  # of the range that the fit saw
_ACCURACY = 1e-3  # of a prediction, as a share of the sensor's noise
_NO_RAILS = (-np.inf, np.inf)
_OF_NETWORK = ("dose", "level", "reset", "timing", "process")  # sources of noise
_OF_SENSORS = ("wander", "jitter", "cosine", "sine")  # a shot's own unknowns
_FLUKE = 1e-6  # the chance of so large a scatter, below which it is a fault


class Score(NamedTuple):
    rmse: float
    samples: int
    by_node: Mapping[str, float]
    warnings: tuple[str, ...]


def simulate(
    result: FittedModel, x0: Mapping[str, float] | ArrayLike, times: ArrayLike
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
    states, _, accurate = propagate(result.network, result.values, at.ravel(), impulses=start[None])
    if not accurate[0]:
        problem = "blows up or leaves its domain, and is NaN from there on"
        if np.isfinite(states).all():
            problem = "is too sensitive to be integrated to 8 digits"
        warnings.warn(f"The model {problem}. Try earlier times.", RuntimeWarning, stacklevel=3)
    return {node: state.reshape(at.shape) for node, state in zip(nodes, states[0], strict=True)}


def has_scatter(result: FittedModel) -> bool:
    """Whether its noise moves the network itself, so that no shot goes quite as planned."""
    return any(source.kind in _OF_NETWORK and source.size for source in result.noise_model)


def as_fitted(result: FittedModel, shot: Shot) -> Shot:
    """With a flag on the samples that the fit left out."""
    left_out = result.left_out.get(shot.index, {})
    traces = {
        n: replace(t, flags={**t.flags, "left out": left_out[n]}) if n in left_out else t
        for n, t in shot.traces.items()
    }
    return replace(shot, traces=traces)


def predict_shots(
    result: FittedModel, shots: Sequence[Shot], *, with_scatter: bool = False
) -> list[dict[str, Floats]]:
    """What the sensors should read in fitted shots, or in others whose states are all known.

    `with_scatter`, each shot's inputs and reset are as its usable samples show them to have been.
    """
    problem = _problem(result, [_blank(shot, row) for row, shot in enumerate(shots)])
    data, point = problem.data, problem.point(result.values)
    for row, at in np.argwhere(problem.has_own):
        fitted = result.lags if problem.own[at].kind == "lag" else result.initial_states
        found = fitted.get(shots[data.shots[row].index].index, {})
        point.own[row, at] = found.get(problem.own[at].node, [np.nan])[0]
    predicted, readings = _predict(result, problem, point)[0], [dict[str, Floats]() for _ in shots]
    if with_scatter and has_scatter(result):
        usable = np.zeros(len(predicted), bool)
        for row, node, at, part in _traces(data):
            usable[part] = shots[row].traces[node].usable[at]
        predicted = _scattered(result, problem, point, predicted, usable)
    for row, node, at, part in _traces(data):
        values = readings[row][node] = np.full(len(shots[row].traces[node].times), np.nan)
        values[at] = predicted[part]
    return readings


def _traces(data: Observations) -> Iterator[tuple[int, str, Indices, slice]]:
    """Each one's shot and node, and its samples' places in the trace and in the data."""
    for trace, part in enumerate(map(slice, data.bounds[:-1], data.bounds[1:])):
        shot, node = data.shots[trace // len(data.sensors)], data.sensors[trace % len(data.sensors)]
        if node in shot.traces:
            yield shot.index, node, data.positions[part], part


def _scattered(
    result: FittedModel, whole: Problem, point: Unknowns, planned: Floats, usable: Mask
) -> Floats:
    """A shot that is further off than the scatter explains stays as planned, to stand out."""
    from scipy.special import chdtrc

    if not (usable := usable & np.isfinite(planned)).any():
        return planned
    point = Unknowns(point.shared, np.nan_to_num(point.own))
    scales = Unknowns(np.ones(len(point.shared)), np.abs(point.own).max(axis=0) + 1e-30)
    noise, floors = Noise.of(result.noise_model), _ACCURACY * _noise(result, whole)
    with np.errstate(all="ignore"):
        problem, prior, ((shared, own), *_) = fit_scatter(
            whole, usable, point, scales, noise, floors
        )
        chances = chdtrc(own.shape[1], np.sum(prior.own_precision * own**2, axis=1))
    own = own * [kind.split()[0] not in _OF_SENSORS for kind, _ in problem.own]
    found = _predict(result, replace(problem, data=whole.data), Unknowns(shared, own))[0]
    is_followed = (chances > _FLUKE) & whole.data.by_trace(usable).any(axis=1)
    return np.where(whole.data.by_sample(is_followed[:, None]), found, planned)


def score(result: FittedModel, shots: Sequence[Shot], *, warmup: int = 0) -> Score:
    """The error of a free simulation, whose unknown states come from the first samples alone."""
    if warmup < 0:
        raise InputError("The warm-up is a number of samples: give 0 or more.")
    problem = _problem(result, shots)
    data, overloaded = problem.data, overloads(problem.data)
    is_warmup = data.ranks() < warmup
    point = _initial_states(result, problem, is_warmup & ~overloaded)
    problem = problem.only(~is_warmup & ~overloaded)
    if not len(data := problem.data):
        raise InputError(
            f"No sample of {', '.join(data.sensors)} is left to score. Check the y: columns, and "
            "use a warm-up shorter than the shots."
        )
    predicted, is_accurate = _predict(result, problem, point)
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(
            data.by_trace((data.values - predicted) ** 2), nan=np.inf, posinf=np.inf
        ).sum(axis=0)
    said = list(_range_warnings(result, problem.watch(point).ranges))
    if not np.isfinite(squares).all():
        said = ["The model blows up on these shots. They go beyond what the fit saw."]
    elif not is_accurate:
        said.append(
            "The model is too sensitive to be integrated to within the noise on these shots."
        )
    if overloaded.any():
        said.append(f"Left out {overloaded.sum()} of the samples, which read as an overload.")
    totals = zip(data.sensors, squares.tolist(), data.counts.sum(axis=0).tolist(), strict=True)
    by_node = {node: (total / count) ** 0.5 for node, total, count in totals if count}
    return Score(float(np.sqrt(squares.sum() / len(data))), len(data), by_node, tuple(said))


def _range_warnings(result: FittedModel, reached: Mapping[str, Range]) -> Iterator[str]:
    for node in dict.fromkeys(node for edge in result.network.edges for node in edge.inputs):
        if node in reached and node in result.seen:
            (low, high), (least, most) = result.seen[node], reached[node]
            slack = _BEYOND * (high - low or abs(high))
            if least < low - slack or most > high + slack:
                yield (
                    f'These shots take "{node}" from {least:.3g} to {most:.3g}, but the fit saw '
                    f"only {low:.3g} to {high:.3g}. Beyond that its edges are a guess."
                )


def _blank(shot: Shot, index: int) -> Shot:
    """With every sample usable, so that missing and flagged ones get a prediction too."""
    traces = {
        n: Trace(t.times, np.nan_to_num(t.values, posinf=0, neginf=0), t.aperture)
        for n, t in shot.traces.items()
    }
    return replace(shot, index=index, traces=traces)


def _problem(result: FittedModel, shots: Sequence[Shot]) -> Problem:
    mean = np.array([found.value for found in result.rig.values()])
    return Problem.of(result.network, shots, Prior(tuple(result.rig), mean, np.diag(0 * mean)))


def _noise(result: FittedModel, problem: Problem) -> Floats:
    sizes = [
        max(map(abs, result.seen.get(node, (0.0, 1.0)))) or 1.0 for node in problem.data.sensors
    ]
    return np.maximum(
        [result.noise.get(node, 0.0) for node in problem.data.sensors], 1e-6 * np.array(sizes)
    )


def _rails(result: FittedModel, problem: Problem) -> list[Floats]:
    ends = np.array([result.rails.get(node, _NO_RAILS) for node in problem.data.sensors])
    return [problem.data.by_sample(side) for side in ends.T]


def _predict(result: FittedModel, problem: Problem, point: Unknowns) -> tuple[Floats, bool]:
    """Every reading, and whether they are all accurate to well within the noise."""
    noise = _noise(result, problem)
    with np.errstate(all="ignore"):
        problem.watch(point)
        problem.aim(_ACCURACY * noise)
        errors = problem.refine(point, _ACCURACY * noise)[0]
        return problem.predict(point).clip(*_rails(result, problem)), bool((errors < noise).all())


def _initial_states(result: FittedModel, whole: Problem, samples: Mask) -> Unknowns:
    """The shots' unknown states, fitted to these samples with the model held."""
    if not whole.has_own.any():
        return whole.point(result.values)
    low, high = _rails(result, whole)
    problem = whole.only(samples & (low != whole.data.values) & (high != whole.data.values))
    data, start = problem.data, problem.point(result.values)
    for row in np.flatnonzero(data.counts.sum(axis=1) < problem.has_own.sum(axis=1)).tolist():
        unknown = [problem.own[at].node for at in np.flatnonzero(problem.has_own[row])]
        raise InputError(
            f"Shot {data.shots[row].index + 1} has unknown initial states ({', '.join(unknown)}). "
            f"Give --warmup with at least {len(unknown) + 1} samples to estimate them from."
        )
    noise, count = WhiteNoise(_noise(result, problem)), len(start.shared)
    spans = {"lag": (0.0, float(data.ends.max()) / 10)}
    low, high = np.array(
        [spans.get(kind) or result.seen.get(node, (0.0, 1.0)) for kind, node in problem.own]
    ).T
    held = problem.parameters(Unknowns(np.ones(count), np.maximum(-low, high) + 1e-300))
    held = held.holding(np.ones(count, dtype=bool), start.shared)
    hidden = problem.has_own & [
        kind == "initial" and node not in data.sensors for kind, node in problem.own
    ]
    best, lowest = start.own.copy(), np.full(len(start.own), np.inf)
    with np.errstate(all="ignore"):
        for share in (0.5, 0.15, 0.85) if hidden.any() else (0.5,):
            point = Unknowns(start.shared, np.where(hidden, low + share * (high - low), start.own))
            problem.watch(point)
            problem.aim(_ACCURACY * noise.levels)
            point, equations, _ = problem.minimise(noise, point, held, Tolerance(1e-6, 0.01))
            costs = data.by_trace(equations.residuals**2) @ noise.levels**-2
            best[costs < lowest], lowest = point.own[costs < lowest], np.fmin(lowest, costs)
    return Unknowns(start.shared, best)
