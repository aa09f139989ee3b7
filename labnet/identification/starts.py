"""Points near a minimum, for the search to settle from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from labnet.identification.batches import excited_nodes
from labnet.identification.estimation import Data, Fit, approach
from labnet.identification.problem import Point, Problem
from labnet.identification.ranges import exit_times, measured_exit_times
from labnet.identification.scales import Sizes
from labnet.identification.solver import Scales, solve
from labnet.model.network import Network
from labnet.model.shot import Floats, Indices, Mask

Start = tuple[Point, Scales]
_BRISK = (0.25, 0.5, 1.0)
_CAREFUL = tuple(2 ** (-k / 2) for k in range(9, -1, -1))
_FACTORS = (1, 0.45, 2.2, 0.2, 5, 0.67, 1.5, 0.3, 3.3, 0.1, 10)  # on the parameters' starts


def _widened(network: Network, scales: Scales, start: Floats) -> Scales:
    """If the edges found so far are much faster than the horizon suggests, so may the rest be."""
    ratios = [np.abs(start[at] / scales.unknowns[at]).max() for at in network.slices.values()]
    unknowns = scales.unknowns.copy()
    unknowns[: network.coefficient_count] *= max(
        1, np.median([r for r in ratios if r > 0] or 0) / 3
    )
    return scales._replace(unknowns=unknowns)


def first_starts(data: Data, start: Floats | None, drawn: int) -> Iterator[Start]:
    """Points near a minimum, the likeliest first."""
    problem, network = data.problem, data.problem.network
    sizes = Sizes(problem, data.planned)
    scales, zero = sizes.scales(), problem.point(network.starting_values())
    if start is not None:
        scales = _widened(network, scales, start)
        yield _grow(data, problem.point(np.nan_to_num(start)), scales, _BRISK), scales
    yield _grow(data, zero, scales, _BRISK), scales
    if not network.looped:
        yield _grow(data, zero, scales, _CAREFUL), scales
    rng = np.random.default_rng(0)
    fastest = min(0.5 / np.median(problem.counts.max(axis=1) + 1), 0.02)
    # A Latin hypercube, so that each node is tried as a fast one and as a slow one.
    spans = rng.permuted(np.tile(np.geomspace(fastest, 1, drawn), (len(network.looped), 1)), axis=1)
    given = data
    for attempt, drain_times in enumerate(spans.T * sizes.horizon):
        if network.parameters and not is_slow(problem):
            data = _with_parameters(given, _FACTORS[attempt % len(_FACTORS)])
            problem = data.problem
        sizes = Sizes(problem, data.planned, dict(zip(network.looped, drain_times, strict=True)))
        point, scales = sizes.start(rng, wild=attempt >= drawn // 2), sizes.scales()
        if network.looped and attempt % 4 == 1:
            point = _sensor_by_sensor(data, point, scales)
        if network.looped and attempt % 4 < 3:  # a node that drains forgets, so all of it can count
            for free in _widening(network, len(point.unknowns)):
                point = approach(data, problem, point, scales, rounds=4, iterations=12, free=free)
            yield point, scales
        else:
            yield _grow(data, point, scales, _BRISK, again=True), scales


def rescaled_starts(given: Data, best: Fit) -> Iterator[Start]:
    """Starts with other parameters, each of which fits better than the last."""
    network = given.problem.network
    factors = np.tile(_FACTORS, (len(network.parameters), 1))
    if len(factors) > 1:
        factors = np.hstack([factors, np.random.default_rng(0).permuted(factors, axis=1)])
    linear = np.arange(len(best.free)) < network.coefficient_count
    lowest = misfit_of(given, best.point)
    for factor in factors.T[slice(1, 3) if is_slow(given.problem) else slice(None)]:
        data = _with_parameters(given, factor)
        problem = data.problem
        point = problem.point(problem.network.starting_values())
        if network.looped:  # each edge keeps its first term, which is enough to drain and to feed
            firsts = [where.start for where in network.slices.values()]
            point.unknowns[firsts], point.initial[:] = (
                best.point.unknowns[firsts],
                best.point.initial,
            )
            for free in (linear, None):
                point = approach(data, problem, point, best.scales, rounds=2, free=free)
        else:
            point = _grow(data, point, best.scales, _BRISK)
            if not best.kept.all():  # the outliers may be the only shots that reach a threshold
                weights = (problem.counts > 0) / best.noise**2
                even = solve(problem, point, weights, best.scales, keep_signs=True, tolerance=0.1)
                point = min(point, even.point, key=partial(misfit_of, data))
        if (misfit := misfit_of(data, point)) < lowest - 0.1:
            lowest = misfit
            yield point, best.scales


def swapped_starts(data: Data, best: Fit) -> Iterator[Start]:
    """Two linear compartments in a row can trade their rates, which only the upper one shows."""
    network = data.problem.network
    loops = linear_loops(network)
    others = ~np.isin(np.arange(len(best.free)), list(loops.values()))
    for upper, lower in combinations([node for node in network.nodes if node in loops], 2):
        if upper in network.upstream[lower]:
            point, pair = (
                Point(best.point.unknowns.copy(), best.point.initial),
                [loops[upper], loops[lower]],
            )
            point.unknowns[pair] = point.unknowns[pair[::-1]]
            point = approach(data, data.problem, point, best.scales, rounds=3, free=others)
            yield point, best.scales


def _with_parameters(data: Data, factor: Floats | float) -> Data:
    """With other starting values for the parameters, which the search is drawn towards."""
    network, dynamics = data.problem.network, data.problem.dynamics
    values = network.starting_values()[network.coefficient_count :] * factor
    other = replace(network, parameters=dict(zip(network.parameters, values, strict=True)))
    return replace(data, problem=replace(data.problem, dynamics=replace(dynamics, network=other)))


def _sensor_by_sensor(data: Data, point: Point, scales: Scales) -> Point:
    """Fit upstream sensors first, or the others could make one's signal pass for its noise."""
    network = data.problem.network
    for node in [node for node in network.nodes if node in network.measured][:-1]:
        free = np.zeros(len(point.unknowns), dtype=bool)
        for edge in network.edges:
            free[network.slices[edge.name]] = edge.head in network.upstream[node]
        sensors = np.array([other in network.upstream[node] for other in network.measured])
        point = approach(data, data.problem, point, scales, rounds=4, free=free, sensors=sensors)
    return point


def _widening(network: Network, unknowns: int) -> list[Mask]:
    """One term an edge, then every term, then the parameters: each fit has fewer false minima."""
    at = np.arange(unknowns)
    firsts = np.isin(at, [where.start for where in network.slices.values()])
    steps = [firsts, at < network.coefficient_count, at >= 0]
    return list({free.tobytes(): free for free in steps}.values())


def _grow(
    data: Data, point: Point, scales: Scales, fractions: Sequence[float], *, again: bool = False
) -> Point:
    """Bring in shots by their distance from the sensors, and each by its earliest samples first.

    Both keep the problem nearly linear in whatever is not yet known.
    """
    problem, network = data.problem, data.problem.network
    known = {edge.name for edge in network.edges if point.unknowns[network.slices[edge.name]].any()}
    depths, unexplored = _depths(data, set() if again else known)
    ends, thirds = np.zeros((2, len(depths)))
    for batch in problem.batches:
        for samples in batch.samples.values():
            ends[batch.rows] = np.maximum(ends[batch.rows], samples.ends())
            third = (samples.used.cumsum(axis=1) <= 3) * (samples.times + samples.aperture / 2)
            thirds[batch.rows] = np.maximum(thirds[batch.rows], third.max(axis=1))
    noise = np.array(
        [sensor.smoothness.sigma if sensor.smoothness else 0 for sensor in data.sensors]
    )
    measured_exits = measured_exit_times(problem, data.limits, noise)

    def advance(point: Point, until: Floats, rounds: int) -> Point:
        part = problem.until(np.minimum(until, measured_exits))
        exits = exit_times(part, point, data.limits)
        part = part.until(exits)
        return approach(data, part, point, scales, rounds=rounds) if part.batches else point

    for depth in np.unique(depths[unexplored]):
        linear = depth <= 1 and network.is_plain
        for fraction in fractions[-1:] if linear else fractions:
            until = np.where(depths <= depth, np.inf, -np.inf)
            if fraction < 1:
                until[depths == depth] = np.maximum(fraction * ends, thirds)[depths == depth]
            point = advance(point, until, 3)
    return advance(point, np.full(len(depths), np.inf), 4)


def _depths(data: Data, known: set[str]) -> tuple[Indices, Indices]:
    """The longest path to a sensor in each shot, and the shots that stir an edge not yet known."""
    network = data.problem.network
    new = {edge.tail for edge in network.edges if edge.name not in known}
    new = new.union(*(network.upstream[node] for node in new))
    firsts = np.unique(data.groups, return_index=True)[1]
    patterns = [excited_nodes(data.problem.shots[row]) for row in firsts]
    depths = np.array(
        [max(map(network.depths.__getitem__, nodes), default=0) for nodes in patterns]
    )
    stirs = np.array([not new.isdisjoint(nodes) for nodes in patterns])
    return depths[data.groups], np.flatnonzero(stirs[data.groups])


def linear_loops(network: Network) -> dict[str, int]:
    """The nodes that drain in proportion to their state, and where each one's rate lies."""
    return {
        edge.head: network.slices[edge.name].start
        for edge in network.edges
        if edge.is_loop and [term.formula.name for term in edge.terms] == ["x"]
    }


def is_slow(problem: Problem) -> bool:
    return sum(batch.forcing.stretches for batch in problem.batches) > 50


def misfit_of(data: Data, point: Point) -> float:
    """The logarithm of a typical sample's squared residual."""
    problem = data.problem.until(exit_times(data.problem, point, data.limits))
    return deviance(data, problem, point) / problem.counts.sum() if problem.batches else np.inf


def deviance(data: Data, problem: Problem, point: Point) -> float:
    """Minus twice the log-likelihood, with a noise by shot so that an outlier counts little."""
    squares = np.nan_to_num(problem.squares(point), nan=1e300, posinf=1e300)
    misfit = squares / np.maximum(problem.counts, 1) + data.least_misfit
    return float(np.vdot(problem.counts, np.log(misfit)))
