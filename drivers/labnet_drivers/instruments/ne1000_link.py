"""The NE-1000's safe-mode packets, its alarms, and finding the place again after a lost reply."""

import re
from binascii import crc_hqx
from typing import NamedTuple

from labnet.errors import RigError, WireFault
from labnet.rig.protocols import DeviceContext
from labnet_drivers.transports.serial_line import SerialLine

VERSION = r"NE\d+(?:X\d*)?V\d+\.\d+"

_STX, _ETX = b"\x02", b"\x03"
_REPLY = re.compile(r"(\d\d)(A\?[A-Z]|[IWSPTUX])(.*)")
_BASIC_STATUS = re.compile(rb"\x02(\d\d(?:A\?)?[A-Z](?:\?[A-Z]*)?)\x03")
_TRIES = 5
_PACKET_LAPSE = 0.55  # seconds after which a pump drops half a packet
_ERRORS = {
    "?": "it does not know the command",
    "?NA": "it does not apply now",
    "?OOR": "the value is out of range",
}


class Reply(NamedTuple):
    status: str  # one letter, or an alarm such as "A?R"
    data: str


class PumpRefusal(RigError):
    """A pump understood the packet, and would not do it."""


class PumpLink:
    """One serial line, and the pumps on it. A pump's replies carry no sequence number."""

    def __init__(self, context: DeviceContext, baud: int) -> None:
        self.line = SerialLine(context, baud)
        self.busy = False
        self._context = context
        self._byte_time = 10 / baud
        self._timeout = 0.25 + 40 * self._byte_time

    def ask(self, pump: int, command: str, data: str = "") -> Reply:
        """Send what is safe to repeat, and return the reply whose data fits the pattern."""
        self._context.clock.sleep(0)  # a row of prompt replies would otherwise keep Stop waiting
        for _ in range(_TRIES):
            reply = self.exchange(pump, command, data)
            if reply is None:
                self._lost(pump, command)
            elif len(reply.status) > 1:
                self._raise_alarm(pump, reply.status)
            elif reply.data in _ERRORS:
                raise PumpRefusal(
                    f'Pump {pump} refused "{command}": {_ERRORS[reply.data]}. Check `diameter`, '
                    "and that the pump is of the NE-1000 family with firmware 3.9 or later."
                )
            else:
                return reply
            if command != "VER":  # whatever was still on its way comes before this reply
                self.ask(pump, "VER", VERSION)
        raise self._silent(pump)

    def command(self, pump: int, command: str) -> Reply:
        """Send a command in either mode of the pump, acknowledging any alarm in its way."""
        for _ in range(_TRIES):
            reply = self.exchange(pump, command, either_mode=True)
            if reply is None:
                self._lost(pump, command)
            elif len(reply.status) == 1:
                return reply
        raise self._silent(pump)

    def start(self, pump: int) -> float:
        """Send RUN, once. Returns the time at which its last byte reached the pump."""
        sent = self._context.clock.now()
        reply = self.exchange(pump, "RUN")
        if reply is not None and len(reply.status) > 1:
            self._raise_alarm(pump, reply.status)
        if reply not in (("I", ""), ("T", ""), ("S", "")):  # a tiny dose is over before the reply
            raise WireFault(f"Pump {pump} did not confirm that it is infusing. Check its cable.")
        return sent + len(_packet(pump, "RUN")) * self._byte_time

    def exchange(
        self, pump: int, command: str, data: str = "", *, either_mode: bool = False
    ) -> Reply | None:
        """One packet out and one back. None if either was lost or damaged."""

        def take(received: bytearray) -> Reply | None:
            while (text := _cut_packet(received, either_mode)) is not None:
                parts = _REPLY.fullmatch(text)
                if parts and int(parts[1]) == pump:
                    reply = Reply(parts[2], parts[3])
                    if len(reply.status) > 1 or re.fullmatch(rf"{data}|\?[A-Z]*", reply.data):
                        return reply
            return None

        self.busy = True
        try:
            self.line.send(_packet(pump, command))
            reply = self.line.receive(take, self._timeout)
        finally:
            self.busy = False
        return None if reply and reply.data in ("?COM", "?IGN") else reply

    def _lost(self, pump: int, command: str) -> None:
        self._context.log(f'No sound reply from pump {pump} to "{command}"; asking again.')
        self.busy = True
        try:
            self._context.clock.sleep(_PACKET_LAPSE)
        finally:
            self.busy = False

    def _silent(self, pump: int) -> WireFault:
        return WireFault(
            f"No sound reply from pump {pump} on {self._context.address}. Check its power and "
            "cable, that `baud` is the pump's, and that the channel is the pump's address."
        )

    def _raise_alarm(self, pump: int, alarm: str) -> None:
        """A time-out passes: it comes of any long pause, and a dose it cut short is seen later."""
        if alarm == "A?R":
            raise WireFault(f"Pump {pump} lost power and restarted. Check its supply.")
        if alarm == "A?S":
            raise RigError(
                f"Pump {pump} has stalled. Refill its syringe or clear its line, then resume."
            )
        if alarm != "A?T":
            raise RigError(f"Pump {pump} reports a program error ({alarm}). Reset it, then resume.")


def _packet(pump: int, command: str) -> bytes:
    body = (f"{pump or ''}{command}" or "0").encode("ascii")  # no address means pump 0
    return _STX + bytes([len(body) + 4]) + body + crc_hqx(body, 0).to_bytes(2, "big") + _ETX


def _cut_packet(received: bytearray, either_mode: bool) -> str | None:
    """Remove and return the first sound packet's text, with any debris before it."""
    for start in (match.start() for match in re.finditer(_STX, bytes(received[:-1]))):
        end = start + 1 + received[start + 1]
        body = bytes(received[start + 2 : end - 3])
        if received[end - 3 : end] != crc_hqx(body, 0).to_bytes(2, "big") + _ETX:
            basic = _BASIC_STATUS.match(bytes(received), start) if either_mode else None
            if basic is None:
                continue
            body, end = basic[1], basic.end()
        del received[:end]
        return body.decode("ascii", "replace")
    return None
