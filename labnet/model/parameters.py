"""The unknowns of a least-squares problem, and what is believed of them before the data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labnet.model.shot import Floats, Indices, Mask


class Unknowns(NamedTuple):
    shared: Floats  # by all shots: the network's values, then the rig's imperfections
    own: Floats  # (shots, the unknowns that each shot has of its own, such as an initial state)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Scales, bounds and a Gaussian prior. Where the prior's precision is 0, it is flat."""

    scales: Unknowns  # natural sizes, which make the solver's damping independent of units
    lower: Floats  # of the shared unknowns; one whose bounds meet is held
    upper: Floats
    mean: Floats
    precision: Floats  # a matrix
    own_precision: Floats  # of each shot's own unknowns, about a mean of 0

    @classmethod
    def flat(cls, scales: Unknowns) -> "Parameters":
        size, bound = len(scales.shared), np.full(len(scales.shared), np.inf)
        return cls(scales, -bound, bound, np.zeros(size), np.zeros((size, size)), 0 * scales.own)

    @property
    def free(self) -> Mask:
        return self.lower < self.upper

    def holding(self, held: Mask, values: Floats) -> "Parameters":
        lower, upper = (np.where(held, values, bound) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def with_prior(self, columns: Indices, mean: Floats, precision: Floats) -> "Parameters":
        """With this prior on some unknowns, in place of the one that they had."""
        means, precisions = self.mean.copy(), self.precision.copy()
        means[columns], precisions[np.ix_(columns, columns)] = mean, precision
        return replace(self, mean=means, precision=precisions)

    def resized(self, count: int) -> "Parameters":
        """For the first so many shared unknowns. Any that are added are free."""
        more = 0, max(count - len(self.mean), 0)

        def fitted(numbers: Floats, fill: float) -> Floats:
            return np.pad(numbers, more, constant_values=fill)[:count]

        return replace(
            self,
            scales=Unknowns(fitted(self.scales.shared, 1), self.scales.own),
            lower=fitted(self.lower, -np.inf),
            upper=fitted(self.upper, np.inf),
            mean=fitted(self.mean, 0),
            precision=fitted(self.precision, 0)[:, :count],
        )

    def updated(
        self,
        hessian: Floats,
        gradient: Floats,
        values: Floats,
        overstatement: float,
        may_change: bool = True,
    ) -> tuple["Parameters", bool]:
        """A prior that learns its own strength does so here, from the normal equations with it.

        Returns whether it changed, which calls for another fit.
        """
        return self, False

    def penalty(self, point: Unknowns) -> float:
        """The prior's part of the chi-square."""
        away = point.shared - self.mean
        return float(
            away @ self.precision @ away + np.vdot(self.own_precision * point.own, point.own)
        )
