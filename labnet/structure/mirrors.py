"""Nodes whose sign no data can show. A rank test misses this, as the two solutions lie apart."""

from collections.abc import Collection, Iterator

import networkx as nx
import numpy as np

from labnet.model.network import Edge, Network
from labnet.structure.coverage import without_splines
from labnet.structure.dictionaries import generic_parameters, rank


def mirrored(network: Network, excited: Collection[str]) -> Iterator[tuple[str, ...]]:
    """Each set of hidden, undriven nodes that other values would turn upside down, unseen."""
    network, joined = without_splines(network), nx.Graph()
    joined.add_nodes_from(network.nodes)
    joined.add_edges_from((edge.tail, edge.head) for edge in network.edges if edge.is_flow)
    for nodes in nx.connected_components(joined):  # both ends of a flow turn together
        touching = (edge for edge in network.edges if nodes & {edge.head, *edge.inputs})
        is_unseen = nodes.isdisjoint([*network.measured, *excited])
        if is_unseen and all(_can_turn(network, edge, nodes) for edge in touching):
            yield tuple(sorted(nodes))


def _can_turn(network: Network, edge: Edge, nodes: Collection[str]) -> bool:
    """Whether the values that may take either sign can make the edge its own mirror image."""
    random, (lower, upper) = np.random.default_rng(0), network.ranges
    weights = random.uniform(0.5, 1.5, network.coefficient_count)
    parameters = list(generic_parameters(network.parameters).values())
    values = np.clip(np.append(weights, parameters), lower, upper)
    count = 100 + 4 * len(edge.terms)
    states = {n: random.normal(size=count) * np.geomspace(0.1, 100, count) for n in edge.inputs}
    turned = {node: -x if node in nodes else x for node, x in states.items()}
    is_signed = (network.linear & (lower < 0) & (upper > 0))[network.columns_of(edge)]
    with np.errstate(all="ignore"):
        flow = network.flow(edge, values, states)
        image = (-1 if edge.head in nodes else 1) * network.flow(edge, values, turned)
        table = np.vstack([network.flow_slopes(edge, values, states)[is_signed], image - flow]).T
    table = table[np.isfinite(table).all(axis=1)]
    if not table[:, -1].any():
        return True
    return bool(is_signed.any()) and rank(table) == rank(table[:, :-1])
