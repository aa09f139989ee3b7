"""Which nodes a stage's shots excite, given the nodes that have an actuator."""

from collections.abc import Collection

import networkx as nx

from labnet.model.identifiability import RankTest
from labnet.model.network import Network
from labnet.model.stages import Stage


def needed_nodes(network: Network, stage: Stage, actuated: Collection[str]) -> tuple[str, ...]:
    """The nodes that the stage must excite.

    A node whose only edge out is its own leak needs no actuator: those upstream fill it.
    """
    if stage.tail in actuated or stage.tail not in network.sinks:
        return stage.excited
    layers = nx.bfs_layers(network.graph.reverse(copy=False), [stage.tail])
    feeding = ([node for node in layer if node in actuated] for layer in layers)
    return tuple(sorted(next(filter(None, feeding), stage.excited)))


def excited_nodes(network: Network, stage: Stage, actuated: Collection[str]) -> tuple[str, ...]:
    """The nodes to excite: also those further down, if only longer paths separate the edges."""
    nodes = needed_nodes(network, stage, actuated)
    if not RankTest(network).separates(stage):
        below = nx.descendants(network.graph, stage.tail) - set(network.sinks)
        nodes += tuple(sorted(below - set(nodes)))
    return tuple(node for node in nodes if node in actuated)


def unknowns(network: Network, stage: Stage) -> int:
    """How many coefficients and parameters the stage's edges hold."""
    terms = [term for edge in network.edges if edge.name in stage.edges for term in edge.terms]
    return len(terms) + len({name for term in terms for name in term.parameters})
