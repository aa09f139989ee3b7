"""Balanced shots that might be fired: drawing them, varying them, and what each commands."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from labnet.design.adaptive import knot_steps
from labnet.design.excitation import bounds
from labnet.design.noise import Outlook
from labnet.design.protocol import Progress
from labnet.design.safety import uniform
from labnet.model.shot import Floats, Indices, Mask, Shot
from labnet.model.waveform import Schedule

_SHORTEST = 1 / 30  # of the longest horizon allowed, for a first draw
_FAINTEST = 3e-3  # of its amplitude, for a node whose edge is unknown, or left to push all below it
_BOLDEST = 5.0  # times an earlier shot's impulses
_SPEED = 1.5  # amplitudes a shot: how fast a node may be made to drift


class Candidates(NamedTuple):
    """Each array is by shot, and then by the network's node."""

    impulses: Floats
    held: Mask  # whether the node's flows are cancelled
    drifts: Floats  # how far a held node is to move in the shot all the same
    horizons: Floats

    def rows(self, which: Indices | Mask) -> "Candidates":
        return Candidates(
            self.impulses[which], self.held[which], self.drifts[which], self.horizons[which]
        )

    @classmethod
    def joined(cls, some: Sequence["Candidates"]) -> "Candidates":
        return cls(*map(np.concatenate, zip(*some, strict=True)))


class Room:
    """What the actuators can give. Only some `nodes` are to be set."""

    def __init__(self, progress: Progress, nodes: Collection[str]) -> None:
        self._network = network = progress.campaign.model
        inputs = {node for edge in network.edges for node in edge.inputs}
        self.box = bounds(network, progress.ranges, inputs & set(progress.ranges) & set(nodes))
        drives = {node: progress.campaign.drive(node) for node in progress.ranges}
        drives |= progress.drives
        self._drives = bounds(network, drives, drives)
        self._steps = np.array([progress.resolutions.get(node, 0.0) for node in network.nodes])
        self._width, self._knot_steps = progress.width, knot_steps(progress.campaign, self.box)

    def draw(self, random: np.random.Generator, count: int, longest: float) -> Candidates:
        """Each sets one node and some of those below it, which carry its effect to a sensor."""
        network, shape = self._network, (count, len(self._network.nodes))
        settable = np.flatnonzero(self.box.any(axis=0))
        below = np.array(
            [[tail in network.upstream[n] for n in network.nodes] for tail in network.nodes]
        )
        depths = 1.0 + np.array([network.depths[network.nodes[at]] for at in settable])
        tops = random.choice(settable, count, p=depths**2 / np.sum(depths**2))  # they are hardest
        first = np.eye(shape[1], dtype=bool)[tops]
        # A node that is left at rest passes signals on, and adds no scatter of its own.
        crowding = random.choice([0.0, 0.15, 0.4, 1.0], (count, 1))
        others = below[tops] | (random.uniform(size=(count, 1)) < 0.2)
        is_set = first | (others & (random.uniform(size=shape) < crowding))
        wide = self.box + np.outer([-0.25, 0.25], self.box[1] - self.box[0])  # the ends tell most
        impulses = uniform(random, wide, count) * is_set
        style = random.uniform(size=(count, 1))
        is_faint = first & (random.uniform(size=(count, 1)) < np.where(style < 0.25, 0.6, 0.25))
        impulses *= np.where(is_faint, _FAINTEST ** random.uniform(size=shape), 1)
        held = (style > 0.25) & ~((style < 0.4) & (random.uniform(size=shape) < 0.3))
        drifting = is_set & (random.uniform(size=shape) < np.where(style > 0.8, 0.7, 0))
        drifts = _SPEED * uniform(random, wide, count) * drifting
        horizons = longest * _SHORTEST ** (random.uniform(size=count) ** 3)
        return Candidates(self._within(impulses), held, drifts, horizons)

    def like(self, shots: Sequence[Shot]) -> Candidates:
        """Shots that were fired, but for their drifts."""
        nodes, shots = self._network.nodes, [shot for shot in shots if shot.traces]
        shape = len(shots), len(nodes)
        impulses = [[s.pulses[n].area if n in s.pulses else 0.0 for n in nodes] for s in shots]
        held = np.reshape([[n in s.inputs for n in nodes] for s in shots], shape).astype(bool)
        ends = [max(trace.times.max(initial=0) for trace in s.traces.values()) for s in shots]
        return Candidates(
            self._within(np.reshape(impulses, shape)), held, np.zeros(shape), np.array(ends)
        )

    def bolder(self, random: np.random.Generator, shots: Candidates, longest: float) -> Candidates:
        count = len(shots.horizons)
        factors = _BOLDEST ** random.uniform(size=count)
        horizons = np.minimum(shots.horizons * np.exp(random.normal(0, 0.15, count)), longest)
        return self.scaled(shots, factors)._replace(horizons=horizons)

    def vary(
        self, random: np.random.Generator, parents: Candidates, step: float, longest: float
    ) -> Candidates:
        impulses, held, drifts, horizons = parents
        shape, size = impulses.shape, self.box[1] - self.box[0]

        def sometimes(share: float) -> Mask:
            return random.uniform(size=shape) < share

        rare = min(0.5 / shape[1], 0.15)
        scale = np.minimum(size, 4 * np.abs(impulses))
        impulses = impulses + step * scale * random.normal(size=shape) * sometimes(0.5)
        impulses = np.where(sometimes(rare), uniform(random, self.box, shape[0]), impulses)
        moving = (drifts != 0) | (sometimes(rare) & (impulses != 0))
        drifts = (drifts + step * size * random.normal(size=shape) * moving) * ~sometimes(rare)
        horizons = horizons * np.exp(step * random.normal(0.5, 1.0, len(horizons)))
        impulses = self._within(impulses * ~sometimes(rare))
        return Candidates(impulses, held ^ sometimes(rare), drifts, np.minimum(horizons, longest))

    def scaled(self, shots: Candidates, factors: Floats) -> Candidates:
        impulses = self._within(shots.impulses * factors[:, None])
        return shots._replace(impulses=impulses, drifts=shots.drifts * factors[:, None])

    def dither(self, random: np.random.Generator, shots: Candidates) -> Candidates:
        """The best shots for a few knots repeat a few levels, and the final fit has more knots."""
        moves = self._knot_steps * random.uniform(-0.6, 0.6, shots.impulses.shape)
        return shots._replace(impulses=self._within(shots.impulses + moves * (shots.impulses != 0)))

    def levels(self, outlook: Outlook, shots: Candidates) -> Floats:
        """The inputs to hold, for the states that the pulses leave."""
        network, zeros = self._network, np.zeros(shots.impulses.shape)
        schedule = Schedule.of_levels(shots.impulses, zeros, self._width)
        states = np.nan_to_num(outlook.states(schedule, np.zeros(1))[..., 0], posinf=0, neginf=0)
        named, rates, gains = dict(zip(network.nodes, states.T, strict=True)), zeros, 1 + zeros
        for edge in network.edges:
            flow = network.flow(edge, outlook.values[: network.size], named)
            for sign, node in edge.balance:
                rates[:, network.position[node]] += sign * np.nan_to_num(flow)
        for (kind, node), value in zip(outlook.rig, outlook.values[network.size :], strict=True):
            at = network.position[node]
            rates[:, at] += {"bias": value, "leak": -value * states[:, at]}.get(kind, 0.0)
            gains[:, at] *= value if kind == "gain" else 1.0
        wanted = (shots.drifts / shots.horizons[:, None] - rates) / gains * shots.held
        return _rounded(wanted, self._steps, self._drives)

    def _within(self, impulses: Floats) -> Floats:
        return _rounded(impulses, self._steps * self._width, self.box) * (impulses != 0)


def _rounded(values: Floats, steps: Floats, box: Floats) -> Floats:
    """To what the actuators can play, so that the prediction holds what rounding leaves over."""
    unit = np.where(steps > 0, steps, 1.0)
    low, high = np.where(steps > 0, [np.ceil(box[0] / unit), np.floor(box[1] / unit)] * unit, box)
    rounded = np.where(steps > 0, np.round(values / unit) * unit, values)
    return rounded.clip(low, high).clip(*box) + 0.0
