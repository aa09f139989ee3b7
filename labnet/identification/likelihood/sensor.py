"""The sensor equation: a reading is gain * x(t + latency) + offset, averaged over its aperture."""

from collections.abc import Mapping, Sequence

import numpy as np

from labnet.identification.likelihood.observations import Observations
from labnet.model.imperfections import IDEAL
from labnet.model.shot import Floats, Indices

KINDS = ("sensor gain", "offset", "latency")


class Sensors:
    """Those of the three that are among the unknowns. The others are ideal."""

    def __init__(self, names: Sequence[str], column_of: Mapping[tuple[str, str], int]) -> None:
        self._table = np.array(
            [[column_of.get((kind, name), -1) for name in names] for kind in KINDS]
        )
        self.columns: Indices = self._table[self._table >= 0]
        # Where the Jacobian holds each, counted from the first of the sensors' columns.
        self._places = np.cumsum(self._table >= 0).reshape(self._table.shape) - 1

    def gains(self, shared: Floats) -> Floats:
        return self._values(shared)[0]

    def latencies(self, shared: Floats) -> Floats | None:
        return self._values(shared)[2] if (self._table[2] >= 0).any() else None

    def rate_columns(self, first: int) -> Indices:
        """Where the integrator is to put each reading's rate, which is its slope by the latency."""
        return np.where(self._table[2] >= 0, first + self._places[2], -1)

    def read(self, shared: Floats, data: Observations, rows: slice, matrix: Floats) -> None:
        """Turn states, in the last column, into readings, and their slopes into the readings'."""
        if not len(self.columns):
            return
        gains, offsets, _ = (data.by_sample(values, rows) for values in self._values(shared))
        states = matrix[:, -1].copy()
        matrix *= gains[:, None]
        matrix[:, -1] += offsets
        first = matrix.shape[1] - 1 - len(self.columns)
        for kind, sensor in np.argwhere(self._table[:2] >= 0) if matrix.shape[1] > 1 else ():
            is_its = data.by_sample(np.arange(len(data.sensors)) == sensor, rows)
            matrix[:, first + self._places[kind, sensor]] = is_its * (1.0 if kind else states)

    def _values(self, shared: Floats) -> Floats:
        return np.where(self._table >= 0, shared[self._table], [[IDEAL[kind]] for kind in KINDS])
