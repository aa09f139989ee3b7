"""What the nodes are given in a shot, as a list of the moments at which that changes."""

import enum
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labnet.model.shot import Floats, HeldInput, Indices, Pulse, Shot


class Change(enum.IntEnum):
    """What happens to a node at one moment."""

    JUMP = 0  # the state jumps by the value
    UNKNOWN = 1  # the state jumps by an amount that the fit estimates
    PULSE = 2  # from now on, pulses add the value to the rate
    LEVEL = 3  # from now on, a held input adds the value to the rate


class Waveform(NamedTuple):
    """One node's pulses and held input in one shot, planned or delivered."""

    pulses: Sequence[Pulse] = ()
    held: HeldInput | None = None

    @classmethod
    def of(cls, shot: Shot, node: str) -> "Waveform":
        first = (shot.pulses[node],) if node in shot.pulses else ()
        return cls((*first, *shot.doses.get(node, ())), shot.inputs.get(node))

    def changes(self) -> Iterator[tuple[float, Change, float]]:
        """Each as (time, kind, value), in no order."""
        spans = []
        for pulse in self.pulses:
            stop = pulse.start + pulse.width
            if math.isnan(pulse.area):
                yield pulse.start, Change.UNKNOWN, 1.0
            elif pulse.area and stop == pulse.start:
                yield pulse.start, Change.JUMP, pulse.area
            elif pulse.area:
                # Rounding must not leave a sliver between the end of a pulse and t = 0.
                stop = stop if abs(stop) > 1e-12 * pulse.width else 0.0
                spans.append((pulse.start, stop, pulse.area / (stop - pulse.start)))
        for time in {time for span in spans for time in span[:2]} if spans else ():
            yield time, Change.PULSE, sum(rate for on, off, rate in spans if on <= time < off)
        if self.held is not None:
            for at in np.flatnonzero(np.diff(self.held.levels, prepend=0.0)).tolist():
                yield self.held.times[at], Change.LEVEL, self.held.levels[at]


def excited_nodes(shot: Shot) -> list[str]:
    pulsed = [node for node, pulse in shot.pulses.items() if pulse.area]
    return (
        list(dict.fromkeys([*pulsed, *shot.inputs, *shot.doses]))
        if shot.inputs or shot.doses
        else pulsed
    )


def coarsened(shot: Shot, most: int) -> Shot:
    """The shot with runs of its held levels replaced by their means, to leave at most so many."""
    inputs = dict(shot.inputs)
    for node, held in shot.inputs.items():
        if len(held.times) > most:
            at = np.unique(np.linspace(0, len(held.times) - 1, most).round().astype(int))
            poured = np.concatenate([[0.0], np.cumsum(held.levels[:-1] * np.diff(held.times))])
            means = np.diff(poured[at]) / np.maximum(np.diff(held.times[at]), 1e-300)
            inputs[node] = HeldInput(held.times[at], np.append(means, held.levels[-1]))
    return replace(shot, inputs=inputs)


class Schedule(NamedTuple):
    """The changes of many shots, by shot and then by time. Nodes are positions in a network."""

    bounds: Indices  # where each shot's changes begin, and the last ones end
    times: Floats
    nodes: Indices
    kinds: Indices
    values: Floats
    begins: Floats  # by shot: the network is at rest until then

    @classmethod
    def of(cls, shots: Sequence[Shot], nodes: Sequence[str]) -> "Schedule":
        position = {node: at for at, node in enumerate(nodes)}
        changes: list[float] = []
        jump = int(Change.JUMP)
        for row, shot in enumerate(shots):
            for node in excited_nodes(shot):
                pulse = shot.pulses.get(node)
                if (
                    pulse
                    and not (pulse.width or shot.inputs or shot.doses)
                    and pulse.area == pulse.area
                ):
                    changes += (
                        row,
                        position[node],
                        pulse.start,
                        jump,
                        pulse.area,
                    )  # most are this plain
                    continue
                for change in Waveform.of(shot, node).changes():
                    changes += (row, position[node], *change)
        rows, at, times, kinds, values = np.fromiter(changes, float).reshape(-1, 5).T
        return cls.sorted(len(shots), rows, times, at, kinds, values)

    @classmethod
    def of_levels(cls, impulses: Floats, steps: Floats, width: float) -> "Schedule":
        """Pulses that end at t = 0, and steps that begin there. Both are (shots, nodes)."""
        parts = [(steps, 0.0, Change.LEVEL, 1.0)]
        if width:
            parts += [(impulses, -width, Change.PULSE, 1 / width), (impulses, 0.0, Change.PULSE, 0)]
        else:
            parts += [(impulses, 0.0, Change.JUMP, 1.0)]
        columns = []
        for levels, time, kind, factor in parts:
            rows, nodes = np.nonzero(levels)
            columns.append(
                np.broadcast_arrays(rows, time, nodes, kind, factor * levels[rows, nodes])
            )
        return cls.sorted(len(steps), *np.hstack(columns))

    @classmethod
    def sorted(
        cls, shots: int, rows: Floats, times: Floats, nodes: Floats, kinds: Floats, values: Floats
    ) -> "Schedule":
        order = np.lexsort((times, rows))
        bounds, begins = np.searchsorted(rows[order], np.arange(shots + 1)), np.zeros(shots)
        np.minimum.at(begins, rows.astype(np.intp), times)
        nodes_, kinds_ = (column[order].astype(np.intp) for column in (nodes, kinds))
        return cls(bounds, times[order], nodes_, kinds_, values[order], begins)

    @property
    def rows(self) -> Indices:
        """The shot of each change."""
        return np.repeat(np.arange(len(self.begins)), np.diff(self.bounds))

    def retimed(self, times: Floats) -> "Schedule":
        """The same changes at other times."""
        order = np.lexsort((times, self.rows))
        begins = self.begins.copy()
        np.minimum.at(begins, self.rows, times)
        moved = times[order], self.nodes[order], self.kinds[order], self.values[order]
        return Schedule(self.bounds, *moved, begins)
