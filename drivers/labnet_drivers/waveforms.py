"""What drivers that play waveforms share. To them, a pulse is a waveform of one level."""

from collections.abc import Mapping

import numpy as np

from labnet.errors import InputError
from labnet.model.shot import HeldInput, Pulse, Range
from labnet.rig.protocols import Drive, WaveformLimits

_ROUNDING = 1 + 1e-9


def as_waveforms(drive: Drive) -> dict[int, HeldInput]:
    return {
        channel: HeldInput(np.array([0.0, drive.width]), np.array([level, 0.0]))
        for channel, level in drive.levels.items()
        if level
    }


def as_pulses(played: Mapping[int, HeldInput]) -> dict[int, Pulse]:
    pulses = {}
    for channel, waveform in played.items():
        start, width = float(waveform.times[0]), float(waveform.times[-1] - waveform.times[0])
        pulses[channel] = Pulse(float(waveform.levels[0]) * width, start, width, waveform.jitter)
    return pulses


def cut_at(waveform: HeldInput, time: float) -> HeldInput:
    """What has been played if the output is zeroed at this time."""
    if time >= waveform.times[-1]:
        return waveform
    reached = np.count_nonzero(waveform.times < time)
    times, levels = waveform.times[:reached], waveform.levels[:reached]
    return HeldInput(np.append(times, time), np.append(levels, 0.0), waveform.jitter)


def require_playable(
    waveforms: Mapping[int, HeldInput], reach: Mapping[int, Range], limits: WaveformLimits
) -> None:
    """Raise an InputError for the first waveform that the device cannot play."""
    for channel, waveform in waveforms.items():
        if channel not in reach:
            raise InputError(f"There is no output {channel}. Use one of {sorted(reach)}.")
        if need := _need(waveform, reach[channel], limits):
            raise InputError(f"Output {channel} cannot play this waveform. Give it {need}.")


def _need(waveform: HeldInput, reach: Range, limits: WaveformLimits) -> str:
    times, levels, (low, high) = waveform.times, waveform.levels, reach
    if len(times) != len(levels) or len(times) < 2 or levels[-1]:
        return "a time for each level, and at least two levels, of which the last is 0"
    if len(levels) - 1 > limits.levels:
        return f"at most {limits.levels} levels"
    if not (np.isfinite(times).all() and times[0] >= 0 and times[-1] <= limits.longest * _ROUNDING):
        return f"times from 0 to {limits.longest:g} s"
    if np.diff(times).min() * _ROUNDING < limits.shortest:
        return f"times that rise by at least {limits.shortest:g} s"
    if not (np.isfinite(levels) & (low * _ROUNDING <= levels) & (levels <= high * _ROUNDING)).all():
        return f"levels from {low:g} to {high:g}"
    return ""
