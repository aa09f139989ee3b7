"""What the kernel is asked, what it answers, and its scratch memory."""

import enum
from typing import Any, NamedTuple

import numpy as np

from labnet.model.shot import Floats, Indices
from labnet.simulate.kernel.lanes import WIDTH


class Status(enum.IntEnum):
    """How a shot's integration ended. After a failure its readings are NaN."""

    DONE = 0
    BLEW_UP = 1  # or left a term's domain: the step size fell to nothing
    TOO_MANY_STEPS = 2
    STIFF = 3  # an explicit method gave up, and an implicit one is to take over


class Readings(NamedTuple):
    """When the sensors read, by shot, then by sensor, and then by time."""

    nodes: Indices  # of the sensors
    bounds: Indices  # where each trace begins, and the last one ends
    times: Floats
    apertures: Floats  # (shots, sensors)


class Request(NamedTuple):
    shots: Indices
    shared: Floats  # the unknowns that all shots have, which are the first columns
    own: Floats  # (shots, the other columns)
    ends: Floats  # by shot
    tolerances: Floats  # by shot: a step's error, relative to each node's size
    sizes: Floats  # (shots, nodes): the least size to assume
    least_steps: int
    most_steps: int  # of a shot; if 0, as many as any sound model could need
    limits: Floats  # (nodes, 2), to watch the states between steps; or empty
    first_reading: int  # the one that row 0 of the output holds
    rate_columns: Indices  # by sensor, where to put the reading's rate of change, or -1


class Answer(NamedTuple):
    output: Floats  # (readings, columns): sensitivities, with the state in the last column
    status: Indices  # by shot
    steps: Indices  # by shot
    extremes: Floats  # (shots, nodes, 2), while watching
    exits: Floats  # by shot, while watching: when a node first passes its limit


class Workspace(NamedTuple):
    """Arrays of the shape (any, WIDTH)."""

    registers: Floats
    start: Floats  # the rows at the start of the step
    result: Floats  # and at its end
    rates: Floats  # by stage, then by row
    sizes: Floats  # by state
    dense: Floats
    scratch: Floats
    lanes: Floats  # the rows below
    counters: Indices  # the rows below


# Rows of `lanes`. A flag is 1 or 0.
TIME, UNTIL, LENGTH, NEXT_LENGTH, SINCE, TOLERANCE, ERROR, DECAY, STEEPEST = range(9)
ACTIVE, ACCEPTED, RESTARTED, LAST, SHARE, FROM, TO, EXIT = range(9, 17)
# Rows of `counters`. From CURSORS on, there is one for each sensor's next unfinished reading.
CHANGE, STEPS, HELD_BACK, PROBE, TARGET, CURSORS = range(6)
ROW_BLOCK = 4  # rows are combined in fours, to share the cost of the loop


def workspace(registers: int, rows: int, stages: int, sensors: int) -> Workspace:
    rows += -rows % ROW_BLOCK
    counts = [registers, rows, rows, rows * stages, rows, 8 * rows, 4 * rows + 32, EXIT + 1]
    memory = np.zeros((sum(counts) + 1) * WIDTH)
    # A row that straddles two cache lines takes twice as long to load.
    at, parts = -memory.__array_interface__["data"][0] // 8 % WIDTH, []
    for count in counts:
        parts.append(memory[at : (at := at + count * WIDTH)].reshape(count, WIDTH))
    counters: Any = np.zeros((CURSORS + sensors, WIDTH), dtype=np.intp)
    return Workspace._make([*parts, counters])
