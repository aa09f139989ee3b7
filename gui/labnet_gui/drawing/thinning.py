"""Cutting a line down to the points that a screen can show."""

import numpy as np

from labnet.model.shot import Floats, Range


def envelope(times: Floats, values: Floats, span: Range, columns: int) -> tuple[Floats, Floats]:
    """The samples within a span, cut down to each column's extremes, so that no spike is lost."""
    first, last = np.searchsorted(times, span)
    times, values = (array[max(first - 1, 0) : last + 1] for array in (times, values))
    if len(times) <= 2 * columns:
        return times, values
    starts = np.arange(columns) * len(times) // columns
    extremes = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    return np.repeat(times[starts], 2), np.column_stack(extremes).ravel()
