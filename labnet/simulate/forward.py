"""The forward model for an ideal rig: excitations in, error-controlled states out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labnet.model.network import Network
from labnet.model.shot import Floats, Indices
from labnet.simulate.dynamics import Dynamics
from labnet.simulate.forcing import Forcing
from labnet.simulate.grid import Grid, Resolution
from labnet.simulate.readout import Readout

_CHUNK_ELEMENTS = 1 << 18


class Response(NamedTuple):
    states: Floats  # (shots, nodes, times)
    sensitivities: Floats | None  # (shots, nodes, times, unknowns)


def propagate(
    network: Network,
    values: Floats,
    times: ArrayLike,
    *,
    impulses: Floats | None = None,
    steps: Floats | None = None,
    width: float = 0.0,
    nodes: Sequence[str] | None = None,
    sensitivities: bool = False,
    tolerance: float = 1e-8,
) -> Response:
    """The response to pulses that end at t = 0, and to steps that begin there.

    Both are (shots, network.nodes). The tolerance is relative to each node's largest value in its
    shot. A shot that blows up is not finite.
    """
    at = np.asarray(times, dtype=float).reshape(1, -1)
    names = tuple(network.nodes if nodes is None else nodes)
    forcing = _forcing(network, float(at.max()) or 1e-30, impulses, steps, width)
    dynamics = Dynamics(network)
    states = np.zeros((forcing.shots, len(names), at.size))
    slopes = np.zeros((*states.shape, network.size)) if sensitivities else None

    def fill(rows: Indices, resolution: Resolution, with_slopes: bool) -> None:
        grid = Grid(forcing.take(rows[:1]).refined(resolution).edges, resolution.size)
        read = Readout(grid, at, np.zeros((1, 1)))
        elements = len(rows) * grid.panels * grid.size * (network.size if with_slopes else 8)
        for part in np.array_split(rows, min(len(rows), 1 + elements // _CHUNK_ELEMENTS)):
            fine = forcing.take(part).refined(resolution)
            paths = dynamics.solve(values, fine, grid, frozenset(names), sensitivities=with_slopes)
            for position, node in enumerate(names):
                if node not in paths:
                    continue
                state, columns, sensitivity = paths[node]
                if slopes is not None and sensitivity is not None:
                    slopes[part, position, :, columns[:, None]] = read(sensitivity)
                else:
                    states[part, position] = read(state)

    ladder = dynamics.ladder(forcing)
    rows = np.arange(forcing.shots)
    with np.errstate(all="ignore"):
        for level in range(len(ladder)):
            if not rows.size:
                break
            coarser = states[rows]
            fill(rows, ladder[level], False)
            if level == 0:
                continue
            size = np.abs(states[rows]).max(axis=2, keepdims=True)
            done = (np.abs(states[rows] - coarser) <= tolerance * size).all(axis=(1, 2))
            # Too coarse a grid can look like a blow-up, but not three rungs running.
            done |= (level > 2) & ~np.isfinite(size).all(axis=(1, 2))
            done |= level == len(ladder) - 1
            if sensitivities and done.any():
                fill(rows[done], ladder[level - 1], True)
            rows = rows[~done]
    return Response(states, slopes)


def _forcing(
    network: Network, end: float, impulses: Floats | None, steps: Floats | None, width: float
) -> Forcing:
    rest = np.zeros((1, len(network.nodes)))
    areas, levels = np.broadcast_arrays(*(rest if x is None else x for x in (impulses, steps)))
    if width > 0 and impulses is not None:
        edges, jumps, rates = [-width, 0.0, end], {}, np.stack([areas / width, levels], axis=-1)
    else:
        edges, rates = [0.0, end], levels[..., None]
        jumps = dict(zip(network.nodes, areas.T[..., None], strict=True))
    by_node = dict(zip(network.nodes, rates.swapaxes(0, 1), strict=True))
    return Forcing(len(areas), np.array([edges]), jumps, by_node, {})
