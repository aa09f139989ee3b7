"""Gentle test shots of each actuator, and what each sensor made of them.

A response is the difference from shots that drive nothing, so offsets and drift cancel. It counts
only if it stands clear of those shots' scatter, twice, with the same sign.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from labnet.model.shot import Floats, Shot
from labnet.rig.monitor.session import Monitor

# Shares of the amplitude, and multiples of the horizon, that are tried until every sensor answers.
_RUNGS = ((0.1, 1), (0.3, 1), (0.15, 3))
_QUIET_SHOTS, _REPEATS = 4, 2
_BLOCKS = 16  # a trace is averaged in this many
_MOST_SAMPLES = 400
_SIGMAS = 5.0
_ROUNDING = 1e-9  # of the drive: all that a noiseless simulation has for noise
_ENOUGH = 0.25  # of a limit; no larger shot follows one that used so much


@dataclass(frozen=True, eq=False)
class Response:
    times: Floats
    values: Floats  # in the node's units, as far as the calibration knows them
    sign: int  # at the onset, and 1 if that is the drive's own sign. 0: it did not answer
    clipped: bool

    @property
    def peak(self) -> float:
        return float(np.abs(self.values).max())


@dataclass(frozen=True, eq=False)
class Trial:
    actuator: str
    amount: float
    share: float  # of the actuator's range
    responses: Mapping[str, Response]  # by sensor
    shot: Shot


def try_actuators(monitor: Monitor, on_trial: Callable[[str], None]) -> list[Trial]:
    """`on_trial` is told of each actuator before it is fired."""
    quiet: dict[int, list[Shot]] = {}  # by the multiple of the horizon
    samples = min(monitor.samples, _MOST_SAMPLES)
    interval = monitor.interval * (monitor.samples - 1) / (samples - 1)

    def fire(amounts: Mapping[str, float], longer: int, count: int) -> list[Shot]:
        spacing = longer * interval
        return [monitor.fire(amounts, interval=spacing, samples=samples) for _ in range(count)]

    trials, network = [], monitor.campaign.model
    for actuator in monitor.actuated:
        on_trial(actuator)
        reached = {actuator, *nx.descendants(network.graph, actuator)} & {*network.measured}
        low, high = monitor.rig.ranges[actuator]
        for share, longer in _RUNGS:
            amount = share * (high if high >= -low else low)
            if longer not in quiet:
                quiet[longer] = fire({}, longer, _QUIET_SHOTS)
            shots = fire({actuator: amount}, longer, _REPEATS)
            responses = {
                node: _response(monitor, node, amount, shots, quiet[longer])
                for node in network.measured
            }
            if all(responses[node].sign for node in reached) or _is_enough(monitor, responses):
                break
        trials.append(Trial(actuator, amount, share, responses, shots[-1]))
    return trials


def _is_enough(monitor: Monitor, responses: Mapping[str, Response]) -> bool:
    for node, response in responses.items():
        low, high = monitor.campaign.limit(node) or (-np.inf, np.inf)
        if response.clipped or response.peak > _ENOUGH * min(filter(None, (-low, high))):
            return True
    return False


def _response(
    monitor: Monitor, node: str, amount: float, driven: Sequence[Shot], quiet: Sequence[Shot]
) -> Response:
    traces = [shot.traces[node] for shot in driven]
    times = traces[0].times[traces[0].times >= 0]
    starts = np.linspace(0, len(times), min(_BLOCKS, len(times)), endpoint=False).astype(np.intp)
    counts = np.diff([*starts, len(times)])

    def blocks(shot: Shot) -> Floats:
        trace = shot.traces[node]
        present = np.isfinite(trace.values)
        if not present.any():
            return np.zeros(len(starts))
        values = np.interp(times, trace.times[present], trace.values[present])
        return np.add.reduceat(values, starts) / counts

    rest = np.array([blocks(shot) for shot in quiet])
    scatter = rest.var(axis=0, ddof=1)  # it grows along a shot if resets vary
    sigma = np.sqrt(np.maximum(scatter, scatter.mean()) * (1 + 1 / len(quiet)))
    moves = np.array([blocks(shot) for shot in driven]) - rest.mean(axis=0)
    known = monitor.calibration and monitor.calibration.sensors.get(node)
    gain = known.gain.value if known and known.gain else 1.0
    threshold = _SIGMAS * sigma + _ROUNDING * abs(amount)
    clear = np.flatnonzero((moves > threshold).all(axis=0) | (moves < -threshold).all(axis=0))
    values = moves.mean(axis=0) / gain
    sign = int(np.sign(values[clear[0]] * amount)) if len(clear) else 0
    clipped = any("clipped" in trace.flags for trace in traces)
    return Response(np.add.reduceat(times, starts) / counts, values, sign, clipped)
