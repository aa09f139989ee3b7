"""Savitzky-Golay derivatives at the first point of the window, for any sample times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from labnet.errors import InputError
from labnet.model.shot import Floats, Mask, Trace

_LONGEST_WINDOW = 500
_SPARE_DEGREES = 8  # how far above the derivative's order the default degree may go
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Derivatives:
    """One derivative of each trace that has enough samples."""

    kept: Mask  # by trace; the arrays below hold only these
    values: Floats
    weights: Floats  # (traces, window): each value is this sum of the trace's first samples
    bias: Floats  # what two more degrees would change, where the samples call for them
    noise: float
    noise_known: bool  # False if no sample was left over to measure it

    @property
    def stderr(self) -> Floats:
        return self.noise * np.linalg.norm(self.weights, axis=1)


class _Polynomials:
    """Least-squares polynomials of every degree up to `top` through each trace's first samples."""

    def __init__(self, traces: Sequence[Trace], window: int, top: int) -> None:
        times, self.samples = np.zeros((2, len(traces), window))
        self.counts = np.array([min(len(trace.times), window) for trace in traces])
        for row, (trace, count) in enumerate(zip(traces, self.counts, strict=True)):
            times[row, :count], self.samples[row, :count] = (
                trace.times[:count],
                trace.values[:count],
            )
        self.distinct = 1 + np.sum(
            np.diff(times) * (np.arange(1, window) < self.counts[:, None]) > 0, 1
        )
        self.spans = np.where(times.max(axis=1) > 0, times.max(axis=1), 1)
        apertures = np.array([[trace.aperture] for trace in traces])
        points, shares = legendre.leggauss(top // 2 + 1 if apertures.any() else 1)
        basis = np.zeros((*times.shape, top + 1))
        for point, share in zip(points, shares, strict=True):
            scaled = 2 * (times + point * apertures / 2) / self.spans[:, None] - 1
            basis += share / 2 * legendre.legvander(scaled, top)
        basis[np.arange(window) >= self.counts[:, None]] = 0
        self.top, (self.q, self.r) = top, np.linalg.qr(basis)
        self.parts = np.einsum("twk,tw->tk", self.q, self.samples)
        left = self.samples - np.einsum("twk,tk->tw", self.q, self.parts)
        self.spare = int(np.maximum(self.counts - top - 1, 0).sum())
        floor = _ROUNDING * np.abs(self.samples).max() or 1e-100
        self.noise = max(float(np.sqrt(np.sum(left**2) / max(self.spare, 1))), floor)

    def needed_degree(self) -> int:
        """The highest degree whose part stands out from the noise, over all the traces."""
        counts = np.maximum(np.sum(self.counts[:, None] > np.arange(self.top + 1), axis=0), 1)
        power = np.sum((self.parts / self.noise) ** 2, axis=0) / counts
        chance = (1 + 3.5 * np.sqrt(1 / (2 * counts) + 1 / (2 * max(self.spare, 1)))) ** 2
        return int(np.flatnonzero(power > chance).max(initial=0))

    def weights(self, order: int, degree: int, rows: Mask) -> Floats:
        at_start = legendre.legval(-1.0, legendre.legder(np.eye(degree + 1), order))
        lower = self.r[rows, : degree + 1, : degree + 1].swapaxes(1, 2)
        weights = np.einsum(
            "twk,tk->tw", self.q[rows, :, : degree + 1], np.linalg.solve(lower, at_start)
        )
        return weights * (2 / self.spans[rows, None]) ** order


def differentiate(
    traces: Sequence[Trace], order: int, window: int | None, degree: int | None
) -> Derivatives:
    """The derivative at t = 0 of traces that hold only usable samples.

    By default the degree is one more than the samples call for, and the window is the longest that
    such a polynomial can follow.
    """
    available = int(np.median([len(trace.times) for trace in traces]))
    width = min(window or _LONGEST_WINDOW, available)
    least = order if degree is None else degree
    if width <= least:
        raise InputError(
            f"Too few samples for derivative {order}: a filter of degree {least} needs "
            f"{least + 1}, and its window holds {width}. Take more samples, change [derivatives], "
            "or use --method trajectory.",
            key="experiment.samples",
        )
    highest = order + _SPARE_DEGREES if degree is None else degree + 2
    while True:
        fits = _Polynomials(traces, width, max(least, min(highest, width - 2)))
        needed = fits.needed_degree() if fits.spare else 0
        followed = needed < fits.top if degree is None else needed <= degree
        if followed or window or width * 2 // 3 < highest + 2:
            break
        width = width * 2 // 3
    if degree is None:
        degree = min(max(needed + 1, order + 1), fits.top) if fits.spare else width - 1
    kept = fits.distinct > degree
    weights = fits.weights(order, degree, kept)
    values = np.sum(weights * fits.samples[kept], axis=1)
    bias = np.zeros(len(traces))
    if needed > degree or (needed == degree == fits.top and degree > order):
        # With no higher degree to compare with, the last one's own part stands in for the bias.
        other = fits.top if needed > degree else degree - 1
        rows = kept & (fits.distinct > other)
        change = fits.weights(order, other, rows) - weights[rows[kept]]
        bias[rows] = np.sum(change * fits.samples[rows], axis=1)
    return Derivatives(kept, values, weights, bias[kept], fits.noise, fits.spare > 0)
