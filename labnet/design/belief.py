"""What a design believes of the network, and what it therefore expects of a shot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from labnet.campaign import Campaign
from labnet.design.excitation import excited_span
from labnet.identification.result import Result
from labnet.model.forward import Response, propagate
from labnet.model.shot import Floats, Indices, Range

SAFE = 0.98  # of the limit: the rest is for peaks between time points, and for an imperfect rig
_SIGMAS = 2.5
_TIMES = 25
_CHUNK_ELEMENTS = 1 << 21


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian belief about the unknowns. Levels are arrays of (shots, network.nodes)."""

    campaign: Campaign
    width: float  # of the pulses
    values: Floats
    root: Floats  # the covariance is root @ root.T
    noise: Mapping[str, float]

    @classmethod
    def of(
        cls, campaign: Campaign, width: float, estimate: Result | None, caution: float = 1.0
    ) -> Self:
        """The estimate under a wide prior, which stands in wherever the data says little.

        The prior lets each term fill its head's range `caution` times over in one shot.
        """
        network, scales = campaign.model, prior_scales(campaign, caution)
        values, root = network.starting_values(), np.diag(scales)
        if estimate is None:
            return cls(campaign, width, values, root, {})
        known = np.flatnonzero(np.isfinite(np.diag(estimate.covariance) + estimate.values))
        block, scale = np.ix_(known, known), scales[known]
        variances, axes = np.linalg.eigh(
            np.nan_to_num(estimate.covariance[block] / np.outer(scale, scale))
        )
        variances = np.maximum(variances, 1e-16 * variances.max(initial=1e-100))
        shift = axes.T @ ((estimate.values - values)[known] / scale)
        values[known] += scale * (axes @ (shift / (1 + variances)))
        root[block] = scale[:, None] * axes * np.sqrt(variances / (1 + variances))
        return cls(campaign, width, values, root, estimate.noise)

    @cached_property
    def limits(self) -> dict[str, Range]:
        nodes = self.campaign.model.nodes
        return {node: limit for node in nodes if (limit := self.campaign.limit(node))}

    @cached_property
    def times(self) -> Floats:
        return np.linspace(0, self.campaign.require_experiment().horizon, _TIMES)

    def states(self, levels: Floats, nodes: Sequence[str], times: Floats) -> Floats:
        """The expected states, as (shots, nodes, times)."""
        return self._propagate(levels, nodes, times, sensitivities=False).states

    def overshoot(self, states: Floats, margin: Floats | float = 0.0) -> Floats:
        """The largest share of its limit that any node takes up, as (shots, times)."""
        low, high = np.array(list(self.limits.values())).T[..., None]
        # No shot is sure to stay on one side of rest, so a bound at rest gets slack, not margin.
        slack = 0.005 * (high - low)
        with np.errstate(all="ignore"):
            above = np.where(high > 0, (states + margin) / high, states / slack)
            below = np.where(low < 0, (states - margin) / low, -states / slack)
        return np.nan_to_num(np.maximum(above, below), nan=np.inf).max(axis=1)

    def risk(self, levels: Floats) -> Floats:
        """Each shot's overshoot with a margin for the unknown. Up to SAFE it may be fired."""
        if not self.limits:
            return np.zeros(len(levels))
        risk = self.overshoot(self.states(levels, list(self.limits), self.times)).max(axis=1)
        hopeful = np.flatnonzero(risk <= 1)
        if self.root.any():
            for rows, states, slopes in self._slopes(
                levels[hopeful], list(self.limits), self.times
            ):
                with np.errstate(all="ignore"):
                    margin = _SIGMAS * np.linalg.norm(slopes @ self.root, axis=-1)
                risk[hopeful[rows]] = self.overshoot(states, margin).max(axis=1)
        return risk

    def effects(self, levels: Floats, sensors: Sequence[str]) -> Iterator[Floats]:
        """Each sample's slope by each unknown, as (shots, sensors, times, unknowns), in parts.

        A long record is thinned, with weights that keep the sum of squares.
        """
        sampled = self.campaign.require_experiment().times
        groups = np.array_split(sampled, min(len(sampled), _TIMES + 1))
        times = np.array([group.mean() for group in groups])
        weights = np.sqrt([[len(group)] for group in groups])
        for _, _, slopes in self._slopes(levels, sensors, times):
            finite = np.isfinite(slopes).all(axis=(1, 2, 3), keepdims=True)
            yield np.where(finite, slopes, 0.0) * weights

    def _slopes(
        self, levels: Floats, nodes: Sequence[str], times: Floats
    ) -> Iterator[tuple[Indices, Floats, Floats]]:
        step = 1 + _CHUNK_ELEMENTS // (len(nodes) * len(times) * len(self.values))
        for first in range(0, len(levels), step):
            rows = np.arange(first, min(first + step, len(levels)))
            states, slopes = self._propagate(levels[rows], nodes, times, sensitivities=True)
            assert slopes is not None
            yield rows, states, slopes

    def _propagate(
        self, levels: Floats, nodes: Sequence[str], times: Floats, *, sensitivities: bool
    ) -> Response:
        stepped = self.campaign.experiment.excitation == "step"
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


def prior_scales(campaign: Campaign, caution: float) -> Floats:
    """How large each unknown might be, judged from the ranges and the horizon alone."""
    network, horizon = campaign.model, campaign.require_experiment().horizon
    scales = []
    for edge in network.edges:
        room = np.abs(campaign.limit(edge.head) or excited_span(campaign, edge.head)).max()
        x = np.linspace(*excited_span(campaign, edge.tail), 41)
        for term in edge.terms:
            size = np.abs(np.nan_to_num(term(x, network.parameters), posinf=0, neginf=0)).max()
            scales.append(caution * room / horizon / (size or np.abs(x).max()))
    return np.array([*scales, *(abs(start) or 1.0 for start in network.parameters.values())])
