"""A node with a self-loop, solved over the whole record at once by Newton's method."""

from collections.abc import Callable

import numpy as np

from labnet.model.grid import Grid
from labnet.model.shot import Floats, Mask

Outflow = Callable[[Floats], Floats]
_ITERATIONS = 40
_TOLERANCE = 1e-11
_GOOD_ENOUGH = 1e-6  # at the infinite slope of sqrt(x), the last digits come very slowly


def solve_loop(
    grid: Grid, loop: Outflow, rate: Floats, jumps: Floats, hint: Floats | None = None
) -> Floats:
    """Solve dx/dt = loop(x) + rate. A shot that blows up is NaN, with a hint even from its start.

    Without a hint, a record on which Newton's method fails is solved half by half. With one,
    failing at once serves a fit better: it tries a shorter step.
    """
    start = np.broadcast_to(jumps.cumsum(axis=-1)[..., None], rate.shape) if hint is None else hint
    state, solved = _newton(grid, loop, rate, jumps, np.array(start))
    hopeless = ~np.isfinite(jumps[:, 0] + rate[:, 0].sum(axis=-1))
    rows = np.flatnonzero(~solved & ~hopeless)
    state[~solved] = np.nan
    if hint is not None or grid.panels == 1 or not rows.size:
        return state
    edges = grid.edges[rows] if len(grid.edges) > 1 else grid.edges
    half = grid.panels // 2
    early = solve_loop(
        Grid(edges[:, : half + 1], grid.size), loop, rate[rows, :half], jumps[rows, :half]
    )
    later_jumps = jumps[rows, half:]
    later_jumps[:, 0] += early[:, -1, -1]
    late = solve_loop(Grid(edges[:, half:], grid.size), loop, rate[rows, half:], later_jumps)
    state[rows] = np.concatenate([early, late], axis=1)
    return state


def _newton(
    grid: Grid, loop: Outflow, rate: Floats, jumps: Floats, state: Floats
) -> tuple[Floats, Mask]:
    error = np.full(len(state), np.inf)
    rows = np.arange(len(state))
    reach = 1e-6 * np.abs(state) + 1e-9 * np.abs(state).max() + 1e-100
    for _ in range(_ITERATIONS):
        part = grid if len(grid.edges) == 1 else Grid(grid.edges[rows], grid.size)
        old = state[rows]
        # A chord as wide as the last correction: a tangent would cycle for ever round a kink.
        below, flow, above = loop(np.stack([old - reach, old, old + reach]))
        slope = (above - below) / (2 * reach)
        new = part.integrate(rate[rows] + flow - slope * old, jumps[rows], part.feedback(slope))
        missed = (loop(new) - flow - slope * (new - old)) * part.widths
        size = np.abs(new).max(axis=(1, 2)) + 1e-300
        error[rows] = np.abs(missed[..., 1:]).sum(axis=1).max(axis=1) / size
        state[rows] = new
        going = error[rows] > _TOLERANCE
        if not going.any():
            break
        reach = (np.abs(new - old) + 1e-7 * np.abs(new) + 1e-24 * size[:, None, None])[going]
        rows = rows[going]
    return state, error < _GOOD_ENOUGH
