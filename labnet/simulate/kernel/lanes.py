"""A Numba type for eight floats that the processor handles as one, one lane for each shot.

Numba vectorises only long loops. With this type the kernel reads like code for one shot, and LLVM
picks the machine's own vector instructions. The functions here exist only in compiled code.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)

# The kernel allocates nothing, so it can do without reference counts, which cost more than its
# arithmetic. A division by zero gives infinity, as in NumPy.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For the kernel's parts, which only other compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_primitive = cast(Callable[[Callable[..., Any]], Callable[..., Any]], intrinsic)


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values, with any plain number repeated in every lane."""
    vectors = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))
        vectors.append(value)
    return vectors


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(start, _VECTOR.as_pointer())


@_primitive
def get(_: Any, array: Any, row: Any) -> Any:
    """One row of an array of the shape (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), typ=_VECTOR, align=8)

    return _LANES(array, row), generate


@_primitive
def put(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = _vectors(context, builder, signature.args[2:], arguments[2:])
        builder.store(vector, _address(context, builder, signature, arguments), align=8)

    return types.void(array, row, value), generate


@_primitive
def spread(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(number), lambda c, builder, s, values: _vectors(c, builder, s.args, values)[0]


@_primitive
def if_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` where `test` is above zero, and `otherwise` elsewhere and for NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        test, then, otherwise = _vectors(context, builder, signature.args, arguments)
        return builder.select(builder.fcmp_ordered(">", test, _VECTOR(None)), then, otherwise)

    return _LANES(test, then, otherwise), generate


def _llvm_function(name: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, arguments)

    return _primitive(lambda _, value: (_LANES(value), generate))


magnitude, square_root = _llvm_function("fabs"), _llvm_function("sqrt")


@compiled
def larger(a: Lanes, b: Lanes) -> Lanes:
    """NaN if `b` is."""
    return if_positive(a - b, a, b)


@compiled
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """NaN if `b` is."""
    return if_positive(b - a, a, b)


def _arithmetic(instruction: str, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    left, right = _vectors(context, builder, signature.args, values)
    return getattr(builder, instruction)(left, right, flags=["contract"])  # may fuse a * b + c


for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _operator in _operators:
        type_callable(_operator)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        for _kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(_operator, *_kinds)(partial(_arithmetic, _name))
