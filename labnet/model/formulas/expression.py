"""A user's expression, read through a whitelist of Python's syntax tree and never run.

Its variable is x, an edge's tail. It may also hold other nodes, as x[NAME], and named parameters.
"""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labnet.errors import InputError, did_you_mean
from labnet.model.formulas import algebra
from labnet.model.formulas.algebra import Formula, apply, number
from labnet.model.shot import Floats

MAX_LENGTH = 1000
MAX_DEPTH = 60
MAX_EXPONENT = 64

_BINARY = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_ALIASES = {"ln": "log", "arctan": "atan", "arcsinh": "asinh"}
_UNARY = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asinh", "exp", "log", "erf", "abs")
RESERVED = (*_UNARY, "sqrt", "max", "min", *_ALIASES)  # no parameter may have these names
FUNCTIONS = (*RESERVED, "sign", "log10", "signed_sqrt")
_NODE = re.compile(r"""(?<!\w)[xX]\s*\[\s*(?:'([^']*)'|"([^"]*)"|([^][]*?))\s*\]""")
_TOKEN = re.compile(r"[xX]\s*\[[^]]*\]|[\d.]+(?:[eE][-+]?\d+)?|\w+|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "^": "**", "π": "pi"})
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")


@dataclass(frozen=True, eq=False)
class Expression:
    """A function of x, and perhaps of named parameters. Build one with `parse`."""

    text: str
    formula: Formula

    def __call__(self, x: ArrayLike, parameters: Mapping[str, Any] | None = None) -> Floats:
        """Its values at x. They are NaN or infinite where it is not defined.

        The states of other nodes go among the parameters, as "x[NAME]", in the shape of x.
        """
        with np.errstate(all="ignore"):
            return self._program(np.asarray(x, dtype=float), parameters or {})[0]

    def scalar(self, parameters: Mapping[str, float] | None = None) -> Callable[[float], float]:
        """A fast function of one float. It raises ArithmeticError or ValueError if undefined."""
        return algebra.scalar_function(self.formula, parameters or {}, {"x": float})

    def derivative(self, variable: str = "x") -> "Expression":
        """The exact derivative by x or by a parameter. At a kink it is that of one side."""
        if variable not in self._derivatives:
            slope = algebra.differentiate(self.formula, variable)
            self._derivatives[variable] = Expression(f"d({self.text})/d{variable}", slope)
        return self._derivatives[variable]

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self._symbols if not name.startswith("x["))

    @cached_property
    def others(self) -> dict[str, str]:
        """The nodes that it names, by their variables: {"x[2]": "2"}."""
        return {name: name[2:-1] for name in self._symbols if name.startswith("x[")}

    @cached_property
    def _symbols(self) -> list[str]:
        return sorted({part.name for part in algebra.in_order([self.formula])} - {"", "x"})

    @cached_property
    def smooth(self) -> bool:
        """False if it has a kink, as sqrt(x), abs(x) and max(x - k, 0) do."""
        magnitudes = np.geomspace(1e-6, 1e6, 241)
        x = np.concatenate([-magnitudes, [0.0], magnitudes])
        for part in algebra.in_order([self.formula]):
            if part.operation in ("max", "min"):
                switch = apply("subtract", *part.arguments)
            elif part.operation in ("power", "abs"):
                switch = part.arguments[0]
            else:
                continue
            sides = np.sign(Expression("", switch)(x, dict.fromkeys(self._symbols, 1.0)))
            if np.ptp(sides) != 0 or Expression("", switch).others:
                return False
        return True

    def sympy(self) -> Any:
        """The same function in SymPy, of the symbol x."""
        from labnet.model.formulas.symbolic import to_sympy

        return to_sympy(self.formula)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.formula)

    @cached_property
    def _program(self) -> algebra.Program:
        return algebra.Program([self.formula])

    @cached_property
    def _derivatives(self) -> dict[str, "Expression"]:
        return {}


def parse(text: str, parameters: Collection[str] = ()) -> Expression:
    """Read an expression such as "tanh(k*x)". Raises InputError on anything else."""
    return _parse(text, frozenset(parameters))


@lru_cache(maxsize=4096)
def _parse(text: str, parameters: frozenset[str]) -> Expression:
    shown = text if len(text) <= 60 else text[:57] + "..."
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it is longer than {MAX_LENGTH} characters. Shorten it.")
        return Expression(text, _formula(text, parameters))
    except InputError as error:
        reason = str(error)
    except (SyntaxError, RecursionError, MemoryError):
        reason = 'it is not a formula. Write it like "2*x^2" or "sin(5*x)", with * for products.'
        mended = _with_products(re.sub(r"\|([^|]+)\|", r" abs(\1)", text).strip())
        with suppress(
            InputError, SyntaxError, RecursionError, MemoryError, ArithmeticError, ValueError
        ):
            _formula(mended, parameters)
            reason = f'write it as "{mended}".'
    except (ArithmeticError, ValueError):
        reason = "a number in it is too large or not defined. Use finite numbers under 1e308."
    raise InputError(f'Cannot read the expression "{shown}": {reason}')


def named_nodes(text: str) -> list[str]:
    """Those that a text names as x[NAME], even if it is no formula yet."""
    return ["".join(found).strip() for found in _NODE.findall(text)]


def renamed_node(text: str, old: str, new: str) -> str:
    quote = "" if new.replace("_", "").isalnum() else '"' if "'" in new else "'"
    return _NODE.sub(
        lambda x: f"x[{quote}{new}{quote}]" if named_nodes(x[0]) == [old] else x[0], text
    )


def unknown_names(text: str) -> list[str]:
    """The words of a text that can only be parameters."""
    words = [word for word in _TOKEN.findall(text) if word.isidentifier()]
    taken = ("x", "X", "π", *_CONSTANTS)
    return [w for w in dict.fromkeys(words) if w not in taken and w.lower() not in FUNCTIONS]


def _with_products(text: str) -> str:
    """The text with the * that people leave out, as in 2x and k(1 - x)."""
    parts, end, is_factor = [], 0, False
    for token in _TOKEN.finditer(text):
        word = token[0]
        is_word = word[0].isalpha() or word[0] in "0123456789._"
        parts += [
            "*" if is_factor and (is_word or word == "(") else text[end : token.start()],
            word,
        ]
        end, is_factor = token.end(), word == ")" or (is_word and word.lower() not in FUNCTIONS)
    return "".join(parts)


def _formula(text: str, parameters: frozenset[str]) -> Formula:
    symbols = {name: algebra.symbol(name) for name in parameters}

    def named(found: re.Match[str]) -> str:
        """A node's name need not be Python, so a made-up variable stands in for it."""
        stand_in = f"_node_{len(symbols)}_"
        symbols[stand_in] = algebra.symbol(f"x[{''.join(found.groups('')).strip()}]")
        return f" {stand_in} "

    source = _NODE.sub(named, text)
    source = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda run: "^" + run[0].translate(_SUPERSCRIPTS), source)
    if "#" in source:  # Python would drop the rest as a comment
        raise SyntaxError
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = ast.parse(" ".join(source.translate(_TYPOGRAPHY).split()), mode="eval")
    return _convert(tree.body, symbols, 0)


def _convert(node: ast.expr, parameters: Mapping[str, Formula], depth: int) -> Formula:
    if depth > MAX_DEPTH:
        raise InputError(f"it nests more than {MAX_DEPTH} operations. Simplify it.")

    def inner(child: ast.expr) -> Formula:
        return _convert(child, parameters, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return apply("add", number(value), number(0))  # refuses 1e999
        case ast.Name(id=name):
            return _name(name, parameters)
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(node.operand)
        case ast.UnaryOp(op=ast.USub()):
            return apply("multiply", number(-1), inner(node.operand))
        case ast.BinOp(op=ast.Pow()):
            return _power(inner(node.left), inner(node.right))
        case ast.BinOp() if type(node.op) in _BINARY:
            return apply(_BINARY[type(node.op)], inner(node.left), inner(node.right))
        case ast.Call(func=ast.Constant() | ast.BinOp()):  # 2(x + 1)
            raise SyntaxError
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            if name.lower() not in FUNCTIONS:
                if name in ("x", *parameters):  # k(1 - x)
                    raise SyntaxError
                raise InputError(f'"{name}" is no known function. {did_you_mean(name, FUNCTIONS)}')
            return _call(name.lower(), [inner(argument) for argument in node.args])
    raise InputError(
        "it holds code, not a formula. Use only numbers (with a decimal point), x, + - * / ^ "
        f"and the functions {', '.join(FUNCTIONS)}."
    )


def _name(name: str, parameters: Mapping[str, Formula]) -> Formula:
    if name in parameters:
        return parameters[name]
    if name in ("x", "X"):
        return algebra.symbol("x")
    if name in _CONSTANTS:
        return number(_CONSTANTS[name])
    raise InputError(
        f'"{name}" is not known. The variable is x, another node is x[NAME], and any other unknown '
        "needs a starting value under [network.parameters]."
    )


def _power(base: Formula, exponent: Formula) -> Formula:
    if base.is_number and exponent.is_number:
        return number(math.pow(base.value, exponent.value))
    if exponent.is_number and abs(exponent.value) > MAX_EXPONENT:
        raise InputError(f"its exponent is beyond {MAX_EXPONENT}. Use a smaller one.")
    if exponent.is_number and exponent.value.is_integer():
        return algebra.whole_power(base, int(exponent.value))
    if base.is_number:
        return apply("exp", apply("multiply", apply("log", base), exponent))
    return apply("power", base, exponent)


def _call(name: str, arguments: list[Formula]) -> Formula:
    count = 2 if name in ("max", "min") else 1
    if len(arguments) != count:
        example = f"{name}(x, 0)" if count == 2 else f"{name}(0.5*x)"
        raise InputError(f"{name} takes {count} argument{'s' * (count - 1)}, as in {example}.")
    if name == "sqrt":
        return apply("power", arguments[0], number(0.5))
    if name in ("sign", "signed_sqrt"):
        exponent = number(0.5 * (name != "sign"))
        opposite = apply("multiply", number(-1), *arguments)
        return apply(
            "subtract", apply("power", *arguments, exponent), apply("power", opposite, exponent)
        )
    if name == "log10":
        return apply("divide", apply("log", *arguments), number(math.log(10)))
    return apply(_ALIASES.get(name, name), *arguments)
