"""Runs under MicroPython: the firmware's own main loop, on pins that only this file fakes.

micropython pico_rehearsal.py FIRMWARE_FOLDER CASES prints one JSON line for each case. As on a
Pico, the heap is locked while an interrupt runs. Nothing that an interrupt reaches here allocates.
"""

import binascii
import json
import sys

import micropython

MIDDLE, LDAC, TRIGGER_IN = 2048, 6, 9


class Finished(BaseException):
    pass


class World:
    """The wires, the DAC's first channel, the clock and the host."""

    def begin(self, case):
        self.case, self.script = case, list(case["script"])
        self.now = self.touches = self.on_since = self.on_for = self.failed = 0
        self.loaded = self.out = MIDDLE
        self.ldac, self.in_interrupt, self.handler = 1, False, None
        self.resume_at, self.incoming, self.replies = 0, b"", []

    def touch(self, microseconds):
        """Any use of the hardware takes time, and a stray edge can come just then."""
        self.now += microseconds
        if not self.in_interrupt:
            self.touches += 1
            if self.touches == self.case.get("stray"):
                self.edge()

    def edge(self):
        if self.handler:
            self.in_interrupt = True
            micropython.heap_lock()
            try:
                self.handler(None)
            except MemoryError:
                self.failed += 1
            micropython.heap_unlock()
            self.in_interrupt = False

    def put(self, code):
        if self.out != MIDDLE:
            self.on_for += self.now - self.on_since
        self.out, self.on_since = code, self.now

    def feed(self):
        """Once in each turn of the main loop: the host's next step."""
        self.now += 20
        if self.incoming or self.now < self.resume_at:
            return
        if not self.script:
            raise Finished
        step = self.script.pop(0)
        if step == "edge":
            self.edge()
        elif step == "look":
            self.put(self.out)
            self.seen = {"out": self.out, "on_for": self.on_for, "touches": self.touches}
        elif isinstance(step, int):
            self.resume_at = self.now + step
        else:
            body = b"1 " + step.encode()
            self.incoming = b">" + body + ("*%08x\n" % binascii.crc32(body)).encode()  # noqa: UP031

    def ticks_us(self):
        self.touch(2)
        if self.in_interrupt and self.case.get("fault") == "interrupt":
            bytearray(64)
        return (self.now - 5000) % (1 << 30)  # they wrap in the first pulse

    def sleep_us(self, microseconds):
        self.touch(microseconds)

    def register(self, *_):
        pass

    def poll(self, *timeout):
        return bool(self.incoming) if timeout else self

    def read(self, _count):
        byte, self.incoming = self.incoming[:1], self.incoming[1:]
        return byte

    def write(self, reply):
        self.replies.append(reply[3:-10].decode())

    def writeto(self, address, data):
        self.touch(23 * len(data))
        if address != self.case.get("address", 0x60):
            raise OSError(5)
        if data[0] < 0x40:
            self.loaded = data[0] << 8 | data[1]
            if not self.ldac or self.case.get("fault") == "ldac low":
                self.put(self.loaded)
        else:
            self.loaded = (data[1] & 15) << 8 | data[2]
            self.put(self.loaded)
        self.touch(1)

    def readfrom(self, _address, _count):
        return b"\x00\x88\x00" * 8

    def read_u16(self):
        self.touch(30)
        return self.out << 4


world = World()
world.stdin = world.stdout = world.buffer = world
world.POLLIN = 1


class Pin:
    IN, OUT, PULL_UP, PULL_DOWN, IRQ_RISING = 0, 1, 1, 2, 8

    def __init__(self, number, mode=0, pull=0, value=1):
        self.number = number

    def value(self, level=None):
        if self.number == LDAC:
            is_cut = world.case.get("fault") == "ldac cut" and world.out != MIDDLE
            if world.ldac and not level and not is_cut:
                world.put(world.loaded)
            world.ldac = level
        world.touch(2)
        return 1

    def irq(self, handler, trigger, hard):
        assert hard and self.number == TRIGGER_IN
        world.handler = handler


class Machine:
    Pin = Pin
    ADC = I2C = WDT = staticmethod(lambda *_, **__: world)
    unique_id = staticmethod(lambda: b"12345678")


sys.modules["machine"] = Machine
sys.path.insert(0, sys.argv[1])
firmware = __import__("main")
firmware.sys = firmware.select = world
firmware.ticks_us, firmware.sleep_us = world.ticks_us, world.sleep_us
firmware.ticks_diff = lambda end, start: (end - start + (1 << 29)) % (1 << 30) - (1 << 29)
with open(sys.argv[2]) as file:
    for line in file:
        world.begin(json.loads(line))
        try:
            firmware.main()
        except Finished:
            print(json.dumps(dict(world.seen, failed=world.failed, replies=world.replies)))
