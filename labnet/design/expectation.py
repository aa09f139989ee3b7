"""What a model expects of shots that have not been fired: rough states, and their slopes."""

from collections.abc import Sequence

import numpy as np

from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, HeldInput, Pulse, Shot, ShotPlan
from labnet.model.waveform import Change, Schedule
from labnet.simulate.dynamics import Dynamics
from labnet.simulate.integrator import Integrator
from labnet.simulate.kernel.workspace import Readings

_TOLERANCE = 2e-4
# The states of a balanced shot stand still, and would allow one step. Their slopes do not.
_LEAST_STEPS = 8


def planned_shot(plan: ShotPlan, width: float) -> Shot:
    """The shot that an ideal rig would deliver, without its samples."""
    pulses = {node: Pulse(area, -width, width) for node, area in plan.impulses.items()}
    inputs = {node: HeldInput(*np.array(pairs, dtype=float).T) for node, pairs in plan.held.items()}
    return Shot(0, pulses, {}, inputs, plan.stage)


def expect(
    dynamics: Dynamics,
    values: Floats,
    schedule: Schedule,
    times: Floats,
    nodes: Sequence[str] | None = None,
    *,
    slopes: bool = True,
) -> tuple[Floats, Floats]:
    """The states (shots, nodes, times), and their slopes by each of the dynamics' columns.

    The times rise, and are those of every shot, or (shots, times). Each shot's own unknowns are 0.
    Both are NaN from where a shot blows up.
    """
    network, shots = dynamics.network, len(schedule.begins)
    sensors = np.array([network.position[n] for n in (network.nodes if nodes is None else nodes)])
    shape = shots, len(sensors), times.shape[-1]
    states, moves = np.zeros(shape), np.zeros((*shape, slopes * (len(values) + len(dynamics.own))))
    if not states.size:
        return states, moves
    at = np.broadcast_to(np.atleast_2d(times)[:, None], shape)
    bounds = shape[2] * np.arange(shots * len(sensors) + 1)
    readings, ends = (
        Readings(sensors, bounds, at.flatten(), np.zeros(shape[:2])),
        at[:, 0, -1].copy(),
    )

    lengths = [-schedule.begins[schedule.rows], ends[schedule.rows]]
    spans = np.select(
        [schedule.kinds == Change.PULSE, schedule.kinds == Change.LEVEL], lengths, 1.0
    )
    sizes = np.full(shots, 1e-300)
    np.maximum.at(sizes, schedule.rows, np.abs(schedule.values) * spans)
    integrator = Integrator(dynamics, schedule, sizes[:, None])
    integrator.least_steps, integrator.tolerances[:] = _LEAST_STEPS, _TOLERANCE
    unknowns = Unknowns(np.array(values, dtype=float), np.zeros((shots, len(dynamics.own))))
    if slopes:  # a faint node's slopes count as much as any, so its own size must be known
        integrator.watch(unknowns, sensors, ends)
    for group in integrator.groups:
        part = slice(group.first, group.stop)
        columns = integrator.columns(group, sensors) if slopes else np.zeros(0, np.intp)
        output = np.empty((*states[part].shape, len(columns) + 1))
        integrator.solve(unknowns, readings, ends, group, output.reshape(-1, len(columns) + 1))
        states[part], moves[part, ..., columns] = output[..., -1], output[..., :-1]
    moves[np.isnan(states)] = np.nan
    return states, moves
