"""Which edges the sensors cannot tell apart: a rank test at generic coefficients.

The paper's proof shows that a nonlinear edge reveals its tail's state as a sensor would. What is
left between such nodes is linear, so a change in the edges out of one tail stays hidden exactly
when the linear responses from their heads cancel it. That makes the test one small matrix for each
tail. It integrates nothing, so neither depth nor the scale of time can spoil its conditioning.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from labnet.model.formulas.expression import parse
from labnet.model.network import Edge, Network
from labnet.model.shot import Floats
from labnet.structure.coverage import without_splines
from labnet.structure.dictionaries import (
    Reach,
    dependent_columns,
    generic_parameters,
    rank,
    row_space,
    tabulate,
)
from labnet.structure.stages import Stage, edges_of, edges_out, path_gains


class Confusion(NamedTuple):
    """Unknowns that can change together without any sensor showing it."""

    edges: tuple[str, ...]
    parameters: tuple[str, ...]
    sensors: tuple[str, ...]  # measuring all of these would separate them; empty if none would


class RankTest:
    """The test for one network that the paper covers, with independent terms."""

    def __init__(self, network: Network, reach: Mapping[str, Reach] | None = None) -> None:
        self._network = network = without_splines(network)
        self._reach = {node: (reach or {}).get(node, Reach()) for node in network.nodes}
        self._parameters = generic_parameters(network.parameters)
        self._linear = {edge for edge in network.edges if self._is_linear(edge)}
        self._out = edges_out(network)

    def confusions(self) -> Iterator[Confusion]:
        """Each group of unknowns that whole trajectories cannot separate."""
        network = self._network
        revealed = {*network.measured, *(e.tail for e in network.edges if e not in self._linear)}
        loose = [tail for tail in self._out if self._hidden([tail], revealed)[2]]
        # A parameter that one tail leaves open may be settled by another, or by several together.
        coupled = [tail for tail in loose if self._names([tail])]
        settling = {name: t for t in self._out if t not in loose for name in self._names([t])}
        groups = [[tail] for tail in loose if tail not in coupled]
        groups += [[*coupled, *dict.fromkeys(settling.values())]] if coupled else []
        for tails in groups:
            edges, parameters, deficit = self._hidden(tails, revealed)
            if deficit:
                names = tuple(edge.name for edge in edges)
                yield Confusion(names, parameters, self._cure(tails, revealed, edges))

    def separates(self, stage: Stage) -> bool:
        """Whether the stage's own derivative tells its edges apart, as Algorithm 2 needs."""
        if len(stage.edges) == 1:
            return True
        random, count = np.random.default_rng(0), 4 * len(stage.edges)

        def slope(edge: Edge) -> Floats:
            return random.uniform(0.5, 1.5, 1 if edge in self._linear else count) * np.ones(count)

        gains = path_gains(self._network, stage, slope, count)
        edges = edges_of(self._network, stage)
        mixing = row_space(np.column_stack([gains[edge.name].ravel() for edge in edges]))
        if len(mixing) == len(edges):
            return True
        matrix = self._effects(edges, mixing, [])
        return rank(matrix) == matrix.shape[1]

    def _is_linear(self, edge: Edge) -> bool:
        terms, reach = [parse("x"), *edge.terms], self._reach[edge.tail]
        return len(edge.terms) == 1 and rank(tabulate(terms, self._parameters, reach)) == 1

    def _names(self, tails: Sequence[str]) -> list[str]:
        terms = [term for tail in tails for edge in self._out[tail] for term in edge.terms]
        return sorted({name for term in terms for name in term.parameters})

    def _hidden(
        self, tails: Sequence[str], revealed: Collection[str]
    ) -> tuple[list[Edge], tuple[str, ...], int]:
        """The tails' edges and parameters that can change unseen, and in how many ways."""
        edges = [edge for tail in tails for edge in self._out[tail]]
        names = self._names(tails)
        owners = [edge for edge in edges for _ in edge.terms]
        blocks = []
        for tail in tails:
            mixing = self._responses(self._out[tail], revealed)
            if len(mixing) == len(edges) and not names:
                return [], (), 0
            effects = self._effects(self._out[tail], mixing, names)
            blocks.append(np.zeros((len(effects), len(owners) + len(names))))
            blocks[-1][:, [edge.tail == tail for edge in owners] + [True] * len(names)] = effects
        matrix = np.vstack(blocks)
        columns = dependent_columns(matrix)
        return (
            list(dict.fromkeys(owners[at] for at in columns if at < len(owners))),
            tuple(names[at - len(owners)] for at in columns if at >= len(owners)),
            matrix.shape[1] - rank(matrix),
        )

    def _responses(self, edges: Sequence[Edge], revealed: Collection[str]) -> Floats:
        """The independent mixtures in which inputs at the edges' heads reach revealed nodes."""
        if len(edges) == 1 or all(edge.head in revealed for edge in edges):
            return np.eye(len(edges))
        heads = [self._network.nodes.index(edge.head) for edge in edges]
        return row_space(_observability(self._network, frozenset(revealed))[:, heads])

    def _effects(self, edges: Sequence[Edge], mixing: Floats, names: Sequence[str]) -> Floats:
        """What each coefficient of one tail's edges, then each parameter, does to each mixture."""
        terms = [term for edge in edges for term in edge.terms]
        slopes = [term.derivative(name) for name in names for term in terms]
        table = tabulate([*terms, *slopes], self._parameters, self._reach[edges[0].tail])
        table = np.reshape(np.linalg.qr(table, mode="r"), (-1, 1 + len(names), len(terms)))
        weights = np.repeat(mixing, [len(edge.terms) for edge in edges], axis=1)
        effects = (weights[:, None, None] * table).reshape(-1, 1 + len(names), len(terms))
        seed = self._network.nodes.index(edges[0].tail)
        coefficients = np.random.default_rng(seed).uniform(0.5, 1.5, len(terms))
        return np.hstack([effects[:, 0], effects[:, 1:] @ coefficients])

    def _cure(
        self, tails: Sequence[str], revealed: set[str], edges: Sequence[Edge]
    ) -> tuple[str, ...]:
        """A few nodes whose measurement leaves nothing hidden, chosen greedily among the heads."""
        chosen: list[str] = []
        heads = [head for head in dict.fromkeys(e.head for e in edges) if head not in revealed]
        while heads:
            left = {head: self._hidden(tails, revealed | {*chosen, head})[2] for head in heads}
            chosen.append(min(heads, key=left.__getitem__))
            if not left[chosen[-1]]:
                return tuple(chosen)
            heads.remove(chosen[-1])
        return ()


@lru_cache(maxsize=2)
def _observability(network: Network, revealed: frozenset[str]) -> Floats:
    """How each node shows in the revealed ones and their derivatives, through linear edges."""
    at = {node: column for column, node in enumerate(network.nodes)}
    # Positive slopes cannot cancel by accident, which keeps every entry exact to rounding.
    system, random = np.zeros((len(at), len(at))), np.random.default_rng(0)
    for edge in network.edges:
        if edge.tail not in revealed:
            system[at[edge.head], at[edge.tail]] = random.uniform(0.5, 1.5)
    rows = np.eye(len(at))[sorted(at[node] for node in revealed)]
    found, reached = [rows], rows > 0
    while len(rows):
        rows = rows @ system
        reached = reached | (rows > 0)
        # By Cayley-Hamilton, a node has no more independent derivatives than nodes that reach it.
        new = rows.any(axis=1) & (reached.sum(axis=1) > len(found))
        rows, reached = rows[new] / rows[new].max(axis=1, keepdims=True), reached[new]
        found.append(rows)
    return np.vstack(found)
