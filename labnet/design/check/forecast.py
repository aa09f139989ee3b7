"""The errors to expect of a campaign, from the Fisher information at assumed edges."""

from dataclasses import replace

import numpy as np

from labnet.campaign import Campaign
from labnet.design import design_for
from labnet.design.belief import Belief
from labnet.design.learning import covariance_root, levels_of, prior_scales
from labnet.design.protocol import Progress
from labnet.identification.result import Result
from labnet.model.shot import Floats, Pulse, Range, Shot, Trace

_NO_PRIOR = 1e6  # only keeps the information invertible


def ranges_of(campaign: Campaign) -> dict[str, Range]:
    """What the actuators are asked for. Whether they can deliver it takes a device to tell."""
    actuated = [node for device in campaign.devices.values() for node in device.actuates]
    return {node: campaign.amplitude(node) for node in actuated or campaign.model.nodes}


def covariance(campaign: Campaign, known: Floats) -> Floats:
    """The inverse of an information matrix: huge, but finite, where that is singular."""
    root = covariance_root(known, prior_scales(campaign, _NO_PRIOR))
    return root @ root.T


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
    )
    whole = dict.fromkeys(network.measured, Trace(np.zeros(1), np.zeros(1)))  # nothing is cut off
    shots: list[Shot] = []
    start = Progress(campaign, ranges, belief.width, 0, shots.copy, lambda: fitted, lambda _: None)
    while plans := design.next_batch(replace(start, fired=len(shots))):
        for plan in plans:  # a design reads a step's level as it reads a pulse's area
            levels = plan.impulses or plan.steps
            shots.append(Shot(len(shots), {node: Pulse(x) for node, x in levels.items()}, whole))
    return levels_of(network, shots)
