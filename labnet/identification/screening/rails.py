"""Sensors that stop at the end of their range, in recordings that do not say so."""

from collections.abc import Sequence

import numpy as np

from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.survey import SensorSurvey, step_between
from labnet.model.shot import Floats, Mask, Range

_LEAST_RUN = 4
_NEAR_LEVELS = 8


def at_rails(data: Observations, surveys: Sequence[SensorSurvey]) -> Mask:
    """A noisy sensor that repeats its most extreme reading exactly has stopped measuring there."""
    found = np.zeros(len(data), dtype=bool)
    for sensor, survey in enumerate(surveys):
        if not survey.scatter or survey.scatter.sigma < max(survey.quantum, 1e-6 * survey.size):
            continue
        is_its = data.of_sensor(sensor)
        values = data.values[is_its]
        for side, peak in enumerate((values.min(), values.max())):
            at = np.flatnonzero(is_its & (data.values == peak))
            last, first = at[_LEAST_RUN - 1 :], at[: 1 - _LEAST_RUN]
            dwells = (last - first == _LEAST_RUN - 1) & (data.positions[last] >= _LEAST_RUN - 1)
            if not (peak and dwells.any()):  # zero is where a computed record rests, exactly flat
                continue
            levels, counts = np.unique(values, return_counts=True)
            near = slice(-_NEAR_LEVELS, None) if side else slice(_NEAR_LEVELS)
            # Rounding flattens a quiet peak, and a logger that outruns its sensor repeats them all.
            piled = counts[-side] > 2 * np.median(counts[near])
            found[at] = piled and survey.scatter.sigma > step_between(levels[near])
    return found


def passed(data: Observations, railed: Mask, residuals: Floats, noise: Floats) -> Mask:
    """Those of the rails that the model goes past. At the others the node itself has settled."""
    squares = data.by_trace(np.where(railed, residuals, 0) ** 2).sum(axis=0)
    settled = squares < data.by_trace(railed).sum(axis=0) * (2 * noise) ** 2
    return railed & data.by_sample(~settled)


def levels(data: Observations, railed: Mask) -> dict[str, Range]:
    """By sensor, where its readings stop."""
    rails = {}
    for sensor in np.unique(data.places(railed)[1]).tolist():
        ends, inside = (data.values[data.of_sensor(sensor) & at] for at in (railed, ~railed))
        low, high = float(ends.min()), float(ends.max())
        rails[data.sensors[sensor]] = (
            low if low < inside[0] else -np.inf,
            high if high > inside[0] else np.inf,
        )
    return rails
