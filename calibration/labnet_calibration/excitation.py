"""Calibration's shots: within each node's amplitude, and grown step by step towards the limits."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import networkx as nx
import numpy as np

from labnet.campaign import Campaign
from labnet.errors import InputError, RigError
from labnet.model.shot import Floats, Range, Shot, ShotPlan, Trace
from labnet.rig.rig import PROBE, Rig
from labnet_calibration.diagnosis import clipping_level, refuse_clipping

_FIRST_INDEX = 1_000_000  # so that simulated noise does not repeat that of a run's shots
_GOLDEN = (math.sqrt(5) - 1) / 2
_FIRST_RUNG = 0.06  # shares of the amplitude
_GENTLE = 0.25
_UNWATCHED = 0.5  # while a hidden node that has a limit cannot be seen


class Exciter:
    """Drives one node at a time. A side is one sign of a node's range, as (near, far) from zero."""

    def __init__(self, campaign: Campaign, rig: Rig, on_shot: Callable[[], None]) -> None:
        self._campaign, self._rig, self._on_shot = campaign, rig, on_shot
        self.stepped = campaign.experiment.excitation == "step"
        sampling, settings = campaign.require_experiment(), campaign.calibration
        self._samples = settings.samples or max(sampling.samples, 8)
        self._interval = settings.interval or sampling.horizon / (self._samples - 1)
        self.horizon = self._interval * (self._samples - 1)
        self.roaming = _sensor_used_as_probe(campaign)
        self.sensors = [node for node in campaign.model.measured if node != self.roaming]
        self.offsets: dict[str, float] = {}  # what the sensors read at rest, once it is known
        self.gains: dict[str, float] = {}
        self.blind: dict[str, float] = {}  # sensors that clip inside their limit, and where
        self._index = _FIRST_INDEX
        self.ceilings: dict[tuple[str, Range], float] = {}  # safe shares of each side
        self._surveyed: set[tuple[str, str]] = set()
        self._rampless: set[str] = set()
        self.actuated = [
            n for n, (low, high) in rig.ranges.items() if low < high and n in campaign.excited
        ]

    def shoot(self, plan: ShotPlan) -> Shot:
        self._index += 1
        shot = self._rig.shoot(
            self._index, plan, interval=self._interval, samples=self._samples, check_rest=False
        )
        self._on_shot()
        # The rig judges limits by raw readings, and these may be far off or reversed.
        traces = {
            channel: replace(trace, flags={k: v for k, v in trace.flags.items() if k != "limit"})
            for channel, trace in shot.traces.items()
        }
        return replace(shot, traces=traces)

    def series(self, source: str, numbers: range, most: float = 1.0) -> list[Shot]:
        """Shots of differing sizes, which averages out rounding. Every third is a slow ramp."""
        sides = [side for side in self._sides(source) if self.ceilings.get((source, side), 1.0)]
        shots = []
        for number in numbers:
            side = sides[number % len(sides)]
            spread = math.sqrt(1 - 0.99 * (number // len(sides) * _GOLDEN % 1))
            share = spread * min(most, self.ceilings.get((source, side), 1.0))
            shots.append(self._drive(source, side, share, ramp=number % 3 == 2))
        return shots

    def gentle_series(self, source: str, count: int) -> list[Shot]:
        self._climb(source, source, None, _GENTLE)
        return self.series(source, range(count), _GENTLE)

    def _window(self, node: str) -> Range:
        """The values over which a node's sensor is calibrated, and must not clip."""
        size = max(map(abs, self._campaign.amplitude(node))) * (self.horizon if self.stepped else 1)
        low, high = self._campaign.limit(node) or (-size, size)
        return max(low, -size), min(high, size)

    def find_ceiling(self, source: str, probed: str) -> None:
        """Learn how hard the source may be driven, watching the sensors and the probe."""
        below = nx.descendants(self._campaign.model.graph, source) - {probed}
        unseen = [
            node
            for node in below - {*self.sensors}
            if self._campaign.limit(node) and (source, node) not in self._surveyed
        ]
        window = self._campaign.limit(probed) if source == probed else self._window(probed)
        top = _UNWATCHED if unseen else 1.0
        self._climb(source, probed, window, top)
        for side in self._sides(source):
            self.ceilings[source, side] = min(self.ceilings[source, side], top)

    def survey(self, probed: str, sources: Iterable[str]) -> None:
        """While the probe is on a hidden node, see how near its limit each source would take it."""
        limit, network = self._campaign.limit(probed), self._campaign.model
        for source in sources if limit and probed not in self.sensors else ():
            if source != probed and nx.has_path(network.graph, source, probed):
                self._climb(source, probed, limit, _UNWATCHED)
                self._surveyed.add((source, probed))

    def _climb(self, source: str, probed: str, window: Range | None, top: float) -> None:
        """Fire up to `top` of each side, and set its ceiling by extrapolating from there."""
        network = self._campaign.model
        watched = nx.descendants(network.graph, source) & {*self.sensors}
        limits = {node: self._campaign.limit(node) for node in sorted(watched)} | {PROBE: window}
        windows = {channel: limit for channel, limit in limits.items() if limit}
        for side in self._sides(source):
            ceiling = self.ceilings.get((source, side), 1.0)
            share, before = min(_FIRST_RUNG, ceiling), None
            while windows and share:
                load = self._load(self._drive(source, side, share), windows, probed)
                if load > 1:
                    ceiling = before[0] if before else share / 3 if share > 0.005 else 0.0
                    share = 0.0 if before else ceiling
                    continue
                # Edges are nonlinear, so expect the load to grow faster than it has so far.
                growth = math.log(load / before[1], share / before[0]) if before else 2.0
                safe = share * (0.9 / load) ** (1 / (max(growth, 1.0) + 0.5))
                following = min(safe, 3 * share, ceiling, top)
                if following < 1.1 * share:
                    ceiling = min(ceiling, max(safe, share))
                    break
                share, before = following, (share, load)
            self.ceilings[source, side] = ceiling
        if not any(self.ceilings[source, side] for side in self._sides(source)):
            raise RigError(
                f"Even the smallest drive of node {source} takes node {probed}, or one below it, "
                "past experiment.limit. Check the reset and each channel's polarity and scale, or "
                "shorten the shots with calibration.interval."
            )

    def _load(self, shot: Shot, windows: Mapping[str, Range], probed: str) -> float:
        """The largest share of its range that a watched node used."""
        loads = [1e-9]
        for channel, (low, high) in windows.items():
            smooth = _smoothed(shot.traces[channel]) - self.offsets.get(channel, 0.0)
            states, slack = smooth / self.gains.get(channel, 1.0), 0.02 * (high - low)
            loads += [states.max() / max(high, slack), states.min() / min(low, -slack)]
            level = clipping_level([shot], channel)
            if level is not None and channel not in (PROBE, probed):  # it may have gone anywhere
                loads.append(2.0)
                if level < max(map(abs, self._window(channel))):
                    refuse_clipping([shot], channel)
                if level < min(filter(None, (-low, high))):
                    self.blind[channel] = level
        return float(max(loads))

    def _sides(self, source: str) -> list[Range]:
        low, high = self._rig.ranges[source]
        sides = [(max(low, 0.0), high)] if high > 0 else []
        return sides + ([(min(high, 0.0), low)] if low < 0 else [])

    def _drive(self, source: str, side: Range, share: float, *, ramp: bool = False) -> Shot:
        level = side[0] + share * (side[1] - side[0])
        if self.stepped:
            return self.shoot(ShotPlan(steps={source: level}))
        if ramp and source not in self._rampless:
            try:  # a step outlasts the sampling, and must deliver no more than the impulse would
                return self.shoot(ShotPlan(steps={source: level / (1.3 * self.horizon)}))
            except InputError:  # not every actuator can drive so gently for so long
                self._rampless.add(source)
        return self.shoot(ShotPlan(impulses={source: level}))


def _sensor_used_as_probe(campaign: Campaign) -> str | None:
    """A rig with no spare input moves a sensor's own lead from node to node."""
    for device in campaign.devices.values():
        for node, wire in device.measures.items():
            if wire == device.probe and node in campaign.model.measured:
                return node
    return None


def _smoothed(trace: Trace) -> Floats:
    present = np.isfinite(trace.values)
    times, values = trace.times[present], trace.values[present]
    return np.polynomial.Polynomial.fit(times, values, 4)(times) if len(times) > 5 else values
