"""The simulated network, integrated by SciPy's LSODA. The fit uses no part of it."""

import threading
import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from labnet.campaign import Campaign
from labnet.campaign.hardware import NodeImperfections, SensorImperfections, SimulationSection
from labnet.errors import RigError
from labnet.model.shot import Floats

_RELATIVE_ERROR = 1e-13
_ABSOLUTE_ERROR = 1e-15  # as a share of the smallest amplitude
_BLOWN_UP = 1e100
_MOST_STEPS = 100_000  # between two samples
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
