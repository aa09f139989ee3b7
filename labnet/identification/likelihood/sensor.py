"""The sensor equation: a reading is gain * x(t + latency) + offset, averaged over its aperture.

Each shot may add its own "wander" to the offset, its own "jitter" to the latency, and mains hum of
its own phase: a "cosine" and a "sine" at a shared frequency, the "hum", in radians a second.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from labnet.identification.likelihood.observations import Observations
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Indices

_TIMING = ("latency", "jitter")
_KINDS = ("sensor gain", "offset", "wander", "cosine", "sine", *_TIMING)


class Sensors:
    """Those parts of the equation that are among the unknowns. The others are ideal."""

    def __init__(self, names: Sequence[str], column_of: Mapping[tuple[str, str], int]) -> None:
        self._count = len(names)
        # Each as (kind, sensor, column). A kind of hum ends in the number of its frequency.
        self._parts = [
            (kind, names.index(name), column)
            for (kind, name), column in column_of.items()
            if kind.rstrip(" 0123456789") in _KINDS
        ]
        self._hums = {
            kind[4:]: at for (kind, _), at in column_of.items() if kind.startswith("hum ")
        }
        columns = [*(column for *_, column in self._parts), *self._hums.values()]
        self.columns: Indices = np.array(columns, dtype=np.intp)
        self._rates = np.full(len(names), -1)
        for place, (kind, sensor, _) in enumerate(self._parts):
            self._rates[sensor] = place if kind in _TIMING else self._rates[sensor]

    def gains(self, point: Unknowns) -> Floats:
        return self._total(point, "sensor gain", ideal=1.0)

    def offsets(self, point: Unknowns) -> Floats:
        return self._total(point, "offset", "wander")

    def latencies(self, point: Unknowns) -> Floats | None:
        return self._total(point, *_TIMING) if (self._rates >= 0).any() else None

    def rate_columns(self, first: int) -> Indices:
        """Where the integrator is to put each reading's rate, which is its slope by the latency."""
        return np.where(self._rates >= 0, first + self._rates, -1)

    def read(self, point: Unknowns, data: Observations, rows: slice, matrix: Floats) -> None:
        """Turn states, in the last column, into readings, and their slopes into the readings'."""
        if not len(self.columns):
            return
        states, gains = matrix[:, -1].copy(), self.gains(point)
        if (gains != 1).any():
            matrix *= data.by_sample(gains, rows)[:, None]
        matrix[:, -1] += data.by_sample(self.offsets(point), rows)
        slopes = {"sensor gain": states, "offset": 1.0, "wander": 1.0}
        first, times = matrix.shape[1] - 1 - len(self.columns), data.times[data.samples(rows)]
        for place, (line, column) in enumerate(self._hums.items(), first + len(self._parts)):
            kinds = f"cosine {line}", f"sine {line}"
            a, b = (data.by_sample(self._total(point, kind), rows) for kind in kinds)
            cosine = np.cos(point.shared[column] * times)
            sine = np.sin(point.shared[column] * times)
            matrix[:, -1] += a * cosine + b * sine
            slopes |= dict(zip(kinds, (cosine, sine), strict=True))
            if first >= 0:
                matrix[:, place] = times * (b * cosine - a * sine)
        for place, (kind, sensor, _) in enumerate(self._parts if first >= 0 else (), first):
            if kind in _TIMING:
                matrix[:, place] = matrix[:, first + self._rates[sensor]]
            else:
                matrix[:, place] = (
                    data.by_sample(np.arange(self._count) == sensor, rows) * slopes[kind]
                )

    def _total(self, point: Unknowns, *kinds: str, ideal: float = 0.0) -> Floats:
        """The sum of these kinds, as (shots, sensors)."""
        total = np.full((len(point.own), self._count), ideal)
        for kind, sensor, column in self._parts:
            if kind in kinds:
                own = column - len(point.shared)
                total[:, sensor] += (point.shared[column] if own < 0 else point.own[:, own]) - ideal
        return total
