import socket
import threading
from collections import deque

import pytest

from labnet.errors import Interrupted
from labnet.rig.protocols import DeviceContext


class SteppedClock:
    def __init__(self):
        self.time = 0.0
        self.stop = threading.Event()

    def now(self):
        return self.time

    def sleep(self, seconds):
        if self.stop.is_set():
            raise Interrupted("Stopped.")
        self.time += seconds


class Script:
    """A loopback server that expects exact lines, and gives the replies listed with them."""

    def __init__(self):
        self.clock, self.log, self.wrong, self.connections = SteppedClock(), [], [], 0
        self.steps, self.drivers = deque(), []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.closing = False
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def expect(self, *steps):
        """Each step is a line, or a line and its reply. A reply may be a function of the socket."""
        self.steps.extend(step if isinstance(step, tuple) else (step, b"") for step in steps)

    def context(self, outputs=(), inputs=(), **options):
        address = f"TCPIP::127.0.0.1::{self.port}::SOCKET"
        return DeviceContext("dut", address, outputs, inputs, self.clock, self.log.append, options)

    def driver(self, kind, **keys):
        self.drivers.append(kind(self.context(**keys)))
        return self.drivers[-1]

    def serve(self):
        while (connection := self.listener.accept()[0]) and not self.closing:
            self.connections += 1
            with connection, connection.makefile("rb") as lines:
                try:
                    self.converse(connection, lines)
                except OSError:
                    continue
        connection.close()

    def converse(self, connection, lines):
        for line in lines:
            expected, reply = self.steps.popleft() if self.steps else (b"(nothing)", b"")
            if line != expected + b"\n":
                return self.wrong.append((line, expected))
            reply(connection) if callable(reply) else connection.sendall(reply)

    def finish(self):
        for driver in self.drivers:
            driver.close()
        self.closing = True
        socket.create_connection(("127.0.0.1", self.port)).close()
        self.thread.join()
        self.listener.close()


@pytest.fixture
def script():
    script = Script()
    yield script
    script.finish()
    assert not script.wrong, "(received, expected)"
    assert not script.steps, "these were never sent"
