"""Which nodes a stage's shots excite, and how far."""

from collections.abc import Collection, Mapping

import networkx as nx
import numpy as np

from labnet.campaign import Campaign
from labnet.model.network import Network
from labnet.model.shot import Floats, Range, ShotPlan
from labnet.structure.coverage import departure, without_splines
from labnet.structure.identifiability import RankTest
from labnet.structure.stages import Stage, edges_of, stages


def paper_obstacle(campaign: Campaign) -> str | None:
    """What the paper's design and its theorems do not cover here, as a noun phrase."""
    network = campaign.model
    if reason := departure(network):
        return reason
    # A node whose only edge out is its own leak needs no actuator: those upstream fill it.
    exempt = {*campaign.excited, *(n for n in network.sinks if len(network.upstream[n]) > 1)}
    for stage in stages(network):
        for node in stage.excited:
            if node not in exempt:
                return f'a node that cannot be driven, such as "{node}"'
    return None


def excited_nodes(network: Network, stage: Stage, actuated: Collection[str]) -> tuple[str, ...]:
    """The nodes to excite. An input with no actuator is moved by the nearest that there are."""
    nodes = list(stage.excited)
    for node in dict.fromkeys(node for edge in edges_of(network, stage) for node in edge.inputs):
        layers = nx.bfs_layers(network.graph.reverse(copy=False), [node])
        feeding = (sorted(node for node in layer if node in actuated) for layer in layers)
        nodes += next(filter(None, feeding), [])
    if len(stage.edges) > 1 and not departure(network) and not RankTest(network).separates(stage):
        # Only longer paths separate the edges.
        nodes += sorted(nx.descendants(network.graph, stage.tail) - set(network.sinks))
    # What only a bias moves is seen in any shot.
    return tuple(node for node in dict.fromkeys(nodes) if node in actuated) or tuple(actuated)


def unknowns(network: Network, stage: Stage) -> int:
    """How many values the stage's shots must settle. Smoothing settles most of a spline's."""
    network = without_splines(network)
    columns = np.concatenate([network.columns_of(edge) for edge in edges_of(network, stage)])
    return int(network.free[np.unique(columns)].sum())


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
