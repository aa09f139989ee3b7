"""Where to draw each node."""

from collections.abc import Hashable
from statistics import fmean

import networkx as nx

from labnet.model.network import Network

_SWEEPS = 4


def layered_positions(network: Network) -> dict[str, tuple[float, float]]:
    """Each node's (x, y). Edges run left to right: x counts layers, and y is centred on 0.

    Neighbours in a layer are at least 1 apart. An edge that skips layers keeps a free place in each
    of them, so that it need not cross a node. Only an edge that closes a cycle runs back.
    """
    forward, order = _forward(network)
    layer: dict[Hashable, int] = {}
    for node in order:
        layer[node] = max((layer[tail] + 1 for tail in forward.pred[node]), default=0)
    for node in order:  # a source sits just before its first head
        if not forward.pred[node]:
            layer[node] = min((layer[head] - 1 for head in forward.succ[node]), default=0)
    graph = nx.DiGraph()
    graph.add_nodes_from(network.nodes)
    for tail, head in forward.edges:
        # Edges from one tail share their places, which keeps dense networks narrow.
        places = {(tail, x): x for x in range(layer[tail] + 1, layer[head])}
        layer.update(places.items())
        nx.add_path(graph, [tail, *places, head])
    columns: list[list[Hashable]] = [[] for _ in range(max(layer.values()) + 1)]
    for item, x in layer.items():
        columns[x].append(item)
    y: dict[Hashable, float] = {}
    for sweep in range(2 * _SWEEPS + 1):  # ordering by the neighbours' mean height cuts crossings
        neighbours = graph.succ if sweep % 2 else graph.pred
        for column in columns[:: -1 if sweep % 2 else 1]:
            column.sort(key=lambda at: fmean([y[n] for n in neighbours[at]] or [y.get(at, 0)]))
            y.update((item, row - (len(column) - 1) / 2) for row, item in enumerate(column))
    return {node: (float(layer[node]), y[node]) for node in network.nodes}


def _forward(network: Network) -> tuple[nx.DiGraph, list[str]]:
    """The edges as drawn, less those that close a cycle, and an order of the nodes to suit."""
    drawn = nx.DiGraph((edge.tail, edge.head) for edge in network.edges if not edge.is_loop)
    drawn.add_nodes_from(network.nodes)
    if nx.is_directed_acyclic_graph(drawn):
        order = list(nx.lexicographical_topological_sort(drawn, network.position.get))
    else:  # a search from the edge that was listed first follows a cycle, whatever its names
        order = list(nx.dfs_postorder_nodes(drawn))[::-1]
    place = {node: at for at, node in enumerate(order)}
    forward = nx.DiGraph()
    forward.add_nodes_from(order)
    forward.add_edges_from(pair for pair in drawn.edges if place[pair[0]] < place[pair[1]])
    return forward, order
