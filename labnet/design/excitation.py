"""Which nodes a stage's shots excite, and how far."""

from collections.abc import Collection, Mapping

import networkx as nx
import numpy as np

from labnet.campaign import Campaign
from labnet.model.network import Network
from labnet.model.shot import Floats, Range, ShotPlan
from labnet.structure.identifiability import RankTest
from labnet.structure.stages import Stage, edges_of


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
    if len(stage.edges) > 1 and not RankTest(network).separates(stage):
        below = nx.descendants(network.graph, stage.tail) - set(network.sinks)
        nodes += tuple(sorted(below - set(nodes)))
    return tuple(node for node in nodes if node in actuated)


def unknowns(network: Network, stage: Stage) -> int:
    """How many coefficients and parameters the stage's edges hold."""
    terms = [term for edge in edges_of(network, stage) for term in edge.terms]
    return len(terms) + len({name for term in terms for name in term.parameters})


def excited_span(campaign: Campaign, node: str) -> Range:
    return campaign.span(node)


def bounds(network: Network, ranges: Mapping[str, Range], nodes: Collection[str]) -> Floats:
    """The lowest and the highest level of every node, as two rows: zero but for these nodes."""
    return np.array([ranges[node] if node in nodes else (0.0, 0.0) for node in network.nodes]).T


def to_plans(campaign: Campaign, levels: Floats, stage: int | None) -> list[ShotPlan]:
    """Rows of levels, one for each of the network's nodes, as shots."""
    nodes, stepped = campaign.model.nodes, campaign.experiment.excitation == "step"
    named = [{n: x for n, x in zip(nodes, row, strict=True) if x} for row in levels.tolist()]
    return [ShotPlan({}, row, stage) if stepped else ShotPlan(row, {}, stage) for row in named]
