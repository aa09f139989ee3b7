"""Fitting splines: find the basin with few knots, and then add knots while the data uses them."""

from dataclasses import replace

import numpy as np

from labnet.identification.diagnostics.checks import Residuals, is_adequate
from labnet.identification.estimation import Fit, estimate
from labnet.identification.noise.discovery import allow_for_noise
from labnet.identification.noise.signs import is_coloured
from labnet.identification.search.approach import Approach
from labnet.identification.search.scales import Sizes
from labnet.identification.search.starts import first_starts
from labnet.identification.splines.knots import first_knots, freedom_of, placed
from labnet.identification.splines.smoothing import smoothed
from labnet.identification.study import Study
from labnet.model.network import Network
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats

_LEAST_STRETCHES, _MOST_STRETCHES = 24, 80
_STRETCHES_A_FREEDOM = 2.0  # with fewer, the knots and not the prior would set the smoothness
_MOST_UNKNOWNS = 900  # in all the splines, past which each gets fewer
_REFINEMENTS = 4
_STUCK = 0.7
_DRAWN_STARTS = 6
_BETTER = 0.1  # in `Approach.misfit`


def fit_splines(study: Study) -> Fit | None:
    """From each start that beats those before it, until a fit passes its checks."""
    problem = study.problem
    network = first_knots(problem.network, Sizes(problem).ranges())
    study = replace(study, problem=problem.remodelled(network, problem.rig))
    approach = Approach(study)
    best, lowest = None, np.inf
    for start in first_starts(approach, None, _DRAWN_STARTS * bool(network.looped)):
        if not (misfit := approach.misfit(start.point)) < lowest - _BETTER:
            continue
        prior = smoothed(study.problem.parameters(start.scales), network)
        if fit := estimate(replace(study, rough=True), start.point, prior):
            fit, lowest = refined(fit), misfit
            if not best or np.prod(fit.noise.levels / best.noise.levels) < 1:
                best = fit
            if is_adequate(best):
                break
    return best


def refined(fit: Fit) -> Fit:
    for refinement in range(_REFINEMENTS):
        counts = _stretches_wanted(fit)
        edges = fit.problem.network.edges
        is_enough = all(counts[e.name] < 1.25 * len(e.spline.knots) for e in edges if e.spline)
        is_last = (is_enough and refinement > 0) or refinement == _REFINEMENTS - 1
        fit, before = _on_new_knots(fit, counts, rough=not is_last) or fit, fit
        if is_last:
            break
        # What more knots hardly lower is noise, which they would otherwise go on to follow.
        is_stuck = (fit.noise.levels > _STUCK * before.noise.levels).all()
        if is_stuck and not (fit.study.noise or fit.study.section.shared):
            fit = allow_for_noise(fit) if is_coloured(Residuals(fit)) else fit
    return fit


def _stretches_wanted(fit: Fit) -> dict[str, int]:
    freedom = freedom_of(fit)
    most = max(min(_MOST_STRETCHES, _MOST_UNKNOWNS // len(freedom)), 8)
    wanted = {
        name: int(_STRETCHES_A_FREEDOM * (taken.sum() + 3)) for name, taken in freedom.items()
    }
    return {name: min(max(count, _LEAST_STRETCHES), most) for name, count in wanted.items()}


def _on_new_knots(fit: Fit, counts: dict[str, int], *, rough: bool) -> Fit | None:
    old, whole, freedom = fit.problem.network, fit.study.problem, freedom_of(fit)
    seen, states = fit.problem.watch(fit.point).ranges, fit.problem.states(fit.point)
    edges = []
    for edge in old.edges:
        if edge.spline and edge.tail in seen:
            reached = states[edge.tail], seen[edge.tail]
            edge = edge.with_spline(
                placed(edge.spline, freedom[edge.name], *reached, counts[edge.name])
            )
        edges.append(edge)
    network = replace(old, edges=tuple(edges))
    point = Unknowns(_carried(old, network, fit.point.shared, exactly=True), fit.point.own)
    scales = fit.parameters.scales.shared.copy()
    for at in old.splines.values():
        scales[at] = scales[at].min()
    sizes = np.maximum(_carried(old, network, scales), np.abs(point.shared))
    study = replace(fit.study, problem=whole.remodelled(network, whole.rig), rough=rough)
    prior = study.problem.parameters(Unknowns(sizes, fit.parameters.scales.own))
    prior = replace(prior, own_precision=fit.parameters.own_precision)
    bends = {
        edge.name: float(
            np.abs(edge.spline.roughness @ point.shared[at]).mean() + 1e-4 * sizes[at].min()
        )
        for edge in network.edges
        if edge.spline and (at := network.splines[edge.name])
    }
    return estimate(study, point, smoothed(prior, network, bends), like=fit)


def _carried(old: Network, new: Network, shared: Floats, *, exactly: bool = False) -> Floats:
    """Numbers by unknown, for the new knots: the same functions, or else each spline's largest."""
    parts = []
    for before, after in zip(old.edges, new.edges, strict=True):
        values, count = shared[old.slices[before.name]], len(before.formulas)
        parts.append(values[:count])
        if before.spline and after.spline and exactly:
            parts.append(
                after.spline.through(before.spline.basis(after.spline.grid()) @ values[count:])
            )
        elif after.spline:
            parts.append(np.full(after.spline.size, values[count:].max()))
    return np.concatenate([*parts, shared[old.coefficient_count :]])
