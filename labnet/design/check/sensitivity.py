"""A rank test for any network: the readings' sensitivities to the unknowns, at generic values.

The integrator commutes with any linear change of the states, so what such a change hides leaves a
singular value at the level of rounding. A poor draw of values can only lower the rank, so the
highest of several draws counts.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from labnet.model.imperfections import IDEAL, Imperfection
from labnet.model.network import Network
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Range
from labnet.model.waveform import Schedule
from labnet.simulate.dynamics import Dynamics
from labnet.simulate.integrator import Integrator
from labnet.simulate.kernel.workspace import Readings
from labnet.structure.coverage import without_splines

MOST_NODES, MOST_UNKNOWNS = 60, 300  # past these the test takes too long
_TOLERANCE = 1e-10  # on singular values
_GAP = 100.0
_SHARE = 1e-4  # of a hidden direction: less is rounding
_SCALES = (1.0, 1.0, 1.0, 1.0, 10.0, 100.0, 1e4, 1e-2)  # of each draw's states: kinks lie anywhere
_FURTHEST = 30.0  # times a node's size: a shot that goes further is blowing up
_TIMES = 30
_SEARCH = 4e5  # sets of devices to try, times nodes, times unknowns squared
_OF_NODES = ("gain", "leak", "bias")


class Devices(NamedTuple):
    actuators: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()


class Blindness(NamedTuple):
    """What no shot can show."""

    scales: tuple[str, ...]  # nodes that could be larger or smaller throughout
    still: tuple[str, ...]  # nodes on which an edge depends, and that nothing moves
    edges: tuple[str, ...]  # these three can change unseen
    parameters: tuple[str, ...]
    rig: tuple[Imperfection, ...]
    is_exact: bool  # if not, the singular values fade with no gap: some effects are merely faint


@dataclass(frozen=True, eq=False)
class _Point:
    """Generic values, with the sizes of the states and the time in which they change."""

    values: Floats  # the network's, then those of the nodes' imperfections
    sizes: Floats
    time: float


class _Response(NamedTuple):
    states: Floats  # (samples, nodes)
    slopes: Floats  # (samples, nodes, unknowns): of the states
    readings: Floats  # likewise, of what a sensor on each node would read


class SensitivityTest:
    """The test for one network on one rig. `spans` has the states that each node would be given."""

    def __init__(
        self,
        network: Network,
        excited: Collection[str],
        spans: Mapping[str, Range],
        rig: Sequence[Imperfection] = (),
        *,
        impulses: bool = True,
        steps: bool = False,
    ) -> None:
        self._network = network = without_splines(network)
        self._excited, self._kinds = frozenset(excited), (impulses, steps)
        self._spans = np.array([spans[node] for node in network.nodes]).T
        self._of_nodes = tuple(name for name in rig if name.kind in _OF_NODES)
        self._of_sensors = tuple(name for name in rig if name.kind not in _OF_NODES)
        self._free = np.append(network.free, np.ones(len(rig), dtype=bool))
        self.unknowns = int(self._free.sum())
        self._responses: dict[tuple[int, frozenset[str]], _Response] = {}
        self._ranks: dict[tuple[int, Devices], int] = {}

    @property
    def is_affordable(self) -> bool:
        return len(self._network.nodes) <= MOST_NODES and self.unknowns <= MOST_UNKNOWNS

    @property
    def rank(self) -> int:
        return self._rank(self._best_draw, Devices())

    def blindness(self) -> Blindness:
        network, draw = self._network, self._best_draw
        states, slopes, _ = self._response(draw, self._excited)
        singular, axes, units = _decomposed(self._matrix(draw, Devices()))
        hidden = axes[self.rank :].T
        loose = np.zeros(len(self._free), dtype=bool)
        loose[self._free] = np.linalg.norm(hidden, axis=1) > _SHARE
        scales = []
        for node, at in network.position.items():
            x, effects = states[:, at], slopes[:, at] / units
            moves, sizes, _ = np.linalg.svd(effects @ hidden, full_matrices=False)
            moves = moves[:, sizes > _SHARE * np.linalg.norm(effects)]
            if np.linalg.norm(x - moves @ (moves.T @ x)) < _SHARE * np.linalg.norm(x):
                scales.append(node)
        inputs = {node for edge in network.edges for node in edge.inputs}
        still = [n for n, at in network.position.items() if n in inputs and not states[:, at].any()]
        rig = zip(self._of_nodes + self._of_sensors, loose[network.size :], strict=True)
        return Blindness(
            tuple(scales),
            tuple(still),
            tuple(name for name, at in network.slices.items() if loose[at].any()),
            tuple(name for name, at in network.parameter_columns.items() if loose[at]),
            tuple(name for name, is_loose in rig if is_loose),
            not self.rank or singular[self.rank - 1] > _GAP * singular[self.rank],
        )

    def cures(self) -> list[Devices]:
        """The fewest extra devices that give full rank: sensors, actuators, or else some of each.

        In a large network they are chosen greedily. There are none if no devices would do.
        """
        network = self._network
        spare = [Devices((), (node,)) for node in network.nodes if node not in network.measured]
        spare += [Devices((node,)) for node in network.nodes if node not in self._excited]
        draws = dict.fromkeys([self._best_draw, *range(len(_SCALES))])
        draw = next((d for d in draws if self._rank(d, _joined(spare)) == self.unknowns), None)
        if draw is None:
            return []
        budget = max(_SEARCH / (len(network.nodes) * self.unknowns**2), len(spare))
        for count in range(1, len(spare) + 1):
            budget -= comb(len(spare), count)
            if budget < 0:
                break
            found: dict[tuple[bool, bool], Devices] = {}
            for extra in map(_joined, combinations(spare, count)):
                kind = bool(extra.actuators), bool(extra.sensors)
                if kind not in found and self._rank(draw, extra) == self.unknowns:
                    found[kind] = extra
            if found:
                return [found[kind] for kind in sorted(found) if not all(kind) or len(found) == 1]
        return [self._greedy_cure(draw, spare)]

    def _greedy_cure(self, draw: int, spare: list[Devices]) -> Devices:
        """Take every device, and drop each that is not needed, actuators first."""
        for device in spare[::-1]:
            others = [each for each in spare if each != device]
            if self._rank(draw, _joined(others)) == self.unknowns:
                spare = others
        return _joined(spare)

    @cached_property
    def _best_draw(self) -> int:
        ranks = []
        for draw in range(len(_SCALES)):
            ranks.append(self._rank(draw, Devices()))
            if ranks[-1] == self.unknowns:
                break
        return int(np.argmax(ranks))

    def _rank(self, draw: int, extra: Devices) -> int:
        if (draw, extra) not in self._ranks:
            singular = _decomposed(self._matrix(draw, extra))[0]
            self._ranks[draw, extra] = int(np.sum(singular > _TOLERANCE))
        return self._ranks[draw, extra]

    def _matrix(self, draw: int, extra: Devices) -> Floats:
        network = self._network
        readings = self._response(draw, self._excited.union(extra.actuators)).readings
        sensors = [network.position[node] for node in (*network.measured, *extra.sensors)]
        return np.concatenate([readings[:, at] for at in sensors])

    def _response(self, draw: int, excited: frozenset[str]) -> _Response:
        if (draw, excited) not in self._responses:
            if len(self._responses) > 8:  # they are large, and the last is the likeliest again
                self._responses.clear()
            with np.errstate(all="ignore"):
                self._responses[draw, excited] = self._respond(draw, excited)
        return self._responses[draw, excited]

    def _respond(self, draw: int, excited: frozenset[str]) -> _Response:
        network, point = self._network, self._point(draw)
        random = np.random.default_rng([draw, 1])
        # A node that stands still gives its edges one value a shot.
        shots = 8 + 2 * max(len(network.columns_of(edge)) for edge in network.edges)
        shots = max(shots, 3 * self.unknowns // (_TIMES * len(network.measured)))
        driven = _SCALES[draw] * np.isin(network.nodes, list(excited))
        areas, levels = (
            used * driven * random.uniform(self._spans[0], self._spans[1], (shots, len(driven)))
            for used in self._kinds
        )
        levels /= 3 * point.time
        times = point.time * (3 + len(driven)) * np.linspace(0, 1, _TIMES + 1)[1:] ** 1.5
        states, slopes = self._integrate(point, areas, levels, times)
        is_sound = (np.abs(states) < _FURTHEST * point.sizes).all(axis=1)
        is_sound &= np.isfinite(slopes).all(axis=(1, 2))
        states, slopes = states[is_sound], slopes[is_sound]
        levels = np.repeat(levels, _TIMES, axis=0)[is_sound]
        readings = slopes.copy()
        for column, (kind, node) in enumerate(self._of_sensors, len(point.values)):
            at = network.position[node]
            if kind == "latency":
                readings[:, at, column] = self._rate(point, node, states, levels[:, at])
            else:
                readings[:, at, column] = 1.0 if kind == "offset" else states[:, at]
        slopes, readings = (x[..., self._free] / point.sizes[:, None] for x in (slopes, readings))
        return _Response(states, slopes, readings)

    def _integrate(
        self, point: _Point, areas: Floats, levels: Floats, times: Floats
    ) -> tuple[Floats, Floats]:
        """Every node's states and sensitivities, by shot and then by time."""
        (shots, count), nodes = areas.shape, np.arange(areas.shape[1])
        dynamics = Dynamics.of(self._network, self._of_nodes)
        integrator = Integrator(dynamics, Schedule.of_levels(areas, levels, 0.0), point.sizes)
        integrator.tolerances[:] = 1e-13 if self._network.is_smooth else 1e-8
        bounds = len(times) * np.arange(shots * count + 1)
        readings = Readings(nodes, bounds, np.tile(times, shots * count), np.zeros(areas.shape))
        unknowns, ends = Unknowns(point.values, np.zeros((shots, 0))), np.full(shots, times[-1])
        table = np.zeros((shots, count, len(times), len(self._free) + 1))
        for group in integrator.groups:
            columns, part = integrator.columns(group, nodes), table[group.first : group.stop]
            output = np.empty((*part.shape[:3], len(columns) + 1))
            integrator.solve(unknowns, readings, ends, group, output.reshape(-1, len(columns) + 1))
            part[..., [*columns, -1]] = output
        rows = table.swapaxes(1, 2).reshape(shots * len(times), count, -1)
        return rows[..., -1], rows[..., :-1]

    def _rate(self, point: _Point, node: str, states: Floats, levels: Floats) -> Floats:
        network, by_node = self._network, dict(zip(self._network.nodes, states.T, strict=True))
        flaws = dict(zip(self._of_nodes, point.values[network.size :], strict=True))
        gain, leak, bias = (flaws.get(Imperfection(kind, node), IDEAL[kind]) for kind in _OF_NODES)
        flows = [
            sign * network.flow(e, point.values, by_node) for sign, e in network.edges_at[node]
        ]
        return gain * levels + bias - leak * by_node[node] + sum(flows)

    def _point(self, draw: int) -> _Point:
        """Values at which every edge moves its head about equally fast, which conditions best."""
        network, random = self._network, np.random.default_rng([draw, 0])
        sizes = _SCALES[draw] * np.abs(self._spans).max(axis=0)
        values, (lower, upper) = network.starting_values(), network.ranges
        shifted = values + random.uniform(0.02, 0.2, len(values)) * np.where(values, values, 1)
        values = np.where(shifted < upper, shifted, (values + np.maximum(lower, 0.8 * values)) / 2)
        values = np.clip(values, lower, upper)
        speeds = np.zeros(network.size)  # by how much of its head's size each value moves it
        given = []  # the speeds that no linear value scales
        for edge, states in zip(network.edges, self._samples(draw), strict=True):
            size, at = sizes[network.position[edge.head]], network.columns_of(edge)
            slopes = np.nan_to_num(network.flow_slopes(edge, values, states), posinf=0, neginf=0)
            speeds[at] = np.maximum(speeds[at], np.abs(slopes).max(axis=1) / size)
            if edge.is_whole:
                rest = network.flow(edge, np.where(network.linear, 0, values), states)
                given.append(np.abs(np.nan_to_num(rest, posinf=0, neginf=0)).max() / size)
        time = 1 / float(np.median([speed for speed in given if speed] or [1.0]))

        signs = np.where(values < 0, -1.0, 1.0)
        for edge in network.edges:
            # The first draw keeps a positive state positive, as roots need. Others make it ring.
            sign = random.choice([-1, 1]) if draw % 4 and not edge.is_flow else 1
            shares = np.append(1.0, np.full(len(edge.terms) - 1, 0.3))
            signs[network.slices[edge.name]] = shares * (-0.5 if edge.is_loop else sign)
        balanced = signs * random.uniform(0.5, 1.5, len(values)) / time
        values = np.where(network.linear, balanced / np.where(speeds > 0, speeds, 1), values)
        flaws = []
        for kind, node in self._of_nodes:
            unit = {"gain": 1, "leak": 1 / time, "bias": sizes[network.position[node]] / time / 3}
            flaws.append(IDEAL[kind] + unit[kind] * random.uniform(0.1, 0.3))
        return _Point(np.append(values, flaws), sizes, time)

    def _samples(self, draw: int) -> Iterator[dict[str, Floats]]:
        """For each edge, states across the spans of its inputs, and rest."""
        ends = _SCALES[draw] * np.array([self._spans[0].clip(max=0), self._spans[1].clip(min=0)])
        ranges = {node: (ends[0, at], ends[1, at]) for node, at in self._network.position.items()}
        return (edge.sample(ranges, 41) for edge in self._network.edges)


def _joined(devices: Sequence[Devices]) -> Devices:
    return Devices(*(tuple(node for each in devices for node in each[at]) for at in (0, 1)))


def _decomposed(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """The singular values, their directions as rows, and each unknown's unit in those."""
    units = np.linalg.norm(matrix, axis=0)
    units[units == 0] = 1.0
    padded = np.vstack([matrix / units, np.zeros((len(units), len(units)))])
    _, singular, axes = np.linalg.svd(np.linalg.qr(padded, mode="r"))
    return singular, axes, units
