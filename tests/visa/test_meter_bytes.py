"""The meter's driver against the commands and replies that its manual gives."""

import struct

import numpy as np
import pytest

from labnet.errors import InputError, RigError, WireFault
from labnet.rig.protocols import Sampling
from labnet_drivers.instruments.keysight_34465a import Keysight34465A

STATUS = b"*ESR?;:SYST:ERR?"
FINE = b'+0;+0,"No error"\n'
STORED = b":DATA:POIN?;:STAT:QUES:EVEN?;" + STATUS


def set_input(aperture, reply):
    return [
        b":ABOR;:SAMP:SOUR IMM",
        (STATUS, FINE),
        b":VOLT:DC:RANG 10;:VOLT:DC:APER " + aperture,
        (b":VOLT:DC:RANG?;:VOLT:DC:APER?;" + STATUS, b"+1.00000000E+01;%s;%s" % (reply, FINE)),
    ]


@pytest.fixture
def meter(script):
    script.expect(
        (b"*IDN?", b"Keysight Technologies,34465A,MY54500001,A.03.01-03.15\n"),
        b"*RST;*CLS",
        (b"*OPC?;" + STATUS, b"1;" + FINE),
        b':FUNC "VOLT";:VOLT:DC:ZERO:AUTO OFF;:VOLT:DC:IMP:AUTO ON;:TRIG:SLOP POS;:TRIG:COUN 1;'
        b":FORM:BORD NORM;:FORM:DATA REAL,64",
        (
            b":FUNC?;:VOLT:DC:ZERO:AUTO?;:VOLT:DC:IMP:AUTO?;:TRIG:SLOP?;:TRIG:COUN?;:FORM:BORD?;"
            + STATUS,
            b'"VOLT";0;1;POS;+1.00000000E+00;NORM;' + FINE,
        ),
        (b":VOLT:DC:APER? MIN;" + STATUS, b"+2.00000000E-04;" + FINE),
        *set_input(b"0.002", b"+2.00000000E-03"),
    )
    meter = script.driver(Keysight34465A, inputs=(1,), aperture=0.002)
    assert meter.connect() == "Keysight Technologies 34465A MY54500001"
    return meter


@pytest.fixture
def armed(script, meter):
    """With 2 ms asked for between apertures of 2 ms, which the meter makes 2.001 ms."""
    script.expect(
        b":ABOR;:TRIG:SOUR EXT;:TRIG:DEL 0.010000;:SAMP:COUN 3",
        (b":SAMP:TIM? MIN;" + STATUS, b"+2.00100000E-03;" + FINE),
        b":SAMP:TIM 0.002001;:SAMP:SOUR TIM;:INIT",
        (
            b":TRIG:SOUR?;:SAMP:SOUR?;:SAMP:COUN?;:TRIG:DEL?;:SAMP:TIM?;" + STATUS,
            b"EXT;TIM;+3;+1.00000000E-02;+2.00100000E-03;" + FINE,
        ),
        (b":STAT:OPER:COND?;" + STATUS, b"+16;" + FINE),
        (b":STAT:OPER:COND?;" + STATUS, b"+48;" + FINE),
    )
    meter.arm_sampling(Sampling({1: (-3, 3)}, 0.01, 0.002, 3), wired=True)
    return meter


def test_samples_come_in_parts_with_true_times_and_overloads_flagged(script, armed):
    script.expect(
        (STORED, b"+1;+0;" + FINE),
        (b":DATA:REM? 1", b"#18\x40\x0a\x00\x00\x00\x00\x00\x00\n"),  # 3.25 holds a newline
        (STORED, b"+2;+1;" + FINE),
        (b":DATA:REM? 2", b"#216" + struct.pack(">2d", 9.91e37, -9.9e37) + b"\n"),
    )
    first, second = (part[1] for part in armed.samples())
    np.testing.assert_allclose([*first.times, *second.times], [0.011, 0.013001, 0.015002])
    np.testing.assert_equal([*first.values, *second.values], [3.25, np.nan, -12.0])
    assert (first.aperture, first.flags) == (0.002, {})
    assert second.flags["clipped"].tolist() == [1]
    assert "every 0.002001 s" in script.log[0]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([(STORED, b"+3;+4;" + FINE)], "timer"),
        ([(STORED, b"+3;+16384;" + FINE)], "overflowed"),
        ([(STORED, b'+0;+0;+128;+0,"No error"\n')], "restarted"),
        ([(STORED, b"+3;" + FINE)], "does not answer"),
        ([(STORED, b"nan;+0;" + FINE)], "does not answer"),
        ([(STORED, b"+3;+0;" + FINE), (b":DATA:REM? 3", b"#18abcdefgh\n")], "8 bytes for 3"),
    ],
)
def test_doubtful_readings_are_not_passed_on(script, armed, steps, message):
    script.expect(*steps)
    with pytest.raises(WireFault, match=message):
        next(armed.samples())


def test_one_reading(script, meter):
    script.expect(
        b":ABOR;:TRIG:SOUR IMM;:TRIG:DEL 0;:SAMP:COUN 1;:INIT",
        (STATUS, FINE),
        (STORED, b"+1;+0;" + FINE),
        (b":DATA:REM? 1", b"#18\xbf\xe0\x00\x00\x00\x00\x00\x00\n"),
    )
    assert meter.read_now() == {1: -0.5}


def test_a_meter_without_a_timer_is_refused(script):
    script.expect((b"*IDN?", b"Keysight Technologies,34461A,MY1,A.03\n"))
    with pytest.raises(RigError, match="sample timer"):
        script.driver(Keysight34465A, inputs=(1,)).connect()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": (2,)}, "Use 1"),
        ({"outputs": (1,)}, "Remove it"),
        ({"inputs": (1,), "aperture": 5}, "aperture"),
        ({"inputs": (1,), "apperture": 0.1}, '"aperture"'),
        ({"inputs": (1,), "backend": "evil.dll"}, "backend"),
    ],
)
def test_bad_tables_are_refused_before_connecting(script, keys, message):
    with pytest.raises(InputError, match=message):
        script.driver(Keysight34465A, **keys)
