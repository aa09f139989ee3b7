"""Lines of text to and from an instrument, at a serial or a VISA address."""

import re
import sys
from dataclasses import replace
from typing import Protocol

from labnet.campaign.keys import fault
from labnet.errors import WireFault
from labnet.rig.protocols import DeviceContext
from labnet_drivers.transports.serial_line import SerialLine
from labnet_drivers.transports.visa import VisaLink, VisaOptions, uses_vendor

_QUIET = 0.1  # seconds without a byte, after which an instrument has said all
_MOST_UNASKED = 50  # lines
_LINE = re.compile(rb"[\r\n]*+([^\r\n]++)[\r\n]")
_SOCKET = re.compile(r"TCPIP\d*::(.+)::(\d+)::SOCKET", re.IGNORECASE)
_SERIAL = re.compile(r"ASRL(.+?)::INSTR", re.IGNORECASE)


class Lines(Protocol):
    is_port: bool  # opening it may restart a board

    @property
    def is_open(self) -> bool: ...

    def open(self) -> None: ...

    def close(self) -> None: ...

    def send(self, line: str) -> None: ...

    def receive(self) -> str | None:
        """The next line, or None after the timeout."""

    def unasked(self, *, wait: bool) -> list[str]:
        """Take out whatever has arrived, whole lines or not. `wait` until the wire is quiet."""


def open_lines(context: DeviceContext, options: VisaOptions, baud: int, ending: str) -> Lines:
    address = context.address.strip()
    if not address:
        raise fault(
            ("devices", context.name, "address"),
            "this is missing. Give a VISA resource name or a serial port; `labnet devices` lists "
            "them.",
        )
    stream = _as_stream(address, aliases=uses_vendor(options))
    if stream is None:
        return _Messages(context, options, ending)
    if "://" in stream and not stream.lower().startswith(("socket://", "rfc2217://")):
        message = 'give a port, or a URL that begins with "socket://" or "rfc2217://".'
        raise fault(("devices", context.name, "address"), message)
    return _Stream(context, stream, options.timeout or 2.0, baud, ending)


def _as_stream(address: str, *, aliases: bool) -> str | None:
    """Sockets and serial ports are streams, in which a stray line must be looked for. So they are
    opened directly, even by their VISA names."""
    if found := _SOCKET.fullmatch(address):
        return f"socket://{found[1]}:{found[2]}"
    if found := _SERIAL.fullmatch(address):
        if not found[1].isdigit():
            return found[1]
        return f"COM{found[1]}" if sys.platform == "win32" else None
    is_alias = aliases and not re.match(r"COM\d|.*/", address, re.IGNORECASE)
    return None if is_alias or ("::" in address and "://" not in address) else address


class _Stream:
    def __init__(
        self, context: DeviceContext, stream: str, timeout: float, baud: int, ending: str
    ) -> None:
        self._line = SerialLine(replace(context, address=stream), baud)
        self._context, self._timeout, self._ending = context, timeout, ending
        self.is_port = "://" not in stream
        self.is_open = False

    def open(self) -> None:
        try:
            self._line.open()
        except WireFault as error:
            if self.is_port:
                raise
            raise WireFault(
                f"Cannot connect to {self._context.address}. Check its power, its cable and its "
                "address."
            ) from error
        self.is_open = True

    def close(self) -> None:
        self.is_open = False
        self._line.close()

    def send(self, line: str) -> None:
        self._line.send((line + self._ending).encode("ascii"))

    def receive(self) -> str | None:
        return self._line.receive(_take_line, self._timeout)

    def unasked(self, *, wait: bool) -> list[str]:
        if wait and self._context.virtual:
            wait = False
            self._context.clock.now()  # after which the emulator has said all that it will
        lines: list[str] = []
        while len(lines) < _MOST_UNASKED:
            line = self._line.receive(_take_line, _QUIET if wait else 0.0)
            if (line := line or self._line.receive(_take_rest, 0.0)) is None:
                break
            lines.append(line)
        return lines


class _Messages:
    """USB, GPIB and VXI-11, where an instrument speaks only when it is read."""

    is_port = False

    def __init__(self, context: DeviceContext, options: VisaOptions, ending: str) -> None:
        self._link = VisaLink(context, options)
        self._ending = ending.removesuffix("\n")  # which the link adds to every line
        self.open, self.close = self._link.open, self._link.close

    @property
    def is_open(self) -> bool:
        return self._link.is_open

    def send(self, line: str) -> None:
        self._link.exchange([line + self._ending])

    def receive(self) -> str | None:
        try:
            return self._link.read()
        except WireFault as error:
            if "VI_ERROR_TMO" not in str(error.__cause__):
                raise
        self._link.open()  # the failure closed it
        return None

    def unasked(self, *, wait: bool) -> list[str]:
        return []


def _take_line(received: bytearray) -> str | None:
    while found := _LINE.match(received):
        line = _text(found[1])
        del received[: found.end()]
        if line:
            return line
    return None


def _take_rest(received: bytearray) -> str | None:
    rest = _text(received)
    received.clear()
    return rest or None


def _text(data: bytes | bytearray) -> str:
    return data.decode("ascii", "backslashreplace").strip()
