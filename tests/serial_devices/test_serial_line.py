import os
import socket
import sys
import threading
from types import SimpleNamespace

import pytest
import serial

from labnet.errors import InputError, Interrupted, RigError, WireFault
from labnet_drivers.instruments.rts import RtsReset
from labnet_drivers.transports import serial_line
from labnet_drivers.transports.serial_line import SerialLine

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")


def whole_line(received):
    return bytes(received) if received.endswith(b"\n") else None


class Stopped:
    def sleep(self, seconds):
        raise Interrupted("stop")


@pytest.fixture
def terminal():
    near, far = os.openpty()
    with open(near, "r+b", buffering=0) as device, open(far, "rb"):
        yield device, os.ttyname(far)


def test_half_a_reply_is_no_reply_and_is_kept(context):
    line = SerialLine(context("loop://"), 9600)
    line.open()
    line.send(b"1.2")
    assert line.receive(whole_line, 0.01) is None
    line.send(b"34\n")
    assert line.receive(whole_line, 5) == b"1.234\n"


def test_stop_ends_a_wait_for_a_reply(context):
    line = SerialLine(context("loop://"), 9600)
    line.open()
    object.__setattr__(line._context, "clock", Stopped())
    with pytest.raises(Interrupted):
        line.receive(whole_line, 3600)


def test_stop_ends_an_open_that_blocks_and_the_port_is_released(context, monkeypatch):
    proceed, closed = threading.Event(), threading.Event()
    port = SimpleNamespace(open=proceed.wait, close=closed.set)
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: port)
    with pytest.raises(Interrupted):
        SerialLine(context("slow", clock=Stopped()), 9600).open()
    proceed.set()
    assert closed.wait(10)


@pytest.mark.parametrize(
    "address",
    ["", " ", "nonsense://x", "socket://127.0.0.1", "hwgrep://(", "spy://loop://?file=log"],
)
def test_a_bad_address_is_bad_input(context, address):
    with pytest.raises(InputError, match="COM3"):
        SerialLine(context(address), 9600).open()


def test_a_missing_port_names_itself_and_the_remedy(context, tmp_path):
    with pytest.raises(WireFault, match=r"gone.*labnet devices"):
        SerialLine(context(str(tmp_path / "gone")), 9600).open()


def test_a_socket_has_no_nagle_and_reports_a_hang_up(context):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        line = SerialLine(context(f"socket://127.0.0.1:{listener.getsockname()[1]}"), 9600)
        line.open()
        assert line._port._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        listener.accept()[0].close()
        with pytest.raises(WireFault, match="cable"):
            line.receive(whole_line, 10)
        line.close()


@posix
def test_an_unplugged_port_is_a_wire_fault_and_still_closes(context, terminal):
    device, path = terminal
    line = SerialLine(context(path), 9600)
    line.open()
    device.close()
    with pytest.raises(WireFault):
        line.receive(whole_line, 10)
    with pytest.raises(WireFault):
        line.send(b"x")
    line.close()


@posix
def test_a_device_that_reads_nothing_cannot_block_a_write(context, terminal):
    line = SerialLine(context(terminal[1]), 115200)
    line.open()
    with pytest.raises(WireFault, match="timeout"):
        line.send(bytes(1 << 20))
    line.close()


@posix
def test_a_second_labnet_is_kept_off_the_port(context, terminal):
    first = SerialLine(context(terminal[1]), 9600)
    first.open()
    with pytest.raises(WireFault, match="other programs"):
        SerialLine(context(terminal[1]), 9600).open()
    first.close()


@posix
def test_a_port_is_found_again_under_its_new_name(context, terminal, tmp_path, monkeypatch):
    device, path = terminal
    name = tmp_path / "ttyACM0"
    name.symlink_to(path)
    listed = SimpleNamespace(device=str(name), vid=0x2E8A, pid=5, serial_number="E660")
    monkeypatch.setattr(serial_line.list_ports, "comports", lambda: [listed])
    line = SerialLine(context(str(name)), 9600)
    line.open()
    listed.device = str(name.rename(tmp_path / "ttyACM1"))
    line.open()
    line.send(b"here")
    assert device.read(4) == b"here"
    line.close()


@pytest.mark.parametrize("invert", [False, True])
def test_rts_is_held_and_released_even_on_stop(context, invert):
    seen = []

    def sleep(seconds):
        if seconds:
            seen.append((seconds, reset._line._port.cts))  # loop:// joins RTS to CTS
            raise Interrupted("stop")

    reset = RtsReset(context(clock=SimpleNamespace(sleep=sleep), hold=0.3, invert=invert))
    reset.connect()
    assert reset._line._port.cts == invert
    with pytest.raises(Interrupted):
        reset.reset()
    assert seen == [(0.3, not invert)]
    assert reset._line._port.cts == invert


def test_rts_refuses_a_socket_that_would_silently_ignore_it(context):
    with pytest.raises(InputError, match="no RTS line"):
        RtsReset(context("socket://127.0.0.1:1"))


@posix
def test_rts_refuses_a_port_without_the_line(context, terminal):
    with pytest.raises(RigError, match="no RTS line"):
        RtsReset(context(terminal[1])).connect()
