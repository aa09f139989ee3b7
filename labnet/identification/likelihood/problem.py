"""The least-squares problem: a model's residuals and their Jacobian on a set of samples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from labnet.identification.likelihood.noise import NoiseModel
from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.record import from_its_record
from labnet.identification.likelihood.sensor import Sensors
from labnet.identification.solver.equations import Block, NormalEquations
from labnet.identification.solver.levenberg_marquardt import Solution, Tolerance, minimise
from labnet.model.imperfections import Imperfection, Prior
from labnet.model.limit import Limit
from labnet.model.network import Network
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats, Indices, Mask, Range, Shot
from labnet.model.waveform import Change, Schedule, excited_nodes
from labnet.simulate.dynamics import Dynamics
from labnet.simulate.integrator import Group, Integrator
from labnet.simulate.kernel.workspace import Readings

_BLOCK_ELEMENTS = 1 << 17  # of the Jacobian at a time, which then stays in the processor's cache
_MOST_ELEMENTS = 1 << 24  # to keep eight long shots together


@dataclass(frozen=True, eq=False)
class Problem:
    """Its shots are in an order of its own, and `row` everywhere means a position in that."""

    network: Network
    rig: Prior
    data: Observations
    integrator: Integrator  # shared with every subset, and so are its tolerances
    sensors: Sensors
    sensor_nodes: Indices
    kinds: Indices  # a number for each shot, the same where the same nodes were excited
    has_own: Mask  # (shots, own unknowns): which of them the shot really has

    @classmethod
    def of(
        cls,
        network: Network,
        shots: Sequence[Shot],
        rig: Prior | None = None,
        channels: Mapping[str, str] | None = None,
    ) -> "Problem":
        """`channels` gives the node that each trace reads, if they are not the measured nodes."""
        channels = channels or {node: node for node in network.measured}
        numbers: dict[frozenset[str], int] = {}
        patterns = (frozenset(excited_nodes(shot)) for shot in shots)
        kinds = np.array([numbers.setdefault(pattern, len(numbers)) for pattern in patterns])
        order = np.argsort(kinds, kind="stable")
        shots = [shots[row] for row in order.tolist()]
        if ((schedule := Schedule.of(shots, network.nodes)).kinds == Change.UNKNOWN).any():
            shots = [from_its_record(shot, network) for shot in shots]
            schedule = Schedule.of(shots, network.nodes)
        data = Observations.of(shots, list(channels))

        is_unknown = np.zeros((len(shots), len(network.nodes)), dtype=bool)
        marks = schedule.kinds == Change.UNKNOWN
        is_unknown[schedule.rows[marks], schedule.nodes[marks]] = True
        nodes = np.flatnonzero(is_unknown.any(axis=0))
        own = tuple(Imperfection("initial", network.nodes[at]) for at in nodes)
        # What came before an unknown state is not rest, so the shot begins with its first change.
        late = is_unknown.any(axis=1)
        schedule.begins[late] = schedule.times[schedule.bounds[:-1][late]]

        rig = rig or Prior()
        dynamics = Dynamics.of(network, rig.names, own)
        integrator = Integrator(dynamics, schedule, float(np.median(data.peaks)) or 1.0)
        sensors = Sensors(data.sensors, dynamics.column_of)
        read = np.array([network.position[node] for node in channels.values()])
        has_own = is_unknown[:, nodes]
        return cls(network, rig, data, integrator, sensors, read, kinds[order], has_own)

    def only(self, kept: Mask) -> "Problem":
        data = self.data.only(kept)
        return self if data is self.data else replace(self, data=data)

    def remodelled(self, network: Network, rig: Prior, shots: Sequence[Shot] = ()) -> "Problem":
        """The same samples under other terms or imperfections, or with these shots' inputs."""
        schedule = self.integrator.schedule
        if shots:
            schedule = Schedule.of(shots, network.nodes)._replace(begins=schedule.begins)
        dynamics = Dynamics.of(network, rig.names, self.own)
        integrator = Integrator(dynamics, schedule, self.integrator.sizes)
        sensors = Sensors(self.data.sensors, dynamics.column_of)
        return replace(self, network=network, rig=rig, integrator=integrator, sensors=sensors)

    @property
    def own(self) -> tuple[Imperfection, ...]:
        return self.integrator.dynamics.own

    def point(self, values: Floats) -> Unknowns:
        """These values, the rig as calibrated, and each unknown state at its first reading or 0."""
        own, data = np.zeros(self.has_own.shape), self.data
        for column, (_, node) in enumerate(self.own):
            if node in data.sensors:
                traces = slice(data.sensors.index(node), data.counts.size, len(data.sensors))
                rows = self.has_own[:, column] & (data.counts.ravel()[traces] > 0)
                own[rows, column] = data.values[data.bounds[traces][rows]]
        return Unknowns(np.concatenate([values, self.rig.mean]), own)

    def parameters(self, scales: Unknowns) -> Parameters:
        """Flat in the network's values, and held to its calibration in the rig's imperfections."""
        size, exact = self.network.size, self.rig.covariance.diagonal() == 0
        prior = Parameters.flat(scales)
        prior = prior.with_prior(size + np.arange(len(exact)), self.rig.mean, self.rig.precision())
        return prior.holding(np.append(np.zeros(size, bool), exact), prior.mean)

    def predict(self, point: Unknowns) -> Floats:
        """Every reading. It is NaN from where the model blows up."""
        readings = self.integrator.states(point, *self._timing(point))
        self.sensors.read(point.shared, self.data, slice(None), readings[:, None])
        return readings

    def residuals(self, point: Unknowns) -> Floats:
        predicted = self.predict(point)
        return np.subtract(self.data.values, predicted, out=predicted)

    def blocks(
        self, point: Unknowns, noise: NoiseModel, residuals: Floats | None = None
    ) -> Iterator[Block]:
        """The whitened Jacobian and residuals, in parts. The raw residuals go to `residuals`."""
        data, (readings, ends) = self.data, self._timing(point)
        for group, columns in self._parts:
            rows = slice(group.first, group.stop)
            samples = slice(*data.bounds[:: len(data.sensors)][[group.first, group.stop]])
            matrix = np.empty((samples.stop - samples.start, len(columns) + 1))
            rates = self.sensors.rate_columns(len(columns) - len(self.sensors.columns))
            self.integrator.solve(point, readings, ends, group, matrix, rate_columns=rates)
            self.sensors.read(point.shared, data, rows, matrix)
            np.subtract(data.values[samples], matrix[:, -1], out=matrix[:, -1])
            if residuals is not None:
                residuals[samples] = matrix[:, -1]
            noise.whiten(data, rows, matrix)
            yield Block(rows, samples, data.counts[rows].sum(axis=1), columns, matrix)

    def linearize(self, noise: NoiseModel, point: Unknowns) -> NormalEquations:
        residuals = np.empty(len(self.data))
        return NormalEquations.of(self.blocks(point, noise, residuals), point, residuals)

    def minimise(
        self, noise: NoiseModel, point: Unknowns, prior: Parameters, tolerance: Tolerance
    ) -> Solution:
        return minimise(partial(self.linearize, noise), point, prior, tolerance)

    def aim(self, allowed: Floats, *, only_tighter: bool = False) -> None:
        """Set the integration for errors of about `allowed`, which broadcasts to the traces."""
        relative = (allowed / np.maximum(self.data.peaks, 1e-300)).min(axis=1)
        self.integrator.aim(relative, self.data.ends > -np.inf, only_tighter=only_tighter)

    def refine(self, point: Unknowns, allowed: Floats) -> tuple[Floats, bool]:
        """Make sure of it. Returns each trace's error, and whether any shot was tightened."""
        allowed = allowed / np.abs(self.sensors.gains(point.shared))
        by_trace = np.broadcast_to(allowed, self.data.counts.shape)
        return self.integrator.refine(point, *self._timing(point), by_trace)

    def watch(self, point: Unknowns, limits: Mapping[str, Limit] | None = None) -> "Excursion":
        """Where the model takes the nodes that the sensors can see, up to the last samples."""
        nodes, bounds = self.network.nodes, np.tile([-np.inf, np.inf], (len(self.network.nodes), 1))
        for node, limit in (limits or {}).items():
            bounds[self.network.position[node]] = limit.with_slack()
        extremes, exits = self.integrator.watch(point, self.sensor_nodes, self.data.ends, bounds)
        lows, highs = np.fmin.reduce(extremes[..., 0]), np.fmax.reduce(extremes[..., 1])
        ranges = zip(nodes, lows.tolist(), highs.tolist(), strict=True)
        return Excursion({node: (low, high) for node, low, high in ranges if low <= high}, exits)

    def _timing(self, point: Unknowns) -> tuple[Readings, Floats]:
        """When the integrator is to read, and when each shot ends."""
        data, latencies = self.data, self.sensors.latencies(point.shared)
        times, ends = data.times, data.ends
        if latencies is not None:
            times, ends = times + data.by_sample(latencies), ends + max(latencies.max(), 0)
        if self.has_own.size and (latencies is not None or data.apertures.any()):
            # No reading may reach back to before an unknown state.
            begins = np.where(self.has_own.any(axis=1), self.integrator.schedule.begins, -np.inf)
            earliest = begins[:, None] + data.apertures / 2
            times = np.maximum(times, data.by_sample(earliest))
            ends = np.where(ends > -np.inf, np.maximum(ends, begins + data.apertures.max()), ends)
        return Readings(self.sensor_nodes, data.bounds, times, data.apertures), ends

    @cached_property
    def _parts(self) -> list[tuple[Group, Indices]]:
        """Runs of shots that have samples, each with the columns of its Jacobian."""
        parts, counts = [], self.data.counts.sum(axis=1)
        for group in self.integrator.groups:
            if longest := counts[group.first : group.stop].max():
                columns = self.integrator.columns(group, self.sensor_nodes)
                columns = np.concatenate([columns, self.sensors.columns])
                elements = longest * (len(columns) + 1)
                most = _BLOCK_ELEMENTS // elements // 8 * 8 or min(
                    1 + _MOST_ELEMENTS // elements, 8
                )
                rows = group.first + np.flatnonzero(counts[group.first : group.stop])
                for some in np.split(rows, range(most, len(rows), most)):
                    parts.append((Group(int(some[0]), int(some[-1]) + 1, group.drive), columns))
        return parts


class Excursion(NamedTuple):
    ranges: dict[str, Range]  # by node, over all shots
    exits: Floats  # when each shot first passes a limit, or the model fails; else infinite
