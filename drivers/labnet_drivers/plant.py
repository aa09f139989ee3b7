"""The simulated network, integrated by SciPy's LSODA. The fit uses no part of it."""

import bisect
import threading
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from labnet.campaign import Campaign
from labnet.campaign.hardware import NodeImperfections, SensorImperfections, SimulationSection
from labnet.errors import RigError
from labnet.model.shot import Floats, Mask

_RELATIVE_ERROR = 1e-13
_ABSOLUTE_ERROR = 1e-15  # as a share of the smallest amplitude
_BLOWN_UP = 1e100
_MOST_STEPS = 100_000  # between two samples
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
_SOLVER = threading.Lock()  # older SciPy keeps LSODA's state in globals


class Plant:
    """The true edges and imperfections of a campaign's [simulation]."""

    def __init__(self, campaign: Campaign) -> None:
        truth, network = campaign.truth(), campaign.model
        self.simulation = campaign.simulation or SimulationSection()
        self.nodes = network.nodes
        self.position = at = {node: position for position, node in enumerate(self.nodes)}
        flaws = [self.simulation.nodes.get(node, NodeImperfections()) for node in self.nodes]
        self.gains = np.array([flaw.gain for flaw in flaws])
        self.rails = np.array([flaw.rails or np.inf for flaw in flaws])
        self._biases = np.array([flaw.bias for flaw in flaws])
        self._leaks = [(i, flaw.leak) for i, flaw in enumerate(flaws) if flaw.leak]
        self._railed = [(i, flaw.rails) for i, flaw in enumerate(flaws) if flaw.rails]
        self._edges = [
            (at[edge.tail], at[edge.head], truth[edge.name].scalar(network.parameters))
            for edge in network.edges
        ]
        sizes = [max(map(abs, campaign.amplitude(node))) for node in self.nodes]
        self._absolute_error = _ABSOLUTE_ERROR * min([1.0, *filter(None, sizes)])

    def sensor(self, node: str) -> SensorImperfections:
        return self.simulation.sensors.get(node, SensorImperfections())

    def flow(self, state: Floats, inputs: Floats, times: Floats) -> Floats:
        """The states (times, nodes) at rising times after `state`, under constant inputs."""
        forcing = (self.gains * inputs + self._biases).tolist()
        # LSODA refuses a first step that is lost in rounding.
        grid = np.concatenate([[0.0], np.where(times > 1e-15, times, 0.0)])
        if not grid[-1]:
            return np.tile(state, (len(times), 1))
        with _SOLVER, warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                states = odeint(
                    self._rates,
                    state,
                    grid,
                    args=(forcing,),
                    rtol=_RELATIVE_ERROR,
                    atol=self._absolute_error,
                    mxstep=_MOST_STEPS,
                )
            except ODEintWarning:
                raise _failure("changes too abruptly to integrate") from None
        return states[1:].clip(-self.rails, self.rails) if self._railed else states[1:]

    def _rates(self, state: Floats, _time: float, forcing: list[float]) -> list[float]:
        # Plain floats: on a handful of nodes they are several times faster than arrays.
        x, rates = state.tolist(), forcing.copy()
        for node, rail in self._railed:
            x[node] = max(-rail, min(rail, x[node]))
        for tail, head, function in self._edges:
            try:
                rates[head] += function(x[tail])
            except (ArithmeticError, ValueError):
                raise _failure(
                    f'takes node "{self.nodes[tail]}" to {x[tail]:.3g}, where its edge to '
                    f'"{self.nodes[head]}" is not defined'
                ) from None
            if not abs(rates[head]) < _BLOWN_UP:
                raise _failure(f'blows up at node "{self.nodes[head]}"')
        for node, leak in self._leaks:
            rates[node] -= leak * x[node]
        for node, rail in self._railed:
            if abs(x[node]) == rail and x[node] * rates[node] > 0:
                rates[node] = 0.0
        return rates


def _failure(what: str) -> RigError:
    return RigError(
        f"The simulated network {what}. Lower experiment.amplitude, shorten the shot, give the "
        "node `rails` under [simulation.nodes], or check [simulation.edges]."
    )


@dataclass
class _Span:
    """A stretch of time with constant inputs."""

    start: float
    inputs: Floats
    state: Floats | None  # at its start, once that is known
    held: bool = False  # by the reset line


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
