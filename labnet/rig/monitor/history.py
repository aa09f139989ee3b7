"""The sensors' latest readings, in a fixed amount of memory, and what they say of the noise."""

import math
import threading
from collections.abc import Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from labnet.model.shot import Floats

_MOST_READINGS, _LEAST_READINGS = 2**15, 2**11  # of each sensor
_MOST_VALUES = 2**21  # of all sensors together
_LEVEL_SECONDS = 0.25
_NOISE_READINGS = 400
_LEAST_FOR_NOISE = 8
_SEGMENT, _SEGMENTS = 256, 8
_SHORTEST_SEGMENT = 16


class Summary(NamedTuple):
    level: float
    noise: float  # the standard deviation about a smooth trend; NaN until there are enough readings


class History:
    """A ring of readings. One thread may add to it while others read."""

    def __init__(self, nodes: Sequence[str]) -> None:
        self.nodes = tuple(nodes)
        size = min(max(_MOST_VALUES // len(nodes), _LEAST_READINGS), _MOST_READINGS)
        self._ring = np.full((1 + len(nodes), size), np.nan)  # the times, then each sensor
        self._lock = threading.Lock()
        self.count = 0  # of all the readings that were ever added
        self._undisturbed = 0  # of the newest readings, those since the last shot or reset

    def add(self, time: float, readings: Mapping[str, float]) -> None:
        """A sensor that is not named has a gap there."""
        with self._lock:
            row = [time, *(readings.get(node, math.nan) for node in self.nodes)]
            self._ring[:, self.count % self._ring.shape[1]] = row
            self.count += 1
            self._undisturbed += 1

    def interrupt(self, time: float) -> None:
        """Leave a gap. What came before it no longer counts towards the level and the noise."""
        self.add(time, {})
        self._undisturbed = 0

    def copy(self) -> "History":
        """One that no further reading reaches."""
        with self._lock:
            twin = copy(self)
            twin._ring = self._ring.copy()
        return twin

    def newest(self, count: int, nodes: Sequence[str]) -> tuple[Floats, Floats]:
        """The times, and a row of values for each of these sensors."""
        wanted = np.array([0, *(1 + self.nodes.index(node) for node in nodes)])
        with self._lock:
            size = self._ring.shape[1]
            columns = np.arange(self.count - min(count, self.count, size), self.count) % size
            rows = self._ring[np.ix_(wanted, columns)]
        return rows[0], rows[1:]

    def summaries(self, nodes: Sequence[str]) -> dict[str, Summary]:
        times, rows = self.newest(min(self._undisturbed, _NOISE_READINGS), nodes)
        return {node: _summary(times, row) for node, row in zip(nodes, rows, strict=True)}

    def rate(self) -> float:
        """Readings a second, or NaN while there are too few to tell."""
        times, _ = self.newest(min(self._undisturbed, _NOISE_READINGS), ())
        return (len(times) - 1) / float(np.ptp(times)) if len(set(times)) > 1 else math.nan

    def spectra(self, nodes: Sequence[str]) -> tuple[Floats, Floats]:
        """The frequencies, and a row of `spectrum` for each of these sensors."""
        return spectrum(*self.newest(min(self._undisturbed, _SEGMENT * _SEGMENTS), nodes))


def _summary(times: Floats, values: Floats) -> Summary:
    present = np.isfinite(values)
    times, values = times[present], values[present]
    if not len(values):
        return Summary(math.nan, math.nan)
    level = float(values[times >= times[-1] - _LEVEL_SECONDS].mean())
    if len(values) < _LEAST_FOR_NOISE or times[0] == times[-1]:
        return Summary(level, math.nan)
    trend = np.polynomial.Polynomial.fit(times, values - level, 2)
    return Summary(level, float(np.std(values - level - trend(times), ddof=3)))


def spectrum(times: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Each row's one-sided amplitude spectral density, in its unit per root hertz.

    It is Welch's estimate, with Hann windows and each segment's linear trend removed. The computer
    times these readings, unevenly, so the transform is summed at their true times.
    """
    size = min(len(times), _SEGMENT)
    if size < _SHORTEST_SEGMENT or times[0] == times[-1]:
        return np.zeros(0), np.zeros((len(rows), 0))
    rate = (len(times) - 1) / (times[-1] - times[0])
    frequencies = np.arange(2, size // 2) * rate / size  # removing the trend empties the lowest
    window = np.hanning(size + 1)[:-1]
    powers = []
    for end in range(len(times), size - 1, -size):
        at, values = times[end - size : end] - times[end - 1], rows[:, end - size : end]
        line, _ = np.linalg.qr(np.column_stack([np.ones(size), at]))
        varying = values - values @ line @ line.T
        waves = np.exp(-2j * np.pi * np.outer(at, frequencies))
        powers.append(np.abs((varying * window) @ waves) ** 2)
    return frequencies, np.sqrt(2 * np.mean(powers, axis=0) / (rate * np.sum(window**2)))
