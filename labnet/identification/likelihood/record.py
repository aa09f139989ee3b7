"""What a shot's record leaves unknown: initial states, and lags."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labnet.model.imperfections import Imperfection
from labnet.model.network import Network
from labnet.model.shot import Mask, Shot
from labnet.model.waveform import Schedule

_LATE = 0.25  # of the record's own length


def own_unknowns(
    shots: Sequence[Shot], network: Network
) -> tuple[tuple[Imperfection, ...], Mask, Schedule]:
    """Those that any shot has; which shots have each; and the schedule with every lag at 0."""
    found: dict[Imperfection, list[int]] = defaultdict(list)
    shots = list(shots)
    for row, shot in enumerate(shots):
        for node, pulse in shot.pulses.items():
            if pulse.start != pulse.start and pulse.area:
                found[Imperfection("lag", node)].append(row)
                shots[row] = replace(
                    shots[row], pulses={**shots[row].pulses, node: replace(pulse, start=0.0)}
                )
            if pulse.area != pulse.area:
                found[Imperfection("initial", node)].append(row)
    own = tuple(sorted(found, key=lambda name: (name.kind, network.position[name.node])))
    has_own = np.zeros((len(shots), len(own)), dtype=bool)
    for column, name in enumerate(own):
        has_own[found[name], column] = True
    lags = np.array([kind == "lag" for kind, _ in own], dtype=bool)
    is_open = has_own[:, ~lags].any(axis=1) & ~has_own[:, lags].any(axis=1)
    for row in np.flatnonzero(is_open).tolist():
        shots[row] = _from_its_record(shots[row], network)
    schedule = Schedule.of(shots, network.nodes)
    # What came before an unknown state is not rest, so the shot begins with its first change.
    schedule.begins[is_open] = schedule.times[schedule.bounds[:-1][is_open]]
    return own, has_own, schedule


def _from_its_record(shot: Shot, network: Network) -> Shot:
    """The shot, with unknown states moved from t = 0 to the start of a record that begins late.

    A clock may start at 1790, or an hour into a log. A state at t = 0 would then have to be carried
    far to reach the samples, through inputs that nobody recorded.
    """
    unknown = {node for node, pulse in shot.pulses.items() if math.isnan(pulse.area)}
    times = [trace.times[trace.usable] for trace in shot.traces.values()]
    if not any(map(len, times)):
        return shot
    sampled = np.unique(np.concatenate(times))
    inputs = [held.times[0] for held in shot.inputs.values() if len(held.times)]
    first = float(min([sampled[0], *inputs]))
    is_late = first > max(_LATE * np.ptp(sampled), 3 * np.diff(sampled).max(initial=0))
    # The move must change nothing but the meaning of the unknowns: so until then nothing else may
    # happen, and no node that they move may be one that is known to start at rest.
    others = [pulse for node, pulse in shot.pulses.items() if node not in unknown and pulse.area]
    others += [dose for doses in shot.doses.values() for dose in doses]
    moved = {node for node, above in network.upstream.items() if not unknown.isdisjoint(above)}
    is_free = moved == unknown and all(pulse.start >= first for pulse in others)
    if not (is_free and (is_late or inputs)) or any(shot.pulses[node].start for node in unknown):
        return shot
    late = {node: replace(shot.pulses[node], start=max(first, 0.0)) for node in unknown}
    return replace(shot, pulses={**shot.pulses, **late})
