"""The stages of the paper's Algorithms 1 and 2, extended to any graph.

An edge whose head lies d edges from the nearest sensor first shows in derivative d + 1 of that
sensor at t = 0, and shows linearly. Edges with the same order and tail form one stage. A flow
also shows as its tail's loss, if that is nearer a sensor.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import networkx as nx
import numpy as np

from labnet.model.network import Edge, Network
from labnet.model.shot import Floats

HIGHEST_SOUND_ORDER = 4  # past it, rounding alone ruins a numerical derivative


@dataclass(frozen=True)
class Stage:
    """The shots that identify one group of edges."""

    edges: tuple[str, ...]
    tail: str
    excited: tuple[str, ...]  # the edges' inputs, and the nodes on shortest paths from their heads
    order: int  # the derivative in which the edges first show
    sensors: tuple[str, ...]  # the measured nodes in which they do


@lru_cache(maxsize=16)
def distances(network: Network) -> Mapping[str, int]:
    """The number of edges from each node to its nearest sensor, for those that reach one."""
    layers = nx.bfs_layers(network.graph.reverse(copy=False), list(network.measured))
    return {node: depth for depth, layer in enumerate(layers) for node in layer}


@lru_cache(maxsize=16)
def stages(network: Network) -> tuple[Stage, ...]:
    """The stages in firing order: by rising order, and within an order from the sinks upwards.

    An edge that no sensor can see is in none.
    """
    distance = distances(network)
    position = {node: at for at, node in enumerate(network.nodes)}
    downhill: dict[str, set[str]] = {}  # each node, and those on its shortest paths to a sensor
    for node in distance:
        nearer = [head for head in network.graph[node] if distance.get(head) == distance[node] - 1]
        downhill[node] = {node}.union(*(downhill[head] for head in nearer))
    groups: dict[tuple[int, str], list[Edge]] = {}
    entries: dict[Edge, str] = {}  # the node through which each edge shows first
    for edge in network.edges:
        if seen := [node for _, node in edge.balance if node in distance]:
            entries[edge] = min(seen, key=distance.__getitem__)
            groups.setdefault((distance[entries[edge]] + 1, edge.tail), []).append(edge)

    def stage(order: int, tail: str) -> Stage:
        edges = groups[order, tail]
        below = {node for edge in edges for node in downhill[entries[edge]]}
        on_paths = sorted(below, key=position.__getitem__)
        inputs = [node for edge in edges for node in edge.inputs]
        excited = dict.fromkeys([*inputs, *(node for node in on_paths if distance[node])])
        sensors = tuple(node for node in on_paths if not distance[node])
        return Stage(tuple(edge.name for edge in edges), tail, tuple(excited), order, sensors)

    return tuple(stage(*key) for key in sorted(groups, key=lambda key: (key[0], -position[key[1]])))


@lru_cache(maxsize=16)
def edges_out(network: Network) -> Mapping[str, list[Edge]]:
    """The edges by their tail, self-loops too. A node with none is left out."""
    out: dict[str, list[Edge]] = {}
    for edge in network.edges:
        out.setdefault(edge.tail, []).append(edge)
    return out


def edges_of(network: Network, stage: Stage) -> list[Edge]:
    return [edge for edge in edges_out(network)[stage.tail] if edge.name in stage.edges]


def path_gains(
    network: Network, stage: Stage, slope: Callable[[Edge], Floats], count: int
) -> Mapping[str, Floats]:
    """How strongly each of the stage's edges shows in its derivative, as (shots, sensors).

    This is the paper's gamma: the product of the slopes along each shortest path, summed over the
    paths. `slope` gives an edge's slope in each of `count` shots.
    """
    distance = distances(network)
    gains = {node: np.zeros((count, len(stage.sensors))) for node in stage.excited}
    for row, node in zip(np.eye(len(stage.sensors)), stage.sensors, strict=True):
        gains[node] = np.tile(row, (count, 1))
    below = [edge for node in stage.excited for edge in edges_out(network)[node]]
    for edge in sorted(below, key=lambda edge: distance[edge.tail]):
        if distance[edge.head] + 1 == distance[edge.tail] < stage.order and edge.head in gains:
            gains[edge.tail] = gains[edge.tail] + slope(edge)[:, None] * gains[edge.head]
    return {edge.name: gains[edge.head] for edge in edges_of(network, stage)}
