"""Whether the reference shots scatter as much as the noise model says.

They repeat one plan, so a misfit is the same in all of them, and only noise can set them apart.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtr

from labnet.identification.estimation import Fit
from labnet.identification.fitted import Check
from labnet.identification.likelihood.problem import Problem
from labnet.identification.noise.scatter import fit_scatter
from labnet.model.parameters import Unknowns
from labnet.model.shot import Shot

REPEATS = "scatter of the reference shots"
_LEAST_REPEATS = 4
_CHANCE, _LEAST_RATIO = 1e-3, 0.3  # of standard deviations


def repeats_check(fit: Fit, references: Sequence[Shot]) -> list[Check]:
    """It fails if the scatter that was found in the other shots is absent from these."""
    noise, whole = fit.study.noise, fit.study.problem
    if not (noise and whole.own) or len(references) < _LEAST_REPEATS:
        return []
    plain = Problem.of(whole.network, references, whole.rig)
    if plain.own or not len(plain.data):
        return []
    point = Unknowns(fit.point.shared, np.zeros(plain.has_own.shape))
    scales = Unknowns(fit.parameters.scales.shared, np.zeros(0))
    problem, prior, (point, equations, outcome) = fit_scatter(
        plain,
        np.ones(len(plain.data), bool),
        point,
        scales,
        noise,
        fit.study.floors,
        fit.study.surveys,
    )

    rows = np.flatnonzero(
        (problem.kinds == np.bincount(problem.kinds).argmax()) & problem.data.counts.any(axis=1)
    )
    if not outcome.converged or len(rows) < _LEAST_REPEATS:
        return []
    # Hum shows at rest too, and no misfit can imitate it.
    roots = np.sqrt(prior.own_precision[rows]) * [
        not kind.startswith(("cosine", "sine")) for kind, _ in problem.own
    ]
    posterior = (equations.reduced()[2][rows] * roots[:, None] * roots[..., None]).mean(axis=0)
    expected = np.diag(roots.any(axis=0) * 1.0) - posterior
    if np.trace(expected) < 0.5:
        return []
    ratio = np.var(point.own[rows] * roots, axis=0, ddof=1).sum() / np.trace(expected)
    freedom = (len(rows) - 1) * np.trace(expected) ** 2 / np.sum(expected**2)
    failed = ratio < _LEAST_RATIO**2 and chdtr(freedom, ratio * freedom) < _CHANCE
    detail = (
        f"repeats of one shot scatter {ratio**0.5:.2g} times as much as the other shots seem to"
    )
    return [Check(REPEATS, "failed" if failed else "passed", detail)]
