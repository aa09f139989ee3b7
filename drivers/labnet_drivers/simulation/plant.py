"""The simulated network, integrated by SciPy's LSODA. The fit uses no part of it."""

import threading
import warnings
from operator import itemgetter

import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from labnet.campaign import Campaign
from labnet.campaign.hardware import NodeImperfections, SensorImperfections, SimulationSection
from labnet.errors import RigError
from labnet.model.formulas.algebra import scalar_function
from labnet.model.shot import Floats
from labnet_drivers.simulation.roots import rounded_roots

_RELATIVE_ERROR = 1e-13
_ABSOLUTE_ERROR = 1e-15  # as a share of the smallest amplitude
_BLOWN_UP = 1e100
_MOST_STEPS = 100_000  # between two samples
_MOST_SWITCHES = 1000
_NOISE_STEPS = 2  # of the process noise, between two samples
# As shares of a rail. They keep rounding from switching a node back and forth.
_PAST_RAIL, _LEAST_PULL = 1e-11, 1e-7
_ABRUPT = "changes too abruptly to integrate"
_SOLVER = threading.Lock()  # older SciPy keeps LSODA's state in globals


class _AtRail(Exception):
    pass


class Plant:
    """The true edges and imperfections of a campaign's [simulation]."""

    def __init__(self, campaign: Campaign) -> None:
        truth, network = campaign.truth(), campaign.model
        self.simulation = campaign.simulation or SimulationSection()
        self.nodes = network.nodes
        self.position = at = {node: position for position, node in enumerate(self.nodes)}
        flaws = [self.simulation.nodes.get(node, NodeImperfections()) for node in self.nodes]
        self.flaws = flaws
        self.noise_step = (campaign.experiment.interval or 1.0) / _NOISE_STEPS
        self.gains = np.array([flaw.gain for flaw in flaws])
        self.rails = np.array([flaw.rails or np.inf for flaw in flaws])
        self._biases = np.array([flaw.bias for flaw in flaws])
        self._leaks = [(i, flaw.leak) for i, flaw in enumerate(flaws) if flaw.leak]
        self._railed = [(i, flaw.rails) for i, flaw in enumerate(flaws) if flaw.rails]
        sizes = [max(map(abs, campaign.amplitude(node))) for node in self.nodes]
        self._edges = []
        for edge in network.edges:
            function = truth[edge.name]
            nodes = {"x": edge.tail, **function.others}
            states = {name: itemgetter(at[node]) for name, node in nodes.items()}
            formula = rounded_roots(function.formula, min(filter(None, sizes), default=1.0))
            flow = scalar_function(formula, network.parameters, states)
            self._edges.append((at[edge.tail], at[edge.head], flow, edge.is_flow))
        smallest = min([1.0, *filter(None, sizes)])
        self._tolerances = {"rtol": _RELATIVE_ERROR, "atol": _ABSOLUTE_ERROR * smallest}

    def sensor(self, node: str) -> SensorImperfections:
        return self.simulation.sensors.get(node, SensorImperfections())

    def flow(
        self, state: Floats, inputs: Floats, times: Floats, noise: Floats | float = 0.0
    ) -> Floats:
        """The states (times, nodes) at rising times after `state`, under constant inputs."""
        forcing = (self.gains * inputs + self._biases + noise).tolist()
        # LSODA refuses a first step that is lost in rounding.
        grid = np.concatenate([[0.0], np.where(times > 1e-15, times, 0.0)])
        if not grid[-1]:
            return np.tile(state, (len(times), 1))
        with _SOLVER, warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                return self._flow_freely(state, forcing, grid)[1:]
            except _AtRail:
                return self._flow_along_rails(state, forcing, grid[1:])
            except ODEintWarning:
                raise _failure(_ABRUPT) from None

    def _flow_freely(self, state: Floats, forcing: list[float], grid: Floats) -> Floats:
        def rates(state: Floats, _time: float) -> list[float]:
            # Plain floats: on a handful of nodes they are several times faster than arrays.
            x = state.tolist()
            for node, rail in self._railed:
                if abs(x[node]) > rail:
                    raise _AtRail
            return self._rates(x, forcing)

        states = odeint(rates, state, grid, tcrit=grid[-1:], mxstep=_MOST_STEPS, **self._tolerances)
        if self._railed and (np.abs(states) > self.rails).any():
            raise _AtRail
        return states

    def _flow_along_rails(self, state: Floats, forcing: list[float], times: Floats) -> Floats:
        """A rate jumps at a rail, so integrate from each meeting or parting to the next."""
        pinned = np.zeros(len(state), dtype=bool)

        def unpinned_rates(x: Floats) -> Floats:
            return np.array(self._rates(x.clip(-self.rails, self.rails).tolist(), forcing))

        def switch(_time: float, x: Floats) -> float:
            """Falls through zero just after a node meets its rail, or is pulled off it."""
            push = np.sign(x) * unpinned_rates(x) / self.rails
            room = 1 - np.abs(x) / self.rails
            return np.where(pinned, push * times[-1] + _LEAST_PULL, room + _PAST_RAIL).min()

        switch.terminal = True  # type: ignore[attr-defined]
        states, start = np.empty((len(times), len(state))), 0.0
        for _ in range(_MOST_SWITCHES):
            state = state.clip(-self.rails, self.rails)
            pinned[:] = (np.abs(state) == self.rails) & (state * unpinned_rates(state) > 0)
            stretch = solve_ivp(
                lambda _, x: np.where(pinned, 0.0, unpinned_rates(x)),
                (start, times[-1]),
                state,
                method="LSODA",
                events=switch,
                dense_output=True,
                max_step=times[-1] / 32,  # or a smooth peak could pass the rail within one step
                **self._tolerances,
            )
            if not stretch.success:
                break
            if (within := (start <= times) & (times <= stretch.t[-1])).any():
                states[within] = stretch.sol(times[within]).T
            start, state = stretch.t[-1], stretch.y[:, -1]
            if start >= times[-1]:
                return states.clip(-self.rails, self.rails)
        raise _failure(_ABRUPT)

    def _rates(self, x: list[float], forcing: list[float]) -> list[float]:
        rates = forcing.copy()
        for tail, head, function, is_flow in self._edges:
            try:
                rates[head] += (flow := function(x))
                rates[tail] -= flow * is_flow
            except (ArithmeticError, ValueError):
                raise _failure(
                    f'takes node "{self.nodes[tail]}" to {x[tail]:.3g}, where its edge to '
                    f'"{self.nodes[head]}" is not defined'
                ) from None
            if not abs(rates[head]) < _BLOWN_UP:
                raise _failure(f'blows up at node "{self.nodes[head]}"')
        for node, leak in self._leaks:
            rates[node] -= leak * x[node]
        return rates


def _failure(what: str) -> RigError:
    return RigError(
        f"The simulated network {what}. Lower experiment.amplitude, shorten the shot, give the "
        "node `rails` under [simulation.nodes], or check [simulation.edges]."
    )
