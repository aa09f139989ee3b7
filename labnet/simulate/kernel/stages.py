"""One Runge-Kutta step of every lane, explicit or diagonally implicit, and its error."""

import numpy as np

from labnet.model.shot import Floats
from labnet.simulate.kernel.interpreter import RATES, Program, differentiate, eliminate, execute
from labnet.simulate.kernel.lanes import (
    Lanes,
    compiled,
    get,
    if_positive,
    larger,
    magnitude,
    put,
    smaller,
    spread,
    square_root,
)
from labnet.simulate.kernel.methods import Method
from labnet.simulate.kernel.workspace import (
    ACTIVE,
    DECAY,
    ERROR,
    LENGTH,
    ROW_BLOCK,
    STEEPEST,
    TIME,
    TOLERANCE,
    Workspace,
)

_NEWTON_ITERATIONS = 24
_NEWTON_TOLERANCE = 0.03  # of the step's own


@compiled
def weighted_rate(weights: Floats, work: Workspace, row: int) -> Lanes:
    total, stride = spread(0.0), len(work.start)
    for stage in range(len(weights)):
        if weights[stage]:
            total += weights[stage] * get(work.rates, stage * stride + row)
    return total


@compiled
def run_stages(
    program: Program, method: Method, work: Workspace, first: int, last: int, lanes: int
) -> None:
    registers, rates, start, stride = work.registers, work.rates, work.start, len(work.start)
    length = get(work.lanes, LENGTH)
    for stage in range(first, last + 1):
        weights = method.stages[stage]
        for row in range(0, stride, ROW_BLOCK):
            a = b = c = d = spread(0.0)
            for earlier in range(stage):
                if weights[earlier] != 0:
                    weight, at = weights[earlier], earlier * stride + row
                    a += weight * get(rates, at)
                    b += weight * get(rates, at + 1)
                    c += weight * get(rates, at + 2)
                    d += weight * get(rates, at + 3)
            put(registers, row, get(start, row) + length * a)
            put(registers, row + 1, get(start, row + 1) + length * b)
            put(registers, row + 2, get(start, row + 2) + length * c)
            put(registers, row + 3, get(start, row + 3) + length * d)
        put(registers, program.time, get(work.lanes, TIME) + method.times[stage] * length)
        if method.gamma:
            _implicit_stage(program, work, stage * stride, method.gamma * length, lanes)
        else:
            execute(program, RATES, registers, lanes)
            differentiate(program, registers, rates, stage * stride, 0)
            steepest = get(work.lanes, STEEPEST) if stage > 1 else spread(0.0)
            put(work.lanes, STEEPEST, larger(_decay(program, work), steepest))


@compiled
def _implicit_stage(program: Program, work: Workspace, at: int, step: Lanes, lanes: int) -> None:
    """Solve y = z + step * rate(y) by Newton's method, where the registers hold z.

    The sensitivities are linear, so the last iteration's factors give them in one solve.
    """
    registers, rates, scratch, count = work.registers, work.rates, work.scratch, len(program.nodes)
    known, previous, radius, verdict = count, 2 * count, 3 * count, 4 * count  # in the scratch
    put(registers, program.step, step)
    for row in range(count):
        put(scratch, known + row, get(registers, row))
        put(scratch, previous + row, 0.0)
        put(scratch, radius + row, np.inf)
        put(rates, at + row, get(rates, at - len(work.start) + row))
    # A lane that has converged stops, so that the other lanes cannot change its result.
    moving = get(work.lanes, ACTIVE)
    for _ in range(_NEWTON_ITERATIONS):
        for row in range(count):
            state = get(scratch, known + row) + step * get(rates, at + row)
            put(registers, row, if_positive(moving, state, get(registers, row)))
        execute(program, RATES, registers, lanes)
        for row in range(count):
            put(scratch, row, get(registers, program.forcing[row]) - get(rates, at + row))
        eliminate(program.elimination[: program.state_eliminations], registers, scratch, 0)
        worst = spread(0.0)
        for row in range(count):
            state, move = get(registers, row), get(scratch, row)
            allowed = get(work.lanes, TOLERANCE) * larger(get(work.sizes, row), magnitude(state))
            residual = step * (get(registers, program.forcing[row]) - get(rates, at + row))
            # Round the infinite slope of sqrt(x), plain Newton steps swing for ever. So each
            # reversal halves the longest move, which brackets the root as bisection does.
            before = get(scratch, previous + row)
            reach = get(scratch, radius + row)
            reach = if_positive(0.0 - move * before, 0.5 * magnitude(before), reach)
            clipped = larger(0.0 - reach, smaller(reach, move))
            # On that slope a short move proves nothing, unless it is short beside the state too.
            is_steep = magnitude(step * move) - 0.1 * magnitude(state)
            miss = if_positive(is_steep, smaller(step * reach, magnitude(residual)), 0.0)
            miss = larger(miss, magnitude(step * clipped)) / allowed
            worst = larger(worst, miss) + 0.0 * worst
            put(scratch, previous + row, clipped)
            put(scratch, radius + row, reach)
            put(rates, at + row, get(rates, at + row) + if_positive(moving, clipped, 0.0))
        moving = if_positive(worst - _NEWTON_TOLERANCE, moving, 0.0)
        put(scratch, verdict, moving)
        if not _any(scratch[verdict]):
            break
    differentiate(program, registers, rates, at, count)
    eliminate(program.elimination[program.state_eliminations :], registers, rates, at)
    for row in range(count):
        put(registers, row, get(scratch, known + row))
        put(rates, at + row, if_positive(moving, np.nan, get(rates, at + row)))
    for row in range(len(program.forcing)):
        put(registers, row, get(registers, row) + step * get(rates, at + row))


@compiled
def _any(flags: Floats) -> bool:
    total = 0.0
    for flag in flags:
        total += flag
    return total > 0


@compiled
def estimate_error(program: Program, method: Method, work: Workspace) -> None:
    """Set ERROR to the states' worst error over its allowance; it is NaN if any is not finite."""
    worst, poison, count = spread(0.0), spread(0.0), method.final + 1
    for row in range(len(program.nodes)):
        size = larger(get(work.sizes, row), magnitude(get(work.result, row)))
        error = magnitude(weighted_rate(method.errors[0, :count], work, row)) / size
        rough = weighted_rate(method.errors[1, :count], work, row) / size
        # Hairer's blend of two estimates, which has the method's own order.
        error *= error / square_root(error * error + 0.01 * rough * rough + 1e-300)
        worst = larger(worst, error)
        poison += 0.0 * (error + size)
    length = get(work.lanes, LENGTH)
    # A stage that lands on the near-infinite slope of sqrt(x) spares the states, but not their
    # sensitivities. A shorter step has other stages.
    unstable = if_positive(length * get(work.lanes, STEEPEST) - 2 * method.stability, 10.0, 0.0)
    put(work.lanes, ERROR, poison + unstable + worst * length / get(work.lanes, TOLERANCE))


@compiled
def _decay(program: Program, work: Workspace) -> Lanes:
    """The fastest rate at which a node relaxes."""
    fastest = spread(0.0)
    for register in program.diagonal:
        fastest = larger(0.0 - get(work.registers, register), fastest)
    return fastest


@compiled
def note_decay(program: Program, work: Workspace, flag: int) -> None:
    lanes = work.lanes
    put(lanes, DECAY, if_positive(get(lanes, flag), _decay(program, work), get(lanes, DECAY)))
