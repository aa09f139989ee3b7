"""Shots regrouped into arrays, so that the forward model takes many at once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labnet.model.network import Network
from labnet.model.shot import Floats, Indices, Mask, Shot, Trace
from labnet.simulate.forcing import Forcing, forcing_of, shared_row

_MOST_GROUPS = 64  # past this, the work per group costs more than skipping idle nodes saves
_LEAST_GROUP = 8
_MOST_SHOTS = 200
_MOST_STRETCHES = 4096
_NO_TRACE = Trace(np.zeros(0), np.zeros(0))


class Samples(NamedTuple):
    """One sensor's samples. Column k is sample k of each shot's trace."""

    times: Floats  # (1 or shots, samples)
    aperture: Floats  # (1 or shots, 1)
    values: Floats  # (shots, samples); 0 where not used
    used: Mask

    def take(self, rows: Indices, until: Floats) -> "Samples":
        times, aperture = (part[rows] if len(part) > 1 else part for part in self[:2])
        used = self.used[rows] & (times + aperture / 2 <= until[:, None])
        count = int(np.flatnonzero(used.any(axis=0)).max(initial=0)) + 1
        times, aperture = shared_row(times[:, :count]), shared_row(aperture)
        return Samples(times, aperture, self.values[rows, :count], used[:, :count])

    def ends(self) -> Floats:
        """When each shot's last used sample is over."""
        over = np.broadcast_to(self.times + self.aperture / 2, self.used.shape)
        return over.max(axis=1, where=self.used, initial=-np.inf)


@dataclass(frozen=True, eq=False)
class Batch:
    rows: Indices  # positions in the list of shots
    forcing: Forcing
    samples: Mapping[str, Samples]

    def until(self, times: Floats, margin: float) -> list["Batch"]:
        """Without the samples after each shot's time. Shots that end together stay together.

        The grid has to end there too: a later blow-up would spoil the whole polynomial.
        """
        times, everything = times[self.rows], np.arange(len(self.rows))
        if np.isposinf(times).all():
            return [self]
        ends = np.max([part.take(everything, times).ends() for part in self.samples.values()], 0)
        latest = (ends == ends.max()) & (ends >= 0)
        return [
            Batch(
                self.rows[rows],
                self.forcing.take(rows, ends[rows] + margin),
                {node: part.take(rows, times[rows]) for node, part in self.samples.items()},
            )
            for rows in map(np.flatnonzero, (latest, ~latest & (ends >= 0)))
            if rows.size
        ]


def excited_nodes(shot: Shot) -> frozenset[str]:
    return frozenset([node for node, pulse in shot.pulses.items() if pulse.area] + [*shot.inputs])


def _level_changes(shot: Shot) -> int:
    return sum([len(held.times) for held in shot.inputs.values()])


def batches_of(network: Network, shots: Sequence[Shot], margin: float) -> list[Batch]:
    """Group like shots. `margin` is how long a grid must outlast its last sample."""
    groups: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for row, shot in enumerate(shots):
        sizes = [len(shot.traces.get(n, _NO_TRACE).times).bit_length() for n in network.measured]
        if any(sizes):
            groups[(_level_changes(shot).bit_length(), *sizes), excited_nodes(shot)].append(row)
    small = [key for key, rows in groups.items() if len(rows) < _LEAST_GROUP]
    for key in list(groups) if len(groups) - len(small) > _MOST_GROUPS else small:
        rows = groups.pop(key)
        groups[key[:1]] += rows
    batches = []
    for rows in groups.values():
        most = max(1, min(_MOST_SHOTS, _MOST_STRETCHES // (1 + _level_changes(shots[rows[0]]))))
        for part in np.array_split(np.array(rows), -(-len(rows) // most)):
            batches += _batch(network, shots, part, margin)
    return batches


def _batch(network: Network, shots: Sequence[Shot], rows: Indices, margin: float) -> list[Batch]:
    members = [shots[row] for row in rows]
    samples = {
        node: _samples([shot.traces.get(node, _NO_TRACE) for shot in members])
        for node in network.measured
        if any(len(shot.traces.get(node, _NO_TRACE).times) for shot in members)
    }
    ends = np.max([part.ends() for part in samples.values()], axis=0)
    if not (usable := ends >= 0).all():
        return _batch(network, shots, rows[usable], margin) if usable.any() else []
    extra = _graded_times(samples) if network.looped else []
    return [Batch(rows, forcing_of(members, ends + margin, extra), samples)]


def _samples(traces: Sequence[Trace]) -> Samples:
    longest = max((trace.times for trace in traces), key=len)
    values = np.full((len(traces), len(longest)), np.nan)
    times = longest[None]
    known = longest.tobytes()
    if not all(known.startswith(trace.times.tobytes()) for trace in traces):
        times = np.zeros(values.shape)
    for row, trace in enumerate(traces):
        values[row, : len(trace.values)] = trace.values
        if len(times) > 1:
            times[row, : len(trace.times)] = trace.times
        for flagged in trace.flags.values():
            values[row, flagged] = np.nan
    used = np.isfinite(values) & (times >= 0)
    values[~used] = 0.0
    return Samples(
        times, shared_row(np.array([[trace.aperture] for trace in traces])), values, used
    )


def _graded_times(samples: Mapping[str, Samples]) -> list[float]:
    """Extra panel edges where sampling starts densely, as it does to catch a fast decay."""
    times = np.concatenate([part.times[0] for part in samples.values()])
    times = np.unique(times[times > 0])
    if not times.size or times[0] * len(times) > times[-1] / 4:
        return []
    return list(times[-1] / 4.0 ** np.arange(1, min(10, np.log(times[-1] / times[0]) / np.log(4))))
