"""An amplitude, a pulse width and a horizon, scaled up from gentle test shots.

A shot should last until the sensors have moved by a good share of their range, or have settled.
Where some answer much sooner than others, the horizon lies between the quickest and the slowest.
Edges are not linear, so every margin here is wide.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labnet.errors import InputError
from labnet.model.shot import Range
from labnet.rig.monitor.session import Monitor
from labnet.rig.monitor.trials import Response, Trial

_TRAVEL = 0.5  # of a node's range: how far it should move, if the edges were linear
_HEADROOM = 0.8  # of a limit
_SETTLED = 0.1  # of the whole move
_LONGEST, _SHORTEST = 3.0, 0.1  # times the horizon that was tried; no further is extrapolated
_PULSES = 10  # a horizon is at least this many pulses long


@dataclass(frozen=True)
class Proposal:
    amplitudes: Mapping[str, Range]  # by node
    pulse: float | None  # None for steps
    interval: float
    samples: int
    reason: str

    @property
    def horizon(self) -> float:
        return self.interval * (self.samples - 1)

    def settings(self) -> dict[str, Any]:
        """For the campaign's [experiment]."""
        spans = {
            n: high if low == -high else [low, high] for n, (low, high) in self.amplitudes.items()
        }
        first, *others = spans.values()
        amplitude = first if all(other == first for other in others) else spans
        timing = {"interval": self.interval, "samples": self.samples}
        return {"amplitude": amplitude} | timing | ({"pulse": self.pulse} if self.pulse else {})


def propose(monitor: Monitor, trials: Sequence[Trial]) -> Proposal | None:
    """Never more than the campaign's own amplitudes, which are what the user holds safe."""
    campaign = monitor.campaign
    answered = [(t, node, r) for t in trials for node, r in t.responses.items() if r.sign]
    travels, settlings = [], []
    for trial, node, response in answered:
        # A pulse's own jump says nothing of how quickly the network moves.
        jump = response.values[0] if node == trial.actuator and not monitor.stepping else 0.0
        moved = Response(response.times, (response.values - jump) / trial.share, 1, False)
        if moved.peak < 2 * _SETTLED * response.peak / trial.share:
            continue
        if settling := _settling_time(moved):
            settlings.append(settling)
        else:
            travels.append(_time_to(moved, _TRAVEL * _room(monitor, node)))
    if travels:
        horizon = math.sqrt(min(travels) * max(travels + settlings))
        reason = "By then the sensors should have moved over a good part of their range."
    elif settlings:
        horizon, reason = max(settlings), "By then the sensors have settled."
    else:
        return None
    tried = monitor.interval * (monitor.samples - 1)
    horizon = max(horizon, _SHORTEST * tried, _PULSES * monitor.rig.width)

    shares = dict.fromkeys(monitor.actuated, 1.0)
    for trial, node, response in answered:
        if response.clipped:  # even the gentle shot was too much for this sensor
            shares[trial.actuator] = min(shares[trial.actuator], trial.share / 2)
        elif limit := campaign.limit(node):
            room = _HEADROOM * min(filter(None, (-limit[0], limit[1])))
            safe = trial.share * room / _peak_until(response, horizon)
            shares[trial.actuator] = min(shares[trial.actuator], safe)
    amplitudes = {node: campaign.amplitude(node) for node in campaign.model.nodes}
    for node, share in shares.items():
        low, high = monitor.rig.ranges[node]
        amplitudes[node] = _rounded(share * low), _rounded(share * high)
    if lowered := [f'"{node}"' for node, share in shares.items() if share < 1]:
        reason += f" The amplitude of {', '.join(lowered)} is lower, to keep the sensors in range."
    spans = {node: amplitudes[node] for node in shares}
    pulse = None if monitor.stepping else monitor.rig.shortest_width(spans)
    interval = _rounded(horizon / (monitor.samples - 1))
    if interval < monitor.interval and not _can_sample(monitor, interval):
        interval = monitor.interval
    samples = min(max(math.floor(horizon / interval) + 1, 2), monitor.samples)
    return Proposal(amplitudes, pulse, interval, samples, reason)


def _can_sample(monitor: Monitor, interval: float) -> bool:
    try:
        monitor.fire({}, interval=interval)
    except InputError:
        return False
    return True


def _room(monitor: Monitor, node: str) -> float:
    """The size of the node's range. A step's amplitude is a rate, and says nothing of that."""
    ranges = [
        monitor.campaign.limit(node),
        None if monitor.stepping else monitor.campaign.amplitude(node),
    ]
    return min((max(map(abs, each)) for each in ranges if each), default=math.inf)


def _settling_time(moved: Response) -> float | None:
    """Half as long again as it takes to come near its final value, if it does."""
    away = np.flatnonzero(np.abs(moved.values - moved.values[-1]) > _SETTLED * moved.peak)
    near = float(moved.times[min(away[-1] + 1, len(moved.times) - 1) if len(away) else 0])
    return 1.5 * near if near < 0.7 * moved.times[-1] else None


def _growth(response: Response) -> float:
    """The power of time with which it grows at the end."""
    end = abs(response.values[-1])
    half = abs(np.interp(response.times[-1] / 2, response.times, response.values))
    return float(np.clip(np.log2(end / half), 0, 6)) if end and half else 1.0


def _time_to(moved: Response, size: float) -> float:
    end = float(moved.times[-1])
    if math.isinf(size):
        return end
    if moved.peak >= size:
        reached = np.maximum.accumulate(np.abs(moved.values))
        return float(np.interp(size, [0, *reached], [0, *moved.times]))
    return end * min((size / moved.peak) ** (1 / max(_growth(moved), 1)), _LONGEST)


def _peak_until(response: Response, horizon: float) -> float:
    if horizon > response.times[-1]:
        return response.peak * float(horizon / response.times[-1]) ** _growth(response)
    reached = np.maximum.accumulate(np.abs(response.values))
    return float(np.interp(horizon, response.times, reached)) or response.peak


def _rounded(value: float) -> float:
    """To two digits, towards zero."""
    if not value:
        return 0.0
    exponent = math.floor(math.log10(abs(value))) - 1
    return float(f"{math.trunc(value / 10.0**exponent * (1 + 1e-9))}e{exponent}")
