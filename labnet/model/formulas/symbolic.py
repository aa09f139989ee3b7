"""Formulas in SymPy, for printing and for the user's own algebra."""

from collections.abc import Callable, Sequence
from typing import Any

import sympy

from labnet.model.formulas.algebra import NEARLY_ZERO, Formula, in_order


def _number(value: float) -> Any:
    if value == NEARLY_ZERO:
        return sympy.S.Zero
    # Small whole numbers only: SymPy's exact arithmetic has no bound on its time.
    return sympy.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else value


def _power(base: Any, exponent: Any) -> Any:
    if exponent == 0:
        return sympy.Heaviside(base, 0)
    return sympy.Max(base, 0) ** (sympy.S.Half if exponent == 0.5 else exponent)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "power": _power,
    "positive_log": sympy.log,
    "max": sympy.Max,
    "min": sympy.Min,
    "abs": sympy.Abs,
}


def to_sympy(formula: Formula) -> Any:
    """The formula over plain symbols, so that `sympy.Symbol("x")` is its variable."""
    built: dict[Formula, Any] = {}
    for part in in_order([formula]):
        if part.arguments:
            operation = _OPERATIONS.get(part.operation) or getattr(sympy, part.operation)
            built[part] = operation(*(built[argument] for argument in part.arguments))
        else:
            built[part] = sympy.Symbol(part.name) if part.name else sympy.S(_number(part.value))
    return built[formula]


def piecewise(knots: Sequence[float], polynomials: Any) -> Any:
    """A spline, from each stretch's rising powers of x less the knot at which that begins."""
    x, pieces = sympy.Symbol("x"), []
    for origin, end, powers in zip(
        [knots[0], *knots], [*knots, sympy.oo], polynomials.tolist(), strict=True
    ):
        polynomial = sympy.Add(*(c * (x - origin) ** k for k, c in enumerate(powers) if c))
        pieces.append((polynomial, True if end is sympy.oo else x < end))
    return sympy.Piecewise(*pieces, evaluate=False)
