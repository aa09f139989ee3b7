"""A history of the simulated plant under changing inputs, and what sensors read of it."""

import bisect
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from labnet.campaign.hardware import SensorImperfections
from labnet.errors import RigError
from labnet.model.shot import Floats, Mask
from labnet_drivers.simulation.plant import Plant
from labnet_drivers.simulation.scatter import Scatter

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)

# A board reads one sample at a time, and starting the solver costs more than its steps. So the
# solver runs ahead, and a Chebyshev series serves the next readings wherever it has converged.
_READINGS_AHEAD = 32
_SECONDS_AHEAD = 1.0
_SERIES_ERROR = 1e-11
_DEGREES = np.arange(17)
_NODES = np.polynomial.chebyshev.chebpts2(len(_DEGREES))
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _DEGREES[-1]))


@dataclass(frozen=True)
class _Forecast:
    start: float
    end: float
    series: Floats | None  # None: no series fits this stretch

    def at(self, time: float) -> Floats | None:
        if self.series is None or not self.start <= time <= self.end:
            return None
        angle = math.acos(2 * (time - self.start) / (self.end - self.start) - 1)
        return np.cos(angle * _DEGREES) @ self.series


_NO_FORECAST = _Forecast(0.0, -math.inf, None)


@dataclass
class _Span:
    """A stretch of time with constant inputs."""

    start: float
    inputs: Floats
    state: Floats | None  # at its start, once that is known
    held: bool = False  # by the reset line
    forecast: _Forecast = _NO_FORECAST
    jump: Floats | float = 0.0  # of the state, at its start


class Motion:
    """One history of the plant: changes come in time order, and states are found when asked for."""

    def __init__(
        self, plant: Plant, state: Floats | None = None, scatter: Scatter | None = None
    ) -> None:
        """Start at time 0, from rest or from impulses of `state`. Before then it is at rest."""
        self._plant, self.scatter = plant, scatter
        self._zeros = np.zeros(len(plant.nodes))
        self._commanded = self._zeros
        start = min(0.0, float(scatter.delays.min())) if scatter else 0.0
        self._spans = [_Span(start, self._zeros, self._zeros)]
        # Lets single readings carry on from the last.
        self._latest: tuple[_Span | None, float, Floats] = (None, start, self._zeros)
        if scatter:
            self._add(0.0, scatter.residues)
        for node in np.flatnonzero(self._zeros if state is None else state):
            assert state is not None
            time, amount = self._received(0.0, int(node), state[node])
            self._add(time, amount * np.eye(len(state))[node])

    def drive(self, time: float, inputs: Floats) -> None:
        """Hold these commanded inputs from `time` on."""
        for node in np.flatnonzero(inputs != self._commanded):
            when, level = self._received(time, int(node), inputs[node])
            for span in self._spans[self._split(when) :]:
                span.inputs = span.inputs.copy()
                span.inputs[node] = level
        self._commanded = inputs

    def hold(self, time: float, held: bool) -> None:
        """Keep every node at zero from `time` on, or let go."""
        if held == self._spans[-1].held:
            return
        if held:  # an instrument may still ask about the last shot, but about none before it
            resets = [i for i, span in enumerate(self._spans) if span.held]
            del self._spans[: resets[-1] if resets else 0]
        time = max(time, self._spans[-1].start)  # an input that comes late may be still to end
        left = self.scatter.residues if self.scatter and not held else self._zeros
        self._spans.append(_Span(time, self._spans[-1].inputs, left, held))

    def states(self, times: Floats) -> Floats:
        """The states (times, nodes), at times in any order."""
        if len(times) == 1 and times[0] >= self._spans[-1].start:
            return self._present(float(times[0]))[None]
        states = np.zeros((len(times), len(self._zeros)))
        order = np.argsort(times)
        rising = times[order]
        done = int(np.searchsorted(rising, self._spans[0].start))
        while done < len(times):
            at = bisect.bisect_right(self._spans, rising[done], key=lambda span: span.start) - 1
            end = self._spans[at + 1].start if at + 1 < len(self._spans) else np.inf
            upto = int(np.searchsorted(rising, end))
            states[order[done:upto]] = self._within(at, rising[done:upto])
            done = upto
        return states

    def read(
        self,
        node: str | None,
        sensor: SensorImperfections,
        times: Floats,
        random: np.random.Generator,
        aperture: float = 0.0,
    ) -> tuple[Floats, Mask]:
        """What a sensor on `node` (None: on ground) reads, and which readings are clipped."""
        times = times + sensor.latency
        if node is None:
            x = np.zeros(len(times))
        elif aperture:
            points = times[:, None] + aperture / 2 * _GAUSS_POINTS
            x = self.states(points.ravel())[:, self._plant.position[node]]
            x = x.reshape(points.shape) @ _GAUSS_WEIGHTS / 2
        else:
            x = self.states(times)[:, self._plant.position[node]]
        values = sensor.gain * x + sensor.offset
        values += random.normal(0.0, self._plant.simulation.noise, len(times))
        if self.scatter:
            values += self.scatter.at_sensor(node, sensor, times, sensor.gain * x, aperture)
        if sensor.range is None:
            return values, np.zeros(len(times), dtype=bool)
        if sensor.bits:
            step = sensor.range / 2 ** (sensor.bits - 1)
            values = np.round(values / step) * step
        return values.clip(-sensor.range, sensor.range), np.abs(values) >= sensor.range

    def _received(self, time: float, node: int, amount: float) -> tuple[float, float]:
        """When a command reaches the node, and as how much."""
        if not self.scatter:
            return time, amount
        return time + self.scatter.delays[node], amount and amount * self.scatter.dose(node)

    def _add(self, time: float, jump: Floats) -> None:
        if not jump.any():
            return
        at = self._split(time)
        self._spans[at].jump = self._spans[at].jump + jump
        if not at:
            self._spans[0].state = self._railed(self._zeros + self._spans[0].jump)

    def _split(self, time: float) -> int:
        """The span that starts at `time`, made if need be. What was known from then on is void."""
        spans = self._spans
        resets = [i for i in range(1, len(spans)) if spans[i].held != spans[i - 1].held]
        # An input that comes early cannot come before the last change of the reset line.
        time = max(time, spans[resets[-1] if resets else 0].start)
        at = bisect.bisect_right(spans, time, key=lambda span: span.start) - 1
        if spans[at].start < time:
            at += 1
            spans.insert(at, _Span(time, spans[at - 1].inputs, None, spans[at - 1].held))
        for position, span in enumerate(spans[at:], at):
            span.forecast = _NO_FORECAST
            if span.held:
                span.state = self._zeros
            elif position and position not in resets:
                span.state = None
        if any(self._latest[0] is span for span in spans[at:]):
            self._latest = (None, time, self._zeros)
        return at

    def _railed(self, state: Floats) -> Floats:
        return state.clip(-self._plant.rails, self._plant.rails)

    def _present(self, time: float) -> Floats:
        span, (latest, before, _) = self._spans[-1], self._latest
        state = span.forecast.at(time)
        if state is not None:
            self._latest = (span, time, state)
            return state
        state = self._within(len(self._spans) - 1, np.array([time]))[0]
        ahead = _READINGS_AHEAD * (time - before)
        smooth = not (span.held or (self.scatter and self.scatter.is_shaken))
        if latest is span and smooth and time > span.forecast.end and ahead > 0:
            span.forecast = self._forecast(span, time, state, min(ahead, _SECONDS_AHEAD))
        return state

    def _forecast(self, span: _Span, time: float, state: Floats, ahead: float) -> _Forecast:
        with suppress(RigError):  # the shot may well end before the plant fails
            series = _TO_SERIES @ self._plant.flow(state, span.inputs, ahead * (_NODES + 1) / 2)
            sizes = np.abs(series)
            if (sizes[-3:] <= _SERIES_ERROR * sizes.max(axis=0)).all():
                return _Forecast(time, time + ahead, series)
        return _Forecast(time, time + ahead, None)

    def _within(self, at: int, times: Floats) -> Floats:
        known = at
        while self._spans[known].state is None:
            known -= 1
        for earlier in range(known, at):
            following = self._spans[earlier + 1]
            state = self._follow(self._spans[earlier], np.array([following.start]))[0]
            following.state = self._railed(state + following.jump)
        return self._follow(self._spans[at], times)

    def _follow(self, span: _Span, times: Floats) -> Floats:
        if span.held:
            return np.zeros((len(times), len(self._zeros)))
        latest, start, state = self._latest
        if latest is not span or start > times[0]:
            assert span.state is not None
            start, state = span.start, span.state
        states = self._flow(start, state, span.inputs, times)
        self._latest = (span, float(times[-1]), states[-1])
        return states

    def _flow(self, start: float, state: Floats, inputs: Floats, times: Floats) -> Floats:
        if not (self.scatter and self.scatter.is_shaken):
            return self._plant.flow(state, inputs, times - start)
        states, done = np.empty((len(times), len(state))), 0
        for end, noise in self.scatter.shaking(start, float(times[-1])):
            upto = max(done, int(np.searchsorted(times, end, side="right")))
            found = self._plant.flow(state, inputs, np.append(times[done:upto], end) - start, noise)
            states[done:upto], state, start, done = found[:-1], found[-1], end, upto
        return states
