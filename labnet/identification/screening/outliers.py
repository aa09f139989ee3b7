"""Whole shots that the others contradict."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy.special import ndtri

from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.survey import SensorSurvey, last_digit
from labnet.model.shot import Floats, Indices, Mask, Shot
from labnet.model.waveform import excited_nodes

LEAST_SHOTS = 8  # for a majority to tell which shot is wrong
_FALSE_ALARMS = 1e-3  # the chance that a run without outliers is said to have one
_MOST_OUTLIERS = 0.3  # more than this share of like shots is a wrong model, not a glitch


def pooled(kinds: Indices, present: Mask) -> list[Indices]:
    """The rows of each kind of shot, with all the rare kinds as one."""
    kinds = np.where(np.bincount(kinds, present)[kinds] < LEAST_SHOTS, -1, kinds)
    return [np.flatnonzero(present & (kinds == kind)) for kind in np.unique(kinds[present])]


def having_peers(shots: Sequence[Shot]) -> Mask:
    """Whether enough shots excite each of a shot's nodes for the others to contradict it."""
    patterns = list(map(excited_nodes, shots))
    rare = {node for node, uses in Counter(chain(*patterns)).items() if uses < LEAST_SHOTS}
    return np.array([rare.isdisjoint(nodes) for nodes in patterns])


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
    for rows in pooled(kinds, present):
        peers = scores[rows if len(rows) >= LEAST_SHOTS else present]
        centre = np.median(peers)
        # The lower half gives the spread, since outliers crowd the upper one.
        spread = max(1.0, 1.48 * (centre - np.quantile(peers, 0.25)))
        found = rows[scores[rows] > max(centre, 0) + threshold * spread]
        outliers[found] = len(found) <= _MOST_OUTLIERS * len(peers)
    return outliers


def own_variances(data: Observations, residuals: Floats, surveys: Sequence[SensorSurvey]) -> Floats:
    """By trace, the variance that its size explains, where rounding or noise grows with it."""
    signal, whole = data.means(data.values**2), data.means(residuals**2)
    # A misfit is smooth, so differences show the noise alone.
    rough = data.means((residuals - np.roll(residuals, 1)) ** 2 / 2 * (data.ranks() > 0))
    variances = np.zeros(signal.shape)
    for sensor, survey in enumerate(surveys):
        steps = last_digit(data.values, survey.digits) if survey.digits else survey.quantum
        variances[:, sensor] = data.means(np.ones(len(data)) * steps**2)[:, sensor] / 12
        rows = np.flatnonzero(data.counts[:, sensor] > 2)
        rows, third = rows[np.argsort(signal[rows, sensor])], len(rows) // 3
        small, large = rough[rows[:third], sensor], rough[rows[-third:], sensor]
        is_rough = third > 2 and np.median(large) > 0.3 * np.median(whole[rows[-third:], sensor])
        if is_rough and np.median(large) > 5 * np.median(small):
            share = np.median(large / signal[rows[-third:], sensor])
            variances[:, sensor] = np.fmax(variances[:, sensor], share * signal[:, sensor])
    return variances
