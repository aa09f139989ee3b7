"""What would cure a misfit: more terms on one edge, or a model of the rig."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labnet.identification.estimation import Fit
from labnet.identification.screening.exclusions import Reason
from labnet.model.formulas.expression import Expression, parse
from labnet.model.imperfections import IDEAL, Imperfection, Prior
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Indices, Range

_MOST_SHOTS = 400
_LEAST_STEPS = 24  # the added terms are at zero, so the states do not ask for the steps they need


class Blame(NamedTuple):
    """The share of the residuals' sum of squares that each cure would remove, to first order."""

    edge: str
    by_edge: float
    flaw: Imperfection  # the one that alone explains most
    by_rig: float
    by_noise: float  # the share that no cure could remove


def _flexible_terms(seen: Range | None) -> tuple[Expression, ...]:
    """Terms that together follow any smooth function over the range."""
    low, high = seen or (0.0, 0.0)
    half = (high - low) / 2 or abs(high) or 1.0
    rates = [float(2 * k / half) for k in range(1, 8)]
    waves = [text for rate in rates for text in (f"sin({rate!r}*x)", f"cos({rate!r}*x) - 1")]
    return tuple(map(parse, ["x", "x^2", "x^3", *waves]))


def blame(fit: Fit, *, with_outliers: bool = False) -> Blame:
    """A score test: one Jacobian of a model with every cure added at zero."""
    network, whole = fit.problem.network, fit.study.problem
    kept = fit.exclusions.kept(despite=Reason.OUTLIER * with_outliers)
    rows = np.flatnonzero(whole.data.by_trace(kept).any(axis=1) & (fit.influence.deleted < np.inf))
    chosen = np.zeros((len(whole.kinds), 1), dtype=bool)
    chosen[rows[:: 1 + len(rows) // _MOST_SHOTS]] = True
    chosen[rows[np.argsort(fit.influence.deleted[rows])[-_MOST_SHOTS // 20 :]]] = True
    problem = whole.only(kept & whole.data.by_sample(chosen))

    seen = problem.watch(fit.point).ranges
    edges = [
        replace(e, terms=e.terms + _flexible_terms(seen.get(e.tail)), is_whole=False, spline=None)
        for e in network.edges
    ]
    wider = replace(network, edges=tuple(edges))
    original = np.concatenate(
        [wider.slices[edge.name].start + np.arange(len(edge.terms)) for edge in network.edges]
        + [np.arange(wider.coefficient_count, wider.size)]
    )
    names = [Imperfection(kind, node) for kind in ("leak", "bias") for node in network.nodes]
    names += [Imperfection(kind, n) for kind in ("offset", "latency") for n in network.measured]
    rig = {name: IDEAL[name.kind] for name in names}
    rig |= dict(zip(whole.rig.names, fit.point.shared[network.size :], strict=True))
    point = Unknowns(np.concatenate([np.zeros(wider.size), list(rig.values())]), fit.point.own)
    point.shared[original] = fit.point.shared[: network.size]

    problem = problem.remodelled(wider, Prior(tuple(rig)))
    problem.integrator.least_steps = _LEAST_STEPS
    problem.aim(0.01 * fit.noise.levels)
    prior = Parameters.flat(point._replace(own=np.ones(len(whole.own))))
    prior = prior.with_prior(
        original,
        fit.parameters.mean[: network.size],
        fit.parameters.precision[: network.size, : network.size],
    )
    prior = replace(prior, own_precision=fit.parameters.own_precision)
    equations = problem.linearize(fit.noise, point).with_prior(prior, point)
    original = original[fit.parameters.free[: network.size]]

    def share(extra: Indices) -> float:
        return equations.gain(np.union1d(original, extra)) / equations.cost

    by_edge = {name: share(np.arange(wider.size)[at]) for name, at in wider.slices.items()}
    edge = max(by_edge, key=by_edge.__getitem__)
    by_rig = share(np.arange(wider.size, len(point.shared)))
    by_flaw = {name: share(np.array([at])) for at, name in enumerate(rig, wider.size)}
    flaw = max(by_flaw, key=by_flaw.__getitem__)
    return Blame(edge, by_edge[edge], flaw, by_rig, len(problem.data) / equations.cost)
