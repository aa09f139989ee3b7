"""One instrument's place on the bench: its pins, and the faulty wire to its host."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labnet.model.shot import Floats
from labnet.rig.protocols import DeviceContext
from labnet_firmware_sim.circuit import Circuit
from labnet_firmware_sim.emulator import Emulator
from labnet_firmware_sim.faults import Faults
from labnet_firmware_sim.server import Port
from labnet_firmware_sim.timeline import Timeline


@dataclass
class Backplane:
    """What the stations share."""

    circuit: Circuit
    faults: Faults
    timeline: Timeline
    spend: Callable[[float], None]
    jitter: float  # the mean of each message's delay, and its standard deviation
    quirks: bool
    stations: list["Station"] = field(default_factory=list)
    trigger: bool = False
    announced: bool = False  # the host says when a shot begins; else the first output does

    def hold_reset(self, held: bool) -> None:
        if held and not self.announced:
            self.circuit.begin_unannounced_shot(self.timeline.now)
        self.circuit.hold_reset(held, self.timeline.now)


class Station:
    """Implements `Pins`."""

    def __init__(
        self,
        context: DeviceContext,
        port: Port,
        shared: Backplane,
        build: Callable[["Station"], Emulator],
    ) -> None:
        self.name, self.port = context.name, port
        self.options: Any = {**context.options, "quirks": shared.quirks}
        self.outputs, self.inputs = context.outputs, context.inputs
        self._shared = shared
        self._late = b""
        self._powered = True
        self.emulator = build(self)

    def serve(self) -> None:
        """Hand the emulator all that has arrived: on an old connection first, then on a new."""
        while True:
            if data := self.port.receive():
                late, self._late = self._late, b""
                self.port.send(late)
                self._deliver(self._shared.faults.on_request(self.name, data))
                self.restore_power()
            elif self.port.accept():
                if self.emulator.wire == "visa":  # only a serial line outlives its connection
                    self._late = b""
                self.emulator.connected()
            else:
                return

    def _deliver(self, data: bytes) -> None:
        """Delay by the line, so that a run repeats however the network cuts the bytes."""
        for piece in data.splitlines(keepends=True) if self._shared.jitter else [data]:
            if piece.endswith((b"\n", b"\r")):
                self._delay()
            self.emulator.receive(piece)

    def _delay(self) -> None:
        if self._shared.jitter:
            self.spend(self._shared.circuit.random.exponential(self._shared.jitter))

    def restore_power(self) -> None:
        """Finish a reboot, which must wait until the emulator is in the middle of nothing."""
        if not self._powered:
            self._powered, self._late = True, b""
            self._shared.timeline.cancel_all(self.name)
            if self.emulator.wire == "visa":
                self.port.hang_up()
            self.emulator.reboot()

    def send(self, reply: bytes) -> None:
        if not (reply and self._powered):
            return
        self._delay()
        faults = self._shared.faults
        match faults.on_reply(self.name):
            case None if self._late:
                self._late += reply
            case None:
                self.port.send(reply)
            case "late":
                self._late += reply
            case "truncated":
                self.port.send(faults.truncate(reply))
            case "corrupted":
                self.port.send(faults.corrupt(reply))
            case "banner":
                self.port.send(self.emulator.banner + reply)
            case "disconnect":
                self.port.hang_up()
            case "reboot":
                self._powered = False

    def now(self) -> float:
        return self._shared.timeline.now

    def at(
        self, time: float, action: Callable[[], object], *, awaited: bool = False
    ) -> Callable[[], None]:
        return self._shared.timeline.add(time, action, self.name, awaited=awaited).cancel

    def spend(self, seconds: float) -> None:
        self._shared.spend(seconds)

    def output(self, channel: int, level: float) -> None:
        shared = self._shared
        if level and not shared.announced and not any(shared.circuit.levels.values()):
            shared.faults.begin_shot()
        shared.circuit.output(self.name, channel, float(level), self.now())

    def read(self, channel: int, times: ArrayLike, aperture: float = 0.0) -> Floats:
        moments = np.asarray(times, dtype=float)
        volts = self._shared.circuit.read(self.name, channel, moments.ravel(), aperture)
        return volts.reshape(moments.shape)

    def set_trigger(self, high: bool) -> None:
        if high != self._shared.trigger:
            self._shared.trigger = high
            for station in self._shared.stations:
                if station is not self:
                    station.emulator.trigger_edge(high)

    def hold_reset(self, held: bool) -> None:
        self._shared.hold_reset(held)
