"""The simulated backend: one device that drives, measures and resets every node."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from labnet.campaign import Campaign
from labnet.errors import RigError
from labnet.model.shot import Floats, HeldInput, Mask, Pulse, Range, Trace
from labnet.rig.protocols import DeviceContext, Drive, Sampling, TriggerPort, WaveformLimits
from labnet_drivers.simulation.motion import Motion
from labnet_drivers.simulation.plant import Plant
from labnet_drivers.simulation.scatter import Scatter
from labnet_drivers.waveforms import cut_at, require_playable

_PART = 0.05  # seconds of samples that a shot in real time delivers at once
_MOST_PARTS = 200  # of a shot that may be cut short, and so comes sample by sample
_LIMITS = WaveformLimits(levels=100_000, shortest=1e-6, longest=math.inf)


class SimulatedDevice:
    """Channel n is the network's n-th node, and input 0 the probe. Its option is `campaign`."""

    trigger = TriggerPort.NONE

    def __init__(self, context: DeviceContext) -> None:
        campaign: Campaign = context.options["campaign"]
        self._context = context
        self._plant = Plant(campaign)
        self._random = np.random.default_rng(campaign.seed)
        self._scatter = Scatter(self._plant, [campaign.seed])
        self._probed: str | None = None
        self._fired_at = 0.0
        self._drive = Drive({}, 0.0)
        self._waveforms: Mapping[int, HeldInput] = {}
        self._sampling: Sampling | None = None
        self._motion = Motion(self._plant)

    def connect(self) -> str:
        return "labnet simulated backend"

    def close(self) -> None:
        self.abort()

    def abort(self) -> None:
        self._drive, self._waveforms, self._sampling = Drive({}, 0.0), {}, None

    def make_safe(self) -> None:
        self.abort()

    def reset(self) -> None:
        self._motion = Motion(self._plant)

    def reach(self) -> Mapping[int, Range]:
        return dict.fromkeys(self._context.outputs, (-math.inf, math.inf))

    def widths(self) -> Range:
        return 0.0, math.inf

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        self._drive, self._waveforms = drive, {}

    def waveform_limits(self) -> WaveformLimits:
        return _LIMITS

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        require_playable(waveforms, self.reach(), _LIMITS)
        self._drive, self._waveforms = Drive({}, 0.0), waveforms

    def cut_short(self) -> None:
        # Rounded, so that it does not depend on how long the clock has run.
        now = round(self._context.clock.now() - self._fired_at, 9)
        self._waveforms = {n: cut_at(waveform, now) for n, waveform in self._waveforms.items()}
        self._play()

    def played(self) -> Mapping[int, HeldInput]:
        self._wait_until(max((held.times[-1] for held in self._waveforms.values()), default=0.0))
        return self._waveforms

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        self._sampling = sampling

    def fire(self) -> float:
        levels = np.zeros(len(self._plant.nodes))
        for channel, level in self._drive.levels.items():
            levels[channel - 1] = level
        if self._waveforms:
            self._play()
        elif self._drive.width:
            self._motion = Motion(self._plant, scatter=self._scatter)
            self._motion.drive(0.0, levels)
            self._motion.drive(self._drive.width, np.zeros_like(levels))
        else:
            self._motion = Motion(self._plant, self._plant.gains * levels, self._scatter)
        self._fired_at = self._context.clock.now()
        return self._fired_at

    def delivered(self) -> Mapping[int, Pulse]:
        width = self._drive.width
        self._wait_until(width)
        return {
            channel: Pulse(level * (width or 1.0), 0.0, width)
            for channel, level in self._drive.levels.items()
        }

    def read_now(self) -> Mapping[int, float]:
        now = np.array([self._context.clock.now() - self._fired_at])
        return {channel: float(self._read(channel, now)[0][0]) for channel in self._context.inputs}

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        if (sampling := self._sampling) is None:
            raise RigError("No sampling is armed.")
        times = sampling.delay + sampling.interval * np.arange(sampling.count)
        size = math.ceil(_PART / sampling.interval) if self._plant.simulation.realtime else None
        size = size or (math.ceil(len(times) / _MOST_PARTS) if self._waveforms else None)
        read: dict[int, tuple[Floats, Mask]] | None
        try:
            read = {channel: self._read(channel, times) for channel in sampling.spans}
        except RigError:
            if not self._waveforms:
                raise
            read = None  # the shot may be cut short before the plant fails
        for start in range(0, len(times), size or len(times)):
            part = slice(start, size and start + size)
            self._wait_until(times[part][-1])
            readings = {
                n: (read[n][0][part], read[n][1][part]) if read else self._read(n, times[part])
                for n in sampling.spans
            }
            yield {
                channel: Trace(times[part], values, flags=_flags(clipped))
                for channel, (values, clipped) in readings.items()
            }

    def begin_shot(self, seed: Sequence[int], *, redone: bool) -> None:
        self._random = np.random.default_rng(seed)
        self._scatter = Scatter(self._plant, seed)

    def move_probe(self, node: str | None) -> None:
        self._probed = node

    def check(self) -> None:
        """Nothing hides behind a wire here: the plant's errors reach the caller directly."""

    def _play(self) -> None:
        self._motion = Motion(self._plant, scatter=self._scatter)
        levels = np.zeros(len(self._plant.nodes))
        changes = [
            (time, channel, level)
            for channel, held in self._waveforms.items()
            for time, level in zip(held.times.tolist(), held.levels.tolist(), strict=True)
        ]
        for time, channel, level in sorted(changes):
            levels = levels.copy()
            levels[channel - 1] = level
            self._motion.drive(time, levels)

    def _read(self, channel: int, times: Floats) -> tuple[Floats, Mask]:
        if not channel:
            return self._motion.read(
                self._probed, self._plant.simulation.probe, times, self._random
            )
        node = self._plant.nodes[channel - 1]
        return self._motion.read(node, self._plant.sensor(node), times, self._random)

    def _wait_until(self, after_firing: float) -> None:
        clock = self._context.clock
        clock.sleep(max(self._fired_at + after_firing - clock.now(), 0.0))


def _flags(clipped: Mask) -> dict[str, np.ndarray]:
    return {"clipped": np.flatnonzero(clipped)} if clipped.any() else {}
