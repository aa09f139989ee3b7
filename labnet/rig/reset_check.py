"""Whether the measured nodes are at rest, judged through each sensor's own noise and offset."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.model.shot import Floats, Trace

_READINGS = 8  # where one is not enough
_REMEMBERED = 64  # readings at rest; they follow a slow drift of the offset
# As shares of the node's amplitude:
_LARGEST_OFFSET = 0.1
_LEAST_MARGIN, _MOST_MARGIN = 0.005, 0.02
_STILL = 1e-4


def _noise(readings: Floats) -> float:
    """From neighbours' differences, so that a moving node does not pass for a noisy one."""
    return float(np.std(np.diff(readings))) / math.sqrt(2)


@dataclass
class _Sensor:
    size: float
    offset: float  # as calibrated
    tolerance: float | None
    at_rest: deque[float] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    left_at: float = math.inf  # the last shot's last sample

    def accepts(self, readings: Floats) -> bool:
        if not np.isfinite(readings).all():
            return False
        level = float(readings.mean()) - self.offset
        before = np.array(self.at_rest) - self.offset
        noise = max(_noise(some) for some in (before, readings) if len(some) > 1)
        if abs(level) > (self.tolerance or _LARGEST_OFFSET * self.size) + 3 * noise:
            return False
        if self.tolerance or not len(before):
            return True
        # A failed reset leaves the node about where it was, however small that is.
        zero = float(before.mean())
        margin = abs(self.left_at - self.offset - zero) / 2
        margin = min(max(margin, _LEAST_MARGIN * self.size), _MOST_MARGIN * self.size)
        return min(abs(level - zero), abs(level)) <= margin + 3 * noise


class RestCheck:
    def __init__(
        self,
        campaign: Campaign,
        calibration: Calibration | None,
        read: Callable[[], Mapping[str, float]],
    ) -> None:
        self._read = read
        known = calibration.sensors.items() if calibration else ()
        offsets = {node: sensor.offset.value for node, sensor in known if sensor.offset}
        self._sensors = {
            node: _Sensor(
                max(map(abs, campaign.amplitude(node))) or 1.0,
                offsets.get(node, 0.0),
                campaign.reset.tolerance,
            )
            for node in campaign.model.measured
        }

    def restless(self) -> dict[str, float]:
        """The nodes that are not at rest, with what they read."""
        known = all(sensor.at_rest for sensor in self._sensors.values())
        if known and not self.judge(self.readings(1)):
            return {}
        return self.judge(self.readings())

    def readings(self, count: int = _READINGS) -> dict[str, Floats]:
        rows = [self._read() for _ in range(count)]
        return {node: np.array([row[node] for row in rows]) for node in self._sensors}

    def judge(self, readings: Mapping[str, Floats]) -> dict[str, float]:
        """Like `restless`, on these readings. If all are at rest, it learns from them."""
        restless = {
            node: float(values[-1])
            for node, values in readings.items()
            if not self._sensors[node].accepts(values)
        }
        for node in () if restless else readings:
            self._sensors[node].at_rest.extend(readings[node])
        return restless

    def moving(self, before: Mapping[str, Floats], now: Mapping[str, Floats]) -> dict[str, float]:
        """The nodes that changed by more than their noise between two sets of readings."""
        return {
            node: float(now[node][-1])
            for node, sensor in self._sensors.items()
            if not (np.isfinite(before[node]).all() and np.isfinite(now[node]).all())
            or abs(now[node].mean() - before[node].mean())
            > (sensor.tolerance or _STILL * sensor.size) + _noise(before[node]) + _noise(now[node])
        }

    def note_shot(self, traces: Mapping[str, Trace]) -> None:
        for node, sensor in self._sensors.items():
            sensor.left_at = float(np.nan_to_num(traces[node].values[-1], nan=math.inf))
