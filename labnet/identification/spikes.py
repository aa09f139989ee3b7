"""Single wild samples: spikes, dropouts, and the number that an instrument gives for overload."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d

from labnet.identification.estimation import Data, Fit
from labnet.identification.problem import Problem
from labnet.model.shot import Floats, Mask, Shot

Spikes = frozenset[tuple[int, str, int]]  # the shot's row, the node, and the sample

_SUSPECT, _WILD = 3.0, 12.0  # times the residuals around it: with it in the fit, and without
_OVERLOAD = 9e37  # SCPI reads 9.9e37 for infinity, and 9.91e37 for not a number
_NEIGHBOURS = np.r_[-10:0, 1:11]
_STEEP_END = 1e3  # a fast decay's first sample is true, though nothing else can predict it
_FEW_SAMPLES = 40
_LEAST_FREEDOM = 6


def overloads(problem: Problem) -> Spikes:
    return frozenset(
        (int(batch.rows[row]), node, int(sample))
        for batch in problem.batches
        for node, samples in batch.samples.items()
        if max(samples.values.max(), -samples.values.min()) > _OVERLOAD
        for row, sample in np.argwhere(np.abs(samples.values) > _OVERLOAD)
    )


def wild_readings(data: Data) -> Spikes:
    """Readings that dwarf the rest. The search goes without them, and its fit then judges them."""
    sizes = dict(zip(data.problem.network.measured, data.sensors, strict=True))
    return frozenset(
        (int(batch.rows[row]), node, sample)
        for batch in data.problem.batches
        for node, samples in batch.samples.items()
        for row, sample in _isolated(
            samples.values, samples.used, _WILD, sizes[node].size, _STEEP_END
        )
    )


def wild_residuals(data: Data, fit: Fit, *, suspect: bool = False) -> Spikes:
    """The samples that stand out from the fit. `data` also holds those that the fit left out.

    A spike hides by bending the fit towards itself, so far less makes a sample `suspect`.
    """
    problem, found = data.problem.until(fit.exits), set()
    if problem is not fit.problem:
        problem.refine(fit.point, fit.weights, 0.01 * problem.counts.sum())
    counts = fit.kept @ problem.counts
    for batch in problem.batches:
        blocks = list(problem.blocks(batch, fit.point))
        for node, samples in batch.samples.items():
            sensor = problem.network.measured.index(node)
            used, survey = samples.used & fit.kept[batch.rows, None], data.sensors[sensor]
            if not used.any() or counts[sensor] - fit.influence.fitted[sensor] < _LEAST_FREEDOM:
                continue
            residuals = np.hstack([block.residual for block in blocks if block.sensor == sensor])
            noise = 1.48 * float(np.median(np.abs(residuals[used])))
            noise = max(noise, survey.quantum / 2, 100 * survey.floor, 3 * fit.grid_error[sensor])
            factor, large = _SUSPECT if suspect else _WILD, used
            if not suspect and counts[sensor] < _FEW_SAMPLES:
                # So few cannot tell the noise well, nor whether it grows with the signal.
                factor *= _FEW_SAMPLES / counts[sensor]
                large = np.abs(residuals) > 0.02 * factor * np.abs(samples.values - residuals)
            at, sizes = list(_isolated(residuals, used, factor, noise)), np.abs(residuals * used)
            if suspect and sizes.max() > _SUSPECT * noise:
                at += np.argwhere(sizes == sizes.max()).tolist()
            found |= {
                (int(batch.rows[row]), node, sample) for row, sample in at if large[row, sample]
            }
    return frozenset(found)


def _isolated(
    values: Floats, used: Mask, factor: float, least: float, at_ends: float = 1.0
) -> Iterator[list[int]]:
    """The places that exceed both `least` and most of their neighbours by the factor."""
    if max(values.max(), -values.min()) <= factor * least:
        return
    places, sizes = np.argwhere(used), np.abs(values[used])
    # Few exceed even their smallest neighbour so, and only those need all their neighbours sorted.
    smallest = minimum_filter1d(sizes, len(_NEIGHBOURS) + 1, mode="nearest")
    large = np.flatnonzero(sizes > factor * np.maximum(smallest, least))
    near = large[:, None] + _NEIGHBOURS
    inside = near.clip(0, len(sizes) - 1)
    same = (near == inside) & (places[inside, 0] == places[large, :1])
    around = np.sort(np.where(same, sizes[inside], np.inf), axis=1)
    level = around[np.arange(len(large)), (0.7 * (same.sum(axis=1) - 1)).astype(int)]
    # A trace may rise steeply towards one end, where a true spike still leaps from the next sample.
    sides = np.where(same, sizes[inside], 0.0).reshape(len(large), 2, len(_NEIGHBOURS) // 2)
    adjacent = np.maximum(sides[:, 0, -1], sides[:, 1, 0])
    at_end = same.reshape(sides.shape).sum(axis=2).min(axis=1) < 3
    level = np.where(at_end, np.maximum(level, at_ends * adjacent), level)
    yield from places[large[sizes[large] > factor * level]].tolist()


def by_trace(spikes: Spikes) -> Mapping[tuple[int, str], list[int]]:
    grouped: dict[tuple[int, str], list[int]] = {}
    for row, node, sample in sorted(spikes):
        grouped.setdefault((row, node), []).append(sample)
    return grouped


def flag_spikes(shots: Sequence[Shot], spikes: Spikes) -> list[Shot]:
    flagged = list(shots)
    for (row, node), samples in by_trace(spikes).items():
        trace = flagged[row].traces[node]
        at = np.union1d(trace.flags.get("wild", samples), samples)
        trace = replace(trace, flags={**trace.flags, "wild": at})
        flagged[row] = replace(flagged[row], traces={**flagged[row].traces, node: trace})
    return flagged
