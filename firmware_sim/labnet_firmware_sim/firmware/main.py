"""The labnet board: MicroPython firmware for a Raspberry Pi Pico with an MCP4728.

Copy this file to the Pico as main.py. docs/board.md has the wiring and the protocol.
Only integers are used, because the Pico's floats keep just seven digits.
"""

import gc
import select
import struct
import sys
from binascii import b2a_base64, crc32, hexlify
from time import sleep_us, ticks_diff, ticks_us  # type: ignore[attr-defined]

import micropython  # type: ignore[import-not-found]
from machine import ADC, I2C, WDT, Pin, unique_id

PROTOCOL = 1

SDA, SCL, LDAC, RESET, TRIGGER_OUT, TRIGGER_IN, MAINTENANCE = 4, 5, 6, 7, 8, 9, 22
INPUTS = (26, 27, 28)

# Most chips come as 0x60, some as 0x64, and any can be programmed to the others.
DAC_ADDRESSES = (0x60, 0x64, 0x61, 0x62, 0x63, 0x65, 0x66, 0x67)
MIDDLE = 2048  # the level shifter makes this 0 V; code 0 would be full negative drive
SWING = 2000  # the DAC is not linear in the last codes before its rails
IDLE = b"\x08\x00" * 4  # a fast write of MIDDLE to all four channels
SETTING = b"\x88\x00"  # internal reference, powered, gain 1, MIDDLE
ZERO = SETTING.join((b"\x40", b"\x42", b"\x44", b"\x46", b""))  # a multi-write of that to all

# Times are microseconds.
SHORTEST = 1000  # of a pulse and of the interval between samples
QUIET = 5000  # requests wait while the end of a pulse is this near
ZEROING = 500  # what writing ZERO takes, with room to spare
NOTHING_DUE = 1 << 29
ARMED_PATIENCE = 10  # times the watchdog's limit, for which a drive waits on a silent host

RING = 15360  # readings kept for the host, in 60 kB; whole rows of one, two or three
PART = 384  # readings in one reply
LATEST = (1 << 18) - 1  # with a 12-bit code this is still a small integer, which needs no heap
LONGEST_LINE = 120
STRETCHES = 64  # of constant codes, in one drive


class Refusal(Exception):
    """The request is not carried out. The argument is the word that the reply gives."""


def require(condition: bool, reason: str = "range") -> None:
    if not condition:
        raise Refusal(reason)


class Dac:
    """The MCP4728. While LDAC is high, a fast write only preloads it."""

    def __init__(self) -> None:
        self.ldac = Pin(LDAC, Pin.OUT, value=1)
        self.address = DAC_ADDRESSES[0]
        self.open_bus()

    def open_bus(self) -> None:
        self.bus = I2C(0, sda=Pin(SDA), scl=Pin(SCL), freq=400_000)

    def preload(self, codes: bytes) -> None:
        self.bus.writeto(self.address, codes)

    def latch(self) -> int:
        """Move all four outputs at once, and return the tick at which they moved."""
        self.ldac.value(0)
        tick: int = ticks_us()
        self.ldac.value(1)
        return tick

    def zero(self) -> None:
        """A multi-write, which also sets the reference and works without the LDAC wire."""
        self.ldac.value(1)  # left low, it would let the next preload straight through
        try:
            self.bus.writeto(self.address, ZERO)
        except OSError:
            self.free_bus()
            self.find_and_zero()

    def free_bus(self) -> None:
        """A chip that was cut off within a byte holds SDA low, until nine clocks end the byte."""
        for _ in range(9):
            Pin(SCL, Pin.OUT, value=0)
            sleep_us(5)
            Pin(SCL, Pin.IN)
            sleep_us(5)
        self.open_bus()

    def find_and_zero(self) -> None:
        for address in DAC_ADDRESSES:
            try:
                self.bus.writeto(address, ZERO)
            except OSError:
                continue
            self.address = address
            return
        raise OSError("no DAC answers")

    def power_up_at_zero(self) -> None:
        """Store mid-scale in the EEPROM, unless it is there: the cells wear."""
        stored = self.bus.readfrom(self.address, 24)
        if any(stored[at : at + 2] != SETTING for at in (4, 10, 16, 22)):
            self.bus.writeto(self.address, b"\x50" + SETTING * 4)
            sleep_us(60_000)


class Board:
    def __init__(self) -> None:
        self.dac = Dac()
        self.reset_line = Pin(RESET, Pin.OUT, value=0)
        self.trigger_out = Pin(TRIGGER_OUT, Pin.OUT, value=0)
        self.patience = 0  # the watchdog's limit; 0 until a host has said HELLO
        self.elapsed = self.heard = self.taken = self.fetched = self.played = 0
        # Made now, since the interrupt may not allocate, as a new attribute does.
        self.tick = self.edge = self.asked = 0
        self.changes: list[int] = []  # when each stretch of the drive ended
        self.stop("idle")  # first of all: the DAC holds its outputs while the Pico restarts
        self.adcs = [ADC(Pin(number)) for number in INPUTS]
        self.ring = bytearray(4 * RING)
        self.line = b""
        self.stdin = select.poll()
        self.stdin.register(sys.stdin, select.POLLIN)
        Pin(TRIGGER_IN, Pin.IN, Pin.PULL_DOWN).irq(self.on_edge, Pin.IRQ_RISING, hard=True)

    def stop(self, state: str) -> None:
        """Zero the outputs and drop whatever is armed or running."""
        self.wired = False  # first: the interrupt now leaves the state alone
        self.state = state
        self.unconfirmed = False  # a drive has ended, but only on the word of the LDAC wire
        self.width = self.rows = 0  # what is still to play and to sample
        self.later: list[tuple[int, bytes]] = []  # each further stretch's end, and its codes
        self.trigger_out.value(0)
        try:
            self.dac.zero()
        except OSError:
            self.state = "dac"

    def step(self) -> int:
        """Do what is due, and return the time until the next thing is."""
        if self.state in ("started", "running"):
            self.run()
        elif self.state == "dac":
            self.stop("lost")  # the outputs are unknown until the DAC answers again
        elif self.state == "armed" and self.armed_for() <= 0:
            self.stop("silence")
        if self.state == "running" and 0 < self.width < self.elapsed + QUIET:
            return self.time_left()
        return 0 if self.listen() else self.time_left()

    def time_left(self) -> int:
        if self.state == "started":
            return 0
        if self.state == "dac":
            return QUIET
        left = self.armed_for() if self.state == "armed" else NOTHING_DUE
        if self.state == "running":
            now = self.clock()
            left >>= 1  # look at the ticks again before their difference wraps
            if self.width:
                left = min(left, self.width - now, self.heard + self.patience - now)
            if self.rows:
                left = min(left, self.due - now)
        return max(left, 0)

    def armed_for(self) -> int:
        """How much longer it may wait. A fault on LDAC would play the preloaded codes untimed."""
        if not self.width:
            return NOTHING_DUE
        limit = min(ARMED_PATIENCE * self.patience, NOTHING_DUE >> 1)
        return limit - int(ticks_diff(ticks_us(), self.asked))

    def clock(self) -> int:
        """Time since the start, summed in pieces because the ticks wrap every 18 minutes."""
        tick = ticks_us()
        self.elapsed += ticks_diff(tick, self.tick)
        self.tick = tick
        return self.elapsed

    def on_edge(self, _pin: object) -> None:
        """Runs as a hard interrupt, so it must not allocate."""
        if self.wired and self.state == "armed":
            self.start()

    def start(self) -> None:
        """The state moves before the outputs do, so `run` ends the drive whatever fails here."""
        self.edge = -1
        self.state = "started"
        self.edge = self.dac.latch()

    def run(self) -> None:
        if self.state == "started" and self.edge < 0:
            self.stop("lost")
            return
        try:
            if self.state == "started":
                self.tick = self.edge
                self.state = "running"
                self.preload_next()
                self.trigger_out.value(0)
            changed = self.width and self.clock() >= self.width
            if changed:
                self.change()
            if self.rows and self.clock() >= self.due:
                self.sample()
            if changed and self.width:  # only now, so that it delays no sample
                self.preload_next()
            if self.unconfirmed and not (self.rows and self.due - self.clock() < ZEROING):
                self.unconfirmed = False
                self.dac.zero()
        except OSError:
            self.stop("lost")
        if self.width and self.elapsed >= self.heard + self.patience:
            self.stop("silence")
        elif self.state == "running" and not (self.width or self.rows):
            self.state = "done"

    def preload_next(self) -> None:
        self.dac.preload(self.later[0][1] if self.later else IDLE)

    def change(self) -> None:
        """End a stretch, by latching the next one or else the idle codes."""
        moment = self.elapsed + ticks_diff(self.dac.latch(), self.tick)
        self.changes.append(moment)
        if self.later:
            self.width = self.later.pop(0)[0]
        else:
            self.played = moment
            self.width = 0
            self.unconfirmed = True

    def sample(self) -> None:
        """Read each input in turn, and store with its code how late it was read."""
        if self.taken + len(self.chosen) > self.fetched + RING:
            self.stop("overrun")
            return
        for adc in self.chosen:
            late = min(self.clock() - self.due, LATEST)
            word = late << 12 | adc.read_u16() >> 4
            struct.pack_into("<I", self.ring, 4 * (self.taken % RING), word)
            self.taken += 1
        self.rows -= 1
        self.due += self.interval

    def listen(self) -> bool:
        """Take a few bytes, so that no sample waits long. True if more may be waiting."""
        for _ in range(16):
            if not self.stdin.poll(0):
                return False
            byte = sys.stdin.buffer.read(1)
            if byte == b"\n":
                line, self.line = self.line, b""
                self.answer(line)
                break
            if byte == b">":
                self.line = byte
            elif self.line and byte != b"\r":
                self.line = self.line + byte if len(self.line) < LONGEST_LINE else b""
        return True

    def answer(self, line: bytes) -> None:
        body = line[1:-9]
        if not body or line[-9:] != checksum(body):
            return
        words = body.split(b" ")
        self.asked = ticks_us()
        if self.state == "running":
            self.heard = self.clock()
        try:
            reply = b"OK" + self.obey(words[1], [int(word) for word in words[2:]])
        except Refusal as refusal:
            reply = b"ERR " + refusal.args[0].encode()
        except OSError:
            self.stop("lost")
            reply = b"ERR dac"
        except (IndexError, TypeError, ValueError):
            reply = b"ERR syntax"
        reply = words[0] + b" " + reply
        sys.stdout.buffer.write(b"<" + reply + checksum(reply) + b"\n")

    def obey(self, verb: bytes, numbers: list[int]) -> bytes:
        require(verb in COMMANDS, "unknown")
        require(self.patience > 0 or verb in (b"HELLO", b"SAFE"), "rebooted")
        return getattr(self, verb.decode().lower() + "_command")(*numbers) or b""

    def hello_command(self, patience: int) -> bytes:
        require(patience >= 100_000)
        self.safe_command()
        self.dac.power_up_at_zero()
        self.patience = patience
        return fields("labnet-board", PROTOCOL, hexlify(unique_id()).decode())

    def safe_command(self) -> None:
        self.stop("idle")
        self.reset_line.value(0)
        require(self.state == "idle", "dac")

    def reset_command(self, held: int) -> None:
        self.reset_line.value(held)

    def read_command(self) -> bytes:
        return fields(*[adc.read_u16() >> 4 for adc in self.adcs])

    def begin_arming(self) -> None:
        """DRIVE and SAMPLE add to an armed shot, and otherwise begin a new one."""
        self.wired = False  # an edge from here to `arm` would start a drive that nothing times
        if self.state != "armed":
            self.stop("idle")
            require(self.state == "idle", "dac")
            self.elapsed = self.heard = self.taken = self.fetched = self.played = 0
            self.changes = []
            gc.collect()  # now, so that a collection is less likely to delay the shot

    def arm(self, wired: int) -> None:
        self.asked = ticks_us()
        self.state = "armed"
        self.wired = bool(wired)

    def drive_command(self, wired: int, width: int, *codes: int) -> None:
        require(len(codes) == 4, "syntax")
        require(width >= SHORTEST and all(abs(code - MIDDLE) <= SWING for code in codes))
        self.begin_arming()
        self.dac.preload(struct.pack(">4H", *codes))
        self.width = width
        self.later = []
        self.arm(wired)

    def then_command(self, wired: int, number: int, end: int, *codes: int) -> None:
        """Set a further stretch of the armed drive. By its number, a repeat does no harm."""
        require(len(codes) == 4, "syntax")
        require(self.state == "armed" and self.width > 0, "unarmed")
        require(1 <= number <= len(self.later) + 1 and number < STRETCHES)
        start = self.later[number - 2][0] if number > 1 else self.width
        require(end >= start + SHORTEST and all(abs(code - MIDDLE) <= SWING for code in codes))
        self.later = self.later[: number - 1]
        self.later.append((end, struct.pack(">4H", *codes)))
        self.arm(wired)

    def cut_command(self) -> None:
        """End the drive now. The sampling goes on."""
        if self.state == "started":
            self.run()
        if self.state == "running" and self.width:
            self.later = []
            self.preload_next()
            self.clock()
            self.change()

    def changes_command(self) -> bytes:
        return fields(STRETCHES, *self.changes)

    def sample_command(self, wired: int, mask: int, delay: int, interval: int, rows: int) -> None:
        require(1 <= mask <= 7 and delay >= 0 and interval >= SHORTEST and rows >= 1)
        self.begin_arming()
        self.chosen: list[ADC] = [adc for bit, adc in enumerate(self.adcs) if mask >> bit & 1]
        self.due: int = delay
        self.interval: int = interval
        self.rows = rows
        self.arm(wired)

    def fire_command(self) -> bytes:
        require(self.state == "armed" and not self.wired, "unarmed")
        self.trigger_out.value(1)
        self.start()
        self.run()
        while 0 < self.width < self.elapsed + QUIET:  # writing the reply would stretch the pulse
            sleep_us(self.time_left())
            self.run()
        return fields(self.clock())

    def data_command(self, first: int) -> bytes:
        """The readings from number `first` on. Those before it may now be overwritten."""
        require(self.fetched <= first <= self.taken, "unarmed")
        self.fetched = first
        start = first % RING
        end = min(start + self.taken - first, start + PART, RING)
        part = b2a_base64(memoryview(self.ring)[4 * start : 4 * end]).rstrip()
        return fields(self.state, self.elapsed, self.played, self.taken) + b" " + (part or b"-")


COMMANDS = b"HELLO SAFE RESET READ DRIVE THEN SAMPLE FIRE DATA CUT CHANGES".split()


def fields(*values: object) -> bytes:
    return "".join([" " + str(value) for value in values]).encode()


def checksum(body: bytes) -> bytes:
    return b"*" + hexlify(struct.pack(">I", crc32(body)))


def main() -> None:
    board = Board()
    if not Pin(MAINTENANCE, Pin.IN, Pin.PULL_UP).value():
        return  # to the REPL, with the outputs at zero
    micropython.kbd_intr(-1)  # or a stray 0x03 from the host would end the program
    restart = WDT(timeout=2000)  # a crash or a hang restarts the Pico, which zeroes the outputs
    try:
        while True:
            restart.feed()
            sleep_us(min(board.step(), 200))
    finally:
        board.stop("idle")


if __name__ == "__main__":
    main()
