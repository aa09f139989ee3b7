"""The paper's design: Algorithms 1 and 2, with uniform draws."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labnet.campaign import Campaign
from labnet.design.belief import Belief
from labnet.design.excitation import bounds, excited_nodes, to_plans, unknowns
from labnet.design.learning import UTMOST_CAUTION, breaches, learn
from labnet.design.protocol import Progress
from labnet.design.safety import horizon_fault, safe_draws, too_long, uniform
from labnet.errors import InputError
from labnet.model.network import Edge
from labnet.model.shot import Floats, Mask, ShotPlan
from labnet.structure.coverage import departure, without_splines
from labnet.structure.stages import Stage, edges_of, path_gains, stages

SMALL_BATCH = 10  # where a goal may end the run at any batch
_LARGEST_BATCH = 2000
_CAUTIONS = (UTMOST_CAUTION, 2.0)  # for a stage's first batches under a limit


@dataclass(frozen=True)
class Batch:
    stage: int
    count: int
    caution: float = 1.0  # see learn()
    last: bool = False  # of its stage in the first pass


class PaperDesign:
    """`experiment.shots` shots for each stage."""

    def total(self, campaign: Campaign) -> int:
        return campaign.require_experiment().shots * len(stages(campaign.model))

    def next_batch(self, progress: Progress) -> Sequence[ShotPlan]:
        return staged_batch(progress, self._batches(progress.campaign))

    def _batches(self, campaign: Campaign) -> Iterator[Batch]:
        shots = campaign.require_experiment().shots
        if not has_goal(campaign):
            yield from one_pass(campaign, [shots] * len(stages(campaign.model)))
            return
        # An early end must leave no edge unexcited, so the stages take turns.
        done = short_pass(campaign)
        yield from one_pass(campaign, done)
        while min(done) < shots:
            for number, before in enumerate(done):
                done[number] = min(before + max(SMALL_BATCH, before // 20), shots)
                yield Batch(number, done[number] - before)


def has_goal(campaign: Campaign) -> bool:
    return bool(campaign.experiment.target or campaign.experiment.max_time)


def short_pass(campaign: Campaign) -> list[int]:
    """By stage, just enough shots for a first estimate."""
    network, shots = campaign.model, campaign.require_experiment().shots
    sizes = [unknowns(network, stage) for stage in stages(network)]
    return [min(2 * size + 3, max(size + 1, shots // 2), shots) for size in sizes]


def one_pass(campaign: Campaign, counts: Sequence[int]) -> Iterator[Batch]:
    """Each stage in turn. Under a limit it comes in growing batches, as each makes more safe."""
    network, planned = campaign.model, stages(campaign.model)
    if campaign.experiment.limit is None:
        for number, count in enumerate(counts):
            for done in range(0, count, _LARGEST_BATCH):
                yield Batch(number, min(count - done, _LARGEST_BATCH))
        return
    # From the sinks upwards, so that all that lies below a tail is known before it is excited.
    for number in sorted(range(len(planned)), key=lambda n: -network.nodes.index(planned[n].tail)):
        terms = max(len(edge.terms) for edge in edges_of(without_splines(network), planned[number]))
        least = max(min(terms + 1, counts[number] // 5), 1)
        left, cautions = counts[number], iter(_CAUTIONS)
        while left:
            done = counts[number] - left
            count = max(least, min(done * 2 // 3, _LARGEST_BATCH)) if done else min(least, 2)
            count = count if left - count >= least else left
            left -= count
            yield Batch(number, count, next(cautions, 1.0), last=not left)


def staged_batch(progress: Progress, batches: Iterable[Batch]) -> list[ShotPlan]:
    """What is left of the batch that the next shot belongs to; nothing after the last."""
    end = 0
    for batch in batches:
        end += batch.count
        if end > progress.fired:
            left = replace(batch, count=end - progress.fired)
            return stage_shots(progress, left, _belief(progress, batch))
    return []


def stage_shots(progress: Progress, batch: Batch, belief: Belief) -> list[ShotPlan]:
    campaign, network = progress.campaign, progress.campaign.model
    stage, random = stages(network)[batch.stage], generator(progress, batch.stage)
    box = bounds(network, progress.ranges, excited_nodes(network, stage, progress.ranges))
    draws = safe_draws(belief, box, batch.count + batch.count // 4 + 2, random)
    if len(draws) < batch.count:  # the amplitudes do not reach down to rest
        _refuse_if_impossible(progress, belief, box)
        # Too little is known to call any shot safe, so try the two least risky.
        spare = uniform(random, box, 50)
        spare = spare[np.argsort(belief.risk(spare), kind="stable")[:2]]
        draws = draws if len(draws) else spare
    elif _has_slopes(progress, stage):
        draws = draws[np.argsort(~_well_posed(belief, stage, draws), kind="stable")]
    if batch.last and (fault := horizon_fault(belief, [box])):
        progress.warn(
            f"{fault} That is by the estimate so far, under which only small shots are safe."
        )
    return to_plans(campaign, draws[: batch.count], batch.stage)


def _refuse_if_impossible(progress: Progress, belief: Belief, box: Floats) -> None:
    fault = horizon_fault(belief, [box])
    if not fault and (seen := breaches(progress, belief)):
        horizon = float(np.median([breach.time for breach in seen]))
        fault = too_long(progress.campaign, f"{len(seen)} shots left the range", horizon)
    if fault:
        raise InputError(f"{fault} As it is, no shot is safe.", key="experiment.limit")


def generator(progress: Progress, purpose: int) -> np.random.Generator:
    """Random numbers that depend on the seed and the next shot alone, and not on the noise's."""
    return np.random.default_rng([progress.campaign.seed, progress.fired, purpose, 0xDE516])


def _belief(progress: Progress, batch: Batch) -> Belief:
    """As much as the batch needs, since an estimate costs a fit."""
    campaign, network = progress.campaign, progress.campaign.model
    if campaign.experiment.limit is not None:
        return learn(progress, batch.caution)
    estimate = progress.estimate() if _has_slopes(progress, stages(network)[batch.stage]) else None
    values = estimate.values if estimate else network.starting_values()
    return Belief.certain(campaign, progress.width, values, {})


def _has_slopes(progress: Progress, stage: Stage) -> bool:
    """Whether the shots set the slopes through which the stage's edges reach its derivative."""
    campaign = progress.campaign
    is_set = campaign.experiment.excitation != "step" and {*stage.excited} <= {*progress.ranges}
    return stage.order > 1 and is_set and not departure(campaign.model)


def _well_posed(belief: Belief, stage: Stage, starts: Floats) -> Mask:
    """False where the slopes downstream all but hide the stage's edges from its derivative."""
    network = belief.campaign.model
    parameters = network.parameters_in(belief.values)

    def slope(edge: Edge) -> Floats:
        x = starts[:, network.nodes.index(edge.tail)]
        slopes = [term.derivative()(x, parameters) for term in edge.terms]
        return belief.values[network.slices[edge.name]] @ np.nan_to_num(slopes, posinf=0, neginf=0)

    gains = np.linalg.norm(list(path_gains(network, stage, slope, len(starts)).values()), axis=2)
    return (gains >= 0.1 * np.median(gains, axis=1, keepdims=True)).any(axis=0)
