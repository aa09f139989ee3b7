"""Shots that drive one node, as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labnet.model.shot import Floats, Indices, Pulse, Shot, Trace

MOST_SAMPLES = 1000  # of each shot; more would cost time and add little


@dataclass(frozen=True, eq=False)
class Readings:
    """One channel's samples from every shot."""

    shot: Indices
    times: Floats
    values: Floats
    aperture: float

    def by_shot(self, numbers: Floats) -> list[Floats]:
        """Split one number a sample into an array for each shot that has samples."""
        return np.split(numbers, np.flatnonzero(np.diff(self.shot)) + 1)


class Recording:
    """What the source node was given in each shot. A step counts as a long pulse."""

    def __init__(self, source: str, shots: Sequence[Shot]) -> None:
        self.source, self.shots = source, shots
        last = max(trace.times[-1] for shot in shots for trace in shot.traces.values())
        self.end = 1.05 * float(last)  # with room for a latency
        drives = [self._drive(shot) for shot in shots]
        self.area, self.start, self.width = np.array([(d.area, d.start, d.width) for d in drives]).T
        self.held = np.array([source in shot.inputs for shot in shots])

    @property
    def samples(self) -> int:
        """In the longest trace."""
        return max(len(trace.times) for shot in self.shots for trace in shot.traces.values())

    def shortened(self, least: int) -> "Recording":
        """With the first two thirds of each trace's samples, but at least so many."""
        count = max(2 * self.samples // 3, least)

        def cut(trace: Trace) -> Trace:
            flags = {reason: at[at < count] for reason, at in trace.flags.items()}
            return Trace(trace.times[:count], trace.values[:count], trace.aperture, flags)

        shots = [replace(s, traces={c: cut(t) for c, t in s.traces.items()}) for s in self.shots]
        return Recording(self.source, shots)

    def readings(self, channel: str) -> Readings:
        """The usable samples, less those at a drive's corners, where timing is not smooth."""
        parts = []
        for index, shot in enumerate(self.shots):
            trace = shot.traces[channel]
            corners = self.start[index] + np.array([0.0, self.width[index]])
            guard = trace.aperture / 2 + 0.4 * np.ptp(trace.times) / len(trace.times)
            clear = np.abs(trace.times[:, None] - corners).min(axis=1) > guard
            kept = np.flatnonzero(trace.usable & clear)[:: 1 + len(clear) // MOST_SAMPLES]
            parts.append((np.full(len(kept), index), trace.times[kept], trace.values[kept]))
        indices, times, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Readings(indices, times, values, self.shots[-1].traces[channel].aperture)

    def given(self, readings: Readings) -> Floats:
        """The area that had been commanded by the time of each sample."""
        elapsed, width = readings.times - self.start[readings.shot], self.width[readings.shot]
        return self.area[readings.shot] * np.clip(elapsed / np.maximum(width, 1e-30), 0, 1)

    def _drive(self, shot: Shot) -> Pulse:
        held = shot.inputs.get(self.source)
        if held is None:
            return shot.pulses.get(self.source, Pulse(0.0))
        start = float(held.times[0])
        width = min([*held.times[1:2], self.end]) - start
        return Pulse(held.levels[0] * width, start, width)
