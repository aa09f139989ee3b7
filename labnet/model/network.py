"""The network: its graph, its dictionaries, and the order of its unknowns."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from labnet.errors import InputError
from labnet.model.formulas.expression import Expression
from labnet.model.shot import Floats, Range


def split_edge(text: str) -> tuple[str, str]:
    """The tail and the head of an edge written as "1 -> 2"."""
    ends = [end.strip() for end in text.replace("→", "->").split("->")]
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
    terms: tuple[Expression, ...]

    @property
    def name(self) -> str:
        return f"{self.tail} -> {self.head}"

    @property
    def is_loop(self) -> bool:
        return self.tail == self.head

    @cached_property
    def variables(self) -> Mapping[str, str]:
        """The node that each variable of its terms stands for."""
        return {"x": self.tail}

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
        return np.array([term(known["x"], {**parameters, **known}) for term in self.terms])

    @property
    def balance(self) -> tuple[tuple[int, str], ...]:
        """The nodes whose rates it enters, each with a sign."""
        return ((1, self.head),)


@dataclass(frozen=True, eq=False)
class Network:
    """A graph that is acyclic apart from self-loops.

    Its unknowns form one vector, called `values` everywhere: each edge's coefficients in turn,
    then the parameters inside terms.
    """

    edges: tuple[Edge, ...]
    measured: tuple[str, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)  # with their starting values

    def __post_init__(self) -> None:
        if not nx.is_directed_acyclic_graph(self.graph):
            cycle = [tail for tail, _ in nx.find_cycle(self.graph)]
            raise InputError(
                f"The edges form a cycle: {' -> '.join([*cycle, cycle[0]])}. The method needs an "
                "acyclic network: remove or reverse one of these edges.",
                key="network.edges",
            )

    @cached_property
    def graph(self) -> nx.DiGraph:
        """The nodes and edges, without the self-loops."""
        graph = nx.DiGraph()
        graph.add_nodes_from(node for edge in self.edges for node in (edge.tail, edge.head))
        graph.add_edges_from((edge.tail, edge.head) for edge in self.edges if not edge.is_loop)
        return graph

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """Every node, each before those that it drives."""
        return tuple(nx.lexicographical_topological_sort(self.graph))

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
        """The number of edges on the longest path from each node."""
        depths: dict[str, int] = {}
        for node in reversed(self.nodes):
            depths[node] = max((1 + depths[head] for head in self.graph.succ[node]), default=0)
        return depths

    @cached_property
    def upstream(self) -> Mapping[str, frozenset[str]]:
        """Each node, with all those that can reach it."""
        upstream: dict[str, frozenset[str]] = {}
        for node in self.nodes:
            upstream[node] = frozenset([node]).union(
                *map(upstream.__getitem__, self.graph.pred[node])
            )
        return upstream

    @cached_property
    def looped(self) -> tuple[str, ...]:
        """The nodes that have a self-loop."""
        return tuple(edge.head for edge in self.edges if edge.is_loop)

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
        """Whether it is the paper's model: no self-loop, no parameter and only smooth terms."""
        return self.is_smooth and not self.parameters and not self.looped

    @cached_property
    def is_smooth(self) -> bool:
        return all(term.smooth for edge in self.edges for term in edge.terms)

    def parameters_in(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.parameters, values[self.coefficient_count :].tolist(), strict=False))

    def starting_values(self) -> Floats:
        """Every coefficient at zero, and every parameter at its starting value."""
        return np.concatenate([np.zeros(self.coefficient_count), list(self.parameters.values())])
