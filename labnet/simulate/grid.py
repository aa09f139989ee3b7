"""Time grids on which integrating one node, for all shots at once, is a matrix product.

A grid is a row of panels. Each holds its left end and the Radau points, so one panel of many points
is a spectral method, and many panels of few points are the L-stable Radau IIA steps. Arrays on a
grid have the shape (..., shots, panels, points).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from labnet.model.shot import Floats


class Rule(NamedTuple):
    points: Floats  # on [0, 1]
    integral: Floats  # rates at the points -> their integral from 0 to each point
    slope: Floats  # values at the points -> their derivative there
    barycentric: Floats


@lru_cache
def rule(size: int) -> Rule:
    stages = size - 1
    radau = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    radau[-1] = 1.0
    points = np.concatenate([[-1.0], radau])
    to_series = np.linalg.inv(legendre.legvander(radau, stages - 1))
    integral = np.zeros((size, size))
    integral[1:, 1:] = legendre.legvander(radau, stages) @ legendre.legint(to_series, lbnd=-1) / 2
    gaps = points[:, None] - points + np.eye(size)
    barycentric = 1 / gaps.prod(axis=1)
    slope = 2 * barycentric / barycentric[:, None] / gaps
    slope -= np.diag(slope.sum(axis=1))
    return Rule((points + 1) / 2, integral, slope, barycentric)


@dataclass(frozen=True, eq=False)
class Grid:
    edges: Floats  # (1 or shots, panels + 1); a panel may have no width
    size: int  # points per panel

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)[:, :, None]

    @cached_property
    def _integral(self) -> Floats:
        """To multiply from the right. Where all share one panel, its width is in it."""
        width = self.widths.item() if self.widths.size == 1 else 1.0
        return np.ascontiguousarray(width * rule(self.size).integral.T)

    @cached_property
    def panels(self) -> int:
        return int(self.edges.shape[1]) - 1

    @property
    def times(self) -> Floats:
        return self.edges[:, :-1, None] + self.widths * rule(self.size).points

    def feedback(self, slope: Floats | float) -> Floats:
        """The matrices that make `integrate` solve dx/dt = slope * x + rate."""
        scaled = self.widths * slope * np.ones(self.size)
        integral = rule(self.size).integral
        if self.size == 4:
            return _inverse_of_three_stages(integral, scaled)
        # A shot that has blown up is not finite in its rate either, so it stays marked.
        finite = np.where(np.isfinite(scaled), scaled, 0.0)
        try:
            return np.asarray(np.linalg.inv(np.eye(self.size) - integral * finite[..., None, :]))
        except np.linalg.LinAlgError:
            return np.full((*scaled.shape, self.size), np.nan)

    def integrate(
        self, rate: Floats, jumps: Floats | None = None, feedback: Floats | None = None
    ) -> Floats:
        """The state that starts at zero, and jumps by `jumps` (..., shots, panels) at each edge."""
        state = (rate.reshape(-1, self.size) @ self._integral).reshape(rate.shape)
        if self.widths.size > 1:
            state *= self.widths
        if feedback is not None and state.ndim == 3:
            state = np.einsum("...ij,...j->...i", feedback, state)
        elif feedback is not None:
            state = (feedback @ state.transpose(1, 2, 3, 0)).transpose(3, 0, 1, 2).copy()
        if self.panels == 1 and jumps is None:
            return state
        if self.panels == 1 and jumps is not None and feedback is None:
            return np.add(state, jumps[..., None], out=state)
        starts = np.zeros(state.shape[:-1]) if jumps is None else jumps.copy()
        starts[..., 1:] += state[..., :-1, -1]
        if feedback is None:
            state += starts.cumsum(axis=-1)[..., None]
            return state
        unforced = (feedback.reshape(-1, self.size) @ np.ones(self.size)).reshape(
            feedback.shape[:-1]
        )
        return state + unforced * _carry(unforced[..., :-1, -1], starts)[..., None]


def _inverse_of_three_stages(integral: Floats, scaled: Floats) -> Floats:
    """Cramer's rule on whole arrays: LAPACK is ten times slower on thousands of tiny matrices."""
    stages = range(3)
    a = [[(i == j) - integral[i + 1, j + 1] * scaled[..., j + 1] for j in stages] for i in stages]
    minors = [
        [a[i - 2][j - 2] * a[i - 1][j - 1] - a[i - 2][j - 1] * a[i - 1][j - 2] for i in stages]
        for j in stages
    ]
    inverse = np.zeros((4, 4, *scaled.shape[:-1]))
    inverse[0, 0] = 1.0
    inverse[1:, 1:] = np.array(minors) / sum(a[0][j] * minors[j][0] for j in stages)
    return inverse.transpose(2, 3, 0, 1).copy()


def _carry(factors: Floats, totals: Floats) -> Floats:
    """Solve totals[k + 1] += factors[k] * totals[k] in log2(panels) passes, in place."""
    reach = 1
    while reach < totals.shape[-1]:
        totals[..., reach:] += factors * totals[..., :-reach]
        factors = factors[..., reach:] * factors[..., :-reach]
        reach *= 2
    return totals


class Resolution(NamedTuple):
    size: int  # points per panel
    splits: int  # panels per stretch of constant input
    spread: int = 1  # before splitting, no stretch is longer than the shot's span over this


_MOST_POINTS = 8192


@lru_cache
def ladder(*, loops: bool, kinks: bool, stretches: int) -> tuple[Resolution, ...]:
    """Ever finer resolutions. Comparing two neighbours gives the error of the coarser one."""
    many = stretches > 16
    if kinks or loops:
        # High order is wasted on a kink, and a loop inverts one matrix for each panel.
        size, spread = (4, 8) if kinks else (4, 1) if many else (8, 1)
        panels = max(stretches, spread)
        splits = [2**k for k in range(12) if k < 4 or size * panels * 2**k <= _MOST_POINTS]
        return tuple(Resolution(size, count, spread) for count in splits)
    sizes = (4, 6, 9, 13, 18, 25, 34) if many else (7, 10, 14, 19, 25, 34, 46)
    splits = [2**k for k in range(1, 8) if 34 * stretches * 2**k <= _MOST_POINTS]
    return (*(Resolution(size, 1) for size in sizes), *(Resolution(34, n) for n in splits))
