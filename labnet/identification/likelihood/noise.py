"""The noise model. Everything after `whiten` sees independent noise of unit variance."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from labnet.identification.likelihood.observations import Observations
from labnet.model.shot import Floats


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

    def whiten(self, data: Observations, rows: slice, matrix: Floats) -> None:
        matrix *= data.by_sample(1 / self.levels, rows)[:, None]

    def update(self, data: Observations, residuals: Floats, leverages: Floats) -> "WhiteNoise":
        freedom = data.by_trace(1 - leverages).sum(axis=0)
        found = np.sqrt(data.by_trace(residuals**2).sum(axis=0) / np.maximum(freedom, 0.5))
        levels = np.where(freedom > 0.5, found, self.levels)  # a fit through every sample
        return WhiteNoise(np.maximum(levels, self.floors), self.floors)

    def log_determinant(self, data: Observations) -> float:
        return 2 * float(np.sum(data.counts * np.log(self.levels)))
