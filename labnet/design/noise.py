"""The noise that a design expects, as found or declared, and what it leaves of a shot's worth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.design.expectation import expect
from labnet.identification.noise_source import NoiseSource
from labnet.identification.result import Result
from labnet.model.imperfections import Imperfection
from labnet.model.network import Edge, Network
from labnet.model.shot import Floats
from labnet.model.waveform import Schedule
from labnet.simulate.dynamics import Dynamics

_AT_SENSORS = ("proportional", "correlated", "offset", "hum")
AT_NODES = ("reset", "dose", "level", "timing", "process")
_PROCESS_DEGREES = 3
_USUAL_HUM = 50.0  # hertz
_USUAL_MEMORY = 3.0  # samples, for correlated noise whose time nobody has given
_WELL_KNOWN = 0.01
_BLOWN_UP = 1e80  # squares of larger slopes would overflow
_NUDGE = 1e-2  # of the horizon, to find the slope by an input's time


def white_levels(result: Result) -> dict[str, float]:
    """By sensor, without the other kinds, which `result.noise` includes."""
    return {**result.noise, **{s.node: s.size for s in result.noise_model if s.kind == "white"}}


def expected_sources(campaign: Campaign, found: Iterable[NoiseSource] = ()) -> list[NoiseSource]:
    """Those beside the white noise: what a fit has found, and what else [noise] gives a size."""
    sources = {(s.kind, s.node, s.frequency): s for s in found}
    had = {key[:2] for key in sources}
    for kind in (*_AT_SENSORS, *AT_NODES):
        given = getattr(campaign.noise, "dose" if kind == "level" else kind)
        for node in campaign.model.measured if kind in _AT_SENSORS else campaign.model.nodes:
            size = given.get(node) if isinstance(given, dict) else given
            hertz = (campaign.noise.hum_frequency or _USUAL_HUM) if kind == "hum" else None
            if size and size is not True and (kind, node) not in had:
                sources[kind, node, hertz] = NoiseSource(kind, node, size, frequency=hertz)
    return [source for source in sources.values() if source.size > 0]


def found_sources(campaign: Campaign, result: Result) -> list[NoiseSource]:
    """Those beside the white noise. A fit can give any size to one that no sensor feels yet."""
    sources = [s for s in result.noise_model if s.kind not in ("white", "rounding")]
    sources = [source for source in sources if source.node in campaign.model.nodes]
    if not any(source.kind in AT_NODES for source in sources):
        return sources
    covariance = np.nan_to_num(result.covariance, posinf=1e100)
    felt = felt_nodes(campaign, result.network, result.values, covariance, _WELL_KNOWN, (1.0,))
    return [source for source in sources if source.node in felt]


def felt_nodes(
    campaign: Campaign,
    network: Network,
    values: Floats,
    covariance: Floats,
    doubt: float,
    shares: Sequence[float],
) -> set[str]:
    """The nodes whose states reach a sensor along edges that are known.

    An edge is known if its relative error is under `doubt`, over some share of the amplitudes.
    """

    def is_known(edge: Edge, share: float) -> bool:
        spans = {n: (share * campaign.span(n)[0], share * campaign.span(n)[1]) for n in edge.inputs}
        states, at = edge.sample(spans, 21), network.columns_of(edge)
        slopes = np.nan_to_num(network.flow_slopes(edge, values, states), posinf=0, neginf=0)
        flows = np.nan_to_num(network.flow(edge, values, states), posinf=0, neginf=0)
        return bool(
            np.sum(slopes * (covariance[np.ix_(at, at)] @ slopes)) < doubt**2 * flows @ flows
        )

    known = [edge for edge in network.edges if any(is_known(edge, share) for share in shares)]
    felt = set(network.measured)
    while (
        more := {n for e in known if any(end in felt for _, end in e.balance) for n in e.inputs}
        - felt
    ):
        felt |= more
    return felt


class Moves(NamedTuple):
    states: Floats  # (shots, nodes, times)
    slopes: Floats  # with a last axis for the outlook's values
    scatter: Floats  # with a last axis for what one standard deviation of each source does


@dataclass(frozen=True, eq=False)
class Outlook:
    """A model on its rig, with the sources that scatter its shots."""

    campaign: Campaign
    values: Floats  # the network's, and then those of `rig`
    sources: Sequence[NoiseSource] = ()
    rig: tuple[Imperfection, ...] = ()

    @cached_property
    def _own(self) -> dict[Imperfection, float]:
        own: dict[Imperfection, float] = {}
        for kind, node, size, *_ in self.sources:
            if kind == "process":
                own |= {Imperfection(f"process {k}", node): size for k in range(_PROCESS_DEGREES)}
            elif kind in ("dose", "level", "reset"):
                own[Imperfection(kind, node)] = size
        return own

    @property
    def width(self) -> int:
        """How many slopes a state has."""
        return len(self.values) + len(self._own)

    def states(
        self, schedule: Schedule, times: Floats, nodes: Sequence[str] | None = None
    ) -> Floats:
        """As (shots, nodes, times)."""
        dynamics = Dynamics.of(self.campaign.model, self.rig)
        return expect(dynamics, self.values, schedule, times, nodes, slopes=False)[0]

    def response(
        self, schedule: Schedule, times: Floats, nodes: Sequence[str] | None = None
    ) -> Moves:
        network, longest = self.campaign.model, self.campaign.require_experiment().horizon
        dynamics = Dynamics.of(network, self.rig, tuple(self._own), (0.0, longest))
        states, slopes = expect(dynamics, self.values, schedule, times, nodes)
        scatter = [slopes[..., len(self.values) :] * list(self._own.values())]
        if late := [source for source in self.sources if source.kind == "timing"]:
            # An input that comes earlier, so that no sample at t = 0 falls before its impulse.
            step, before = _NUDGE * times[..., -1].min(), self.states(schedule, times, nodes)
            for source in late:
                its = schedule.nodes == network.position[source.node]
                moved = self.states(schedule.retimed(schedule.times - step * its), times, nodes)
                scatter.append(((moved - before) * source.size / step)[..., None])
        return Moves(states, slopes[..., : len(self.values)], np.concatenate(scatter, axis=-1))

    def whitened(
        self,
        sensors: Sequence[str],
        white: Floats,
        times: Floats,
        counts: Floats,
        response: Moves,
    ) -> Floats:
        """The slopes of the sensors' `response`, mixed so that their noise is independent and 1.

        Each time stands for the mean of `counts` samples, or none. That broadcasts to the states.
        """
        states, slopes, scatter = response
        times = np.broadcast_to(times, (len(states), states.shape[2]))
        variances = np.broadcast_to(white[:, None] ** 2, states.shape).copy()
        columns = [scatter]
        for source in self.sources:
            if source.node in sensors and source.kind in (*_AT_SENSORS, "jitter"):
                at = sensors.index(source.node)
                if source.kind == "proportional":
                    variances[:, at] += (source.size * states[:, at]) ** 2
                    continue
                shapes = self._shapes(source, times, states[:, at])
                columns.append(np.zeros((*states.shape, shapes.shape[-1])))
                columns[-1][:, at] = source.size * shapes
        is_sound = np.abs(slopes).max(axis=(1, 2, 3), keepdims=True) < _BLOWN_UP
        weights = np.where(is_sound, np.sqrt(counts / variances)[..., None], 0.0)
        effects, nuisance = (
            np.where(weights > 0, part, 0.0) * weights
            for part in (slopes, np.concatenate(columns, -1))
        )
        if not nuisance.size:
            return effects
        flat = effects.reshape(len(effects), -1, effects.shape[-1])
        nuisance = np.nan_to_num(nuisance, posinf=0, neginf=0).reshape(*flat.shape[:2], -1)
        axes, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
        lost = (1 - 1 / np.hypot(1, sizes))[..., None] * (axes.swapaxes(1, 2) @ flat)
        return (flat - axes @ lost).reshape(effects.shape)

    def _shapes(self, source: NoiseSource, times: Floats, states: Floats) -> Floats:
        """What a sensor's source adds to the means at these times, as (shots, times, parts)."""
        samples, gaps = self.campaign.require_experiment().samples, np.diff(times)
        if source.kind == "offset":
            return np.ones((*times.shape, 1))
        if source.kind == "jitter":
            rates = np.diff(np.nan_to_num(states, posinf=0, neginf=0)) / np.maximum(gaps, 1e-300)
            return np.pad(rates, ((0, 0), (1, 0)), mode="edge")[..., None]
        run = max(round(samples / times.shape[1]), 1)
        interval = gaps.mean(axis=1, keepdims=True) / run
        if source.kind == "hum":
            turning = 2j * np.pi * (source.frequency or _USUAL_HUM)
            kept = np.abs(np.exp(turning * interval * np.arange(run)).mean(axis=1, keepdims=True))
            wave = kept * np.exp(turning * times) / 2**0.5
            return np.stack([wave.real, wave.imag], axis=-1)
        memory = np.maximum(source.time or _USUAL_MEMORY * interval, 1e-300)[..., None]
        lags = np.abs(times[:, :, None] - times[:, None])
        # Between two runs' means. A sum over their pairs of samples, in closed form.
        step = np.minimum(interval[..., None] / memory, 30.0)
        ratio = (-np.expm1(-run * step) / -np.expm1(-step) / run) ** 2
        apart = ratio * np.exp(-np.maximum(lags / memory - (run - 1) * step, 0.0))
        within = np.exp(-step * np.arange(1, run)) @ (run - np.arange(1, run))
        covariance = np.where(lags > 0, apart, (run + 2 * within[..., None]) / run**2)
        sizes, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(np.maximum(sizes, 0))[:, None]
