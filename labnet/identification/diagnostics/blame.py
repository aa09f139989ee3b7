"""What would cure a misfit: more terms on an edge, an edge that the graph lacks, or the rig."""

from dataclasses import replace
from itertools import compress, permutations
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from labnet.identification.diagnostics.scores import Score, Scores
from labnet.identification.estimation import Fit
from labnet.identification.fitted import Check
from labnet.identification.likelihood.problem import Problem
from labnet.identification.screening.exclusions import Reason
from labnet.model.formulas.expression import Expression, parse
from labnet.model.imperfections import IDEAL, Imperfection, Prior
from labnet.model.network import Edge, Network
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Mask, Range

_CHECK, _CHANCE = "pattern between shots", 1e-3
_NEARLY_ALL = 0.75  # to first order, which understates what a large cure would do
_AS_GOOD = 0.99  # of another cure's gain, at which a missing edge wins for being simpler
_MOST_SHOTS = 400
_MOST_NODES = 10  # to try an edge between every two
_LEAST_STEPS = 24  # the added terms are at zero, so the states do not ask for the steps they need

Cause = Literal["edge", "missing edge", "rig", "bound"]


class Blame(NamedTuple):
    """The likeliest cure. Shares are of the residuals' sum of squares, and to first order."""

    cause: Cause
    share: float  # that it would remove
    gain: float  # the same, in chi-square
    edge: str  # the likeliest of the graph's
    missing: str  # the likeliest that the graph lacks, if any
    flaw: Imperfection  # of the rig: the one that alone explains most
    by_noise: float  # the share that no cure could remove
    chance: float  # that noise alone would let any cure explain so much

    @property
    def is_cure(self) -> bool:
        """Whether it removes nearly all that white noise leaves unexplained."""
        return self.by_noise < 1 and self.share > _NEARLY_ALL * (1 - self.by_noise)

    def check(self) -> Check:
        """Noise is independent between shots, while a misfit is a function of what was done."""
        if self.chance > _CHANCE:
            return Check(_CHECK, "passed", "no further term, edge or flaw explains more than noise")
        return Check(_CHECK, "failed", "the shots share a pattern that noise would not leave")


def blame(fit: Fit, *, with_outliers: bool = False) -> Blame:
    """From one Jacobian of a model with every cure added at zero."""
    network, whole = fit.problem.network, fit.study.problem
    kept = _sample(fit, fit.exclusions.kept(despite=Reason.OUTLIER * with_outliers))
    wider = _widened(network, whole.only(kept).watch(fit.point).ranges)
    original = np.concatenate(
        [wider.slices[edge.name].start + np.arange(len(edge.terms)) for edge in network.edges]
        + [np.arange(wider.coefficient_count, wider.size)]
    )
    names = [Imperfection(kind, node) for kind in ("leak", "bias") for node in network.nodes]
    names += [Imperfection(kind, n) for kind in ("offset", "latency") for n in network.measured]
    rig = {name: IDEAL[name.kind] for name in names}
    rig |= dict(zip(whole.rig.names, fit.point.shared[network.size :], strict=True))
    # New edges put the nodes in another order, so the shots are arranged afresh.
    problem, flaws = Problem.of(wider, whole.data.shots), Prior(tuple(rig))
    problem = problem.remodelled(wider, flaws, scattered=whole.own[len(problem.own) :]).only(kept)
    order = [whole.own.index(name) for name in problem.own]
    point = Unknowns(
        np.concatenate([np.zeros(wider.size), list(rig.values())]), fit.point.own[:, order]
    )
    point.shared[original] = fit.point.shared[: network.size]

    problem.integrator.least_steps = _LEAST_STEPS
    problem.integrator.sizes[:] = whole.integrator.sizes[
        :, [network.position[n] for n in wider.nodes]
    ]
    problem.aim(0.01 * fit.noise.levels)
    before, size = fit.parameters, network.size
    prior = Parameters.flat(point._replace(own=np.ones(len(order))))
    prior = prior.with_prior(original, before.mean[:size], before.precision[:size, :size])
    prior = replace(prior, own_precision=before.own_precision[..., order])
    equations = problem.linearize(fit.noise, point).with_prior(prior, point)

    is_unknown = np.isinf(whole.rig.covariance.diagonal())
    fitted = [not name.node or name in compress(whole.rig.names, is_unknown) for name in rig]
    own_rig = wider.size + np.flatnonzero(fitted)
    scores = Scores(*equations.reduced()[:2], np.append(original[before.free[:size]], own_rig))
    by_edge = {name: scores.of(np.arange(wider.size)[at]) for name, at in wider.slices.items()}
    by_flaw = {
        name: scores.of(np.array([at]))
        for at, name in enumerate(rig, wider.size)
        if at not in own_rig
    }

    def merit(score: Score) -> float:
        # Scatter between shots may have grown to hide most of a misfit. So under such noise a cure
        # is judged by how sure it is, and not by how much it explains.
        return max(score.sigmas, 0) ** 2 if fit.study.noise else score.gain

    ranked = sorted(by_edge, key=lambda name: -merit(by_edge[name]))
    edge = next(name for name in ranked if name in network.slices)
    missing = next((name for name in ranked if name not in network.slices), "")
    by_rig = scores.of(np.arange(wider.size, len(point.shared)))
    cause: Cause = "edge"
    if merit(best := by_edge[edge]) < merit(by_rig):
        cause, best = "rig", by_rig
    if missing and merit(by_edge[missing]) > _AS_GOOD * merit(best):
        cause, best = "missing edge", by_edge[missing]
    if len(network.at_bounds(fit.point.shared)) and scores.refit > best.gain:
        cause = "bound"
    floor = 1.0 if with_outliers else np.fmin(fit.study.scatter / fit.noise.levels, 1) ** 2
    return Blame(
        cause,
        (scores.refit + best.gain) / equations.cost,
        best.gain,
        edge,
        missing,
        max(by_flaw, key=by_flaw.__getitem__, default=names[0]),
        float(np.sum(problem.data.counts * floor)) / equations.cost,
        float(ndtr(-max(score.sigmas for score in (by_rig, *by_edge.values()))))
        * (len(by_edge) + 1),
    )


def _sample(fit: Fit, kept: Mask) -> Mask:
    """Of many shots, an even sample and those that fit worst."""
    data, deleted = fit.study.problem.data, fit.influence.deleted
    kept = kept & data.by_sample(deleted[:, None] < np.inf)
    rows, chosen = np.flatnonzero(data.by_trace(kept).any(axis=1)), data.spread(kept, _MOST_SHOTS)
    chosen[rows[np.argsort(deleted[rows])[-_MOST_SHOTS // 20 :]]] = True
    return np.asarray(kept & data.by_sample(chosen[:, None]))


def _widened(network: Network, seen: dict[str, Range]) -> Network:
    edges = [
        replace(e, terms=e.terms + _flexible_terms(seen.get(e.tail)), is_whole=False, spline=None)
        for e in network.edges
    ]
    pairs = permutations(network.nodes if len(network.nodes) <= _MOST_NODES else (), 2)
    crosstalk = parse("x"), parse("x^2")
    edges += [Edge(*pair, crosstalk) for pair in pairs if " -> ".join(pair) not in network.slices]
    return replace(network, edges=tuple(edges))


def _flexible_terms(seen: Range | None) -> tuple[Expression, ...]:
    """Terms that together follow any smooth function over the range."""
    low, high = seen or (0.0, 0.0)
    # Round, so that programs are reused.
    half = float(f"{(high - low) / 2 or abs(high) or 1.0:.2g}")
    rates = [float(2 * k / half) for k in range(1, 8)]
    waves = [text for rate in rates for text in (f"sin({rate!r}*x)", f"cos({rate!r}*x) - 1")]
    return tuple(map(parse, ["x", "x^2", "x^3", *waves]))
