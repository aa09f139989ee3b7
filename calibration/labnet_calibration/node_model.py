"""How one node moves while only it, or only one of its parents, is driven.

The graph is acyclic, so what lies upstream does the same in every such shot: it drifts on its own
biases. Through the unknown edges, that adds to the node's rate a smooth function of time which
starts from zero. The model takes it as a polynomial, and so needs none of those edges.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labnet.model.network import Edge, Network
from labnet.model.shot import Floats
from labnet_calibration.recording import Readings, Recording

Name = tuple[str, str]  # a node or a channel, and one of its quantities
Values = Mapping[Name, Floats]  # each a column of trial values, so that all integrate at once
Unknowns = dict[Name, tuple[float, float]]  # the starting value and the natural size of each

DRIFT_POWERS = (1.0, 2.0, 3.0, 4.0, 5.0)


@dataclass(frozen=True)
class NodeModel:
    """A node's rate, apart from its actuator."""

    node: str
    edges: tuple[Edge, ...]  # its self-loop, and the edge from a driven parent
    leaks: bool  # False where the self-loop's terms can stand for the leak
    drift: tuple[float, ...]  # powers of time

    @classmethod
    def of(cls, network: Network, node: str, parent: str | None = None) -> "NodeModel":
        incoming = [edge for edge in network.edges if edge.head == node]
        edges = tuple(edge for edge in incoming if edge.tail in (node, parent))
        others = [edge for edge in incoming if edge not in edges]
        rough = any(not term.smooth for edge in others for term in edge.terms)
        drift = (0.5,) * rough + DRIFT_POWERS * bool(others)
        leaks = not any(edge.is_loop and _holds_x(edge, network.parameters) for edge in edges)
        return cls(node, edges, leaks, drift)

    def unknowns(self, network: Network, spans: Mapping[str, Floats], horizon: float) -> Unknowns:
        """`spans` has the values that each node took."""
        rate = float(np.abs(spans[self.node]).max()) / horizon
        unknowns = {(self.node, "bias"): (0.0, rate)}
        unknowns |= {(self.node, f"drift {power:g}"): (0.0, rate) for power in self.drift}
        if self.leaks:
            unknowns[self.node, "leak"] = (0.0, 1 / horizon)
        for edge in self.edges:
            for term in edge.terms:
                size = np.nanmax(np.abs(term(spans[edge.tail], network.parameters)), initial=0.0)
                unknowns[edge.name, term.text] = (0.0, rate / (size or 1.0))
                for name in term.parameters:
                    start = network.parameters[name]
                    unknowns[edge.name, f"parameter {name}"] = (start, (abs(start) or 1.0) / 100)
        return unknowns

    def rate(self, values: Values, states: Mapping[str, Floats], progress: Floats) -> Floats:
        """`progress` is the time since the drive began, as a share of the horizon."""
        rate = values[self.node, "bias"] - values.get((self.node, "leak"), 0.0) * states[self.node]
        for power in self.drift:
            rate = rate + values[self.node, f"drift {power:g}"] * progress**power
        for edge in self.edges:
            for term in edge.terms:
                # An expression broadcasts over columns of parameters as it does over x.
                inner: dict[str, Any] = {
                    name: values[edge.name, f"parameter {name}"] for name in term.parameters
                }
                rate = rate + values[edge.name, term.text] * term(states[edge.tail], inner)
        return rate


def _holds_x(edge: Edge, parameters: Mapping[str, float]) -> bool:
    x = np.geomspace(1e-2, 10, 200)
    basis = np.nan_to_num([term(x, parameters) for term in edge.terms], posinf=0, neginf=0).T
    basis /= np.linalg.norm(basis, axis=0) + 1e-300
    return bool(np.abs(basis @ np.linalg.lstsq(basis, x)[0] - x).max() < 1e-8)


class Motion:
    """The last model's node in every shot, by Runge-Kutta steps that end on the drive's corners."""

    def __init__(self, models: tuple[NodeModel, ...], values: Values, shots: Recording) -> None:
        self._start, self._stop = shots.start, shots.start + shots.width
        self._lengths = np.maximum([shots.width, shots.end - self._stop], 1e-12 * shots.end)
        leak = np.abs(values.get((shots.source, "leak"), 0.0)).max() * shots.end
        fineness = 96 if any(model.edges for model in models) or leak > 1 else 16
        self._counts = [max(4, math.ceil(fineness * n.max() / shots.end)) for n in self._lengths]
        ratio = np.where(shots.held, values.get((shots.source, "ramp ratio"), 1.0), 1.0)
        gain = values[shots.source, "gain"] * ratio

        def change(states: Floats, elapsed: Floats, step: Floats, push: Floats) -> Floats:
            named = {model.node: state for model, state in zip(models, states, strict=True)}
            rates = np.array([model.rate(values, named, elapsed / shots.end) for model in models])
            rates *= step
            rates[0] += push
            return rates

        x, elapsed = np.zeros((len(models), *gain.shape)), np.zeros(len(shots.area))
        pieces = []
        for length, count, area in zip(self._lengths, self._counts, (shots.area, 0), strict=True):
            step, push = length / count, gain * area / count
            last = change(x, elapsed, step, push)
            for _ in range(count):
                first, before = last, x
                second = change(x + first / 2, elapsed + step / 2, step, push)
                third = change(x + second / 2, elapsed + step / 2, step, push)
                elapsed = elapsed + step
                x = x + (first + 2 * (second + third) + change(x + third, elapsed, step, push)) / 6
                last = change(x, elapsed, step, push)
                pieces.append((before[-1], first[-1], x[-1], last[-1]))
        self._pieces = np.array(pieces)  # (step, end value or slope, trial, shot)

    def seen(self, readings: Readings, latency: Floats) -> Floats:
        """The state that each sample averages over, by trial."""
        half = readings.aperture / math.sqrt(12)  # two-point Gauss quadrature
        shifts = (-half, half) if half else (0.0,)
        states = [self._at(readings, readings.times + latency + shift) for shift in shifts]
        return np.mean(states, axis=0)

    def _at(self, readings: Readings, times: Floats) -> Floats:
        shot, (during, after) = readings.shot, self._counts
        position = np.where(
            times < self._stop[shot],
            np.maximum(during * (times - self._start[shot]) / self._lengths[0, shot], 0.0),
            during + after * (times - self._stop[shot]) / self._lengths[1, shot],
        )
        position = np.minimum(position, during + after)
        step = np.minimum(position.astype(int), during + after - 1)
        trial, s = np.arange(self._pieces.shape[2])[:, None], position - step
        x0, slope0, x1, slope1 = (self._pieces[step, part, trial, shot] for part in range(4))
        bend = (1 - s) * (slope0 - x1 + x0) - s * (slope1 - x1 + x0)
        return x0 + s * (x1 - x0) + s * (1 - s) * bend
