"""What may be sent: the campaign's amplitudes and limits, within the actuators' reach."""

import math
from collections.abc import Collection, Mapping

from labnet.campaign import Calibration, Campaign
from labnet.campaign.keys import fault
from labnet.errors import InputError
from labnet.model.shot import Range, ShotPlan
from labnet.rig.devices import Devices
from labnet.rig.protocols import Drive, SoftwareTimed
from labnet.rig.wiring import Wire

_HEADROOM = 1.1  # in a chosen width, so that correcting for a low gain stays within reach
ROUNDING = 1 + 1e-9
_TOO_MUCH_TO_LOSE = 0.25  # of a node's range, to an actuator's rounding
_SOFTWARE_WIDTH = 0.1  # the least that is chosen for a pulse that the computer times
_ANY = (-math.inf, math.inf)


def scaled(span: Range, factor: float) -> Range:
    low, high = sorted(end * factor for end in span)
    return low + 0.0, high + 0.0  # no negative zero in messages


def shown(span: Range) -> str:
    return f"[{span[0]:.4g}, {span[1]:.4g}]"


class Reach:
    def __init__(
        self,
        campaign: Campaign,
        outputs: Mapping[str, Wire],
        devices: Devices,
        calibration: Calibration | None,
    ) -> None:
        self._campaign, self._outputs = campaign, outputs
        self._stepping = campaign.experiment.excitation == "step"
        self._gains = {node: calibration.gain(node) if calibration else 1.0 for node in outputs}
        self._widths: dict[str, Range] = {}
        self.spans: dict[str, Range] = {}  # of the levels, by node, in the device's units
        for name, actuator in devices.actuators.items():
            with devices.using(name):
                self._widths[name], levels = actuator.widths(), actuator.reach()
            for node, wire in outputs.items():
                if wire.device == name and wire.channel not in levels:
                    key = ("devices", name, "actuates", node)
                    raise fault(key, f"there is no output {wire.channel}. Use {sorted(levels)}.")
                if wire.device == name:
                    self.spans[node] = levels[wire.channel]
        in_software = any(isinstance(it, SoftwareTimed) for it in devices.actuators.values())
        self._least = max([_SOFTWARE_WIDTH * in_software, *(w[0] for w in self._widths.values())])
        self._tails = {edge.tail for edge in campaign.model.edges} & outputs.keys()
        self.warnings: list[str] = []
        self.width = 0.0 if self._stepping else self._pulse_width()
        self.ranges = {node: self._range(node) for node in outputs}

    def shortest_width(self, spans: Mapping[str, Range]) -> float:
        """The shortest round width in which the actuators deliver impulses within these spans."""
        width = self._least
        for node in spans.keys() & self._outputs:
            factor = self._outputs[node].scale * math.copysign(1.0, self._gains[node])
            for area, rate in zip(spans[node], scaled(self.spans[node], factor), strict=True):
                if area * rate > 0:
                    width = max(width, _HEADROOM * area / rate)
        if width:
            exponent = math.floor(math.log10(width)) - 1
            width = float(f"{math.ceil(width / 10.0**exponent / ROUNDING)}e{exponent}")
        return min([width, *(longest for _, longest in self._widths.values())])

    def drives(
        self, amounts: Mapping[str, float], width: float, *, held_for: float | None = None
    ) -> dict[str, Drive]:
        """Each actuator's drive for these impulses, or for steps that are watched `held_for` s."""
        self._check_width(width, "experiment.pulse" if held_for is None else "experiment.samples")
        levels: dict[str, dict[int, float]] = {name: {} for name in self._widths}
        for node, level in self.levels(amounts, width, held_for).items():
            levels[self._outputs[node].device][self._outputs[node].channel] = level
        return {name: Drive(channels, width) for name, channels in levels.items()}

    def factor(self, node: str) -> float:
        """The rate that the node gets from a level of 1 in its device's units."""
        return self._outputs[node].scale * self._gains[node]

    def require_actuators(self, nodes: Collection[str]) -> None:
        for node in nodes:
            if node not in self._outputs:
                raise InputError(
                    f'The shot excites "{node}", which has no actuator. Add it to a device\'s '
                    f"`actuates`, or excite only: {', '.join(self._outputs) or 'nothing'}.",
                    key="devices",
                )

    def levels(
        self, amounts: Mapping[str, float], width: float, held_for: float | None = None
    ) -> dict[str, float]:
        """The same by node, as levels in the devices' units."""
        stepping, levels = held_for is not None, {}
        for node, amount in amounts.items():
            if amount == 0 and node in self._campaign.model.nodes:
                continue
            self.require_actuators([node])
            if stepping == self._stepping:
                asked = self._campaign.amplitude(node)
            else:  # the amplitude is in the other regime's units, so only the limit applies
                asked = scaled(self._campaign.limit(node) or _ANY, 1 / (held_for or 1.0))
            span = 1.0 if stepping else width or 1.0
            wire, (lowest, highest) = self._outputs[node], self.spans[node]
            factor = self.factor(node) * span
            low, high = scaled((lowest, highest), factor)
            low, high = min(0.0, max(low, asked[0])), max(0.0, min(high, asked[1]))
            if not (math.isfinite(amount) and low * ROUNDING <= amount <= high * ROUNDING):
                raise InputError(
                    f'{"A step" if stepping else "An impulse"} of {amount:.6g} on node "{node}" '
                    f"was not sent: experiment.amplitude, experiment.limit and the reach of "
                    f'"{wire.device}" allow {shown((low, high))}. Ask for less, or widen them.',
                    key="experiment.amplitude",
                )
            levels[node] = min(max(amount / factor, lowest), highest)
        return levels

    def require_played(self, plan: ShotPlan, played: Collection[str]) -> None:
        """Stop a run whose actuators are too coarse to excite anything."""
        for node, amount in (plan.steps if self._stepping else plan.impulses).items():
            most = max(map(abs, self.ranges.get(node, _ANY)))
            if node not in played and abs(amount) > _TOO_MUCH_TO_LOSE * most:
                raise fault(
                    ("devices", self._outputs[node].device, "actuates", node),
                    f"the device rounded a command of {amount:.3g} to nothing. Check the "
                    "channel's `scale`, raise experiment.amplitude, or shorten experiment.pulse.",
                )

    def _pulse_width(self) -> float:
        experiment = self._campaign.experiment
        amplitudes = {node: self._campaign.amplitude(node) for node in self._tails}
        width = experiment.pulse or self.shortest_width(amplitudes)
        self._check_width(width, "experiment.pulse")
        horizon = (experiment.interval or math.inf) * (experiment.samples or 1)
        if not experiment.pulse and width > horizon:
            self.warnings.append(
                f"The actuators need pulses of {width:g} s for this amplitude, which is longer "
                "than the sampling that follows. Check each channel's `scale`, or lower "
                "experiment.amplitude."
            )
        return width

    def _check_width(self, width: float, key: str) -> None:
        for name, (shortest, longest) in self._widths.items():
            if not shortest / ROUNDING <= width <= longest * ROUNDING:
                raise fault(
                    key,
                    f'"{name}" can drive for {shortest:g} to {longest:g} s, and this asks for '
                    f"{width:g} s. Stay within that.",
                )

    def _range(self, node: str) -> Range:
        wire, asked = self._outputs[node], self._campaign.amplitude(node)
        reach = scaled(self.spans[node], self.factor(node) * (self.width or 1.0))
        both = max(asked[0], reach[0]), min(asked[1], reach[1])
        if both == asked or (node not in self._tails and both[0] <= both[1]):
            return both
        within = f" in {self.width:g} s" if self.width else ""
        facts = f'"{wire.device}" can give node "{node}" {shown(reach)}{within}'
        remedy = "Set experiment.amplitude within that"
        if all(end == wanted or not end for end, wanted in zip(both, asked, strict=True)):
            facts += ", one sign only"
        else:
            remedy += ", lengthen experiment.pulse" * bool(self.width) + ", or check its `scale`"
        if both[0] >= both[1]:
            raise fault(
                "experiment.amplitude", f"{facts}, and nothing in {shown(asked)}. {remedy}."
            )
        self.warnings.append(f"{facts}, so shots use {shown(both)}, not {shown(asked)}. {remedy}.")
        return both
