"""The equations of a network on its rig: each node's rate and jumps, as formulas.

Unknowns are numbered by *column*: the network's values, then the rig's imperfections, which all
shots share, and then those that each shot has of its own, which are of these kinds:

    initial      a state that was not recorded
    reset        what the reset left of the state
    dose, level  the relative error of the pulses, and of the held levels
    process K    noise that the node integrates, as a coefficient of Legendre's polynomial K
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from labnet.model.formulas.algebra import (
    ZERO,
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
from labnet.model.shot import Range
from labnet.model.waveform import Change

OPENING = symbol("opening")  # 1 at the instant at which a shot begins
TIME = symbol("time")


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
    @lru_cache(maxsize=1 << 12)  # each set of driven nodes is a program, and they share these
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
    window: Range = (0.0, 1.0)  # the times over which process noise is expanded

    @staticmethod
    def of(
        network: Network,
        shared: tuple[Imperfection, ...] = (),
        own: tuple[Imperfection, ...] = (),
        window: Range = (0.0, 1.0),
    ) -> "Dynamics":
        """One object for equal equations, so that what is derived from them is derived once."""
        return _interned(network.edges, tuple(network.parameters), shared, own, window)

    @cached_property
    def column_of(self) -> Mapping[tuple[str, str], int]:
        return {name: at for at, name in enumerate(self.shared + self.own, self.network.size)}

    def flow(self, edge: Edge) -> Summand:
        if edge not in self._flows:
            network = self.network
            names = {name: unknown(column) for name, column in network.parameter_columns.items()}
            names |= {name: state(network.position[node]) for name, node in edge.variables.items()}
            summands = []
            for column, term in enumerate(edge.terms, network.slices[edge.name].start):
                weight = number(1) if edge.is_whole else unknown(column)
                value = apply("multiply", weight, _off_poles(substitute(term.formula, names)))
                summands.append((1, Summand.of(value)))
            self._flows[edge] = total(summands)
        return self._flows[edge]

    def rate(self, node: str, moving: frozenset[str], driven: frozenset[Change]) -> Summand:
        """Without the edges that only nodes at rest feed, and the kinds of input that it lacks."""
        at, edges = self.network.position[node], self.network.edges_at[node]
        held = _times(self._flaw("level gain", node), self._given(node, Change.LEVEL, driven))
        inputs = apply("add", self._given(node, Change.PULSE, driven), held)
        rig = apply("add", _times(self._flaw("gain", node), inputs), self._flaw("bias", node))
        rig = apply("subtract", rig, _times(self._flaw("leak", node), state(at)))
        for degree, polynomial in enumerate(self._legendre):
            rig = apply("add", rig, _times(self._flaw(f"process {degree}", node), polynomial))
        flows = [
            (sign, self.flow(edge)) for sign, edge in edges if not moving.isdisjoint(edge.inputs)
        ]
        return total([(1, Summand.of(rig)), *flows])

    def jump(self, node: str, driven: frozenset[Change]) -> Summand:
        known = _times(self._flaw("gain", node), self._given(node, Change.JUMP, driven))
        found = _times(self._flaw("initial", node), self._given(node, Change.UNKNOWN, driven))
        left = _times(self._flaw("reset", node), OPENING)
        return Summand.of(apply("add", apply("add", known, found), left))

    def moving(self, excited: frozenset[str]) -> frozenset[str]:
        """The nodes that leave rest when these are excited."""
        restless = ("bias", "reset", "process 0")
        sources = excited | {node for kind, node in self.column_of if kind in restless}
        return frozenset(
            n for n, above in self.network.upstream.items() if not sources.isdisjoint(above)
        )

    @cached_property
    def _legendre(self) -> list[Formula]:
        """Orthonormal over the window, so that white noise has independent coefficients."""
        count = len({kind for kind, _ in self.own if kind.startswith("process")})
        (first, last), found = self.window, [ZERO, number(1)]
        x = _times(apply("subtract", TIME, number((first + last) / 2)), number(2 / (last - first)))
        for k in range(1, count):
            rising = _times(number((2 * k - 1) / k), _times(x, found[-1]))
            found.append(apply("subtract", rising, _times(number((k - 1) / k), found[-2])))
        return [
            _times(number(((2 * k + 1) / (last - first)) ** 0.5), found[k + 1])
            for k in range(count)
        ]

    @cached_property
    def _flows(self) -> dict[Edge, Summand]:
        return {}

    def _flaw(self, kind: str, node: str) -> Formula:
        column = self.column_of.get((kind, node))
        return number(float(kind.endswith("gain"))) if column is None else unknown(column)

    def _given(self, node: str, kind: Change, driven: frozenset[Change]) -> Formula:
        if kind not in driven:
            return ZERO
        error = (
            ZERO
            if kind == Change.UNKNOWN
            else self._flaw("level" if kind == Change.LEVEL else "dose", node)
        )
        return _times(given(self.network.position[node], kind), apply("add", number(1), error))


def _times(left: Formula, right: Formula) -> Formula:
    return apply("multiply", left, right)


@lru_cache(maxsize=32)
def _interned(
    edges: tuple[Edge, ...],
    parameters: tuple[str, ...],
    shared: tuple[Imperfection, ...],
    own: tuple[Imperfection, ...],
    window: Range,
) -> Dynamics:
    return Dynamics(Network(edges, (), dict.fromkeys(parameters, 0.0)), shared, own, window)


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
