"""The labnet board: its real firmware file, run on a simulated Pico that is wired as documented."""

import binascii
import builtins
import functools
import struct
from collections import deque
from collections.abc import Callable
from importlib import resources
from types import CodeType, SimpleNamespace
from typing import Any

from labnet_firmware_sim.board_dac import Mcp4728
from labnet_firmware_sim.emulator import Emulator, Pins

_SCL, _LDAC, _RESET, _TRIGGER_OUT, _TRIGGER_IN, _FIRST_INPUT = 5, 6, 7, 8, 9, 26
_DAC_MIDDLE = 1.024  # volts
_TICKS = 1 << 30
_FIRST_TICK = _TICKS - 3_000_000  # the ticks wrap after 3 s, so that every run meets a wrap
_CONVERSION = 30e-6  # seconds for one reading, with the interpreter's share
_I2C_BYTE = 23e-6  # nine bits at 400 kHz
_FOREVER = 1 << 29  # what the firmware's step returns when nothing is due


@functools.cache
def _firmware() -> CodeType:
    path = resources.files(__package__) / "firmware" / "main.py"
    return compile(path.read_text(encoding="utf-8"), str(path), "exec")


class _Pin:
    """machine.Pin."""

    IN, OUT, PULL_UP, PULL_DOWN, IRQ_FALLING, IRQ_RISING = 0, 1, 1, 2, 4, 8
    board: "BoardEmulator"

    def __init__(self, number: int, mode: int = 0, pull: int = 0, *, value: int = 0) -> None:
        self.number = number
        self._level = int(pull == self.PULL_UP)
        if mode == self.OUT:
            self.value(value)

    def value(self, level: int | None = None) -> int:
        if level is not None:
            self._level = level
            self.board.wires[self.number](bool(level))
        return self._level

    def irq(self, handler: Callable[["_Pin"], None], trigger: int, *, hard: bool) -> None:
        self.board.interrupts[self.number, trigger] = lambda: _without_heap(handler, self)


def _without_heap(handler: Any, pin: _Pin) -> None:
    """A hard interrupt cannot allocate. Of the ways to, CPython lets us see a new attribute."""
    known = set(vars(handler.__self__))
    handler(pin)
    if new := set(vars(handler.__self__)) - known:
        raise MemoryError(f"the interrupt made the attribute {new.pop()}")


class BoardEmulator(Emulator):
    wire = "serial"
    banner = b'MicroPython on Raspberry Pi Pico with RP2040\r\nType "help()" for more.\r\n>>> '

    def __init__(self, pins: Pins) -> None:
        super().__init__(pins)
        self._output_range = float(pins.options.get("output_range", 10.24))
        self._input_range = float(pins.options.get("input_range", 5.0))
        self._levels: dict[object, float] = {}
        self._stdin: deque[int] = deque()
        self._cancel: Callable[[], None] = lambda: None
        self._running = False
        self.dac = Mcp4728(self._shift_output)
        if pins.options.get("quirks"):
            self.dac.address = 0x64
        self.wires: dict[int, Callable[[bool], None]] = {
            _SCL: lambda high: self.dac.clock(high),
            _LDAC: lambda high: self.dac.set_ldac(high),
            _RESET: lambda high: self._change("reset", high, pins.hold_reset),
            _TRIGGER_OUT: lambda high: self._change("trigger", high, pins.set_trigger),
        }
        self.interrupts: dict[tuple[int, int], Callable[[], None]] = {}
        self.reboot()

    def reboot(self) -> None:
        """The Pico restarts. The DAC keeps its outputs until the firmware writes to it."""
        self._cancel()
        self._stdin.clear()
        self._booted = self.pins.now()
        modules = self._modules()
        provided = {**vars(builtins), "__import__": lambda name, *_: modules[name]}
        self.program: dict[str, Any] = {"__name__": "main", "__builtins__": provided}
        exec(_firmware(), self.program)
        self._board = self.program["Board"]()

    def receive(self, data: bytes) -> None:
        self._stdin.extend(data)
        self._run()

    def trigger_edge(self, rising: bool) -> None:
        edge = _Pin.IRQ_RISING if rising else _Pin.IRQ_FALLING
        if handler := self.interrupts.get((_TRIGGER_IN, edge)):
            handler()
            self._wake(0)

    def _run(self) -> None:
        """The firmware's main loop, leaving out the turns in which it has nothing to do."""
        if self._running:
            return
        self._cancel()
        self._running = True
        try:
            board = self._board
            while (wait := board.step()) == 0 and self._stdin and board is self._board:
                pass
        finally:
            self._running = False
        if wait < _FOREVER and board is self._board:
            # A request that waits for the end of a pulse leaves the host blocked until then.
            self._wake(wait, awaited=bool(self._stdin))

    def _wake(self, microseconds: int, *, awaited: bool = False) -> None:
        self._cancel()
        moment = self.pins.now() + microseconds * 1e-6
        self._cancel = self.pins.at(moment, self._run, awaited=awaited)

    def _spend(self, seconds: float) -> None:
        if self._running:  # starting up takes no time on the bench
            self.pins.spend(seconds)

    def _change(self, wire: object, level: Any, drive: Callable[[Any], None]) -> None:
        if self._levels.get(wire, 0) != level:
            self._levels[wire] = level
            drive(level)

    def _shift_output(self, index: int, volts: float) -> None:
        level = (volts / _DAC_MIDDLE - 1) * self._output_range
        self._change(index, level, functools.partial(self.pins.output, index + 1))

    def _convert(self, pin: _Pin) -> int:
        """machine.ADC.read_u16, behind the input's level shifter and clamp."""
        volts = float(self.pins.read(pin.number - _FIRST_INPUT + 1, self.pins.now()))
        code = round(min(max(2048 * (1 + volts / self._input_range), 0), 4095))
        self._spend(_CONVERSION)
        return code << 4 | code >> 8

    def _write_i2c(self, address: int, data: bytes) -> None:
        self._spend(_I2C_BYTE * (len(data) + 1))
        self.dac.write(address, data)

    def _ticks(self) -> int:
        return (_FIRST_TICK + round((self.pins.now() - self._booted) * 1e6)) % _TICKS

    def _modules(self) -> dict[str, object]:
        """All that the firmware can import."""
        ns = SimpleNamespace
        bus = ns(writeto=self._write_i2c, readfrom=lambda *request: self.dac.read(*request))
        poll = ns(register=lambda *_: None, poll=lambda _timeout: bool(self._stdin))
        return {
            "binascii": binascii,
            "struct": struct,
            "gc": ns(collect=lambda: None),
            "micropython": ns(),
            "select": ns(poll=lambda: poll, POLLIN=1),
            "sys": ns(
                stdin=ns(buffer=ns(read=lambda _count: bytes([self._stdin.popleft()]))),
                stdout=ns(buffer=ns(write=self.pins.send)),
            ),
            "time": ns(
                ticks_us=self._ticks,
                ticks_diff=lambda end, start: (end - start + _TICKS // 2) % _TICKS - _TICKS // 2,
                sleep_us=lambda microseconds: self._spend(microseconds * 1e-6),
            ),
            "machine": ns(
                Pin=type("Pin", (_Pin,), {"board": self}),
                ADC=lambda pin: ns(read_u16=lambda: self._convert(pin)),
                I2C=lambda *_, **__: bus,
                WDT=None,
                unique_id=lambda: b"\xe6\x60\x00\x00" + _serial_number(self.pins.name),
            ),
        }


def _serial_number(name: str) -> bytes:
    return binascii.crc32(name.encode()).to_bytes(4, "big")
