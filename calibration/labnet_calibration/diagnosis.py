"""Finds what is wrong with the wiring, from the shape of the response and without a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np

from labnet.errors import RigError
from labnet.model.shot import Floats, Shot
from labnet.rig.rig import PROBE
from labnet_calibration.node_fit import scatter
from labnet_calibration.recording import Readings, Recording

LEAST_GAIN = 0.05  # less is crosstalk into a dead channel, or a wrong scale
_WIDEN = "Widen its range, check its scale, or lower experiment.amplitude."


def channel_name(channel: str) -> str:
    return "The probe" if channel == PROBE else f"The sensor on node {channel}"


def clipping_level(shots: Sequence[Shot], channel: str) -> float | None:
    """The smallest reading that the channel reported as clipped: infinite if it gave no number."""
    clipped = np.concatenate(
        [(trace := shot.traces[channel]).values[trace.flags.get("clipped", [])] for shot in shots]
    )
    return (
        float(np.nan_to_num(np.abs(clipped), nan=np.inf, posinf=np.inf).min())
        if len(clipped)
        else None
    )


def refuse_clipping(shots: Sequence[Shot], channel: str) -> None:
    if (level := clipping_level(shots, channel)) is not None:
        where = f" at {level:.3g}" if level < 1e30 else ""
        raise RigError(f"{channel_name(channel)} is saturated: it clips{where}. {_WIDEN}")


def onset_gain(recording: Recording, least: float = LEAST_GAIN) -> float | None:
    """The gain, roughly, if the probe follows the source at once, as only the source itself does.

    A node downstream answers too, but integrates the source: its share of the drive starts at zero.
    """
    readings = recording.readings(PROBE)
    alike = recording.held[readings.shot] == recording.held[0]
    times = np.unique(readings.times[alike & (readings.shot == readings.shot[0])])
    middle = recording.start + recording.width / 2 * ~recording.held
    since, given = readings.times - middle[readings.shot], recording.given(readings)
    # Shorten the stretch for as long as that helps a parabola to follow it.
    onset = None
    for halvings in range(1, 7):
        early = alike & (
            readings.times <= times[min(max(len(times) >> halvings, 5), len(times) - 1)]
        )
        shorter = _onset(since[early], given[early], readings.values[early])
        if onset and shorter.scatter > 0.6 * onset.scatter:
            break
        onset = shorter
    assert onset
    is_clear = onset.share > 0.3 and abs(onset.gain) > max(3.5 * onset.stderr, least)
    return onset.gain if is_clear else None


class _Onset(NamedTuple):
    gain: float
    stderr: float
    share: float  # of the response that is there at once
    scatter: float


def _onset(since: Floats, given: Floats, values: Floats) -> _Onset:
    powers = np.vander(since / since.max(), 3, increasing=True)
    design = np.hstack([powers * given[:, None], powers])
    solver = np.linalg.pinv(design)
    gain, *_ = fitted = solver @ values
    spread = float(np.std(values - design @ fitted, ddof=6))
    share = (
        abs(gain) * np.linalg.norm(given) / (np.linalg.norm(design[:, :3] @ fitted[:3]) + 1e-300)
    )
    return _Onset(float(gain), spread * float(np.linalg.norm(solver[0])), float(share), spread)


def responds(recording: Recording, channel: str) -> bool:
    """Whether the channel differs between shots by more than noise and crosstalk would make it."""
    traces = [shot.traces[channel].values for shot in recording.shots]
    length = min(map(len, traces))
    table = np.nan_to_num([values[:length] for values in traces])
    table -= table.mean(axis=0)
    noise = np.std(np.diff(table, 2)) / np.sqrt(6 * length)
    return bool(np.std(table.mean(axis=1)) > max(3 * noise, 1e-3 * np.abs(recording.area).max()))


@dataclass(frozen=True)
class Examiner:
    """Raises RigError, with the cause, unless the probe and the sensor really read this node."""

    graph: nx.DiGraph
    node: str
    actuated: Sequence[str]
    sensors: Sequence[str]
    nudge: Callable[[str], Recording]  # fires gentle shots at a node

    def check_probe(self, recording: Recording) -> None:
        node, source = self.node, recording.source
        refuse_clipping(recording.shots, PROBE)
        follows, moves = onset_gain(recording) is not None, responds(recording, PROBE)
        if follows and source != node:
            raise self._misplaced(source)
        if follows or (moves and source != node):
            return
        self.look_for_probe(recording)
        reached = nx.descendants(self.graph, source) | {source}
        sensors = [sensor for sensor in self.sensors if sensor in reached]
        witness = next((sensor for sensor in sensors if responds(recording, sensor)), None)
        if moves and (gain := onset_gain(recording, least=0.0)):
            raise RigError(
                f"The actuator of node {node} is dead, or the probe is: it sees only {gain:.2g} of "
                "each command. Check the cable, channel and scale of both."
            )
        if moves and witness:
            raise RigError(
                "The probe is on the wrong node, or is loose: it moves, but does not follow the "
                f"drive of node {node}. Clip it onto node {node}."
            )
        if witness:
            raise RigError(
                f"The probe's channel is dead, or it is not on node {node}: it shows no response "
                f"while the sensor on node {witness} does. Check its clip, cable and channel."
            )
        if source != node:
            raise RigError(
                f"Neither the probe nor a sensor responds when node {source} drives node {node}: "
                f'the edge "{source} -> {node}" is dead or too weak. Check it, or skip this step.'
            )
        raise RigError(
            f"The actuator of node {node} is dead{'' if sensors else ', or the probe is'}: nothing "
            "responds to it. Check its cable, channel and scale, the probe's clip, and that the "
            "reset lets go."
        )

    def check_sensor(self, recording: Recording) -> None:
        node = self.node
        refuse_clipping(recording.shots, node)
        if not responds(recording, node):
            stuck = np.mean(recording.readings(node).values)
            raise RigError(
                f"The sensor on node {node} is dead: it stays at {stuck:.3g} while the probe sees "
                "the node move. Check its cable and channel, and that it is not saturated."
            )
        if _agrees_with_probe(recording, node):
            return
        for channel in (node, PROBE):
            if (level := flat_top(recording.readings(channel))) is not None:
                raise RigError(
                    f"{channel_name(channel)} is saturated: it flattens at {level:.3g} while node "
                    f"{node} goes on. {_WIDEN}"
                )
        self.look_for_probe(recording)
        raise RigError(
            f"The probe and the sensor on node {node} do not agree: one of them is on the wrong "
            f"node, or is saturated. Check that both are on node {node}."
        )

    def look_for_probe(self, recording: Recording) -> None:
        """Raise if the probe reads what another node's sensor does, or follows another actuator."""
        others = [node for node in self.actuated if node != self.node]
        for sensor in self.sensors:
            is_alive = responds(recording, sensor) and responds(recording, PROBE)
            if sensor != self.node and is_alive and _agrees_with_probe(recording, sensor):
                if sensor not in others:
                    raise self._misplaced(sensor)
                others.insert(0, sensor)
        for node in dict.fromkeys(others):
            if onset_gain(self.nudge(node)) is not None:
                raise self._misplaced(node)

    def _misplaced(self, found: str) -> RigError:
        return RigError(
            f"The probe is on the wrong node: it follows node {found}, not node {self.node}. Clip "
            f"it onto node {self.node}. If it is there, check the channels under [devices]."
        )


def flat_top(readings: Readings) -> float | None:
    """The level at which several shots stop short, if there is one."""
    noise = 0.6 * np.median(np.abs(np.diff(readings.values, 2)))  # a robust standard deviation
    margin = 5 * noise + 0.01 * np.ptp(readings.values)
    for level in (readings.values.max(), readings.values.min()):
        near = np.abs(readings.values - level) < margin
        if len(np.unique(readings.shot[near])) >= 3 and abs(level) > 10 * margin:
            return float(level)
    return None


def _agrees_with_probe(recording: Recording, sensor: str) -> bool:
    """Whether the two read the same, but for a gain, an offset, a latency and their noise."""
    ours, theirs = recording.readings(sensor), recording.readings(PROBE)
    columns: list[Floats] = []
    for shot in np.unique(ours.shot):
        mine = theirs.shot == shot
        if mine.sum() < 3:
            return False
        curve = np.polynomial.Polynomial.fit(theirs.times[mine], theirs.values[mine], 2)
        times = ours.times[ours.shot == shot]
        values = np.interp(times, theirs.times[mine], theirs.values[mine])
        columns.append(np.column_stack([values, curve.deriv()(times), np.ones_like(times)]))
    design = np.vstack(columns)
    residuals = ours.values - design @ np.linalg.lstsq(design, ours.values)[0]
    allowed = 2 * scatter(ours, residuals, 4) + 0.02 * np.std(ours.values)
    return bool(np.std(residuals) < allowed)
