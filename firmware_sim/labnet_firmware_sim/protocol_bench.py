"""A serial adapter whose RTS line resets the emulated circuit.

pyserial finds this module by its name when it opens a bench:// address. Other processes reach the
same adapter through RFC 2217, which carries modem lines over a socket.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import serial
from serial import rfc2217
from serial.urlhandler import protocol_loop

from labnet_firmware_sim.server import LOOPBACK, SocketPort

_LINES: dict[str, Callable[[bool], None]] = {}


class Serial(protocol_loop.Serial):
    def from_url(self, url: str) -> None:
        if url not in _LINES:
            raise serial.SerialException(f"no bench serves {url}")
        self._line = _LINES[url]

    def _update_rts_state(self) -> None:
        """Like Windows' own USB serial driver, it sends RTS only when DTR is written."""

    def _update_dtr_state(self) -> None:
        self._line(bool(self.rts))


class RtsAdapter:
    def __init__(self, on_rts: Callable[[bool], None]) -> None:
        if __package__ not in serial.protocol_handler_packages:
            serial.protocol_handler_packages.append(__package__)
        self.port = SocketPort()
        self.local_address = f"bench://{self.port.number}"
        self.address = f"rfc2217://{LOOPBACK}:{self.port.number}"
        self._manager: Any = None
        _LINES[self.local_address] = on_rts

    def serve(self) -> None:
        while True:
            if data := self.port.receive():
                list(self._manager.filter(data))  # applies the modem lines, and drops the rest
            elif self.port.accept():
                ends: Any = Serial(self.local_address), SimpleNamespace(write=self.port.send)
                self._manager = rfc2217.PortManager(*ends)
            else:
                return

    def close(self) -> None:
        del _LINES[self.local_address]
