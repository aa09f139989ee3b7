import socket
import threading
from contextlib import ExitStack, suppress

import pytest

from labnet import Campaign
from labnet.rig import registry
from labnet.rig.clock import RigClock, VirtualTime
from labnet.rig.protocols import DeviceContext


class Server:
    """An instrument that owes nothing to labnet's emulators: a table of replies on loopback."""

    def __init__(self, replies):
        self.replies, self.heard = replies, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        threading.Thread(target=self._serve, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _serve(self):
        with suppress(OSError):
            while True:
                peer, _ = self._listener.accept()
                with suppress(OSError), peer, peer.makefile("rb") as lines:
                    for line in lines:
                        self.heard.append(text := line.decode().strip())
                        reply = self.replies.get(text)
                        if reply := reply(self.heard) if callable(reply) else reply:
                            peer.sendall(reply.encode() + b"\n")


@pytest.fixture
def serve():
    with ExitStack() as stack:

        def start(replies):
            server = Server(replies)
            stack.callback(server.close)
            return server

        yield start


@pytest.fixture(autouse=True)
def no_drivers_left_behind(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


@pytest.fixture
def edge():
    """A campaign of one edge, on the given devices."""

    def build(devices, nodes=("1", "2"), **experiment):
        name = " -> ".join(nodes)
        return Campaign(
            network={"edges": [name], "dictionary": ["x"]},
            experiment={"shots": 3, "interval": 0.1, "samples": 5} | experiment,
            devices=devices,
            simulation={"noise": 1e-4, "edges": {name: "-0.5*x"}},
        )

    return build


@pytest.fixture
def context():
    """A driver's context, on a clock that never waits."""

    def build(address="", outputs=(), inputs=(), clock=None, log=print, **options):
        clock = clock or RigClock(None, VirtualTime())
        return DeviceContext("box", address, outputs, inputs, clock, log, options)

    return build
