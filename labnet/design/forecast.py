"""The errors to expect of a campaign, from the Fisher information at assumed edges."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from labnet.campaign import Campaign
from labnet.design import design_for
from labnet.design.belief import Belief, prior_scales
from labnet.design.protocol import Progress
from labnet.identification.result import Result
from labnet.model.shot import Floats, Range, ShotPlan

_NO_PRIOR = 1e6  # only keeps the information invertible


def certain(campaign: Campaign, values: Floats, noise: Mapping[str, float]) -> Belief:
    """The belief that the unknowns have exactly these values."""
    return Belief(campaign, campaign.experiment.pulse, values, np.zeros((len(values),) * 2), noise)


def ranges_of(campaign: Campaign) -> dict[str, Range]:
    """What the actuators are asked for. Whether they can deliver it takes a device to tell."""
    actuated = [node for device in campaign.devices.values() for node in device.actuates]
    return {node: campaign.amplitude(node) for node in actuated or campaign.model.nodes}


def information(belief: Belief, levels: Floats, sensors: Sequence[str]) -> Floats:
    """What each sensor learns from the shots, as (sensors, unknowns, unknowns)."""
    total = np.zeros((len(sensors), len(belief.values), len(belief.values)))
    for effects in belief.effects(levels, sensors):
        rows = effects.swapaxes(0, 1).reshape(len(sensors), -1, len(belief.values))
        total += rows.swapaxes(1, 2) @ rows
    return total / np.array([belief.noise[node] for node in sensors])[:, None, None] ** 2


def covariance(campaign: Campaign, known: Floats) -> Floats:
    """The inverse of an information matrix: huge, but finite, where that is singular."""
    known = known + np.diag(prior_scales(campaign, _NO_PRIOR) ** -2.0)
    scale = np.outer(*[np.diag(known) ** -0.5] * 2)
    sizes, axes = np.linalg.eigh(known * scale)
    return (axes / np.maximum(sizes, 1e-15)) @ axes.T * scale


def rehearse(belief: Belief) -> Floats:
    """The levels that the design would fire if the belief were true."""
    campaign, network = belief.campaign, belief.campaign.model
    design, known = design_for(campaign), np.zeros((network.size, network.size))
    levels = np.zeros((0, len(network.nodes)))

    def estimate() -> Result:
        return Result(
            network=network,
            method="trajectory",
            values=belief.values,
            covariance=covariance(campaign, known),
            shots=len(levels),
            noise=belief.noise,
        )

    start = Progress(campaign, ranges_of(campaign), belief.width, 0, list, estimate, lambda _: None)
    while plans := design.next_batch(replace(start, fired=len(levels))):
        batch = _to_levels(network.nodes, plans)
        known += information(belief, batch, network.measured).sum(axis=0)
        levels = np.vstack([levels, batch])
    return levels


def _to_levels(nodes: Sequence[str], plans: Sequence[ShotPlan]) -> Floats:
    return np.array([[(p.impulses or p.steps).get(node, 0.0) for node in nodes] for p in plans])
