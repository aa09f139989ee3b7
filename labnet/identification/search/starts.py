"""Points near a minimum, each reached from another beginning."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from labnet.identification.estimation import Fit
from labnet.identification.likelihood.problem import Problem
from labnet.identification.search.approach import Approach, Start, weak_prior
from labnet.identification.solver.levenberg_marquardt import Tolerance
from labnet.model.formulas.algebra import ZERO
from labnet.model.network import Network
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats

# The shares of each shot that come in, one after another.
_BRISK = (0.25, 0.5, 1.0)
_CAREFUL = tuple(2 ** (-k / 2) for k in range(9, -1, -1))
# On the parameters' starting values, the likeliest first. A guess may even have the wrong sign.
_FACTORS = (1, 0.45, 2.2, 0.2, 5, 0.67, 1.5, 0.3, 3.3, 0.1, 10)
_SIGN_CHANGES = (-1, -0.3, -3.3)
_FEWEST_SAMPLES = 12
_FEW_PARAMETERS = 3
_RUNAWAY = 30  # natural sizes
_MANY_CHANGES = 50  # of the input in a shot, which make every start dear
_ALIKE = 0.1  # the relative difference within which two simple fits lead to the same place
_BETTER, _PROMISING = 0.02, 1.0  # in the logarithm of the mean square


def first_starts(approach: Approach, given: Floats | None, drawn: int) -> Iterator[Start]:
    """From the given values, from the user's guesses, from zero, and then from drawn values."""
    problem, network, sizes = approach.problem, approach.problem.network, approach.sizes
    guesses = sizes.guesses()
    natural = sizes.natural({}, guesses)
    scales, is_linear = sizes.scales(natural), np.pad(network.linear, (0, len(problem.rig.names)))
    zero = problem.point(np.clip(natural.shared[: network.size] * ~network.linear, *network.ranges))
    if given is not None:
        # If the edges found so far are much faster than the horizon suggests, so may the rest be.
        sized = np.abs(given) / scales.shared[: network.size] * network.linear
        ratios = [sized[network.columns_of(edge)].max() for edge in network.edges]
        scales.shared[is_linear] *= max(1, np.median([r for r in ratios if r > 0] or 0) / 3)
    prior = weak_prior(problem, scales, zero.shared)
    if given is not None:
        point, few = problem.point(np.nan_to_num(given)), _BRISK[-1:] if all(ratios) else _BRISK
        yield Start(approach.grow(point, prior, few, by_depth=False), scales)
    shares = _BRISK if network.is_acyclic else _doubling(problem)
    yield Start(approach.grow(zero, prior, shares, by_depth=False), scales)
    if any(
        network.linear[network.parameter_columns[n]]
        for n in network.parameters.keys() - network.unguessed
    ):
        point = problem.point(guesses)
        wide = weak_prior(problem, _around(scales, point), guesses)
        yield Start(approach.grow(point, wide, shares, by_depth=False), _around(scales, point))
    if network.is_acyclic and (len(set(problem.kinds)) > 1 or not network.looped):
        yield Start(approach.grow(zero, prior, _CAREFUL, by_depth=True), scales)
    yield from _drawn_starts(approach, drawn)


def _doubling(problem: Problem) -> list[float]:
    """Shares of each shot that start from a few samples. A model with a slightly wrong frequency
    follows an oscillation for some periods, and its fit there carries it to twice as many."""
    count = np.median(problem.data.counts.max(axis=1))
    return [2.0**-k for k in range(max(int(np.log2(count / _FEWEST_SAMPLES + 1)), 2), -1, -1)]


def _drawn_starts(approach: Approach, count: int) -> Iterator[Start]:
    """One term an edge, then every term, then the parameters: each fit has fewer false minima."""
    problem, network, sizes = approach.problem, approach.problem.network, approach.sizes
    random = np.random.default_rng(0)
    leading = sizes.leading
    every = np.ones(len(sizes.leading), bool)
    is_linear = np.append(network.linear, leading[network.size :])
    in_first = {name for edge in network.edges for name in edge.terms[0].parameters}
    is_first = np.isin(np.arange(network.size), [network.parameter_columns[n] for n in in_first])
    # A Latin hypercube, so that each node is tried as a fast one and as a slow one.
    fastest = min(0.5 / np.median(problem.data.counts.max(axis=1) + 1), 0.02)
    cycles = [nodes for nodes in network.components if len(nodes) > 1]
    groups = [*((node,) for node in network.looped), *cycles]
    spans = np.tile(np.geomspace(fastest, 1, count), (len(groups), 1))
    widened: list[tuple[Floats, Start]] = []
    for attempt, drawn in enumerate(random.permuted(spans, axis=1).T * sizes.horizon):
        factor, wild = _FACTORS[attempt % len(_FACTORS)], attempt >= count // 2
        guesses = sizes.guesses(ours=attempt % 4 == 2) * np.where(is_first | wild, factor, 1)
        times = {node: time for nodes, time in zip(groups, drawn, strict=True) for node in nodes}
        natural = sizes.natural(times, np.clip(guesses, *network.ranges))
        point, scales = sizes.drawn(natural, random, wild=wild), sizes.scales(natural)
        prior = weak_prior(problem, scales, point.shared)
        if not groups or (wild and attempt % 2 and not cycles):
            yield Start(approach.grow(point, prior, _BRISK, by_depth=True), scales)
            continue
        point.shared[is_linear & ~leading] *= wild
        if cycles and (
            attempt % 2 or not all(edge.is_flow for edge in network.edges if not edge.is_loop)
        ):
            yield _through_cycles(approach, Start(point, scales), float(min(drawn) / sizes.horizon))
            continue
        # A node that drains forgets its past, so all of a record can count at once.
        point = approach.descend(point, prior, 4, free=leading)
        alike = [start for simple, start in widened if np.allclose(simple, point.shared, _ALIKE, 0)]
        if not alike:
            simple, scales = point.shared, _around(scales, point)
            prior = weak_prior(problem, scales, simple)
            for free, before in ((is_linear, leading), (every, is_linear)):
                if (free != before).any():
                    point = approach.descend(point, prior, 4, free=free)
            widened.append((simple, Start(point, scales)))
        yield alike[0] if alike else widened[-1][1]


def _through_cycles(approach: Approach, start: Start, quickest: float) -> Start:
    """From the first moments of each shot, which are long enough to show the drawn rates."""
    prior = weak_prior(approach.problem, start.scales, start.point.shared)
    shares = [share for share in _doubling(approach.problem) if share > min(quickest, 0.2)]
    return Start(approach.grow(start.point, prior, shares, by_depth=False), start.scales)


def rescaled_starts(approach: Approach, best: Fit) -> Iterator[Start]:
    """From other values of the parameters, each time near the best point so far."""
    problem, network, scales = approach.problem, approach.problem.network, best.parameters.scales
    inside = np.flatnonzero(network.free & ~network.linear)
    names = np.array(list(network.parameters))[inside - network.coefficient_count]
    terms = [term for edge in network.edges for term in edge.terms]
    guesses = approach.sizes.natural({}, approach.sizes.guesses()).shared[inside]
    random = np.random.default_rng(0)
    # A few parameters are tried one at a time, and many all at once. NaN keeps a value.
    alone = np.where(np.eye(len(guesses)), 1, np.nan)
    is_slow = len(problem.integrator.schedule.times) > _MANY_CHANGES * len(problem.kinds)
    factors = [factor * one for factor in _FACTORS[: 3 if is_slow else None] for one in alone]
    if len(guesses) > _FEW_PARAMETERS:
        together = np.tile(_FACTORS, (len(guesses), 1))
        factors = list(np.hstack([together, random.permuted(together, axis=1)]).T)
    # A parameter that has been driven towards zero may belong on its other side.
    vanishes = best.point.shared[inside] * np.sign(guesses) < abs(guesses) / 10
    vanishes &= np.prod(network.ranges, axis=0)[inside] < 0
    factors += [np.where(vanishes, sign, np.nan) for sign in _SIGN_CHANGES if vanishes.any()]
    base, lowest = best.point, approach.misfit(best.point)
    for factor in factors:
        values = base.shared.copy()
        values[inside] = np.where(np.isnan(factor), values[inside], guesses * factor)
        # A term that has changed starts again from nothing, so that it cannot wreck the rest.
        changed = set(names[~np.isnan(factor)])
        values[: len(terms)] *= [changed.isdisjoint(term.parameters) for term in terms]
        point = Unknowns(np.clip(values, best.parameters.lower, best.parameters.upper), base.own)
        prior = weak_prior(problem, _around(scales, base), values)
        if network.looped:
            point = approach.descend(point, prior, 1, free=~np.isin(np.arange(len(values)), inside))
            if approach.misfit(point) < lowest + _PROMISING:
                point = approach.descend(point, prior, 2)
        else:
            point = approach.grow(point, prior, _BRISK, by_depth=False)
        if best.outliers.any():  # they may be the only shots that reach a threshold
            even = problem.minimise(best.noise, point, best.parameters, Tolerance(0.1, 0, 0, 30))
            point = min(point, even.point, key=approach.misfit)
        if (misfit := approach.misfit(point)) < lowest - _BETTER:
            base, lowest = point, misfit
            yield Start(point, scales)


def _around(scales: Unknowns, point: Unknowns) -> Unknowns:
    """A value that is known to be larger than its natural size is its own scale."""
    return Unknowns(np.maximum(scales.shared, np.abs(point.shared)), scales.own)


def swapped_starts(approach: Approach, best: Fit) -> Iterator[Start]:
    """Two linear compartments in a row can trade their rates, which only the upper one shows."""
    network, loops = approach.problem.network, linear_loops(approach.problem.network)
    others = ~np.isin(np.arange(len(best.point.shared)), list(loops.values()))
    scales = _around(best.parameters.scales, best.point)
    prior = weak_prior(approach.problem, scales, best.point.shared)
    for upper, lower in combinations([node for node in network.nodes if node in loops], 2):
        if upper in network.upstream[lower]:
            point = Unknowns(best.point.shared.copy(), best.point.own)
            pair = [loops[upper], loops[lower]]
            point.shared[pair] = np.copysign(point.shared[pair[::-1]], point.shared[pair])
            yield Start(approach.descend(point, prior, 3, free=others), scales)


def linear_loops(network: Network) -> dict[str, int]:
    """The nodes that drain in proportion to their state, and where each one's rate lies."""
    loops = {}
    for edge in network.edges:
        columns = network.columns_of(edge)[network.free[network.columns_of(edge)]]
        is_straight = (
            len(edge.terms) == 1 and edge.terms[0].derivative().derivative().formula is ZERO
        )
        if (
            (edge.is_loop or edge.is_flow)
            and len(edge.inputs) == len(columns) == 1
            and is_straight
            and edge.terms[0].smooth
        ):
            loops[edge.tail] = int(columns[0])
    return loops


def mirrored_starts(approach: Approach, fit: Fit) -> Iterator[Start]:
    """The other sign of a hidden node's inflow and outflow, to which no descent can go.

    It is tried where no actuator shows the node's sign, and where its inflow has run away as its
    outflow vanished, since the minimum may lie beyond that valley's far end.
    """
    network, scales = approach.problem.network, fit.parameters.scales
    sizes = np.abs(fit.point.shared / scales.shared)[: network.size] * network.linear
    for node in (node for node in network.nodes if node not in network.measured):
        into, out = (
            [
                at
                for edge in network.edges
                if not edge.is_loop and getattr(edge, end) == node
                for at in network.columns_of(edge)
                if network.linear[at]
            ]
            for end in ("head", "tail")
        )
        excess = sizes[into].max(initial=1.0)
        if into and out and (excess > _RUNAWAY or node not in approach.problem.driven):
            point = Unknowns(fit.point.shared.copy(), fit.point.own)
            point.shared[into] /= -excess
            point.shared[out] *= -excess
            prior = weak_prior(approach.problem, scales, point.shared)
            yield Start(approach.descend(point, prior, 6), scales)
