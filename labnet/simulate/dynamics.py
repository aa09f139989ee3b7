"""The network's states on a grid, node after node, with their exact sensitivities.

Sensitivities are by column: the network's `values`, then the rig's imperfections, then each node
whose initial state may be unknown. A node carries only the columns that can reach it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from labnet.model.formulas.algebra import Program, in_order
from labnet.model.formulas.expression import Expression
from labnet.model.imperfections import IDEAL, Imperfection
from labnet.model.network import Edge, Network
from labnet.model.shot import Floats, Indices
from labnet.simulate.forcing import Forcing
from labnet.simulate.grid import Grid, Resolution, ladder
from labnet.simulate.loops import Outflow, solve_loop, solve_positive_loop

Rows = slice | Indices


class Path(NamedTuple):
    """One node over time."""

    state: Floats  # (shots, panels, points)
    columns: Indices
    sensitivity: Floats | None  # (columns, shots, panels, points)


class _Link(NamedTuple):
    """An edge, and the rows of its head's sensitivity that it writes."""

    edge: Edge
    coefficients: slice
    own_rows: Rows
    tail_rows: Rows
    parameter_rows: tuple[int, ...]


class _Step(NamedTuple):
    node: str
    columns: Indices
    links: tuple[_Link, ...]
    loop: _Link | None
    rows: Mapping[str, int]  # of the node's own "gain", "leak", "bias" and "initial"


class _Terms:
    """A dictionary, compiled with its derivatives."""

    def __init__(self, terms: tuple[Expression, ...]) -> None:
        self.parameters = sorted({name for term in terms for name in term.parameters})
        formulas = [term.formula for term in terms]
        self.alone = Program(formulas)
        for variable in ("x", *self.parameters):
            formulas += [term.derivative(variable).formula for term in terms]
        self.with_slopes = Program(formulas)


_compiled = lru_cache(maxsize=1024)(_Terms)


def _rows(columns: list[int], wanted: list[int]) -> Rows:
    rows = np.searchsorted(columns, wanted)
    if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
        return slice(int(rows[0]), int(rows[-1]) + 1)  # a view is faster than a gather
    return rows


def _weigh(coefficients: Floats, basis: Floats) -> Floats:
    """The weighted sum of each run of as many rows as there are coefficients."""
    sums = coefficients @ basis.reshape(len(basis) // len(coefficients), len(coefficients), -1)
    return sums.reshape(len(sums), *basis.shape[1:])


@dataclass(frozen=True, eq=False)
class Dynamics:
    network: Network
    imperfections: tuple[Imperfection, ...] = ()
    unknown_nodes: tuple[str, ...] = ()
    _plans: dict[tuple[frozenset[str], ...], list[_Step]] = field(default_factory=dict)

    @cached_property
    def column_of(self) -> Mapping[tuple[str, str], int]:
        """The column of each imperfection, and of each ("initial", node)."""
        names = [*self.imperfections, *(("initial", node) for node in self.unknown_nodes)]
        return {name: self.network.size + position for position, name in enumerate(names)}

    @cached_property
    def _has_poles(self) -> bool:
        terms = [term.formula for edge in self.network.edges for term in edge.terms]
        return any(
            p.operation == "divide" and not p.arguments[1].is_number for p in in_order(terms)
        )

    def imperfection(self, values: Floats, node: str, *kinds: str) -> list[float]:
        at = self.column_of
        return [values[at[kind, node]] if (kind, node) in at else IDEAL[kind] for kind in kinds]

    def ladder(self, forcing: Forcing) -> tuple[Resolution, ...]:
        loops, kinks = bool(self.network.looped), not self.network.is_smooth
        return ladder(loops=loops, kinks=kinks, stretches=forcing.stretches)

    def solve(
        self,
        values: Floats,
        forcing: Forcing,
        grid: Grid,
        wanted: frozenset[str],
        *,
        initial: Floats | None = None,
        sensitivities: bool = False,
        hints: Mapping[str, Floats] | None = None,
    ) -> dict[str, Path]:
        """The wanted nodes and those that drive them, less those that stay at rest.

        `values` goes on with the imperfections, `initial` is (shots, unknown nodes), and `hints`
        are states on the same grid at nearby values.
        """
        shape = (forcing.shots, grid.panels, grid.size)
        parameters = self.network.parameters_in(values)
        paths: dict[str, Path] = {}
        for step in self._plan(forcing.excited, wanted):
            node = step.node
            gain, leak, bias = self.imperfection(values, node, "gain", "leak", "bias")
            rate = np.zeros(shape)
            if bias:
                rate += bias
            if node in forcing.rates:
                rate += gain * forcing.rates[node][..., None]
            jumps = gain * forcing.jumps[node] if node in forcing.jumps else np.zeros(shape[:2])
            if node in forcing.unknown and initial is not None:
                jumps += forcing.unknown[node] * initial[:, self.unknown_nodes.index(node), None]
            by_column = np.zeros((len(step.columns), *shape)) if sensitivities else None
            for link in step.links:
                tail = paths[link.edge.tail]
                flow = _flow(link, tail.state, values, parameters, by_column)
                rate += flow[0]
                if by_column is not None and len(tail.columns):
                    by_column[link.tail_rows] += flow[1] * tail.sensitivity

            feedback = None
            if step.loop is None:
                feedback = grid.feedback(-leak) if leak else None
                state = grid.integrate(rate, jumps, feedback)
            else:
                outflow = _outflow(step.loop, values, parameters, leak)
                solver = solve_positive_loop if self._has_poles else solve_loop
                state = solver(grid, outflow, rate, jumps, (hints or {}).get(node))
                if by_column is not None:
                    slope = _flow(step.loop, state, values, parameters, by_column)[1]
                    feedback = grid.feedback(slope - leak)
            if by_column is not None and len(by_column):
                column_jumps = _own_columns(step, forcing, state, by_column)
                by_column = grid.integrate(by_column, column_jumps, feedback)
            paths[node] = Path(state, step.columns, by_column)
        return paths

    def _plan(self, excited: frozenset[str], wanted: frozenset[str]) -> list[_Step]:
        if (excited, wanted) not in self._plans:
            graph = self.network.graph
            moving = excited | {node for kind, node in self.imperfections if kind == "bias"}
            seen = wanted.union(*(self.network.upstream[node] for node in wanted))
            steps: dict[str, _Step] = {}
            for node in self.network.nodes:
                if node in seen and (
                    node in moving or not steps.keys().isdisjoint(graph.pred[node])
                ):
                    steps[node] = self._step(node, steps)
            self._plans[excited, wanted] = list(steps.values())
        return self._plans[excited, wanted]

    def _step(self, node: str, earlier: Mapping[str, _Step]) -> _Step:
        network = self.network
        edges = [e for e in network.edges if e.head == node and (e.is_loop or e.tail in earlier)]
        own = {
            kind: self.column_of[kind, node]
            for kind in ("gain", "leak", "bias", "initial")
            if (kind, node) in self.column_of
        }
        names = list(network.parameters)
        groups = [
            (
                list(range(network.size)[network.slices[edge.name]]),
                [] if edge.is_loop else earlier[edge.tail].columns.tolist(),
                [
                    network.coefficient_count + names.index(name)
                    for name in _compiled(edge.terms).parameters
                ],
            )
            for edge in edges
        ]
        columns = sorted({*own.values(), *(c for group in groups for part in group for c in part)})
        links = [
            _Link(
                edge,
                network.slices[edge.name],
                _rows(columns, coefficients),
                _rows(columns, inherited),
                tuple(map(columns.index, inside)),
            )
            for edge, (coefficients, inherited, inside) in zip(edges, groups, strict=True)
        ]
        return _Step(
            node,
            np.array(columns, dtype=np.intp),
            tuple(link for link in links if not link.edge.is_loop),
            next((link for link in links if link.edge.is_loop), None),
            {kind: columns.index(column) for kind, column in own.items()},
        )


def _flow(
    link: _Link,
    state: Floats,
    values: Floats,
    parameters: Mapping[str, float],
    by_column: Floats | None,
) -> Floats:
    """An edge's flow and, with `by_column`, then its slope. Adds its own unknowns' part to that."""
    terms, coefficients = _compiled(link.edge.terms), values[link.coefficients]
    if by_column is None:
        return _weigh(coefficients, terms.alone(state, parameters))
    basis = terms.with_slopes(state, parameters)
    by_column[link.own_rows] = basis[: len(coefficients)]
    sums = _weigh(coefficients, basis)
    for position, row in enumerate(link.parameter_rows, 2):
        by_column[row] += sums[position]
    return sums


def _outflow(link: _Link, values: Floats, parameters: Mapping[str, float], leak: float) -> Outflow:
    def outflow(state: Floats) -> tuple[Floats, Floats]:
        basis = _compiled(link.edge.terms).with_slopes(state, parameters)
        sums = _weigh(values[link.coefficients], basis)
        return (sums[0] - leak * state, sums[1] - leak) if leak else (sums[0], sums[1])

    return outflow


def _own_columns(step: _Step, forcing: Forcing, state: Floats, by_column: Floats) -> Floats | None:
    """Fill in the rates of a node's imperfections and initial state, and return their jumps."""
    if not step.rows:
        return None
    jumps = np.zeros(by_column.shape[:-1])
    for kind, row in step.rows.items():
        if kind == "gain":
            jumps[row] = forcing.jumps.get(step.node, 0.0)
            by_column[row] = np.asarray(forcing.rates.get(step.node, 0.0))[..., None]
        elif kind == "initial":
            jumps[row] = forcing.unknown.get(step.node, 0.0)
        else:
            by_column[row] = -state if kind == "leak" else 1.0
    return jumps
