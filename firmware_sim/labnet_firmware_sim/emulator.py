"""What an emulated instrument implements, and all that it can touch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Literal, Protocol

from numpy.typing import ArrayLike

from labnet.model.shot import Floats
from labnet.rig.protocols import Clock

Wire = Literal["serial", "visa"]


class Pins(Protocol):
    """An instrument's connectors. Time stands still during each call into the instrument."""

    name: str
    options: Mapping[str, Any]  # the other keys of its [devices] table, and simulation.quirks
    outputs: tuple[int, ...]  # the channels that are wired to a node
    inputs: tuple[int, ...]

    def now(self) -> float:
        """The bench's time in seconds."""

    def at(
        self, time: float, action: Callable[[], object], *, awaited: bool = False
    ) -> Callable[[], None]:
        """Run `action` when `now()` is exactly `time`, and return a function that cancels it.

        `awaited` says that the host is blocked until then, so a virtual clock jumps there.
        """

    def spend(self, seconds: float) -> None:
        """Be busy for a short while. Time moves on, and the actions that fall due run."""

    def send(self, reply: bytes) -> None:
        """Send one whole reply to the host. It may meet a fault on the way."""

    def output(self, channel: int, level: float) -> None:
        """From now on, put this level (open-circuit V, or mL/s) on an output."""

    def read(self, channel: int, times: ArrayLike, aperture: float = 0.0) -> Floats:
        """An input's volts, with noise, averaged over an aperture centred on each past time."""

    def set_trigger(self, high: bool) -> None:
        """Drive the shared trigger wire. Every other instrument sees the edge at once."""

    def hold_reset(self, held: bool) -> None:
        """Drive the reset line, which keeps every node at zero while it is held."""


class Emulator(ABC):
    """One instrument's side of the wire. The bench never calls it from two threads at once."""

    wire: ClassVar[Wire]
    banner: ClassVar[bytes] = b"\x00\xffboot\r\n"  # stray bytes, for the "banner" fault
    # Keys that its [devices] table needs to reach it from another process.
    served_with: ClassVar[Mapping[str, object]] = {}

    def __init__(self, pins: Pins) -> None:
        self.pins = pins

    @staticmethod
    def gateway(port: int, clock: Clock) -> AbstractContextManager[str | None]:
        """Serve a protocol other than bytes on the socket at `port`, and yield its address."""
        return nullcontext()

    @abstractmethod
    def receive(self, data: bytes) -> None:
        """Take bytes from the host, split anywhere."""

    @abstractmethod
    def reboot(self) -> None:
        """Lose power and start again."""

    def connected(self) -> None:  # noqa: B027 - optional
        """A host has opened a new connection, which replaces any other."""

    def trigger_edge(self, rising: bool) -> None:  # noqa: B027 - optional
        """Another instrument has moved the trigger wire."""
