"""The noise model. Everything after `whiten` sees independent noise of unit variance."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from labnet.identification.likelihood.kalman import innovations
from labnet.identification.likelihood.observations import Observations
from labnet.model.shot import Floats

_MOST_ALIKE = (
    100.0  # samples: a misfit so smooth is no autoregression, and more knots would cure it
)


class NoiseModel(Protocol):
    @property
    def levels(self) -> Floats:
        """A sample's standard deviation, in a shape that broadcasts to (shots, sensors)."""

    def whiten(self, data: Observations, rows: slice, matrix: Floats) -> None:
        """In place, on a matrix with a row for each sample of these shots."""

    def update(self, data: Observations, residuals: Floats, leverages: Floats) -> Self:
        """The noise that the residuals show, allowing for the share of each that the fit took."""

    def log_determinant(self, data: Observations) -> float:
        """Of the samples' covariance."""


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """Independent Gaussian noise, of one level for each sensor or for each trace."""

    levels: Floats
    floors: Floats | float = 0.0  # the least that the arithmetic lets a fit claim
    is_pooled: bool = False  # whether all sensors have one level

    def whiten(self, data: Observations, rows: slice, matrix: Floats) -> None:
        matrix *= data.by_sample(1 / self.levels, rows)[:, None]

    def update(self, data: Observations, residuals: Floats, leverages: Floats) -> "WhiteNoise":
        freedom = data.by_trace(1 - leverages).sum(axis=0)
        squares = data.by_trace(residuals**2).sum(axis=0)
        if self.is_pooled:
            freedom, squares = (np.full(len(x), x.sum()) for x in (freedom, squares))
        found = np.sqrt(squares / np.maximum(freedom, 0.5))
        levels = np.where(freedom > 0.5, found, self.levels)  # a fit through every sample
        return replace(self, levels=np.maximum(levels, self.floors))

    def log_determinant(self, data: Observations) -> float:
        return 2 * float(np.sum(data.counts * np.log(self.levels)))


@dataclass(frozen=True, eq=False)
class SensorNoise:
    """Independent noise of a size for each sample, plus a first-order autoregression by sensor.

    Its sizes are found together with those of the shots' own scatter, so a fit leaves them alone.
    """

    levels: Floats
    variances: Floats  # by the samples' ids
    correlated: Floats  # a variance
    memories: Floats  # correlation times

    @classmethod
    def of(
        cls, data: Observations, variances: Floats, correlated: Floats, memories: Floats
    ) -> "SensorNoise":
        total, counts = data.by_trace(variances[data.ids]).sum(axis=0), data.counts.sum(axis=0)
        means = np.where(counts > 0, total / np.maximum(counts, 1), total.sum() / counts.sum())
        return cls(np.sqrt(means + correlated), variances, correlated, memories)

    def whiten(self, data: Observations, rows: slice, matrix: Floats) -> None:
        self._filter(data, rows, matrix)

    def update(self, data: Observations, residuals: Floats, leverages: Floats) -> "SensorNoise":
        return self

    def log_determinant(self, data: Observations) -> float:
        return float(np.log(self._filter(data, slice(None), np.zeros((len(data), 0)))).sum())

    def _filter(self, data: Observations, rows: slice, matrix: Floats) -> Floats:
        """Whiten the matrix, and give the variance of each sample's innovation."""
        samples = data.samples(rows)
        variances = self.variances[data.ids[samples]]
        if not self.correlated.any():
            matrix *= (1 / np.sqrt(variances))[:, None]
            return variances
        spreads, bounds = np.empty(len(variances)), np.append(0, data.counts[rows].cumsum())
        innovations(
            matrix, spreads, data.times[samples], variances, bounds, self.correlated, self.memories,
            np.empty(matrix.shape[1]),
        )  # fmt: skip
        return spreads


def overstatement(noise: NoiseModel, data: Observations, residuals: Floats) -> float:
    """By how much the chi-square overstates the evidence, where neighbouring residuals are alike.

    They are taken as a first-order autoregression, of which so many samples count as one.
    """
    whitened = residuals[:, None].copy()
    noise.whiten(data, slice(None), whitened)
    products = whitened[:, 0] * np.roll(whitened[:, 0], 1) * (data.ranks() > 0)
    correlation = max(products.sum() / (np.sum(whitened**2) + 1e-300), 0.0)
    return float(min((1 + correlation) / (1 - correlation), _MOST_ALIKE))
