"""Whole shots that the others contradict."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.survey import SensorSurvey, last_digit
from labnet.model.shot import Floats, Indices, Mask, Shot
from labnet.model.waveform import excited_nodes

LEAST_SHOTS = 8  # for a majority to tell which shot is wrong
_FALSE_ALARMS = 1e-3  # the chance that a run without outliers is said to have one
_MOST_OUTLIERS = 0.3  # more than this share of like shots is a wrong model, not a glitch


def having_peers(shots: Sequence[Shot], kinds: Indices) -> Mask:
    """Whether enough shots excite each of a shot's nodes for the others to contradict it."""
    _, firsts, counts = np.unique(kinds, return_index=True, return_counts=True)
    patterns, uses = [excited_nodes(shots[row]) for row in firsts.tolist()], Counter[str]()
    for nodes, count in zip(patterns, counts.tolist(), strict=True):
        uses.update(dict.fromkeys(nodes, count))
    return np.array([all(uses[node] >= LEAST_SHOTS for node in nodes) for nodes in patterns])[kinds]


def outliers_among(chi_squares: Floats, counts: Floats, kinds: Indices) -> Mask:
    """The shots that fit far worse than noise allows, and than the others of their kind."""
    present = counts > 0
    outliers = np.zeros(len(counts), dtype=bool)
    if present.sum() < LEAST_SHOTS:
        return outliers
    variance = 2 / (9 * np.maximum(counts, 1))
    ratios = np.nan_to_num(chi_squares / np.maximum(counts, 1), nan=1e300, posinf=1e300)
    scores = (np.cbrt(ratios) - 1 + variance) / np.sqrt(variance)  # normal, by Wilson and Hilferty
    threshold = -ndtri(_FALSE_ALARMS / present.sum())
    if scores[present].max() < threshold:
        return outliers
    kinds = np.where(np.bincount(kinds, present)[kinds] < LEAST_SHOTS, -1, kinds)
    for kind in np.unique(kinds[present]):
        members = present & (kinds == kind)
        peers = scores[members if members.sum() >= LEAST_SHOTS else present]
        centre = np.median(peers)
        # The lower half gives the spread, since outliers crowd the upper one.
        spread = max(1.0, 1.48 * (centre - np.quantile(peers, 0.25)))
        found = members & (scores > max(centre, 0) + threshold * spread)
        outliers |= found & (found.sum() <= _MOST_OUTLIERS * len(peers))
    return outliers


def own_variances(data: Observations, residuals: Floats, surveys: Sequence[SensorSurvey]) -> Floats:
    """By trace, the variance that its size explains, where rounding or noise grows with it."""
    counts = np.maximum(data.counts, 1)
    signal, variances = data.by_trace(data.values**2) / counts, np.zeros(counts.shape)
    # A misfit is smooth, so differences show the noise alone.
    steps = np.diff(residuals, 2, prepend=0.0, append=0.0) ** 2 / 6
    steps[data.bounds[:-1][data.counts.ravel() > 0]] = steps[data.bounds[1:] - 1] = 0.0
    rough, whole = (
        data.by_trace(steps) / np.maximum(counts - 2, 1),
        data.by_trace(residuals**2) / counts,
    )
    for sensor, survey in enumerate(surveys):
        variances[:, sensor] = survey.quantum**2 / 12
        if survey.digits:
            steps = data.by_trace(last_digit(data.values, survey.digits) ** 2) / counts
            variances[:, sensor] = steps[:, sensor] / 12
        rows = np.flatnonzero(data.counts[:, sensor] > 2)
        rows, third = rows[np.argsort(signal[rows, sensor])], len(rows) // 3
        small, large = rough[rows[:third], sensor], rough[rows[-third:], sensor]
        is_rough = third > 2 and np.median(large) > 0.3 * np.median(whole[rows[-third:], sensor])
        if is_rough and np.median(large) > 5 * np.median(small):
            share = np.median(large / signal[rows[-third:], sensor])
            variances[:, sensor] = np.fmax(variances[:, sensor], share * signal[:, sensor])
    return variances
