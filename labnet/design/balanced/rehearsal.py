"""The balanced shots that the design would settle on, if the assumed edges were true."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labnet.design.balanced.design import BalancedDesign, choose
from labnet.design.balanced.knowledge import Knowledge, information, with_scatter
from labnet.design.belief import Belief
from labnet.design.expectation import planned_shot
from labnet.design.learning import covariance_root, prior_scales, smoothness
from labnet.design.noise import Outlook
from labnet.design.protocol import Progress
from labnet.model.shot import Floats, Shot, Trace

_ROUNDS, _BATCH = 3, 20
_CAUTION = 0.02  # the edges are taken as roughly known, as they are after a run's first shots
_SETTLED = 0.7  # the share of a run's shots that come after those


class Rehearsal(NamedTuple):
    belief: Belief
    outlook: Outlook
    shots: list[Shot]
    horizons: Floats
    repeats: float  # how many of the run's shots each stands for

    def information(self, extra: str | None = None) -> Floats:
        """Of the whole run, with a further sensor on the node `extra`."""
        sensors = [*self.belief.campaign.model.measured, *[extra] * (extra is not None)]
        white = {str(node): self.belief.noise[str(node)] for node in sensors}
        ends = np.repeat(self.horizons[:, None], len(white), axis=1)
        return self.repeats * information(self.outlook, white, self.shots, ends)


def rehearse_balanced(belief: Belief) -> Rehearsal:
    campaign, sampling = belief.campaign, belief.campaign.require_experiment()
    outlook = Outlook(campaign, belief.values, with_scatter(campaign, belief.sources))
    ranges = {node: campaign.amplitude(node) for node in campaign.excited}
    progress = Progress(campaign, ranges, belief.width, 0, list, lambda: None, lambda _: None)
    scales, total = prior_scales(campaign, _CAUTION), BalancedDesign().total(campaign)
    found = Rehearsal(belief, outlook, [], np.zeros(0), 1.0)
    fired = total - 1  # so that every node may be set
    for round_ in range(_ROUNDS):
        root = covariance_root(smoothness(campaign, _CAUTION) + found.information(), scales)
        knowledge = Knowledge(outlook, root, belief.noise, sampling.horizon)
        with np.errstate(all="ignore"):
            plans = choose(replace(progress, fired=fired + round_), knowledge, _BATCH, total)
        times = [
            plan.interval * np.arange(sampling.samples, dtype=float)
            for plan in plans
            if plan.interval
        ]
        found.shots.extend(
            replace(planned_shot(plan, belief.width), traces={"": Trace(at, at)})
            for plan, at in zip(plans, times, strict=True)
        )
        found = found._replace(horizons=np.append(found.horizons, [at[-1] for at in times]))
    each = found.horizons.mean() + belief.width + (campaign.reset.hold or 0.0)
    count = min(total, (campaign.experiment.max_time or np.inf) / each)
    return found._replace(repeats=float(_SETTLED * count / len(found.shots)))
