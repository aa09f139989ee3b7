"""Formulas as shared graphs of operations, with exact derivatives and fast evaluation.

SymPy is kept off this path: importing it takes longer than a whole fit, and its exact arithmetic
can run for hours on a short hostile formula.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from labnet.model.shot import Floats

# Added to a state where a formula, such as x*log(x), is defined at 0 only as a limit.
NEARLY_ZERO = 1e-100


@dataclass(frozen=True, eq=False)
class Formula:
    """An operation on other formulas, or a leaf: a "number", a "symbol" or a "table"."""

    operation: str
    arguments: tuple["Formula", ...] = ()
    value: float = 0.0
    name: str = ""
    table: Any = None  # a function given by numbers, which the operation "piece" applies

    @property
    def is_number(self) -> bool:
        return self.operation == "number"


# Equal formulas are one object, so terms share work and high derivatives stay small.
_shared = lru_cache(maxsize=1 << 16)(Formula)


ZERO = Formula("number")


def number(value: float) -> Formula:
    return _shared("number", (), float(value)) if value else ZERO


@cache  # for good, since symbols are told apart by their identity
def symbol(name: str) -> Formula:
    return Formula("symbol", (), 0.0, name)


def table(function: Any) -> Formula:
    """For a hashable function of arrays, with a method `derivative`."""
    return _shared("table", (), 0.0, "", function)


def _positive_power(base: Any, exponent: Any) -> Any:
    positive = base > 0
    if exponent.__class__ is float:  # the common cases, at a fraction of the cost
        if exponent == 0:
            return positive * 1.0
        if exponent > 0:
            return np.maximum(base, 0.0) ** exponent
        return positive / np.where(positive, base, 1.0) ** -exponent
    return np.where(positive, np.where(positive, base, 1.0) ** exponent, 0.0)


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


# Each operation on arrays, and on one float. "power" is 0 where its base is not positive, which
# makes sqrt(x) mean sqrt(max(x, 0)), and x to the power 0 a unit step.
OPERATIONS: Mapping[str, tuple[Callable[..., Any], Callable[..., float]]] = {
    "add": (operator.add, operator.add),
    "subtract": (operator.sub, operator.sub),
    "multiply": (operator.mul, operator.mul),
    "divide": (np.divide, operator.truediv),
    "power": (_positive_power, lambda base, exponent: base**exponent if base > 0 else 0.0),
    "positive_log": (
        lambda x: np.log(np.where(x > 0, x, 1.0)),
        lambda x: math.log(x) if x > 0 else 0.0,
    ),
    "max": (np.maximum, max),
    "min": (np.minimum, min),
    "abs": (np.abs, abs),
    "same_sign": (
        lambda a, b: np.where(a * b < 0, np.nan, a),
        lambda a, b: math.nan if a * b < 0 else a,
    ),
    "erf": (_erf, math.erf),
    "piece": (lambda x, function: function(x), lambda x, function: float(function(x))),
    **{
        name: (getattr(np, name), getattr(math, name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asinh", "exp", "log")
    },
}


def _equals(formula: Formula, value: float) -> bool:
    return formula.is_number and formula.value == value


def apply(operation: str, *arguments: Formula) -> Formula:
    """Build an operation, folding constants. Raises ArithmeticError or ValueError on bad ones."""
    if all(argument.is_number for argument in arguments):
        value = OPERATIONS[operation][1](*(argument.value for argument in arguments))
        if not math.isfinite(value):
            raise OverflowError
        return number(value)
    first, last = arguments[0], arguments[-1]
    if operation in ("add", "subtract") and _equals(last, 0):
        return first
    if operation == "add" and _equals(first, 0):
        return last
    if operation == "divide" and _equals(last, 0):
        raise ZeroDivisionError
    if operation in ("multiply", "divide") and (_equals(first, 0) or _equals(last, 1)):
        return first
    if operation == "multiply" and (_equals(last, 0) or _equals(first, 1)):
        return last
    return _shared(operation, arguments)


def whole_power(base: Formula, exponent: int) -> Formula:
    """A whole power as products, which are far faster than pow() and keep the base's sign."""
    if exponent < 0:
        return apply("divide", number(1), whole_power(base, -exponent))
    if exponent < 2:
        return base if exponent else number(1)
    half = exponent // 2
    return apply("multiply", whole_power(base, exponent - half), whole_power(base, half))


def _partials(formula: Formula) -> tuple[Formula, ...]:
    """The derivative of an operation by each of its arguments."""
    a, b, one = formula.arguments[0], formula.arguments[-1], number(1)

    def times(left: Formula | float, right: Formula) -> Formula:
        return apply("multiply", left if isinstance(left, Formula) else number(left), right)

    def step(left: Formula, right: Formula) -> Formula:
        return apply("power", apply("subtract", left, right), number(0))

    def by_exponent() -> Formula:
        return number(0) if b.is_number else times(formula, apply("positive_log", a))

    rules: dict[str, Callable[[], tuple[Formula, ...]]] = {
        "add": lambda: (one, one),
        "subtract": lambda: (one, number(-1)),
        "multiply": lambda: (b, a),
        "divide": lambda: (apply("divide", one, b), times(-1, apply("divide", formula, b))),
        "power": lambda: (times(b, apply("power", a, apply("subtract", b, one))), by_exponent()),
        "positive_log": lambda: (apply("power", a, number(-1)),),
        "max": lambda: (step(a, b), apply("subtract", one, step(a, b))),
        "min": lambda: (step(b, a), apply("subtract", one, step(b, a))),
        "abs": lambda: (apply("subtract", step(a, number(0)), step(number(0), a)),),
        "same_sign": lambda: (one, number(0)),
        "piece": lambda: (apply("piece", a, table(b.table.derivative())), number(0)),
        "erf": lambda: (times(2 / math.sqrt(math.pi), apply("exp", times(-1, times(a, a)))),),
        "sin": lambda: (apply("cos", a),),
        "cos": lambda: (times(-1, apply("sin", a)),),
        "tan": lambda: (apply("add", one, times(formula, formula)),),
        "sinh": lambda: (apply("cosh", a),),
        "cosh": lambda: (apply("sinh", a),),
        "tanh": lambda: (apply("subtract", one, times(formula, formula)),),
        "atan": lambda: (apply("divide", one, apply("add", one, times(a, a))),),
        "asinh": lambda: (apply("power", apply("add", one, times(a, a)), number(-0.5)),),
        "exp": lambda: (formula,),
        "log": lambda: (apply("divide", one, a),),
    }
    return rules[formula.operation]()


def in_order(formulas: Sequence[Formula]) -> list[Formula]:
    """Every part of the formulas once, each after its arguments."""
    done: dict[Formula, None] = {}
    pending = list(formulas)
    while pending:
        waiting = [argument for argument in pending[-1].arguments if argument not in done]
        if waiting:
            pending.extend(waiting)
        else:
            done[pending.pop()] = None
    return list(done)


def substitute(formula: Formula, symbols: Mapping[str, Formula]) -> Formula:
    """The formula with some of its symbols replaced."""
    built: dict[Formula, Formula] = {}
    for part in in_order([formula]):
        arguments = [built[argument] for argument in part.arguments]
        built[part] = (
            apply(part.operation, *arguments) if arguments else symbols.get(part.name, part)
        )
    return built[formula]


def differentiate(formula: Formula, variable: str) -> Formula:
    slopes: dict[Formula, Formula] = {}
    for part in in_order([formula]):
        slope = number(part.name == variable)
        if any(not _equals(slopes[argument], 0) for argument in part.arguments):
            for argument, partial in zip(part.arguments, _partials(part), strict=True):
                slope = apply("add", slope, apply("multiply", partial, slopes[argument]))
        slopes[part] = slope
    return slopes[formula]


class Program:
    """Evaluates several formulas on one array, computing what they share once."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        parts = in_order(formulas)
        slot = {part: position for position, part in enumerate(parts)}
        self._numbers = [part.table or part.value for part in parts]
        self._symbols = [(slot[part], part.name) for part in parts if part.name]
        self._steps = [
            (slot[part], part.operation, [slot[argument] for argument in part.arguments])
            for part in parts
            if part.arguments
        ]
        self._outputs = [slot[formula] for formula in formulas]

    def __call__(self, x: Floats, parameters: Mapping[str, Any]) -> Floats:
        """The formulas' values, stacked along a new first axis."""
        slots: list[Any] = list(self._numbers)
        for position, name in self._symbols:
            slots[position] = x if name == "x" else parameters[name]
        for position, operation, arguments in self._steps:
            slots[position] = OPERATIONS[operation][0](*[slots[at] for at in arguments])
        values = np.empty((len(self._outputs), *x.shape))
        for row, position in enumerate(self._outputs):
            values[row] = slots[position]
        return values


def scalar_function(
    formula: Formula,
    parameters: Mapping[str, float],
    variables: Mapping[str, Callable[[Any], float]],
) -> Callable[[Any], float]:
    """The formula in plain floats, for integrators that step one state at a time.

    Each of the variables picks its value out of the function's one argument.
    """

    def known(part: Formula) -> float | None:
        if not (part.name or part.arguments):
            return part.table or part.value
        return float(parameters[part.name]) if part.name and part.name not in variables else None

    def build(part: Formula) -> Callable[[Any], float]:
        value = known(part)
        if not part.arguments:
            return variables[part.name] if value is None else lambda _: value
        operation = OPERATIONS[part.operation][1]
        first, last = built[part.arguments[0]], built[part.arguments[-1]]
        if len(part.arguments) == 1:
            return lambda x: operation(first(x))
        left, right = map(known, part.arguments)
        if left is not None:
            return lambda x: operation(left, last(x))
        if right is not None:
            return lambda x: operation(first(x), right)
        return lambda x: operation(first(x), last(x))

    built: dict[Formula, Callable[[Any], float]] = {}
    for part in in_order([formula]):
        built[part] = build(part)
    return built[formula]
