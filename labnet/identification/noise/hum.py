"""Looking for hum: one frequency at which every shot's residuals have power, in any phase."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from labnet.identification.likelihood.observations import Observations
from labnet.model.shot import Floats

_MAINS = 2 * np.pi * np.array([50.0, 60.0, 100.0, 120.0, 150.0, 180.0])
_PADDING = 4


def strongest_line(
    data: Observations, whitened: Floats, known: Sequence[float]
) -> tuple[float, float]:
    """Its frequency in radians a second, and the chance that white noise would give such a peak.

    Even sampling cannot tell a frequency from its aliases, so a mains frequency is preferred.
    """
    present, gaps = data.counts > 3, np.diff(data.times)[data.ranks()[1:] > 0]
    if not present.any() or not (interval := float(np.median(gaps))) > 0:
        return 0.0, 1.0
    whitened = whitened / (np.sqrt(np.mean(whitened**2)) or 1.0)
    longest, counts = int(data.counts.max()), data.counts[present, None]
    firsts = data.by_sample(data.by_trace(data.times, np.minimum))
    slots = np.rint((data.times - firsts) / interval).astype(np.intp)
    inside = data.by_sample(present) & (slots < 2 * longest)
    table = np.zeros((present.sum(), slots[inside].max() + 1))
    table[data.by_sample(present.cumsum().reshape(present.shape) - 1)[inside], slots[inside]] = (
        whitened[inside]
    )
    size = _PADDING * table.shape[1]
    spectra = np.fft.rfft(table, size)
    powers = np.mean((spectra.real**2 + spectra.imag**2) / counts, axis=0)
    frequencies = 2 * np.pi * np.fft.rfftfreq(size, interval)
    resolution = 2 * np.pi / (interval * table.shape[1])

    def apart(frequency: float) -> Floats:
        return np.abs(
            frequencies
            - abs((frequency + np.pi / interval) % (2 * np.pi / interval) - np.pi / interval)
        )

    # Under a period in a shot is a drift, which other sources describe.
    for taken in (0.0, *known):
        powers[apart(taken) < resolution] = 0.0
    peak = int(powers.argmax())
    frequency, power = frequencies[peak], powers[peak]
    is_even = np.ptp(data.times - firsts - slots * interval) < 1e-4
    for mains in _MAINS[
        [all(abs(mains - taken) > resolution for taken in known) for mains in _MAINS]
    ]:
        at = apart(mains).argmin()
        direct = powers[at]
        if not is_even:
            parts = (
                data.by_trace(whitened * wave(mains * data.times))[present]
                for wave in (np.cos, np.sin)
            )
            direct = np.mean(sum(part**2 for part in parts) / counts[:, 0]) * bool(powers[at])
        if direct > 0.97 * power:
            frequency, power = mains, direct
            break
    freedom = len(counts)  # as at the Nyquist frequency; elsewhere it is twice as many
    return float(frequency), float(chdtrc(freedom, freedom * power) * longest)
