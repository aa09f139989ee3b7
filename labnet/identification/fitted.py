"""A fitted model as data: its values and errors, its edges as functions, and its verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labnet.model.imperfections import Imperfection
from labnet.model.network import Edge, Network, edge_name
from labnet.model.shot import Floats, Indices, Range

Method = Literal["trajectory", "derivative"]


class Estimate(NamedTuple):
    value: float
    stderr: float  # infinite where the data says nothing

    def to_dict(self) -> dict[str, float | None]:
        return {key: x if math.isfinite(x) else None for key, x in self._asdict().items()}


class Check(NamedTuple):
    """One test of the fit. A failed check also has a warning."""

    name: str
    outcome: Literal["passed", "failed", "skipped"]
    detail: str


@dataclass(frozen=True, eq=False)
class EdgeFunction:
    """An identified edge. Call it on a number or an array."""

    edge: Edge
    result: "FittedModel" = field(repr=False)

    def __call__(self, x: ArrayLike) -> Floats:
        return self._combine(x, None)

    @property
    def terms(self) -> dict[str, Estimate]:
        """Each term's coefficient, keyed as the campaign spells it."""
        estimates = self.result.estimates[self.result.network.slices[self.edge.name]]
        return {term.text: found for term, found in zip(self.edge.terms, estimates, strict=True)}

    @property
    def seen(self) -> Range | None:
        """The range of x that the fitted shots reached. Outside it the function is a guess."""
        return self.result.seen.get(self.edge.tail)

    def stderr(self, x: ArrayLike) -> Floats:
        """The standard error of the function's value at x."""
        network = self.result.network
        parameters = network.parameters_in(self.result.values)
        used = [name for name in parameters if any(name in t.parameters for t in self.edge.terms)]
        rows = [term(x, parameters) for term in self.edge.terms]
        rows += [self._combine(x, name) for name in used]
        at = list(range(network.size)[network.slices[self.edge.name]])
        at += [network.coefficient_count + list(parameters).index(name) for name in used]
        # A parameter of a dropped term is undetermined, but cannot move the function.
        moving = np.flatnonzero([np.any(row) for row in rows])
        rows, at = [rows[k] for k in moving], [at[k] for k in moving]
        covariance = self.result.covariance[np.ix_(at, at)]
        if not rows:
            return np.zeros(np.shape(x))[()]
        if not np.isfinite(covariance).all():
            return np.full(np.shape(x), np.inf)[()]
        variance = np.einsum("i...,ij,j...->...", rows, covariance, rows)
        return np.sqrt(np.maximum(variance, 0))

    def band(self, x: ArrayLike, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper edge of the pointwise confidence band."""
        value, half = self(x), NormalDist().inv_cdf((1 + level) / 2) * self.stderr(x)
        return value - half, value + half

    def sympy(self) -> Any:
        """The function as a SymPy expression in the symbol x."""
        import sympy

        parameters = self.result.network.parameters_in(self.result.values)
        terms = [value * term.sympy() for term, value in self._weighted()]
        return sympy.Add(*terms).subs({sympy.Symbol(k): v for k, v in parameters.items()})

    def latex(self, digits: int = 6) -> str:
        import sympy

        function = self.sympy()
        rounded = {x: sympy.Float(x, digits) for x in function.atoms(sympy.Float)}
        return str(sympy.latex(function.xreplace(rounded)))

    def __str__(self) -> str:
        """The function in the campaign's own notation."""
        text = ""
        for term, value in self._weighted():
            summed = term.formula.operation in ("add", "subtract") or term.text.startswith("-")
            factor = f"({term.text})" if summed else term.text
            text += f" {'-' if value < 0 else '+'} {abs(value):.6g}*{factor}"
        return (text[1].strip("+") + text[3:]) if text else "0"

    def _weighted(self) -> list[tuple[Any, float]]:
        pairs = zip(self.edge.terms, self.terms.values(), strict=True)
        return [(term, found.value) for term, found in pairs if found.value != 0]

    def _combine(self, x: ArrayLike, by: str | None) -> Floats:
        parameters = self.result.network.parameters_in(self.result.values)
        total = np.zeros(np.shape(x))[()]
        for term, value in self._weighted():
            total = total + value * (term.derivative(by) if by else term)(x, parameters)
        return total


class _Edges(dict[str, EdgeFunction]):
    def __missing__(self, key: str) -> EdgeFunction:
        """Any spacing round the arrow finds the edge."""
        if str(key).count("->") == 1 and (name := edge_name(key)) in self:
            return self[name]
        raise KeyError(key)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    """The data of a `Result`."""

    network: Network = field(repr=False)
    method: Method
    values: Floats  # in the network's order of unknowns
    covariance: Floats = field(repr=False)  # infinite on the diagonal where the data says nothing
    shots: int
    seconds: float = 0.0
    converged: bool = True
    outcome: str = ""  # why the solver stopped
    warnings: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()
    noise: Mapping[str, float] = field(default_factory=dict)  # by measured node
    seen: Mapping[str, Range] = field(default_factory=dict)  # by node
    rig: Mapping[Imperfection, Estimate] = field(default_factory=dict)
    rails: Mapping[str, Range] = field(default_factory=dict)  # where a sensor's readings stop
    # By shot index, then node: the states that were unknown, and the samples that were left out.
    initial_states: Mapping[int, Mapping[str, Estimate]] = field(default_factory=dict, repr=False)
    left_out: Mapping[int, Mapping[str, Indices]] = field(default_factory=dict, repr=False)

    @cached_property
    def estimates(self) -> list[Estimate]:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return list(map(Estimate, self.values.tolist(), errors.tolist()))

    @property
    def edges(self) -> dict[str, EdgeFunction]:
        return _Edges({edge.name: EdgeFunction(edge, self) for edge in self.network.edges})

    @property
    def parameters(self) -> dict[str, Estimate]:
        estimates = self.estimates[self.network.coefficient_count :]
        return dict(zip(self.network.parameters, estimates, strict=True))
