"""A shot as plain data: what was asked for, what was delivered and what was measured.

Times are seconds from the nominal end of the pulse. Values are in the nodes' own units, and raw:
a calibration is never applied to them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Range = tuple[float, float]
ShotKind = Literal["design", "reference"]


@dataclass(frozen=True, slots=True)
class ShotPlan:
    """What a design asks for. Nodes that are not named stay at rest."""

    impulses: Mapping[str, float] = field(default_factory=dict)
    steps: Mapping[str, float] = field(default_factory=dict)  # inputs held from t = 0
    stage: int | None = None  # position among the network's stages, from 0
    # Inputs of several levels, as (time, level) pairs from t = 0 on. Each level holds until the
    # next time, and the last until the shot ends.
    waveforms: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    interval: float | None = None  # between samples, if shorter than the campaign's
    # By sensor, the range to expect at evenly spaced times from the first sample to the last.
    # A driven shot that leaves it is ended early.
    bands: Mapping[str, Sequence[Range]] = field(default_factory=dict)

    @property
    def held(self) -> dict[str, Sequence[tuple[float, float]]]:
        """The steps and the waveforms, all as waveforms."""
        steps = {node: [(0.0, level)] for node, level in self.steps.items() if level}
        return {**steps, **self.waveforms}


@dataclass(frozen=True, slots=True)
class Pulse:
    """An input of `area / width` from `start` to `start + width`; a jump if the width is 0."""

    area: float  # NaN: an unknown initial state, which the fit estimates
    start: float = 0.0  # NaN: an unknown lag, which the fit estimates
    width: float = 0.0
    # The standard deviation of each edge's time, where a computer timed it. The level is exact and
    # the two edges are independent, so the area is uncertain by sqrt(2) * jitter / width of itself.
    jitter: float = 0.0


@dataclass(frozen=True, slots=True, eq=False)
class HeldInput:
    """An input that is 0 before the first time, and holds each level until the next time."""

    times: Floats
    levels: Floats
    jitter: float = 0.0  # the standard deviation of each of the times


@dataclass(frozen=True, slots=True, eq=False)
class Trace:
    """One node's samples, in time order. Each averages over an aperture centred on its time."""

    times: Floats
    values: Floats  # NaN: a missing sample
    aperture: float = 0.0
    flags: Mapping[str, Indices] = field(default_factory=dict)  # why not to fit -> which samples
    jitter: float = 0.0  # the standard deviation of each of the times
    sd: Floats | None = None  # each sample's known standard deviation; NaN where it is not known

    @property
    def usable(self) -> Mask:
        """The samples to fit: present, not flagged and not before t = 0."""
        usable = np.isfinite(self.values) & (self.times >= 0)
        for flagged in self.flags.values():
            usable[flagged] = False
        return usable


@dataclass(frozen=True, slots=True, eq=False)
class Shot:
    """One experiment. The network is at rest until its first pulse or input."""

    index: int  # from 0 and stable within its kind; users see index + 1
    pulses: Mapping[str, Pulse]
    traces: Mapping[str, Trace]
    inputs: Mapping[str, HeldInput] = field(default_factory=dict)
    stage: int | None = None
    kind: ShotKind = "design"
    # Further pulses, in time order, each with a known area and a known start at t = 0 or later.
    # They add to `pulses`, in which their node need not be.
    doses: Mapping[str, tuple[Pulse, ...]] = field(default_factory=dict)
