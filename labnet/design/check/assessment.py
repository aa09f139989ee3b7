"""Whether a campaign can succeed, and how long it takes. Nothing here touches a device."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

from labnet.campaign import Campaign
from labnet.design import design_name
from labnet.design.check.findings import Finding, network_findings, quoted, sensitivity_test
from labnet.design.excitation import excited_nodes, paper_obstacle, unknowns
from labnet.errors import InputError
from labnet.structure.coverage import without_splines
from labnet.structure.stages import HIGHEST_SOUND_ORDER, Stage, edges_of, stages


@dataclass(frozen=True)
class Assessment:
    """What `labnet check` reports."""

    identifiable: bool  # the network, whatever the experiment and the devices
    errors: tuple[InputError, ...]  # all that stands in the way of a run, each with its key
    warnings: tuple[str, ...]
    stages: tuple[Stage, ...] = ()
    shots: int | None = None  # None without an [experiment]
    seconds: float | None = None  # on the bench, without the devices' and the operator's delays
    design: str = "paper"  # the one that a run would use
    rank: int | None = None  # these two where the paper's theorems do not apply
    unknowns: int | None = None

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
            "design": self.design,
            "rank": self.rank,
            "unknowns": self.unknowns,
        }


def assess(campaign: Campaign) -> Assessment:
    """Judge the network, and as much of the experiment and the devices as the campaign gives."""
    network, test = campaign.model, sensitivity_test(campaign)
    findings, planned = list(network_findings(campaign, test)), stages(network)
    if not planned:
        return Assessment(False, tuple(f for f in findings if isinstance(f, InputError)), ())
    if paper_obstacle(campaign):
        planned = tuple(
            replace(stage, excited=excited_nodes(network, stage, campaign.excited))
            for stage in planned
        )
    identifiable = all(isinstance(finding, str) for finding in findings)
    for judge in (_design_findings, _actuator_findings, _shot_findings, _sample_findings):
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
        design_name(campaign),
        test.rank if test and test.is_affordable else None,
        test.unknowns if test else None,
    )


def _seconds(campaign: Campaign, shots: int | None) -> float | None:
    experiment = campaign.experiment
    if not (shots and experiment.interval and experiment.samples):
        return None
    horizon = experiment.interval * (experiment.samples - 1)
    reset = campaign.reset.hold or (horizon if campaign.reset.method == "settle" else 0)
    references = shots // experiment.reference_every if experiment.reference_every else 0
    seconds = (shots + references) * (reset + experiment.pulse + horizon)
    return float(f"{min(seconds, experiment.max_time or seconds):.12g}")


def _design_findings(campaign: Campaign) -> Iterator[Finding]:
    inputs = {node for edge in campaign.model.edges for node in edge.inputs}
    if campaign.experiment.shots and inputs.isdisjoint(campaign.excited):
        yield InputError(
            "No design has anything to fire, as no edge depends on a node that can be driven. "
            "Drive one (an actuator, and network.excited if it is given), or import a record.",
            key="network.excited",
        )
    is_used = campaign.experiment.shots and design_name(campaign) == "paper"
    if is_used and (reason := paper_obstacle(campaign)):
        yield InputError(
            f"The paper's design does not cover {reason}: it finds the edges one stage after "
            "another, from initial conditions on each stage's nodes. Set experiment.design = "
            '"adaptive", or leave it out.',
            key="experiment.design",
        )


def _actuator_findings(campaign: Campaign) -> Iterator[Finding]:
    if not campaign.devices:
        return
    network = campaign.model
    actuated = {node for device in campaign.devices.values() for node in device.actuates}
    needed = {
        n for stage in stages(network) for n in excited_nodes(network, stage, campaign.excited)
    }
    sensed = {
        node
        for device in campaign.devices.values()
        for node in (network.measured if device.driver == "simulated" else device.measures)
    }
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
    moving = {*network.looped}
    if paper_obstacle(campaign):
        moving |= {node for node, above in network.upstream.items() if len(above) > 1}
    needs = {
        stage: unknowns(network, stage) + 1
        for stage in stages(network)
        if experiment.excitation == "impulse"
        and all(moving.isdisjoint(edge.inputs) for edge in edges_of(network, stage))
    }
    stage = max(needs, key=needs.__getitem__, default=None)
    if stage and experiment.shots < needs[stage]:
        yield InputError(
            f"Too few shots: the stage of {quoted(stage.edges)} has "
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
        size = int(without_splines(network).free.sum())
        if size // traces + 2 > least:
            least, reason = size // traces + 2, f"there are {size} unknowns"
    if samples < least:
        yield InputError(
            f"Too few samples, as {reason}. Raise experiment.samples from {samples} to at least "
            f"{least}.",
            key="experiment.samples",
        )
    elif (campaign.derivatives.window or 0) > samples:
        yield f"derivatives.window is longer than a shot, so it is cut to {samples} samples."
