"""What drives a batch of shots: jumps and constant inputs over stretches of time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labnet.model.shot import Floats, Indices, Shot
from labnet.simulate.grid import Resolution


@dataclass(frozen=True, eq=False)
class Forcing:
    """Arrays by node have the shape (shots, stretches). A node that is not named gets nothing."""

    shots: int
    edges: Floats  # (1 or shots, stretches + 1)
    jumps: Mapping[str, Floats]  # at the start of each stretch
    rates: Mapping[str, Floats]
    unknown: Mapping[str, Floats]  # 1 where the state jumps by an amount to be estimated

    @property
    def stretches(self) -> int:
        return int(self.edges.shape[1]) - 1

    @cached_property
    def excited(self) -> frozenset[str]:
        return frozenset({*self.jumps, *self.rates, *self.unknown})

    def take(self, rows: Indices, ends: Floats | None = None) -> "Forcing":
        """Some of the shots, perhaps ending sooner."""
        edges = self.edges[rows] if len(self.edges) > 1 else self.edges
        if ends is not None:
            edges = np.minimum(edges, ends[:, None])
            edges = edges[:, : 1 + np.count_nonzero(edges[:, :-1].min(axis=0) < ends.max())]

        def select(array: Floats) -> Floats:
            return array[rows, : edges.shape[1] - 1]

        return self._rebuilt(len(rows), shared_row(edges), select, select)

    def refined(self, resolution: Resolution) -> "Forcing":
        """The same forcing, with each stretch cut into panels."""
        if resolution.splits * resolution.spread == 1:
            return self
        widths = np.diff(self.edges)
        shares = (widths / widths.sum(axis=1, keepdims=True)).max(axis=0)
        counts = np.maximum(np.ceil(shares * resolution.spread - 1e-9), 1).astype(int)
        counts *= resolution.splits
        stretch = np.repeat(np.arange(self.stretches), counts)
        within = np.arange(counts.sum()) - (counts.cumsum() - counts)[stretch]
        starts = self.edges[:, stretch] + widths[:, stretch] * within / counts[stretch]
        return self._rebuilt(
            self.shots,
            np.hstack([starts, self.edges[:, -1:]]),
            lambda jumps: jumps[:, stretch] * (within == 0),
            lambda rates: rates[:, stretch],
        )

    def _rebuilt(
        self,
        shots: int,
        edges: Floats,
        on_jumps: Callable[[Floats], Floats],
        on_rates: Callable[[Floats], Floats],
    ) -> "Forcing":
        def each(
            arrays: Mapping[str, Floats], change: Callable[[Floats], Floats]
        ) -> dict[str, Floats]:
            return _nonzero({node: change(array) for node, array in arrays.items()})

        jumps, unknown = each(self.jumps, on_jumps), each(self.unknown, on_jumps)
        return Forcing(shots, edges, jumps, each(self.rates, on_rates), unknown)


def shared_row(array: Floats) -> Floats:
    """One row in place of many equal ones, which makes the shots share their matrices."""
    return array[:1].copy() if (array == array[0]).all() else array


def _nonzero(arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    return {node: array for node, array in arrays.items() if array.any()}


def _changes(shot: Shot, end: float, extra: Sequence[float]) -> list[float]:
    """The times, from the shot's beginning up to `end`, at which what drives it changes."""
    times = {0.0, *extra}
    for pulse in shot.pulses.values():
        if pulse.area and (pulse.start or pulse.width):
            # Rounding must not leave a sliver between the end of a pulse and t = 0.
            stop = pulse.start + pulse.width
            times.update((pulse.start, stop if abs(stop) > 1e-12 * pulse.width else 0.0))
    for held in shot.inputs.values():
        times.update(held.times[np.diff(held.levels, prepend=0.0) != 0].tolist())
    return sorted([time for time in times if time < end])


def forcing_of(shots: Sequence[Shot], ends: Floats, extra: Sequence[float] = ()) -> Forcing:
    """The forcing of shots that last until `ends`, with further edges at the times in `extra`."""
    stops = ends.tolist()
    changes = [_changes(shot, end, extra) for shot, end in zip(shots, stops, strict=True)]
    count = max(map(len, changes))
    edges = np.array(
        [row + [end] * (count + 1 - len(row)) for row, end in zip(changes, stops, strict=True)]
    )
    jumps: dict[str, Floats] = {}
    rates: dict[str, Floats] = {}
    unknown: dict[str, Floats] = {}

    def of(arrays: dict[str, Floats], node: str) -> Floats:
        if node not in arrays:
            arrays[node] = np.zeros((len(shots), count))
        return arrays[node]

    for row, shot in enumerate(shots):
        for node, pulse in shot.pulses.items():
            if not pulse.area or pulse.start >= stops[row]:
                continue
            first = changes[row].index(pulse.start)
            if math.isnan(pulse.area):
                of(unknown, node)[row, first] = 1.0
            elif pulse.start + pulse.width == pulse.start:
                of(jumps, node)[row, first] = pulse.area
            else:
                during = edges[row, first:-1] < pulse.start + pulse.width * (1 - 1e-12)
                of(rates, node)[row, first:] += during * (pulse.area / pulse.width)
        for node, held in shot.inputs.items():
            position = np.searchsorted(held.times, edges[row, :-1], side="right")
            of(rates, node)[row] += np.concatenate([[0.0], held.levels])[position]
    return Forcing(len(shots), shared_row(edges), jumps, _nonzero(rates), unknown)
