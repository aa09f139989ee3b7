"""The normal equations of a problem in shared unknowns, and in a few of each shot's own.

A shot's own unknowns touch no other shot, so they are eliminated shot by shot (a Schur complement),
and the cost grows only in proportion to the number of shots.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats, Indices, Mask

_JITTER = 1e-12  # of a diagonal, to keep a singular block invertible
_SINGULAR = 1e-13  # an eigenvalue of the correlation matrix that rounding alone could give
_INVOLVED = 1e-8  # an unknown's share of such a direction, past which it is not determined


class Block(NamedTuple):
    """The whitened samples of a run of shots."""

    rows: slice  # of the shots
    samples: slice
    counts: Indices  # of each shot's samples
    columns: Indices  # the unknowns that can move them: a shot's own are numbered after the shared
    matrix: Floats  # (samples, columns + 1): the Jacobian of the readings, then the residuals

    def grams(self) -> Floats:
        """Each shot's `matrix.T @ matrix`."""
        if len(self.counts) == 1:
            return (self.matrix.T @ self.matrix)[None]
        width, starts = self.matrix.shape[1], self.counts.cumsum() - self.counts
        grams = np.empty((len(self.counts), width, width))
        for first, stop in pairwise([0, *np.flatnonzero(np.diff(self.counts)) + 1, len(grams)]):
            shape = stop - first, self.counts[first], width
            alike = self.matrix[starts[first] : starts[first] + shape[0] * shape[1]].reshape(shape)
            np.matmul(alike.swapaxes(1, 2), alike, out=grams[first:stop])
        return grams


def inverse_of(matrices: Floats, damping: Floats | float = 0.0) -> Floats:
    padded = matrices.copy()
    diagonals = np.einsum("sii->si", padded)
    diagonals += damping + _JITTER * diagonals + 1e-150
    return np.asarray(1 / padded if padded.shape[1] == 1 else np.linalg.inv(padded))


class NormalEquations(NamedTuple):
    """The chi-square near a point is `cost - 2 gradient @ step + step @ hessian @ step`."""

    cost: float
    hessian: Floats
    gradient: Floats
    own_hessian: Floats  # (shots, own, own)
    coupling: Floats  # (shots, own, shared)
    own_gradient: Floats
    residuals: Floats  # measured less predicted, and not whitened

    @classmethod
    def of(cls, blocks: Iterable[Block], point: Unknowns, residuals: Floats) -> "NormalEquations":
        size, (shots, count) = len(point.shared), point.own.shape
        total, own = np.zeros((size + count + 1,) * 2), np.zeros((shots, count, size + count + 1))
        for block in blocks:
            columns = np.concatenate((block.columns, [-1]))
            if count and (is_own := columns >= size).any():
                grams = block.grams()
                own[block.rows, columns[is_own, None] - size, columns] = grams[:, is_own]
                gram = grams.sum(axis=0)
            else:
                gram = block.matrix.T @ block.matrix
            total[columns[:, None], columns] += gram
        cost = float(total[-1, -1]) if math.isfinite(total.trace()) else np.nan
        shared = total[:size, :size], total[:size, -1]
        return cls(cost, *shared, own[..., size:-1], own[..., :size], own[..., -1], residuals)

    def with_prior(self, prior: Parameters, point: Unknowns) -> "NormalEquations":
        return self._replace(
            cost=self.cost + prior.penalty(point),
            hessian=self.hessian + prior.precision,
            gradient=self.gradient - prior.precision @ (point.shared - prior.mean),
            own_hessian=self.own_hessian
            + prior.own_precision[..., None] * np.eye(point.own.shape[1]),
            own_gradient=self.own_gradient - prior.own_precision * point.own,
        )

    def reduced(self, damping: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The Hessian and gradient with each shot's own unknowns following, and their inverses."""
        if not self.own_gradient.size:
            return self.hessian, self.gradient, self.own_hessian
        inverse, size = inverse_of(self.own_hessian, damping), len(self.gradient)
        carried = (inverse @ self.coupling).reshape(-1, size).T
        hessian = self.hessian - carried @ self.coupling.reshape(-1, size)
        return hessian, self.gradient - carried @ self.own_gradient.ravel(), inverse

    def covariance(self, free: Mask) -> tuple[Floats, Mask]:
        """Along all directions that the data fixes, and which unknowns the others involve."""
        root, unfixed = self._directions(free)
        is_blind = self.hessian.diagonal() <= 0
        shares = np.square(unfixed).sum(axis=1) * self.hessian.diagonal()
        return root @ root.T, free & (is_blind | (shares > _INVOLVED))

    def own_variances(self, covariance: Floats, free: Mask) -> Floats:
        """Of each shot's own unknowns, given the covariance of the shared ones."""
        inverse = self.reduced()[2]
        carried, alone = inverse @ self.coupling, np.diagonal(inverse, 0, 1, 2)
        variances = alone + np.vecdot(carried @ covariance, carried)
        follows = np.square(carried @ self._directions(free)[1]).sum(axis=2) > _INVOLVED * alone
        return np.where(follows | (variances > 1e100), np.inf, variances)

    def _directions(self, free: Mask) -> tuple[Floats, Floats]:
        """As columns: those that the data fixes, each one standard error long; and the others."""
        hessian = self.reduced()[0]
        seen = np.flatnonzero(free & (self.hessian.diagonal() > 0))
        unit = 1 / np.sqrt(self.hessian.diagonal()[seen])
        strengths, axes = np.linalg.eigh(hessian[np.ix_(seen, seen)] * unit * unit[:, None])
        fixed = strengths > (10 * _JITTER if self.own_gradient.size else _SINGULAR)
        directions = np.zeros((len(hessian), len(seen)))
        directions[seen] = axes * unit[:, None]
        return directions[:, fixed] / np.sqrt(strengths[fixed]), directions[:, ~fixed]


def solve(hessian: Floats, gradient: Floats, jitter: float = 1e-14) -> Floats:
    """A solution that neither the units nor a singular matrix can spoil."""
    unit = (abs(hessian.diagonal()) + 1e-300) ** -0.5
    balanced = hessian * unit * unit[:, None]
    balanced.flat[:: len(unit) + 1] += jitter
    return (unit * dgesv(balanced, (unit * gradient.T).T)[2].T).T


def draw(covariance: Floats, random: np.random.Generator) -> Floats:
    """A Gaussian draw about 0 that neither the units nor a singular matrix can spoil."""
    unit = np.sqrt(np.abs(covariance.diagonal())) + 1e-300
    sizes, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return unit * (axes @ (np.sqrt(np.abs(sizes)) * (axes.T @ random.normal(size=len(unit)))))
