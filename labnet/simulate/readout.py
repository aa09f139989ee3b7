"""From values on a grid to what a sensor reads at its own times."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labnet.model.shot import Floats, Indices
from labnet.simulate.grid import Grid, rule

_MOST_DENSE_POINTS = 160
# Below this share of a shot, an average differs from the centre's value by less than its rounding.
_LEAST_APERTURE = 1e-5


class Readout:
    """A linear map from arrays (..., shots, panels, points) to (..., shots, samples).

    `times` is (1 or shots, samples) and `aperture` (1 or shots, 1). Before the grid begins the
    state is zero. With `slope`, the map gives the reading's rate of change.
    """

    def __init__(self, grid: Grid, times: Floats, aperture: Floats, *, slope: bool = False) -> None:
        self._grid = grid
        self._blocks = max(len(grid.edges), len(times), len(aperture))
        times = np.broadcast_to(times, (self._blocks, times.shape[1]))
        least = _LEAST_APERTURE * np.ptp(grid.edges)
        averages = bool(aperture.max() > least)
        self._integrates = averages and not slope
        if averages:
            aperture = np.maximum(aperture, least)
            late, early = (self._interpolation(times + s * aperture / 2, False) for s in (1, -1))
            weights = np.concatenate([late[0], -early[0]], axis=-1) / aperture[..., None]
            columns = np.concatenate([late[1], early[1]], axis=-1)
        else:
            weights, columns = self._interpolation(times, slope)
        points = grid.panels * grid.size
        self._matrix: Any
        if self._blocks == 1 and points <= _MOST_DENSE_POINTS:
            cells = (columns[0] + points * np.arange(times.size)[:, None]).ravel()
            self._matrix = np.bincount(cells, weights.ravel(), times.size * points)
            self._matrix = self._matrix.reshape(times.size, points)
        else:
            self._matrix = csr_array(
                (weights.ravel(), columns.ravel(), np.arange(times.size + 1) * weights.shape[-1]),
                shape=(times.size, self._blocks * points),
            )

    def __call__(self, values: Floats) -> Floats:
        if self._integrates:
            values = self._grid.integrate(values)
        flat = values.reshape(-1, self._matrix.shape[1])
        dense = isinstance(self._matrix, np.ndarray)
        read = flat @ self._matrix.T if dense else (self._matrix @ flat.T).T
        return read.reshape(*values.shape[:-2], self._matrix.shape[0] // self._blocks)

    def _interpolation(self, times: Floats, slope: bool) -> tuple[Floats, Indices]:
        """For each time, the weights of its panel's points, and where those points lie."""
        grid, (points, _, differentiation, barycentric) = self._grid, rule(self._grid.size)
        edges = np.broadcast_to(grid.edges, (len(times), grid.panels + 1))
        if grid.panels == 1:
            panel = np.zeros(times.shape, dtype=np.intp)
        else:
            # At a jump the later panel counts. Panels of no width at the end never do.
            last = np.count_nonzero(edges < edges[:, -1:], axis=1, keepdims=True) - 1
            found = [row.searchsorted(at, "right") for row, at in zip(edges, times, strict=True)]
            panel = np.clip(np.array(found) - 1, 0, last)
        block = np.arange(len(times))[:, None]
        start = edges[block, panel]
        width = np.maximum(edges[block, panel + 1] - start, 1e-100)
        gaps = ((times - start) / width)[..., None] - points
        gaps[np.abs(gaps) < 1e-100] = 1e-100  # on a point, that point takes all the weight
        weights = barycentric / gaps
        weights /= weights.sum(axis=-1, keepdims=True)
        weights[np.abs(weights) < 1e-50] = 0.0
        if slope:
            weights = weights @ differentiation / width[..., None]
        weights[times < edges[:, :1]] = 0.0
        first = (block * grid.panels + panel) * grid.size
        return weights, first[..., None] + np.arange(grid.size)
