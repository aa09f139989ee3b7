"""Points near a minimum, each reached from another beginning."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from labnet.identification.estimation import Fit
from labnet.identification.search.approach import Approach, Start, weak_prior
from labnet.identification.search.scales import Sizes
from labnet.identification.solver.levenberg_marquardt import Tolerance
from labnet.model.network import Network
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats

# The shares of each shot that come in, one after another.
_BRISK = (0.25, 0.5, 1.0)
_CAREFUL = tuple(2 ** (-k / 2) for k in range(9, -1, -1))
# On the parameters' starting values, the likeliest first. A guess may even have the wrong sign.
_FACTORS = (1, 0.45, 2.2, 0.2, 5, 0.67, 1.5, 0.3, 3.3, 0.1, 10)
_SIGN_CHANGES = (-1, -0.3, -3.3)
_FEW_PARAMETERS = 3
_MANY_CHANGES = 50  # of the input in a shot, which make every start dear
_ALIKE = 0.1  # the relative difference within which two simple fits lead to the same place
_BETTER, _PROMISING = 0.02, 1.0  # in the logarithm of the mean square


def first_starts(
    approach: Approach, sizes: Sizes, given: Floats | None, drawn: int
) -> Iterator[Start]:
    """From the given values, from zero, and then from drawn values."""
    problem, network = approach.problem, approach.problem.network
    scales = Unknowns(*map(np.abs, sizes.natural({}, network.parameters)))
    zero = problem.point(network.starting_values())
    if given is not None:
        # If the edges found so far are much faster than the horizon suggests, so may the rest be.
        ratios = [np.abs(given[at] / scales.shared[at]).max() for at in network.slices.values()]
        faster = np.median([ratio for ratio in ratios if ratio > 0] or 0) / 3
        scales.shared[: network.coefficient_count] *= max(1, faster)
    prior = weak_prior(problem, scales, zero.shared)
    if given is not None:
        point, shares = problem.point(np.nan_to_num(given)), _BRISK[-1:] if all(ratios) else _BRISK
        yield Start(approach.grow(point, prior, shares, by_depth=False), scales)
    yield Start(approach.grow(zero, prior, _BRISK, by_depth=False), scales)
    if len(set(problem.kinds)) > 1 or not network.looped:
        yield Start(approach.grow(zero, prior, _CAREFUL, by_depth=True), scales)
    yield from _drawn_starts(approach, sizes, drawn)


def _drawn_starts(approach: Approach, sizes: Sizes, count: int) -> Iterator[Start]:
    """One term an edge, then every term, then the parameters: each fit has fewer false minima."""
    problem, network, random = approach.problem, approach.problem.network, np.random.default_rng(0)
    columns = np.arange(network.size + len(problem.rig.names))
    firsts = np.isin(columns, [where.start for where in network.slices.values()])
    is_coefficient = columns < network.coefficient_count
    leading = {name for edge in network.edges for name in edge.terms[0].parameters}
    fastest = min(0.5 / np.median(problem.data.counts.max(axis=1) + 1), 0.02)
    # A Latin hypercube, so that each node is tried as a fast one and as a slow one.
    spans = np.tile(np.geomspace(fastest, 1, count), (len(network.looped), 1))
    widened: list[tuple[Floats, Start]] = []
    for attempt, times in enumerate(random.permuted(spans, axis=1).T * sizes.horizon):
        factor, wild = _FACTORS[attempt % len(_FACTORS)], attempt >= count // 2
        guesses = {
            n: x * factor if wild or n in leading else x for n, x in network.parameters.items()
        }
        natural = sizes.natural(dict(zip(network.looped, times, strict=True)), guesses)
        point, scales = sizes.drawn(natural, random, wild=wild), Unknowns(*map(np.abs, natural))
        prior = weak_prior(problem, scales, point.shared)
        if not network.looped or (wild and attempt % 2):
            yield Start(approach.grow(point, prior, _BRISK, by_depth=True), scales)
            continue
        # A node that drains forgets its past, so all of a record can count at once.
        point.shared[is_coefficient & ~firsts] *= wild
        point = approach.descend(point, prior, 4, free=firsts)
        alike = [start for simple, start in widened if np.allclose(simple, point.shared, _ALIKE, 0)]
        if not alike:
            simple, scales = point.shared, _around(scales, point)
            prior = weak_prior(problem, scales, simple)
            for free, before in ((is_coefficient, firsts), (columns >= 0, is_coefficient)):
                if (free != before).any():
                    point = approach.descend(point, prior, 4, free=free)
            widened.append((simple, Start(point, scales)))
        yield alike[0] if alike else widened[-1][1]


def rescaled_starts(approach: Approach, best: Fit) -> Iterator[Start]:
    """From other values of the parameters, each time near the best point so far."""
    problem, network, scales = approach.problem, approach.problem.network, best.parameters.scales
    inside = slice(network.coefficient_count, network.size)
    terms = [t for e in network.edges for t in e.terms]
    guesses, random = network.starting_values()[inside], np.random.default_rng(0)
    # A few parameters are tried one at a time, and many all at once. NaN keeps a value.
    alone = np.where(np.eye(len(guesses)), 1, np.nan)
    is_slow = len(problem.integrator.schedule.times) > _MANY_CHANGES * len(problem.kinds)
    factors = [factor * one for factor in _FACTORS[: 3 if is_slow else None] for one in alone]
    if len(guesses) > _FEW_PARAMETERS:
        together = np.tile(_FACTORS, (len(guesses), 1))
        factors = list(np.hstack([together, random.permuted(together, axis=1)]).T)
    # A parameter that has been driven towards zero may belong on its other side.
    vanishes = best.point.shared[inside] * np.sign(guesses) < abs(guesses) / 10
    factors += [np.where(vanishes, sign, np.nan) for sign in _SIGN_CHANGES if vanishes.any()]
    base, lowest = best.point, approach.misfit(best.point)
    for factor in factors:
        values = base.shared.copy()
        values[inside] = np.where(np.isnan(factor), values[inside], guesses * factor)
        # A term that has changed starts again from nothing, so that it cannot wreck the rest.
        changed = {name for name, x in zip(network.parameters, factor, strict=True) if x == x}
        values[: len(terms)] *= [changed.isdisjoint(term.parameters) for term in terms]
        point = Unknowns(values, base.own)
        prior = weak_prior(problem, _around(scales, base), values)
        if network.looped:
            point = approach.descend(point, prior, 1, free=np.arange(len(values)) < len(terms))
            if approach.misfit(point) < lowest + _PROMISING:
                point = approach.descend(point, prior, 2)
        else:
            point = approach.grow(point, prior, _BRISK, by_depth=False)
        # They may be the only shots that reach a threshold, so weigh all alike.
        if best.outliers.any():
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
            point.shared[pair] = point.shared[pair[::-1]]
            yield Start(approach.descend(point, prior, 3, free=others), scales)


def linear_loops(network: Network) -> dict[str, int]:
    """The nodes that drain in proportion to their state, and where each one's rate lies."""
    return {
        edge.head: network.slices[edge.name].start
        for edge in network.edges
        if edge.is_loop and [term.formula.name for term in edge.terms] == ["x"]
    }
