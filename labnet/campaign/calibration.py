"""The calibration record: a rig's measured imperfections, with their uncertainties."""

import numpy as np
from pydantic import Field

from labnet.campaign.section import NotNegative, Section
from labnet.model.imperfections import Imperfection, Prior


class Measurement(Section):
    value: float
    stderr: NotNegative = 0.0


class NodeCalibration(Section):
    gain: Measurement | None = None
    leak: Measurement | None = None
    bias: Measurement | None = None


class SensorCalibration(Section):
    gain: Measurement | None = None
    offset: Measurement | None = None
    latency: Measurement | None = None
    noise: Measurement | None = None


class CalibrationSection(Section):
    """The campaign's [calibration] table: how to measure the rig."""

    accuracy: NotNegative = 0.0  # the probe's relative standard uncertainty


class Calibration(Section):
    version: int = 1
    devices: dict[str, str] = Field(default_factory=dict)
    nodes: dict[str, NodeCalibration] = Field(default_factory=dict)
    sensors: dict[str, SensorCalibration] = Field(default_factory=dict)

    def prior(self) -> Prior:
        """What the fit may assume about the rig."""
        found = {
            Imperfection(kind, node): measurement
            for node, entry in self.nodes.items()
            for kind, measurement in zip(
                ("gain", "leak", "bias"), (entry.gain, entry.leak, entry.bias), strict=True
            )
            if measurement is not None
        } | {
            Imperfection(kind, node): measurement
            for node, sensor in self.sensors.items()
            for kind, measurement in zip(
                ("sensor gain", "offset", "latency"),
                (sensor.gain, sensor.offset, sensor.latency),
                strict=True,
            )
            if measurement is not None
        }
        return Prior(
            tuple(found),
            np.array([measurement.value for measurement in found.values()]),
            np.diag([measurement.stderr**2 for measurement in found.values()]),
        )

    def noise(self) -> dict[str, float]:
        """Each sensor's noise, where it was measured."""
        return {node: entry.noise.value for node, entry in self.sensors.items() if entry.noise}

    def caveats(self) -> list[str]:
        """Warnings that every result under this calibration must carry."""
        return []
