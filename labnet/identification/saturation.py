"""Sensors that stop at the end of their range, in recordings that do not say so."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from labnet.identification.estimation import Data, Fit
from labnet.identification.noise import SensorSurvey, step_between
from labnet.identification.problem import Problem
from labnet.model.shot import Range, Shot, Trace

NO_RAILS = (-np.inf, np.inf)
_LEAST_RUN = 4
_NEAR_LEVELS = 8


def rails_of(shots: Sequence[Shot], node: str, found: SensorSurvey) -> Range | None:
    """A noisy sensor that repeats its most extreme reading exactly has stopped measuring there."""
    if not found.smoothness or found.smoothness.sigma < max(found.quantum, 1e-6 * found.size):
        return None
    traces = [shot.traces[node] for shot in shots if node in shot.traces]
    rails = [-np.inf, np.inf]
    for side, extreme in enumerate((np.fmin, np.fmax)):
        peaks = np.array([extreme.reduce(trace.values, initial=np.nan) for trace in traces])
        peak = extreme.reduce(peaks)
        # Zero is where a node rests, and where a computed record is exactly flat.
        if peak and any(_dwells(traces[row], peak) for row in np.flatnonzero(peaks == peak)):
            levels, counts = np.unique(
                np.hstack([t.values[t.usable] for t in traces]), return_counts=True
            )
            near = slice(-_NEAR_LEVELS, None) if side else slice(_NEAR_LEVELS)
            # Rounding flattens a quiet peak, and a logger that outruns its sensor repeats them all.
            piled = counts[-side] > 2 * np.median(counts[near])
            if piled and found.smoothness.sigma > step_between(levels[near]):
                rails[side] = float(peak)
    return (rails[0], rails[1]) if np.isfinite(rails).any() else None


def _dwells(trace: Trace, level: float) -> bool:
    at = np.flatnonzero((trace.values == level) & trace.usable)
    return bool((at[_LEAST_RUN - 1 :] - at[: 1 - _LEAST_RUN] == _LEAST_RUN - 1).any())


def passed_rails(data: Data, fit: Fit, rails: Mapping[str, Range]) -> dict[str, Range]:
    """The rails that the model goes past. At the others the node itself has settled."""
    network, shots = data.problem.network, data.problem.shots
    cleared = [flag_saturated(shot, dict.fromkeys(rails, NO_RAILS)) for shot in shots]
    whole = Problem.of(network, cleared, data.problem.prior).until(fit.exits)
    whole.refine(fit.point, fit.weights, 0.01 * whole.counts.sum())
    added = (whole.squares(fit.point) - fit.system.squares)[fit.kept].sum(axis=0)
    misses = np.sqrt(np.abs(added) / (fit.kept @ (whole.counts - fit.problem.counts)))
    passed = {}
    for node, found, miss, noise in zip(
        network.measured, data.sensors, misses, fit.noise, strict=True
    ):
        scatter = min(noise, found.smoothness.sigma if found.smoothness else np.inf)
        if node in rails and not miss < 2 * max(scatter, found.quantum, 100 * found.floor):
            passed[node] = rails[node]
    return passed


def flag_saturated(shot: Shot, rails: Mapping[str, Range]) -> Shot:
    traces = dict(shot.traces)
    for node in rails.keys() & traces.keys():
        at = np.flatnonzero(np.isin(traces[node].values, rails[node]))
        traces[node] = replace(traces[node], flags={**traces[node].flags, "at its rail": at})
    return replace(shot, traces=traces)
