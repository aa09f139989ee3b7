"""The pump's driver and its emulator, each alone against bytes in the manual's format."""

import re

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from labnet.rig.protocols import Drive
from labnet_drivers.instruments.ne1000 import _RATES, _VOLUMES, Ne1000, _in_units
from labnet_drivers.instruments.ne1000_link import _cut_packet

TO_BASIC_MODE = bytes.fromhex("02 08 53 41 46 30 55 43 03")  # as printed in the manual
STOPPED = b"\x02\x0700S\xaa\xa6\x03"
STP = b"\x02\x07STP\x9f\x10\x03"
SESSION = [
    (STP, b"\x0200A?R\x03"),
    (STP, b"\x0200S\x03"),
    (b"\x02\tSAF30*P\x03", STOPPED),
    (b"\x02\x07VERd\xe0\x03", b"\x02\x1300SNE1000V3.928'\"\x03"),
    (b"\x02\x07PF0\xcf\xf7\x03", STOPPED),
    (b"\x02\x0cDIA26.59\xa3\xed\x03", STOPPED),
    (b"\x02\x08PHN2\xf9\xe5\x03", STOPPED),
    (b"\x02\nFUNSTP\x82B\x03", STOPPED),
    (b"\x02\x08PHN1\xc9\x86\x03", STOPPED),
    (b"\x02\nFUNRAT\tp\x03", STOPPED),
    (b"\x02\nDIRINF\xc8\x0b\x03", STOPPED),
    (b"\x02\x07DIA.\xdc\x03", b'\x02\x0c00S26.59"\xe5\x03'),
    (b"\x02\rRAT2119MH\xe1T\x03", STOPPED),
    (STP, STOPPED),
    (b"\x02\tVOLULr\x0b\x03", STOPPED),
    (b"\x02\x0cVOL850.05)\x03", STOPPED),
    (b"\x02\rRAT1800MHo\xed\x03", STOPPED),
    (b"\x02\nCLDINF\x1f#\x03", STOPPED),
    (b"\x02\x07VOLx\xd4\x03", b"\x02\x0e00S850.0UL\xd8x\x03"),
    (b'\x02\x07RAT\x14"\x03', b"\x02\x0e00S1800.MH\x966\x03"),
    (b"\x02\x07RUNh\xee\x03", b"\x02\x0700I\x19\xdd\x03"),
    (b"\x02\x07DIS\x1c\xaf\x03", b"\x02\x1500SI850.0W0.000ULj\x9f\x03"),
    (TO_BASIC_MODE, b"\x0200S\x03"),
]


@pytest.fixture
def terminal(wired):
    table = {"driver": "ne1000", "diameter": 26.59, "actuates": {"1": 0, "2": 1}}
    bench = wired({"pump": table}, connect=False).bench
    with serial.serial_for_url(bench.addresses["pump"], timeout=10) as port:

        def say(*commands):
            for command in commands:
                port.write(command.encode() + b"\r")
                reply = port.read_until(b"\x03")
            assert reply.startswith(b"\x02")
            return reply[1:-1].decode()

        say.port, say.bench = port, bench
        yield say


def test_the_driver_doses_with_these_bytes(scripted, context, patient):
    with scripted(SESSION) as address:
        pump = Ne1000(context(address, (0,), diameter=26.59))
        assert pump.connect() == "New Era NE1000V3.928 at address 0"
        pump.arm_drive(Drive({0: 0.50002}, 1.7), wired=False)
        assert pump.fire() == pytest.approx(8 * 10 / 19200)  # RUN's eight bytes on the wire
        dose = pump.delivered()[0]
        pump.close()
    assert (dose.area, dose.start, dose.width) == pytest.approx((0.85, 0, 1.7))


def test_the_emulator_answers_with_these_bytes(terminal):
    for request, reply in SESSION:
        terminal.bench.sleep(2 if b"DIS" in request else 0)
        terminal.port.write(request)
        assert terminal.port.read(len(reply)) == reply
    assert terminal.bench.states()["1"] == pytest.approx(0.85)


def test_the_emulator_is_as_strict_as_the_manual(terminal):
    for command, reply in [
        ("DIA 10", "00A?R"),  # the alarm blocks the setting
        ("dia", "00S14.43"),
        ("0 d i a 14", "00S"),
        ("VOL", "00S0.500UL"),
        ("DIA 14.01", "00S"),
        ("VOL", "00S0.500ML"),
        ("DIA 51", "00S?OOR"),
        ("VOL 1.2345", "00S?OOR"),
        ("VOL -1", "00S?"),
        ("VOL 1E2", "00S?"),
        ("RAT 100 MM", "00S?OOR"),
        ("HELLO", "00S?"),
        ("12", "12A?R"),
        ("RUN", "00W"),
        ("DIA 20", "00W?NA"),
    ]:
        assert terminal(command) == reply, command


def test_the_emulator_runs_a_stored_program_and_resumes_a_paused_dose(terminal):
    terminal("", "RUN")
    terminal.bench.sleep(5)
    assert terminal("STP") == "00P"
    assert terminal("RUN") == "00W"
    terminal.bench.sleep(60)
    assert terminal("DIS") == "00SI0.250W0.500ML"


def test_the_emulator_pumps_without_end_on_zero_volume_and_starts_in_a_burst(terminal):
    terminal("", "1", "VOL 0", "RAT 1 MM", "DIR INF")
    terminal.port.write(b"0RUN*1RUN*\r")
    assert terminal.bench.levels()["pump", 1] < 0
    terminal.bench.sleep(3600)
    assert terminal.bench.levels() == pytest.approx({("pump", 0): 1 / 60, ("pump", 1): 0})


@given(st.floats(1e-6, 2.0), st.sampled_from([_RATES, _VOLUMES]), st.booleans())
def test_numbers_keep_four_digits(value, units, down):
    digits, unit = _in_units(value, units, down=down)
    assert re.fullmatch(r"\d+(\.\d{1,3})?", digits) and len(digits.replace(".", "")) <= 4
    assert float(digits) * units[unit] == pytest.approx(value, rel=7e-3, abs=1e-6)
    assert not down or float(digits) * units[unit] <= value * (1 + 1e-6)


@given(st.binary(max_size=40), st.integers(0, 8 * len(STOPPED) - 1))
def test_a_packet_is_found_behind_debris_and_a_damaged_one_is_not(debris, bit):
    damaged = bytearray(STOPPED)
    damaged[bit // 8] ^= 1 << bit % 8
    assert _cut_packet(bytearray(damaged), True) is None
    received = bytearray(debris + damaged + SESSION[-3][1])
    assert _cut_packet(received, False) == "00I"
    assert not received
