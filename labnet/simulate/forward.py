"""The forward model for an ideal rig: excitations in, error-controlled states out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labnet.model.network import Network
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Mask
from labnet.model.waveform import Schedule
from labnet.simulate.dynamics import Dynamics
from labnet.simulate.integrator import LOOSEST, Integrator
from labnet.simulate.kernel.workspace import Readings

_MARGIN = 0.1  # the errors of all the steps add up, so each gets this share of the tolerance
_ROUGH = 1e-4  # a looser tolerance has so much margin that it is not checked


class Response(NamedTuple):
    states: Floats  # (shots, nodes, times); NaN from where a shot blows up
    sensitivities: Floats | None  # (shots, nodes, times, unknowns)
    accurate: Mask  # by shot: whether it met the tolerance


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

    Both are (shots, network.nodes). The times are those of every shot, or (shots, times). The
    tolerance is relative to each node's largest value in its shot.
    """
    rest = np.zeros((1, len(network.nodes)))
    areas, levels = np.broadcast_arrays(*(rest if x is None else x for x in (impulses, steps)))
    sensors = np.array([network.position[n] for n in (network.nodes if nodes is None else nodes)])
    at = np.atleast_2d(np.asarray(times, dtype=float))
    shape, order = (len(areas), len(sensors), at.shape[1]), np.argsort(at)[:, None]
    states, accurate = np.zeros(shape), np.ones(len(areas), dtype=bool)
    slopes = np.zeros((*shape, network.size)) if sensitivities else None
    if not states.size:
        return Response(states, slopes, accurate)
    rising = np.broadcast_to(np.sort(at)[:, None], shape)
    bounds = shape[2] * np.arange(shape[0] * shape[1] + 1)
    readings = Readings(sensors, bounds, rising.flatten(), np.zeros(shape[:2]))
    ends = rising[:, 0, -1].copy()

    guess = (np.abs(areas) + np.abs(levels) * ends[:, None]).max(axis=1, keepdims=True) + 1e-300
    integrator = Integrator(Dynamics.of(network), Schedule.of_levels(areas, levels, width), guess)
    unknowns = Unknowns(np.array(values, dtype=float), np.zeros((len(areas), 0)))
    integrator.watch(unknowns, sensors, ends)
    integrator.tolerances[:] = min(_MARGIN * tolerance, LOOSEST)
    if tolerance < _ROUGH:
        allowed = tolerance * integrator.sizes[:, sensors]
        with np.errstate(all="ignore"):
            errors = integrator.refine(unknowns, readings, ends, allowed / 3)[0]
        accurate = (errors <= allowed).all(axis=1)
    for group in integrator.groups:
        part = slice(group.first, group.stop)
        columns = integrator.columns(group, sensors) if sensitivities else np.zeros(0, np.intp)
        output = np.empty((*states[part].shape, len(columns) + 1))
        integrator.solve(unknowns, readings, ends, group, output.reshape(-1, len(columns) + 1))
        states[part] = output[..., -1]
        if slopes is not None:
            slopes[part, ..., columns] = output[..., :-1]
    if (np.diff(at) < 0).any():
        back = np.argsort(order)
        states = np.take_along_axis(states, back, 2)
        slopes = None if slopes is None else np.take_along_axis(slopes, back[..., None], 2)
    if slopes is not None:
        slopes[np.isnan(states)] = np.nan
    return Response(states, slopes, accurate & (integrator.status == 0))
