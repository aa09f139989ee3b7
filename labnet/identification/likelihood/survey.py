"""Each sensor's noise as the samples show it without any model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labnet.identification.likelihood.observations import Observations
from labnet.model.shot import Floats, Shot
from labnet.model.waveform import Change, Waveform, excited_nodes

_MOST_TRACES = 200
_MOST_SAMPLES = 10_000
_LEAST_WIDTH = 200
_HIGHEST_ORDER = 7
_LEAST_COUNT = 20
_MOST_DIGITS = 10


class NoiseLevel(NamedTuple):
    sigma: float
    uncertainty: float  # relative
    source: str


class SensorSurvey(NamedTuple):
    size: float  # of a large reading, by a quantile that no runaway shot can inflate
    quantum: float  # the step between readings, as a root mean square; 0 if they have none
    digits: int  # the significant digits that the readings were rounded to, or 0
    scatter: NoiseLevel | None  # from differences: an upper bound, where the signal itself is rough
    at_rest: NoiseLevel | None

    @property
    def floor(self) -> float:
        """The least noise that a fit may claim, as the arithmetic allows no better."""
        return 1e-10 * self.size


def survey(data: Observations, sensor: int) -> SensorSurvey:
    rows = np.flatnonzero(data.counts[:, sensor])
    rows = rows[:: 1 + len(rows) // _MOST_TRACES]
    width = min(max(_LEAST_WIDTH, _MOST_SAMPLES // (len(rows) + 1)), data.counts[:, sensor].max())
    # The first samples of each trace, padded with NaN.
    at = data.bounds[rows * len(data.sensors) + sensor, None] + np.arange(width)
    at[np.arange(width) >= data.counts[rows, sensor, None]] = -1
    times, values = (np.where(at < 0, np.nan, x[at]) for x in (data.times, data.values))
    at_rest = _at_rest([data.shots[row] for row in rows.tolist()], data.sensors[sensor])
    present = values[np.isfinite(values)]
    size = float(np.quantile(np.abs(present[present != 0]), 0.8)) if present.any() else 1.0
    quantum, digits = _quantum(present), _digits(present)
    if digits:
        steps = last_digit(present[np.abs(present) < 30 * size], digits)
        quantum = max(quantum, float(np.sqrt(np.mean(steps**2))))
    return SensorSurvey(size, quantum, digits, _scatter(times, values), at_rest)


def last_digit(values: Floats, digits: int) -> Floats:
    """The place value of each number's last significant digit."""
    sizes = np.maximum(np.abs(values), 1e-150)
    return np.asarray(10.0 ** (np.floor(np.log10(sizes)) - digits + 1))


def _digits(values: Floats) -> int:
    values = values[values != 0][:: 1 + len(values) // _LEAST_WIDTH]
    whole = np.round(scaled := values / last_digit(values, _MOST_DIGITS))
    if len(np.unique(values)) < _LEAST_COUNT or np.abs(scaled - whole).max() > 1e-3:
        return 0
    return _MOST_DIGITS - sum(not (whole % 10**k).any() for k in range(1, _MOST_DIGITS))


def _quantum(values: Floats) -> float:
    levels = np.unique(values)
    return step_between(levels) if 2 <= len(levels) <= 0.98 * len(values) else 0.0


def step_between(levels: Floats) -> float:
    """The step of the scale that these rising levels lie on, or 0."""
    gaps = np.diff(levels)
    on_scale = np.abs(gaps / gaps.min() - np.round(gaps / gaps.min())) < 0.1
    return float(gaps.min()) if on_scale.mean() > 0.8 else 0.0


def _scatter(times: Floats, values: Floats) -> NoiseLevel | None:
    """Divided differences remove the signal as their order rises, and leave the noise."""
    if len(times) and (times == times[0]).all():
        times = times[:1]
    best = None
    weights = np.ones((*times.shape, 1))
    for order in range(1, min(_HIGHEST_ORDER + 1, times.shape[1])):
        gaps = times[:, order:] - times[:, :-order]
        gaps[gaps <= 0] = np.nan
        values = np.diff(values) / gaps
        later, weights = weights[:, 1:], np.concatenate([-weights[:, :-1], 0 * gaps[..., None]], -1)
        weights[..., 1:] += later
        weights /= gaps[..., None]
        squares = values**2 / np.vecdot(weights, weights)
        squares = squares[np.isfinite(squares)]
        if len(squares) and (typical := np.median(squares)):  # noise never strays this far
            squares = squares[squares < 100 * typical]
        if len(squares) >= _LEAST_COUNT and (best is None or squares.mean() < best.sigma**2):
            # Neighbouring differences overlap, so they count for fewer independent ones.
            uncertainty = float(np.sqrt(np.sqrt(np.pi * order / 2 + 0.5) / (2 * len(squares))))
            best = NoiseLevel(float(np.sqrt(squares.mean())), uncertainty, "the samples' scatter")
    return best


def _at_rest(shots: Sequence[Shot], node: str) -> NoiseLevel | None:
    """From the samples taken before anything was fired."""
    resting = []
    for shot in shots:
        trace = shot.traces[node]
        if not len(trace.times) or trace.times[0] >= 0:
            continue
        changes = [c for n in excited_nodes(shot) for c in Waveform.of(shot, n).changes()]
        first = np.nanmin(
            [0.0, *(-np.inf if kind == Change.UNKNOWN else t for t, kind, _ in changes)]
        )
        before = trace.values[trace.times + trace.aperture / 2 < first]
        if len(before := before[np.isfinite(before)]) > 1:
            resting.append(before - before.mean())
    count = sum(len(values) - 1 for values in resting)
    if count < _LEAST_COUNT:
        return None
    sigma = float(np.sqrt(sum(values @ values for values in resting) / count))
    return NoiseLevel(sigma, (2 * count) ** -0.5, "the samples at rest")
