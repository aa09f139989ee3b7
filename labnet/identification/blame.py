"""What would cure a misfit: more terms on one edge, or a model of the rig."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labnet.identification.estimation import Fit
from labnet.identification.problem import Point, Problem
from labnet.identification.ranges import seen_ranges
from labnet.identification.solver import linearize
from labnet.model.formulas.expression import Expression, parse
from labnet.model.imperfections import IDEAL, Imperfection, Prior
from labnet.model.shot import Floats, Indices, Range

_MOST_SHOTS = 400


class Suspects(NamedTuple):
    """The share of the residuals' sum of squares that each cure would remove, to first order."""

    edge: str
    by_edge: float
    by_rig: float
    by_noise: float  # the share that no cure could remove


def _flexible_terms(seen: Range | None) -> tuple[Expression, ...]:
    """Terms that together follow any smooth function over the range."""
    low, high = seen or (0.0, 0.0)
    half = (high - low) / 2 or abs(high) or 1.0
    rates = [float(2 * k / half) for k in range(1, 8)]
    waves = [text for rate in rates for text in (f"sin({rate!r}*x)", f"cos({rate!r}*x) - 1")]
    return tuple(map(parse, ["x", "x^2", "x^3", *waves]))


def suspects(fit: Fit) -> Suspects:
    """A score test: one Jacobian of a model with every cure added at zero."""
    network, raw = fit.problem.network, fit.problem.raw(fit.point)
    seen = seen_ranges(fit.problem, fit.point, fit.weights)
    edges = [replace(e, terms=e.terms + _flexible_terms(seen.get(e.tail))) for e in network.edges]
    wider = replace(network, edges=tuple(edges))
    original = np.concatenate(
        [wider.slices[edge.name].start + np.arange(len(edge.terms)) for edge in network.edges]
        + [np.arange(wider.coefficient_count, wider.size)]
    )
    values = np.zeros(wider.size)
    values[original] = raw[: network.size]

    names = [Imperfection(kind, node) for kind in ("leak", "bias") for node in network.nodes]
    names += [
        Imperfection(kind, node) for kind in ("offset", "latency") for node in network.measured
    ]
    rig = {name: IDEAL[name.kind] for name in names}
    rig |= dict(zip(fit.problem.prior.names, raw[network.size :], strict=True))
    prior = Prior(tuple(rig), np.array(list(rig.values())), 1e-20 * np.eye(len(rig)))

    rows = np.flatnonzero(fit.kept)
    worst = rows[np.argsort(fit.influence.surprise[rows])[-_MOST_SHOTS // 20 :]]
    rows = np.union1d(rows[:: 1 + len(rows) // _MOST_SHOTS], worst)
    problem = Problem.of(wider, [fit.problem.shots[row] for row in rows.tolist()], prior)
    problem = problem.until(fit.exits[rows])
    states = [fit.problem.dynamics.unknown_nodes.index(n) for n in problem.dynamics.unknown_nodes]
    point = Point(problem.point(values).unknowns, fit.point.initial[rows][:, states])
    problem.refine(point, fit.weights[rows], 0.01 * problem.counts.sum())
    system = linearize(problem, point, fit.weights[rows])
    hessian, gradient, _ = system.reduced()
    total = np.vdot(system.squares, fit.weights[rows])

    def share(extra: Indices) -> float:
        return _gain(hessian, gradient, np.union1d(original, extra)) / float(total)

    by_edge = {name: share(np.arange(wider.size)[at]) for name, at in wider.slices.items()}
    edge = max(by_edge, key=by_edge.__getitem__)
    by_rig = share(np.arange(wider.size, len(gradient)))
    return Suspects(edge, by_edge[edge], by_rig, float(problem.counts.sum() / total))


def _gain(hessian: Floats, gradient: Floats, columns: Indices) -> float:
    columns = columns[hessian.diagonal()[columns] > 0]
    unit = hessian.diagonal()[columns] ** -0.5
    balanced = hessian[np.ix_(columns, columns)] * unit * unit[:, None]
    pull = gradient[columns] * unit
    return float(pull @ np.linalg.solve(balanced + 1e-11 * np.eye(len(columns)), pull))
