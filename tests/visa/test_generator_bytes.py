"""The generator's driver against the commands and replies that its manual gives."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet.errors import InputError, RigError, WireFault
from labnet.model.shot import Pulse
from labnet.rig.protocols import Drive
from labnet_drivers.instruments.keysight_33500b import Keysight33500B, _round_level

STATUS = b"*ESR?;:SYST:ERR?"
FINE = b'+0;+0,"No error"\n'
ZERO = b"+0.000000000000000E+00"
IDENTITY = b"Agilent Technologies,33522B,MY52800001,5.03-1.19-2.00-52-00\n"
SET_UP = [
    b"*RST;*CLS",
    (b"*OPC?;" + STATUS, b"1;" + FINE),
    b":OUTP2 OFF;:OUTP2:LOAD INF;:SOUR2:FUNC PULS;:SOUR2:FUNC:PULS:HOLD WIDT;"
    b":SOUR2:BURS:MODE TRIG;:SOUR2:BURS:NCYC 1;:SOUR2:BURS:PHAS 0;"
    b":TRIG2:SOUR BUS;:TRIG2:SLOP POS;:TRIG2:DEL 0;:SOUR2:BURS:STAT ON",
    (
        b":OUTP2?;:OUTP2:LOAD?;:SOUR2:FUNC?;:SOUR2:FUNC:PULS:HOLD?;"
        b":SOUR2:BURS:MODE?;:SOUR2:BURS:NCYC?;:SOUR2:BURS:PHAS?;"
        b":TRIG2:SOUR?;:TRIG2:SLOP?;:TRIG2:DEL?;:SOUR2:BURS:STAT?;" + STATUS,
        b"0;+9.900000000000000E+37;PULS;WIDT;TRIG;+1.000000000000000E+00;%s;BUS;POS;%s;1;%s"
        % (ZERO, ZERO, FINE),
    ),
    b":OUTP:TRIG:SLOP POS",
    (b":OUTP:TRIG:SLOP?;" + STATUS, b"POS;" + FINE),
]
SWITCH_OFF = [b":OUTP2 OFF;:ABOR", (b":OUTP2?;" + STATUS, b"0;" + FINE)]


def connected(script, **options):
    script.expect((b"*IDN?", IDENTITY), *SET_UP)
    generator = script.driver(Keysight33500B, outputs=(2,), **options)
    assert generator.connect() == "Agilent Technologies 33522B MY52800001"
    return generator


def arm_positive(high):
    return [
        b":OUTP2 OFF;:SOUR2:FUNC:PULS:WIDT 0.0001;:SOUR2:VOLT:HIGH 3;:SOUR2:VOLT:LOW 0;"
        b":OUTP2:POL NORM;:TRIG2:SOUR BUS;:OUTP:TRIG:SOUR CH2;:OUTP:TRIG ON",
        (
            b":OUTP2?;:SOUR2:FUNC:PULS:WIDT?;:SOUR2:VOLT:HIGH?;:SOUR2:VOLT:LOW?;"
            b":OUTP2:POL?;:TRIG2:SOUR?;:OUTP:TRIG:SOUR?;:OUTP:TRIG?;" + STATUS,
            b"0;+1.000000000000000E-04;%s;%s;NORM;BUS;CH2;1;%s" % (high, ZERO, FINE),
        ),
    ]


SWITCH_ON = [b":OUTP2 ON", (b":OUTP2?;" + STATUS, b"1;" + FINE)]


@pytest.mark.parametrize(("options", "volts"), [({}, 3.0), ({"load": 50}, 1.5)])
def test_a_positive_pulse(script, options, volts):
    generator = connected(script, **options)
    script.expect(*arm_positive(b"+3.000000000000000E+00"), *SWITCH_ON)
    generator.arm_drive(Drive({2: volts}, 1e-4), wired=False)
    script.expect(b"*TRG", (STATUS, FINE), (b"*OPC?;" + STATUS, b"1;" + FINE), *SWITCH_OFF)
    generator.fire()
    assert generator.delivered() == {2: Pulse(pytest.approx(volts * 1e-4), 0.0, 1e-4)}


def test_a_negative_pulse_on_the_trigger_wire(script):
    generator = connected(script)
    script.expect(
        b":SOUR2:FUNC:PULS:PER 0.303001000;:SOUR2:FUNC:PULS:WIDT 0.300000000",
        (STATUS, FINE),
        b":OUTP2 OFF;:OUTP:TRIG OFF;:SOUR2:FUNC:PULS:WIDT 0.3;:SOUR2:VOLT:LOW -1.234;"
        b":SOUR2:VOLT:HIGH 0;:OUTP2:POL INV;:TRIG2:SOUR EXT;:INIT2:CONT OFF",
        (
            b":OUTP2?;:OUTP:TRIG?;:SOUR2:FUNC:PULS:WIDT?;:SOUR2:VOLT:LOW?;"
            b":SOUR2:VOLT:HIGH?;:OUTP2:POL?;:TRIG2:SOUR?;:INIT2:CONT?;" + STATUS,
            b"0;0;+3.000000000000000E-01;-1.234000000000000E+00;%s;INV;EXT;0;%s" % (ZERO, FINE),
        ),
        b":OUTP2 ON;:INIT2",
        SWITCH_ON[1],
        *((b":STAT:OPER:COND?;" + STATUS, bits + FINE) for bits in (b"+272;", b"+16;", b"+256;")),
        *SWITCH_OFF,
    )
    generator.arm_drive(Drive({2: -1.23456}, 0.3), wired=True)
    assert generator.awaits_trigger()
    assert generator.delivered()[2].area == pytest.approx(-1.234 * 0.3)
    assert script.clock.time >= 0.3


def test_the_output_stays_off_if_a_level_reads_back_wrong(script):
    generator = connected(script)
    script.expect(*arm_positive(b"+6.000000000000000E+00"))
    with pytest.raises(RigError, match=r"SOUR2:VOLT:HIGH 3 but reports \+6"):
        generator.arm_drive(Drive({2: 3.0}, 1e-4), wired=False)


@pytest.mark.parametrize(
    "drive",
    [Drive({2: 4.1}, 0.01), Drive({2: float("nan")}, 0.01), Drive({1: 1}, 0.01), Drive({2: 1}, 0)],
)
def test_nothing_beyond_the_limits_is_sent(script, drive):
    generator = connected(script, max_volts=4)
    assert generator.reach() == {2: (-4, 4)}
    with pytest.raises(InputError, match="cannot give"):
        generator.arm_drive(drive, wired=False)


def test_the_whole_error_queue_is_reported(script):
    generator = connected(script)
    script.expect(
        b"*TRG",
        (STATUS, b'+16;-221,"Settings conflict; not able to burst DC"\n'),
        (b":SYST:ERR?", b'-350,"Error queue overflow"\n'),
        (b":SYST:ERR?", b'+0,"No error"\n'),
    )
    with pytest.raises(RigError, match=r"not able to burst DC.*-350") as caught:
        generator.fire()
    assert not isinstance(caught.value, WireFault)


def test_an_unanswered_trigger_is_not_sent_again_and_safety_reconnects(script):
    generator = connected(script)
    script.expect(b"*TRG", (STATUS, b"+0;+0,\n"), (b"*IDN?", b"1\n" + IDENTITY), *SET_UP)
    with pytest.raises(WireFault):
        generator.fire()
    generator.make_safe()
    assert script.connections == 2


@pytest.mark.parametrize(
    ("identity", "steps", "message"),
    [
        (b"Keysight Technologies,34465A,MY1,A.03\n", [], "is a Keysight Technologies 34465A"),
        (b"Agilent Technologies,33521B,MY1,5.03\n", SET_UP[:2], "33521B has no such channel as 2"),
    ],
)
def test_another_model_is_refused(script, identity, steps, message):
    script.expect((b"*IDN?", identity), *steps)
    with pytest.raises((RigError, InputError), match=message):
        script.driver(Keysight33500B, outputs=(2,)).connect()


@given(st.floats(0.002, 10), st.sampled_from([-1, 1]))
def test_amplitude_and_offset_both_fit_in_four_digits(size, sign):
    level = _round_level(sign * size)
    assert 0.998 <= level / (sign * size) <= 1 + 1e-8
    assert float(f"{level:.3e}") == level
    assert float(f"{level / 2:.3e}") == level / 2
