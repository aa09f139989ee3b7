"""A serial port or URL whose every wait is bounded, and whose every failure is a WireFault."""

import contextlib
import re
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import TypeVar, cast
from urllib.parse import parse_qs, urlsplit

import serial
from serial.tools import list_ports
from serial.urlhandler import protocol_socket

from labnet.errors import InputError, WireFault
from labnet.rig.protocols import DeviceContext

if sys.platform == "win32":
    _FAILURES: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _FAILURES = (OSError, termios.error)  # an unplugged port raises either

T = TypeVar("T")

_SLICE = 0.025  # seconds between looks at the operator's Stop
_MOST_BYTES = 1 << 16  # of unframed input that is kept


class _Socket(protocol_socket.Serial):
    """pyserial's socket:// without Nagle's delay, its count of one byte and its sleep on close."""

    _socket: socket.socket

    def open(self) -> None:
        super().open()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def in_waiting(self) -> int:
        try:
            return len(self._socket.recv(_MOST_BYTES, socket.MSG_PEEK))
        except BlockingIOError:
            return 0

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._socket.close()


class SerialLine:
    """Bytes to and from one device. What has been received but not yet framed is kept here."""

    def __init__(self, context: DeviceContext, baud: int, *, rts: bool = True) -> None:
        if not context.address.strip():
            raise InputError(
                f'"{context.name}" has no address. Give its serial port, such as "COM3" or '
                '"/dev/ttyACM0"; `labnet devices` lists them.'
            )
        self._context = context
        self._address = context.address.strip()
        self._baud = baud
        self._rts = rts
        self._port: serial.Serial | None = None
        self._usb: tuple[object, ...] | None = None
        self._received = bytearray()

    def open(self) -> None:
        """Open afresh, under the port's new name if it was plugged in again."""
        self.close()
        try:
            self._port = self._open()
        except _FAILURES as error:
            moved = [name for name, usb in self._usb_ports().items() if usb == self._usb]
            if len(moved) != 1 or moved[0] == self._address:
                raise WireFault(
                    f"Cannot open {self._address} ({error}). Check the cable and the address "
                    "(`labnet devices` lists the ports), close other programs that use it, and "
                    "on Linux join the group that owns it, usually dialout."
                ) from error
            self._context.log(f"{self._address} has come back as {moved[0]}.")
            self._address = moved[0]
            self.open()
        self._usb = self._usb or self._usb_ports().get(self._address)

    def close(self) -> None:
        port, self._port = self._port, None
        self._received.clear()
        if port is not None:
            _release(port)

    def insist(self, action: Callable[[], object]) -> None:
        """Do what must be done even over a broken connection, opening it again if need be."""
        for last in (False, True):
            try:
                if self._port is None:
                    self.open()
                action()
                return
            except WireFault:
                self.close()
                if last:
                    raise

    def send(self, data: bytes) -> None:
        with self._guarded() as port:
            port.write(data)  # never flush(): it has no timeout

    def receive(self, take: Callable[[bytearray], T | None], timeout: float) -> T | None:
        """Read until `take` cuts what it wants from the input. None after `timeout` seconds."""
        began, expired = time.monotonic(), False
        caught_up = False
        while (found := take(self._received)) is None and not expired:
            # One more read after the deadline: this thread may have been the slow party.
            expired = time.monotonic() >= began + timeout
            with self._guarded() as port:
                data = b"" if expired else port.read(1)
                data += port.read(port.in_waiting)
            self._received += data
            del self._received[:-_MOST_BYTES]
            if time.monotonic() >= began + _SLICE:
                self._context.clock.sleep(0)
                if caught_up and not data:
                    timeout = 0.0  # the emulator has said all that it will
                caught_up = self._context.virtual and isinstance(port, _Socket)
        return found

    def set_rts(self, asserted: bool) -> None:
        with self._guarded() as port:
            port.rts = asserted
            port.dtr = port.dtr  # Windows' own USB serial driver sends RTS only along with DTR

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[serial.Serial]:
        if self._port is None:
            raise WireFault(f"{self._address} is not open. Connect it first.")
        try:
            yield self._port
        except _FAILURES as error:
            raise WireFault(f"{self._address} failed ({error}). Check its cable.") from error

    def _open(self) -> serial.Serial:
        port = self._configured()
        opened: Future[None] = Future()

        def attempt() -> None:
            try:
                port.open()
                opened.set_result(None)
            except Exception as error:
                opened.set_exception(error)

        # A network or Bluetooth port can block for seconds here, and Stop must not wait for it.
        threading.Thread(target=attempt, name=f"open {self._address}", daemon=True).start()
        try:
            while not wait([opened], _SLICE).done:
                self._context.clock.sleep(0)
        except BaseException:
            opened.add_done_callback(lambda _: _release(port))
            raise
        try:
            opened.result()
        except ValueError as error:
            raise InputError(f"{self._address} refuses its settings: {error}.") from error
        return port

    def _configured(self) -> serial.Serial:
        scheme = self._address.lower().partition("://")[0]
        port: serial.Serial
        try:
            if scheme in ("socket", "rfc2217") and not re.search(r"//.+:\d+", self._address):
                raise ValueError("it needs a host and a port")
            if scheme == "spy" and "file" in parse_qs(urlsplit(self._address).query):
                raise ValueError("an address may not name a file to write")
            if scheme == "socket":
                port = cast(serial.Serial, _Socket())
                port.port = self._address
            else:
                port = serial.serial_for_url(self._address, do_not_open=True)
        except (ValueError, re.error) as error:
            raise InputError(
                f'"{self._address}" is no serial address ({error}). Give a port, such as "COM3", '
                'or a URL, such as "socket://host:port".'
            ) from error
        port.baudrate = self._baud
        port.timeout = _SLICE
        if scheme != "rfc2217":  # which refuses a write timeout, and has its own
            port.write_timeout = 0.15 + 320 / self._baud
        port.exclusive = True
        port.rts = self._rts
        return port

    def _usb_ports(self) -> dict[str, tuple[object, ...]]:
        """The local ports that have a serial number. Listing them writes to none."""
        if "://" in self._address:
            return {}
        ports = list_ports.comports()
        return {p.device: (p.vid, p.pid, p.serial_number) for p in ports if p.serial_number}


def _release(port: serial.Serial) -> None:
    with contextlib.suppress(*_FAILURES):
        port.close()
