"""A node with a self-loop, solved over the whole record at once by Newton's method."""

from collections.abc import Callable

import numpy as np

from labnet.model.shot import Floats
from labnet.simulate.grid import Grid

Outflow = Callable[[Floats], tuple[Floats, Floats]]  # states -> the loop's flow and its slope
_ITERATIONS = 16
_NARROWINGS = 4
_SECTIONS = np.linspace(0, 1, 9)[:, None]
_TOLERANCE = 1e-11
_GOOD_ENOUGH = 1e-6  # at the infinite slope of sqrt(x), the last digits come very slowly
_LAST_RESORT = 1e-2  # on one panel. The error control sees what this costs, and refines the grid


def solve_loop(
    grid: Grid, loop: Outflow, rate: Floats, jumps: Floats, hint: Floats | None = None
) -> Floats:
    """Solve dx/dt = loop(x) + rate, starting from `hint`. From a blow-up on, a shot is NaN."""
    start = grid.integrate(rate, jumps)
    if hint is not None:
        start = np.where(np.isfinite(hint), hint, start)
    return _by_halves(grid, loop, rate, jumps, start, np.full(len(rate), 1e-300))


def solve_positive_loop(
    grid: Grid, loop: Outflow, rate: Floats, jumps: Floats, hint: Floats | None = None
) -> Floats:
    """As `solve_loop`, but a node that nothing draws from stays at or above zero.

    Below zero, x/(K + x) has a pole, and past it a second solution that any grid can jump to.
    """
    at_zero, slope_at_zero = loop(np.zeros(1))
    if at_zero.any() or not np.isfinite(slope_at_zero).all() or min(rate.min(), jumps.min()) < 0:
        return solve_loop(grid, loop, rate, jumps, hint)

    def straightened(state: Floats) -> tuple[Floats, Floats]:
        flow, slope = loop(np.maximum(state, 0))
        return flow + slope_at_zero * np.minimum(state, 0), slope

    return np.maximum(solve_loop(grid, straightened, rate, jumps, hint), 0)


def _by_halves(
    grid: Grid, loop: Outflow, rate: Floats, jumps: Floats, start: Floats, least_size: Floats
) -> Floats:
    """Newton's method on the whole record and, for the shots where it fails, on each half."""
    state, error = _newton(grid, loop, rate, jumps, start, least_size)
    failed = ~(error < (_GOOD_ENOUGH if grid.panels > 1 else _LAST_RESORT))
    rows = np.flatnonzero(failed & np.isfinite(jumps[:, 0] + rate[:, 0].sum(axis=-1)))
    close, last = error[rows] < 0.1, state[rows]
    state[failed] = np.nan
    if grid.panels == 1 or not rows.size:
        return state
    edges = grid.edges[rows] if len(grid.edges) > 1 else grid.edges
    rate, jumps, half = rate[rows], jumps[rows], grid.panels // 2
    size = np.fmax(least_size[rows], np.where(close, np.abs(last).max(axis=(1, 2)), 0))
    for part in (slice(0, half), slice(half, grid.panels)):
        if part.start:
            jumps[:, half] += state[rows, half - 1, -1]
            size = np.fmax(size, np.abs(state[rows, :half]).max(axis=(1, 2)))
        piece = Grid(edges[:, part.start : part.stop + 1], grid.size)
        free = piece.integrate(rate[:, part], jumps[:, part])
        start = np.where(close[:, None, None], last[:, part], free)
        state[rows, part] = _by_halves(piece, loop, rate[:, part], jumps[:, part], start, size)
    return state


def _newton(
    grid: Grid, loop: Outflow, rate: Floats, jumps: Floats, state: Floats, least_size: Floats
) -> tuple[Floats, Floats]:
    """The last iterate, and each shot's error relative to its largest state."""
    error = np.full(len(state), np.inf)
    rows = np.arange(len(state))
    flow, slope = loop(state)
    for iteration in range(_ITERATIONS if grid.panels > 1 else 4 * _ITERATIONS):
        part = grid if len(grid.edges) == 1 else Grid(grid.edges[rows], grid.size)
        old = state[rows]
        intercept = flow - slope * old
        linear = part.integrate(rate[rows] + intercept, jumps[rows], part.feedback(slope))
        step = np.broadcast_to(part.widths / (grid.size - 1), linear.shape)
        size = np.fmax(np.abs(linear).max(axis=(1, 2)), least_size[rows])[:, None, None]
        assumed = intercept + slope * linear
        # Most loops are solved before they need more than plain Newton steps.
        negligible = 1e-3 * _TOLERANCE * size if iteration > 2 else np.inf
        new, flow, slope, miss = _onto_curve(loop, linear, assumed, step, negligible)
        error[rows] = (miss / size)[..., 1:].sum(axis=1).max(axis=1)
        early = iteration < _ITERATIONS // 2
        going = error[rows] > (_TOLERANCE if early else 1e3 * _TOLERANCE)
        # Below empty an outflow has no slope to lead back up. So while a tank is being fed, and
        # the iteration is far off, come down towards zero gently.
        dived = (miss > 1e-9 * size) & (old > 0) & (new < old / 30) & (rate[rows] > 0)
        dived &= error[rows, None, None] > 0.01
        if early and dived.any():
            new[dived] = old[dived] / 30
            flow[dived], slope[dived] = loop(new[dived])
        state[rows] = new
        if not going.any():
            break
        rows, flow, slope = rows[going], flow[going], slope[going]
    return state, error


def _onto_curve(
    loop: Outflow, state: Floats, assumed: Floats, step: Floats, negligible: Floats | float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Where to linearise next: the state, flow and slope there, and how far off the last try was.

    Keeping the state, as plain Newton does, cycles for ever round the infinite slope of sqrt(x) in
    an empty tank. So where the flow is steep, keep `state - step * flow` instead.
    """
    flow, slope = loop(state)
    shift = step * (flow - assumed)
    miss = np.abs(shift)
    at = np.nonzero(miss > negligible)
    if at[0].size:
        relief = step[at] * (flow[at] - loop(state[at] + shift[at])[0]) / shift[at]
        at = tuple(index[relief > 0.5] for index in at)
    if not at[0].size:
        return state, flow, slope, miss
    low, span, each = state[at], shift[at], np.arange(at[0].size)
    kept, steps, sign = low - step[at] * assumed[at], step[at], np.sign(span)
    for _ in range(_NARROWINGS):
        trials = low + span * _SECTIONS
        flows = loop(trials)[0]
        excess = (trials - steps * flows - kept) * sign
        below = np.clip(np.argmax(excess >= 0, axis=0), 1, None) - 1
        low, span = trials[below, each], span * _SECTIONS[1]
    chord = np.minimum((flows[below + 1, each] - flows[below, each]) / span, 0)
    move = (kept + steps * flows[below, each] - low) / (1 - steps * chord)
    miss[at] = np.abs(low + move - state[at])
    state[at], flow[at], slope[at] = low + move, flows[below, each] + chord * move, chord
    return state, flow, slope, miss
