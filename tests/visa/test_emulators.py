"""The emulators are as strict as the manuals say, when spoken to without a driver."""

import heapq
import itertools
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet_firmware_sim.keysight_33500b import Keysight33500BEmulator
from labnet_firmware_sim.keysight_34465a import Keysight34465AEmulator
from labnet_firmware_sim.rigol_ds1000z import RigolDs1000ZEmulator

NO_ERROR = b'+0,"No error"\n'
BURST = "FUNC PULS;:TRIG:SOUR BUS;:BURS:STAT ON;:OUTP ON"


class Desk:
    """One emulator's pins, with an input that reads the time in volts."""

    def __init__(self, kind):
        self.options, self.levels, self.edges = {}, {}, []
        self.time, self.sent, self.due, self.order = 0.0, b"", [], itertools.count()
        self.output, self.set_trigger = self.levels.__setitem__, self.edges.append
        self.emulator = kind(self)

    def now(self):
        return self.time

    def at(self, time, action, awaited=False):
        heapq.heappush(self.due, entry := [time, next(self.order), action])
        return lambda: entry.__setitem__(2, lambda: None)

    def send(self, reply):
        self.sent += reply

    def read(self, channel, times, aperture=0.0):
        return np.asarray(times)

    def __call__(self, *lines, wait=0.0):
        self.emulator.receive("".join(f"{line}\n" for line in lines).encode("latin-1"))
        end = self.time + wait
        while self.due and self.due[0][0] <= end:
            self.time, _, action = heapq.heappop(self.due)
            action()
        self.time, sent, self.sent = end, self.sent, b""
        return sent

    def error(self):
        return int(self("SYST:ERR?").split(b",")[0])


@pytest.fixture
def generator():
    return Desk(Keysight33500BEmulator)


@pytest.fixture
def meter():
    return Desk(Keysight34465AEmulator)


@pytest.fixture
def scope():
    return Desk(RigolDs1000ZEmulator)


@pytest.mark.parametrize(
    "line",
    [
        "SOUR1:VOLT:HIGH 0.3",
        "source1:voltage:high +3E-1",
        ":VOLTage:HIGH .3\r",
        "VOLT:LOW 0;*CLS;HIGH 0.3",
        "OUTP OFF;:SOUR:VOLT:HIGH 0.3",
    ],
)
def test_long_short_and_relative_forms(generator, line):
    assert generator(line, "VOLT:HIGH?;:SYST:ERR?") == b"+3.000000000000000E-01;" + NO_ERROR


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("VOLTA:HIGH 1", -113),
        ("VOLT:LOW 0;VOLT:HIGH 1", -113),
        ("SOUR3:VOLT:HIGH 1", -114),
        ("VOLT:HIGH", -109),
        ("VOLT:HIGH 1,2", -108),
        ("VOLT:HIGH 1_0", -104),
        ("VOLT:HIGH 5.1", -222),
        ("VOLT:HIGH -1", -221),
        ("FUNC:PULS:WIDT 1", -221),
        ("FUNC DC;:BURS:STAT ON", -221),
        ("OUTP:TRIG ON;:TRIG:SOUR EXT", -221),
        ("OUTP:POL UP", -224),
        ("*TRG", -211),
    ],
)
def test_a_bad_command_queues_its_error(generator, line, code):
    assert generator(line) == b""
    assert [generator.error(), generator.error()] == [code, 0]


def test_the_queue_holds_twenty_and_outlives_a_reset(generator):
    generator(*["NO"] * 25, "*RST")
    assert [generator.error() for _ in range(21)] == [-113] * 19 + [-350, 0]
    assert generator("*ESR?", "NO", "*CLS", "*ESR?", "SYST:ERR?") == b"+160\n+0\n" + NO_ERROR


WORDS = """*RST *TRG INIT ABOR R? DATA:REM? SAMP:TIM SAMP:TIM? VOLT:HIGH VOLT:OFFS FUNC:PULS:PER
OUTP:LOAD VOLT:RANG FORM :SING :TFOR :WAV:DATA? :WAV:PRE? :ACQ:MDEP :CHAN2:PROB :CHAN2:SCAL
: ; , 0 -1 5 1e999 1e-999 MIN DEF INF nan"""


@pytest.mark.parametrize(
    "kind", [Keysight33500BEmulator, Keysight34465AEmulator, RigolDs1000ZEmulator]
)
@given(st.lists(st.lists(st.sampled_from(WORDS.split()) | st.binary(max_size=3), max_size=3)))
def test_nonsense_never_breaks_an_emulator(kind, lines):
    desk = Desk(kind)
    for words in lines:
        desk(" ".join(w if isinstance(w, str) else w.decode("latin-1") for w in words), wait=0.01)
    assert b"EMULATED" in desk("*IDN?")


def test_levels_double_unless_the_load_is_set(generator):
    generator("VOLT:HIGH 1;LOW 0", BURST, "*TRG")
    assert generator.levels[1] == 2
    assert generator("OUTP:LOAD INF", "VOLT:HIGH?") == b"+2.000000000000000E+00\n"
    assert generator.levels[1] == 2


def test_inversion_mirrors_about_the_offset(generator):
    generator("OUTP:LOAD INF;POL INV;:VOLT:HIGH 1;LOW 0", BURST)
    assert generator.levels[1] == 1
    generator("*TRG")
    assert generator.levels[1] == 0


def test_a_burst_marks_its_start_and_completes_after_its_period(generator):
    assert generator("OUTP:TRIG ON", BURST, "*TRG;*OPC?", wait=0.9e-3) == b""
    assert generator.edges == [False, True, False]
    assert generator(wait=0.2e-3) == b"1\n"


def test_the_meter_triggers_only_when_armed_and_on_the_falling_edge_by_default(meter):
    meter("TRIG:SOUR EXT")
    meter.emulator.trigger_edge(False)
    meter("INIT")
    meter.emulator.trigger_edge(True)
    assert meter("*OPC?", wait=9) == b""
    meter.emulator.trigger_edge(False)
    assert meter("DATA:POIN?", wait=9) == b"1\n+1\n"


def test_the_timer_counts_only_when_chosen_and_is_lengthened_if_too_short(meter):
    meter(
        "VOLT:ZERO:AUTO OFF;:VOLT:APER 0.002;RANG 1;:TRIG:DEL 0;:SAMP:COUN 3;TIM 0.5;:INIT", wait=2
    )
    assert meter("R? 3") == b"#247+1.00000000E-03,+3.00100000E-03,+5.00200000E-03\n"
    assert meter("SAMP:SOUR TIM;TIM 0.002;TIM?") == b"+2.00100000E-03\n"
    assert meter.error() == -221


def test_overloads_and_binary_forms(meter):
    meter("VOLT:RANG 1;APER 0.2;:TRIG:DEL 0;:SAMP:COUN 2;TIM 2;SOUR TIM;:FORM REAL,64;:INIT")
    fetched = meter("FETC?", wait=3)
    assert fetched[:2] == b"#0"
    assert struct.unpack(">2d", fetched[2:-1]) == pytest.approx((0.1, 9.9e37))
    assert meter("DATA:REM? 3") == b""
    assert meter.error() == -222
    assert meter("FORM:BORD SWAP", "DATA:REM? 1") == b"#18" + fetched[9:1:-1] + b"\n"
    assert meter("STAT:QUES?", "STAT:QUES?") == b"+1\n+0\n"


def test_the_meters_memory_overflows_without_an_error(meter):
    meter("VOLT:APER MIN;:SAMP:COUN 50001;:INIT", wait=3)
    assert meter("DATA:POIN?;:STAT:QUES?;:SYST:ERR?") == b"+50000;+16384;" + NO_ERROR


def test_the_scope_shows_the_old_status_and_loses_an_early_trigger(scope):
    assert scope(":TIM:SCAL 0.1", ":STOP", ":SING", ":TRIG:STAT?", wait=0.1) == b"STOP\n"
    assert scope(":TFOR", ":TRIG:STAT?", wait=0.6) == b"RUN\n"
    assert scope(":TRIG:STAT?", ":TFOR", ":TRIG:STAT?", wait=0.7) == b"WAIT\nTD\n"
    assert scope(":TRIG:STAT?") == b"STOP\n"


def test_the_scopes_depth_is_shared_and_set_only_while_it_runs(scope):
    scope(":CHAN2:DISP ON", ":ACQ:MDEP 120000")
    assert scope.error() == -224
    assert scope(":STOP", ":ACQ:MDEP 60000", ":ACQ:MDEP?") == b"6000\n"
    assert scope(":RUN", ":ACQ:MDEP 60000", ":ACQ:MDEP?") == b"60000\n"


def test_the_scopes_record(scope):
    assert scope(":WAV:MODE RAW", ":WAV:DATA?") == b""
    assert scope.error() == -221
    scope(
        ":CHAN1:SCAL 5", ":CHAN1:OFFS -10", ":ACQ:MDEP 1200000", ":TIM:SCAL 0.001", ":SING", wait=2
    )
    scope(":TFOR", wait=1)
    assert (
        scope(":WAV:PRE?") == b"0,2,1200000,1,1.000000e-08,-6.000000e-03,0,2.000000e-01,-50,127\n"
    )
    data = scope(":WAV:DATA?")
    assert (data[:11], len(data)) == (b"#9000001200", 1212)
    # 2 V on a plain cable shows as 20 V, until the probe's ratio is set.
    assert (np.mean(list(data[11:-1])) + 50 - 127) * 0.2 == pytest.approx(19.94, abs=0.02)
    assert scope(":WAV:STOP 250001", ":WAV:DATA?") == b""
    assert scope.error() == -222
