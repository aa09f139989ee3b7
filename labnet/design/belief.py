"""What a design believes of the network, and what it therefore expects of a shot."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from labnet.campaign import Campaign
from labnet.design.noise import Moves, Outlook
from labnet.identification.noise_source import NoiseSource
from labnet.model.limit import Limit
from labnet.model.shot import Floats, Indices
from labnet.model.waveform import Schedule
from labnet.simulate.forward import Response, propagate

SAFE = 0.98  # of the limit: the rest is for peaks between time points, and for an imperfect rig
_SIGMAS = 2.5
_TIMES = 25
_CHUNK_ELEMENTS = 1 << 21


def overshoot(limits: Iterable[Limit], states: Floats, margin: Floats | float = 0.0) -> Floats:
    """The largest share of its limit that any node takes up, as (shots, times)."""
    bounds = np.array([[limit, limit.with_slack()] for limit in limits])
    # No shot is sure to stay on one side of rest, so a bound at rest gets slack, not margin.
    has_margin, (low, high) = bounds[:, 0].T[..., None] != 0, bounds[:, 1].T[..., None]
    with np.errstate(all="ignore"):
        below = (states - margin * has_margin[0]) / low
        above = (states + margin * has_margin[1]) / high
    return np.nan_to_num(np.maximum(above, below), nan=np.inf).max(axis=1)


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian belief about the unknowns. Levels are arrays of (shots, network.nodes)."""

    campaign: Campaign
    width: float  # of the pulses
    values: Floats
    root: Floats  # the covariance is root @ root.T
    noise: Mapping[str, float]  # the white one, by sensor
    distrust: float = 1.0  # how far beyond their risk earlier shots were seen to go
    sources: Sequence[NoiseSource] = ()  # of any other noise
    gains: Floats | float = 1.0  # by node, of the actuators that no calibration corrects

    @classmethod
    def certain(
        cls,
        campaign: Campaign,
        width: float,
        values: Floats,
        noise: Mapping[str, float],
        sources: Sequence[NoiseSource] = (),
    ) -> Self:
        return cls(campaign, width, values, np.zeros((len(values), 0)), noise, sources=sources)

    @cached_property
    def limits(self) -> dict[str, Limit]:
        return self.campaign.limits

    @cached_property
    def times(self) -> Floats:
        return np.linspace(0, self.campaign.require_experiment().horizon, _TIMES)

    def states(self, levels: Floats, nodes: Sequence[str], times: Floats) -> Floats:
        """The expected states, as (shots, nodes, times)."""
        return self._propagate(levels, nodes, times, sensitivities=False).states

    def overshoot(self, states: Floats, margin: Floats | float = 0.0) -> Floats:
        return overshoot(self.limits.values(), states, margin)

    def risk(self, levels: Floats) -> Floats:
        """Each shot's overshoot with a margin for the unknown. Up to SAFE it may be fired."""
        if not self.limits:
            return np.zeros(len(levels))
        risk = self.overshoot(self.states(levels, list(self.limits), self.times)).max(axis=1)
        hopeful = np.flatnonzero(risk <= 1)
        if self.root.size:
            parts = self._slopes(levels[hopeful], list(self.limits), self.times)
            for rows, (states, slopes, scatter) in parts:
                with np.errstate(all="ignore"):
                    doubts = (np.linalg.norm(x, axis=-1) for x in (slopes @ self.root, scatter))
                    margin = _SIGMAS * np.hypot(*doubts)
                risk[hopeful[rows]] = self.overshoot(states, margin).max(axis=1)
        return risk * self.distrust

    def effects(
        self, levels: Floats, sensors: Sequence[str], ends: Floats | None = None
    ) -> Iterator[Floats]:
        """The samples' slopes, in units of their noise: (shots, sensors, times, unknowns).

        They come in parts. A long record is thinned, with weights that keep the sum of squares.
        Samples after `ends`, which is (shots, sensors), count for nothing.
        """
        sampled = self.campaign.require_experiment().times
        groups = np.array_split(sampled, min(len(sampled), _TIMES + 1))
        times = np.array([group.mean() for group in groups])
        noise = np.array([self.noise.get(node, 1.0) for node in sensors])
        counts = np.array([len(group) for group in groups], dtype=float)
        for rows, response in self._slopes(levels, sensors, times):
            used = True if ends is None else times <= ends[rows, :, None]
            yield self._outlook.whitened(sensors, noise, times, counts * used, response)

    @cached_property
    def _outlook(self) -> Outlook:
        return Outlook(self.campaign, self.values, self.sources)

    def _slopes(
        self, levels: Floats, nodes: Sequence[str], times: Floats
    ) -> Iterator[tuple[Indices, Moves]]:
        step = 1 + _CHUNK_ELEMENTS // (len(nodes) * len(times) * self._outlook.width)
        for first in range(0, len(levels), step):
            rows = np.arange(first, min(first + step, len(levels)))
            if self.sources:
                parts = levels[rows] * self.gains, np.zeros_like(levels[rows])
                stepped = self.campaign.experiment.excitation == "step"
                schedule = Schedule.of_levels(parts[stepped], parts[not stepped], self.width)
                yield rows, self._outlook.response(schedule, times, nodes)
                continue
            states, slopes, _ = self._propagate(levels[rows], nodes, times, sensitivities=True)
            assert slopes is not None
            yield rows, Moves(states, slopes, slopes[..., :0])

    def _propagate(
        self, levels: Floats, nodes: Sequence[str], times: Floats, *, sensitivities: bool
    ) -> Response:
        stepped, levels = self.campaign.experiment.excitation == "step", levels * self.gains
        return propagate(
            self.campaign.model,
            self.values,
            times,
            impulses=None if stepped else levels,
            steps=levels if stepped else None,
            width=self.width,
            nodes=nodes,
            sensitivities=sensitivities,
            tolerance=2e-3,
        )
