"""An instrument's side of SCPI: headers in long and short form, settings, status and errors."""

import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from labnet_firmware_sim.emulator import Emulator, Pins
from labnet_firmware_sim.scpi_parameters import Number, Parameter, ScpiError, spellings

# A handler takes the header's numeric suffix and the parameters, and answers if it is a query.
Handler = Callable[[int, list[str]], str | bytes | None]

_QUEUE_LENGTH = 20
_POWER_ON = 128
_EVENT_BITS = {1: 32, 2: 16, 3: 8, 4: 4}  # by the hundreds of an error's code


class Busy(Exception):
    """The command blocks, and all behind it, until a time or else until `resume`."""

    def __init__(self, until: float | None) -> None:
        self.until = until


@dataclass(frozen=True)
class _Command:
    header: re.Pattern[str]
    handler: Handler
    parameters: range


class ScpiEmulator(Emulator):
    wire = "visa"
    identity: ClassVar[str]
    channels: ClassVar[int] = 1
    joins_commands: ClassVar[bool] = True
    signs_integers: ClassVar[bool] = True
    number_format: ClassVar[str]

    def __init__(self, pins: Pins) -> None:
        super().__init__(pins)
        self.values: dict[tuple[str, int], Any] = {}  # (setting, channel) -> value
        self._defaults: dict[str, Any] = {}
        self._commands: list[_Command] = []
        self._found: dict[str, tuple[_Command, int]] = {}
        self._errors: deque[str] = deque()
        self._events = 0
        self.command("*IDN?", lambda *_: self.identity)
        self.command("*RST", lambda *_: self.reset())
        self.command("*CLS", lambda *_: self.clear_status())
        self.command("*ESR?", self._read_events)
        self.command("*OPC?", lambda *_: self.finish() or "1")
        self.command("*WAI", lambda *_: self.finish())
        self.command("SYSTem:ERRor[:NEXT]?", self._next_error)
        self.declare()
        self.reboot()

    def declare(self) -> None:
        """Declare the instrument's commands and settings."""

    def changed(self, name: str, channel: int) -> None:
        """React to a setting that has been made."""

    def finish(self) -> Any:
        """Raise `Busy` while an operation is under way."""

    def reset(self) -> None:
        channels = range(1, self.channels + 1)
        self.values = {(name, n): value for name, value in self._defaults.items() for n in channels}

    def clear_status(self) -> None:
        self._errors.clear()
        self._events = 0

    def reboot(self) -> None:
        self.connected()
        self.reset()
        self.clear_status()
        self._events = _POWER_ON

    def connected(self) -> None:
        self._input = b""
        self._waiting: deque[str] = deque()  # commands, and "" for the end of a line
        self._answers: list[bytes] = []

    def command(self, header: str, handler: Handler, least: int = 0, most: int = 0) -> None:
        """Declare a header as the manual spells it, with # for a channel's number."""
        pattern = re.sub(r"[A-Za-z]+|.", _translate, header)
        counts = range(least, max(least, most) + 1)
        self._commands.append(_Command(re.compile(pattern), handler, counts))

    def setting(self, name: str, header: str, kind: Parameter, default: Any) -> None:
        def make(channel: int, parameters: list[str]) -> None:
            self.values[name, channel] = kind.parse(parameters[0], default, self.report)
            self.changed(name, channel)

        def tell(channel: int, parameters: list[str]) -> str:
            if not parameters:
                return self.show(self.values[name, channel])
            if not isinstance(kind, Number):
                raise ScpiError(-108)
            return self.show(kind.named(parameters[0], default))

        self._defaults[name] = default
        self.command(header, make, 1)
        self.command(f"{header}?", tell, 0, 1)

    def get(self, name: str, channel: int = 1) -> Any:
        return self.values[name, channel]

    def show(self, value: Any) -> str:
        if isinstance(value, bool):
            return str(int(value))
        if isinstance(value, int):
            return format(value, "+d" if self.signs_integers else "d")
        return value if isinstance(value, str) else format(value, self.number_format)

    def report(self, error: ScpiError) -> None:
        """Queue an error. A full queue keeps the oldest ones."""
        self._events |= _EVENT_BITS[-error.code // 100]
        if len(self._errors) < _QUEUE_LENGTH:
            self._errors.append(str(error))
        else:
            self._errors[-1] = str(ScpiError(-350))

    def receive(self, data: bytes) -> None:
        *lines, self._input = (self._input + data).split(b"\n")
        for line in lines:
            self._waiting.extend(self._split(line.decode("latin-1")))
        self.resume()

    def resume(self) -> None:
        while self._waiting:
            if self._waiting[0]:
                try:
                    self._execute(self._waiting[0])
                except ScpiError as error:
                    self.report(error)
                except Busy as busy:
                    if busy.until is not None:
                        self.pins.at(busy.until, self.resume, awaited=True)
                    return
                self._waiting.popleft()
            else:
                self._waiting.popleft()
                answers, self._answers = self._answers, []
                if answers:
                    self.pins.send(b";".join(answers) + b"\n")

    def _split(self, line: str) -> list[str]:
        """A line's commands with whole headers: one without a colon continues the last branch."""
        commands, branch = [], ""
        for text in map(str.strip, line.split(";") if self.joins_commands else [line]):
            if text and not text.startswith("*"):
                text = text[1:] or text if text.startswith(":") else branch + text
                branch = "".join(text.split()[0].rpartition(":")[:2])
            commands += [text] if text else []
        return [*commands, ""]

    def _execute(self, text: str) -> None:
        header, *rest = text.split(maxsplit=1)
        parameters = [part.strip() for part in rest[0].split(",")] if rest else []
        command, channel = self._look_up(header.upper())
        if len(parameters) not in command.parameters:
            raise ScpiError(-109 if len(parameters) < command.parameters.start else -108)
        answer = command.handler(channel, parameters)
        if answer is not None:
            self._answers.append(answer.encode("ascii") if isinstance(answer, str) else answer)

    def _look_up(self, header: str) -> tuple[_Command, int]:
        if header not in self._found:
            matches = ((command, command.header.fullmatch(header)) for command in self._commands)
            command, match = next((pair for pair in matches if pair[1]), (None, None))
            if not command or not match:
                raise ScpiError(-113)
            channel = int(match.groupdict().get("suffix") or 1)
            if not 1 <= channel <= self.channels:
                raise ScpiError(-114)
            self._found[header] = command, channel
        return self._found[header]

    def _read_events(self, *_: object) -> str:
        events, self._events = self._events, 0
        return self.show(events)

    def _next_error(self, *_: object) -> str:
        return self._errors.popleft() if self._errors else f'{self.show(0)},"No error"'


def block(payload: bytes, digits: int | None = None) -> bytes:
    """A definite-length block."""
    length = str(len(payload)).zfill(digits or 0)
    return f"#{len(length)}{length}".encode("ascii") + payload


def _translate(token: re.Match[str]) -> str:
    if token[0].isalpha():
        return f"(?:{'|'.join(spellings(token[0]))})"
    return {"[": "(?:", "]": ")?", "#": "(?P<suffix>[0-9]{1,3})?"}.get(
        token[0], re.escape(token[0])
    )
