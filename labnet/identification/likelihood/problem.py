"""The least-squares problem: a model's residuals and their Jacobian on a set of samples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from labnet.identification.likelihood.lags import Lags, onsets
from labnet.identification.likelihood.noise import NoiseModel
from labnet.identification.likelihood.observations import Observations
from labnet.identification.likelihood.record import own_unknowns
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
# A wild trial point can take thousands of times as long to integrate, only to be rejected. One that
# needs so many times the steps of the last is rejected unseen, and a shorter move is tried.
_DEARER, _SPARE_STEPS = 8, 200
_LAG_STEP = 3e-3  # of the time between two samples


@dataclass(frozen=True, eq=False)
class Problem:
    """Its shots are in an order of its own, and `row` everywhere means a position in that."""

    network: Network
    rig: Prior
    data: Observations
    integrator: Integrator  # shared with every subset, and so are its tolerances
    sensor_nodes: Indices
    kinds: Indices  # a number for each shot, the same where the same nodes were excited
    has_own: Mask  # (shots, own unknowns): which of them the shot has, with nothing known of them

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
        own, has_own, schedule = own_unknowns(shots, network)
        data, rig = Observations.of(shots, list(channels)), rig or Prior()
        dynamics = Dynamics.of(network, rig.names, own)
        integrator = Integrator(dynamics, schedule, float(np.median(data.peaks)) or 1.0)
        read = np.array([network.position[node] for node in channels.values()])
        return cls(network, rig, data, integrator, read, kinds[order], has_own)

    def only(self, kept: Mask) -> "Problem":
        data = self.data.only(kept)
        return self if data is self.data else replace(self, data=data)

    def remodelled(
        self,
        network: Network,
        rig: Prior,
        *,
        scattered: Sequence[Imperfection] | None = None,
        schedule: Schedule | None = None,
    ) -> "Problem":
        """The same samples under other terms, imperfections or inputs.

        What is `scattered` from shot to shot takes the place of the own unknowns that have priors.
        """
        old, own, has_own = self.integrator, self.own, self.has_own
        if scattered is not None:
            unknown = has_own[:, : has_own.any(axis=0).sum()]
            own = own[: unknown.shape[1]] + tuple(scattered)
            has_own = np.pad(unknown, [(0, 0), (0, len(scattered))])
        span = float(old.schedule.begins.min()), float(self.data.ends.max())
        window = old.dynamics.window if scattered is None else span
        dynamics = Dynamics.of(network, rig.names, own, window)
        integrator = Integrator(dynamics, schedule or old.schedule, old.sizes)
        return replace(self, network=network, rig=rig, integrator=integrator, has_own=has_own)

    @property
    def own(self) -> tuple[Imperfection, ...]:
        return self.integrator.dynamics.own

    @cached_property
    def driven(self) -> list[str]:
        """The nodes that some shot gives a known state or input."""
        schedule = self.integrator.schedule
        known = np.unique(schedule.nodes[schedule.kinds != Change.UNKNOWN])
        return [self.network.nodes[at] for at in known]

    @cached_property
    def sensors(self) -> Sensors:
        return Sensors(self.data.sensors, self.integrator.dynamics.column_of)

    def states_read(self) -> Floats:
        """The readings as states, by the gains and offsets that the rig is expected to have."""
        point = Unknowns(
            np.append(np.zeros(self.network.size), self.rig.mean), np.zeros(self.has_own.shape)
        )
        if not len(self.sensors.columns):
            return self.data.values
        gains, offsets = self.sensors.gains(point), self.sensors.offsets(point)
        return (self.data.values - self.data.by_sample(offsets)) / self.data.by_sample(gains)

    def point(self, values: Floats) -> Unknowns:
        """These values and the rig as expected, with each unknown state at its first reading or 0,
        and each unknown lag at the first sign of a response."""
        own, data = np.zeros(self.has_own.shape), self.data
        states = self.states_read() if own.size else data.values
        for column, (kind, node) in enumerate(self.own):
            if kind == "initial" and node in data.sensors:
                traces = slice(data.sensors.index(node), data.counts.size, len(data.sensors))
                rows = self.has_own[:, column] & (data.counts.ravel()[traces] > 0)
                own[rows, column] = states[data.bounds[traces][rows]]
            elif kind == "lag":
                own[:, column] = self.has_own[:, column] * onsets(data, states)
        return Unknowns(np.concatenate([values, self.rig.mean]), own)

    def parameters(self, scales: Unknowns) -> Parameters:
        """Within the network's bounds, and held to its calibration in the rig's imperfections."""
        size, exact = self.network.size, self.rig.covariance.diagonal() == 0
        prior = Parameters.flat(scales)
        prior.lower[:size], prior.upper[:size] = self.network.ranges
        prior = prior.with_prior(size + np.arange(len(exact)), self.rig.mean, self.rig.precision())
        return prior.holding(np.append(np.zeros(size, bool), exact), prior.mean)

    def predict(self, point: Unknowns) -> Floats:
        """Every reading. It is NaN from where the model blows up."""
        readings = self.integrator.states(
            point, *self._timing(point), schedule=self._schedule(point)
        )
        self.sensors.read(point, self.data, slice(None), readings[:, None])
        return readings

    def residuals(self, point: Unknowns) -> Floats:
        predicted = self.predict(point)
        return np.subtract(self.data.values, predicted, out=predicted)

    def blocks(
        self,
        point: Unknowns,
        noise: NoiseModel,
        residuals: Floats | None = None,
        most_steps: int = 0,
    ) -> Iterator[Block]:
        """The whitened Jacobian and residuals, in parts. The raw residuals go to `residuals`.

        With `most_steps`, the point is only a trial, and the first part that fails is the last.
        """
        data, (readings, ends), schedule = self.data, self._timing(point), self._schedule(point)
        by_lag = self._slopes_by_lag(point)
        for group, columns in self._parts:
            rows = slice(group.first, group.stop)
            samples = data.samples(rows)
            matrix = np.empty((samples.stop - samples.start, len(columns) + 1))
            rates = self.sensors.rate_columns(first := len(columns) - len(self.sensors.columns))
            self.integrator.solve(
                point,
                readings,
                ends,
                group,
                matrix,
                rate_columns=rates,
                schedule=schedule,
                most_steps=most_steps,
            )
            for column, slopes in enumerate(by_lag, first - len(by_lag)):
                matrix[:, column] = slopes[samples]
            self.sensors.read(point, data, rows, matrix)
            np.subtract(data.values[samples], matrix[:, -1], out=matrix[:, -1])
            if residuals is not None:
                residuals[samples] = matrix[:, -1]
            noise.whiten(data, rows, matrix)
            yield Block(rows, samples, data.counts[rows].sum(axis=1), columns, matrix)
            if most_steps and self.integrator.status[rows][data.ends[rows] > -np.inf].any():
                return

    def linearize(self, noise: NoiseModel, point: Unknowns, most_steps: int = 0) -> NormalEquations:
        residuals = np.empty(len(self.data))
        return NormalEquations.of(
            self.blocks(point, noise, residuals, most_steps), point, residuals
        )

    def minimise(
        self, noise: NoiseModel, point: Unknowns, prior: Parameters, tolerance: Tolerance
    ) -> Solution:
        most_steps = 0

        def linearize(trial: Unknowns) -> NormalEquations:
            nonlocal most_steps
            equations = self.linearize(noise, trial, most_steps)
            if np.isfinite(equations.cost):
                steps = self.integrator.steps[self.data.ends > -np.inf].max(initial=0)
                most_steps = _DEARER * int(steps) + _SPARE_STEPS
            return equations

        return minimise(linearize, point, prior, tolerance)

    def aim(self, allowed: Floats, *, only_tighter: bool = False) -> None:
        """Set the integration for errors of about `allowed`, which broadcasts to the traces."""
        relative = (allowed / np.maximum(self.data.peaks, 1e-300)).min(axis=1)
        self.integrator.aim(relative, self.data.ends > -np.inf, only_tighter=only_tighter)

    def refine(self, point: Unknowns, allowed: Floats) -> tuple[Floats, bool]:
        """Make sure of it. Returns each trace's error, and whether any shot was tightened."""
        allowed = allowed / np.abs(self.sensors.gains(point))
        by_trace = np.broadcast_to(allowed, self.data.counts.shape)
        return self.integrator.refine(point, *self._timing(point), by_trace, self._schedule(point))

    def watch(self, point: Unknowns, limits: Mapping[str, Limit] | None = None) -> "Excursion":
        """Where the model takes the nodes that the sensors can see, up to the last samples."""
        nodes, bounds = self.network.nodes, np.tile([-np.inf, np.inf], (len(self.network.nodes), 1))
        for node, limit in (limits or {}).items():
            bounds[self.network.position[node]] = limit.with_slack()
        ends, schedule = self.data.ends, self._schedule(point)
        extremes, exits = self.integrator.watch(point, self.sensor_nodes, ends, bounds, schedule)
        lows, highs = np.fmin.reduce(extremes[..., 0]), np.fmax.reduce(extremes[..., 1])
        ranges = zip(nodes, lows.tolist(), highs.tolist(), strict=True)
        return Excursion({node: (low, high) for node, low, high in ranges if low <= high}, exits)

    def states(self, point: Unknowns, count: int = 24) -> dict[str, Floats]:
        """By node, its states at so many times through each shot, or more if the shots are few."""
        ends, schedule, nodes = self.data.ends, self._schedule(point), self.network.nodes
        shares = np.linspace(0, 1, max(count, 2000 // len(ends)))
        times = (
            np.maximum(schedule.begins, 0)[:, None] * (1 - shares)
            + np.maximum(ends, 0)[:, None] * shares
        )
        shape = len(ends), len(nodes), len(shares)
        times = np.broadcast_to(times[:, None], shape).flatten()
        bounds = shape[2] * np.arange(shape[0] * shape[1] + 1)
        readings = Readings(np.arange(len(nodes)), bounds, times, np.zeros(shape[:2]))
        found = self.integrator.states(point, readings, ends, schedule=schedule).reshape(shape)
        return {node: found[ends > -np.inf, at].ravel() for at, node in enumerate(nodes)}

    @cached_property
    def _lags(self) -> Lags:
        return Lags(self.network, self.own, self.integrator.schedule)

    def _schedule(self, point: Unknowns) -> Schedule:
        return self._lags.schedule(point.own)

    def _slopes_by_lag(self, point: Unknowns) -> list[Floats]:
        if not len(self._lags.columns):
            return []
        data, states = self.data, partial(self.integrator.states, point, *self._timing(point))
        steps = _LAG_STEP * np.maximum(data.ends, 1e-30) / (data.counts.max(axis=1) + 1)
        now, by_sample = states(schedule=self._schedule(point)), data.by_sample(steps[:, None])
        return [
            (now - states(schedule=s)) / by_sample for s in self._lags.earlier(point.own, steps)
        ]

    def _timing(self, point: Unknowns) -> tuple[Readings, Floats]:
        """When the integrator is to read, and when each shot ends."""
        data, latencies = self.data, self.sensors.latencies(point)
        times, ends = data.times, data.ends
        if latencies is not None:
            # Never sooner, as a short shot would then end before it begins.
            times, ends = times + data.by_sample(latencies), ends + latencies.max(axis=1, initial=0)
        if self.has_own.any() and (latencies is not None or data.apertures.any()):
            # No reading may reach back to before an unknown state.
            is_open = (self.has_own & [kind == "initial" for kind, _ in self.own]).any(axis=1)
            begins = np.where(is_open, self.integrator.schedule.begins, -np.inf)
            times = np.maximum(times, data.by_sample(begins[:, None] + data.apertures / 2))
            ends = np.where(ends > -np.inf, np.maximum(ends, begins + data.apertures.max()), ends)
        return Readings(self.sensor_nodes, data.bounds, times, data.apertures), ends

    @cached_property
    def _parts(self) -> list[tuple[Group, Indices]]:
        """Runs of shots that have samples, each with the columns of its Jacobian."""
        parts, counts = [], self.data.counts.sum(axis=1)
        lags = self._lags.columns + self.network.size + len(self.rig.names)
        for group in self.integrator.groups:
            if longest := counts[group.first : group.stop].max():
                columns = self.integrator.columns(group, self.sensor_nodes)
                columns = np.concatenate([columns, lags, self.sensors.columns])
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
