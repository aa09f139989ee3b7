"""How one node moves while only it, or only one of its parents, is driven.

What the drive does not reach does the same in every such shot: it drifts on its own biases.
Through the unknown edges, that adds to the node's rate a smooth function of time which starts from
zero. The model takes it as a polynomial, and so needs none of those edges.

The drive may also come back round a cycle, or arrive by way of other nodes. That is its *echo*,
which also starts from zero. The model takes it as a series in repeated integrals of the states that
it follows, which holds for a while: the caller finds out how long.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import networkx as nx
import numpy as np

from labnet.identification.likelihood.problem import Problem
from labnet.model.formulas.algebra import ZERO, Formula, number, substitute, symbol
from labnet.model.formulas.expression import Expression, parse
from labnet.model.imperfections import Imperfection, Prior
from labnet.model.network import Edge, Network
from labnet.model.shot import Floats, Indices, Shot, Trace
from labnet_calibration.recording import Readings, Recording

Name = tuple[str, str]  # a node or a channel, and one of its quantities
Starts = dict[Name, tuple[float, float]]  # the starting value and the natural size of each

DRIFT_POWERS = (1.0, 2.0, 3.0, 4.0, 5.0)
CLOCK = "->"  # no node can have this name
_ECHO = (3, 3, 3, 1, 1)  # for each further integral, the highest power of a state under it


@dataclass(frozen=True)
class NodeModel:
    """A node's rate, apart from its actuator. Its edges are its own, and not the network's."""

    network: Network
    node: str
    source: str  # the driven node

    @cached_property
    def has_echo(self) -> bool:
        """Whether the drive reaches the node's rate through a node that the model leaves out."""
        moved = nx.descendants(self.network.graph, self.source)
        entering = self.network.edges_at
        through = {node for _, edge in entering[self.node] for node in edge.inputs} - {self.node}
        returning = {node for _, edge in entering[self.source] for node in edge.inputs}
        return not moved.isdisjoint(through | returning)

    @cached_property
    def leaks(self) -> bool:
        """False where other terms of the model can stand for the leak."""
        if self.has_echo and self.source != self.node:
            return False
        return not _holds_x(self._terms(self.node), self.network.parameters)

    @property
    def loop_holds_leak(self) -> bool:
        """Whether a run will find the leak, as a part of the node's self-loop."""
        loops = [edge for _, edge in self.network.edges_at[self.node] if edge.is_loop]
        terms = [term for edge in loops for term in self._restricted(edge, self.node)]
        return _holds_x(terms, self.network.parameters)

    @cached_property
    def drift(self) -> tuple[float, ...]:
        """The powers of time."""
        entering = self.network.edges_at[self.node]
        others = [edge for _, edge in entering if {*edge.inputs} - {self.node, self.source}]
        rough = any(not term.smooth for edge in others for term in edge.formulas)
        return (0.5,) * rough + DRIFT_POWERS * bool(others)

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """Those with unknown coefficients: from itself and the source, and into the echo."""
        followed = dict.fromkeys([self.node, self.source])
        edges = [Edge(tail, self.node, self._terms(tail)) for tail in followed]
        if self.has_echo:
            for depth, highest in enumerate(_ECHO, 1):
                terms = [parse(text) for text in ("x", "x^2", "x^3")[:highest]]
                if highest > 1:  # such as a root, which no polynomial follows
                    terms += [t for t in self._terms(self.source) if not (t.smooth or t.parameters)]
                edges.append(Edge(self.source, self._echo(depth), tuple(terms)))
            edges.append(Edge(self._echo(0), self.node, (parse("x^2"), parse("x^3"))))
        return tuple(edge for edge in edges if edge.terms)

    def unknowns(self, spans: Mapping[str, Floats], horizon: float) -> Starts:
        """`spans` has the values that the node and the source took."""
        parameters, rate = self.network.parameters, float(np.abs(spans[self.node]).max()) / horizon
        ranges = {node: (min(x.min(), 0.0), max(x.max(), 0.0)) for node, x in spans.items()}
        ranges[self._echo(0)] = ranges[self.source]
        unknowns = {(self.node, "bias"): (0.0, rate)}
        unknowns |= {(self.node, f"drift {power:g}"): (0.0, rate) for power in self.drift}
        if self.leaks:
            unknowns[self.node, "leak"] = (0.0, 1 / horizon)
        for edge in self.edges:
            table = np.nan_to_num(edge.basis(edge.sample(ranges, 101), parameters))
            for term, size in zip(edge.terms, np.abs(table).max(axis=1), strict=True):
                unknowns[edge.name, term.text] = (0.0, rate / (size or 1.0))
            for name in edge.parameters:
                start = parameters[name]
                unknowns[edge.name, f"parameter {name}"] = (start, (abs(start) or 1.0) / 100)
        return unknowns

    def as_edges(self, horizon: float) -> list[Edge]:
        """Its edges, each with parameters of its own, and the drift as an edge from the clock."""
        edges = []
        for edge in self.edges:
            names = {name: symbol(f"{edge.name} {name}") for name in edge.parameters}
            terms = (Expression(term.text, substitute(term.formula, names)) for term in edge.terms)
            edges.append(Edge(edge.tail, edge.head, tuple(terms)))
        if self.has_echo:
            mean = (parse(f"x/{horizon!r}"),)  # so that every integral keeps its integrand's size
            chain = [self._echo(depth) for depth in range(len(_ECHO), 0, -1)]
            links = [(self.source, self._echo(0)), *pairwise([*chain, self.node])]
            edges += [Edge(tail, head, mean, is_whole=True) for tail, head in links]
        powers = tuple(parse(f"x^{power}") for power in self.drift or (1.0,))
        return [*edges, Edge(CLOCK, self.node, powers)]

    def _echo(self, depth: int) -> str:
        """The node that holds an integral. At depth 0 it is the source's own."""
        return f"{CLOCK} echo {depth}"

    def _terms(self, tail: str) -> tuple[Expression, ...]:
        """What the network's edges add to the rate while only the node and the source move.

        Those in which the source has a part go with it, and the others with the node.
        """
        terms: dict[Formula, Expression] = {}
        for _, edge in self.network.edges_at[self.node]:
            if tail == (self.source if self.source in edge.inputs else self.node):
                for term in self._restricted(edge, tail):
                    terms[term.formula] = Expression(f"{term.text} of {edge.name}", term.formula)
        return tuple(terms.values())

    def _restricted(self, edge: Edge, tail: str) -> Iterator[Expression]:
        """The edge's terms with `tail` as x, other nodes at rest and fixed values written in."""
        network, terms = self.network, list(edge.terms)
        kept = {self.node: symbol(f"x[{self.node}]"), tail: symbol("x")}
        known = {name: kept.get(node, ZERO) for name, node in edge.variables.items()}
        for name in edge.parameters:
            if network.linear[column := network.parameter_columns[name]]:
                terms.append(edge.terms[0].derivative(name))  # it does a coefficient's work
                known[name] = ZERO
            elif not network.free[column]:
                known[name] = number(network.parameters[name])
        for term in terms:
            with suppress(ArithmeticError, ValueError):  # not defined with the others at rest
                if not (formula := substitute(term.formula, known)).is_number:
                    yield Expression(term.text, formula)


def _holds_x(terms: Sequence[Expression], parameters: Mapping[str, float]) -> bool:
    if not terms:
        return False
    x = np.geomspace(1e-2, 10, 200)
    basis = np.nan_to_num([term(x, parameters) for term in terms], posinf=0, neginf=0).T
    basis /= np.linalg.norm(basis, axis=0) + 1e-300
    return bool(np.abs(basis @ np.linalg.lstsq(basis, x)[0] - x).max() < 1e-8)


def node_problem(
    models: Sequence[NodeModel],
    recording: Recording,
    readings: Mapping[str, Readings],
    names: Sequence[Name],
) -> tuple[Problem, Indices]:
    """The last model's node, as every channel reads it, and the column of each named unknown."""
    edges = tuple(edge for model in models for edge in model.as_edges(recording.end))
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
