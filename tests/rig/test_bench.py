"""The bench's wires, clock and faults, with an instrument that only echoes."""

import socket
import sys
from collections import Counter

import pytest
import serial

from labnet.errors import RigError
from labnet_firmware_sim.bench import Bench
from labnet_firmware_sim.emulator import Emulator
from labnet_firmware_sim.faults import KINDS, Faults


class Echo(Emulator):
    wire = "serial"
    banner = b"hello "
    boots = 0

    def receive(self, data):
        if data == b"pulse":
            self.pins.output(1, 2.0)
            self.pins.at(self.pins.now() + 0.25, lambda: self.pins.output(1, 0.0))
        elif data == b"crash":
            raise KeyError
        else:
            self.pins.send(data)

    def reboot(self):
        self.boots += 1


@pytest.fixture
def campaign(build, monkeypatch):
    monkeypatch.setattr("labnet_firmware_sim.bench.load_emulator", lambda *_: Echo)
    echo = {"driver": "echo", "actuates": {"a": {"channel": 1, "scale": 3.0}}}
    return build({"a -> b": "x"}, devices={"echo": echo})


@pytest.fixture
def wired(campaign):
    with Bench(campaign) as bench:
        host, port = bench.addresses["echo"].removeprefix("socket://").split(":")
        assert host == "127.0.0.1"
        with socket.create_connection((host, int(port)), timeout=30) as line:
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            yield bench, line


def test_time_moves_only_after_what_was_sent_has_arrived(wired):
    bench, line = wired
    line.sendall(b"pulse")
    bench.sleep(1000.0)
    assert bench.now() == 1000.0
    assert bench.states() == pytest.approx({"a": 1.5, "b": 1.5 * (1000 - 0.125)})
    bench.reset()
    assert bench.states() == {"a": 0, "b": 0}


def flipped_bits(heard):
    return (int.from_bytes(heard) ^ int.from_bytes(b"firstsecond")).bit_count()


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("lost", lambda first, both: both == b"second"),
        ("reboot", lambda first, both: both == b"second"),
        ("late", lambda first, both: (first, both) == (b"", b"firstsecond")),
        ("truncated", lambda first, both: 0 < len(first) < 5 and b"first".startswith(first)),
        ("corrupted", lambda first, both: flipped_bits(both) == 1),
        ("garbled", lambda first, both: flipped_bits(both) == 1),
        ("banner", lambda first, both: both == b"hello firstsecond"),
    ],
)
def test_each_fault_does_what_it_says(wired, kind, expected):
    bench, line = wired
    line.setblocking(False)
    bench.inject("echo", kind)

    def exchange(request):
        line.sendall(request)
        bench.sleep(0)
        try:
            return line.recv(100)
        except BlockingIOError:
            return b""

    first = exchange(b"first")
    assert expected(first, first + exchange(b"second"))
    assert bench.faults == [("echo", kind)]
    assert bench.emulators["echo"].boots == (kind == "reboot")


def test_a_disconnect_closes_the_connection(wired):
    bench, line = wired
    bench.inject("echo", "disconnect")
    line.sendall(b"first")
    assert line.recv(100) == b""


def test_an_emulator_that_crashes_is_reported(wired):
    bench, line = wired
    line.sendall(b"crash")
    bench.sleep(0)
    with pytest.raises(RigError, match="emulator failed: KeyError"):
        bench.check()


@pytest.mark.skipif(sys.platform == "win32", reason="no pseudo-terminals")
def test_a_pty_serves_one_host_after_another(campaign):
    with Bench(campaign, pty=True) as bench:
        for _ in range(2):
            with serial.Serial(bench.addresses["echo"], timeout=30) as port:
                port.write(b"\r\n\x00\x03")
                assert port.read(4) == b"\r\n\x00\x03"


def test_faults_strike_the_stated_share_of_shots_at_any_reply():
    def struck(seed):
        faults, places = Faults({"a": "serial", "b": "visa"}, 0.2, seed), Counter()
        for _ in range(2000):
            faults.begin_shot(redone=False)
            for place in range(6):
                for device in "ab":
                    faults.on_request(device, b"?")
                    places[place] += bool(faults.on_reply(device))
        return faults.met, places

    met, places = struck(1)
    assert len(met) == pytest.approx(400, abs=50)
    assert set(met) == {("a", k) for k in KINDS["serial"]} | {("b", k) for k in KINDS["visa"]}
    assert min(places.values()) > 35
    assert met == struck(1)[0] != struck(2)[0]
