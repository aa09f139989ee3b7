"""Where the nodes went: when a shot left its limit, and the range that each node covered."""

from collections.abc import Mapping

import numpy as np

from labnet.identification.problem import Point, Problem
from labnet.model.shot import Floats, Range
from labnet.simulate.grid import Grid, Resolution

# Short panels, so that a late blow-up cannot reach back and spoil the early states.
_WATCH = Resolution(4, 1, 24)


def _with_slack(limit: Range) -> Range:
    """A node at rest on its bound, like an empty tank, must not leave it by a rounding error."""
    low, high = (
        end + side * (1e-9 if end else 5e-3) * (limit[1] - limit[0])
        for end, side in zip(limit, (-1, 1), strict=True)
    )
    return low, high


def _first_exit(times: Floats, states: Floats, limit: Range) -> Floats:
    """When each row first leaves the limit, or infinity."""
    low, high = _with_slack(limit)
    beyond = np.nan_to_num(np.maximum(states - high, low - states), nan=1e300, posinf=1e300)
    rows, first = np.arange(len(states)), (beyond > 0).argmax(axis=1)
    before, times = np.maximum(first - 1, 0), np.broadcast_to(times, states.shape)
    share = beyond[rows, before] / (beyond[rows, before] - beyond[rows, first])
    exits = times[rows, before] + share * (times[rows, first] - times[rows, before])
    return np.where(beyond[rows, first] > 0, np.where(first > 0, exits, -np.inf), np.inf)


def exit_times(problem: Problem, point: Point, limits: Mapping[str, Range]) -> Floats:
    """When the model takes each shot past a limit. Nothing measured later can be trusted."""
    exits = np.full(len(problem.shots), np.inf)
    for batch in problem.batches if limits else ():
        forcing = batch.forcing.refined(_WATCH)
        grid = Grid(forcing.edges, _WATCH.size)
        paths = problem.dynamics.solve(
            problem.raw(point),
            forcing,
            grid,
            frozenset(batch.samples),
            initial=point.initial[batch.rows],
        )
        times = grid.times.reshape(len(grid.edges), -1)
        for node in limits.keys() & paths.keys():
            states = paths[node].state.reshape(forcing.shots, -1)
            low, high = limits[node]
            rows = np.flatnonzero(~((states.min(axis=1) >= low) & (states.max(axis=1) <= high)))
            if rows.size:
                found = _first_exit(times[rows % len(times)], states[rows], limits[node])
                exits[batch.rows[rows]] = np.minimum(exits[batch.rows[rows]], found)
    return exits


def measured_exit_times(problem: Problem, limits: Mapping[str, Range], noise: Floats) -> Floats:
    """When a sensor shows each shot to be past a limit, by more than its noise."""
    exits = np.full(len(problem.shots), np.inf)
    for batch in problem.batches:
        for node in limits.keys() & batch.samples.keys():
            samples, slack = batch.samples[node], 5 * noise[problem.network.measured.index(node)]
            limit = limits[node][0] - slack, limits[node][1] + slack
            found = _first_exit(samples.times, samples.values, limit)
            exits[batch.rows] = np.minimum(exits[batch.rows], found)
    return exits


def seen_ranges(problem: Problem, point: Point, weights: Floats) -> dict[str, Range]:
    seen: dict[str, Range] = {}
    for batch in problem.batches:
        counted = weights[batch.rows].any(axis=1)
        for node, path in problem.paths(batch, point)[1].items() if counted.any() else ():
            low, high = seen.get(node, (np.inf, -np.inf))
            states = path.state[counted]
            seen[node] = min(low, float(states.min())), max(high, float(states.max()))
    return {node: seen[node] for node in problem.network.nodes if node in seen}
