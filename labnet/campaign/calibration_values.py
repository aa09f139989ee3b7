"""The values that a calibration holds, and the campaign's [calibration] table."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from labnet.campaign.keys import dotted, split_key
from labnet.campaign.section import NotNegative, Positive, Section
from labnet.model.imperfections import IDEAL, Imperfection


class Measurement(Section):
    """A value with its standard error. A bare number is a typed value, taken as exact.

    In a campaign, "?" is a value that the fit is to find.
    """

    value: float = Field(ge=-1e100, le=1e100)
    stderr: float = Field(default=0.0, ge=0, le=1e100)
    source: Literal["measured", "typed", "assumed", "unknown"] = "measured"

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, given: Any) -> Any:
        if given == "?":
            return {"value": 1.0, "source": "unknown"}
        is_table = isinstance(given, dict | Measurement)
        return given if is_table else {"value": given, "source": "typed"}


class _Gained(Section):
    gain: Measurement | None = None

    @model_validator(mode="after")
    def _gain_can_be_undone(self) -> Self:
        if self.gain and not 1e-6 <= abs(self.gain.value) <= 1e6:
            raise ValueError(
                f"a gain of {self.gain.value:g} cannot be corrected for. An ideal gain is 1."
            )
        return self


class NodeCalibration(_Gained):
    leak: Measurement | None = None
    bias: Measurement | None = None
    nonlinearity: Measurement | None = None  # a share of the largest command; not modelled


class SensorCalibration(_Gained):
    offset: Measurement | None = None
    latency: Measurement | None = None
    noise: Measurement | None = None

    @model_validator(mode="after")
    def _noise_is_a_spread(self) -> Self:
        if self.noise and self.noise.value < 0:
            raise ValueError("noise is a standard deviation. Give zero or more.")
        return self


class CalibrationSection(Section):
    """The campaign's [calibration] table: how to measure the rig."""

    accuracy: float | None = Field(default=None, ge=0, le=0.2)  # the probe's, relative, one sigma
    precision: Positive = 5e-5  # a step stops when its gain has this relative standard error
    shots: int | None = Field(default=None, ge=18, le=10_000)  # or else after this many
    interval: Positive | None = None  # these three default to the experiment's
    samples: int | None = Field(default=None, ge=8, le=100_000)
    valid_days: NotNegative = 30.0
    skip: list[str] = Field(default_factory=list)
    nodes: dict[str, NodeCalibration] = Field(default_factory=dict)  # typed from data sheets
    sensors: dict[str, SensorCalibration] = Field(default_factory=dict)

    def unknown(self) -> list[Imperfection]:
        """Those given as "?"."""
        return list(map(imperfection_of, values_by_key(self.nodes, self.sensors, unknown=True)))

    @model_validator(mode="after")
    def _unknowns_can_be_fitted(self) -> Self:
        for kind, node in self.unknown():
            if kind not in IDEAL:
                raise ValueError(f'the {kind} of "{node}" cannot be "?". Leave it out')
        return self


def values_by_key(
    nodes: Mapping[str, NodeCalibration],
    sensors: Mapping[str, SensorCalibration],
    *,
    unknown: bool = False,
) -> dict[str, Measurement]:
    tables: dict[str, Mapping[str, Section]] = {"sensors": sensors, "nodes": nodes}
    return {
        dotted(table, node, quantity): known
        for table, entries in tables.items()
        for node, entry in entries.items()
        for quantity, known in entry
        if known is not None and (known.source == "unknown") == unknown
    }


def describe_key(key: str) -> str:
    """A key in words: "nodes.1.gain" gives "node 1 gain"."""
    table, node, quantity = split_key(key)
    return f"{table.removesuffix('s')} {node} {quantity}"


def imperfection_of(key: str) -> Imperfection:
    table, node, quantity = split_key(key)
    return Imperfection(
        "sensor gain" if (table, quantity) == ("sensors", "gain") else quantity, node
    )


def key_of(name: Imperfection) -> str:
    table = "nodes" if name.kind in ("gain", "leak", "bias") else "sensors"
    return dotted(table, name.node, name.kind.removeprefix("sensor "))
