"""The calibration record: a rig's measured imperfections, with their uncertainties."""

from collections.abc import Mapping
from datetime import UTC, datetime
from os import PathLike
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from labnet.campaign.calibration_file import format_calibration
from labnet.campaign.calibration_values import (
    Measurement,
    NodeCalibration,
    SensorCalibration,
    describe_key,
    imperfection_of,
    values_by_key,
)
from labnet.campaign.campaign import Campaign
from labnet.campaign.keys import assign
from labnet.campaign.section import NotNegative, Section, validate
from labnet.campaign.text import naming, parse_toml, read_text, replacing
from labnet.errors import InputError, did_you_mean
from labnet.model.imperfections import IDEAL, Prior
from labnet.model.shot import Floats

VERSION = 1
# A probe that reads 1% high makes these kinds 1% high or low, all together.
_WITH_PROBE = {"gain": 1.0, "bias": 1.0, "sensor gain": -1.0}


class Correlation(Section):
    between: tuple[str, str]  # keys such as "nodes.1.gain"
    value: float = Field(ge=-1, le=1)


class Calibration(Section):
    """What `labnet calibrate` found. A quantity that is absent is taken as ideal."""

    version: int = Field(default=VERSION, ge=VERSION, le=VERSION)
    date: datetime | None = None
    valid_days: NotNegative = 30.0
    accuracy: float = Field(default=0.0, ge=0, le=0.2)  # the probe's; on top of each stderr
    pulse: NotNegative | None = None  # the width at which the gains were measured
    notes: list[str] = Field(default_factory=list)
    warnings: list[str] = Field(default_factory=list)  # every result repeats these
    correlations: list[Correlation] = Field(default_factory=list)
    devices: dict[str, str] = Field(default_factory=dict)
    wiring: dict[str, str] = Field(default_factory=dict)
    nodes: dict[str, NodeCalibration] = Field(default_factory=dict)
    sensors: dict[str, SensorCalibration] = Field(default_factory=dict)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Calibration":
        """Read a calibration file. Raises InputError if it is not one."""
        text = read_text(path)
        with naming(path):
            calibration = cls.from_toml(text)
            if not calibration.values():
                raise InputError("It holds no [nodes] or [sensors] values. Calibrate again.")
        return calibration

    @classmethod
    def from_toml(cls, text: str) -> "Calibration":
        data = parse_toml(text)
        if "version" not in data:
            raise InputError(
                "This is not a calibration: it has no version. Make one with "
                "`labnet calibrate CAMPAIGN --out FILE`."
            )
        if type(data["version"]) is int and data["version"] != VERSION:
            raise InputError(
                f"This calibration has version {data['version']}, and labnet reads "
                f"version {VERSION}. Update labnet, or calibrate again."
            )
        return validate(cls, data)

    @classmethod
    def typed_in(cls, campaign: Campaign) -> "Calibration | None":
        """The values that a campaign's [calibration] table states, if it states any."""
        data: dict[str, Any] = {}
        for key, known in values_by_key(
            campaign.calibration.nodes, campaign.calibration.sensors
        ).items():
            assign(data, key, known.model_dump() | {"source": "typed"})
        return validate(cls, data) if data else None

    def to_toml(self) -> str:
        return format_calibration(self.model_dump(exclude_none=True))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the file whole or not at all, in place of any that is there."""
        with replacing(path) as file:
            file.write(self.to_toml().encode("utf-8"))

    def values(self) -> dict[str, Measurement]:
        """Every value, by its key in the file, such as "nodes.1.gain"."""
        return values_by_key(self.nodes, self.sensors)

    def gain(self, node: str) -> float:
        """What the node receives of each unit commanded."""
        entry = self.nodes.get(node)
        return entry.gain.value if entry and entry.gain else 1.0

    def noise(self) -> dict[str, float]:
        """Each sensor's noise, in the units of its raw readings, where it is known."""
        return {node: entry.noise.value for node, entry in self.sensors.items() if entry.noise}

    def stderr(self, key: str) -> float:
        """A value's whole standard error, with the probe's share."""
        return float(np.hypot(self.values()[key].stderr, self._probe_shifts([key])[0]))

    def prior(self) -> Prior:
        """What the fit may assume about the rig."""
        values = self.values()
        keys = [
            key
            for key, known in values.items()
            if (kind := imperfection_of(key).kind) in IDEAL
            and (known.value, known.stderr) != (IDEAL[kind], 0.0)
        ]
        errors = np.array([values[key].stderr for key in keys])
        shifts = self._probe_shifts(keys)
        return Prior(
            tuple(map(imperfection_of, keys)),
            np.array([values[key].value for key in keys]),
            self._correlation_matrix(keys) * np.outer(errors, errors) + np.outer(shifts, shifts),
        )

    def caveats(self) -> list[str]:
        """Warnings that every result under this calibration must carry."""
        values = self.values()
        assumed = [describe_key(key) for key, known in values.items() if known.source == "assumed"]
        typed = [
            f"{describe_key(key)} = {known.value:g} "
            + (f"+/- {known.stderr:g}" if known.stderr else "(taken as exact)")
            for key, known in values.items()
            if known.source == "typed"
        ]
        caveats = list(self.warnings)
        if assumed:
            caveats.append(
                "The calibration did not measure these, so they are assumed ideal and the error "
                f"bars leave them out: {', '.join(assumed)}."
            )
        if typed:
            caveats.append(
                f"The calibration assumes typed values, not measured ones: {', '.join(typed)}."
            )
        return caveats

    def check_rig(self, identities: Mapping[str, str], when: datetime | None = None) -> list[str]:
        """Refuse devices other than the calibrated ones, and warn of its age now, or at `when`."""
        for name, identity in identities.items() if self.devices else ():
            if self.devices.get(name, "").split() != identity.split():
                then = "; ".join(f'"{device}" was {was}' for device, was in self.devices.items())
                raise InputError(
                    f'This calibration is of other devices: "{name}" is {identity}, but when it '
                    f"was made {then}. Measure this rig with `labnet calibrate`."
                )
        warnings = self._check_age(when)
        if identities and not self.devices:
            warnings.append("The calibration names no devices, so it may be of another rig.")
        return warnings

    def _check_age(self, when: datetime | None) -> list[str]:
        if self.date is None:
            return []
        made = self.date if self.date.tzinfo else self.date.replace(tzinfo=UTC)
        days = ((when or datetime.now(UTC)).astimezone() - made).total_seconds() / 86400
        if abs(days) <= self.valid_days:
            return []
        age = f"is {days:.0f} days old" if days > 0 else f"is {-days:.0f} days later than the run"
        return [
            f"The calibration of {made:%Y-%m-%d} {age}, and holds for {self.valid_days:g} days. "
            "The rig may have drifted: run `labnet calibrate` again."
        ]

    def check_campaign(self, campaign: Campaign) -> list[str]:
        """Refuse another network or wiring, and return warnings about what is not covered."""
        network = campaign.model
        unrelated = self.values() and not {*self.nodes, *self.sensors} & {*network.nodes}
        if unrelated or (
            self.devices and self.sensors and not {*self.sensors} & {*network.measured}
        ):
            raise InputError(
                "This calibration is of another network: it has none of the campaign's sensors. "
                "Measure this rig with `labnet calibrate`."
            )
        for role, now in wiring_of(campaign).items():
            if self.wiring.get(role, now).split() != now.split():
                raise InputError(
                    f'This calibration is of other devices or wiring: "{role}" is on {now}, but '
                    f"was calibrated on {self.wiring[role]}. Run `labnet calibrate` again."
                )
        warnings = []
        missing = [f"node {node}" for node in network.nodes if node not in self.nodes]
        missing += [f"sensor {node}" for node in network.measured if node not in self.sensors]
        if missing:
            warnings.append(
                f"The calibration has nothing on {', '.join(missing)}: taken as ideal. "
                "Run `labnet calibrate` with this campaign."
            )
        pulse = campaign.experiment.pulse
        if self.pulse and pulse and abs(pulse / self.pulse - 1) > 0.05:
            warnings.append(
                f"The gains were calibrated with pulses of {self.pulse:g} s, not {pulse:g} s. "
                "An actuator's gain can change with the width: run `labnet calibrate` again."
            )
        return warnings

    def _probe_shifts(self, keys: list[str]) -> Floats:
        """How far each value moves if the probe is off by its stated accuracy."""
        values = self.values()
        return self.accuracy * np.array(
            [
                _WITH_PROBE.get(imperfection_of(key).kind, 0.0) * values[key].value
                if values[key].source == "measured"
                else 0.0
                for key in keys
            ]
        )

    def _correlation_matrix(self, keys: list[str]) -> Floats:
        values, position = self.values(), {key: index for index, key in enumerate(keys)}
        matrix = np.eye(len(keys))
        for pair in self.correlations:
            if all(key in position and values[key].source == "measured" for key in pair.between):
                row, column = (position[key] for key in pair.between)
                matrix[row, column] = matrix[column, row] = pair.value
        # Rounded or edited correlations need not be consistent; a variance must not be negative.
        lowest = np.linalg.eigvalsh(matrix).min(initial=0.0)
        return (matrix - lowest * np.eye(len(keys))) / (1 - lowest)

    @model_validator(mode="after")
    def _correlations_name_values(self) -> Self:
        values = self.values()
        for key in values_by_key(self.nodes, self.sensors, unknown=True):
            raise ValueError(f'{key} is "?". Move that line to [calibration] in the campaign')
        for pair in self.correlations:
            if pair.between[0] == pair.between[1]:
                raise ValueError(f'a correlation names "{pair.between[0]}" twice. Remove it.')
            for key in pair.between:
                if key not in values:
                    raise ValueError(
                        f'a correlation names "{key}", which has no value. Remove that line, or '
                        f"correct it. {did_you_mean(key, values)}"
                    )
        return self


def wiring_of(campaign: Campaign) -> dict[str, str]:
    """The device, channel and scale behind each actuator and sensor."""
    return {
        f"{role} {node}": f"{name}, channel {wired.channel}, scale {wired.scale:.10g}"
        for name, device in campaign.devices.items()
        for role, channels in (("actuator", device.actuates), ("sensor", device.measures))
        for node, wired in channels.items()
    }
