"""The adaptive design: a short pass of the paper's, then the shots that cut the variance most."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from labnet.campaign import Campaign
from labnet.design.belief import SAFE, Belief
from labnet.design.excitation import bounds, to_plans
from labnet.design.learning import learn
from labnet.design.paper import (
    SMALL_BATCH,
    Batch,
    PaperDesign,
    generator,
    has_goal,
    one_pass,
    short_pass,
    stage_shots,
    staged_batch,
)
from labnet.design.picking import main_effects, pick
from labnet.design.protocol import Progress
from labnet.design.safety import safe_draws, uniform
from labnet.model.reported import error_weights
from labnet.model.shot import Floats, Indices, Shot, ShotPlan
from labnet.structure.stages import stages

FURTHEST = 10.0  # times its amplitude: how far a node without a limit is driven on purpose
_SPREAD = 10  # one shot in so many is a stage's uniform draw, to expose a wrong dictionary
_POOL = 160
_MUTATIONS = (0.3, 0.15, 0.06)  # each generation's step, as a share of the range
_RANK = 6  # one sensor's trace settles few combinations of the unknowns
_LARGEST_BATCH = 100


class AdaptiveDesign:
    """As many shots as the paper's design, spent where they are worth most."""

    def total(self, campaign: Campaign) -> int:
        return PaperDesign().total(campaign)

    def next_batch(self, progress: Progress) -> Sequence[ShotPlan]:
        campaign, fired = progress.campaign, progress.fired
        if first := staged_batch(progress, one_pass(campaign, short_pass(campaign))):
            return first
        size = max(SMALL_BATCH, min(fired // (20 if has_goal(campaign) else 8), _LARGEST_BATCH))
        count = min(size, self.total(campaign) - fired)
        if count <= 0:
            return []
        belief, planned = learn(progress), len(stages(campaign.model))
        turns = range(-(-fired // _SPREAD), -(-(fired + count) // _SPREAD))
        spread = [
            plan
            for number, shots in Counter(turn % planned for turn in turns).items()
            for plan in stage_shots(progress, Batch(number, shots), belief)
        ]
        chosen = to_plans(campaign, _choose(progress, belief, count - len(spread)), None)
        return [*chosen, *spread] or stage_shots(progress, Batch(fired % planned, count), belief)


def _choose(progress: Progress, belief: Belief, count: int) -> Floats:
    """Pick from a pool greedily, breed the pool from the picks, and pick again."""
    network = progress.campaign.model
    random = generator(progress, len(stages(network)))
    tails = {node for edge in network.edges for node in edge.inputs} & set(progress.ranges)
    box = bounds(network, progress.ranges, tails)
    size = _POOL + 2 * count
    # The ends of the ranges tell most, and in a large network only a few nodes at once are safe.
    bold = np.clip(uniform(random, box + np.outer([-0.25, 0.25], box[1] - box[0]), size), *box)
    bold *= random.uniform(size=bold.shape) < random.uniform(0.2, 1.5, (size, 1))
    pool = _Pool(belief, uniform(random, box, 100), progress.shots())
    pool.add(np.vstack([safe_draws(belief, box, size // 4, random), bold[bold.any(axis=1)]]))
    for step in _MUTATIONS:
        parents = pool.levels[pool.pick(count)]
        if not len(parents):
            break
        children = parents[random.integers(len(parents), size=size)]
        # Steps follow the parents' size, as the safe region may be a small part of the box.
        scale = np.abs(pool.levels).max(axis=0) * 2 * step
        changed = random.uniform(size=children.shape) < max(0.5, 1 / len(tails))
        moved = np.clip(children + scale * random.normal(size=children.shape), *box)
        pool.add(np.where(changed, moved, children)[changed.any(axis=1)])
    return _dithered(belief, pool.levels[pool.pick(count)], box, random)


def knot_steps(campaign: Campaign, box: Floats) -> Floats:
    """By node, the change of its level that spans two knots of a spline; 0 if it feeds none."""
    steps = np.zeros(box.shape[1])
    for edge in campaign.model.edges:
        if edge.spline:
            at, span = campaign.model.position[edge.tail], np.ptp(campaign.span(edge.tail))
            steps[at] = np.diff(edge.spline.knots).min() / span * np.ptp(box[:, at])
    return steps


def _dithered(belief: Belief, levels: Floats, box: Floats, random: np.random.Generator) -> Floats:
    """Moves each spline's tail by about half the knots' spacing, where that is safe.

    The best shots for a few knots repeat a few levels, and the final fit must see between them.
    """
    steps = knot_steps(belief.campaign, box)
    if not steps.any() or not len(levels):
        return levels
    moved = np.clip(levels + steps * random.uniform(-0.6, 0.6, levels.shape) * (levels != 0), *box)
    return np.where((belief.risk(moved) <= SAFE)[:, None], moved, levels)


def clipping_level(shots: Sequence[Shot], node: str) -> float:
    """The reading at which the node's sensor has run out of range, if it ever has."""
    traces = [shot.traces[node] for shot in shots if node in shot.traces]
    clipped = [trace.values[trace.flags["clipped"]] for trace in traces if "clipped" in trace.flags]
    return float(np.nanmax(np.abs(np.concatenate([[0.0], *clipped])))) or np.inf


class _Pool:
    """Shots that may be fired, each with what it would tell."""

    def __init__(self, belief: Belief, drawn: Floats, shots: Sequence[Shot]) -> None:
        self._belief, campaign = belief, belief.campaign
        self._free = [node for node in campaign.model.nodes if node not in belief.limits]
        self._furthest = np.zeros(0)
        if self._free:
            # Further only if the paper's draws go further, and then only a sink as far as any.
            peaks = np.sort(np.nan_to_num(self._peaks(drawn), posinf=0), axis=0)
            sinks = np.isin(self._free, campaign.model.sinks)
            usual = np.where(sinks, peaks[-len(peaks) // 20], peaks[len(peaks) // 2])
            spans = [np.abs(campaign.span(node)).max() for node in self._free]
            clipping = [clipping_level(shots, node) for node in self._free]
            self._furthest = np.minimum(np.maximum(FURTHEST * np.array(spans), usual), clipping)
        ranges = {node: campaign.span(node) for node in campaign.model.nodes}
        self._errors = error_weights(campaign.model, belief.values, ranges) @ belief.root
        self.levels = drawn[:0]
        self._effects: list[Floats] = []  # on the unknowns in units of the present errors

    def add(self, levels: Floats) -> None:
        belief, sensors = self._belief, self._belief.campaign.model.measured
        if self._free:
            peaks = self._peaks(levels)
            levels = levels[(np.isfinite(peaks) & (peaks <= self._furthest)).all(axis=1)]
        levels = levels[belief.risk(levels) <= SAFE]
        self.levels = np.vstack([self.levels, levels])
        for effects in belief.effects(levels, sensors):
            self._effects.append(main_effects(effects, belief.root, _RANK))

    def pick(self, count: int) -> Indices:
        """One at a time, the shot that lowers the sum of the reported variances most."""
        if not self._effects:
            return np.zeros(0, dtype=np.intp)
        return pick(np.concatenate(self._effects), self._errors, count)

    def _peaks(self, levels: Floats) -> Floats:
        states = self._belief.states(levels, self._free, self._belief.times)
        return np.nan_to_num(np.abs(states).max(axis=2), nan=np.inf, posinf=np.inf)
