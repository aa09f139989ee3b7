"""A fitted model as data: its values and errors, its edges as functions, and its verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labnet.errors import InputError
from labnet.identification.noise_source import NoiseSource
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
    """An identified edge. Call it on a number or an array: the states of its tail.

    If it depends on other nodes too, give their states by name: `edge(x, {"2": y})`.
    """

    edge: Edge
    result: "FittedModel" = field(repr=False)

    def __call__(self, x: ArrayLike, others: Mapping[str, ArrayLike] | None = None) -> Floats:
        return self.result.network.flow(self.edge, self.result.values, self._states(x, others))[()]

    @property
    def terms(self) -> dict[str, Estimate]:
        """Each term's coefficient, keyed as the campaign spells it.

        A spline has no entry, and nor has an edge that is written whole in its parameters.
        """
        estimates = self.result.estimates[self.result.network.slices[self.edge.name]]
        terms = () if self.edge.is_whole else self.edge.formulas
        return {term.text: found for term, found in zip(terms, estimates, strict=False)}

    @property
    def seen(self) -> Range | None:
        """The range of x that the fitted shots reached. Outside it the function is a guess."""
        return self.result.seen.get(self.edge.tail)

    def stderr(self, x: ArrayLike, others: Mapping[str, ArrayLike] | None = None) -> Floats:
        """The standard error of the function's value at x."""
        network, states = self.result.network, self._states(x, others)
        slopes = network.flow_slopes(self.edge, self.result.values, states)
        # A parameter of a dropped term is undetermined, but cannot move the function.
        moving = slopes.reshape(len(slopes), -1).any(axis=1)
        slopes, at = slopes[moving], network.columns_of(self.edge)[moving]
        covariance = self.result.covariance[np.ix_(at, at)]
        if not np.isfinite(covariance).all():
            return np.full(slopes.shape[1:], np.inf)[()]
        variance = np.maximum(np.sum(np.tensordot(covariance, slopes, 1) * slopes, axis=0), 0)
        if self.edge.spline and self.seen and self.seen[0] < self.seen[1]:
            # A spline goes on straight where no shot went, and the truth may bend as much again.
            (low, high) = self.seen
            inside = self._states(
                np.linspace(*self.seen, 33), others and dict.fromkeys(others, 0.0)
            )
            beyond = np.maximum(
                np.maximum(low - states[self.edge.tail], states[self.edge.tail] - high), 0
            ) / (high - low)
            size = np.ptp(network.flow(self.edge, self.result.values, inside))
            variance = variance + (2 * size * beyond**1.5) ** 2
        return np.sqrt(variance)

    def band(
        self, x: ArrayLike, level: float = 0.95, others: Mapping[str, ArrayLike] | None = None
    ) -> tuple[Floats, Floats]:
        """The lower and upper edge of the pointwise confidence band."""
        value, half = self(x, others), self.result.coverage_factor(level) * self.stderr(x, others)
        return value - half, value + half

    def curve(self, points: int = 201) -> tuple[Floats, Floats, Floats] | None:
        """x, the value and its standard error over the range seen, if it depends on x alone."""
        if len(self.edge.inputs) > 1 or not self.seen:
            return None
        x = np.linspace(*self.seen, points)
        if self.edge.spline:  # more where the knots are close, as they are at a bend
            x = np.union1d(x, np.clip(self.edge.spline.grid(), *self.seen))
        return x, self(x), self.stderr(x)

    def sympy(self) -> Any:
        """The function as a SymPy expression in the symbol x, and x[NAME] for other nodes."""
        import sympy

        from labnet.model.formulas.symbolic import piecewise

        network, values = self.result.network, self.result.values
        terms = [
            term.sympy() * (1 if self.edge.is_whole else value) for term, value in self._weighted()
        ]
        if spline := self.edge.spline:
            terms.append(
                piecewise(
                    spline.knots, spline.polynomials @ values[network.splines[self.edge.name]]
                )
            )
        return sympy.Add(*terms).subs(
            {sympy.Symbol(k): v for k, v in network.parameters_in(values).items()}
        )

    def latex(self, digits: int = 6) -> str:
        import sympy

        function = self.sympy()
        rounded = {x: sympy.Float(x, digits) for x in function.atoms(sympy.Float)}
        return str(sympy.latex(function.xreplace(rounded)))

    def __str__(self) -> str:
        """The function in the campaign's own notation."""
        if self.edge.is_whole:
            return self.edge.terms[0].text
        text = ""
        for term, value in self._weighted():
            summed = term.formula.operation in ("add", "subtract") or term.text.startswith("-")
            factor = f"({term.text})" if summed else term.text
            text += f" {'-' if value < 0 else '+'} {abs(value):.6g}*{factor}"
        text += " + spline(x)" * bool(self.edge.spline)
        return (text[1].strip("+") + text[3:]) if text else "0"

    def _weighted(self) -> list[tuple[Any, float]]:
        values = self.result.values[self.result.network.slices[self.edge.name]].tolist()
        return [pair for pair in zip(self.edge.formulas, values, strict=False) if pair[1] != 0]

    def _states(self, x: ArrayLike, others: Mapping[str, ArrayLike] | None) -> dict[str, Floats]:
        given = {str(node): state for node, state in (others or {}).items()} | {self.edge.tail: x}
        if missing := [node for node in self.edge.inputs if node not in given]:
            raise InputError(
                f'"{self.edge.name}" depends on node "{missing[0]}" too. Give its states, as in '
                f'edge(x, {{"{missing[0]}": 0.5}}).'
            )
        arrays = np.broadcast_arrays(*(np.asarray(given[n], dtype=float) for n in self.edge.inputs))
        return dict(zip(self.edge.inputs, arrays, strict=True))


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
    freedom: float = math.inf  # the samples, less what the fit took of them
    noise: Mapping[str, float] = field(default_factory=dict)  # by measured node
    noise_model: tuple[NoiseSource, ...] = ()
    seen: Mapping[str, Range] = field(default_factory=dict)  # by node
    rig: Mapping[Imperfection, Estimate] = field(default_factory=dict)
    rails: Mapping[str, Range] = field(default_factory=dict)  # where a sensor's readings stop
    # By shot index, then node: the unknown states and lags, and the samples that were left out.
    initial_states: Mapping[int, Mapping[str, Estimate]] = field(default_factory=dict, repr=False)
    lags: Mapping[int, Mapping[str, Estimate]] = field(default_factory=dict, repr=False)
    left_out: Mapping[int, Mapping[str, Indices]] = field(default_factory=dict, repr=False)

    def coverage_factor(self, level: float = 0.95) -> float:
        """How many standard errors an interval spans either way, by Student's t."""
        from scipy.special import stdtrit

        return float(stdtrit(np.clip(self.freedom, 0.5, 1e9), (1 + level) / 2))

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
