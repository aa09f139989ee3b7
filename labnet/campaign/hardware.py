"""The campaign's [devices], [reset] and [simulation] tables."""

from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from labnet.campaign.section import NotNegative, Positive, Section


class Channel(Section):
    """A device's channel, written as its number or as a table with a scale."""

    channel: int = Field(ge=0, strict=True)
    # Node units per volt for a sensor, and per volt-second or millilitre for an actuator.
    scale: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Channel) else {"channel": value}

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if not scale:
            raise ValueError("a scale cannot be 0. Give the node's units per volt or millilitre")
        return scale


class DeviceSection(Section):
    model_config = ConfigDict(extra="allow")  # the driver checks its own options

    driver: str
    address: str = ""
    actuates: dict[str, Channel] = Field(default_factory=dict)
    measures: dict[str, Channel] = Field(default_factory=dict)
    probe: Channel | None = None  # the channel that calibration clips onto each node in turn
    trigger: Literal["wire", "software"] = "wire"  # "software": it is not on the trigger wire

    @property
    def options(self) -> dict[str, Any]:
        """The keys that are the driver's own."""
        return dict(self.model_extra or {})


class ResetSection(Section):
    method: Literal["line", "rts", "settle", "prompt"] | None = None
    device: str | None = None  # "line": whose line, if several devices have one
    address: str | None = None  # "rts": the serial adapter
    hold: Positive | None = None  # "rts": seconds to hold the line; "settle": to stay at rest
    invert: bool = False  # "rts": the network is reset while RTS is not asserted
    message: str | None = None  # "prompt": what to ask of the operator
    timeout: Positive | None = None  # "settle": the longest wait, in seconds
    tolerance: Positive | None = None  # how far from zero a sensor at rest may read


class NodeImperfections(Section):
    gain: float = 1.0
    leak: float = 0.0
    bias: float = 0.0
    rails: Positive | None = None
    # Standard deviations of what differs from shot to shot.
    dose: float = Field(default=0.0, ge=0, le=1)  # relative, of each pulse and held level
    reset: NotNegative = 0.0  # of the state that a reset leaves
    timing: NotNegative = 0.0  # of when its input comes, in seconds
    process: NotNegative = 0.0  # of what noise adds to its state in one second


class SensorImperfections(Section):
    gain: float = 1.0
    offset: float = 0.0
    latency: float = 0.0
    bits: int | None = Field(default=None, ge=1, le=52)
    range: Positive | None = None
    # Standard deviations of noise beside the white one.
    proportional: float = Field(default=0.0, ge=0, le=1)  # relative to the signal
    correlated: NotNegative = 0.0
    correlation_time: Positive = 0.1  # seconds
    wander: NotNegative = 0.0  # of the offset, from shot to shot
    hum: NotNegative = 0.0  # an amplitude; its phase is new in each shot
    hum_frequency: Positive = 50.0

    @model_validator(mode="after")
    def _bits_divide_a_range(self) -> Self:
        if self.bits and self.range is None:
            raise ValueError("`bits` needs `range`, since they divide it into steps. Add it")
        return self


class SimulationSection(Section):
    """The truth. Only simulated and emulated hardware may read it."""

    noise: float = Field(default=0.0, ge=0, le=1e50)  # so that its square can be summed
    realtime: bool = False
    faults: float = Field(default=0.0, ge=0, le=1)
    jitter: float = Field(default=0.0, ge=0, le=1)  # seconds that an emulated wire delays a message
    quirks: bool = True  # emulated instruments misbehave as real ones are reported to
    edges: dict[str, str] = Field(default_factory=dict)
    nodes: dict[str, NodeImperfections] = Field(default_factory=dict)
    sensors: dict[str, SensorImperfections] = Field(default_factory=dict)
    probe: SensorImperfections = SensorImperfections()
