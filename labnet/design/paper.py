"""The paper's design: Algorithms 1 and 2, with uniform draws."""

from collections.abc import Sequence

import numpy as np

from labnet.campaign import Campaign
from labnet.design.excitation import excited_nodes
from labnet.design.protocol import Progress
from labnet.identification.result import Result
from labnet.model.network import Edge
from labnet.model.shot import Floats, Mask, ShotPlan
from labnet.model.stages import Stage, path_gains, stages


class PaperDesign:
    def total(self, campaign: Campaign) -> int:
        return (campaign.experiment.shots or 0) * len(stages(campaign.model))

    def next_batch(self, progress: Progress) -> Sequence[ShotPlan]:
        campaign = progress.campaign
        if progress.fired >= self.total(campaign):
            return []
        shots = campaign.experiment.shots or 0
        number, done = divmod(progress.fired, shots)
        stage = stages(campaign.model)[number]
        nodes = excited_nodes(campaign.model, stage, progress.ranges)
        random = np.random.default_rng([campaign.seed, progress.fired, 0xDE5])
        low, high = np.array([progress.ranges[node] for node in nodes]).T
        draws = random.uniform(low, high, (2 * shots, len(nodes)))
        stepped = campaign.experiment.excitation == "step"
        if stage.order > 1 and not stepped and (estimate := progress.estimate()):
            posed = _well_posed(estimate, stage, dict(zip(nodes, draws.T, strict=True)))
            draws = np.vstack([draws[posed], draws[~posed]])
        levels = [dict(zip(nodes, row, strict=True)) for row in draws[: shots - done].tolist()]
        return [ShotPlan({}, x, number) if stepped else ShotPlan(x, {}, number) for x in levels]


def _well_posed(estimate: Result, stage: Stage, starts: dict[str, Floats]) -> Mask:
    network, count = estimate.network, len(next(iter(starts.values())))
    parameters = network.parameters_in(estimate.values)

    def slope(edge: Edge) -> Floats:
        x = starts.get(edge.tail, np.zeros(count))
        slopes = [term.derivative()(x, parameters) for term in edge.terms]
        return estimate.values[network.slices[edge.name]] @ np.array(slopes)

    gains = np.linalg.norm(list(path_gains(network, stage, slope, count).values()), axis=2)
    return (gains >= 0.1 * np.median(gains, axis=1, keepdims=True)).any(axis=0)
