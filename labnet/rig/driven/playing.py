"""From a plan to the waveforms that the devices play, and from what they played to a shot."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.keys import fault
from labnet.errors import InputError
from labnet.model.shot import HeldInput, Pulse, Range, ShotPlan
from labnet.rig.devices import Devices
from labnet.rig.firing import Command
from labnet.rig.protocols import Drive, WaveformLimits, WaveformPlayer
from labnet.rig.reach import ROUNDING, Reach, scaled, shown
from labnet.rig.wiring import Wire

_ONLY_PULSES = WaveformLimits(1, 0.0, 0.0)
_NOTHING = HeldInput(np.zeros(1), np.zeros(1))


def hold_time(interval: float, samples: int) -> float:
    """Until when inputs are held: past the last sample, but not for long, as nobody watches."""
    return (samples - 0.5) * interval


class Score(NamedTuple):
    commands: dict[str, Command]  # by device
    lead: float  # from firing to t = 0


class Playing:
    def __init__(
        self, campaign: Campaign, outputs: Mapping[str, Wire], devices: Devices, reach: Reach
    ) -> None:
        self._campaign, self._outputs = campaign, outputs
        self._devices, self._reach = devices, reach
        self._limits: dict[str, WaveformLimits] = {}
        self.drives = {node: self._drive_range(node) for node in outputs}

    def prepare_balanced(self) -> tuple[float, dict[str, float]]:
        """The pulses' width and each node's resolution, or an InputError if the rig cannot."""
        given, reach = self._campaign.experiment, self._reach
        end = hold_time(given.interval or 1.0, given.samples or 2)
        limits = {node: self._limits_for(node) for node in self._outputs}
        width = self._width(reach.width, end, list(limits.values()))
        for node, limit in limits.items():
            self._require_short(node, limit, 2 * width + end)
        if given.pulse and width > given.pulse * ROUNDING:
            raise fault(
                "experiment.pulse",
                f"in a waveform that lasts {end:g} s, the actuators need a pulse of at least "
                f"{width:g} s. Lengthen it, or shorten the shots.",
            )
        return width, {node: limits[node].step * abs(reach.factor(node)) for node in limits}

    @property
    def shortest(self) -> float:
        """The least time for which every player so far can hold a level."""
        return max((limits.shortest for limits in self._limits.values()), default=0.0)

    def score(self, plan: ShotPlan, width: float, end: float) -> Score:
        """Each device's waveforms for a plan whose inputs are held until `end`."""
        held = {node: _held(node, pairs, end) for node, pairs in plan.held.items()}
        pulsed = [node for node, area in plan.impulses.items() if area]
        self._reach.require_actuators([*pulsed, *held])
        limits = {node: self._limits_for(node) for node in (*pulsed, *held)}
        width = self._width(width, end, list(limits.values()))
        # A player with a clock rests on its first point, so that point has to be zero.
        pause = width * any(limit.points < math.inf for limit in limits.values())
        lead = pause + width * bool(pulsed)
        pulses = self._reach.levels(plan.impulses, width)
        waveforms: dict[str, dict[int, HeldInput]] = {}
        for node, limit in limits.items():
            wire, input_ = self._outputs[node], held.get(node, _NOTHING)
            self._require_within_drive(node, input_)
            times, levels = input_.times + lead, input_.levels / self._reach.factor(node)
            if node in pulsed:
                gap = [lead] * bool(input_.times[0])
                times = np.concatenate([[pause], gap, times])
                levels = np.concatenate([[pulses[node]], np.zeros(len(gap)), levels])
            self._require_short(node, limit, times[-1])
            if len(times) - 1 > limit.levels or np.diff(times).min() * ROUNDING < limit.shortest:
                raise InputError(
                    f'"{wire.device}" plays at most {limit.levels} levels, each for at least '
                    f'{limit.shortest:g} s. Give node "{node}" a simpler waveform.'
                )
            waveforms.setdefault(wire.device, {})[wire.channel] = HeldInput(times, levels)
        idle = Drive({}, self._reach.shortest_width({}))
        return Score({name: waveforms.get(name, idle) for name in self._devices.actuators}, lead)

    def _limits_for(self, node: str) -> WaveformLimits:
        name = self._outputs[node].device
        if name not in self._limits:
            self._limits[name] = self._devices.retrying(lambda _: self._ask(name), "connecting")
        if self._limits[name].levels < 2:
            raise fault(
                ("devices", name),
                "it plays only single pulses and steps, and these shots need waveforms. A labnet "
                "board needs this version's firmware, and a 33500B its arbitrary waveforms. Or "
                'use excitation = "impulse" or "step".',
            )
        return self._limits[name]

    def _ask(self, name: str) -> WaveformLimits:
        driver = self._devices.actuators[name]
        with self._devices.using(name):
            return driver.waveform_limits() if isinstance(driver, WaveformPlayer) else _ONLY_PULSES

    def _width(self, wanted: float, end: float, limits: list[WaveformLimits]) -> float:
        # A clock needs a point for the pause, one for the pulse, and one to end on.
        return max([wanted, *(max(each.shortest, end / (each.points - 4)) for each in limits)])

    def _require_short(self, node: str, limit: WaveformLimits, end: float) -> None:
        if end > limit.longest * ROUNDING:
            raise fault(
                "experiment.interval",
                f'"{self._outputs[node].device}" plays waveforms of up to {limit.longest:g} s, '
                f"and this asks for {end:g} s. Shorten the shots.",
            )

    def _drive_range(self, node: str) -> Range:
        asked = self._campaign.drive(node)
        low, high = scaled(self._reach.spans[node], self._reach.factor(node))
        return min(0.0, max(low, asked[0])), max(0.0, min(high, asked[1]))

    def _require_within_drive(self, node: str, held: HeldInput) -> None:
        low, high = self.drives[node]
        for level in held.levels.tolist():
            if not low * ROUNDING <= level <= high * ROUNDING:
                raise InputError(
                    f'A level of {level:.6g} on node "{node}" was not sent: experiment.drive and '
                    f'the reach of "{self._outputs[node].device}" allow {shown((low, high))}. Ask '
                    "for less, or widen them.",
                    key="experiment.drive",
                )


def _held(node: str, pairs: Sequence[tuple[float, float]], end: float) -> HeldInput:
    """The waveform up to `end`, where it falls to zero if it has not yet."""
    require_waveform(node, pairs)
    kept = [pair for pair in pairs if pair[0] < end]
    if len(kept) < 2 or kept[-1][1]:
        kept.append((end, 0.0))
    return HeldInput(*np.array(kept if len(kept) > 1 else [(0.0, 0.0), *kept], dtype=float).T)


def require_waveform(node: str, pairs: Sequence[tuple[float, float]]) -> None:
    table = np.array(pairs, dtype=float).reshape(-1, 2)
    is_rising = len(table) and table[0, 0] >= 0 and (np.diff(table[:, 0]) > 0).all()
    if not (is_rising and np.isfinite(table).all()):
        raise InputError(
            f'The waveform of node "{node}" is not valid. Give (time, level) pairs whose times '
            "rise from 0 or later, as in [(0, 0.5), (2, -0.5), (3, 0)]."
        )


def received(
    plan: ShotPlan, played: Mapping[str, HeldInput]
) -> tuple[dict[str, Pulse], dict[str, HeldInput]]:
    """What was played, as each node's pulse and the input that followed it."""
    pulses, inputs = {}, {}
    for node, waveform in played.items():
        times, levels = waveform.times, waveform.levels
        if plan.impulses.get(node):
            start, width = float(times[0]), float(times[1] - times[0])
            if levels[0]:
                pulses[node] = Pulse(float(levels[0]) * width, start, width, waveform.jitter)
            times, levels = times[1:], levels[1:]
        if levels.any():
            inputs[node] = HeldInput(times, levels, waveform.jitter)
    return pulses, inputs
