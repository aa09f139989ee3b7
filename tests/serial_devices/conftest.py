import contextlib
import dataclasses
import socket
import sys
import threading
from types import SimpleNamespace

import pytest

from labnet.campaign import Campaign
from labnet.rig.protocols import DeviceContext
from labnet_firmware_sim.bench import Bench


class StillClock:
    time = 0.0

    def now(self):
        return self.time

    def sleep(self, seconds):
        self.time += seconds


@pytest.fixture
def context():
    def build(address="loop://", outputs=(), inputs=(), clock=None, **options):
        clock = clock or StillClock()
        return DeviceContext("dev", address, outputs, inputs, clock, lambda _: None, options)

    return build


@pytest.fixture
def scripted():
    """Serves (request, reply) pairs on loopback, and fails on any other byte or a leftover."""

    @contextlib.contextmanager
    def serve(exchanges):
        heard = bytearray()

        def answer():
            with listener.accept()[0] as peer, peer.makefile("rb") as incoming:
                for request, reply in exchanges:
                    while not heard.endswith(request) or len(heard) == answer.mark:
                        if not (byte := incoming.read(1)):
                            return
                        heard.extend(byte)
                    answer.mark = len(heard)
                    peer.sendall(reply)
                heard.extend(incoming.read())

        answer.mark = 0
        with socket.create_server(("127.0.0.1", 0)) as listener:
            thread = threading.Thread(target=answer, daemon=True)
            thread.start()
            yield f"socket://127.0.0.1:{listener.getsockname()[1]}"
            thread.join(10)
        assert bytes(heard) == b"".join(request for request, _ in exchanges)

    return serve


@pytest.fixture
def patient(monkeypatch):
    """No request is repeated merely because the test machine is busy."""
    from labnet_drivers.transports.serial_line import SerialLine

    receive = SerialLine.receive
    monkeypatch.setattr(SerialLine, "receive", lambda line, take, _: receive(line, take, 10))


@pytest.fixture(params=["socket", "pty"])
def pty(request):
    if request.param == "pty" and sys.platform == "win32":
        pytest.skip("Windows has no pseudo-terminals")
    return request.param == "pty"


@pytest.fixture
def wired():
    """Opens a bench around dx2/dt = x1, and gives a connected driver for each device table."""
    with contextlib.ExitStack() as stack:

        def build(devices, *, pty=False, realtime=False, connect=True):
            from labnet_drivers.instruments.board import Board
            from labnet_drivers.instruments.ne1000 import Ne1000

            campaign = Campaign.from_dict(
                {
                    "network": {"edges": ["1 -> 2"], "dictionary": ["x"]},
                    "devices": devices,
                    "simulation": {"edges": {"1 -> 2": "x"}},
                }
            )
            bench = stack.enter_context(Bench(campaign, pty=pty, realtime=realtime))
            rig = SimpleNamespace(bench=bench, log=[])
            for name, table in devices.items():
                own = dataclasses.replace(bench.context(name), log=rig.log.append)
                driver = {"board": Board, "ne1000": Ne1000}[table["driver"]](own)
                stack.callback(driver.close)
                if connect:
                    driver.connect()
                setattr(rig, name, driver)
            return rig

        yield build
