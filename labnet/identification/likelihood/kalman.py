"""Whitening noise that is correlated in time, by a Kalman filter, in time linear in the samples.

A trace's noise is independent noise of any size at each sample, plus a first-order autoregression,
which is what a low-pass filter makes of white noise. The samples need not be evenly spaced.
"""

import math

from labnet.model.shot import Floats, Indices
from labnet.simulate.kernel.entry import kept_on_disk


@kept_on_disk
def innovations(
    matrix: Floats,
    spreads: Floats,
    times: Floats,
    variances: Floats,
    bounds: Indices,
    correlated: Floats,
    memories: Floats,
    state: Floats,
) -> None:
    """Replace each column by its standardised innovations, and put their variances in `spreads`.

    `correlated` and `memories` are by sensor: a variance, and a correlation time. `state` is
    scratch, with a place for each column.
    """
    for trace in range(len(bounds) - 1):
        variance, memory = correlated[trace % len(correlated)], memories[trace % len(memories)]
        doubt, gap, decay = variance, 0.0, 1.0
        for column in range(len(state)):
            state[column] = 0.0
        for at in range(bounds[trace], bounds[trace + 1]):
            step = times[at] - times[at - 1] if at > bounds[trace] else 0.0
            if abs(step - gap) > 1e-9 * gap:
                gap, decay = step, math.exp(-step / memory)
            doubt = variance + decay * decay * (doubt - variance)
            spreads[at] = doubt + variances[at]
            gain, scale = doubt / spreads[at], 1 / math.sqrt(spreads[at])
            row = matrix[at]
            for column in range(len(state)):
                surprise = row[column] - decay * state[column]
                state[column] = decay * state[column] + gain * surprise
                row[column] = scale * surprise
            doubt = gain * variances[at]
