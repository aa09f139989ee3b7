"""The kernel's main loop: steps that end on every change of an input, each of a controlled size."""

import numpy as np

from labnet.model.shot import Indices
from labnet.model.waveform import Change, Schedule
from labnet.simulate.kernel.interpreter import JUMPS, RATES, STEADY, Program, differentiate, execute
from labnet.simulate.kernel.lanes import WIDTH, compiled, get, if_positive, larger, magnitude, put
from labnet.simulate.kernel.methods import Method
from labnet.simulate.kernel.readout import read_sensors, watch_states
from labnet.simulate.kernel.stages import estimate_error, note_decay, run_stages
from labnet.simulate.kernel.workspace import (
    ACCEPTED,
    ACTIVE,
    CHANGE,
    CURSORS,
    DECAY,
    ERROR,
    EXIT,
    HELD_BACK,
    LAST,
    LENGTH,
    NEXT_LENGTH,
    RESTARTED,
    SINCE,
    STEPS,
    TIME,
    TOLERANCE,
    UNTIL,
    Answer,
    Readings,
    Request,
    Status,
    Workspace,
)

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.1, 10.0  # Hairer's usual control of the step size
_SHORTEST_STEP = 1e-13  # of the time since the last change: near the arithmetic's resolution
_MOST_STEPS = 100_000  # of a shot, besides those for its changes and readings
_STEPS_AN_EVENT = 50
# A shot is stiff once stability, and not accuracy, has set so many steps, and would set so many
# more that an implicit method, at some five times the cost of a step, is cheaper.
_STIFF_STEPS, _STIFF_STEPS_AHEAD = 20, 200
_IMPULSES = int(Change.PULSE)


@compiled
def integrate(
    program: Program,
    method: Method,
    schedule: Schedule,
    readings: Readings,
    request: Request,
    answer: Answer,
    work: Workspace,
) -> None:
    for first in range(0, len(request.shots), WIDTH):
        shots = request.shots[first : first + WIDTH]
        _load(program, schedule, readings, request, answer, work, shots)
        put(work.registers, program.opening, 1.0)
        running = restarts = True
        while running:
            if restarts:
                _restart(program, method, schedule, work, shots)
            _choose_lengths(method, schedule, request, work, shots)
            run_stages(program, method, work, 1, method.final, len(shots))
            for row in range(len(work.result)):
                put(work.result, row, get(work.registers, row))
            estimate_error(program, method, work)
            if _judge(method, work, len(shots)):
                note_decay(program, work, ACCEPTED)
                run_stages(
                    program, method, work, method.final + 1, len(method.stages) - 1, len(shots)
                )
                read_sensors(program, method, readings, request, answer, work, shots)
                if len(request.limits):
                    watch_states(program, method, request, answer, work, shots)
                _advance(program, method, work)
            running, restarts = _settle_lanes(
                method, schedule, readings, request, answer, work, shots
            )


@compiled
def _load(
    program: Program,
    schedule: Schedule,
    readings: Readings,
    request: Request,
    answer: Answer,
    work: Workspace,
    shots: Indices,
) -> None:
    registers, lanes, sensors = work.registers, work.lanes, len(readings.nodes)
    for register, constant in enumerate(program.constants):
        put(registers, register, constant)
    for row in range(len(work.start)):
        put(work.start, row, 0.0)
        put(work.sizes, row, 1.0)
    for row in range(len(lanes)):
        put(lanes, row, 0.0)
    for lane, shot in enumerate(shots):
        for line in range(len(program.unknowns)):
            register, column = program.unknowns[line, 0], program.unknowns[line, 1]
            own = column - len(request.shared)
            registers[register, lane] = (
                request.shared[column] if own < 0 else request.own[shot, own]
            )
        for row, node in enumerate(program.nodes):
            work.sizes[row, lane] = request.sizes[shot, node]
            if len(request.limits):
                answer.extremes[shot, node, 0], answer.extremes[shot, node, 1] = np.inf, -np.inf
        lanes[TIME, lane], lanes[TOLERANCE, lane] = schedule.begins[shot], request.tolerances[shot]
        lanes[ACTIVE, lane], lanes[RESTARTED, lane], lanes[EXIT, lane] = 1.0, 1.0, np.inf
        lanes[NEXT_LENGTH, lane] = np.inf
        work.counters[CHANGE, lane] = schedule.bounds[shot]
        work.counters[STEPS, lane] = work.counters[HELD_BACK, lane] = 0
        for sensor in range(sensors):
            work.counters[CURSORS + sensor, lane] = readings.bounds[shot * sensors + sensor]
        for at in range(readings.bounds[shot * sensors], readings.bounds[(shot + 1) * sensors]):
            into = answer.output[at - request.first_reading]
            for column in range(len(into)):
                into[column] = 0.0


@compiled
def _restart(
    program: Program, method: Method, schedule: Schedule, work: Workspace, shots: Indices
) -> None:
    """Apply the changes that are due, and evaluate the rates afresh."""
    registers, lanes, stride = work.registers, work.lanes, len(work.start)
    for lane, shot in enumerate(shots):
        at = work.counters[CHANGE, lane]
        while at < schedule.bounds[shot + 1] and schedule.times[at] <= lanes[TIME, lane]:
            register = program.inputs[schedule.nodes[at], schedule.kinds[at]]
            earlier = registers[register, lane] if schedule.kinds[at] < _IMPULSES else 0.0
            registers[register, lane], at = earlier + schedule.values[at], at + 1
        work.counters[CHANGE, lane] = at
    execute(program, JUMPS, registers, len(shots))
    restarted = get(lanes, RESTARTED)
    for row, jump in enumerate(program.jumps):
        value = get(work.start, row) + if_positive(restarted, get(registers, jump), 0.0)
        put(work.start, row, value)
        put(registers, row, value)
    for register in program.impulses:
        put(registers, register, 0.0)
    put(registers, program.opening, 0.0)
    put(registers, program.time, get(lanes, TIME))
    execute(program, STEADY, registers, len(shots))
    execute(program, RATES, registers, len(shots))
    differentiate(program, registers, work.rates, stride, 0)
    for row in range(stride):
        put(
            work.rates,
            row,
            if_positive(restarted, get(work.rates, stride + row), get(work.rates, row)),
        )
    note_decay(program, work, RESTARTED)
    for row in range(len(program.nodes)):
        put(work.sizes, row, larger(get(work.sizes, row), magnitude(get(work.start, row))))
    for lane in range(len(shots)):
        if lanes[RESTARTED, lane]:
            lanes[SINCE, lane], pace = lanes[TIME, lane], lanes[DECAY, lane]
            if not work.counters[
                STEPS, lane
            ]:  # a first guess, from how soon a node could cross its size
                for row in range(len(program.nodes)):
                    pace = max(pace, abs(work.rates[row, lane]) / work.sizes[row, lane])
                lanes[NEXT_LENGTH, lane] = 3 * lanes[TOLERANCE, lane] ** (1 / method.order) / pace


@compiled
def _choose_lengths(
    method: Method, schedule: Schedule, request: Request, work: Workspace, shots: Indices
) -> None:
    lanes, counters = work.lanes, work.counters
    for lane, shot in enumerate(shots):
        now, end, at = lanes[TIME, lane], request.ends[shot], counters[CHANGE, lane]
        changes = at < schedule.bounds[shot + 1] and schedule.times[at] <= end
        stop = schedule.times[at] if changes else max(end, now)
        length = min(lanes[NEXT_LENGTH, lane], (end - schedule.begins[shot]) / request.least_steps)
        if min(length, stop - now) * lanes[DECAY, lane] > method.stability:
            length = method.stability / lanes[DECAY, lane]
            counters[HELD_BACK, lane] += 1
        # Stretch a little, or halve, rather than leave a sliver for the next step.
        reaches = not now + 1.05 * length < stop
        until = stop if reaches else now + min(length, (stop - now) / 2)
        lanes[UNTIL, lane], lanes[LAST, lane] = until, reaches and not changes
        lanes[LENGTH, lane] = (until - now) * lanes[ACTIVE, lane]
        lanes[RESTARTED, lane] = reaches and changes


@compiled
def _judge(method: Method, work: Workspace, count: int) -> bool:
    """Accept or reject each lane's step, and size its next. True if any was accepted."""
    lanes, accepted = work.lanes, False
    for lane in range(count):
        error, length = lanes[ERROR, lane], lanes[LENGTH, lane]
        passed = error <= 1 and lanes[ACTIVE, lane] > 0
        factor = _SAFETY * error ** (-1 / method.order) if error < np.inf else _LEAST_FACTOR
        factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
        # A step that a change cut short says nothing against the length that was wanted.
        least = lanes[NEXT_LENGTH, lane] if passed and lanes[RESTARTED, lane] else 0.0
        lanes[NEXT_LENGTH, lane] = max(factor * length, least)
        lanes[ACCEPTED, lane], accepted = passed, accepted or passed
        lanes[RESTARTED, lane] *= passed
    return accepted


@compiled
def _advance(program: Program, method: Method, work: Workspace) -> None:
    accepted, final = get(work.lanes, ACCEPTED), method.final * len(work.start)
    for row in range(len(work.start)):
        put(work.start, row, if_positive(accepted, get(work.result, row), get(work.start, row)))
        rate = if_positive(accepted, get(work.rates, final + row), get(work.rates, row))
        put(work.rates, row, rate)
    for row in range(len(program.nodes)):
        put(work.sizes, row, larger(get(work.sizes, row), magnitude(get(work.start, row))))
    put(work.lanes, TIME, if_positive(accepted, get(work.lanes, UNTIL), get(work.lanes, TIME)))


@compiled
def _settle_lanes(
    method: Method,
    schedule: Schedule,
    readings: Readings,
    request: Request,
    answer: Answer,
    work: Workspace,
    shots: Indices,
) -> tuple[bool, bool]:
    """End the shots that are over or have failed. Whether any goes on, and any has a change due."""
    lanes, counters, sensors = work.lanes, work.counters, len(readings.nodes)
    running = restarts = False
    for lane, shot in enumerate(shots):
        if not lanes[ACTIVE, lane]:
            continue
        counters[STEPS, lane] += 1
        now, length = lanes[TIME, lane], lanes[NEXT_LENGTH, lane]
        events = schedule.bounds[shot + 1] - schedule.bounds[shot]
        events += readings.bounds[(shot + 1) * sensors] - readings.bounds[shot * sensors]
        ahead = (request.ends[shot] - now) * lanes[DECAY, lane] / method.stability
        if lanes[ACCEPTED, lane] and lanes[LAST, lane]:
            status = Status.DONE.value
        elif counters[HELD_BACK, lane] > _STIFF_STEPS and ahead > _STIFF_STEPS_AHEAD:
            status = Status.STIFF.value
        elif not length > max(
            _SHORTEST_STEP * (now - lanes[SINCE, lane]), 1e-15 * abs(now), 1e-200
        ):
            status = Status.BLEW_UP.value
        elif counters[STEPS, lane] > (request.most_steps or _MOST_STEPS + _STEPS_AN_EVENT * events):
            status = Status.TOO_MANY_STEPS.value if method.gamma else Status.STIFF.value
        else:
            running, restarts = True, restarts or lanes[RESTARTED, lane] > 0
            continue
        lanes[ACTIVE, lane] = lanes[RESTARTED, lane] = 0.0
        answer.status[shot], answer.steps[shot] = status, counters[STEPS, lane]
        if len(request.limits):
            answer.exits[shot] = min(lanes[EXIT, lane], now if status else np.inf)
        for sensor in range(sensors if status else 0):
            stop = readings.bounds[shot * sensors + sensor + 1]
            for at in range(counters[CURSORS + sensor, lane], stop):
                answer.output[at - request.first_reading, -1] = np.nan
    return running, restarts
