"""The errors to expect of a campaign, from the Fisher information at assumed edges."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from labnet.campaign import Campaign
from labnet.design import design_for
from labnet.design.belief import Belief
from labnet.design.learning import covariance_root, levels_of, prior_scales, smoothness
from labnet.design.protocol import Progress
from labnet.identification.result import Result
from labnet.model.network import Edge, Network
from labnet.model.reported import POINTS
from labnet.model.shot import Floats, Indices, Pulse, Range, Shot, Trace

_NO_PRIOR = 1e6  # only keeps the information invertible
_PART = 1 << 18  # levels in one call of the forward model


def ranges_of(campaign: Campaign) -> dict[str, Range]:
    """What the actuators are asked for. Whether they can deliver it takes a device to tell."""
    return {node: campaign.amplitude(node) for node in campaign.excited}


def covariance(campaign: Campaign, known: Floats) -> Floats:
    """The inverse of an information matrix: huge, but finite, where that is singular."""
    root = covariance_root(known + smoothness(campaign), prior_scales(campaign, _NO_PRIOR))
    return root @ root.T


def counted(network: Network, edge: Edge) -> Indices:
    """The values whose errors stand for an edge. For a spline, one stands for the whole curve."""
    columns = network.columns_of(edge)
    if edge.is_whole:
        return columns[network.free[columns]]
    return columns[: 1 if edge.spline else len(edge.terms)]


def variances_of(belief: Belief, known: Floats) -> Floats:
    """Each value's, but for an edge with a spline: there, the curve's mean over the amplitude."""
    campaign, network = belief.campaign, belief.campaign.model
    spread = covariance(campaign, known)
    variances = spread.diagonal().copy()
    for edge in network.edges:
        if edge.spline:
            states = edge.sample({node: campaign.span(node) for node in edge.inputs}, POINTS)
            slopes = np.nan_to_num(network.flow_slopes(edge, belief.values, states))
            own = spread[np.ix_(at := network.columns_of(edge), at)]
            variances[network.slices[edge.name]] = np.sum(slopes * (own @ slopes)) / POINTS
    return variances


def responses(belief: Belief, levels: Floats, sensors: Sequence[str]) -> dict[str, Indices]:
    """The shots that can move each sensor. In a large network that is few of them."""
    # A coefficient that is assumed to be zero would hide what its edge can do.
    nudge = 1e-3 * prior_scales(belief.campaign, 1.0)
    generic = replace(belief, values=np.where(belief.values == 0, nudge, belief.values))
    parts = np.array_split(levels, 1 + levels.size // _PART)
    moved = np.vstack(
        [generic.states(part, sensors, belief.times[-1:])[..., 0] != 0 for part in parts]
    )
    return {node: np.flatnonzero(moved[:, at]) for at, node in enumerate(sensors)}


def effects_at(belief: Belief, levels: Floats, sensor: str) -> Iterator[tuple[Indices, Floats]]:
    """In parts: the unknowns that the sensor depends on, and (shots, times, those unknowns)."""
    for effects in belief.effects(levels, [sensor]):
        columns = np.flatnonzero(effects.any(axis=(0, 1, 2)))
        yield columns, effects[:, 0][..., columns]


def add_information(known: Floats, columns: Indices, effects: Floats) -> None:
    rows = effects.reshape(effects.shape[0] * effects.shape[1], len(columns))
    known[np.ix_(columns, columns)] += rows.T @ rows


def information_by_sensor(
    belief: Belief, levels: Floats, sensors: Sequence[str]
) -> Iterator[tuple[str, Floats]]:
    """One sensor at a time, since all at once would take nodes times unknowns squared."""
    for sensor, shots in responses(belief, levels, sensors).items():
        known = np.zeros((len(belief.values),) * 2)
        for part in effects_at(belief, levels[shots], sensor):
            add_information(known, *part)
        yield sensor, known


def rehearse(belief: Belief) -> Floats:
    """The levels that the design would fire if the belief were true."""
    campaign, network = belief.campaign, belief.campaign.model
    design, ranges = design_for(campaign), ranges_of(campaign)
    fitted = Result(
        network=network,
        method="trajectory",
        values=belief.values,
        covariance=np.zeros((network.size, network.size)),
        shots=design.total(campaign),
        noise=belief.noise,
        noise_model=tuple(belief.sources),
    )
    whole = dict.fromkeys(network.measured, Trace(np.zeros(1), np.zeros(1)))  # nothing is cut off
    shots: list[Shot] = []
    start = Progress(campaign, ranges, belief.width, 0, shots.copy, lambda: fitted, lambda _: None)
    while plans := design.next_batch(replace(start, fired=len(shots))):
        for plan in plans:  # a design reads a step's level as it reads a pulse's area
            levels = plan.impulses or plan.steps
            shots.append(Shot(len(shots), {node: Pulse(x) for node, x in levels.items()}, whole))
    return levels_of(network, shots)
