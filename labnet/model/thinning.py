"""Less data that says nearly the same, for fits that must be quick."""

from dataclasses import replace

import numpy as np

from labnet.model.shot import Shot, Trace
from labnet.model.waveform import coarsened


def condense(shot: Shot, most_samples: int) -> Shot:
    """The shot with runs of samples, and of input levels, replaced by their means."""
    traces = {node: _condensed(trace, most_samples) for node, trace in shot.traces.items()}
    return replace(coarsened(shot, most_samples), traces=traces)


def _condensed(trace: Trace, most: int) -> Trace:
    if len(trace.times) <= most:
        return trace
    # From just after t = 0, so that no aperture reaches back across an impulse.
    first = min(int(np.searchsorted(trace.times, 0.0, "right")), len(trace.times) - most)
    times, values = trace.times[first:], np.where(trace.usable, trace.values, np.nan)[first:]
    run = -(-len(times) // most)
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    means = values[: len(times) // run * run].reshape(-1, run).mean(axis=1)
    even = np.ptp(np.diff(times)) < 0.01 * step if len(times) > 1 else False
    if not even or np.isfinite(means).mean() < np.isfinite(values).mean() / 2:
        return Trace(times[::run].copy(), values[::run].copy(), trace.aperture)
    # The one aperture whose second moment is that of the whole run.
    aperture = float(np.sqrt((run**2 - 1) * step**2 + trace.aperture**2))
    return Trace(times[: len(means) * run].reshape(-1, run).mean(axis=1), means, aperture)
