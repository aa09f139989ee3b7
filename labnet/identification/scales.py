"""The natural size of each unknown, read from the shots, and physically plausible starts."""

from collections.abc import Mapping

import numpy as np

from labnet.identification.problem import Point, Problem
from labnet.identification.solver import Scales
from labnet.model.network import Edge
from labnet.model.shot import Floats


class Sizes:
    """How large each node gets, given the time that each one with a self-loop takes to drain."""

    def __init__(
        self,
        problem: Problem,
        planned: Mapping[str, float] | None = None,
        drain_times: Mapping[str, float] | None = None,
    ) -> None:
        self._problem, network = problem, problem.network
        self.horizon = float(np.median([np.ptp(batch.forcing.edges) for batch in problem.batches]))
        self._times = dict.fromkeys(network.nodes, self.horizon) | dict(drain_times or {})
        found: dict[str, list[float]] = {node: [] for node in network.nodes}
        for batch in problem.batches:
            forcing = batch.forcing
            for node, jumps in forcing.jumps.items():
                found[node].append(_extreme(jumps))
            for node, rates in forcing.rates.items():
                poured = _extreme((rates * np.diff(forcing.edges)).cumsum(axis=1))
                found[node].append(min(poured, _extreme(rates) * self._times[node], key=abs))
            for node, samples in batch.samples.items():
                # The median shot's peak, since one that ran away would set every scale.
                peaks = samples.values[np.arange(forcing.shots), np.abs(samples.values).argmax(1)]
                found[node].append(float(peaks[np.argsort(np.abs(peaks))[len(peaks) // 2]]))
        for node, peak in (planned or {}).items():
            found[node].append(peak)
        # Signed, so that a start can push each node the way that it was seen to go.
        self._peaks = {node: max(peaks, key=abs, default=0.0) for node, peaks in found.items()}
        fallback = max(self._peaks.values(), key=abs) or 1.0
        for node in network.nodes:
            inherited = [self._peaks[tail] for tail in network.graph.pred[node]]
            self._peaks[node] = self._peaks[node] or max(inherited, key=abs, default=fallback)

    def scales(self) -> Scales:
        """Coefficients that would carry the head across its range in its own time."""
        problem, network = self._problem, self._problem.network
        parameters = [abs(value) or 1.0 for value in network.parameters.values()]
        parts = [np.abs(self._filling(edge)) for edge in network.edges]
        unknowns = np.concatenate([*parts, parameters, np.ones(len(problem.prior.names))])
        return Scales(unknowns, np.abs(self._initial()))

    def start(self, rng: np.random.Generator, *, wild: bool) -> Point:
        """Loops that drain and edges that feed, with no coefficient at zero to hide another."""
        problem, network = self._problem, self._problem.network
        values = network.starting_values()
        for edge in network.edges:
            shares = 0.1 ** np.arange(len(edge.terms))
            if wild:
                shares = rng.dirichlet(np.full(len(shares), 0.5)) * np.exp(rng.normal(0, 0.5))
            flipped = wild and rng.uniform() < (0.1 if edge.is_loop else 0.3)
            sign = -1 if edge.is_loop != flipped else 1
            sharing = 1 if edge.is_loop else network.graph.in_degree(edge.head)
            values[network.slices[edge.name]] = sign * shares * self._filling(edge) / sharing
        if wild:
            values[network.coefficient_count :] *= np.exp(
                rng.normal(0, 0.3, len(network.parameters))
            )
        point = problem.point(values)
        hidden = [node not in network.measured for node in problem.dynamics.unknown_nodes]
        guess = np.where(problem.is_unknown & np.array(hidden, bool), self._initial() / 2, 0.0)
        return Point(point.unknowns, point.initial + guess)

    def _initial(self) -> Floats:
        return np.array([self._peaks[node] for node in self._problem.dynamics.unknown_nodes])

    def _filling(self, edge: Edge) -> Floats:
        peak, parameters = self._peaks[edge.tail], self._problem.network.parameters
        x = peak * np.linspace(0, 1, 9)
        sizes = [
            _extreme(term(x, parameters)) or _extreme(term(-x, parameters)) or peak
            for term in edge.terms
        ]
        return self._peaks[edge.head] / self._times[edge.head] / np.array(sizes)


def _extreme(values: Floats) -> float:
    """The finite value that is farthest from zero."""
    finite = np.isfinite(values)
    high, low = values.max(where=finite, initial=0), values.min(where=finite, initial=0)
    return float(high if high >= -low else low)
