"""The MCP4728 as its data sheet (Microchip DS22187E) has it: I2C bytes in, four voltages out."""

import errno
from collections.abc import Callable

_SUPPLY = 3.3
_REFERENCE = 2.048

# A register's bits, from the top: VREF, PD1, PD0, gain, and twelve of code.
_INTERNAL, _POWER_DOWN, _DOUBLE, _CODE = 0x8000, 0x6000, 0x1000, 0x0FFF
FACTORY = _INTERNAL
COMMISSIONED = _INTERNAL | 2048


class Mcp4728:
    def __init__(self, output: Callable[[int, float], None], stored: int = COMMISSIONED) -> None:
        self.eeprom = [stored] * 4
        self.eeprom_writes = 0
        self.address = 0x60
        self.holds_bus = 0  # clocks that it still wants, of a byte that was cut off
        self.present = True  # False: its wires are off
        self._output = output  # takes a channel from 0, and the volts on its pin
        self._inputs = list(self.eeprom)
        self._ldac_low = False
        self._update(*range(4))

    def set_ldac(self, high: bool) -> None:
        if not high and not self._ldac_low:
            self._update(*range(4))
        self._ldac_low = not high

    def clock(self, high: bool) -> None:
        """SCL, moved by hand."""
        if self.holds_bus and not high:
            self.holds_bus -= 1

    def write(self, address: int, data: bytes) -> None:
        self._acknowledge(address)
        if data[0] >> 6 == 0b00:  # fast write, which keeps the reference and the gain
            for index, word in enumerate(_words(data)):
                kept = self._inputs[index % 4] & (_INTERNAL | _DOUBLE)
                self._load(index % 4, kept | word << 1 & _POWER_DOWN | word & _CODE, held=True)
        elif data[0] >> 3 == 0b01000:  # multi-write
            for at in range(0, len(data) - 2, 3):
                (word,) = _words(data[at + 1 : at + 3])
                self._load(data[at] >> 1 & 3, word, held=bool(data[at] & 1))
        elif data[0] >> 3 == 0b01010:  # sequential write, to the EEPROM too
            for channel, word in zip(range(data[0] >> 1 & 3, 4), _words(data[1:]), strict=True):
                self._load(channel, word, held=bool(data[0] & 1))
                self.eeprom[channel] = word
            self.eeprom_writes += 1
        else:
            raise ValueError(f"the MCP4728's command {data[0]:#04x} is not emulated")

    def read(self, address: int, count: int) -> bytes:
        self._acknowledge(address)
        return b"".join(
            bytes([0xC0 | channel << 4]) + registers[channel].to_bytes(2, "big")
            for channel in range(4)
            for registers in (self._inputs, self.eeprom)
        )[:count]

    def _acknowledge(self, address: int) -> None:
        if address != self.address or self.holds_bus or not self.present:
            raise OSError(errno.EIO, "no acknowledge")

    def _load(self, channel: int, word: int, *, held: bool) -> None:
        self._inputs[channel] = word
        if self._ldac_low or not held:
            self._update(channel)

    def _update(self, *channels: int) -> None:
        for channel in channels:
            word = self._inputs[channel]
            full = _REFERENCE * (2 if word & _DOUBLE else 1) if word & _INTERNAL else _SUPPLY
            volts = 0.0 if word & _POWER_DOWN else full * (word & _CODE) / 4096
            self._output(channel, min(volts, _SUPPLY))


def _words(data: bytes) -> list[int]:
    return [data[at] << 8 | data[at + 1] for at in range(0, len(data) - 1, 2)]
