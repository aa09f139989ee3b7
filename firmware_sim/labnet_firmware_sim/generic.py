"""The instruments that the generic drivers meet in a rehearsal.

They know only what the campaign says of the real one, so they try its wiring, timing and design,
and cannot tell whether the real instrument knows the commands.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import ClassVar

from labnet.rig.clock import VirtualTime
from labnet.rig.protocols import DeviceContext
from labnet.rig.registry import load_emulator
from labnet_drivers.generic.bridge import emulator_for
from labnet_drivers.generic.scpi import COMPLETE, ERRORS, IDENTIFY, ScpiOptions, Vocabulary
from labnet_drivers.generic.stand_in import stand_in_options
from labnet_drivers.generic.templates import Template
from labnet_firmware_sim.emulator import Emulator, Pins

_OVERLOADED, _OVERLOAD = 1e8, 9.9e37

Action = Callable[[dict[str, float]], str | None]


class LineEmulator(Emulator):
    """Obeys the commands of its own [devices] table, and SCPI's common questions."""

    wire = "visa"

    def __init__(self, pins: Pins) -> None:
        super().__init__(pins)
        self._options = self._read_options()
        context = DeviceContext(pins.name, "", pins.outputs, pins.inputs, VirtualTime(), print)
        self._words = Vocabulary(context, self._options)
        self._commands = list(self._declare())
        self._call_off: Callable[[], None] = lambda: None
        self.reboot()

    def reboot(self) -> None:
        self.connected()
        self._errors: list[str] = []
        self._zero()
        self.pins.hold_reset(False)

    def connected(self) -> None:
        self._typed = b""

    def receive(self, data: bytes) -> None:
        *lines, self._typed = (self._typed + data).replace(b"\r", b"\n").split(b"\n")
        for line in filter(None, lines):
            if reply := self._obey(line.decode("latin-1")):
                self.pins.send(reply.encode("ascii") + b"\n")

    def _read_options(self) -> ScpiOptions:
        table = {key: value for key, value in self.pins.options.items() if key != "quirks"}
        return ScpiOptions.model_validate(table)

    def _declare(self) -> Iterator[tuple[Template, int | None, Action]]:
        """Each command, the channel that it is for, and what it does."""
        words, options = self._words, self._options
        for commands, action in (
            (words.write, self._write),
            (words.read, self._read),
            (words.readback, lambda channel, _: repr(self._levels[channel])),
        ):
            yield from ((command, n, partial(action, n)) for n, command in commands.items())
        plain: list[tuple[list[Template], Action]] = [
            (words.reset, self._reset),
            (words.release, lambda _: self.pins.hold_reset(False)),
            (words.watchdog, self._guard),
            (words.watchdog_off, lambda _: self._call_off()),
            ([Template(options.identify or IDENTIFY, ())], lambda _: "labnet,Rehearsal,0,1"),
            ([Template(options.errors or ERRORS, ())], self._next_error),
            ([Template(COMPLETE, ()), *words.setup, *words.finish], lambda _: None),
        ]
        yield from ((command, None, action) for commands, action in plain for command in commands)

    def _obey(self, line: str) -> str | None:
        for command, channel, action in self._commands:
            numbers = command.match(line)
            if numbers is not None and numbers.get("channel", channel) == channel:
                form = self._words.acknowledge
                usual = _example(form, **numbers) if form else None
                return action(numbers) or ("1" if "?" in line else usual)
        self._errors.append('-113,"Undefined header"')
        return None

    def _write(self, channel: int, numbers: dict[str, float]) -> None:
        self._levels[channel] = numbers["value"]
        self.pins.output(channel, numbers["value"])

    def _read(self, channel: int, _: object) -> str:
        aperture = self._options.aperture
        self.pins.spend(aperture)
        value = float(self.pins.read(channel, self.pins.now() - aperture / 2, aperture))
        self.pins.spend(self._options.dead_time)
        if self._options.input_range:
            value = min(max(value, self._options.input_range[0]), self._options.input_range[1])
        elif abs(value) > _OVERLOADED:
            value = math.copysign(_OVERLOAD, value)
        return _example(self._words.reply[channel], channel=channel, value=value)

    def _reset(self, _: object) -> None:
        self.pins.hold_reset(True)
        if not self._words.release:
            self.pins.hold_reset(False)

    def _guard(self, numbers: dict[str, float]) -> None:
        if "seconds" in numbers:
            self._call_off()
            self._call_off = self.pins.at(self.pins.now() + numbers["seconds"], self._zero)

    def _zero(self) -> None:
        self._levels = dict.fromkeys(self.pins.outputs, 0.0)
        for channel in self._levels:
            self.pins.output(channel, 0.0)

    def _next_error(self, _: object) -> str:
        return self._errors.pop(0) if self._errors else '+0,"No error"'


class StandInEmulator(LineEmulator):
    """Takes the place of a script's functions, or of an instrument that a library drives."""

    def _read_options(self) -> ScpiOptions:
        return stand_in_options(self.pins.options, resets=True, guarded=True)


class BridgedEmulator(StandInEmulator):
    """Becomes labnet's own emulator of the model, where there is one."""

    served_with: ClassVar[Mapping[str, object]] = {"stand_in": True}

    def __new__(cls, pins: Pins) -> "BridgedEmulator":
        if own := emulator_for(pins.options):
            return load_emulator(pins.name, own)(pins)
        return super().__new__(cls)


def _example(reply: Template, **numbers: float) -> str:
    return reply.fill(**dict.fromkeys(reply.gaps, 0.0) | numbers).replace("*", "0")
