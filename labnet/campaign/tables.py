"""The campaign's [network], [experiment] and [derivatives] tables, and their limits."""

import math
import sys
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from labnet.campaign.keys import dotted
from labnet.campaign.section import Positive, Section, shown, validate
from labnet.errors import InputError
from labnet.model.network import edge_name
from labnet.model.shot import Floats, Range

MAX_NODES = 1000
MAX_EDGES = 5000
MAX_TERMS = 100  # on one edge
MAX_UNKNOWNS = 10_000
MAX_PARAMETERS = 500
MAX_NAME = 200
MAX_SHOTS = 1_000_000  # in one stage
MAX_SAMPLES = 1_000_000  # in one shot
MAX_SECONDS = 10**7
MAX_DEGREE = 30


def _bound(value: Any, key: str | None = None) -> float | Range:
    pair = value if isinstance(value, list | tuple) else [value]
    if all(type(end) in (int, float) and abs(end) < sys.float_info.max / 2 for end in pair):
        if pair is not value and value > 0:
            return float(value)
        if len(pair) == 2 and pair[0] < pair[1]:
            return float(pair[0]), float(pair[1])
    raise InputError(
        f"{shown(value)} is not a range. Give a positive number, or [low, high] with low below "
        "high, or a table of these by node.",
        key=key,
    )


def _bounds(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(node): _bound(bound, dotted(str(node))) for node, bound in value.items()}
    return _bound(value)


def by_edge(table: dict[str, Any]) -> dict[str, Any]:
    """The table with each edge in its standard spelling."""
    renamed: dict[str, Any] = {}
    for edge, value in table.items():
        if edge_name(edge) in renamed:
            raise InputError("this edge is given twice. Keep one.", key=dotted(edge))
        renamed[edge_name(edge)] = value
    return renamed


def _not_tiny(seconds: float) -> float:
    if seconds < 1e-15:
        raise InputError(f"{seconds} is too short. Give at least 1e-15 seconds.")
    return seconds


def _size(value: Any) -> Any:
    for node, size in value.items() if isinstance(value, dict) else [(None, value)]:
        if not (type(size) in (int, float) and 0 <= size < 1e100) and (
            node or type(size) is not bool
        ):
            message = (
                f"{shown(size)} is not a size. Give true, false, a number, or numbers by node."
            )
            raise InputError(message, key=node and dotted(str(node)))
    return value


Size = Annotated[Any, BeforeValidator(_size)]  # a switch, a number, or numbers by node
_BY_EDGE = AfterValidator(by_edge)
Bounds = Annotated[float | Range | dict[str, float | Range], BeforeValidator(_bounds)]
Seconds = Annotated[float, Field(gt=0, le=MAX_SECONDS), AfterValidator(_not_tiny)]


class ParameterSection(Section):
    """A parameter, written as its starting value, as "?" for none, or as a table."""

    start: float | None = None
    min: float | None = None
    max: float | None = None
    value: float | None = None  # holds it fixed

    @property
    def bounds(self) -> Range:
        if self.value is not None:
            return self.value, self.value
        return (
            -math.inf if self.min is None else self.min,
            math.inf if self.max is None else self.max,
        )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        low, high = self.bounds
        if self.value is not None and self.model_fields_set != {"value"}:
            raise ValueError("`value` holds it fixed, so it takes no start, min or max. Remove one")
        if self.value is None and low >= high:
            raise ValueError("min must be below max. To hold it fixed, give `value` instead")
        if self.start is not None and not low <= self.start <= high:
            raise ValueError(f"the start, {self.start:g}, is outside min and max. Move it inside")
        return self


def _parameter(given: Any) -> Any:
    is_table = given == "?" or isinstance(given, dict)
    return validate(ParameterSection, {} if given == "?" else given) if is_table else given


Parameter = Annotated[float | ParameterSection, BeforeValidator(_parameter)]


class NetworkSection(Section):
    edges: list[str] = Field(default_factory=list)
    flows: list[str] = Field(default_factory=list)  # edges whose tail loses what their head gains
    excited: list[str] | None = None  # the nodes that can be driven
    dictionary: list[str] = Field(default_factory=lambda: ["spline"])
    measured: list[str] | None = None
    dictionaries: Annotated[dict[str, list[str]], _BY_EDGE] = Field(default_factory=dict)
    functions: Annotated[dict[str, str], _BY_EDGE] = Field(default_factory=dict)  # whole edges
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    guess: Annotated[dict[str, str], _BY_EDGE] = Field(default_factory=dict)
    # By node: labels, and what imports convert to.
    units: dict[str, str] = Field(default_factory=dict)

    @field_validator("edges", "flows")
    @classmethod
    def _spell_edges(cls, edges: list[str]) -> list[str]:
        return [edge_name(edge) for edge in edges]


class ExperimentSection(Section):
    design: Literal["paper", "adaptive"] = "paper"
    excitation: Literal["impulse", "step", "balanced"] = "impulse"
    shots: int | None = Field(default=None, ge=1, le=MAX_SHOTS)
    interval: Seconds | None = None
    samples: int | None = Field(default=None, ge=1, le=MAX_SAMPLES)
    amplitude: Bounds = 1.0
    drive: Bounds | None = None  # of the inputs that are held after an impulse
    limit: Bounds | None = None
    pulse: float = Field(default=0.0, ge=0, le=MAX_SECONDS)
    target: float | None = Field(default=None, gt=0)
    max_time: float | None = Field(default=None, gt=0)
    reference_every: int | None = Field(default=None, ge=0)


class NoiseSection(Section):
    """What is known of the noise. The fit finds any part that is left out.

    `true` says that a part is there, `false` that it is not, and a number gives its size.
    """

    shared: bool | None = None  # one white noise for all sensors and nothing else: least squares
    white: Size | None = None
    proportional: Size | None = None
    correlated: Size | None = None
    offset: Size | None = None
    hum: Size | None = None
    hum_frequency: Positive | None = None  # in hertz
    reset: Size | None = None
    dose: Size | None = None
    timing: Size | None = None
    process: Size | None = None


class DerivativesSection(Section):
    window: int | None = Field(default=None, ge=2, le=MAX_SAMPLES)
    degree: int | None = Field(default=None, ge=1, le=MAX_DEGREE)


@dataclass(frozen=True)
class Sampling:
    """The settings that acquiring needs, once they are known to be there."""

    shots: int  # per stage
    interval: float
    samples: int

    @property
    def times(self) -> Floats:
        return self.interval * np.arange(self.samples, dtype=float)

    @property
    def horizon(self) -> float:
        """The time of the last sample."""
        return self.interval * (self.samples - 1)
