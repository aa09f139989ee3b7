"""Advice before the bench: the errors to expect, the best horizon and the best extra sensor."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.coefficients import project
from labnet.design.adaptive import FURTHEST
from labnet.design.belief import Belief
from labnet.design.check.assessment import assess
from labnet.design.check.findings import quoted
from labnet.design.check.forecast import covariance, ranges_of, rehearse
from labnet.design.excitation import bounds, excited_nodes, excited_span
from labnet.design.learning import information
from labnet.design.paper import short_pass
from labnet.design.safety import horizon_fault, round_down, safe_draws
from labnet.errors import InputError
from labnet.identification.result import EdgeFunction, Result
from labnet.model.formulas.algebra import Formula, apply, in_order, number
from labnet.model.formulas.expression import Expression
from labnet.model.shot import Floats
from labnet.structure.stages import stages

_MOST_REHEARSALS = 3
_REHEARSAL_BUDGET = 60_000  # shots times unknowns: a few seconds
_DRAWS = 60  # for each stage, to compare horizons
_WORTH_CHANGING = 0.85  # of the present error


@dataclass(frozen=True)
class Advice:
    """Each error is the root mean square of some coefficients' standard errors."""

    forecast: Mapping[str, float]  # by edge
    error: float  # over all the edges
    noise: Mapping[str, float]  # as assumed, by measured node
    noise_source: str
    horizon: float  # the recommended one, at the same number of samples
    interval: float
    error_at_horizon: float
    sensor: str | None  # None if every node is measured
    error_with_sensor: float | None
    shots_to_target: int | None
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "warnings": list(self.warnings)}

    def lines(self) -> list[str]:
        """The advice as text, without its warnings."""
        noise = ", ".join(dict.fromkeys(f"{level:.2g}" for level in self.noise.values()))
        width = max(map(len, [*self.forecast, "all edges"]))
        lines = [f"Forecast of the coefficients' errors, at noise {noise} ({self.noise_source}):"]
        for name, error in [*self.forecast.items(), ("all edges", self.error)]:
            lines.append(f"  {name:<{width}}  {error:.2g}")
        if self.error_at_horizon == self.error:
            lines.append(f"Horizon: keep {self.horizon:.3g} s.")
        else:
            lines.append(
                f"Horizon: {self.horizon:.3g} s (experiment.interval = {self.interval:.2g}) would "
                f"give {self.error_at_horizon:.2g}."
            )
        if self.sensor is not None:
            lines.append(
                f'Extra sensor: one on node "{self.sensor}" would help most, and give '
                f"{self.error_with_sensor:.2g}."
            )
        if self.shots_to_target:
            lines.append(f"Target: reaching it takes about {self.shots_to_target} shots in all.")
        return lines


def advise(
    campaign: Campaign, result: Result | None = None, *, noise: float | None = None
) -> Advice:
    """Rehearse the campaign on an earlier result, or else on its [network.guess]."""
    assess(campaign).require()
    sampling, network = campaign.require_experiment(), campaign.model
    levels_of_noise, source = _noise(campaign, result, noise)
    campaign = campaign.without_simulation()
    values, warnings = _assumed_values(campaign, result)
    belief = Belief.certain(campaign, campaign.experiment.pulse, values, levels_of_noise)
    fault = horizon_fault(belief, _boxes(campaign))
    # The paper's few lucky draws make its error vary from seed to seed; the adaptive one's hardly.
    shots = sampling.shots * len(stages(network))
    affordable = min(max(_REHEARSAL_BUDGET // (shots * network.size), 1), _MOST_REHEARSALS)
    rehearsals = affordable if campaign.experiment.design == "paper" else 1
    try:
        outcomes = [_variances(belief, campaign.seed ^ n) for n in range(rehearsals)]
    except InputError as refusal:  # it knew only the stages so far
        raise InputError(fault or str(refusal), key=refusal.key) from None
    expected = {key: np.mean([each[key] for each in outcomes], axis=0) for key in outcomes[0]}
    with_sensor = {node: _error(campaign, each) for node, each in expected.items() if node}
    variances, error = expected[""], _error(campaign, expected[""])
    sensor = min(with_sensor, key=with_sensor.__getitem__, default=None)
    interval, gain = _best_interval(belief)
    return Advice(
        forecast={edge: math.sqrt(variances[at].mean()) for edge, at in network.slices.items()},
        error=error,
        noise={node: levels_of_noise[node] for node in network.measured},
        noise_source=source,
        horizon=interval * (sampling.samples - 1),
        interval=interval,
        error_at_horizon=error * gain,
        sensor=sensor,
        error_with_sensor=None if sensor is None else with_sensor[sensor],
        shots_to_target=_shots_to_target(campaign, shots * variances.max()),
        warnings=(*warnings, fault) if fault else tuple(warnings),
    )


def _shots_to_target(campaign: Campaign, variance_of_one_shot: float) -> int | None:
    """However loose the target, every stage needs its first pass."""
    if not (target := campaign.experiment.target):
        return None
    return max(math.ceil(variance_of_one_shot / target**2), sum(short_pass(campaign)))


def _assumed_values(campaign: Campaign, result: Result | None) -> tuple[Floats, list[str]]:
    network, edges = campaign.model, campaign.guess()
    if result and result.network.labels == network.labels:
        return result.values, []
    if result:  # of other dictionaries or another graph: take the edges that the two share
        edges |= {name: _function(edge) for name, edge in result.edges.items()}
    if missing := [name for name in network.slices if name not in edges]:
        raise InputError(
            f"A forecast needs a rough function for every edge. Add {quoted(missing)} under "
            f'[network.guess], as in "{missing[0]}" = "-2*x", or give an earlier run.',
            key="network.guess",
        )
    values, exact = project(campaign, {name: edges[name] for name in network.slices})
    inexact = "The dictionaries cannot express every assumed edge: the forecast uses the nearest."
    return values, [] if exact else [inexact]


def _function(edge: EdgeFunction) -> Expression:
    """An identified edge as one expression, with the parameters' values written in."""
    parameters = edge.result.network.parameters_in(edge.result.values)
    total = number(0)
    for term, found in zip(edge.edge.terms, edge.terms.values(), strict=True):
        total = apply("add", total, apply("multiply", number(found.value), term.formula))
    built: dict[Formula, Formula] = {}
    for part in in_order([total]):
        leaf = number(parameters[part.name]) if part.name in parameters else part
        built[part] = (
            apply(part.operation, *map(built.__getitem__, part.arguments))
            if part.arguments
            else leaf
        )
    return Expression(str(edge), built[total])


def _noise(
    campaign: Campaign, result: Result | None, given: float | None
) -> tuple[dict[str, float], str]:
    """The noise of a sensor on each node, and where that figure comes from."""
    nodes = campaign.model.nodes
    if given is not None:
        if not 0 < given < math.inf:
            raise InputError(f"The noise must be a positive number, not {given}.")
        return dict.fromkeys(nodes, given), "as given"
    if found := {node: x for node, x in (result.noise if result else {}).items() if x > 0}:
        usual = float(np.median(list(found.values())))
        return {node: found.get(node, usual) for node in nodes}, "as in the earlier run"
    if campaign.simulation and campaign.simulation.noise:
        return dict.fromkeys(nodes, campaign.simulation.noise), "that of the simulated sensors"
    spans = {node: 1e-3 * float(np.abs(excited_span(campaign, node)).max()) for node in nodes}
    return spans, "assumed: the errors are in proportion to it"


def _boxes(campaign: Campaign) -> list[Floats]:
    network, ranges = campaign.model, ranges_of(campaign)
    return [bounds(network, ranges, excited_nodes(network, s, ranges)) for s in stages(network)]


def _variances(belief: Belief, seed: int) -> dict[str, Floats]:
    """Of the unknowns after one rehearsal, by the node with an extra sensor; by "" with none."""
    campaign, network = belief.campaign, belief.campaign.model
    levels = rehearse(replace(belief, campaign=campaign.with_settings({"seed": seed})))
    extras = dict(zip(network.nodes, information(belief, levels, network.nodes), strict=True))
    known = np.sum([extras.pop(node) for node in network.measured], axis=0)
    return {node: np.diag(covariance(campaign, known + x)) for node, x in {"": 0, **extras}.items()}


def _error(campaign: Campaign, variances: Floats) -> float:
    return math.sqrt(variances[: campaign.model.coefficient_count].mean())


def _best_interval(belief: Belief) -> tuple[float, float]:
    """The interval to recommend, and the factor by which it changes the error."""
    campaign = belief.campaign
    present = campaign.require_experiment().interval
    errors: dict[int, float] = {}
    suits: dict[int, bool] = {}

    def interval(step: int) -> float:
        return round_down(present * 1.5**step) if step else present

    def cost(step: int) -> float:
        if step not in errors:
            other = campaign.with_settings({"experiment.interval": interval(step)})
            errors[step], suits[step] = _quick_error(replace(belief, campaign=other))
        return errors[step] if suits[step] or (step == 0 and not belief.limits) else math.inf

    best = next((step for step in range(0, -24, -1) if cost(step) < math.inf), 0)
    for direction in (1, -1):
        while abs(best) < 24 and cost(best + direction) < _WORTH_CHANGING * cost(best):
            best += direction
    return interval(best), errors[best] / errors[0] if best else 1.0


def _quick_error(belief: Belief) -> tuple[float, bool]:
    """A figure in proportion to the design's error, and whether the horizon suits the ranges."""
    campaign, network = belief.campaign, belief.campaign.model
    boxes, random = _boxes(campaign), np.random.default_rng(0)
    levels = np.vstack([safe_draws(belief, box, _DRAWS, random) for box in boxes])
    # With no limit a longer horizon always looks better, but takes real nodes to their rails.
    peaks = np.abs(belief.states(levels, network.nodes, belief.times)).max(axis=2)
    rails = [
        math.inf if node in belief.limits else FURTHEST * np.abs(excited_span(campaign, node)).max()
        for node in network.nodes
    ]
    suits = np.sum((peaks <= rails).all(axis=1)) >= 0.95 * _DRAWS * len(boxes)
    known = information(belief, levels, network.measured).sum(axis=0)
    if campaign.experiment.design == "adaptive" and len(levels):
        known = _reweighted(belief, levels, known)
    error = _error(campaign, np.diag(covariance(campaign, known)))
    return error, bool(suits) and not horizon_fault(belief, boxes)


def _reweighted(belief: Belief, levels: Floats, known: Floats) -> Floats:
    """The information if the best of the shots were repeated: a stand-in for adaptive choice."""
    sensors = belief.campaign.model.measured
    effects = np.concatenate(list(belief.effects(levels, sensors)))
    weights = np.ones(len(levels))
    for _ in range(8):
        worth = np.sum((effects @ covariance(belief.campaign, known)) ** 2, axis=(1, 2, 3))
        weights *= np.sqrt(worth) + 1e-100
        weights /= weights.mean()
        rows = (effects * np.sqrt(weights)[:, None, None, None]).reshape(-1, len(known))
        known = rows.T @ rows
    return known
