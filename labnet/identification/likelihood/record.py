"""Where a shot's record begins, which is where its unknown states belong."""

import math
from dataclasses import replace

import numpy as np

from labnet.model.network import Network
from labnet.model.shot import Shot

_LATE = 0.25  # of the record's own length


def from_its_record(shot: Shot, network: Network) -> Shot:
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
