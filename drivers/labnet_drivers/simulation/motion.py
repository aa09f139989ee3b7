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


@dataclass
class _Span:
    """A stretch of time with constant inputs."""

    start: float
    inputs: Floats
    state: Floats | None  # at its start, once that is known
    held: bool = False  # by the reset line
    forecast: _Forecast = _Forecast(0.0, -math.inf, None)


class Motion:
    """One history of the plant: changes come in time order, and states are found when asked for."""

    def __init__(self, plant: Plant, state: Floats | None = None) -> None:
        """Start at time 0, from rest or from `state`. Before then the plant is at rest."""
        self._plant = plant
        self._zeros = np.zeros(len(plant.nodes))
        first = self._zeros if state is None else state.clip(-plant.rails, plant.rails)
        self._spans = [_Span(0.0, self._zeros, first)]
        self._latest = (self._spans[0], 0.0, first)  # lets single readings carry on from the last

    def drive(self, time: float, inputs: Floats) -> None:
        """Hold these commanded inputs from `time` on."""
        held = self._spans[-1].held
        self._spans.append(_Span(time, inputs, self._zeros if held else None, held))

    def hold(self, time: float, held: bool) -> None:
        """Keep every node at zero from `time` on, or let go."""
        if held == self._spans[-1].held:
            return
        if held:  # an instrument may still ask about the last shot, but about none before it
            resets = [i for i, span in enumerate(self._spans) if span.held]
            del self._spans[: resets[-1] if resets else 0]
        self._spans.append(_Span(time, self._spans[-1].inputs, self._zeros, held))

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
        if sensor.range is None:
            return values, np.zeros(len(times), dtype=bool)
        if sensor.bits:
            step = sensor.range / 2 ** (sensor.bits - 1)
            values = np.round(values / step) * step
        return values.clip(-sensor.range, sensor.range), np.abs(values) >= sensor.range

    def _present(self, time: float) -> Floats:
        span, (latest, before, _) = self._spans[-1], self._latest
        state = span.forecast.at(time)
        if state is not None:
            self._latest = (span, time, state)
            return state
        state = self._within(len(self._spans) - 1, np.array([time]))[0]
        ahead = _READINGS_AHEAD * (time - before)
        if latest is span and not span.held and time > span.forecast.end and ahead > 0:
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
            following.state = self._follow(self._spans[earlier], np.array([following.start]))[0]
        return self._follow(self._spans[at], times)

    def _follow(self, span: _Span, times: Floats) -> Floats:
        if span.held:
            return np.zeros((len(times), len(self._zeros)))
        latest, start, state = self._latest
        if latest is not span or start > times[0]:
            assert span.state is not None
            start, state = span.start, span.state
        states = self._plant.flow(state, span.inputs, times - start)
        self._latest = (span, float(times[-1]), states[-1])
        return states
