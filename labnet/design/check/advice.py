"""Advice before the bench: the errors to expect, the best horizon and the best extra sensor."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.coefficients import project
from labnet.campaign.tables import MAX_SECONDS
from labnet.design import design_name
from labnet.design.adaptive import FURTHEST
from labnet.design.balanced.rehearsal import rehearse_balanced
from labnet.design.belief import Belief
from labnet.design.check.assessment import assess
from labnet.design.check.findings import quoted
from labnet.design.check.forecast import (
    add_information,
    counted,
    covariance,
    effects_at,
    information_by_sensor,
    ranges_of,
    rehearse,
    responses,
    variances_of,
)
from labnet.design.excitation import bounds, excited_nodes, excited_span
from labnet.design.learning import information
from labnet.design.noise import AT_NODES, expected_sources, found_sources, white_levels
from labnet.design.paper import short_pass
from labnet.design.safety import horizon_fault, round_down, safe_draws
from labnet.errors import InputError
from labnet.identification.noise_source import NoiseSource
from labnet.identification.result import EdgeFunction, Result
from labnet.model.formulas.algebra import apply, number, substitute
from labnet.model.formulas.expression import Expression
from labnet.model.shot import Floats
from labnet.structure.stages import stages

_MOST_REHEARSALS = 3
_REHEARSAL_BUDGET = 60_000  # shots times unknowns: a few seconds
_DRAWS = (12, 60)  # for each stage, to compare horizons: the least and the most
_ALL_DRAWS = 900
# These bound the memory, whatever the campaign.
_MOST_NODES, _MOST_UNKNOWNS = 300, 1000
_MOST_LEVELS = 500_000  # shots times nodes in a rehearsal; more shots are scaled from so many
_MOST_REHEARSED = 20_000  # shots
_MOST_EFFECTS = 4_000_000  # numbers that are held to weigh shots
_DEEP = 3  # the order of an edge from which balanced shots are worth a rehearsal
_MOST_BALANCED = 3000  # nodes times unknowns, for that rehearsal to take a few seconds
_LONGER = 8  # times the present horizon, for the longest balanced shot
_WORTH_BALANCING = 2.0
_WORTH_CHANGING = 0.85  # of the present error


@dataclass(frozen=True)
class Advice:
    """Each error is the root mean square of some coefficients' standard errors.

    A whole edge counts by its parameters, and a spline by its curve over the amplitude.
    """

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
    sources: tuple[str, ...] = ()  # of noise beside the white one, as assumed
    # With as many balanced shots, where those would help: the error, the longest interval, and
    # the time at the bench as a multiple of this campaign's.
    error_balanced: float | None = None
    interval_balanced: float | None = None
    time_balanced: float | None = None
    scatter_balanced: float | None = None  # of the actuators, if only that forecast assumes any

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "warnings": list(self.warnings), "sources": list(self.sources)}

    def lines(self) -> list[str]:
        """The advice as text, without its warnings."""
        noise = ", ".join(dict.fromkeys(f"{level:.2g}" for level in self.noise.values()))
        width = max(map(len, [*self.forecast, "all edges"]))
        lines = [f"Forecast of the errors, at noise {noise} ({self.noise_source}):"]
        for name, error in [*self.forecast.items(), ("all edges", self.error)]:
            lines.append(f"  {name:<{width}}  {error:.2g}")
        if self.sources:
            lines.append(f"It allows for {'; '.join(self.sources)}.")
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
        if self.error_balanced:
            lines.append(
                f'Balanced shots: as many of them (excitation = "balanced", design = "adaptive", '
                f"interval = {self.interval_balanced:.2g}) would give {self.error_balanced:.2g}, "
                f"which is {self.error / self.error_balanced:,.0f} times less, in "
                f"{self.time_balanced:.2g} times the bench time."
            )
        if self.scatter_balanced:
            lines.append(
                f"That takes the actuators to vary by {100 * self.scatter_balanced:.2g}%, and the "
                "other figures take them as exact. For a fair comparison, state noise.dose."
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
    if len(network.nodes) > _MOST_NODES or network.size > _MOST_UNKNOWNS:
        raise InputError(
            f"A forecast covers up to {_MOST_NODES} nodes and {_MOST_UNKNOWNS:,} unknowns, and "
            f"this network has {len(network.nodes):,} and {network.size:,}. Check a part of it.",
            key="network.edges",
        )
    levels_of_noise, source = _noise(campaign, result, noise)
    campaign = campaign.without_simulation()
    values, warnings = _assumed_values(campaign, result)
    if campaign.calibration.unknown():
        warnings.append('The forecast takes each "?" as known, so the true errors will be larger.')
    sources = expected_sources(campaign, found_sources(campaign, result) if result else ())
    belief = Belief.certain(campaign, campaign.experiment.pulse, values, levels_of_noise, sources)
    shots = sampling.shots * len(stages(network))
    if is_balanced := campaign.experiment.excitation == "balanced":
        fault, rehearsal = None, rehearse_balanced(belief)
        sources = list(rehearsal.outlook.sources)
        hidden = [node for node in network.nodes if node not in network.measured]
        expected = {
            n or "": variances_of(belief, rehearsal.information(n)) for n in (None, *hidden)
        }
    else:
        fault = horizon_fault(belief, _boxes(campaign))
        expected = _mean_variances(belief, shots, fault)
    with_sensor = {node: _error(campaign, each) for node, each in expected.items() if node}
    variances, error = expected[""], _error(campaign, expected[""])
    sensor = min(with_sensor, key=with_sensor.__getitem__, default=None)
    interval, gain = (sampling.interval, 1.0) if is_balanced else _best_interval(belief)
    advice = Advice(
        forecast={edge.name: _rms(variances[counted(network, edge)]) for edge in network.edges},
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
        sources=_in_words(sources),
    )
    return advice if is_balanced else _with_balanced(advice, belief)


def _mean_variances(belief: Belief, shots: int, fault: str | None) -> dict[str, Floats]:
    # The paper's few lucky draws make its error vary from seed to seed; the adaptive one's hardly.
    campaign = belief.campaign
    affordable = min(max(_REHEARSAL_BUDGET // (shots * campaign.model.size), 1), _MOST_REHEARSALS)
    rehearsals = affordable if design_name(campaign) == "paper" else 1
    try:
        outcomes = [_variances(belief, campaign.seed ^ n) for n in range(rehearsals)]
    except InputError as refusal:  # it knew only the stages so far
        raise InputError(fault or str(refusal), key=refusal.key) from None
    return {key: np.mean([each[key] for each in outcomes], axis=0) for key in outcomes[0]}


def _with_balanced(advice: Advice, belief: Belief) -> Advice:
    """With what balanced shots would give, if some edge lies deep and they would give much less."""
    campaign, sampling = belief.campaign, belief.campaign.require_experiment()
    network = campaign.model
    is_deep = max(stage.order for stage in stages(network)) >= _DEEP
    is_affordable = len(network.nodes) * network.size <= _MOST_BALANCED
    if not (is_deep and is_affordable) or campaign.experiment.excitation == "step":
        return advice
    interval = round_down(min(_LONGER * sampling.interval, MAX_SECONDS))
    settings = {"excitation": "balanced", "design": "adaptive", "interval": interval}
    other = campaign.with_settings({f"experiment.{key}": x for key, x in settings.items()})
    try:
        rehearsal = rehearse_balanced(replace(belief, campaign=other))
    except InputError:  # no balanced shot is safe
        return advice
    error = _error(campaign, variances_of(belief, rehearsal.information()))
    if not error < advice.error / _WORTH_BALANCING:
        return advice
    overhead = belief.width + (campaign.reset.hold or 0.0)
    time = (rehearsal.horizons.mean() + overhead) / (sampling.horizon + overhead)
    time = 1.0 if campaign.experiment.max_time else float(time)
    stated, assumed = (
        max((source.size for source in sources if source.kind == "dose"), default=None)
        for sources in (belief.sources, rehearsal.outlook.sources)
    )
    return replace(
        advice,
        error_balanced=error,
        interval_balanced=interval,
        time_balanced=time,
        scatter_balanced=None if stated else assumed,
    )


def _in_words(sources: Sequence[NoiseSource]) -> tuple[str, ...]:
    """The largest of each kind, which stands for the others."""
    said = []
    for kind in dict.fromkeys(source.kind for source in sources):
        alike = [source for source in sources if source.kind == kind]
        more = f" and at most that at {len(alike) - 1} more" * (len(alike) > 1)
        said.append(f"{max(alike, key=lambda source: source.size)}{more}")
    return tuple(said)


def _shots_to_target(campaign: Campaign, variance_of_one_shot: float) -> int | None:
    """However loose the target, every stage needs its first pass."""
    if not (target := campaign.experiment.target):
        return None
    return max(math.ceil(variance_of_one_shot / target**2), sum(short_pass(campaign)))


def _assumed_values(campaign: Campaign, result: Result | None) -> tuple[Floats, list[str]]:
    network, edges = campaign.model, campaign.guess()
    if result and result.network.labels == network.labels and not network.splines:  # knots differ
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
    return values, [] if exact or network.splines else [inexact]


def _function(edge: EdgeFunction) -> Expression:
    """An identified edge as one expression, with the parameters' values written in."""
    network, values = edge.result.network, edge.result.values
    total, weights = number(0), values[network.slices[edge.edge.name]].tolist()
    for term, weight in zip(edge.edge.terms, weights, strict=True):
        total = apply("add", total, apply("multiply", number(weight), term.formula))
    numbers = {name: number(value) for name, value in network.parameters_in(values).items()}
    return Expression(str(edge), substitute(total, numbers))


def _noise(
    campaign: Campaign, result: Result | None, given: float | None
) -> tuple[dict[str, float], str]:
    """The noise of a sensor on each node, and where that figure comes from."""
    nodes = campaign.model.nodes
    if given is not None:
        if not 0 < given < math.inf:
            raise InputError(f"The noise must be a positive number, not {given}.")
        return dict.fromkeys(nodes, given), "as given"
    white = white_levels(result) if result else {}
    if found := {node: x for node, x in white.items() if x > 0}:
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
    asked = campaign.require_experiment().shots
    affordable = min(_MOST_LEVELS // len(network.nodes), _MOST_REHEARSED) // len(stages(network))
    shots = min(asked, max(affordable, *short_pass(campaign)))
    smaller = campaign.with_settings({"seed": seed, "experiment.shots": shots})
    levels = rehearse(replace(belief, campaign=smaller))
    known = _information(belief, levels)

    def variances(more: Floats | float) -> Floats:
        return variances_of(belief, asked / shots * (known + more))

    hidden = [node for node in network.nodes if node not in network.measured]
    extras: Iterable[tuple[str, Floats]] = (
        information_by_sensor(belief, levels, hidden) if hidden else ()
    )
    if _is_shared(belief):
        extras = ((node, _information(belief, levels, node) - known) for node in hidden)
    return {"": variances(0.0)} | {node: variances(more) for node, more in extras}


def _is_shared(belief: Belief) -> bool:
    """Whether the sensors see the same scatter, so that what they learn does not simply add up."""
    return any(source.kind in AT_NODES for source in belief.sources)


def _information(belief: Belief, levels: Floats, *extra: str) -> Floats:
    if _is_shared(belief):
        return information(belief, levels, (*belief.campaign.model.measured, *extra)).sum(axis=0)
    known = np.zeros((len(belief.values),) * 2)
    for _, part in information_by_sensor(belief, levels, belief.campaign.model.measured):
        known += part
    return known


def _error(campaign: Campaign, variances: Floats) -> float:
    network = campaign.model
    return _rms(variances[np.unique(np.concatenate([counted(network, e) for e in network.edges]))])


def _rms(variances: Floats) -> float:
    return math.sqrt(variances.sum() / max(len(variances), 1))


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
    # A network that rings on always tells more in a longer shot, until the samples lose its phase.
    longest = 24 if campaign.model.is_acyclic else 5
    for direction in (1, -1):
        while -24 < best + direction <= longest and cost(best + direction) < _WORTH_CHANGING * cost(
            best
        ):
            best += direction
    return interval(best), errors[best] / errors[0] if best else 1.0


def _quick_error(belief: Belief) -> tuple[float, bool]:
    """A figure in proportion to the design's error, and whether the horizon suits the ranges."""
    campaign, network = belief.campaign, belief.campaign.model
    boxes, random = _boxes(campaign), np.random.default_rng(0)
    draws = int(np.clip(_ALL_DRAWS // len(boxes), *_DRAWS))
    levels = np.vstack([safe_draws(belief, box, draws, random) for box in boxes])
    # With no limit a longer horizon always looks better, but takes real nodes to their rails.
    parts = np.array_split(levels, 1 + levels.size * len(belief.times) // _MOST_EFFECTS)
    peaks = np.vstack(
        [np.abs(belief.states(part, network.nodes, belief.times)).max(axis=2) for part in parts]
    )
    rails = [
        math.inf if node in belief.limits else FURTHEST * np.abs(excited_span(campaign, node)).max()
        for node in network.nodes
    ]
    suits = np.sum((peaks <= rails).all(axis=1)) >= 0.95 * draws * len(boxes)
    known = _information(belief, levels)
    if design_name(campaign) == "adaptive" and len(levels):
        known = _reweighted(belief, levels, known)
    error = _error(campaign, variances_of(belief, known))
    return error, bool(suits) and not horizon_fault(belief, boxes)


def _reweighted(belief: Belief, levels: Floats, known: Floats) -> Floats:
    """The information if the best of the shots were repeated: a stand-in for adaptive choice."""
    parts, held = [], 0
    for sensor, shots in responses(belief, levels, belief.campaign.model.measured).items():
        for columns, effects in effects_at(belief, levels[shots], sensor):
            parts.append((shots[: len(effects)], columns, effects))
            shots, held = shots[len(effects) :], held + effects.size
            if held > _MOST_EFFECTS:
                return known
    weights = np.ones(len(levels))
    for _ in range(8):
        spread, worth = covariance(belief.campaign, known), np.zeros(len(levels))
        for shots, columns, effects in parts:
            root = np.transpose(
                np.linalg.qr(spread[:, columns], "r")
            )  # spread[columns], made square
            worth[shots] += np.sum((effects @ root) ** 2, axis=(1, 2))
        weights *= np.sqrt(worth) + 1e-100
        weights /= weights.mean()
        known = np.zeros_like(known)
        for shots, columns, effects in parts:
            add_information(known, columns, effects * np.sqrt(weights[shots])[:, None, None])
    return known
