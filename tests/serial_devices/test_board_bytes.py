"""The driver and the firmware, each alone against the session in docs/board.md."""

import ast
import base64
import re
import struct
import zlib
from pathlib import Path
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet.errors import RigError, WireFault
from labnet.rig.protocols import Drive, Sampling
from labnet_drivers.instruments.board import Board
from labnet_firmware_sim.board import BoardEmulator
from labnet_firmware_sim.board_dac import COMMISSIONED, FACTORY, Mcp4728
from labnet_firmware_sim.timeline import Timeline

ROOT = Path(__file__).parents[2]
SESSION = re.findall(
    rb"(>\d.*\n)(<\d.*\n)", (ROOT / "docs/board.md").read_text(encoding="utf-8").encode()
)


def frame(mark, text):
    return b"%s%s*%08x\n" % (mark, text.encode(), zlib.crc32(text.encode()))


class Pico:
    """The firmware with nothing on its pins but steady volts."""

    name = "board"

    def __init__(self):
        self.options, self.time = {}, Timeline()
        self.sent, self.outputs, self.volts = [], [], {1: 0.0, 2: 0.0, 3: -0.0025}
        self.set_trigger, self.hold_reset = Mock(), Mock()
        self.send = self.sent.append
        self.emulator = BoardEmulator(self)

    def now(self):
        return self.time.now

    def at(self, time, action, awaited=False):
        return self.time.add(time, action, "", awaited=awaited).cancel

    def spend(self, seconds):
        self.time.run_until(self.time.now + seconds)

    def output(self, channel, level):
        self.outputs.append((self.time.now, channel, level))

    def read(self, channel, _time):
        return self.volts[channel]

    def levels(self):
        return {channel: level for _, channel, level in self.outputs}

    def ask(self, *requests):
        for request in requests:
            self.emulator.receive(frame(b">", f"1 {request}"))
            self.time.run_awaited()
        return self.sent[-1][3:-10].decode()


@pytest.fixture
def pico():
    pico = Pico()
    pico.ask("HELLO 1000000")
    return pico


def test_the_driver_speaks_the_documented_session(scripted, context, patient):
    assert len(SESSION) == 10
    with scripted(SESSION) as address:
        board = Board(context(address, (1, 2), (1, 3)))
        assert board.connect() == "labnet board e660000058562b47"
        board.reset()
        assert board.read_now() == {1: 0.0, 3: -5 / 2048}
        board.arm_sampling(Sampling({3: None, 1: None}, 0.01, 0.1, 2), wired=False)
        board.arm_drive(Drive({1: 1.001, 2: -2.5}, 0.01), wired=False)
        board.fire()
        (part,) = board.samples()
        pulses = board.delivered()
        board.make_safe()
        with pytest.raises(WireFault, match="no longer holds"):
            board.fire()
        board.close()
    assert part[1].times == pytest.approx([0.010012, 0.110009], abs=1e-12)
    assert part[3].times == pytest.approx([0.010043, 0.110040], abs=1e-12)
    assert part[1].values == pytest.approx([0, 410 * 5 / 2048])
    assert part[3].values[0] == -2.5
    assert not part[1].flags and part[3].flags["clipped"].tolist() == [1]
    assert (pulses[1].area, pulses[2].area) == pytest.approx((0.010004, -0.02501))
    assert pulses[1].width == pytest.approx(0.010004)


def test_the_driver_skips_debris_stale_and_damaged_replies(scripted, context, patient):
    stale = frame(b"<", "1 OK 1 1 1")
    damaged = frame(b"<", "2 OK 2 2 2").replace(b"2 2 2", b"2 3 2")
    noisy = b"\xff>>> boot\r\n" + stale + damaged + b"<2 OK 20" + frame(b"<", "2 OK 3072 0 0")
    with scripted([SESSION[0], (frame(b">", "2 READ"), noisy)]) as address:
        board = Board(context(address, (), (1,)))
        board.connect()
        assert board.read_now() == {1: 2.5}
        board.close()


def test_the_driver_refuses_another_protocol(scripted, context, patient):
    with scripted([(SESSION[0][0], frame(b"<", "1 OK labnet-board 2 ab"))]) as address:
        board = Board(context(address))
        with pytest.raises(RigError, match="Copy the firmware"):
            board.connect()
        board.close()


def test_the_firmware_speaks_the_documented_session():
    pico = Pico()
    for request, reply in SESSION:
        if b"DATA" in request:
            pico.volts = {1: 0.0, 3: -2.5}
            pico.spend(0.05)
            pico.volts = {1: 1.0, 3: 7.0}
            pico.spend(0.1)
        pico.emulator.receive(request)
        if b"DATA" not in request:  # whose times are those of a slower Pico
            assert pico.sent[-1] == reply
    *fields, part = pico.sent[7][:-10].split()
    assert fields[:3] + fields[4:] == [b"<8", b"OK", b"done", b"10000", b"4"]
    words = struct.unpack("<4I", base64.b64decode(part))
    assert [divmod(word, 4096) for word in words] == [(0, 2048), (30, 1024), (0, 2458), (30, 4095)]
    times, channels, levels = zip(*pico.outputs, strict=True)
    assert channels == (1, 2, 1, 2) and levels == pytest.approx((1, -2.5, 0, 0))
    assert times[0] == times[1] and times[2] == times[3] == pytest.approx(times[0] + 0.01)
    assert [call.args for call in pico.hold_reset.call_args_list] == [(True,), (False,)]


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        ("DRIVE 0 10000 0 2048 2048 2048", "range"),
        ("DRIVE 0 999 2048 2048 2048 2048", "range"),
        ("DRIVE 0 10000 2048", "syntax"),
        ("SAMPLE 0 8 0 1000 1", "range"),
        ("SAMPLE 0 1 0 999 1", "range"),
        ("RESET 1.5", "syntax"),
        ("READ 1", "syntax"),
        ("STEP", "unknown"),
        ("FIRE", "unarmed"),
        ("DATA 1", "unarmed"),
    ],
)
def test_the_firmware_refuses(pico, request_, reason):
    assert pico.ask(request_) == f"ERR {reason}"
    assert not pico.outputs


@given(st.binary(max_size=300), st.integers(0, 16 * 8 - 1))
def test_no_debris_or_flipped_bit_fires_the_board_or_hides_the_next_request(debris, bit):
    pico = Pico()
    pico.ask("HELLO 1000000", "DRIVE 0 10000 4000 2048 2048 2048")
    fire = bytearray(frame(b">", "7 FIRE"))
    fire[bit // 8] ^= 1 << bit % 8
    pico.emulator.receive(b"\x03" + debris + b"\n" + fire + b"\n")
    assert pico.ask("DATA 0") == "OK armed 0 0 0 -"
    assert not pico.outputs


def test_a_repeated_fire_gives_no_second_pulse(pico):
    assert pico.ask("DRIVE 0 1000 4000 2048 2048 2048", "FIRE", "FIRE") == "ERR unarmed"
    assert len(pico.outputs) == 2


def test_a_restart_zeroes_the_outputs_that_the_dac_still_holds(pico):
    pico.ask("DRIVE 0 900000 4000 48 2048 2048", "FIRE")
    assert pico.levels()[2] == pytest.approx(-10)
    pico.emulator.reboot()
    assert pico.levels() == {1: 0, 2: 0}
    assert pico.ask("READ") == "ERR rebooted"


def test_a_new_dac_gets_mid_scale_in_its_eeprom_once(pico):
    dac = pico.emulator.dac
    dac.eeprom = [FACTORY] * 4
    pico.ask("HELLO 1000000", "HELLO 1000000")
    assert (dac.eeprom, dac.eeprom_writes) == ([COMMISSIONED] * 4, 1)


def test_a_dac_that_drops_out_is_zeroed_when_it_returns(pico):
    pico.ask("DRIVE 0 9000000 4000 2048 2048 2048", "FIRE")
    pico.emulator.dac.present = False
    assert pico.ask("SAFE") == "ERR dac"
    pico.emulator.dac.present = True
    pico.spend(0.01)
    assert pico.levels() == {1: 0}


def test_a_restart_within_an_i2c_byte_frees_the_bus_and_zeroes(pico):
    pico.ask("DRIVE 0 9000000 4000 2048 2048 2048", "FIRE")
    pico.emulator.dac.holds_bus = 8
    pico.emulator.reboot()
    assert pico.levels() == {1: 0}


def test_the_dac_model_follows_the_data_sheets_example():
    """Figure 7-4 of DS22187E, here on a 3.3 V supply."""
    volts = {}
    Mcp4728(volts.__setitem__).write(0x60, bytes.fromhex("50 0800 0fff 9800 9fff"))
    assert list(volts.values()) == pytest.approx([1.65, 3.3 * 4095 / 4096, 2.048, 3.3])


def test_the_main_loop_disables_ctrl_c_and_zeroes_on_a_crash(pico):
    program = pico.emulator.program
    program["micropython"] = Mock()
    program["WDT"] = Mock(return_value=Mock(feed=Mock(side_effect=[None] * 50 + [MemoryError])))
    for request in ("HELLO 1000000", "DRIVE 0 9000000 4000 2048 2048 2048", "FIRE"):
        pico.emulator._stdin.extend(frame(b">", f"1 {request}"))
    with pytest.raises(MemoryError):
        program["main"]()
    program["micropython"].kbd_intr.assert_called_once_with(-1)
    assert [level for *_, level in pico.outputs] == pytest.approx([9.76, 0])


def test_the_firmware_uses_no_floats():
    source = ROOT / "firmware_sim/labnet_firmware_sim/firmware/main.py"
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        assert not isinstance(node, ast.Div)
        assert not isinstance(getattr(node, "value", None), float)
