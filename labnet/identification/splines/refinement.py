"""Fitting splines: find the basin with few knots, and then add knots while the data uses them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labnet.identification.estimation import Fit, estimate
from labnet.identification.search.approach import Approach
from labnet.identification.search.scales import Sizes
from labnet.identification.search.starts import first_starts
from labnet.identification.splines import biases
from labnet.identification.splines.knots import first_knots, freedom_of, placed
from labnet.identification.splines.smoothing import smoothed
from labnet.identification.study import Study
from labnet.model.imperfections import Prior
from labnet.model.network import Network
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats

_LEAST_STRETCHES, _MOST_STRETCHES = 24, 80
_STRETCHES_A_FREEDOM = 2.0  # with fewer, the knots and not the prior would set the smoothness
_MOST_UNKNOWNS = 900  # in all the splines, past which each gets fewer
_SPARE = 1.25  # a draft that wants fewer than so many times its knots has enough
_REFINEMENTS = 4
# Rounds of descent. The first knots are too few to fit well, and serve only to place the next.
_FIRST_ROUNDS, _ROUNDS = 2, 8
_DRAWN_STARTS = 6
_BETTER, _AT_NOISE = 0.1, np.log(2)  # differences in `Approach.misfit`


class _Draft(NamedTuple):
    """A step on the way to the fit, which has had no screening and no check."""

    study: Study  # on the draft's knots
    point: Unknowns
    prior: Parameters

    def stretches_wanted(self) -> dict[str, int]:
        freedom = freedom_of(self.study.problem.network, self.prior)
        most = max(min(_MOST_STRETCHES, _MOST_UNKNOWNS // len(freedom)), 8)
        wanted = {
            name: int(_STRETCHES_A_FREEDOM * (taken.sum() + 3)) for name, taken in freedom.items()
        }
        return {name: min(max(count, _LEAST_STRETCHES), most) for name, count in wanted.items()}

    def has_enough_knots(self) -> bool:
        wanted, edges = self.stretches_wanted(), self.study.problem.network.edges
        return all(wanted[e.name] < _SPARE * len(e.spline.knots) for e in edges if e.spline)


def fit_splines(study: Study) -> Fit | None:
    """Draft each start that beats those before it, and finish the best."""
    problem = study.problem
    network = first_knots(problem.network, Sizes(problem).ranges())
    study = replace(study, problem=problem.remodelled(network, problem.rig))
    approach, lowest = Approach(study), np.inf
    drafts: list[tuple[float, _Draft]] = []
    for start in first_starts(approach, None, _DRAWN_STARTS * bool(network.looped)):
        if (misfit := approach.misfit(start.point)) < lowest - _BETTER:
            lowest, prior = misfit, smoothed(study.problem.parameters(start.scales), network)
            drafts.append(_drafted(approach, start.point, prior))
            if drafts[-1][0] < approach.noise_misfit() + _AT_NOISE:
                break
    for _, draft in sorted(drafts, key=lambda entry: entry[0]):
        if fit := estimate(*draft):
            return fit
    return None


def refined(fit: Fit) -> Fit:
    """On knots that suit this fit's noise."""
    draft = _Draft(fit.study, fit.point, fit.parameters)
    return estimate(*_on_new_knots(draft, fit.problem.rig), like=fit) or fit


def _drafted(approach: Approach, point: Unknowns, prior: Parameters) -> tuple[float, _Draft]:
    """Its misfit, and a draft with enough knots.

    While knots are too few, the shots that go furthest fit worst by far, and least squares would
    give up the others for them. So drafts weigh each trace by its own misfit.
    """
    draft = _Draft(approach.study, *approach.learn(point, prior, _FIRST_ROUNDS))
    given, rig = approach.problem.rig, biases.possible(approach.problem, approach.sizes)
    for refinement in range(_REFINEMENTS):
        approach, draft = _redrafted(draft, rig)
        if refinement and draft.has_enough_knots():
            break
    # Better knots can show that a bias was only their misfit, so those left are judged again.
    while True:
        tried = slice(approach.problem.network.size + len(given.names), None)
        covariance = approach.covariance(draft.point, draft.prior)[tried, tried]
        found = biases.sure(rig.names[len(given.names) :], draft.point.shared[tried], covariance)
        rig, before = given.freeing(found), rig
        approach, draft = _redrafted(draft, rig)
        if not found or rig.names == before.names:
            return approach.misfit(draft.point), draft


def _redrafted(draft: _Draft, rig: Prior) -> tuple[Approach, _Draft]:
    study, point, prior = _on_new_knots(draft, rig)
    approach = Approach(study)
    return approach, _Draft(study, *approach.learn(point, prior, _ROUNDS))


def _on_new_knots(draft: _Draft, rig: Prior) -> _Draft:
    """The same functions under this rig, on knots that suit them and the states that are seen."""
    whole, counts = draft.study.problem, draft.stretches_wanted()
    usable = draft.study.exclusions.kept() & ~draft.study.past_limits(draft.point)
    old, problem = whole.network, whole.only(usable)
    seen, states = problem.watch(draft.point).ranges, problem.states(draft.point)
    edges, freedom = [], freedom_of(old, draft.prior)
    for edge in old.edges:
        if edge.spline and edge.tail in seen:
            reached = states[edge.tail], seen[edge.tail]
            edge = edge.with_spline(
                placed(edge.spline, freedom[edge.name], *reached, counts[edge.name])
            )
        edges.append(edge)
    network = replace(old, edges=tuple(edges))
    scales = draft.prior.scales.shared.copy()
    for at in old.splines.values():
        scales[at] = scales[at].min()
    values = _carried(old, network, draft.point.shared, exactly=True)
    sizes = _carried(old, network, scales)
    for name, mean, variance in zip(rig.names, rig.mean, rig.covariance.diagonal(), strict=True):
        column = whole.integrator.dynamics.column_of.get(name)
        values = np.append(values, mean if column is None else draft.point.shared[column])
        sizes = np.append(sizes, variance**0.5 if column is None else scales[column])
    point, sizes = Unknowns(values, draft.point.own), np.maximum(sizes, np.abs(values))
    study = replace(draft.study, problem=whole.remodelled(network, rig))
    prior = study.problem.parameters(Unknowns(sizes, draft.prior.scales.own))
    prior = replace(prior, own_precision=draft.prior.own_precision)
    bends = {
        edge.name: float(
            np.abs(edge.spline.roughness @ point.shared[at]).mean() + 1e-4 * sizes[at].min()
        )
        for edge in network.edges
        if edge.spline and (at := network.splines[edge.name])
    }
    return _Draft(study, point, smoothed(prior, network, bends))


def _carried(old: Network, new: Network, shared: Floats, *, exactly: bool = False) -> Floats:
    """The network's numbers on the new knots: the same functions, or each spline's largest."""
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
    return np.concatenate([*parts, shared[old.coefficient_count : old.size]])
