"""Cheap signs that the noise is more than white. Without one, nothing more is looked for."""

import numpy as np
from scipy.special import chdtrc, ndtr

from labnet.identification.diagnostics.checks import Residuals
from labnet.identification.noise.hum import strongest_line
from labnet.identification.screening.outliers import LEAST_SHOTS

_CHANCE = 3e-3  # of each sign under white noise. A false one costs only time.
_MOST_SAMPLES = 500_000  # the search for noise that a sign leads to takes no more


def is_coloured(residuals: Residuals) -> bool:
    fit, data = residuals.fit, residuals.fit.problem.data
    telling = np.array([not residuals.at_resolution(at) for at in range(len(data.sensors))])
    if not telling.any():
        return False
    left = fit.residuals
    if len(data) > _MOST_SAMPLES:
        most = max(len(data.counts) * _MOST_SAMPLES // len(data), 2 * LEAST_SHOTS)
        kept = data.by_sample(data.spread(np.ones(len(data), dtype=bool), most)[:, None])
        data, left = data.only(kept), left[kept]
    whitened = left * data.by_sample(telling / fit.noise.levels)
    counts = data.counts.sum(axis=0)

    # Whether the larger readings have the larger residuals.
    sizes = np.log(np.abs(data.values - left) + data.by_sample(fit.noise.levels))
    scores = []
    for signal in (sizes, np.exp(2 * sizes)):
        signal = signal - data.by_sample(data.by_trace(signal).sum(axis=0) / np.maximum(counts, 1))
        rise, spread = (data.by_trace(x).sum(axis=0) for x in (signal * whitened**2, signal**2))
        scores += list(np.nan_to_num(rise / np.sqrt(2 * spread)))
    if residuals.shots < LEAST_SHOTS:
        return bool(ndtr(-max(scores)) < 10 * _CHANCE)

    scores += list(telling * residuals.correlation * np.sqrt(residuals.pairs))
    offsets = np.sum(data.by_trace(whitened) ** 2 / np.maximum(data.counts, 1), axis=0)
    freedom = fit.influence.dispersion_freedom
    chances = [
        ndtr(-max(scores)),
        np.nanmin(chdtrc(np.maximum(np.count_nonzero(data.counts, axis=0), 1), offsets)),
        chdtrc(freedom, freedom * max(fit.influence.dispersion, 0)),
        strongest_line(data, whitened, ())[1],
    ]
    return min(chances) < _CHANCE or fit.outliers.sum() > 1
