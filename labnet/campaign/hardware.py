"""The campaign's [devices], [reset] and [simulation] tables."""

from typing import Any, Literal

from pydantic import ConfigDict, Field, model_validator

from labnet.campaign.section import NotNegative, Positive, Section


class Channel(Section):
    """A device's channel, written as its number or as a table with a scale."""

    channel: int
    # Node units per volt for a sensor, and per volt-second or millilitre for an actuator.
    scale: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        return {"channel": value} if isinstance(value, int) else value


class DeviceSection(Section):
    model_config = ConfigDict(extra="allow")  # the driver checks its own options

    driver: str
    address: str = ""
    actuates: dict[str, Channel] = Field(default_factory=dict)
    measures: dict[str, Channel] = Field(default_factory=dict)
    probe: Channel | None = None  # the channel that calibration clips onto each node in turn


class ResetSection(Section):
    method: Literal["line", "rts", "settle", "prompt"] | None = None
    device: str | None = None
    address: str | None = None


class NodeImperfections(Section):
    gain: float = 1.0
    leak: float = 0.0
    bias: float = 0.0
    rails: Positive | None = None


class SensorImperfections(Section):
    gain: float = 1.0
    offset: float = 0.0
    latency: float = 0.0
    bits: int | None = Field(default=None, ge=1, le=52)
    range: Positive | None = None


class SimulationSection(Section):
    """The truth. Only simulated and emulated hardware may read it."""

    noise: NotNegative = 0.0
    realtime: bool = False
    faults: float = Field(default=0.0, ge=0, le=1)
    edges: dict[str, str] = Field(default_factory=dict)
    nodes: dict[str, NodeImperfections] = Field(default_factory=dict)
    sensors: dict[str, SensorImperfections] = Field(default_factory=dict)
    probe: SensorImperfections = SensorImperfections()
