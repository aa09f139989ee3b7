"""The usable samples of many shots, in flat arrays: by shot, then by sensor, and then by time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labnet.model.shot import Floats, Indices, Mask, Shot, Trace

_NO_TRACE = Trace(np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Observations:
    shots: Sequence[Shot]
    sensors: tuple[str, ...]
    counts: Indices  # of samples, as (shots, sensors): one for each trace
    apertures: Floats  # (shots, sensors)
    times: Floats
    values: Floats
    positions: Indices  # of each sample in its own `Trace`
    ids: Indices  # of each sample among all that are usable

    @classmethod
    def of(cls, shots: Sequence[Shot], sensors: Sequence[str]) -> "Observations":
        traces = [shot.traces.get(sensor, _NO_TRACE) for shot in shots for sensor in sensors]
        counts = np.array([len(trace.times) for trace in traces], dtype=np.intp)
        times = np.concatenate([[], *(trace.times for trace in traces)])
        values = np.concatenate([[], *(trace.values for trace in traces)])
        starts = counts.cumsum() - counts
        usable = np.isfinite(values) & (times >= 0)
        for start, trace in zip(starts.tolist(), traces, strict=True):
            if trace.flags:
                usable[start : start + len(trace.times)] = trace.usable
        positions = np.arange(len(times), dtype=np.int32) - starts.astype(np.int32).repeat(counts)
        if ((np.diff(times) < 0) & (positions[1:] > 0)).any():
            order = np.lexsort((times, starts.repeat(counts)))
            times, values, positions, usable = (
                x[order] for x in (times, values, positions, usable)
            )
        shape = len(shots), len(sensors)
        apertures = np.reshape([float(trace.aperture) for trace in traces], shape)
        whole = cls(
            shots,
            tuple(sensors),
            counts.reshape(shape),
            apertures,
            times,
            values,
            positions,
            positions,
        ).only(usable)
        return replace(whole, ids=np.arange(len(whole), dtype=np.int32))

    def only(self, kept: Mask) -> "Observations":
        if kept.all():
            return self
        counts = np.diff(np.searchsorted(at := np.flatnonzero(kept), self.bounds))
        parts = {name: getattr(self, name)[at] for name in ("times", "values", "positions", "ids")}
        return replace(self, counts=counts.reshape(self.counts.shape), **parts)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def bounds(self) -> Indices:
        """Where each trace begins, and the last one ends."""
        return np.concatenate([[0], self.counts.cumsum()])

    @cached_property
    def peaks(self) -> Floats:
        """Each trace's largest reading, without its sign."""
        return self.by_trace(np.abs(self.values), np.maximum)

    @cached_property
    def ends(self) -> Floats:
        """When each shot's last sample is over; -inf if it has none."""
        last = self.by_trace(self.times, np.maximum) + self.apertures / 2
        return last.max(axis=1, where=self.counts > 0, initial=-np.inf)

    def by_trace(self, numbers: Floats | Mask, how: np.ufunc = np.add) -> Floats:
        """From one number a sample to one a trace, which is 0 if it is empty."""
        found, present = np.zeros(self.counts.size), self.counts.ravel() > 0
        found[present] = how.reduceat(numbers, self.bounds[:-1][present], dtype=float)
        return found.reshape(self.counts.shape)

    def by_sample(self, numbers: NDArray[Any], rows: slice = slice(None)) -> NDArray[Any]:
        """From numbers that broadcast to (shots, sensors), one for each sample of some shots."""
        by_trace = np.empty(self.counts.shape, np.result_type(numbers))
        by_trace[:] = numbers
        return by_trace[rows].repeat(self.counts[rows].ravel())

    def samples(self, rows: slice) -> slice:
        """Those of a run of shots."""
        first, stop, _ = rows.indices(len(self.shots))
        return slice(self.bounds[first * len(self.sensors)], self.bounds[stop * len(self.sensors)])

    def means(self, numbers: Floats) -> Floats:
        return self.by_trace(numbers) / np.maximum(self.counts, 1)

    def ranks(self) -> Indices:
        """How many of its trace's samples come before each."""
        return np.arange(len(self)) - self.bounds[:-1].repeat(self.counts.ravel())

    def of_sensor(self, sensor: int) -> Mask:
        return self.by_sample(np.arange(len(self.sensors)) == sensor)

    def spread(self, usable: Mask, most: int) -> Mask:
        """By shot: at most so many, evenly spread over those that have usable samples."""
        rows = np.flatnonzero(self.by_trace(usable).any(axis=1))
        chosen = np.zeros(len(self.counts), dtype=bool)
        chosen[rows[:: max(-(-len(rows) // most), 1)]] = True
        return chosen

    def until(self, times: Floats) -> Mask:
        """The samples that are over by their shot's time."""
        return self.times <= self.by_sample(times[:, None] - self.apertures / 2)

    def places(self, chosen: Mask) -> tuple[Indices, Indices, Indices]:
        """The row of the shot, the sensor, and the position in the trace, of some samples."""
        at = np.flatnonzero(chosen)
        rows, sensors = np.divmod(np.searchsorted(self.bounds, at, "right") - 1, len(self.sensors))
        return rows, sensors, self.positions[at]
