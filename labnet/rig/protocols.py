"""What a driver implements: one small protocol per capability.

A driver knows channels and its instrument's own units (volts, millilitres). The rig maps them to
nodes, and puts every device's times on one axis. A driver's times count from its own firing.

One shot goes: `Reset.reset`, `Sensor.read_now`, the two `arm_` calls, `fire` on each device that
is not wired to another's trigger, `Sensor.samples`, `Actuator.delivered`. On `WireFault` the rig
makes the actuators safe, closes and connects the devices, and redoes the whole shot. A driver may
repeat a question, but never a command that fires. All calls come from one thread.
"""

import enum
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from labnet.model.shot import HeldInput, Pulse, Range, Trace


class Clock(Protocol):
    """The rig's time. It runs ahead of the wall clock on emulated rigs."""

    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None:
        """Wait. Raises `Interrupted` at once when the operator stops, even for 0 seconds.

        It never raises while the rig is being made safe or closed.
        """


@dataclass(frozen=True)
class DeviceContext:
    """A driver's only constructor argument. The constructor touches no device."""

    name: str
    address: str
    outputs: tuple[int, ...]  # the channels that actuate
    inputs: tuple[int, ...]  # the channels that measure
    clock: Clock
    log: Callable[[str], None]  # goes into the run
    options: Mapping[str, Any] = field(default_factory=dict)  # the table's other keys
    emulated: bool = False  # the wire is loopback
    # The time is virtual too: once `clock.now()` returns, the emulator has sent all that it will.
    virtual: bool = False


class TriggerPort(enum.Flag):
    NONE = 0
    SENDS = enum.auto()  # puts an edge on the shared trigger wire when it fires
    FOLLOWS = enum.auto()  # can fire on that edge


@dataclass(frozen=True)
class Drive:
    """From firing, hold each channel's level (V, or mL/s) for `width` seconds, then idle at zero.

    A step is a drive as wide as the shot. Channels that are not named stay idle. Only a device
    whose shortest width is 0 is given that width, and the levels are then the impulses' areas.
    """

    levels: Mapping[int, float]
    width: float


@dataclass(frozen=True)
class Sampling:
    """Take `count` samples on each channel, the first as near `delay` after firing as it can."""

    spans: Mapping[int, Range | None]  # channel -> the values to expect, if they are known
    delay: float
    interval: float
    count: int


@dataclass(frozen=True)
class WaveformLimits:
    """What a player can take for each channel. The levels' range is its `reach`."""

    levels: int  # the most in one waveform, not counting the zero that ends it
    shortest: float  # the least time between two changes of level, in seconds
    longest: float  # the latest that a waveform may end
    step: float = 0.0  # between two levels that it can play
    # For a player that steps through a table by a clock, and rests on its first entry: the most
    # entries. Its waveforms then begin with a pause.
    points: float = math.inf


@runtime_checkable
class Device(Protocol):
    trigger: TriggerPort

    def connect(self) -> str:
        """Open the connection, leave every output idle, and return make, model and serial."""

    def fire(self) -> float:
        """Start all that is armed, and return the clock's time of that start."""

    def abort(self) -> None:
        """Cancel whatever is armed or running."""

    def close(self) -> None:
        """Release the connection. Never raises, and `connect` may follow."""


@runtime_checkable
class Actuator(Device, Protocol):
    def reach(self) -> Mapping[int, Range]:
        """The lowest and highest level of each output channel."""

    def widths(self) -> Range:
        """The shortest and the longest drive, in seconds."""

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        """Prepare the drive, to start on the trigger wire if `wired`, and else on `fire`."""

    def delivered(self) -> Mapping[int, Pulse]:
        """Wait for the drive to end, and report it after the device's rounding (V s, or mL)."""

    def make_safe(self) -> None:
        """Zero every output and disarm, from any state, reconnecting if it must."""


@runtime_checkable
class WaveformPlayer(Actuator, Protocol):
    """An actuator that can play several levels in a row. Optional: others play pulses and steps.

    A waveform's times rise from 0 or later, and its last level is 0. A shot goes as with a drive,
    with `arm_waveforms` in place of `arm_drive`, and `played` in place of `delivered`.
    """

    def waveform_limits(self) -> WaveformLimits: ...

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        """Prepare one for each channel; others stay idle. Beyond its limits is an InputError."""

    def cut_short(self) -> None:
        """Zero every output now. The device's own sampling goes on, and `played` may follow."""

    def played(self) -> Mapping[int, HeldInput]:
        """Wait for the end, and report the true times and levels, up to any cut and ending at 0."""


@runtime_checkable
class Sensor(Device, Protocol):
    def read_now(self) -> Mapping[int, float]:
        """One reading of each input channel."""

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        """Return only when a trigger would be caught."""

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        """The shot's samples in parts as they come, with true times and "clipped" flags."""


@runtime_checkable
class Reset(Protocol):
    def reset(self) -> None:
        """Return every node to zero."""


@runtime_checkable
class Follower(Protocol):
    """A device on the trigger wire that can tell whether a stray edge has started it."""

    def awaits_trigger(self) -> bool:
        """Asked once all are armed, just before the shot is fired."""


@runtime_checkable
class Watched(Protocol):
    """A device that needs attention during a shot, as a watchdog does, while another is awaited."""

    def keep_alive(self) -> float:
        """Talk to the device if that is due, and return the seconds until it next is (or inf)."""


@runtime_checkable
class SoftwareTimed(Protocol):
    """A device whose edges and samples the computer times, on the rig's own clock."""

    jitter: float  # the standard deviation of an edge's time, as measured on connecting


@runtime_checkable
class Cautious(Protocol):
    def cautions(self, width: float, interval: float | None) -> Sequence[str]:
        """What to tell the operator before the first shot, about pulses of this width.

        The width is 0 in a campaign of steps, and the interval is that of its samples.
        """


class Simulator(Protocol):
    """What stands in for the lab and its operator: the simulated backend, or the bench."""

    def begin_shot(self, seed: Sequence[int], *, redone: bool) -> None:
        """Draw the coming shot's random numbers from `seed`."""

    def reset(self) -> None: ...

    def move_probe(self, node: str | None) -> None: ...

    def check(self) -> None:
        """Raise any failure that a driver can see only as silence."""
