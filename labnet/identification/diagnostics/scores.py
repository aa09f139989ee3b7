"""Score tests: what further unknowns would gain, from the normal equations at the fit."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from labnet.identification.solver.equations import solve
from labnet.model.shot import Floats, Indices

_NEW = 1e-9  # of a column's square, that the fitted unknowns cannot imitate


class Score(NamedTuple):
    gain: float  # in chi-square
    sigmas: float  # the normal deviate that is as unlikely


class Scores:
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

    def of(self, columns: Indices) -> Score:
        """All of them together, or the best alone if that is surer."""
        hessian, gradient = self._hessian[np.ix_(columns, columns)], self._gradient[columns]
        strengths, directions = np.linalg.eigh(hessian)
        if not (is_new := strengths > _NEW).any():
            return Score(0.0, -np.inf)
        gain = float(np.sum((gradient @ directions[:, is_new]) ** 2 / strengths[is_new]))
        # One that the fitted unknowns imitate is left with only rounding, over nearly nothing.
        left = np.where(hessian.diagonal() > _NEW, hessian.diagonal(), np.inf)
        alone = min(float(np.max(gradient**2 / left)), gain)
        return Score(gain, max(_sigmas(gain, is_new.sum(), 2), _sigmas(alone, 1, 2 * len(columns))))


def _sigmas(chi_square: float, freedom: int, tries: int) -> float:
    if (chance := chdtrc(freedom, chi_square) * tries) > 1e-300:
        return float(-ndtri(min(chance, 0.5)))
    return float(np.sqrt(chi_square - freedom * (1 + np.log(chi_square / freedom))))
