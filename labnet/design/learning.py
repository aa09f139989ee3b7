"""From the shots so far to a belief about the network.

The fit's own covariance will not do here. After a few small shots it leaves every coefficient
open, although the edge is well known over the range that they covered.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.design.belief import Belief
from labnet.design.noise import expected_sources, found_sources, white_levels
from labnet.design.protocol import Progress
from labnet.identification.result import Result
from labnet.model.imperfections import Imperfection
from labnet.model.network import Edge, Network
from labnet.model.shot import Floats, Shot

UTMOST_CAUTION = 20.0
_WANDER = 4.0  # how far a spline's slope may change across its amplitude, in natural slopes
_COARSENESS = 0.015  # of a sensor's largest reading: what the design's knots may miss of it
_LEAST_NOISE = 1e-6  # of a sensor's largest reading: less would only be lost in rounding


class Breach(NamedTuple):
    shot: Shot
    overshoot: float  # as a multiple of the limit
    time: float


def learn(progress: Progress, caution: float = 1.0) -> Belief:
    """The estimate under a wide prior, which stands in wherever the shots say little.

    The prior lets each term fill its head's range `caution` times over in one shot.
    """
    belief = _posterior(progress, caution)
    # A wrong dictionary, or shots that leave the limit before the fit can use them, fool the
    # model. What the sensors saw then has the last word.
    if seen := breaches(progress, belief):
        risks = belief.risk(levels_of(progress.campaign.model, [breach.shot for breach in seen]))
        ratios = np.array([breach.overshoot for breach in seen]) / np.maximum(risks, 1e-6)
        return replace(belief, distrust=max(1.0, np.sort(ratios)[-1 - _excused(progress)]))
    return belief


def breaches(progress: Progress, belief: Belief) -> list[Breach]:
    """The shots that a sensor saw pass the limit; none, while glitches could explain them."""
    found = []
    estimate = progress.estimate() if belief.limits and belief.noise else None
    noise = estimate.noise if estimate else {}  # the belief's may stand for more than the sensor
    for shot in progress.shots() if belief.limits else ():
        for node in belief.limits.keys() & shot.traces.keys():
            (low, high), trace = belief.limits[node], shot.traces[node]
            # The design does not know the sensor's gain and offset, so it allows at least 1%.
            margin = np.clip(4 * noise.get(node, 0), 0.01 * (high - low), 0.1 * (high - low))
            past = np.flatnonzero(belief.limits[node].passed_by(trace.values, margin))
            if past.size:
                ratios = np.abs(trace.values[past]) / max(high, -low)
                time = float(trace.times[past[0]] / max(ratios[0], 1))  # as if it rose evenly
                found.append(Breach(shot, max(float(ratios.max()), 1.0), time))
    worst = {breach.shot: breach for breach in sorted(found, key=lambda b: (b.overshoot, -b.time))}
    return list(worst.values()) if len(worst) > _excused(progress) else []


def _excused(progress: Progress) -> int:
    return 1 + progress.fired // 100


def _posterior(progress: Progress, caution: float) -> Belief:
    campaign, network = progress.campaign, progress.campaign.model
    start = network.starting_values()
    estimate = progress.estimate() if progress.fired else None
    if estimate is None or not np.isfinite(estimate.values).all():
        root = covariance_root(smoothness(campaign, caution), prior_scales(campaign, caution))
        return Belief(campaign, progress.width, start, root, {})
    shots, sensors = progress.shots(), network.measured
    noise = white_noise(estimate, shots)
    if network.splines and campaign.limits:
        noise = {node: max(noise[node], _knot_error(network, shots, node)) for node in sensors}
    sources = expected_sources(campaign, found_sources(campaign, estimate))
    ends = np.array([[fitted_until(estimate, shot, node) for node in sensors] for shot in shots])
    fitted = Belief.certain(campaign, progress.width, estimate.values, noise, sources)
    unknown = campaign.calibration.unknown()
    found = {name: x.value for name, x in estimate.rig.items() if name in unknown}
    gains = np.array([found.get(Imperfection("gain", node), 1.0) for node in network.nodes])
    fitted = replace(fitted, gains=gains)
    known = information(fitted, levels_of(network, shots), sensors, ends).sum(axis=0)
    known *= min(estimate.shots / len(shots), 1)  # a long run's fit may take only some shots
    # If the fit made nothing of one of the last shots, the next must not grow.
    if not (ends[-2:] > 0).any(axis=1).all():
        caution = UTMOST_CAUTION
    scales, smooth = prior_scales(campaign, caution), smoothness(campaign, caution)
    root, away = covariance_root(known + smooth, scales), estimate.values - start
    pull = smooth @ away + away / np.where(scales > 0, scales, np.inf) ** 2
    values = np.clip(estimate.values - root @ (root.T @ pull), *network.ranges)
    return replace(fitted, values=values, root=root)


def white_noise(estimate: Result, shots: Sequence[Shot]) -> dict[str, float]:
    """By sensor."""
    found = white_levels(estimate)
    return {
        node: max(found.get(node, 0.0), _LEAST_NOISE * _largest(shots, node), 1e-50)
        for node in estimate.network.measured
    }


def information(
    belief: Belief, levels: Floats, sensors: Sequence[str], ends: Floats | None = None
) -> Floats:
    """What each sensor learns from the shots, as (sensors, unknowns, unknowns)."""
    total = np.zeros((len(sensors), len(belief.values), len(belief.values)))
    for effects in belief.effects(levels, sensors, ends):
        rows = effects.swapaxes(0, 1).reshape(len(sensors), -1, len(belief.values))
        total += rows.swapaxes(1, 2) @ rows
    return total


def covariance_root(known: Floats, scales: Floats) -> Floats:
    """A square root of the covariance, from the information and a prior of these scales.

    A value whose scale is 0 is held, and has no variance.
    """
    free, root = np.ix_(scales > 0, scales > 0), np.zeros(known.shape)
    known = known[free] + np.diag(scales[scales > 0] ** -2.0)
    unit = np.diag(known) ** -0.5
    sizes, axes = np.linalg.eigh(known * np.outer(unit, unit))
    root[free] = unit[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-15))
    return root


def prior_scales(campaign: Campaign, caution: float) -> Floats:
    """How large each unknown might be, judged from the ranges and the horizon alone."""
    network = campaign.model
    start = network.starting_values()
    scales = np.where(start != 0, np.abs(start), 1.0)
    for edge in network.edges:
        states = edge.sample({node: campaign.span(node) for node in edge.inputs}, 41)
        slopes = np.nan_to_num(network.flow_slopes(edge, start, states), posinf=0, neginf=0)
        sizes, at = np.abs(slopes).max(axis=1), network.columns_of(edge)
        filling = _rate(campaign, edge) / np.where(sizes, sizes, np.abs(states[edge.tail]).max())
        # A parameter may do a coefficient's work, and then its start may be far too small.
        filling = np.where(at < network.coefficient_count, filling, np.maximum(filling, scales[at]))
        scales[at] = np.where(network.linear[at], filling, scales[at])
        if edge.spline:
            x = edge.spline.grid()
            peaks = x[np.abs(edge.spline.basis(x)).argmax(axis=0)]
            scales[network.splines[edge.name]] = 2 * _spline_size(campaign, edge, peaks)
    lower, upper = network.ranges
    return np.minimum(caution * scales, (upper - lower) / 2)


def smoothness(campaign: Campaign, caution: float = 1.0) -> Floats:
    """What the prior knows of the splines beside their size, as information.

    The slope wanders as a random walk. So beyond the shots a curve is expected to go on straight,
    ever less surely, where the fit's own prior would carry a bend on.
    """
    network = campaign.model
    known = np.zeros((network.size, network.size))
    for edge in network.edges:
        if spline := edge.spline:
            x, reach = spline.grid(), np.abs(campaign.span(edge.tail)).max()
            wander = caution * _WANDER * _spline_size(campaign, edge, x) / reach**1.5
            rows = spline.basis(x, 2) * (np.gradient(x) ** 0.5 / wander)[:, None]
            at = network.splines[edge.name]
            known[at, at] = rows.T @ rows
    return known


def _rate(campaign: Campaign, edge: Edge) -> float:
    """The flow that would fill the range of a node that the edge feeds or drains, in one shot."""
    rooms = [np.abs(campaign.limit(n) or campaign.span(n)).max() for _, n in edge.balance]
    return float(max(rooms) / campaign.require_experiment().horizon)


def _spline_size(campaign: Campaign, edge: Edge, x: Floats) -> Floats:
    """How large the function might be. Beyond its tail's amplitude it may grow as a square."""
    reach = np.abs(campaign.span(edge.tail)).max()
    return _rate(campaign, edge) * np.maximum(np.abs(x) / reach, 1.0) ** 2


def levels_of(network: Network, shots: Sequence[Shot]) -> Floats:
    """Each shot's impulse or step at each node."""
    levels, column = np.zeros((len(shots), len(network.nodes))), network.nodes.index
    for row, shot in zip(levels, shots, strict=True):
        for node, pulse in shot.pulses.items():
            row[column(node)] = pulse.area
        for node, held in shot.inputs.items():
            row[column(node)] = held.levels[:1].sum()
    return levels


def _knot_error(network: Network, shots: Sequence[Shot], node: str) -> float:
    """A noise that stands for all that a spline's few knots miss, and so does not average away.

    Without it the last cubic would be bent to meet each reading, and trusted far beyond them.
    """
    samples = sum(len(shot.traces[node].times) for shot in shots if node in shot.traces)
    return _COARSENESS * _largest(shots, node) * max(samples / network.size, 1.0) ** 0.5


def _largest(shots: Sequence[Shot], node: str) -> float:
    readings = [shot.traces[node].values for shot in shots if node in shot.traces]
    return float(np.nanmax(np.abs(np.concatenate([[0.0], *readings]))))


def fitted_until(estimate: Result, shot: Shot, node: str) -> float:
    """The time of the last sample that counts: a clipped or outlying trace tells less."""
    if node not in shot.traces:
        return -np.inf
    trace = shot.traces[node]
    fitted = trace.usable
    fitted[estimate.left_out.get(shot.index, {}).get(node, [])] = False
    return np.inf if fitted[-1:].any() else float(trace.times[fitted].max(initial=-np.inf))
