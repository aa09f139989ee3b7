"""Whether a campaign can succeed, and how long it takes. Nothing here touches a device."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from labnet.campaign import Campaign
from labnet.design.excitation import needed_nodes, unknowns
from labnet.errors import InputError
from labnet.model.identifiability import Confusion, RankTest
from labnet.model.identifiability_terms import Reach, dependent_terms, generic_parameters
from labnet.model.network import Edge
from labnet.model.stages import HIGHEST_SOUND_ORDER, Stage, distances, stages

Finding = InputError | str  # a problem, or a warning


@dataclass(frozen=True)
class Assessment:
    """What `labnet check` reports."""

    identifiable: bool  # the network, whatever the experiment and the devices
    errors: tuple[InputError, ...]  # all that stands in the way of a run, each with its key
    warnings: tuple[str, ...]
    stages: tuple[Stage, ...] = ()
    shots: int | None = None  # None without an [experiment]
    seconds: float | None = None  # on the bench

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(map(str, self.errors))

    def require(self) -> None:
        """Raise InputError if there is any problem."""
        if self.errors:
            raise InputError("\n".join(self.problems), key=self.errors[0].key)

    def to_dict(self) -> dict[str, Any]:
        return {
            "identifiable": self.identifiable,
            "problems": list(self.problems),
            "warnings": list(self.warnings),
            "stages": [asdict(stage) for stage in self.stages],
            "shots": self.shots,
            "seconds": self.seconds,
        }


def assess(campaign: Campaign) -> Assessment:
    """Judge the network, and as much of the experiment and the devices as the campaign gives."""
    try:
        planned = stages(campaign.model)
    except InputError as error:
        return Assessment(False, (error,), ())
    findings = list(_network_findings(campaign))
    identifiable = all(isinstance(finding, str) for finding in findings)
    for judge in (_actuator_findings, _shot_findings, _sample_findings, _range_findings):
        findings += judge(campaign)
    experiment = campaign.experiment
    shots = experiment.shots and experiment.shots * len(planned)
    return Assessment(
        identifiable,
        tuple(finding for finding in findings if isinstance(finding, InputError)),
        tuple(finding for finding in findings if isinstance(finding, str)),
        planned,
        shots,
        _seconds(campaign, shots),
    )


def _seconds(campaign: Campaign, shots: int | None) -> float | None:
    experiment = campaign.experiment
    if not (shots and experiment.interval and experiment.samples):
        return None
    return shots * (experiment.pulse + experiment.interval * (experiment.samples - 1))


def _network_findings(campaign: Campaign) -> Iterator[Finding]:
    network = campaign.model
    reach = {node: _reach(campaign, node) for node in network.nodes}
    findings = [
        finding
        for edge in network.edges
        for finding in _term_findings(campaign, edge, reach[edge.tail])
    ]
    yield from _without_repeats(findings)
    if any(isinstance(finding, InputError) for finding in findings):
        return
    test = RankTest(network, reach)
    confusions = test.confusions()
    yield from map(_confusion_error, confusions)
    if not network.is_plain:
        yield (
            "This model goes beyond the paper's, with self-loops, parameters or kinks. The check "
            "shows only that generic values can be told apart locally. It cannot establish that "
            "the shots reach every kink and bend, or that a parameter has only one best value: "
            "see the fit's errors and warnings. The derivative method does not apply."
        )
    elif not confusions:
        yield from _derivative_warnings(campaign, test)


def _reach(campaign: Campaign, node: str) -> Reach:
    """Where the node starts, and whether it is known to stay there."""
    network, experiment = campaign.model, campaign.experiment
    low, high = campaign.amplitude(node)
    if experiment.excitation == "step":
        horizon = (experiment.interval or 1) * ((experiment.samples or 2) - 1)
        low, high = min(low * horizon, 0), max(high * horizon, 0)
    driven = any(edge.head == node for edge in network.edges)
    adjustable = any(t.parameters for e in network.edges if e.tail == node for t in e.terms)
    return Reach((low, high), bool(experiment.shots) and not (driven or adjustable))


def _term_findings(campaign: Campaign, edge: Edge, reach: Reach) -> Iterator[Finding]:
    own = edge.name in campaign.network.dictionaries
    key = f'network.dictionaries."{edge.name}"' if own else "network.dictionary"
    parameters = generic_parameters(campaign.model.parameters)
    planned, (low, high) = bool(campaign.experiment.shots), reach.span
    span = f'{low:g} to {high:g}, the range over which node "{edge.tail}" is excited'
    limit = campaign.limit(edge.tail)
    if planned and campaign.experiment.excitation == "impulse":
        x = np.linspace(max(low, (limit or reach.span)[0]), min(high, (limit or reach.span)[1]), 99)
        for term in edge.terms:
            if not term.parameters and not np.isfinite(term(x[1:-1])).all():
                yield InputError(
                    f'The term {term.text} on "{edge.name}" is not defined everywhere from {span}. '
                    "Narrow experiment.amplitude, or change the term.",
                    key=key,
                )
                return
    at_start = dependent_terms(edge.terms, parameters, reach._replace(bounded=True))
    if not at_start:
        return
    anywhere = dependent_terms(edge.terms, parameters, reach._replace(bounded=False))
    if limit and not any(term.parameters for term in edge.terms):
        within_limit = dependent_terms(edge.terms, parameters, Reach(limit, True))
    else:
        within_limit = []
    terms = anywhere or within_limit or at_start
    names = _listed(term.text for term in terms)
    fault = (
        f'The terms {names} on "{edge.name}" are linearly dependent'
        if len(terms) > 1
        else f'The term {names} on "{edge.name}" is zero'
    )
    remedy = "Remove one of them" if len(terms) > 1 else "Remove it"
    if anywhere:
        yield InputError(f"{fault}, so no data can settle them. {remedy} from {key}.", key=key)
    elif within_limit:
        yield InputError(
            f'{fault} within the limit of node "{edge.tail}". {remedy} from {key}, or widen '
            "experiment.limit.",
            key=key,
        )
    elif reach.bounded:
        yield InputError(
            f"{fault} from {span}. {remedy} from {key}, or widen experiment.amplitude.", key=key
        )
    elif planned:
        yield f"{fault} from {span}. Only shots that take the node further can settle that."


def _confusion_error(confusion: Confusion) -> InputError:
    edges = _quoted(confusion.edges)
    if confusion.sensors:
        nodes = _quoted(confusion.sensors)
        return InputError(
            f"The network is not identifiable: the edges {edges} cannot be told apart, because "
            "their effects reach the sensors through linear edges and add up. Measure "
            f"node{'s' * (len(confusion.sensors) > 1)} {nodes} too (network.measured) to separate "
            "them.",
            key="network.measured",
        )
    return InputError(
        f"The network is not identifiable: a change in {_listed(confusion.parameters)} can be "
        f"undone by other unknowns{f' of {edges}' if edges else ''}. Each term has a coefficient "
        "already: write a number in place of a parameter that only scales or repeats another.",
        key="network.parameters",
    )


def _derivative_warnings(campaign: Campaign, test: RankTest) -> Iterator[str]:
    planned = stages(campaign.model)
    deep = [edge for stage in planned if stage.order > HIGHEST_SOUND_ORDER for edge in stage.edges]
    if deep:
        distance = distances(campaign.model)
        deepest = next(
            node for node in planned[-1].excited if distance[node] == planned[-1].order // 2
        )
        yield (
            f"The derivatives go up to order {planned[-1].order}, and past order "
            f"{HIGHEST_SOUND_ORDER} noise and rounding ruin them: the derivative method is of "
            f"little use for {_quoted(deep)}, and the trajectory fit is "
            f'less accurate there. Measuring node "{deepest}" too would lower the order.'
        )
    for stage in planned:
        if not test.separates(stage):
            yield (
                f"Derivative {stage.order} cannot separate {_quoted(stage.edges)}, so "
                "the derivative method does not apply. The trajectory fit tells them apart by "
                "their longer paths."
            )


def _actuator_findings(campaign: Campaign) -> Iterator[Finding]:
    if not campaign.devices:
        return
    network = campaign.model
    actuated = {node for device in campaign.devices.values() for node in device.actuates}
    needed = {node for stage in stages(network) for node in needed_nodes(network, stage, actuated)}
    sensed = {node for device in campaign.devices.values() for node in device.measures}
    for nodes, have, device, key in (
        (needed, actuated, "an actuator", "actuates"),
        (set(network.measured), sensed, "a sensor", "measures"),
    ):
        for node in network.nodes:
            if node in nodes and node not in have:
                yield InputError(
                    f'Node "{node}" needs {device} and has none. Give it a channel under '
                    f'"{key}" in one of the [devices].',
                    key="devices",
                )


def _shot_findings(campaign: Campaign) -> Iterator[Finding]:
    network, experiment = campaign.model, campaign.experiment
    if experiment.shots is None:
        return
    # A tail that stands still gives its edges one value a shot. One that moves sweeps a range.
    leaky = {edge.tail for edge in network.edges if edge.is_loop}
    needs = {
        stage: unknowns(network, stage) + 1
        for stage in stages(network)
        if experiment.excitation == "impulse" and stage.tail not in leaky
    }
    stage = max(needs, key=needs.__getitem__, default=None)
    if stage and experiment.shots < needs[stage]:
        yield InputError(
            f"Too few shots: the stage of {_quoted(stage.edges)} has "
            f"{needs[stage] - 1} unknowns, and needs more shots than that. Raise experiment.shots "
            f"from {experiment.shots} to at least {needs[stage]}.",
            key="experiment.shots",
        )


def _sample_findings(campaign: Campaign) -> Iterator[Finding]:
    network, samples = campaign.model, campaign.experiment.samples
    if samples is None:
        return
    order, degree = stages(network)[-1].order, campaign.derivatives.degree
    least, reason = min(order, HIGHEST_SOUND_ORDER) + 1, f"an edge shows in derivative {order}"
    if degree is not None and degree >= least:
        least, reason = degree + 1, f"derivatives.degree is {degree}"
    if campaign.experiment.shots:
        traces = campaign.experiment.shots * len(stages(network)) * len(network.measured)
        if network.size // traces + 2 > least:
            least, reason = network.size // traces + 2, f"there are {network.size} unknowns"
    if samples < least:
        yield InputError(
            f"Too few samples, as {reason}. Raise experiment.samples from {samples} to at least "
            f"{least}.",
            key="experiment.samples",
        )
    elif (campaign.derivatives.window or 0) > samples:
        yield f"derivatives.window is longer than a shot, so it is cut to {samples} samples."


def _range_findings(campaign: Campaign) -> Iterator[Finding]:
    if campaign.experiment.excitation == "step":
        return
    for node in dict.fromkeys(stage.tail for stage in stages(campaign.model)):
        (low, high), limit = campaign.amplitude(node), campaign.limit(node)
        if limit and (low >= limit[1] or high <= limit[0]):
            yield InputError(
                f'Node "{node}" would start outside its limit, {limit[0]:g} to {limit[1]:g}. '
                "Narrow experiment.amplitude, or widen experiment.limit.",
                key="experiment.amplitude",
            )


def _without_repeats(findings: list[Finding], most: int = 3) -> list[Finding]:
    """The first few problems and warnings: one bad dictionary repeats on every edge."""
    errors = [finding for finding in findings if isinstance(finding, InputError)]
    return [*errors[:most], *[finding for finding in findings if isinstance(finding, str)][:most]]


def _listed(names: Iterable[str]) -> str:
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def _quoted(names: Iterable[str]) -> str:
    return _listed(f'"{name}"' for name in names)
