"""The natural size of each unknown, read from the shots, and physically plausible starts."""

from collections.abc import Mapping

import numpy as np

from labnet.identification.likelihood.problem import Problem
from labnet.identification.screening.outliers import pooled
from labnet.model.network import Edge
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats
from labnet.model.waveform import Change


class Sizes:
    """How large each node gets, and how large the unknowns must be to move it so far."""

    def __init__(self, problem: Problem, planned: Mapping[str, float] | None = None) -> None:
        self._problem, network, data = problem, problem.network, problem.data
        schedule = problem.integrator.schedule
        spans = (data.ends - schedule.begins)[data.ends > -np.inf]
        self.horizon = float(np.median(spans)) or float(spans.max()) or 1.0
        # Signed, so that a start can push each node the way that it was seen to go.
        self._reached = {node: [(planned or {}).get(node, 0.0)] for node in network.nodes}
        self._poured: dict[str, tuple[float, float]] = {}  # the most in all, and the fastest
        rows = schedule.rows
        for at in np.unique(schedule.nodes).tolist():
            node, is_its = network.nodes[at], schedule.nodes == at
            jumps = schedule.values[is_its & (schedule.kinds == Change.JUMP)]
            self._reached[node].append(_extreme(jumps))
            is_rate = is_its & (schedule.kinds >= Change.PULSE)
            shots, times, rates = rows[is_rate], schedule.times[is_rate], schedule.values[is_rate]
            until = np.where(np.diff(shots, append=-1) == 0, np.roll(times, -1), data.ends[shots])
            poured = np.append(0.0, np.cumsum(rates * np.maximum(until - times, 0)))
            poured = poured[1:] - poured[shots.searchsorted(shots)]
            self._poured[node] = _extreme(poured), _extreme(rates)
        signs = np.where(data.by_trace(data.values, np.maximum) == data.peaks, 1, -1)
        for sensor, at in enumerate(problem.sensor_nodes):
            # The median shot of the kind that goes furthest, since a runaway would set every scale.
            for rows in pooled(problem.kinds, data.counts[:, sensor] > 0):
                peaks = sorted((signs * data.peaks)[rows, sensor].tolist(), key=abs)
                self._reached[network.nodes[at]].append(peaks[len(rows) // 2])

    def peaks(self, times: Mapping[str, float]) -> dict[str, float]:
        """By node, given the time that some of them take to drain."""
        network, peaks = self._problem.network, {}
        for node, reached in self._reached.items():
            poured, rate = self._poured.get(node, (0.0, 0.0))
            filled = min(poured, rate * times.get(node, self.horizon), key=abs)
            peaks[node] = float(max([*reached, filled], key=abs))
        fallback = max(peaks.values(), key=abs) or 1.0
        for node in network.nodes:
            inherited = max((peaks[tail] for tail in network.graph.pred[node]), key=abs, default=0)
            peaks[node] = peaks[node] or inherited or fallback
        return peaks

    def natural(self, times: Mapping[str, float], parameters: Mapping[str, float]) -> Unknowns:
        """With each coefficient such that its term would carry the head across its range in its
        own time. The signs are those that push each node the way that it was seen to go."""
        problem, peaks = self._problem, self.peaks(times)
        rates = {node: peak / times.get(node, self.horizon) for node, peak in peaks.items()}
        parts = [rates[e.head] / _term_sizes(e, peaks, parameters) for e in problem.network.edges]
        errors = np.sqrt(problem.rig.covariance.diagonal())
        inside = [value or 1.0 for value in parameters.values()]
        own = np.array([peaks[node] for _, node in problem.own])
        return Unknowns(np.concatenate([*parts, inside, errors + (errors == 0)]), own)

    def drawn(self, natural: Unknowns, random: np.random.Generator, *, wild: bool) -> Unknowns:
        """Loops that drain and edges that feed, with no coefficient at zero to hide another."""
        problem, network = self._problem, self._problem.network
        values = natural.shared[: network.size].copy()
        for edge in network.edges:
            shares = 0.1 ** np.arange(len(edge.terms))
            if wild:
                shares = random.dirichlet(np.full(len(shares), 0.5)) * np.exp(random.normal(0, 0.5))
            flipped = wild and random.uniform() < (0.1 if edge.is_loop else 0.3)
            sign = -1 if edge.is_loop != flipped else 1
            sharing = 1 if edge.is_loop else network.graph.in_degree(edge.head)
            values[network.slices[edge.name]] *= sign * shares / sharing
        point = problem.point(values)
        hidden = np.array([node not in network.measured for _, node in problem.own], dtype=bool)
        return Unknowns(point.shared, point.own + (problem.has_own & hidden) * natural.own / 2)


def _term_sizes(edge: Edge, peaks: Mapping[str, float], parameters: Mapping[str, float]) -> Floats:
    sizes = np.zeros(len(edge.terms))
    for side in (1, -1):  # a term such as sqrt(x) may be 0 on the side that was seen
        if not sizes.all():
            states = edge.sample({node: (0, side * peaks[node]) for node in edge.inputs}, 9)
            sizes = np.where(sizes, sizes, list(map(_extreme, edge.basis(states, parameters))))
    return np.where(sizes, sizes, peaks[edge.tail])


def _extreme(values: Floats) -> float:
    """The finite value that is farthest from zero."""
    finite = values[np.isfinite(values)]
    return float(finite[np.abs(finite).argmax()]) if len(finite) else 0.0
