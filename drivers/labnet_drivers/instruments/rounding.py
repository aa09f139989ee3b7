"""The level behind a block of rounded points, where the noise is too small to dither them.

With noise of half a step or more, the points' mean is the level. With less, the mean clings to the
nearest code: at a quarter of a step it is off by up to a tenth of one, however many points there
are, and by the same amount in neighbouring samples, which a fit takes for a wrong model. That pull
is a known function of the noise (Widrow's quantisation theory), so it can be undone.
"""

import numpy as np
from numpy.typing import NDArray

from labnet.model.shot import Floats

# All in steps of the converter.
_NOISES = np.linspace(0.12, 0.6, 49)  # below these, the points say too little to correct further
_USUAL_NOISE = 0.25  # assumed where the signal crosses too few codes to show it
_LEAST_SWEEP = 2.0
_HARMONICS = np.arange(1, 7)[:, None]


def levels(blocks: NDArray[np.uint8], duty: float) -> Floats:
    """The mean level of each row of codes. A row lasts `duty` of the time from one to the next."""
    means = blocks.mean(axis=1)
    if blocks.shape[1] < 2:
        return means
    travel = np.abs(np.gradient(means)) * duty if len(means) > 1 else np.zeros(1)
    noise = _noise(blocks, means)
    if noise >= _NOISES[-1]:
        return means
    k = _HARMONICS
    # A signal that moves within a block dithers itself.
    pull = (-1.0) ** k / (np.pi * k) * np.exp(-2 * (np.pi * k * noise) ** 2) * np.sinc(k * travel)
    found = means.copy()
    for halving in range(2, 24):  # the expected mean rises with the level, so bisect
        expected = found + (pull * np.sin(2 * np.pi * k * found)).sum(axis=0)
        found += np.sign(np.round(means - expected, 9)) * 0.5**halving
    return found


def _noise(blocks: NDArray[np.uint8], means: Floats) -> float:
    """From how much neighbouring points differ, which depends on where between codes they lie."""
    flicker = (np.diff(blocks.astype(np.float32), axis=1) ** 2).mean(axis=1) / 2
    if np.ptp(means) < _LEAST_SWEEP:
        return float(np.sqrt(max(flicker.mean() - 1 / 12, _USUAL_NOISE**2)))
    # Weighted by its speed, a sweep spends equal time at every place between two codes. The speed
    # is a smooth curve's, since the means themselves hurry from one code to the next.
    order = np.arange(len(means))
    curve = np.polynomial.Chebyshev.fit(order, means, min(len(means) - 1, 4))
    seen = np.average(flicker, weights=np.minimum(np.abs(curve.deriv()(order)), 1) + 1e-9)
    shared = np.exp(-((2 * np.pi * _HARMONICS * _NOISES) ** 2)) / (2 * (np.pi * _HARMONICS) ** 2)
    return float(np.interp(seen, _NOISES**2 + 1 / 12 - shared.sum(axis=0), _NOISES))
