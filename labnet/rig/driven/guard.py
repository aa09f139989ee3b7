"""Watches a driven shot's samples as they come, and says when to end it."""

from collections.abc import Mapping, Sequence

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.model.shot import Floats, Range, Trace

NEAR = 0.95  # of the limit
_STRAYS = 2  # readings in a row outside the band, since one may be a spike


def states_from(readings: Floats, node: str, calibration: Calibration | None) -> Floats:
    """A sensor's readings without its calibrated offset and gain."""
    if not (calibration and (sensor := calibration.sensors.get(node))):
        return readings
    offset = sensor.offset.value if sensor.offset else 0.0
    return (readings - offset) / (sensor.gain.value if sensor.gain else 1.0)


class Guard:
    """For one shot. Call it with each new part of a trace, until `reason` is set."""

    def __init__(
        self,
        campaign: Campaign,
        calibration: Calibration | None,
        bands: Mapping[str, Sequence[Range]],
        horizon: float,
    ) -> None:
        self.reason = ""
        self._limits, self._calibration, self._horizon = campaign.limits, calibration, horizon
        self._bands = {node: np.array(band, dtype=float).T for node, band in bands.items() if band}
        self._last: dict[str, float] = {}
        self._strays: dict[str, int] = {}

    def __call__(self, node: str, part: Trace) -> None:
        if self.reason or (node not in self._limits and node not in self._bands):
            return
        states = states_from(part.values, node, self._calibration)
        for time, state in zip(part.times.tolist(), states.tolist(), strict=True):
            if time >= 0 and state == state and (what := self._judge(node, time, state)):
                self.reason = f'at {time:.3g} s node "{node}" read {state:.3g}, which is {what}'
                return

    def _judge(self, node: str, time: float, state: float) -> str:
        before, self._last[node] = self._last.get(node, state), state
        low, high = self._limits.get(node, (0.0, 0.0))
        for bound in filter(None, (low, high)):  # the noise of a node at rest straddles a 0
            if state / bound > NEAR or (2 * state - before) / bound > 1:
                return "near its limit"
        if (band := self._bands.get(node)) is not None:
            knots = np.linspace(0, self._horizon, band.shape[1])
            is_inside = np.interp(time, knots, band[0]) <= state <= np.interp(time, knots, band[1])
            self._strays[node] = 0 if is_inside else self._strays.get(node, 0) + 1
        return "outside the predicted band" * (self._strays.get(node, 0) >= _STRAYS)
