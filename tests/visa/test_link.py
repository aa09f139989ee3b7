import dataclasses
import socket

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from labnet.errors import InputError, Interrupted, WireFault
from labnet_drivers.transports.visa import VisaLink, VisaOptions


@pytest.fixture
def open_link(script):
    def make(timeout=None, **changes):
        context = dataclasses.replace(script.context(), **changes)
        script.drivers.append(link := VisaLink(context, VisaOptions(timeout=timeout)))
        link.open()
        return link

    return make


def test_lines_end_in_a_bare_newline_and_are_not_held_back(script, open_link):
    script.expect(b"*CLS", (b"*OPC?", b"1\r\n"))
    link = open_link()
    link.exchange(["*CLS"])
    assert link.query("*OPC?") == "1"
    assert link._session._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_block_may_hold_any_bytes_and_leaves_nothing_behind(script, open_link):
    link = open_link()

    @settings(suppress_health_check=[HealthCheck.too_slow])
    @given(
        st.lists(st.sampled_from(b"\n\r#01 \x00\xff"), max_size=40).map(bytes), st.integers(2, 9)
    )
    def check(payload, digits):
        header = b"#%d%0*d" % (digits, digits, len(payload))
        script.expect((b"DATA?", header + payload + b"\n"), (b"*OPC?", b"1\n"))
        assert link.query_block("DATA?") == payload
        assert link.query("*OPC?") == "1"

    check()


@pytest.mark.parametrize(
    "reply", [b"#0abcdefgh\n", b"+1.0E+00\n", b"#14abcdef\n", b"#18abc\n", b"#9001\n", b"\n"]
)
def test_a_misshapen_block_is_a_fault(script, open_link, reply):
    script.expect((b"DATA?", reply))
    with pytest.raises(WireFault):
        open_link(0.1).query_block("DATA?")


@pytest.mark.parametrize("reply", [b"", b"+1.23"])
def test_silence_and_half_a_reply_are_faults(script, open_link, reply):
    script.expect((b"READ?", reply))
    with pytest.raises(WireFault, match=r'"READ\?": no whole reply'):
        open_link(0.1).query("READ?")


def test_a_hang_up_is_noticed_without_waiting_for_the_timeout(script, open_link):
    script.expect((b"READ?", lambda peer: peer.shutdown(socket.SHUT_RDWR)))
    with pytest.raises(WireFault, match="closed the connection"):
        open_link(60).query("READ?")


def test_a_late_reply_never_answers_the_next_question(script, open_link):
    def answer_late(peer):
        peer.recv(1, socket.MSG_PEEK)
        peer.sendall(b"first\n")

    script.expect((b"A?", answer_late), (b"B?", b"second\n"))
    link = open_link(0.1)
    for _ in range(2):
        with pytest.raises(WireFault):
            link.query("A?")
    link._timeout = 60
    link.open()
    assert link.query("B?") == "second"


def test_stop_ends_the_wait_for_a_reply(script, open_link):
    script.expect((b"A?", lambda _: script.clock.stop.set()), (b"B?", b"1\n"))
    link = open_link(3600)
    with pytest.raises(Interrupted):
        link.query("A?")
    script.clock.stop.clear()
    link.open()
    assert link.query("B?") == "1"


def test_a_refused_port_is_a_fault_that_names_the_address(open_link):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"TCPIP::127.0.0.1::{unused.getsockname()[1]}::SOCKET"
        with pytest.raises(WireFault, match=address):
            open_link(0.5, address=address).query("*IDN?")


def test_closing_one_link_leaves_another_open(script, open_link):
    script.expect((b"A?", b"1\n"), (b"B?", b"2\n"))
    first = open_link()
    assert first.query("A?") == "1"
    second = open_link()
    first.close()
    assert second.query("B?") == "2"


@pytest.mark.parametrize("address", ["", "COM3", "USB0::"])
def test_an_address_must_be_a_resource_name(open_link, address):
    with pytest.raises(InputError, match="not a VISA resource name"):
        open_link(address=address)
