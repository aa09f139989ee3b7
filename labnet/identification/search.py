"""Finding the right minimum without a starting guess."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from labnet.identification.batches import excited_nodes
from labnet.identification.estimation import Data, Fit, approach, settle
from labnet.identification.problem import Point, Problem
from labnet.identification.ranges import exit_times, measured_exit_times
from labnet.identification.scales import Sizes
from labnet.identification.solver import Scales
from labnet.identification.verdict import residual_checks
from labnet.model.network import Network
from labnet.model.shot import Floats, Indices, Mask

Start = tuple[Point, Scales]

_BRISK = (0.25, 0.5, 1.0)
_CAREFUL = tuple(2 ** (-k / 2) for k in range(9, -1, -1))
_DRAWN_STARTS = {True: 4, False: 16}  # by whether the first good fit ends the search
_NEAR_BEST = 4.0  # in mean square
_MOST_SETTLED = 4
_LEAST_STARTS = 6
_FACTORS = (
    0.45,
    2.2,
    0.2,
    5.0,
    0.67,
    1.5,
    0.3,
    3.3,
    0.1,
    10.0,
)  # on the parameters' starting values
_SAME_FIT = 6.0  # a difference in chi-square that the data cannot decide


def search(data: Data, start: Floats | None) -> tuple[Fit, Fit | None] | None:
    """The best fit, and a rival that fits as well with other values. None if all blew up."""
    network, problem = data.problem.network, data.problem
    pinned = set(network.measured).union(*(batch.forcing.jumps for batch in problem.batches))
    pinned = pinned.union(*(batch.forcing.rates for batch in problem.batches))
    # With few shots, or nodes that nothing pins, a good fit may still not be the only one.
    decisive = data.interim or (
        len(problem.shots) >= 20 and all(e.tail in pinned for e in network.edges)
    )
    starts = _starts(data, start, 0 if data.interim else _DRAWN_STARTS[decisive])
    fits: list[Fit] = []

    def is_new(point: Point, scales: Scales) -> bool:
        """Settle from the start, unless it leads to a known minimum or a poor one."""
        if any(_distance(fit, point) < 1 for fit in fits):
            return False
        if fits and network.looped:  # where a start has run away, its loops are dear to solve
            lowest = min(_misfit(data, fit.point) for fit in fits)
            if not _misfit(data, point) < lowest + np.log(_NEAR_BEST):
                return False
        try:
            fits.append(settle(data, point, scales))
        except (FloatingPointError, np.linalg.LinAlgError):
            return False
        return True

    for found in starts if decisive else _promising(data, starts):
        if is_new(*found) and (
            is_adequate(data, fits[-1]) if decisive else len(fits) == _MOST_SETTLED
        ):
            break
    if not fits:
        return None
    best, rival = _choose(data, fits)
    if data.interim:
        return best, rival
    if network.parameters and not _is_flawless(data, best):
        for found in _rescaled(data, best):
            if is_new(*found) and _is_flawless(data, fits[-1]):
                break
        best, rival = _choose(data, fits)
    for _ in network.looped[1:]:
        if not sum(is_new(*found) for found in _swapped(data, best)):
            break
        before, (best, rival) = best, _choose(data, fits)
        if best is before:
            break
    return best, rival


def _is_slow(problem: Problem) -> bool:
    return sum(batch.forcing.stretches for batch in problem.batches) > 50


def _rescaled(data: Data, best: Fit) -> Iterator[Start]:
    """Starts with other parameters, each of which fits better than the last."""
    problem, network = data.problem, data.problem.network
    inner = slice(network.coefficient_count, network.size)
    factors = np.tile(_FACTORS, (len(network.parameters), 1))
    if len(factors) > 1:
        factors = np.hstack([factors, np.random.default_rng(0).permuted(factors, axis=1)])
    linear = np.arange(len(best.free)) < network.coefficient_count
    lowest = _misfit(data, best.point)
    for factor in factors.T[: 2 if _is_slow(problem) else None]:
        values = network.starting_values()[inner] * factor
        # They become the network's own starting values, which the search is drawn towards.
        other = replace(network, parameters=dict(zip(network.parameters, values, strict=True)))
        problem = replace(problem, dynamics=replace(problem.dynamics, network=other))
        point = problem.point(other.starting_values())
        if network.looped:  # each edge keeps its first term, which is enough to drain and to feed
            firsts = [where.start for where in network.slices.values()]
            point.unknowns[firsts], point.initial[:] = (
                best.point.unknowns[firsts],
                best.point.initial,
            )
            for free in (linear, None):
                point = approach(data, problem, point, best.scales, rounds=2, free=free)
        else:
            point = _grow(replace(data, problem=problem), point, best.scales, _BRISK)
        if (misfit := _misfit(data, point)) < lowest - 0.1:
            lowest = misfit
            yield point, best.scales


def _linear_loops(network: Network) -> dict[str, int]:
    """The nodes that drain in proportion to their state, and where each one's rate lies."""
    return {
        edge.head: network.slices[edge.name].start
        for edge in network.edges
        if edge.is_loop and [term.formula.name for term in edge.terms] == ["x"]
    }


def _swapped(data: Data, best: Fit) -> Iterator[Start]:
    """Two linear compartments in a row can trade their rates, if the upper one is hidden."""
    network = data.problem.network
    loops = _linear_loops(network)
    others = ~np.isin(np.arange(len(best.free)), list(loops.values()))
    for upper, lower in combinations([node for node in network.nodes if node in loops], 2):
        if upper in network.upstream[lower] and upper not in network.measured:
            point, pair = (
                Point(best.point.unknowns.copy(), best.point.initial),
                [loops[upper], loops[lower]],
            )
            point.unknowns[pair] = point.unknowns[pair[::-1]]
            point = approach(data, data.problem, point, best.scales, rounds=3, free=others)
            yield point, best.scales


def _misfit(data: Data, point: Point) -> float:
    """The logarithm of a typical sample's squared residual."""
    problem = data.problem.until(exit_times(data.problem, point, data.limits))
    return _deviance(data, problem, point) / problem.counts.sum() if problem.batches else np.inf


def is_adequate(data: Data, fit: Fit) -> bool:
    moved = fit.point.unknowns[: fit.problem.network.coefficient_count].any()
    passed = all(check.outcome != "failed" for check in residual_checks(data, fit))
    return bool(fit.converged and moved and passed and fit.kept.mean() > 0.9)


def _is_flawless(data: Data, fit: Fit) -> bool:
    """A threshold that starts beyond the data fits most shots, and makes outliers of the rest."""
    return bool(fit.kept.all() and fit.system.felt.all() and is_adequate(data, fit))


def _promising(data: Data, starts: Iterable[Start]) -> list[Start]:
    """The starts that are near the best, the best first."""
    ranked = []
    slow, network = _is_slow(data.problem), data.problem.network
    nonlinear = len(_linear_loops(network)) < len(network.looped)
    for point, scales in starts:
        ranked.append((_misfit(data, point), (point, scales)))
        ranked.sort(key=lambda entry: entry[0])
        # Where each start is slow, stop once the best has been reached twice, or else three times.
        again = ranked[min(1 if slow else 2, len(ranked) - 1)][0] - ranked[0][0] < 0.05
        if (slow or nonlinear) and len(ranked) >= _LEAST_STARTS and again:
            break
    near = [start for misfit, start in ranked if misfit < ranked[0][0] + np.log(_NEAR_BEST)]
    return near[:1] if slow else near


def _starts(data: Data, start: Floats | None, drawn: int) -> Iterator[Start]:
    """Points near a minimum, the likeliest first."""
    problem, network = data.problem, data.problem.network
    sizes = Sizes(problem, data.planned)
    scales, zero = sizes.scales(), problem.point(network.starting_values())
    if start is not None:
        yield _grow(data, problem.point(np.nan_to_num(start)), scales, _BRISK), scales
    yield _grow(data, zero, scales, _BRISK), scales
    if not network.looped:
        yield _grow(data, zero, scales, _CAREFUL), scales
    rng = np.random.default_rng(0)
    fastest = min(0.5 / np.median(problem.counts.max(axis=1) + 1), 0.02)
    # A Latin hypercube, so that each node is tried as a fast one and as a slow one.
    spans = rng.permuted(np.tile(np.geomspace(fastest, 1, drawn), (len(network.looped), 1)), axis=1)
    for attempt, drain_times in enumerate(spans.T * sizes.horizon):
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


def _distance(fit: Fit, point: Point) -> float:
    """The largest difference of a determined unknown, in the fit's standard errors."""
    errors = np.sqrt(fit.covariance.diagonal()) + 1e-6 * np.abs(fit.point.unknowns) + 1e-300
    apart = np.abs(point.unknowns - fit.point.unknowns) / errors
    return float(apart[~fit.undetermined].max(initial=0)) if not fit.undetermined.all() else np.inf


def _deviance(data: Data, problem: Problem, point: Point) -> float:
    """Minus twice the log-likelihood, with a noise by shot so that an outlier counts little."""
    squares = np.nan_to_num(problem.squares(point), nan=1e300, posinf=1e300)
    misfit = squares / np.maximum(problem.counts, 1) + data.least_misfit
    return float(np.vdot(problem.counts, np.log(misfit)))


def _choose(data: Data, fits: list[Fit]) -> tuple[Fit, Fit | None]:
    if len(fits) == 1:
        return fits[0], None
    # Compare on the samples that most fits use, or one could win by calling the rest out of range.
    common = data.problem.until(np.median([fit.exits for fit in fits], axis=0))
    scores = []
    for fit in fits:
        common.refine(fit.point, fit.weights, 1.0)
        scores.append(_deviance(data, common, fit.point) + _SAME_FIT * (not fit.converged))
    best = fits[int(np.argmin(scores))]
    close = [
        fit for fit, score in zip(fits, scores, strict=True) if score < min(scores) + _SAME_FIT
    ]
    rivals = [fit for fit in close if fit.converged and _distance(best, fit.point) > 4]
    tied = [fit for fit in rivals if scores[fits.index(fit)] < min(scores) + 0.01]
    chosen = min([best, *tied], key=lambda fit: _imbalance(data.problem.network, fit))
    return chosen, best if chosen is not best else next(iter(tied + rivals), None)


def _imbalance(network: Network, fit: Fit) -> float:
    """How far what leaves each drained node is from what arrives: it breaks an exact tie."""
    values, total = fit.point.unknowns, 0.0
    parameters = network.parameters_in(values)
    for node in network.looped:
        flows = [
            values[network.slices[edge.name]] @ [term(1.0, parameters) for term in edge.terms]
            for edge in network.edges
            if edge.tail == node
        ]
        total += abs(sum(flows)) / (np.abs(flows).sum() + 1e-300)
    return float(total)
