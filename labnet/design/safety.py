"""Draws that keep every node within its limit, and the horizon at which that is possible."""

import math

import numpy as np

from labnet.campaign import Campaign
from labnet.design.belief import SAFE, Belief
from labnet.model.shot import Floats

_FEWEST_WITHIN = 0.1  # the share of a stage's draws below which the horizon is too long
_SHRINK = 0.7


def uniform(random: np.random.Generator, box: Floats, count: int) -> Floats:
    return random.uniform(box[0], box[1], (count, box.shape[1]))


def safe_draws(belief: Belief, box: Floats, count: int, random: np.random.Generator) -> Floats:
    """Uniform draws that are safe. If too few are, they come from a box shrunk towards rest.

    There are fewer than `count`, or none, only if the amplitudes leave no room.
    """
    if not belief.limits:
        return uniform(random, box, count)
    rest, found = np.clip(0, box[0], box[1]), np.zeros((0, box.shape[1]))
    for attempt in range(40):
        found = np.vstack([found, _rejection(belief, box, count - len(found), random)])
        if len(found) == count:
            break
        box = _SHRINK * (box - rest) + rest if attempt else _safe_alone(belief, box)
        if rest.any() and attempt >= 5:  # the box has closed in on a point that is not at rest
            break
    return found


def _rejection(belief: Belief, box: Floats, count: int, random: np.random.Generator) -> Floats:
    draws = uniform(random, box, 2 * count + 16)
    kept = draws[belief.risk(draws) <= SAFE]
    if len(draws) / 25 <= len(kept) < count:
        more = uniform(random, box, math.ceil(1.5 * (count - len(kept)) * len(draws) / len(kept)))
        kept = np.vstack([kept, more[belief.risk(more) <= SAFE]])
    return kept[:count]


def _safe_alone(belief: Belief, box: Floats) -> Floats:
    """The box cut to what each node may be given while the others stay as near rest as they can."""
    rest, nodes = np.clip(0, box[0], box[1]), np.flatnonzero(box[0] < box[1])
    shares = np.geomspace(1e-4, 1, 17)
    offsets = np.einsum("k,si,ij->sikj", shares, (box - rest)[:, nodes], np.eye(len(rest))[nodes])
    unsafe = belief.risk(rest + offsets.reshape(-1, len(rest))).reshape(2, len(nodes), -1) > SAFE
    steps = np.sum(np.cumsum(unsafe, axis=2) == 0, axis=2)  # up to the first that is not safe
    share = np.ones(box.shape)
    share[:, nodes] = np.maximum(shares[np.minimum(steps, len(shares) - 1)], 0.3 * rest.any())
    return rest + share * (box - rest)


def horizon_fault(belief: Belief, boxes: list[Floats]) -> str | None:
    """If nearly all the draws from a box leave the limit, a message that proposes a horizon."""
    if not belief.limits:
        return None
    exits = [_exit_times(belief, box) for box in boxes]
    share = min(float(np.mean(np.isinf(times))) for times in exits)
    if share >= _FEWEST_WITHIN:
        return None
    horizon = min(float(np.quantile(times, 0.5, method="lower")) for times in exits)
    evidence = f"{1 - share:.0%} of a stage's shots would take a node out of range"
    return too_long(belief.campaign, evidence, horizon)


def too_long(campaign: Campaign, evidence: str, horizon: float) -> str:
    """Say that the horizon is too long, and propose one that about half the shots would last."""
    sampling = campaign.require_experiment()
    fault = f"The horizon of {sampling.horizon:g} s is too long for experiment.limit: {evidence}."
    if horizon <= 0:
        return f"{fault} No shorter horizon helps: widen the limit, or change the amplitude."
    interval = round_down(horizon / (sampling.samples - 1))
    return (
        f"{fault} A horizon of {interval * (sampling.samples - 1):.3g} s keeps half of them within "
        f"it: set experiment.interval = {interval:.2g}, or widen the limit."
    )


def round_down(seconds: float) -> float:
    """To two digits."""
    digit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return float(f"{math.floor(seconds / digit + 1e-9) * digit:.2g}")


def _exit_times(belief: Belief, box: Floats) -> Floats:
    """For how long each of some draws is expected within the limit: infinite for the horizon."""
    draws = uniform(np.random.default_rng(0), box, 100)
    exits = np.full(len(draws), np.inf)
    for zoom in (1, 8, 64, 512):  # an early exit is looked at more closely, before any blow-up
        times = belief.times / zoom
        outside = belief.overshoot(belief.states(draws, list(belief.limits), times)) > 1
        last_inside = times[np.maximum(outside.argmax(axis=1) - 1, 0)]
        at_least = np.inf if zoom == 1 else np.maximum(exits, times[-1])
        exits = np.where(outside.any(axis=1), last_inside, at_least)
        if np.quantile(exits, 0.5, method="lower") > times[3]:
            break
    return exits
