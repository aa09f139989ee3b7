"""Inputs that come later than the record says, by an amount that each shot has of its own."""

from collections.abc import Iterator, Sequence

import numpy as np

from labnet.identification.likelihood.observations import Observations
from labnet.model.imperfections import Imperfection
from labnet.model.network import Network
from labnet.model.shot import Floats, Indices
from labnet.model.waveform import Change, Schedule

# A "lag" is not known at all, and delays a node's pulses. "timing" scatters all that it is given.
KINDS = ("lag", "timing")
_CLEARLY = 0.15  # of a trace's peak


def onsets(data: Observations, states: Floats) -> Floats:
    """By shot, the time of the last sample before any sensor has clearly moved."""
    moved = np.abs(states) > _CLEARLY * data.by_sample(data.by_trace(np.abs(states), np.maximum))
    before = np.where(data.ranks() > 0, np.roll(data.times, 1), data.times / 2)
    firsts = data.by_trace(np.where(moved, before, np.inf), np.minimum)
    return np.nan_to_num(firsts.min(axis=1, where=data.counts > 0, initial=np.inf), posinf=0)


class Lags:
    """The kernel has no derivative by a time, so their columns come from finite differences."""

    def __init__(self, network: Network, own: Sequence[Imperfection], schedule: Schedule) -> None:
        self._schedule, self._rows = schedule, schedule.rows
        self.columns: Indices = np.flatnonzero([kind in KINDS for kind, _ in own])
        self._moved = [
            (schedule.nodes == network.position[node])
            & ((schedule.kinds != Change.LEVEL) | (kind != "lag"))
            for kind, node in own
            if kind in KINDS
        ]

    def schedule(self, own: Floats) -> Schedule:
        if not self._moved:
            return self._schedule
        delays = np.sum(own[self._rows][:, self.columns].T * self._moved, axis=0)
        return self._schedule.retimed(self._schedule.times + delays)

    def earlier(self, own: Floats, steps: Floats) -> Iterator[Schedule]:
        """With each in turn less by each shot's step. Not more: a sample may lie on a jump."""
        for column in self.columns:
            moved = own.copy()
            moved[:, column] -= steps
            yield self.schedule(moved)
