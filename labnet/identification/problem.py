"""The least-squares problem: the model's residuals and Jacobian on a set of shots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labnet.identification.batches import Batch, Samples, batches_of
from labnet.model.imperfections import Prior
from labnet.model.network import Network
from labnet.model.shot import Floats, Indices, Mask, Shot
from labnet.simulate.dynamics import Dynamics, Path
from labnet.simulate.forcing import Forcing
from labnet.simulate.grid import Grid
from labnet.simulate.readout import Readout

_INSTANT = 1e-30  # so that a shot sampled only at t = 0 still has a panel
_ROUNDING = 1e-12  # relative to the samples: no grid does better
_BLOCK_ELEMENTS = 1 << 18  # a Jacobian block that stays in the processor's cache
_MOST_KEPT_SAMPLES = 500_000  # with times of its own, a sample's readout takes about 300 bytes


class Point(NamedTuple):
    unknowns: Floats  # the network's values, then the rig's departures from its prior, in sigmas
    initial: Floats  # (shots, nodes whose initial state is unknown somewhere)


class Block(NamedTuple):
    """A run of samples of one sensor in one batch. Samples that are not used are zero."""

    sensor: int
    part: slice
    used: Mask
    residual: Floats  # measured - predicted, as (shots, samples)
    columns: Indices  # those of `Dynamics`, rising
    jacobian: Floats  # (columns, shots, samples)


@dataclass(eq=False)
class _Workspace:
    """What one batch keeps between evaluations on one grid."""

    forcing: Forcing
    grid: Grid
    hints: dict[str, Floats] = field(default_factory=dict)
    readouts: dict[tuple[object, ...], tuple[float, Readout]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Problem:
    shots: Sequence[Shot]
    dynamics: Dynamics
    prior: Prior
    margin: float  # how long a grid outlasts its samples, for the sensors' latency
    batches: Sequence[Batch]
    levels: dict[Batch, int] = field(default_factory=dict)  # on each batch's ladder of grids
    _workspaces: dict[tuple[Batch, int], _Workspace] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Network, shots: Sequence[Shot], prior: Prior | None = None) -> "Problem":
        prior = (prior or Prior()).within(network)
        unknown = {n for shot in shots for n, p in shot.pulses.items() if p.area != p.area}
        dynamics = Dynamics(network, prior.names, tuple(n for n in network.nodes if n in unknown))
        latest = prior.mean + 4 * np.sqrt(np.diag(prior.covariance))
        margin = float(latest[[kind == "latency" for kind, _ in prior.names]].max(initial=_INSTANT))
        return cls(shots, dynamics, prior, margin, batches_of(network, shots, margin))

    def until(self, times: Floats) -> "Problem":
        """The same problem without each shot's samples after its time."""
        if np.isposinf(times).all():
            return self
        batches = [part for batch in self.batches for part in batch.until(times, self.margin)]
        levels = {batch: self.levels[batch] for batch in batches if batch in self.levels}
        return replace(self, batches=batches, levels=levels, _workspaces={})

    @property
    def network(self) -> Network:
        return self.dynamics.network

    @cached_property
    def to_columns(self) -> Floats:
        """The derivative of the network's values and the rig's imperfections by the unknowns."""
        size = self.network.size
        matrix = np.eye(size + len(self.prior.names))
        matrix[size:, size:] = self.prior.root()
        return matrix

    @cached_property
    def counts(self) -> Floats:
        """How many samples are used, as (shots, sensors)."""
        counts = np.zeros((len(self.shots), len(self.network.measured)))
        for batch in self.batches:
            for node, samples in batch.samples.items():
                counts[batch.rows, self.network.measured.index(node)] = samples.used.sum(axis=1)
        return counts

    @cached_property
    def is_unknown(self) -> Mask:
        """Which of `Point.initial` are real unknowns."""
        unknown = np.zeros((len(self.shots), len(self.dynamics.unknown_nodes)), dtype=bool)
        for batch in self.batches:
            for node, marks in batch.forcing.unknown.items():
                unknown[batch.rows, self.dynamics.unknown_nodes.index(node)] = marks.any(axis=1)
        return unknown

    def point(self, values: Floats) -> Point:
        """A point with the rig as calibrated, and unknown states at their first readings or 0."""
        initial = np.zeros(self.is_unknown.shape)
        for row, position in np.argwhere(self.is_unknown):
            trace = self.shots[row].traces.get(self.dynamics.unknown_nodes[position])
            if trace is not None and trace.usable.any():
                initial[row, position] = trace.values[trace.usable.argmax()]
        return Point(np.concatenate([values, np.zeros(len(self.prior.names))]), initial)

    def raw(self, point: Point) -> Floats:
        """The network's values, then the rig's imperfections."""
        if not self.prior.names:
            return point.unknowns
        raw = self.to_columns @ point.unknowns
        raw[self.network.size :] += self.prior.mean
        return raw

    def level(self, batch: Batch) -> int:
        if batch not in self.levels:  # each edge on a path raises the degree of the response
            depth = max(map(self.network.depths.__getitem__, batch.forcing.excited), default=0)
            long = self.network.looped or batch.forcing.stretches > 16
            self.levels[batch] = 0 if long else min(max(depth - 1, 0), 2)
        return self.levels[batch]

    def paths(
        self, batch: Batch, point: Point, *, jacobian: bool = False, finer: int = 0
    ) -> tuple[_Workspace, dict[str, Path]]:
        level = self.level(batch) + finer
        if (batch, level) not in self._workspaces:
            self._workspaces.pop((batch, level - 2), None)
            resolution = self.dynamics.ladder(batch.forcing)[level]
            forcing = batch.forcing.refined(resolution)
            self._workspaces[batch, level] = _Workspace(
                forcing, Grid(forcing.edges, resolution.size)
            )
        space = self._workspaces[batch, level]
        paths = self.dynamics.solve(
            self.raw(point),
            space.forcing,
            space.grid,
            frozenset(batch.samples),
            initial=point.initial[batch.rows],
            sensitivities=jacobian,
            hints=space.hints,
        )
        space.hints = {node: paths[node].state for node in self.network.looped if node in paths}
        return space, paths

    def blocks(
        self, batch: Batch, point: Point, *, jacobian: bool = False, finer: int = 0
    ) -> Iterator[Block]:
        space, paths = self.paths(batch, point, jacobian=jacobian, finer=finer)
        raw = self.raw(point)
        for node, samples in batch.samples.items():
            if node not in paths:
                at_rest = np.zeros((len(batch.rows), space.grid.panels, space.grid.size))
                paths[node] = Path(at_rest, np.zeros(0, dtype=np.intp), None)
            yield from self._read(space, node, samples, paths[node], raw, jacobian)

    def squares(self, point: Point) -> Floats:
        """The sum of squared residuals, as (shots, sensors)."""
        squares = np.zeros(self.counts.shape)
        for batch in self.batches:
            for block in self.blocks(batch, point):
                squares[batch.rows, block.sensor] += np.vecdot(block.residual, block.residual)
        return squares

    def refine(
        self, point: Point, weights: Floats, allowed: float, top_level: int = 99
    ) -> tuple[bool, Floats]:
        """Refine grids until their error's weighted sum of squares is under `allowed`.

        Returns whether any changed, and the sum of squared errors that is left, by sensor.
        """
        measured = self.network.measured
        changed, left = False, np.zeros(len(measured))
        for batch in self.batches:
            share = allowed * self.counts[batch.rows].sum() / max(self.counts.sum(), 1)
            counted = weights[batch.rows] > 0
            rounding = _ROUNDING**2 * sum(
                np.vecdot(part.values * part.used, part.values)
                @ weights[batch.rows, measured.index(node)]
                for node, part in batch.samples.items()
            )
            finer, blown = list(self.blocks(batch, point)), 0
            while True:
                errors = np.zeros(counted.shape)
                coarser, finer = finer, list(self.blocks(batch, point, finer=1))
                for coarse, fine in zip(coarser, finer, strict=True):
                    errors[:, fine.sensor] += np.square(fine.residual - coarse.residual).sum(axis=1)
                errors[~counted] = 0.0
                finest = self.level(batch) >= min(
                    len(self.dynamics.ladder(batch.forcing)) - 2, top_level
                )
                # Too coarse a grid can look like a blow-up, but not three rungs running.
                blown = blown + 1 if not np.isfinite(errors).all() else 0
                if finest or blown == 3 or np.vdot(errors, weights[batch.rows]) <= share + rounding:
                    break
                self.levels[batch], changed = self.level(batch) + 1, True
            left += errors.sum(axis=0)
        return changed, left

    def _read(
        self,
        space: _Workspace,
        node: str,
        samples: Samples,
        path: Path,
        raw: Floats,
        jacobian: bool,
    ) -> Iterator[Block]:
        kinds = ("sensor gain", "offset", "latency")
        gain, offset, latency = self.dynamics.imperfection(raw, node, *kinds)
        own = {self.dynamics.column_of.get((kind, node)): kind for kind in kinds}
        extra = [column for column in own if column is not None and jacobian]
        columns = order = path.columns
        if extra:
            columns, order = np.unique(np.concatenate([columns, extra]), return_index=True)
        sensor = self.network.measured.index(node)
        length = max(64, _BLOCK_ELEMENTS // (len(samples.values) * (len(path.columns) + 4)))
        for first in range(0, samples.values.shape[1], length):
            part = slice(first, first + length)
            read = self._readout(space, node, samples, part, latency, False)
            state, used = read(path.state), samples.used[:, part]
            residual = samples.values[:, part] - gain * state
            if offset:
                residual -= offset
            slopes = np.zeros((0, *used.shape))
            if jacobian and path.sensitivity is not None:
                slopes = read(path.sensitivity)
            if gain != 1:
                slopes *= gain
            if extra:
                by_kind = {"sensor gain": state, "offset": np.ones(state.shape)}
                if "latency" in map(own.get, extra):
                    rate = self._readout(space, node, samples, part, latency, True)
                    by_kind["latency"] = gain * rate(path.state)
                slopes = np.concatenate([slopes, [by_kind[own[column]] for column in extra]])
                slopes = slopes[order]
            if not used.all():
                residual[~used], slopes[:, ~used] = 0.0, 0.0
            yield Block(sensor, part, used, residual, columns, slopes)

    def _readout(
        self,
        space: _Workspace,
        node: str,
        samples: Samples,
        part: slice,
        latency: float,
        slope: bool,
    ) -> Readout:
        key = node, part.start, slope
        if key in space.readouts and space.readouts[key][0] == latency:
            return space.readouts[key][1]
        times, aperture = samples.times[:, part] + latency, samples.aperture
        # What came before an unknown state is not rest, so no average may reach back to it.
        if space.forcing.unknown and aperture.any():
            times = np.maximum(times, space.grid.edges[:, :1] + aperture / 2)
        readout = Readout(space.grid, times, aperture, slope=slope)
        if self._keeps_readouts:
            space.readouts[key] = latency, readout
        return readout

    @cached_property
    def _keeps_readouts(self) -> bool:
        sizes = [
            max(len(samples.times), len(batch.forcing.edges)) * samples.times.shape[1]
            for batch in self.batches
            for samples in batch.samples.values()
        ]
        return sum(sizes) <= _MOST_KEPT_SAMPLES
