"""A model as the kernel sees it, and the evaluation of its rates.

The kernel integrates *rows*: first the state of each node that moves, then its sensitivities, the
derivatives of a state by one unknown each. With A the Jacobian of the rates by the states, and b
their derivative by an unknown, the sensitivities s follow ds/dt = A s + b.

All numbers live in *registers*. The first registers hold the rows at the point being evaluated.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labnet.model.shot import Floats, Indices
from labnet.simulate.kernel.lanes import (
    compiled,
    get,
    if_positive,
    larger,
    magnitude,
    put,
    smaller,
    square_root,
)

Registers = NDArray[np.uint32]

OPERATIONS = (
    "multiply_add", "subtract", "divide", "max", "min", "abs", "step", "root", "inverse_root",
    "same_sign", "spline", "power", "positive_log", "sin", "cos", "tan", "sinh", "cosh", "tanh",
    "atan", "asinh", "exp", "log", "erf",
)  # fmt: skip
(
    MULTIPLY_ADD, SUBTRACT, DIVIDE, MAX, MIN, ABS, STEP, ROOT, INVERSE_ROOT,
    SAME_SIGN, SPLINE, POWER, POSITIVE_LOG, SIN, COS, TAN, SINH, COSH, TANH, ATAN,
    ASINH, EXP, LOG, ERF,
) = range(len(OPERATIONS))  # fmt: skip

# The parts of a program, in order. Each may use what the earlier ones computed.
JUMPS, STEADY, RATES, END = range(4)


class Program(NamedTuple):
    code: Registers  # rows of (operation, result, three arguments)
    parts: Indices  # where JUMPS, STEADY and RATES begin in the code, and where it ends
    constants: Floats  # by register
    tables: Floats  # of the splines: see `_spline`
    unknowns: Indices  # rows of (register, column)
    inputs: Registers  # by node and kind of change
    impulses: Registers  # the inputs that last only an instant
    step: int  # the register of an implicit stage's h * gamma
    time: int  # the register of the stage's time
    opening: int  # the register that is 1 only as a shot begins
    nodes: Indices  # of the state rows
    diagonal: Registers  # of A
    jumps: Registers  # by row
    forcing: Registers  # by row: a state's rate, or b
    coupling_bounds: Registers  # by row, its part of `coupling`
    coupling: Registers  # rows of (entry of A, the row that it multiplies)
    elimination: Registers  # rows of (row, factor, other row) that solve with I - h gamma A
    state_eliminations: int  # how many of them are for the states
    output_bounds: Indices  # by node, its part of `outputs`
    outputs: Indices  # rows of (row, column of the output), the node's state first


@compiled
def execute(program: Program, part: int, registers: Floats, lanes: int) -> None:
    code = program.code
    line = np.uint64(program.parts[part])
    end = np.uint64(program.parts[part + 1])
    one = np.uint64(1)
    while line < end:
        # Polynomials need nothing else, and a loop of their own spares them the choice below.
        while line < end and code[line, 0] == MULTIPLY_ADD:
            product = get(registers, code[line, 2]) * get(registers, code[line, 3])
            put(registers, code[line, 1], product + get(registers, code[line, 4]))
            line += one
        if line == end:
            break
        operation = code[line, 0]
        result = code[line, 1]
        first = code[line, 2]
        second = code[line, 3]
        a, b = get(registers, first), get(registers, first if operation == SPLINE else second)
        line += one
        if operation == SUBTRACT:
            put(registers, result, a - b)
        elif operation == DIVIDE:
            put(registers, result, a / b)
        elif operation == MAX:
            put(registers, result, larger(a, b))
        elif operation == MIN:
            put(registers, result, smaller(a, b))
        elif operation == ABS:
            put(registers, result, magnitude(a))
        elif operation == STEP:
            put(registers, result, if_positive(a, 1.0, 0.0))
        elif operation == ROOT:
            put(registers, result, if_positive(a, square_root(a), 0.0))
        elif operation == INVERSE_ROOT:
            put(registers, result, if_positive(a, 1.0 / square_root(a), 0.0))
        elif operation == SAME_SIGN:
            put(registers, result, if_positive(0.0 - a * b, np.nan, a))
        elif operation == SPLINE:
            _spline(program.tables[second:], registers, first, result, lanes)
        else:
            for lane in range(lanes):
                x, y = registers[first, lane], registers[second, lane]
                registers[result, lane] = _scalar(operation, x, y)


@compiled
def _spline(table: Floats, registers: Floats, state: int, result: int, lanes: int) -> None:
    """Fill the registers from `result` on with each term's value, and then with each one's slope.

    The table holds the number of terms, each term's value where it is flat, the knots, and a record
    for each stretch: the first of the four terms that move there, and each one's polynomial.
    """
    size = int(table[0])
    knots, records = table[1 + size : 2 * size], table[2 * size :]
    for term in range(size):
        put(registers, result + term, table[1 + term])
        put(registers, result + size + term, 0.0)
    for lane in range(lanes):
        x, stretch, above = registers[state, lane], 0, len(knots)
        while stretch < above:
            middle = (stretch + above) // 2
            stretch, above = (middle + 1, above) if knots[middle] <= x else (stretch, middle)
        offset, record = x - knots[max(stretch - 1, 0)], records[17 * stretch :]
        for term in range(4):
            a = record[1 + 4 * term]
            b = record[2 + 4 * term]
            c = record[3 + 4 * term]
            d = record[4 + 4 * term]
            at = result + int(record[0]) + term
            registers[at, lane] = a + offset * (b + offset * (c + offset * d))
            registers[at + size, lane] = b + offset * (2 * c + 3 * offset * d)


@compiled
def _scalar(operation: int, x: float, y: float) -> float:
    """The operations that processors have no vector instruction for."""
    if operation == POWER:
        return x**y if x > 0 else 0.0
    if operation == POSITIVE_LOG:
        return math.log(x) if x > 0 else 0.0
    if operation == SIN:
        return math.sin(x)
    if operation == COS:
        return math.cos(x)
    if operation == TAN:
        return math.tan(x)
    if operation == SINH:
        return math.sinh(x)
    if operation == COSH:
        return math.cosh(x)
    if operation == TANH:
        return math.tanh(x)
    if operation == ATAN:
        return math.atan(x)
    if operation == ASINH:
        return math.asinh(x)
    if operation == EXP:
        return math.exp(x)
    if operation == LOG:
        return math.log(x)
    return math.erf(x)


@compiled
def differentiate(program: Program, registers: Floats, out: Floats, at: int, first: int) -> None:
    """Write the rate of each row from `first` on to `out[at + row]`, once RATES has run."""
    bounds, coupling, forcing = program.coupling_bounds, program.coupling, program.forcing
    for row in range(first, len(forcing)):
        rate = get(registers, forcing[row])
        entry, end = np.uint64(bounds[row]), np.uint64(bounds[row + 1])
        while entry < end:
            rate += get(registers, coupling[entry, 0]) * get(registers, coupling[entry, 1])
            entry += np.uint64(1)
        put(out, at + row, rate)


@compiled
def eliminate(steps: Registers, registers: Floats, rows: Floats, at: int) -> None:
    """Solve with I - h gamma A in place, by its sparse triangular factors."""
    for line in range(len(steps)):
        row, other = at + steps[line, 0], at + steps[line, 2]
        product = get(registers, steps[line, 1]) * get(rows, other)
        put(rows, row, product if row == other else get(rows, row) + product)
