"""From a model's formulas to the kernel's instructions.

A program holds only the nodes that its shots can move and its sensors can see, and for each of them
only the sensitivities that can reach it.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from labnet.model.formulas.algebra import ZERO, Formula, apply, in_order, number, symbol
from labnet.model.shot import Indices
from labnet.model.spline import Spline
from labnet.model.waveform import Change
from labnet.simulate.dynamics import OPENING, TIME, Dynamics, Summand, given, state
from labnet.simulate.kernel.interpreter import JUMPS, OPERATIONS, RATES, STEADY, Program, Registers
from labnet.simulate.kernel.workspace import ROW_BLOCK

Drive = frozenset[tuple[int, Change]]  # the kinds of change that each node is given
_STEP = symbol("step")
_ROOTS = {0.0: "step", 0.5: "root", -0.5: "inverse_root"}
_Elimination = tuple[int, Formula, int]


class Compiled(NamedTuple):
    program: Program
    columns: Indices  # the unknowns whose sensitivities the output holds, rising


@lru_cache(maxsize=512)
def compile_program(
    dynamics: Dynamics, drive: Drive, wanted: tuple[int, ...], sensitivities: bool, implicit: bool
) -> Compiled:
    network = dynamics.network
    moving = dynamics.moving(frozenset(network.nodes[node] for node, _ in drive))
    moving &= frozenset().union(*(network.upstream[network.nodes[node]] for node in wanted))
    names = [node for node in network.nodes if node in moving]
    nodes = [network.position[name] for name in names]
    driven = [frozenset(kind for kind in Change if (node, kind) in drive) for node in nodes]
    rates = [dynamics.rate(n, moving, kinds) for n, kinds in zip(names, driven, strict=True)]
    jumps = list(map(dynamics.jump, names, driven))
    row_of = {state(node): row for row, node in enumerate(nodes)}
    jacobian = [
        {row_of[name]: slope for name, slope in rate.slopes.items() if name in row_of}
        for rate in rates
    ]

    # Each node's sensitivities, as column -> row.
    direct = [_by_column(rate) if sensitivities else {} for rate in rates]
    sudden = [_by_column(jump) if sensitivities else {} for jump in jumps]
    own = {name: {*a, *b} for name, a, b in zip(names, direct, sudden, strict=True)}
    rows: list[dict[int, int]] = []
    count = len(nodes)
    for name in names:
        reaching = sorted(set().union(*(own[above] for above in network.upstream[name] & moving)))
        rows.append({column: row for row, column in enumerate(reaching, count)})
        count += len(reaching)

    forcing, jumping = [rate.value for rate in rates], [jump.value for jump in jumps]
    coupling: list[tuple[Formula, int]] = []
    coupling_bounds = [0] * (len(nodes) + 1)
    for at, slopes in enumerate(jacobian):
        for column in rows[at]:
            forcing.append(direct[at].get(column, ZERO))
            jumping.append(sudden[at].get(column, ZERO))
            coupling += [(a, rows[j][column]) for j, a in slopes.items() if column in rows[j]]
            coupling_bounds.append(len(coupling))
    solving = _factorise(jacobian) if implicit else []
    state_eliminations = len(solving)
    solving += [(rows[i][c], a, row) for i, a, j in solving for c, row in rows[j].items()]

    diagonal = [slopes[at] for at, slopes in enumerate(jacobian) if at in slopes]
    needed = [*forcing, *diagonal, *(a for a, _ in coupling), *(a for _, a, _ in solving)]
    still = {name for name, row in row_of.items() if rates[row].value is ZERO}
    code = _Assembler(jumping, needed, row_of, still, count + -count % ROW_BLOCK)

    seen = [row for row, node in enumerate(nodes) if node in wanted]
    columns = sorted(set().union(*(rows[row] for row in seen)))
    place = {column: at for at, column in enumerate(columns)}
    outputs: list[list[tuple[int, int]]] = [[] for _ in network.nodes]
    for row in seen:
        outputs[nodes[row]] = [(row, -1), *((r, place[c]) for c, r in rows[row].items())]
    inputs = code.registers([given(node, kind) for node in range(len(outputs)) for kind in Change])
    inputs = inputs.reshape(-1, len(Change))
    program = Program(
        code=code.instructions,
        parts=code.parts,
        constants=code.constants,
        tables=np.array(code.tables),
        unknowns=code.unknowns,
        inputs=inputs,
        impulses=np.unique(inputs[:, [Change.JUMP, Change.UNKNOWN]]),
        step=code.register(_STEP),
        time=code.register(TIME),
        opening=code.register(OPENING),
        nodes=np.array(nodes, dtype=np.intp),
        diagonal=code.registers(diagonal),
        jumps=code.registers(jumping),
        forcing=code.registers(forcing),
        coupling_bounds=np.array(coupling_bounds, dtype=np.uint32),
        coupling=_table([(code.register(a), row) for a, row in coupling], 2),
        elimination=_table([(i, code.register(a), j) for i, a, j in solving], 3),
        state_eliminations=state_eliminations,
        output_bounds=np.cumsum([0, *map(len, outputs)]),
        outputs=np.array([pair for part in outputs for pair in part], np.intp).reshape(-1, 2),
    )
    return Compiled(program, np.array(columns, dtype=np.intp))


def _table(rows: Sequence[Sequence[int]], width: int) -> Registers:
    return np.array(rows, dtype=np.uint32).reshape(-1, width)


def _by_column(summand: Summand) -> dict[int, Formula]:
    slopes = summand.slopes.items()
    return {int(name.name[8:]): slope for name, slope in slopes if name.name.startswith("unknown")}


def _factorise(jacobian: list[dict[int, Formula]]) -> list[_Elimination]:
    """Gaussian elimination of I - step * A, as steps `x[i] += a * x[j]`, or `x[i] *= a` if i = j.

    It does not pivot: a short enough step makes the matrix nearly I, and a step that fails is cut.
    """
    forward: list[_Elimination] = []
    upper: list[dict[int, Formula]] = []  # minus the upper factor, whose diagonal is 1
    for i, slopes in enumerate(jacobian):
        row = {j: apply("multiply", _STEP, slope) for j, slope in slopes.items()}
        while row and (j := min(row)) < i:
            forward.append((i, factor := row.pop(j), j))
            for k, entry in upper[j].items():
                row[k] = apply("add", row.get(k, ZERO), apply("multiply", factor, entry))
        inverse = apply("divide", number(1), apply("subtract", number(1), row.pop(i, ZERO)))
        forward += [(i, inverse, i)] * (not inverse.is_number)
        upper.append({k: apply("multiply", inverse, entry) for k, entry in row.items()})
    return forward + [(i, a, k) for i in range(len(upper))[::-1] for k, a in upper[i].items()]


class _Assembler:
    """Gives each formula a register, and puts its instruction in the part that runs least often."""

    def __init__(
        self,
        jumps: list[Formula],
        others: list[Formula],
        row_of: dict[Formula, int],
        still: set[Formula],
        rows: int,
    ) -> None:
        self._lowered = _lower([*jumps, *others])
        self._spare, self._at = rows, dict(row_of)  # the spare takes inputs that nothing reads
        constants, unknowns = [0.0] * (rows + 1), []
        in_jumps = set(in_order([self._lowered[jump] for jump in jumps]))
        changing = {_STEP, TIME, *(row_of.keys() - still)}
        lines: list[list[list[int]]] = [[], [], []]
        depths: dict[int, int] = {}
        self.tables: list[float] = []
        splines: dict[tuple[Spline, Formula], int] = {}  # the first register of each
        for part in in_order([self._lowered[formula] for formula in dict.fromkeys(jumps + others)]):
            if part in self._at or part.table:
                continue
            if part.operation == "piece":  # one instruction gives all the pieces of a spline
                x, piece = part.arguments[0], part.arguments[1].table
                if (piece.spline, x) not in splines:
                    splines[piece.spline, x] = first = len(constants)
                    line = [OPERATIONS.index("spline"), first, self._at[x], len(self.tables), 0]
                    lines[RATES if x in changing else STEADY].append(line)
                    constants += [0.0] * 2 * piece.spline.size
                    self.tables += _spline_table(piece.spline)
                self._at[part] = (
                    splines[piece.spline, x] + piece.order * piece.spline.size + piece.index
                )
                depths[self._at[part]] = depths[splines[piece.spline, x]] = 1
                changing.update([part] * (x in changing))
                continue
            self._at[part] = len(constants)
            constants.append(part.value)
            if part.name.startswith("unknown"):
                unknowns.append((self._at[part], int(part.name[8:])))
            if not part.arguments:
                continue
            if not changing.isdisjoint(part.arguments):
                changing.add(part)
            arguments = ([self._at[argument] for argument in part.arguments] * 3)[:3]
            when = RATES if part in changing else JUMPS if part in in_jumps else STEADY
            depths[self._at[part]] = 1 + max(depths.get(argument, 0) for argument in arguments)
            lines[when].append([OPERATIONS.index(part.operation), self._at[part], *arguments])
        # Instructions that do not wait for each other adjoin, so the processor overlaps them.
        lines = [sorted(part, key=lambda line: (depths[line[1]], line[0])) for part in lines]
        self.instructions = _table([line for part in lines for line in part], 5)
        self.parts = np.cumsum([0, *map(len, lines)])
        self.constants = np.array(constants)
        self.unknowns = np.array(unknowns, dtype=np.intp).reshape(-1, 2)

    def register(self, formula: Formula) -> int:
        return self._at.get(self._lowered.get(formula, formula), self._spare)

    def registers(self, formulas: Sequence[Formula]) -> Registers:
        return np.array([self.register(formula) for formula in formulas], dtype=np.uint32)


def _spline_table(spline: Spline) -> list[float]:
    """In the layout that the kernel reads. Only four of the terms move in any one stretch."""
    moves = np.abs(spline.polynomials[:, 1:]).sum(axis=1) > 0
    numbers = [
        spline.size,
        *spline.polynomials[moves.argmin(axis=0), 0, range(spline.size)],
        *spline.knots,
    ]
    for polynomials, first in zip(spline.polynomials, moves.argmax(axis=1), strict=True):
        first = min(first, spline.size - 4)
        numbers += [first, *polynomials[:, first : first + 4].T.ravel()]
    return numbers


def _lower(formulas: list[Formula]) -> dict[Formula, Formula]:
    """Each part of the formulas, in the kernel's cheapest operations."""
    lowered: dict[Formula, Formula] = {}
    for part in in_order(list(dict.fromkeys(formulas))):
        operation, arguments = part.operation, tuple(lowered[a] for a in part.arguments)
        if operation == "power" and arguments[1].is_number and arguments[1].value in _ROOTS:
            operation, arguments = _ROOTS[arguments[1].value], arguments[:1]
        elif operation == "add":
            other, product = sorted(arguments, key=_is_product)
            factors = product.arguments[:2] if _is_product(product) else (product, number(1))
            operation, arguments = "multiply_add", (*factors, other)
        elif operation == "multiply":
            operation, arguments = "multiply_add", (*arguments, ZERO)
        lowered[part] = Formula(operation, arguments) if arguments else part
    return lowered


def _is_product(formula: Formula) -> bool:
    return formula.operation == "multiply_add" and formula.arguments[2] is ZERO
