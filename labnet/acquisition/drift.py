"""Repeats earlier shots through a long run, and says when the rig no longer answers the same.

The difference of two shots is noise, unless something changed. A change is smooth, so an F test
compares the difference's smooth part with its rest, and needs no model and no known noise level.
Pulses and resets that vary change a shot smoothly too, so a change is then repeated a few times.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.model.shot import Floats, Shot, Trace

FALSE_ALARMS = 1e-3  # the share of runs on a steady rig that warn, however long they are
_NEGLIGIBLE = 1e-3  # of the response: no real rig repeats itself exactly
_LARGER = 3.0  # how much harder a shot must excite a node to become another baseline
_FAINT = 0.1
_IN_A_ROW = 4  # repeats that tell drift from scatter
_WOBBLY = 1e-3  # the chance below which two of them differ by more than the samples' noise
_BEYOND_SCATTER = 7.0  # times their usual difference; the margin is wide, as they are few


def reference_interval(campaign: Campaign, total: int) -> int:
    """The shots between two references, or 0 for none."""
    every = campaign.experiment.reference_every
    return min(max(total // 20, 25), 200) if every is None else every


@dataclass
class _Baseline:
    index: int
    size: float
    last_fired: int


class _Doubt(NamedTuple):
    """A repeat that differed from its baseline, and those that have followed it at once."""

    baseline: int
    node: str
    change: float
    response: float
    repeats: list[Shot]


class _Scatter:
    """One sensor's noise in a difference, pooled over every reference so far."""

    def __init__(self) -> None:
        self._squares = self._count = self._spread = 0.0
        self._uses: Counter[int] = Counter()

    def add(self, residuals: Floats, freedom: int, baseline: int) -> None:
        self._squares += float(residuals @ residuals)
        self._count += freedom
        # Differences from one baseline share its noise, so each says less than a fresh one.
        self._spread += freedom * (1 + self._uses[baseline] / 2)
        self._uses[baseline] += 1

    @property
    def variance(self) -> float:
        return max(self._squares / self._count, 1e-200)

    @property
    def freedom(self) -> float:
        """By Satterthwaite's rule."""
        return self._count**2 / self._spread


class DriftWatch:
    """Depends only on the shots that it is shown, so a resumed run rebuilds it from the file.

    The baselines are the design's own shots, so repeating them is as safe as the design. Each
    excited node has some in either half of its range: where an edge is flat, a gain does not show.
    """

    def __init__(self, campaign: Campaign) -> None:
        self._campaign = campaign
        self._baselines: dict[tuple[str, bool], list[_Baseline]] = {}
        self._scatter: defaultdict[str, _Scatter] = defaultdict(_Scatter)
        self._wobble: defaultdict[str, float] = defaultdict(float)  # as a share of the response
        self._doubt: _Doubt | None = None
        self._tests = 0
        self._has_warned = False

    def see(self, shot: Shot) -> None:
        """Consider a shot of the design as a baseline."""
        if shot.inputs and (shot.pulses or any(len(u.times) > 2 for u in shot.inputs.values())):
            return  # a driven shot magnifies the actuators' scatter, and may be ended early
        for node, size in _commands(shot).items():
            place = node, size > sum(self._campaign.amplitude(node)) / 2
            held = self._baselines.get(place, [])
            if abs(size) > _LARGER * (held[-1].size if held else 0) and self._is_in_range(shot):
                # An older baseline sees a longer stretch of the run, unless it is too faint.
                kept = [known for known in held if known.size > _FAINT * abs(size)]
                self._baselines[place] = [*kept, _Baseline(shot.index, abs(size), shot.index)]

    def choose(self, fired: int) -> int | None:
        """The index of the baseline that has waited longest, unless all were just repeated."""
        if self._doubt:
            return self._doubt.baseline
        waiting = [known for known in chain(*self._baselines.values()) if known.last_fired < fired]
        oldest = min(waiting, key=lambda known: known.last_fired, default=None)
        return oldest.index if oldest else None

    def judge(self, baseline: Shot, repeat: Shot, fired: int) -> str | None:
        """A warning, the first time that a repeat differs from its baseline by more than noise."""
        for known in chain(*self._baselines.values()):
            if known.index == baseline.index:
                known.last_fired = fired
        if self._has_warned:
            return None
        if self._doubt:
            self._doubt.repeats.append(repeat)
            return self._settle(self._doubt, fired)
        self._tests += 1
        # Over any number of tests these levels add up to half of FALSE_ALARMS. The other half is
        # margin: a baseline's noise is in both the test and the pooled scatter.
        level = FALSE_ALARMS / (2 * self._tests * (self._tests + 1) * len(baseline.traces))
        for node in baseline.traces:
            change, response, chance = self._compare(baseline, repeat, node, baseline.index)
            if chance < level and change > _BEYOND_SCATTER * self._wobble[node] * response:
                self._doubt = _Doubt(baseline.index, node, change, response, [repeat])
                break
        return None

    @property
    def is_in_doubt(self) -> bool:
        """Whether it wants another repeat at once."""
        return self._doubt is not None

    def _settle(self, doubt: _Doubt, fired: int) -> str | None:
        """Repeats in a row differ by the rig's scatter from shot to shot, but not by its drift."""
        if len(doubt.repeats) < _IN_A_ROW:
            return None
        index, node, change, response, repeats = doubt
        self._doubt = None
        found = [self._compare(*pair, node, None) for pair in combinations(repeats, 2)]
        if min(chance for _, _, chance in found) < _WOBBLY:
            wobble = _rms(np.array([each for each, _, _ in found]))
            self._wobble[node] = max(self._wobble[node], wobble / (response or 1.0))
            if change < _BEYOND_SCATTER * wobble:
                return None
        self._has_warned = True
        return (
            f"The rig has drifted: shot {index + 1}, repeated as a reference after shot {fired}, "
            f'differs by {change:.2g} at node "{node}" (its response is {response:.2g}), more than '
            "noise explains. The error bars leave this out. Check the rig's temperature, "
            "connections and reset, and calibrate again."
        )

    def _compare(
        self, before: Shot, after: Shot, node: str, baseline: int | None
    ) -> tuple[float, float, float]:
        """The smooth change, the response, and the chance that noise alone makes such a change.

        A comparison with a baseline also adds to what is known of the noise.
        """
        from scipy.special import fdtrc

        times, mean, difference = _paired(before.traces[node], after.traces[node])
        if len(times) < 2:
            return 0.0, 0.0, 1.0
        smooth, rank = _smooth_part(times, mean, difference)
        scatter = self._scatter[node]
        if baseline is not None:
            scatter.add(difference - smooth, len(times) - rank, baseline)
        chance = fdtrc(rank, scatter.freedom, float(smooth @ smooth) / rank / scatter.variance)
        change, response = _rms(smooth), _rms(mean)
        excused = _NEGLIGIBLE * response + _delivery_error(before, after, node, times, mean)
        return change, response, float(chance) if change > excused or baseline is None else 1.0

    def _is_in_range(self, shot: Shot) -> bool:
        for node, trace in shot.traces.items():
            limit = self._campaign.limits.get(node)
            is_flagged = any(len(flagged) for flagged in trace.flags.values())
            if is_flagged or (limit and limit.passed_by_readings(trace.values).any()):
                return False
        return True


def _commands(shot: Shot) -> dict[str, float]:
    steps = {node: float(held.levels[0]) for node, held in shot.inputs.items()}
    return steps | {node: pulse.area for node, pulse in shot.pulses.items()}


def _paired(before: Trace, after: Trace) -> tuple[Floats, Floats, Floats]:
    """Times, means and differences. Pairing by nearest time keeps the noise independent."""
    if not (before.usable.any() and after.usable.any()):
        return np.zeros(0), np.zeros(0), np.zeros(0)
    times, values = before.times[before.usable], before.values[before.usable]
    later_times, later = after.times[after.usable], after.values[after.usable]
    nearest = np.rint(np.interp(times, later_times, np.arange(len(later)))).astype(int)
    gaps = np.abs(later_times[nearest] - times)
    order = np.argsort(gaps, kind="stable")
    nearest, once = np.unique(nearest[order], return_index=True)
    times, values, later = times[order[once]], values[order[once]], later[nearest]
    return times, (values + later) / 2, later - values


def _smooth_part(times: Floats, mean: Floats, difference: Floats) -> tuple[Floats, int]:
    """The part that a change of offset, of gain or of shape explains, and its dimension."""
    position = np.interp(times, (times[0], times[-1]), (-1, 1))
    one, *bends = np.polynomial.legendre.legvander(position, 4).T
    # The mean of two equally noisy shots is independent of their difference.
    columns = [mean / (_rms(mean) or 1), one, *bends][: max(len(times) // 3, 1)]
    basis = np.column_stack(columns)
    weights, _, rank, _ = np.linalg.lstsq(basis, difference)
    return basis @ weights, max(int(rank), 1)


def _delivery_error(baseline: Shot, repeat: Shot, node: str, times: Floats, mean: Floats) -> float:
    """The difference to expect where the devices report other times or areas, as pumps do."""
    first, second = baseline.traces[node].times, repeat.traces[node].times
    count = min(len(first), len(second))
    shift = float(np.abs(first[:count] - second[:count]).max())
    share = 0.0
    for name in baseline.pulses.keys() & repeat.pulses.keys():
        was, now = baseline.pulses[name], repeat.pulses[name]
        shift += abs(was.start - now.start) + abs(was.width - now.width)
        share = max(share, abs(now.area / was.area - 1) if was.area else 0.0)
    for name in baseline.inputs.keys() & repeat.inputs.keys():
        shift += abs(baseline.inputs[name].times[0] - repeat.inputs[name].times[0])
    slope = _rms(np.diff(mean) / np.maximum(np.diff(times), 1e-15))
    return 2 * shift * slope + 4 * share * _rms(mean)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
