"""What would cure a misfit: more terms on one edge, or a model of the rig."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from labnet.identification.estimation import Fit
from labnet.identification.fitted import Check
from labnet.identification.screening.exclusions import Reason
from labnet.identification.solver.equations import solve
from labnet.model.formulas.expression import Expression, parse
from labnet.model.imperfections import IDEAL, Imperfection, Prior
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats, Indices, Range

_CHECK, _CHANCE = "pattern between shots", 1e-3
_NEW = 1e-9  # of a column's square, that the fitted unknowns cannot imitate
_NEARLY_ALL = 0.75  # to first order, which understates what a large cure would do
_MOST_SHOTS = 400
_LEAST_STEPS = 24  # the added terms are at zero, so the states do not ask for the steps they need


class Blame(NamedTuple):
    """The share of the residuals' sum of squares that each cure would remove, to first order."""

    edge: str
    by_edge: float
    flaw: Imperfection  # the one that alone explains most
    by_rig: float
    by_noise: float  # the share that no cure could remove
    chance: float  # that noise alone would let any cure explain so much
    is_rig: bool  # whether the rig is the likelier cause

    @property
    def is_cure(self) -> bool:
        """Whether one cure removes nearly all that white noise leaves unexplained."""
        return self.by_noise < 1 and max(self.by_edge, self.by_rig) > _NEARLY_ALL * (
            1 - self.by_noise
        )

    def check(self) -> Check:
        """Noise is independent between shots, while a misfit is a function of what was done."""
        if self.chance > _CHANCE:
            return Check(
                _CHECK,
                "passed",
                "no further term, leak, offset or lag explains more than noise would",
            )
        return Check(_CHECK, "failed", "the shots share a pattern that noise would not leave")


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

    hums = wider.size + np.flatnonzero([not name.node for name in rig])
    hessian, gradient, _ = equations.reduced()
    scores = _Scores(hessian, gradient, np.append(original, hums))
    by_edge = {name: scores.of(np.arange(wider.size)[at]) for name, at in wider.slices.items()}
    by_flaw = {
        name: scores.of(np.array([at])) for at, name in enumerate(rig, wider.size) if name.node
    }
    by_rig = scores.of(np.arange(wider.size, len(point.shared)))
    # Under white noise a cure is judged by how much it explains. Under more, whose scatter may
    # have grown to hide most of a misfit, it is judged by how surely.
    measure = 1 if fit.study.noise else 0
    edge = max(by_edge, key=lambda name: by_edge[name][measure])
    flaw = max(by_flaw, key=by_flaw.__getitem__)
    surest = max(score.sigmas for score in (by_edge[edge], by_rig))
    floor = np.fmin(fit.study.scatter / fit.noise.levels, 1) ** 2 if not with_outliers else 1.0
    by_noise = float(np.sum(problem.data.counts * floor)) / equations.cost
    chance = float(ndtr(-surest)) * (len(by_edge) + 1)
    shares = [(scores.refit + score.gain) / equations.cost for score in (by_edge[edge], by_rig)]
    return Blame(
        edge, shares[0], flaw, shares[1], by_noise, chance, by_rig[measure] > by_edge[edge][measure]
    )


class _Score(NamedTuple):
    gain: float  # in chi-square
    sigmas: float  # the normal deviate that is as unlikely


class _Scores:
    """What further unknowns would gain, with the fitted ones free to follow."""

    def __init__(self, hessian: Floats, gradient: Floats, fitted: Indices) -> None:
        fitted = fitted[hessian.diagonal()[fitted] > 0]
        following = (
            solve(hessian[np.ix_(fitted, fitted)], hessian[fitted], 1e-12).T
            if len(fitted)
            else hessian[:, fitted]
        )
        self.refit = (
            float(
                gradient[fitted] @ solve(hessian[np.ix_(fitted, fitted)], gradient[fitted], 1e-12)
            )
            if len(fitted)
            else 0.0
        )
        unit = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
        self._hessian = np.nan_to_num(
            (hessian - following @ hessian[fitted]) * unit * unit[:, None]
        )
        self._gradient = np.nan_to_num((gradient - following @ gradient[fitted]) * unit)

    def of(self, columns: Indices) -> _Score:
        """All of them together, or the best alone if that is surer."""
        hessian, gradient = self._hessian[np.ix_(columns, columns)], self._gradient[columns]
        strengths, directions = np.linalg.eigh(hessian)
        if not (is_new := strengths > _NEW).any():
            return _Score(0.0, -np.inf)
        gain = float(np.sum((gradient @ directions[:, is_new]) ** 2 / strengths[is_new]))
        alone = np.max(gradient**2 / np.maximum(hessian.diagonal(), _NEW))
        return _Score(
            gain, max(_sigmas(gain, is_new.sum(), 2), _sigmas(alone, 1, 2 * len(columns)))
        )


def _sigmas(chi_square: float, freedom: int, tries: int) -> float:
    if (chance := chdtrc(freedom, chi_square) * tries) > 1e-300:
        return float(-ndtri(min(chance, 0.5)))
    return float(np.sqrt(chi_square - freedom * (1 + np.log(chi_square / freedom))))
