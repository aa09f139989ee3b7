"""The labnet board's framing: numbered lines with a CRC-32. See docs/board.md."""

import re
from binascii import crc32

from labnet.errors import RigError, WireFault
from labnet.rig.protocols import DeviceContext
from labnet_drivers.transports.serial_line import SerialLine

_BAUD = 115200  # USB ignores it, except that 1200 would start the Pico's boot loader
_TIMEOUTS = (0.05, 0.2, 0.5, 1.5)  # seconds for each try; together they outlast a restart
_FIRE_TIMEOUT = 0.3
_REPLY = re.compile(rb"<((\d{1,5}) (?:OK|ERR)[^<*\n]*)\*([0-9a-f]{8})\r?\n")
_PASSING = {
    "rebooted": "The board has restarted. If it keeps doing so, check its power and USB cable.",
    "unarmed": "The board no longer holds the shot. Check its trigger input for stray edges.",
    "dac": "The board's MCP4728 does not answer. Check its power and the I2C wires.",
}


class UnknownCommand(RigError):
    """The board's firmware is older than the command."""


class BoardLink:
    """Questions and answers. A reply that is damaged, or meant for another request, is skipped."""

    def __init__(self, context: DeviceContext) -> None:
        self.line = SerialLine(context, _BAUD)
        self.busy = False
        self._context = context
        self._sequence = 0

    def ask(self, verb: str, *numbers: int, repeat: bool = True) -> list[str]:
        """Send a request, and return the words of its reply."""
        self._sequence = self._sequence % 65535 + 1
        body = " ".join(map(str, (self._sequence, verb, *numbers))).encode("ascii")
        self.busy = True
        try:
            for attempt, timeout in enumerate(_TIMEOUTS if repeat else (_FIRE_TIMEOUT,)):
                if attempt:
                    self._context.log(f"No sound reply to {verb}; asking again.")
                self.line.send(b">%s*%08x\n" % (body, crc32(body)))
                if (words := self.line.receive(self._take, timeout)) is not None:
                    return _accepted(verb, words)
        finally:
            self.busy = False
        raise WireFault(
            f"No sound reply to {verb} from {self._context.address}. Check the cable, that this "
            "is the board's port, and that the board runs the labnet firmware."
        )

    def _take(self, received: bytearray) -> list[str] | None:
        end = received.rfind(b"\n") + 1
        lines = bytes(received[:end])
        del received[:end]
        for body, sequence, checksum in _REPLY.findall(lines):
            if int(sequence) == self._sequence and int(checksum, 16) == crc32(body):
                return body.decode("ascii", "replace").split()[1:]
        return None


def _accepted(verb: str, words: list[str]) -> list[str]:
    if words[0] == "OK":
        return words[1:]
    reason = " ".join(words[1:])
    if reason in _PASSING:
        raise WireFault(_PASSING[reason])
    raise (UnknownCommand if reason == "unknown" else RigError)(
        f'The board refused {verb} ("{reason}"). Copy the firmware of this labnet version to it.'
    )
