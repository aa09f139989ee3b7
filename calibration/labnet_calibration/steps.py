"""The steps of a calibration, and what each one reports."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from labnet.campaign import Campaign
from labnet.campaign.calibration_values import Measurement, describe_key, values_by_key
from labnet.campaign.keys import dotted, fault, split_key
from labnet.campaign.structure import require_known
from labnet.errors import InputError, did_you_mean
from labnet.model.shot import Floats


@dataclass(frozen=True)
class Step:
    kind: Literal["rest", "sensor", "node"]
    node: str
    keys: tuple[str, ...]  # the values that it measures

    @property
    def name(self) -> str:
        return f"{self.kind} {self.node}".rstrip()

    @property
    def purpose(self) -> str:
        if self.kind == "rest":
            return "Each sensor's noise and offset, with nothing driven."
        *others, last = (split_key(key)[-1] for key in self.keys)
        listed = f"{', '.join(others)} and {last}" if others else last
        return f"Its {listed}, with the probe on node {self.node}."


class SkipStep(Exception):
    """Raised by a prompt or another callback to go on without the current step."""


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x_label: str
    y_label: str
    points: tuple[Floats, Floats]
    curve: tuple[Floats, Floats]  # what the calibration predicts; NaN lifts the pen


@dataclass(eq=False)
class Report:
    """What a step found. A step that did not run has no values."""

    values: dict[str, Measurement] = field(default_factory=dict)
    correlations: dict[tuple[str, str], float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)  # for the operator; the fit corrects for these
    warnings: list[str] = field(default_factory=list)  # every result must repeat these
    charts: list[Chart] = field(default_factory=list)


@dataclass(frozen=True)
class Progress:
    """Sent as a step starts, after each of its shots, and with its report as it ends."""

    step: Step
    shots: int = 0
    report: Report | None = None


def plan_steps(campaign: Campaign) -> list[Step]:
    """Every step, with one visit of the probe to each node.

    Sinks come first, so that the probe has seen how far a pulse carries before a large one is fired
    upstream. A node with no actuator comes last: it is driven through one upstream.
    """
    network = campaign.model
    wired = {node for device in campaign.devices.values() for node in device.actuates}
    actuated = {node for node in campaign.excited if node in wired or not campaign.devices}

    def keys(table: str, nodes: Collection[str], *quantities: str) -> tuple[str, ...]:
        return tuple(dotted(table, node, name) for node in nodes for name in quantities)

    steps = [Step("rest", "", keys("sensors", network.measured, "offset", "noise"))]
    upwards = network.nodes[::-1]
    for node in sorted(upwards, key=lambda node: node not in actuated):
        if node in network.measured:
            steps.append(Step("sensor", node, keys("sensors", [node], "gain", "latency")))
        quantities = ["gain"] * (node in actuated) + ["leak", "bias"]
        steps.append(Step("node", node, keys("nodes", [node], *quantities)))
    return steps


def typed_values(campaign: Campaign) -> dict[str, Measurement]:
    settings = campaign.calibration
    require_known(("calibration", "nodes"), settings.nodes, campaign.model.nodes, "node")
    require_known(("calibration", "sensors"), settings.sensors, campaign.model.measured, "sensor")
    return {
        key: known.model_copy(update={"source": "typed"})
        for key, known in values_by_key(settings.nodes, settings.sensors).items()
    }


def skipped_steps(campaign: Campaign) -> list[Step]:
    steps = plan_steps(campaign)
    groups = {step.name: [step] for step in steps}
    groups |= {f"{kind}s": [s for s in steps if s.kind == kind] for kind in ("sensor", "node")}
    skipped = []
    for given in campaign.calibration.skip:
        name = re.sub(r"^([a-z]+)[ .:]*", lambda start: f"{start[1].lower()} ", given, flags=re.I)
        if name.strip() not in groups:
            message = f'there is no step "{given[:80]}". {did_you_mean(given[:80], groups)}'
            raise fault("calibration.skip", message)
        skipped += groups[name.strip()]
    return skipped


def steps_to_measure(campaign: Campaign) -> list[Step]:
    """Less those that are skipped, and those whose gain, or every value, is typed."""
    skipped, typed = skipped_steps(campaign), typed_values(campaign)
    return [
        step
        for step in plan_steps(campaign)
        if step not in skipped
        and not all(key in typed for key in step.keys)
        and not any(key in typed and key.endswith(".gain") for key in step.keys)
    ]


def parse_typed(text: str) -> dict[str, float]:
    """A value as a data sheet gives it: "1.02", "1.02 +- 0.005" or "1.02 +- 0.5%"."""
    value, *error = re.split(r"\+/?-|±", text.replace("−", "-"), maxsplit=1)
    try:
        stderr = float(error[0].strip().removesuffix("%")) if error else 0.0
        share = abs(float(value)) / 100 if error and error[0].strip().endswith("%") else 1.0
        return {"value": float(value), "stderr": stderr * share}
    except ValueError:
        raise InputError(
            f'Cannot read "{text[:80]}". Write a number with a decimal point and no unit, and its '
            "standard error if you know it: 1.02 +- 0.005, or 1.02 +- 0.5%."
        ) from None


def assumption(campaign: Campaign, text: str) -> dict[str, dict[str, float]]:
    """The campaign setting that "node 1 gain = 1.02 +- 0.005" stands for."""
    keys = {describe_key(key): key for step in plan_steps(campaign) for key in step.keys}
    name, equals, value = (part.strip() for part in text.rpartition("="))
    if not equals:
        raise InputError(f'Cannot read "{text[:80]}". Write it like "node 1 gain = 1.02 +- 0.005".')
    if name not in keys and name not in keys.values():
        raise InputError(f'There is no value "{name[:80]}". {did_you_mean(name[:80], keys)}')
    return {f"calibration.{keys.get(name, name)}": parse_typed(value)}
