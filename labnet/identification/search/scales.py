"""The natural size of each unknown, read from the shots, and physically plausible starts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from labnet.identification.likelihood.problem import Problem
from labnet.identification.screening.outliers import pooled
from labnet.model.imperfections import IDEAL, Prior
from labnet.model.network import Edge
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Mask, Range
from labnet.model.waveform import Change

_DECADES = 10.0 ** np.arange(-9, 9.1, 0.5)


class Sizes:
    """How large each node gets, and how large the unknowns must be to move it so far.

    Sizes are signed, so that a start can push each node the way that it was seen to go.
    """

    def __init__(self, problem: Problem, planned: Mapping[str, float] | None = None) -> None:
        self._problem, network, data = problem, problem.network, problem.data
        schedule = problem.integrator.schedule
        self._rig = dict(zip(problem.rig.names, problem.rig.mean, strict=True))
        spans = (data.ends - schedule.begins)[data.ends > -np.inf]
        self.horizon = float(np.median(spans)) or float(spans.max()) or 1.0
        self._planned = planned or {}
        # By node: what its jumps and its inputs so far would give it, and its fastest input.
        self._given: dict[str, tuple[Floats, Floats, float]] = {}
        rows = schedule.rows
        for at in np.unique(schedule.nodes).tolist():
            is_its, gain = schedule.nodes == at, self._flaw("gain", network.nodes[at])
            jumps = schedule.values[is_its & (schedule.kinds == Change.JUMP)]
            is_rate = is_its & (schedule.kinds >= Change.PULSE)
            shots, times, rates = rows[is_rate], schedule.times[is_rate], schedule.values[is_rate]
            until = np.where(np.diff(shots, append=-1) == 0, np.roll(times, -1), data.ends[shots])
            poured = np.append(0.0, np.cumsum(rates * np.maximum(until - times, 0)))
            poured = poured[1:] - poured[shots.searchsorted(shots)]
            self._given[network.nodes[at]] = gain * jumps, gain * poured, gain * _extreme(rates)
        self._read: dict[str, float] = {}
        self._states = problem.states_read()
        highs, lows = (data.by_trace(self._states, side) for side in (np.maximum, np.minimum))
        for sensor, node in enumerate(data.sensors):
            # The median shot of the kind that goes furthest, since a runaway would set every scale.
            peaks = np.where(highs >= -lows, highs, lows)[:, sensor]
            kinds = pooled(problem.kinds, data.counts[:, sensor] > 0)
            medians = [sorted(peaks[rows].tolist(), key=abs)[len(rows) // 2] for rows in kinds]
            self._read[node] = max(medians, key=abs, default=0.0)

    def _flaw(self, kind: str, node: str) -> float:
        return float(self._rig.get((kind, node), IDEAL[kind]))  # type: ignore[call-overload]

    def _driven(self, node: str, time: float) -> float:
        jumps, poured, rate = self._given.get(node, (np.zeros(0), np.zeros(0), 0.0))
        filled = min(_extreme(poured), rate * time, key=abs)
        return max(_extreme(jumps), filled, self._planned.get(node, 0.0), key=abs)

    def peaks(self, times: Mapping[str, float]) -> dict[str, float]:
        """By node, given the time that some of them take to drain."""
        network = self._problem.network
        peaks = {
            node: max(
                self._driven(node, times.get(node, self.horizon)),
                self._read.get(node, 0.0),
                key=abs,
            )
            for node in network.nodes
        }
        fallback = max(peaks.values(), key=abs) or 1.0
        for node in network.nodes:
            inherited = max((peaks[tail] for tail in network.graph.pred[node]), key=abs, default=0)
            peaks[node] = peaks[node] or inherited or fallback
        return peaks

    def ranges(self) -> dict[str, Range]:
        """By node, what it is known to reach: as it was read, or else as it was driven."""
        data, ranges = self._problem.data, {}
        for node, peak in self.peaks({}).items():
            known = np.concatenate([[0.0], *self._given.get(node, ([peak],))[:2]])
            if node in data.sensors and self._read[node]:
                known = np.append(
                    np.quantile(
                        self._states[data.of_sensor(data.sensors.index(node))], [0.01, 0.99]
                    ),
                    0.0,
                )
            ranges[node] = (
                (float(known.min()), float(known.max())) if known.any() else (-abs(peak), abs(peak))
            )
        return ranges

    def guessed_gains(self) -> Prior:
        """The rig, with a start for each unknown gain that makes the inputs match the readings."""
        rig, network = self._problem.rig, self._problem.network
        mean, done = rig.mean.copy(), set[str]()
        for at, (kind, node) in enumerate(rig.names):
            if kind.endswith("gain") and rig.covariance[at, at] == np.inf:
                sensors = (
                    [node]
                    if kind == "sensor gain"
                    else [s for s in self._read if node in network.upstream[s] and s not in done]
                )
                sources = network.upstream[node] if kind == "sensor gain" else [node]
                read = max((self._read[sensor] for sensor in sensors), key=abs, default=0.0)
                driven = max(
                    (self._driven(source, self.horizon / 4) for source in sources), key=abs
                )
                mean[at] = read / driven if read and driven else 1.0
                done.update(sensors * (kind == "sensor gain"))
        return replace(rig, mean=mean)

    @cached_property
    def leading(self) -> Mask:
        """The simplest model's unknowns: each edge's first term, or its linear parameters."""
        network, rig = self._problem.network, self._problem.rig
        leading = network.linear & (np.arange(network.size) >= network.coefficient_count)
        for edge in network.edges:
            at = network.slices[edge.name]
            leading[at.start if edge.formulas else at] = not edge.is_whole
        return np.append(leading, rig.covariance.diagonal() == np.inf)

    def guesses(self, *, ours: bool = False) -> Floats:
        """The starting values. A parameter with no guess, or any if the guesses are to be `ours`,
        is tried as a state and as its inverse: K in x/(K + x), or k in tanh(k*x)."""
        network, peaks = self._problem.network, self.peaks({})
        values = np.where(network.linear, 1.0, network.starting_values())
        for edge in network.edges:
            states = edge.sample({node: (0, peaks[node]) for node in edge.inputs}, 9)
            for at, name in enumerate(edge.parameters, len(edge.terms)):
                column = network.parameter_columns[name]
                if network.linear[column] or not (ours or name in network.unguessed):
                    continue
                effects, size = dict[float, float](), abs(peaks[edge.tail])
                for value in np.clip(
                    [values[column], size, 1 / size], *(ends[column] for ends in network.ranges)
                ):
                    values[column] = value
                    slopes = np.nan_to_num(
                        network.flow_slopes(edge, values, states), posinf=0, neginf=0
                    )
                    flow, slope = slopes[: len(edge.terms)].sum(axis=0), slopes[at] * value
                    # How much it changes the edge's shape, and not merely its size.
                    slope = slope - flow * (flow @ slope) / (flow @ flow + 1e-300)
                    effect = np.linalg.norm(slope) / (np.linalg.norm(flow) + 1e-300)
                    effects.setdefault(
                        value, min(effect, 1.0) * (1 if effects else 3) + 1e-3 * (not effects)
                    )
                values[column] = max(effects, key=effects.__getitem__)
        return np.where(network.linear, network.starting_values(), values)

    def natural(self, times: Mapping[str, float], values: Floats) -> Unknowns:
        """Each linear unknown such that it alone would carry its edge's head across its range in
        its own time, or drain the tail of a loop or a flow. The others are as in `values`."""
        problem, network, peaks = self._problem, self._problem.network, self.peaks(times)
        rates = {node: peak / times.get(node, self.horizon) for node, peak in peaks.items()}
        found = np.where(network.linear, np.nan, values)
        for edge in network.edges:
            rate = (
                rates[edge.tail]
                if edge.is_flow
                else -rates[edge.head]
                if edge.is_loop
                else rates[edge.head]
            )
            columns = network.columns_of(edge)
            unguessed = [
                network.parameter_columns[n] for n in edge.parameters if n in network.unguessed
            ]
            if edge.is_whole and unguessed and not network.linear[columns].any():
                found[unguessed[0]] = self._scaled_to(edge, found, unguessed[0], peaks, rate)
            sizes = self._slope_sizes(edge, np.where(network.linear, 1.0, found), peaks)
            found[columns] = np.where(np.isnan(found[columns]), rate / sizes, found[columns])
            if edge.spline:  # a straight line
                found[network.splines[edge.name]] = (
                    edge.spline.through(edge.spline.grid()) * rate / peaks[edge.tail]
                )
        by_kind = {
            "leak": dict.fromkeys(peaks, 1 / self.horizon),
            "bias": rates,
            "offset": self._read,
        }
        by_kind |= dict.fromkeys(
            ("latency", "lag"),
            dict.fromkeys(peaks, self.horizon / np.median(problem.data.counts.max(axis=1) + 1)),
        )
        flaws = [
            error if error < np.inf else by_kind[kind][node] if kind in by_kind else mean
            for (kind, node), mean, error in zip(
                problem.rig.names,
                problem.rig.mean,
                np.sqrt(problem.rig.covariance.diagonal()),
                strict=True,
            )
        ]
        own = [by_kind.get(kind, peaks)[node] for kind, node in problem.own]
        return Unknowns(np.append(found, flaws), np.array(own))

    def scales(self, natural: Unknowns) -> Unknowns:
        shared = np.abs(natural.shared)
        for at in self._problem.network.splines.values():
            # Far out, a function may have grown as fast as a cubic does.
            typical = np.quantile(shared[at], 0.3)
            shared[at] = typical * np.maximum(shared[at] / typical, 1) ** 3
        return Unknowns(shared + (shared == 0), np.abs(natural.own))

    def drawn(self, natural: Unknowns, random: np.random.Generator, *, wild: bool) -> Unknowns:
        """Loops that drain and edges that feed, with no coefficient at zero to hide another."""
        problem, network = self._problem, self._problem.network
        shares = np.ones(network.size)
        for edge in network.edges:
            columns = network.columns_of(edge)[network.linear[network.columns_of(edge)]]
            count = len(columns) if edge.is_whole else len(edge.formulas)
            parts = np.append(0.1 ** np.arange(count), np.full(len(columns) - count, 0.1**count))
            if wild and count:
                parts[:count] = random.dirichlet(np.full(count, 0.5)) * np.exp(
                    random.normal(0, 0.5)
                )
            # Round a cycle, feedback may be of either sign, and an oscillation needs it negative.
            closes = network.position[edge.tail] > network.position[edge.head] and not edge.is_flow
            flips = 0.5 if closes else wild * (0.1 if edge.is_loop or edge.is_flow else 0.3)
            sign = -1 if flips and random.uniform() < flips else 1
            sharing = 1 if edge.is_loop else network.graph.in_degree(edge.head)
            shares[columns] = sign * parts / sharing
        values = natural.shared[: network.size] * shares
        # The sign of a parameter's guess or bounds says more than the sizes can.
        is_signed = np.array(
            [
                *[False] * network.coefficient_count,
                *(n not in network.unguessed and x != 0 for n, x in network.parameters.items()),
            ]
        )
        is_signed = (
            (is_signed & (not wild)) | (values < network.ranges[0]) | (values > network.ranges[1])
        )
        values = np.where(
            is_signed & network.linear, np.copysign(values, network.starting_values()), values
        )
        point = problem.point(np.clip(values, *network.ranges))
        hidden = [kind == "initial" and node not in network.measured for kind, node in problem.own]
        return Unknowns(
            point.shared, point.own + (problem.has_own & np.array(hidden, bool)) * natural.own / 2
        )

    def _slope_sizes(self, edge: Edge, values: Floats, peaks: Mapping[str, float]) -> Floats:
        network = self._problem.network
        sizes = np.zeros(len(network.columns_of(edge)))
        for side in (1, -1):  # a term such as sqrt(x) may be 0 on the side that was seen
            if not sizes[: len(edge.formulas)].all() or not sizes.any():
                # The tail leads, so that x - x[2] has the sign of x.
                ranges = {n: (0, side * peaks[n] / (1 + (n != edge.tail))) for n in edge.inputs}
                slopes = network.flow_slopes(edge, values, edge.sample(ranges, 9))
                sizes = np.where(sizes, sizes, list(map(_extreme, slopes)))
        return np.where(sizes, sizes, peaks[edge.tail])

    def _scaled_to(
        self, edge: Edge, values: Floats, column: int, peaks: Mapping[str, float], rate: float
    ) -> float:
        """The value of a parameter with no guess, such as tau in x/tau, that gives the rate."""
        network, trial = self._problem.network, np.nan_to_num(values, nan=1.0)
        states = edge.sample({node: (0, peaks[node]) for node in edge.inputs}, 9)
        misses = {}
        for value in np.clip(values[column] * _DECADES, *(ends[column] for ends in network.ranges)):
            trial[column] = value
            misses[value] = abs(
                np.log(abs(_extreme(network.flow(edge, trial, states)) / rate) + 1e-300)
            )
        return min(misses, key=lambda value: misses[value] + 0.01 * abs(np.log(abs(value))))


def _extreme(values: Floats) -> float:
    """The finite value that is farthest from zero."""
    finite = values[np.isfinite(values)]
    return float(finite[np.abs(finite).argmax()]) if len(finite) else 0.0
