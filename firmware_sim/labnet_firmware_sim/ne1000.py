"""A line of New Era NE-1000 pumps, in basic and in safe mode. Every address has a pump."""

import re

from labnet_firmware_sim.emulator import Emulator, Pins
from labnet_firmware_sim.ne1000_pump import Pump

_STX, _ETX, _CR = 0x02, 0x03, 0x0D
_BYTE_TIMEOUT = 0.5  # seconds of silence after which half a safe-mode packet is dropped
_LONGEST = 256


class Ne1000Emulator(Emulator):
    wire = "serial"

    def __init__(self, pins: Pins) -> None:
        super().__init__(pins)
        self._byte_time = 10 / float(pins.options.get("baud", 19200))
        self._pumps: dict[int, Pump] = {}
        self._line = bytearray()
        self._last_byte = 0.0

    def pump(self, address: int) -> Pump:
        if address not in self._pumps:
            self._pumps[address] = Pump(self.pins, address, self._announce)
        return self._pumps[address]

    def reboot(self) -> None:
        self._line.clear()
        for pump in self._pumps.values():
            pump.power_cycle()

    def receive(self, data: bytes) -> None:
        line = self._line
        if line[:1] == bytes([_STX]) and self.pins.now() - self._last_byte >= _BYTE_TIMEOUT:
            line.clear()
        for byte in data:
            self.pins.spend(self._byte_time)
            if line and line[0] == _STX:
                line.append(byte)
                if len(line) > line[1]:
                    self._safe_packet(bytes(line))
                    line.clear()
            elif byte == _STX:
                line[:] = [byte]
            elif byte == _CR:
                self._basic_line(bytes(line))
                line.clear()
            elif len(line) < _LONGEST:
                line.append(byte)
        self._last_byte = self.pins.now()

    def _safe_packet(self, packet: bytes) -> None:
        address, command = _split(packet[2:-3])
        if len(packet) >= 5 and packet[-1] == _ETX and _crc(packet[2:-1]) == 0:
            self._answer(self.pump(address), self.pump(address).obey(command))
        elif pump := self._pumps.get(address):
            self._answer(pump, f"{pump.status}?COM")

    def _basic_line(self, line: bytes) -> None:
        burst = line.rstrip().endswith(b"*")
        for part in line.split(b"*")[:-1] if burst else [line]:
            address, command = _split(part)
            pump = self.pump(address)
            if not pump.timeout:  # in safe mode it hears only packets
                reply = pump.obey(command)
                if not burst:
                    self._answer(pump, reply)
        if burst:
            self.pins.send(b"\x02\xb0\x90\xc9\x83")  # the pumps all answer at once

    def _answer(self, pump: Pump, reply: str) -> None:
        framed = _frame(pump, reply)
        self.pins.spend(len(framed) * self._byte_time)
        self.pins.send(framed)

    def _announce(self, pump: Pump) -> None:
        """Safe mode reports an alarm unasked, which does not acknowledge it."""
        self.pins.send(_frame(pump, f"A?{pump.alarm}"))


def _split(text: bytes) -> tuple[int, str]:
    cleaned = bytes(byte for byte in text if byte > 0x20).upper().decode("latin-1")
    command = re.sub("^[0-9]{1,2}", "", cleaned)
    return int(cleaned.removesuffix(command) or 0), command


def _frame(pump: Pump, reply: str) -> bytes:
    body = f"{pump.address:02}{reply}".encode("ascii")
    if pump.timeout:
        body = bytes([len(body) + 4, *body, *divmod(_crc(body), 256)])
    return bytes([_STX, *body, _ETX])


def _crc(data: bytes) -> int:
    """CCITT's 16-bit CRC, from zero. Data that ends in its own CRC gives 0."""
    crc = 0
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return crc
