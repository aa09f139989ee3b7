"""Single bad samples: spikes, dropouts, and the number that an instrument gives for overload."""

import numpy as np

from labnet.identification.likelihood.observations import Observations
from labnet.model.shot import Floats, Mask

# Times the residuals around it. A spike hides by bending the fit towards itself, so a little makes
# a sample suspect. It is then held out, and stays out only if it stands far from that fit.
_SUSPECT, _SPIKE = 3.0, 12.0
_OVERLOAD = 9e37  # SCPI reads 9.9e37 for infinity, and 9.91e37 for not a number
_NEIGHBOURS = np.r_[-10:0, 1:11]
_STEEP_END = 1e3  # a fast decay's first sample is true, though nothing else can predict it
_FEW_SAMPLES = 40  # too few to tell the noise well, or whether it grows with the signal
_LEAST_FREEDOM = 6
_MANY = 1000


def overloads(data: Observations) -> Mask:
    return np.abs(data.values) > _OVERLOAD


def dwarfing(data: Observations, sizes: Floats) -> Mask:
    """The readings that dwarf their neighbours, and so would lead a search astray."""
    return _isolated(data, data.values, _SPIKE, sizes, _STEEP_END)


def suspects(data: Observations, residuals: Floats, least: Floats) -> Mask:
    """The samples to hold out. `least` is the least noise to assume, by sensor."""
    noise, counts = _robust_noise(data, residuals, least), data.counts.sum(axis=0)
    # Among many samples, noise alone reaches further.
    reach = np.maximum(np.sqrt(2 * np.log(1 + counts)) + 1, _SUSPECT) * (counts > 100)
    found = _isolated(data, residuals, _SUSPECT, np.maximum(reach / _SUSPECT, 1) * noise)
    worst = int(np.argmax(sizes := np.abs(residuals) / data.by_sample(noise * (1 + reach))))
    found[worst] |= sizes[worst] > _SUSPECT
    return found & data.by_sample(counts >= 2 * _LEAST_FREEDOM)


def spikes(data: Observations, residuals: Floats, least: Floats, freedom: Floats) -> Mask:
    """The samples that stand far out. `freedom` is what the fit left of each sensor's."""
    scarcity = np.maximum(_FEW_SAMPLES / np.maximum(data.counts.sum(axis=0), 1), 1)
    found = _isolated(data, residuals, _SPIKE * scarcity, _robust_noise(data, residuals, least))
    if found.any():  # of few samples, a large one may be 2% noisy without the others showing it
        share = data.by_sample(0.02 * _SPIKE * scarcity * (scarcity > 1))
        found &= np.abs(residuals) > share * np.abs(data.values - residuals)
        found &= data.by_sample(freedom >= _LEAST_FREEDOM)
    return found


def _robust_noise(data: Observations, residuals: Floats, least: Floats) -> Floats:
    every = 1 + len(data) // 20_000
    sensors, sizes = data.by_sample(np.arange(len(least)))[::every], np.abs(residuals[::every])
    medians = [
        np.median(part) if len(part := sizes[sensors == at]) else 0 for at in range(len(least))
    ]
    return np.fmax(1.48 * np.array(medians), least)


def _isolated(
    data: Observations, values: Floats, factor: Floats | float, least: Floats, at_ends: float = 1.0
) -> Mask:
    """Where a value exceeds both `least` and most of its neighbours by the factor, by sensor."""
    sizes, factors = np.abs(values), np.broadcast_to(factor, least.shape)
    found = sizes > data.by_sample(factors * least)
    if found.sum() > _MANY:  # most are then merely large, with no small sample near them
        nearest = sizes.copy()
        for step in range(1, 5):  # more of the neighbours than can lie above the level below
            np.fmin(nearest[step:], sizes[:-step], out=nearest[step:])
            np.fmin(nearest[:-step], sizes[step:], out=nearest[:-step])
        found &= sizes > factors.min() * nearest
    for large in np.array_split(np.flatnonzero(found), 1 + len(data) // 100_000):
        trace = np.searchsorted(data.bounds, large, "right") - 1
        near = large[:, None] + _NEIGHBOURS
        same = (near >= data.bounds[trace, None]) & (near < data.bounds[trace + 1, None])
        around = sizes[near * same]
        level = np.sort(np.where(same, around, np.inf), axis=1)
        level = level[np.arange(len(large)), (0.7 * (same.sum(axis=1) - 1)).astype(int)]
        # A trace may rise steeply to one end, where a true spike still leaps from the next sample.
        adjacent = (around * same)[:, abs(_NEIGHBOURS) == 1].max(axis=1)
        at_end = ~same[:, abs(_NEIGHBOURS) == 3].all(axis=1)
        level = np.where(at_end, np.maximum(level, at_ends * adjacent), level)
        found[large] = sizes[large] > factors[trace % len(least)] * level
    return found
