"""The equations of a network on its rig: each node's rate and jumps, as formulas.

Unknowns are numbered by *column*: the network's values, then the rig's imperfections, which all
shots share, and then those that each shot has of its own, such as an initial state.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from labnet.model.formulas.algebra import (
    Formula,
    apply,
    differentiate,
    in_order,
    number,
    substitute,
    symbol,
)
from labnet.model.imperfections import Imperfection
from labnet.model.network import Edge, Network
from labnet.model.waveform import Change

ZERO = number(0)


def state(node: int) -> Formula:
    return symbol(f"state {node}")


def unknown(column: int) -> Formula:
    return symbol(f"unknown {column}")


def given(node: int, kind: Change) -> Formula:
    return symbol(f"given {node * len(Change) + kind}")


class Summand(NamedTuple):
    """A part of a rate, with its derivative by each state and unknown that it holds."""

    value: Formula
    slopes: Mapping[Formula, Formula]

    @classmethod
    def of(cls, value: Formula) -> "Summand":
        names = [part for part in in_order([value]) if part.name.startswith(("state", "unknown"))]
        return cls(value, {name: differentiate(value, name.name) for name in names})


def total(summands: list[tuple[int, Summand]]) -> Summand:
    """The sum, with each part's sign."""
    value, slopes = ZERO, defaultdict[Formula, Formula](lambda: ZERO)
    for sign, part in summands:
        operation = "add" if sign > 0 else "subtract"
        value = apply(operation, value, part.value)
        for name, slope in part.slopes.items():
            slopes[name] = apply(operation, slopes[name], slope)
    return Summand(value, slopes)


@dataclass(frozen=True, eq=False)
class Dynamics:
    network: Network
    shared: tuple[Imperfection, ...] = ()
    own: tuple[Imperfection, ...] = ()

    @staticmethod
    def of(
        network: Network, shared: tuple[Imperfection, ...] = (), own: tuple[Imperfection, ...] = ()
    ) -> "Dynamics":
        """One object for equal equations, so that what is derived from them is derived once."""
        return _interned(network.edges, tuple(network.parameters), shared, own)

    @cached_property
    def column_of(self) -> Mapping[tuple[str, str], int]:
        return {name: at for at, name in enumerate(self.shared + self.own, self.network.size)}

    def flow(self, edge: Edge) -> Summand:
        if edge not in self._flows:
            network = self.network
            names = {name: unknown(column) for name, column in network.parameter_columns.items()}
            names |= {name: state(network.position[node]) for name, node in edge.variables.items()}
            value = ZERO
            for column, term in enumerate(edge.terms, network.slices[edge.name].start):
                summand = apply("multiply", unknown(column), substitute(term.formula, names))
                value = apply("add", value, summand)
            self._flows[edge] = Summand.of(_off_poles(value))
        return self._flows[edge]

    def rate(self, node: str, moving: frozenset[str], driven: frozenset[Change]) -> Summand:
        """Without the edges that only nodes at rest feed, and the kinds of input that it lacks."""
        at, edges = self.network.position[node], self.network.edges_at[node]
        held = apply(
            "multiply", self._flaw("level gain", node), self._given(at, Change.LEVEL, driven)
        )
        inputs = apply("add", self._given(at, Change.PULSE, driven), held)
        rig = apply(
            "add", apply("multiply", self._flaw("gain", node), inputs), self._flaw("bias", node)
        )
        rig = apply("subtract", rig, apply("multiply", self._flaw("leak", node), state(at)))
        flows = [
            (sign, self.flow(edge)) for sign, edge in edges if not moving.isdisjoint(edge.inputs)
        ]
        return total([(1, Summand.of(rig)), *flows])

    def jump(self, node: str, driven: frozenset[Change]) -> Summand:
        at = self.network.position[node]
        known = apply("multiply", self._flaw("gain", node), self._given(at, Change.JUMP, driven))
        found = apply(
            "multiply", self._flaw("initial", node), self._given(at, Change.UNKNOWN, driven)
        )
        return Summand.of(apply("add", known, found))

    def moving(self, excited: frozenset[str]) -> frozenset[str]:
        """The nodes that leave rest when these are excited."""
        sources = excited | {node for kind, node in self.shared if kind == "bias"}
        return frozenset(
            n for n, above in self.network.upstream.items() if not sources.isdisjoint(above)
        )

    @cached_property
    def _flows(self) -> dict[Edge, Summand]:
        return {}

    def _flaw(self, kind: str, node: str) -> Formula:
        column = self.column_of.get((kind, node))
        return number(float(kind.endswith("gain"))) if column is None else unknown(column)

    @staticmethod
    def _given(node: int, kind: Change, driven: frozenset[Change]) -> Formula:
        return given(node, kind) if kind in driven else ZERO


@lru_cache(maxsize=32)
def _interned(
    edges: tuple[Edge, ...],
    parameters: tuple[str, ...],
    shared: tuple[Imperfection, ...],
    own: tuple[Imperfection, ...],
) -> Dynamics:
    return Dynamics(Network(edges, (), dict.fromkeys(parameters, 0.0)), shared, own)


def _off_poles(formula: Formula) -> Formula:
    """The formula, but NaN wherever a denominator has changed its sign since rest.

    No state can pass the pole of x/(K + x), but a long step could jump it, to a second solution.
    """
    parts = in_order([formula])
    at_rest = {part.name: ZERO for part in parts if part.name.startswith("state")}
    built: dict[Formula, Formula] = {}
    for part in parts:
        arguments = [built[argument] for argument in part.arguments]
        if part.operation == "divide":
            try:
                resting = substitute(part.arguments[1], at_rest)
            except (ArithmeticError, ValueError):
                resting = ZERO
            if resting not in (part.arguments[1], ZERO):
                arguments[1] = apply("same_sign", arguments[1], resting)
        built[part] = apply(part.operation, *arguments) if arguments else part
    return built[formula]
