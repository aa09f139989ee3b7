"""What the scheduler tells its listeners. Events are plain, frozen data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from labnet.identification.result import Result
from labnet.model.shot import Shot, ShotPlan, Trace

State = Literal["connecting", "running", "paused", "fitting", "finished", "stopped", "failed"]


@dataclass(frozen=True)
class StateChanged:
    state: State
    reason: str = ""


@dataclass(frozen=True)
class DeviceStatus:
    device: str
    status: Literal["connected", "retrying", "failed", "closed"]
    detail: str = ""


@dataclass(frozen=True)
class ShotStarted:
    index: int
    plan: ShotPlan


@dataclass(frozen=True)
class SamplesArrived:
    """All that a slow shot has measured so far."""

    index: int
    traces: Mapping[str, Trace]


@dataclass(frozen=True)
class ShotCommitted:
    """The shot is on disk."""

    shot: Shot
    done: int
    total: int
    seconds_left: float | None


@dataclass(frozen=True)
class EstimateUpdated:
    result: Result
    final: bool = False


@dataclass(frozen=True)
class Notice:
    """A warning or a retry. It is in the run's log too."""

    level: Literal["info", "warning"]
    message: str


Event = (
    StateChanged
    | DeviceStatus
    | ShotStarted
    | SamplesArrived
    | ShotCommitted
    | EstimateUpdated
    | Notice
)
