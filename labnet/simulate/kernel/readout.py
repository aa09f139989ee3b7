"""What happens between the ends of a step: the sensors' readings, and passing a limit.

Within a step each row is a polynomial in theta, the share of the step that has passed.
"""

import numpy as np

from labnet.model.shot import Indices
from labnet.simulate.kernel.interpreter import Program
from labnet.simulate.kernel.lanes import compiled, get, if_positive, larger, put, smaller, spread
from labnet.simulate.kernel.methods import Method
from labnet.simulate.kernel.workspace import (
    ACCEPTED,
    CURSORS,
    EXIT,
    FROM,
    LAST,
    LENGTH,
    PROBE,
    SHARE,
    TARGET,
    TIME,
    TO,
    UNTIL,
    Answer,
    Readings,
    Request,
    Workspace,
)

_WATCHED_POINTS = 16  # in each step


@compiled
def _expand(method: Method, work: Workspace, row: int, at: int) -> None:
    """Write the coefficients of the row's polynomial to `work.dense[at:]`."""
    weights, stride = method.dense, len(work.start)
    for power in range(0, len(weights), 4):  # four at once, since each rate is then loaded once
        a = b = c = d = spread(0.0)
        for stage in range(weights.shape[1]):
            rate = get(work.rates, stage * stride + row)
            a += weights[power, stage] * rate
            b += weights[power + 1, stage] * rate
            c += weights[power + 2, stage] * rate
            d += weights[power + 3, stage] * rate
        put(work.dense, at + power, a)
        put(work.dense, at + power + 1, b)
        put(work.dense, at + power + 2, c)
        put(work.dense, at + power + 3, d)


@compiled
def _next_readings(readings: Readings, work: Workspace, shots: Indices, sensor: int) -> bool:
    """Give each lane its next reading that overlaps the step. False if no lane has one."""
    lanes, counters, found = work.lanes, work.counters, False
    for lane in range(len(shots)):
        counters[TARGET, lane], at = -1, counters[PROBE, lane]
        stop = readings.bounds[shots[lane] * len(readings.nodes) + sensor + 1]
        if at == stop or not lanes[ACCEPTED, lane]:
            continue
        half = 0.5 * readings.apertures[shots[lane], sensor]
        opens, closes = readings.times[at] - half, readings.times[at] + half
        now, until = lanes[TIME, lane], lanes[UNTIL, lane]
        # A reading at the very time of a jump sees it, and so belongs to the next step.
        if opens > until or (opens == until and not lanes[LAST, lane]):
            continue
        found, counters[PROBE, lane] = True, at + 1
        if closes <= until:
            counters[CURSORS + sensor, lane] = at + 1
        first, last = max(opens, now), min(closes, until)
        if first <= last:
            counters[TARGET, lane] = at
            lanes[SHARE, lane] = (last - first) / (closes - opens) if closes > opens else 1.0
            lanes[FROM, lane], lanes[TO, lane] = first - now, last - now
    return found


@compiled
def read_sensors(
    program: Program,
    method: Method,
    readings: Readings,
    request: Request,
    answer: Answer,
    work: Workspace,
    shots: Indices,
) -> None:
    """Add the step's part to every reading. A reading is the mean over its aperture."""
    scratch, output, powers = work.scratch, answer.output, len(method.dense)
    length = get(work.lanes, LENGTH)
    per_second = if_positive(length, 1.0 / length, 0.0)
    for sensor, node in enumerate(readings.nodes):
        outputs = program.outputs[program.output_bounds[node] : program.output_bounds[node + 1]]
        for lane in range(len(shots)):
            work.counters[PROBE, lane] = work.counters[CURSORS + sensor, lane]
        expanded = False
        while len(outputs) and _next_readings(readings, work, shots, sensor):
            for line in range(0 if expanded else len(outputs)):
                _expand(method, work, outputs[line, 0], line * powers)
            expanded = True
            first, last = get(work.lanes, FROM) * per_second, get(work.lanes, TO) * per_second
            share, rate = get(work.lanes, SHARE), spread(0.0)
            # The sum of first^i last^(p - i) is p + 1 times the mean of theta^p, with no
            # cancellation however short the aperture is.
            sums = power_of_first = spread(1.0)
            for power in range(powers):
                rate += sums * get(work.dense, power)
                power_of_first *= first
                sums = sums * last + power_of_first
                put(scratch, power, length * sums * (1.0 / (power + 2)))
            put(scratch, powers, share * rate)
            for line in range(len(outputs)):
                value, row = get(work.start, outputs[line, 0]), line * powers
                for power in range(0, powers, 4):
                    value += (
                        get(scratch, power) * get(work.dense, row + power)
                        + get(scratch, power + 1) * get(work.dense, row + power + 1)
                    ) + (
                        get(scratch, power + 2) * get(work.dense, row + power + 2)
                        + get(scratch, power + 3) * get(work.dense, row + power + 3)
                    )
                put(scratch, powers + 1 + line, share * value)
            for lane in range(len(shots)):
                if work.counters[TARGET, lane] >= 0:
                    into = output[work.counters[TARGET, lane] - request.first_reading]
                    into[-1] += scratch[powers + 1, lane]
                    for line in range(1, len(outputs)):
                        column, at = np.uint64(outputs[line, 1]), np.uint64(powers + 1 + line)
                        into[column] += scratch[at, np.uint64(lane)]
                    if request.rate_columns[sensor] >= 0:
                        into[request.rate_columns[sensor]] += scratch[powers, lane]


@compiled
def watch_states(
    program: Program,
    method: Method,
    request: Request,
    answer: Answer,
    work: Workspace,
    shots: Indices,
) -> None:
    """Widen each node's extremes by the step, and note the first time that one passes its limit."""
    length, leaves = get(work.lanes, LENGTH), get(work.lanes, EXIT)
    for row, node in enumerate(program.nodes):
        _expand(method, work, row, 0)
        low, high = request.limits[node, 0], request.limits[node, 1]
        least = most = start = get(work.start, row)
        before = larger(start - high, low - start)
        leaves = if_positive(before, smaller(leaves, get(work.lanes, TIME)), leaves)
        for point in range(1, _WATCHED_POINTS + 1):
            theta, change = point / _WATCHED_POINTS, spread(0.0)
            for power in range(len(method.dense) - 1, -1, -1):
                change = theta * (change + get(work.dense, power))
            state = start + length * change
            least, most = smaller(least, state), larger(most, state)
            beyond = larger(state - high, low - state)
            back = if_positive(before, 0.0, beyond / (beyond - before)) * (1 / _WATCHED_POINTS)
            crossing = get(work.lanes, TIME) + length * (theta - back)
            leaves, before = if_positive(beyond, smaller(leaves, crossing), leaves), beyond
        put(work.scratch, 0, least)
        put(work.scratch, 1, most)
        for lane in range(len(shots)):
            if work.lanes[ACCEPTED, lane]:
                seen = answer.extremes[shots[lane], node]
                seen[0] = min(seen[0], work.scratch[0, lane])
                seen[1] = max(seen[1], work.scratch[1, lane])
    put(work.lanes, EXIT, if_positive(get(work.lanes, ACCEPTED), leaves, get(work.lanes, EXIT)))
