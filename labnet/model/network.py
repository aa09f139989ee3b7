"""The network: its graph, its dictionaries, and the order of its unknowns."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from labnet.errors import InputError
from labnet.model.formulas.expression import Expression
from labnet.model.shot import Floats, Indices, Mask, Range
from labnet.model.spline import Spline

_ANY = (-math.inf, math.inf)


def split_edge(text: str) -> tuple[str, str]:
    """The tail and the head of an edge written as "1 -> 2"."""
    ends = [end.strip() for end in re.split("-+>|→", text)]
    if re.search("<-+>|↔|⇄|⇌", text):
        raise InputError(f'"{text[:80]}" is two edges. Write each, as in "1 -> 2" and "2 -> 1".')
    if len(ends) != 2 or not all(ends):
        raise InputError(f'"{text[:80]}" is not an edge. Write one edge at a time, as "1 -> 2".')
    return ends[0], ends[1]


def edge_name(text: str) -> str:
    """An edge's standard spelling: "1->2" gives "1 -> 2"."""
    return " -> ".join(split_edge(text))


@dataclass(frozen=True)
class Edge:
    """Adds a weighted sum of its terms, taken at the tail's state, to the head's rate."""

    tail: str
    head: str
    terms: tuple[Expression, ...]  # those of its spline come last
    is_flow: bool = False  # its tail loses what its head gains
    is_whole: bool = False  # it is one term in parameters, whose coefficient is held at 1
    spline: Spline | None = None

    @property
    def formulas(self) -> tuple[Expression, ...]:
        """The terms that the user wrote out, which are all but the spline's."""
        return self.terms[: -self.spline.size] if self.spline else self.terms

    def with_spline(self, spline: Spline | None) -> "Edge":
        return replace(self, terms=self.formulas + (spline.terms if spline else ()), spline=spline)

    @property
    def name(self) -> str:
        return f"{self.tail} -> {self.head}"

    @property
    def is_loop(self) -> bool:
        return self.tail == self.head

    @cached_property
    def variables(self) -> Mapping[str, str]:
        """The node that each variable of its terms stands for."""
        return {"x": self.tail} | {
            x: node for term in self.formulas for x, node in term.others.items()
        }

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(sorted({name for term in self.formulas for name in term.parameters}))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The nodes on whose states it depends."""
        return tuple(dict.fromkeys(self.variables.values()))

    def sample(self, ranges: Mapping[str, Range], count: int) -> dict[str, Floats]:
        """States across each input's range, in which no two inputs move together."""
        # A stride that shares no factor with the count visits every point.
        strides = (k for k in itertools.count(count * 5 // 8) if math.gcd(k, count) == 1)
        orders = [
            np.arange(count) * (next(strides) if at else 1) % count
            for at in range(len(self.inputs))
        ]
        return {
            n: np.linspace(*ranges[n], count)[at] for n, at in zip(self.inputs, orders, strict=True)
        }

    def basis(self, states: Mapping[str, Floats], parameters: Mapping[str, float]) -> Floats:
        """Each term's values at the states, which are by node, as (terms, ...)."""
        known: dict[str, Any] = {name: states[node] for name, node in self.variables.items()}
        found = [term(known["x"], {**parameters, **known}) for term in self.formulas]
        if self.spline:
            found += list(np.moveaxis(self.spline.basis(known["x"]), -1, 0))
        return np.array(found)

    @property
    def balance(self) -> tuple[tuple[int, str], ...]:
        """The nodes whose rates it enters, each with a sign."""
        return ((1, self.head), (-1, self.tail))[: 1 + self.is_flow]


@dataclass(frozen=True, eq=False)
class Network:
    """A graph, which may have cycles, and the terms of its edges.

    Its unknowns form one vector, called `values` everywhere: each edge's coefficients in turn,
    then the parameters inside terms.
    """

    edges: tuple[Edge, ...]
    measured: tuple[str, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)  # with their starting values
    bounds: Mapping[str, Range] = field(default_factory=dict)  # of some; equal ends hold one fixed
    unguessed: frozenset[str] = frozenset()  # the parameters whose start is ours, not the user's

    @cached_property
    def graph(self) -> nx.DiGraph:
        """Which nodes' states enter which other nodes' rates."""
        graph = nx.DiGraph()
        graph.add_nodes_from(node for edge in self.edges for node in (edge.tail, edge.head))
        graph.add_edges_from(pair for pair in self._influences if pair[0] != pair[1])
        return graph

    @cached_property
    def _influences(self) -> list[tuple[str, str]]:
        return [(node, at) for edge in self.edges for node in edge.inputs for _, at in edge.balance]

    @cached_property
    def components(self) -> tuple[tuple[str, ...], ...]:
        """The sets of nodes that reach each other, each before those that it drives."""
        merged = nx.condensation(self.graph)
        members = {at: tuple(sorted(nodes)) for at, nodes in merged.nodes(data="members")}
        return tuple(members[at] for at in nx.lexicographical_topological_sort(merged, members.get))

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """Every node, each before those that it drives, but within a cycle."""
        return tuple(node for component in self.components for node in component)

    @property
    def is_acyclic(self) -> bool:
        """Apart from self-loops."""
        return len(self.components) == len(self.nodes)

    @cached_property
    def position(self) -> Mapping[str, int]:
        return {node: at for at, node in enumerate(self.nodes)}

    @cached_property
    def edges_at(self) -> Mapping[str, list[tuple[int, Edge]]]:
        """The edges that enter each node's rate, with their signs."""
        found: dict[str, list[tuple[int, Edge]]] = {node: [] for node in self.nodes}
        for edge in self.edges:
            for sign, node in edge.balance:
                found[node].append((sign, edge))
        return found

    @cached_property
    def sinks(self) -> tuple[str, ...]:
        return tuple(node for node in self.nodes if not self.graph.out_degree(node))

    @cached_property
    def depths(self) -> Mapping[str, int]:
        """The number of edges on the longest path from each node, not counting those in cycles."""
        depths: dict[str, int] = {}
        for nodes in reversed(self.components):
            below = [
                depths[head] for node in nodes for head in self.graph.succ[node] if head in depths
            ]
            depths |= dict.fromkeys(nodes, 1 + max(below, default=-1))
        return depths

    @cached_property
    def upstream(self) -> Mapping[str, frozenset[str]]:
        """Each node, with all those that can reach it."""
        upstream: dict[str, frozenset[str]] = {}
        for nodes in self.components:
            above = [upstream.get(tail, ()) for node in nodes for tail in self.graph.pred[node]]
            upstream |= dict.fromkeys(nodes, frozenset(nodes).union(*above))
        return upstream

    @cached_property
    def looped(self) -> tuple[str, ...]:
        """The nodes whose rate depends on their own state, by a self-loop or a flow."""
        return tuple(dict.fromkeys(node for node, at in self._influences if node == at))

    @cached_property
    def slices(self) -> Mapping[str, slice]:
        """Where each edge's coefficients lie in `values`, by the edge's name."""
        ends = np.cumsum([len(edge.terms) for edge in self.edges]).tolist()
        return {
            edge.name: slice(end - len(edge.terms), end)
            for edge, end in zip(self.edges, ends, strict=True)
        }

    @cached_property
    def coefficient_count(self) -> int:
        return sum(len(edge.terms) for edge in self.edges)

    @cached_property
    def parameter_columns(self) -> Mapping[str, int]:
        """Where each parameter lies in `values`."""
        return {name: at for at, name in enumerate(self.parameters, self.coefficient_count)}

    @property
    def size(self) -> int:
        """The length of `values`."""
        return self.coefficient_count + len(self.parameters)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each unknown's name in a message."""
        terms = [f'{term.text} on "{edge.name}"' for edge in self.edges for term in edge.terms]
        return (*terms, *(f"the parameter {name}" for name in self.parameters))

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is the paper's model: acyclic, with smooth terms in the tail alone."""
        is_simple = all(
            len(edge.inputs) == 1 and not (edge.is_whole or edge.spline) for edge in self.edges
        )
        return (
            is_simple
            and self.is_acyclic
            and self.is_smooth
            and not (self.parameters or self.looped)
        )

    def at_bounds(self, values: Floats) -> Indices:
        """The unknowns that are free, and at one of their bounds."""
        (lower, upper), values = self.ranges, values[: self.size]
        return np.flatnonzero((lower < upper) & ((values == lower) | (values == upper)))

    @cached_property
    def is_smooth(self) -> bool:
        return all(term.smooth for edge in self.edges for term in edge.formulas)

    @cached_property
    def splines(self) -> Mapping[str, slice]:
        """Where each spline's coefficients lie in `values`, by its edge's name."""
        ends = {edge: self.slices[edge.name].stop for edge in self.edges}
        return {e.name: slice(end - e.spline.size, end) for e, end in ends.items() if e.spline}

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        """The least and the greatest that each of the values may be."""
        ends = [(1, 1) if e.is_whole else _ANY for e in self.edges for _ in e.terms]
        lower, upper = np.array(
            [*ends, *(self.bounds.get(name, _ANY) for name in self.parameters)], float
        ).T
        return lower, upper

    @cached_property
    def free(self) -> Mask:
        """Which of the values are not held fixed."""
        return np.less(*self.ranges)

    @cached_property
    def linear(self) -> Mask:
        """The values in which the rates are linear, all at once.

        They are the coefficients, and parameters that do a coefficient's work in a whole edge.
        """
        linear = self.free & (np.arange(self.size) < self.coefficient_count)
        uses = {name: [e for e in self.edges if name in e.parameters] for name in self.parameters}
        chosen: set[str] = set()
        # In k*f*x only one can count, and a fraction with its two bounds is not the one.
        for name in sorted(uses, key=lambda name: np.isfinite(self.bounds.get(name, _ANY)).all()):
            slopes = [edge.terms[0].derivative(name) for edge in uses[name]]
            is_linear = all((chosen | {name}).isdisjoint(slope.parameters) for slope in slopes)
            is_free = self.free[self.parameter_columns[name]]
            if is_free and is_linear and all(edge.is_whole for edge in uses[name]):
                linear[self.parameter_columns[name]] = True
                chosen.add(name)
        return linear

    def columns_of(self, edge: Edge) -> Indices:
        """Where the edge's coefficients, and then its parameters, lie in `values`."""
        inside = [self.parameter_columns[name] for name in edge.parameters]
        return np.array([*range(self.size)[self.slices[edge.name]], *inside])

    def flow(self, edge: Edge, values: Floats, states: Mapping[str, Floats]) -> Floats:
        """The edge's function at the states, which are by node."""
        weights = values[self.slices[edge.name]]
        basis = edge.basis(states, self.parameters_in(values))
        return np.tensordot(weights[weights != 0], basis[weights != 0], 1)

    def flow_slopes(self, edge: Edge, values: Floats, states: Mapping[str, Floats]) -> Floats:
        """Its derivative by each of `columns_of(edge)`, as (columns, ...)."""
        rows = list(edge.basis(states, self.parameters_in(values)))
        for name in edge.parameters:
            slopes = tuple(term.derivative(name) for term in edge.formulas)
            weights = values[self.slices[edge.name]][: len(slopes)]
            basis = Edge(edge.tail, edge.head, slopes).basis(states, self.parameters_in(values))
            rows.append(np.tensordot(weights[weights != 0], basis[weights != 0], 1))
        return np.array(rows)

    def parameters_in(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.parameters, values[self.coefficient_count :].tolist(), strict=False))

    def starting_values(self) -> Floats:
        """Every free coefficient at zero, and every parameter at its starting value."""
        values = np.concatenate([np.zeros(self.coefficient_count), list(self.parameters.values())])
        return np.clip(values, *self.ranges)
