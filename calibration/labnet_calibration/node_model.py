"""How one node moves while only it, or only one of its parents, is driven.

The graph is acyclic, so what lies upstream does the same in every such shot: it drifts on its own
biases. Through the unknown edges, that adds to the node's rate a smooth function of time which
starts from zero. The model takes it as a polynomial, and so needs none of those edges.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labnet.identification.likelihood.problem import Problem
from labnet.model.formulas.algebra import substitute, symbol
from labnet.model.formulas.expression import Expression, parse
from labnet.model.imperfections import Imperfection, Prior
from labnet.model.network import Edge, Network
from labnet.model.shot import Floats, Indices, Shot, Trace
from labnet_calibration.recording import Readings, Recording

Name = tuple[str, str]  # a node or a channel, and one of its quantities
Starts = dict[Name, tuple[float, float]]  # the starting value and the natural size of each

DRIFT_POWERS = (1.0, 2.0, 3.0, 4.0, 5.0)
CLOCK = "->"  # no node can have this name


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

    def unknowns(self, network: Network, spans: Mapping[str, Floats], horizon: float) -> Starts:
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

    def as_edges(self) -> list[Edge]:
        """Its edges, each with parameters of its own, and the drift as an edge from the clock."""
        edges = []
        for edge in self.edges:
            names = {n: symbol(f"{edge.name} {n}") for term in edge.terms for n in term.parameters}
            terms = tuple(
                Expression(term.text, substitute(term.formula, names)) for term in edge.terms
            )
            edges.append(replace(edge, terms=terms))
        return [
            *edges,
            Edge(CLOCK, self.node, tuple(parse(f"x^{power}") for power in self.drift or (1.0,))),
        ]


def _holds_x(edge: Edge, parameters: Mapping[str, float]) -> bool:
    x = np.geomspace(1e-2, 10, 200)
    basis = np.nan_to_num([term(x, parameters) for term in edge.terms], posinf=0, neginf=0).T
    basis /= np.linalg.norm(basis, axis=0) + 1e-300
    return bool(np.abs(basis @ np.linalg.lstsq(basis, x)[0] - x).max() < 1e-8)


def node_problem(
    models: Sequence[NodeModel],
    recording: Recording,
    readings: Mapping[str, Readings],
    names: Sequence[Name],
) -> tuple[Problem, Indices]:
    """The last model's node, as every channel reads it, and the column of each named unknown."""
    edges = tuple(edge for model in models for edge in model.as_edges())
    inside = [name for edge in edges for term in edge.terms for name in term.parameters]
    network = Network(edges, (), dict.fromkeys(inside, 0.0))
    columns: dict[Name, int] = {}
    for edge in edges:
        for column, term in enumerate(edge.terms, network.slices[edge.name].start):
            is_drift = edge.tail == CLOCK
            columns[
                (edge.head, f"drift {float(term.text[2:]):g}")
                if is_drift
                else (edge.name, term.text)
            ] = column
    for owner, quantity in names:
        if quantity.startswith("parameter "):
            columns[owner, quantity] = network.parameter_columns[
                owner + quantity.removeprefix("parameter")
            ]
    flaws = [name for name in names if name not in columns]
    columns |= {name: column for column, name in enumerate(flaws, network.size)}
    # The clock is a node whose bias takes it from 0 to 1 over the horizon.
    imperfections = [Imperfection(kind, owner) for owner, kind in [*flaws, (CLOCK, "bias")]]
    mean = np.append(np.zeros(len(flaws)), 1 / recording.end)
    rig = Prior(tuple(imperfections), mean, np.diag(0 * mean))

    shots, source = [], recording.source
    for row, shot in enumerate(recording.shots):
        traces = {
            c: Trace(r.times[r.shot == row], r.values[r.shot == row], r.aperture)
            for c, r in readings.items()
        }
        pulses = {source: shot.pulses[source]} if source in shot.pulses else {}
        shots.append(
            Shot(
                row, pulses, traces, {source: shot.inputs[source]} if source in shot.inputs else {}
            )
        )
    problem = Problem.of(network, shots, rig, dict.fromkeys(readings, models[-1].node))
    return problem, np.array([columns[name] for name in names])
