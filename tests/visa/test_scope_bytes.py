"""The scope's driver against the commands and replies that its manual gives."""

import numpy as np
import pytest

from labnet.errors import InputError, RigError, WireFault
from labnet.rig.protocols import Sampling, TriggerPort
from labnet_drivers.instruments.rigol_ds1000z import RigolDs1000Z

STATUS = [(b"*ESR?", b"0\n"), (b":SYST:ERR?", b'0,"No error"\n')]


def settings(text):
    """From "header sent reply" triples: each setting on its own line, then each read back."""
    rows = [row.encode().split() for row in text.split(",")]
    return [
        *(b"%s %s" % (header, sent) for header, sent, _ in rows),
        *((header + b"?", reply + b"\n") for header, _, reply in rows),
        *STATUS,
    ]


def statuses(*replies):
    return [(b":TRIG:STAT?", reply + b"\n") for reply in replies]


def asked(fields, source=b"CHAN2"):
    return [(b":WAV:SOUR?", source + b"\n"), (b":WAV:PRE?", fields + b"\n"), *STATUS]


def preamble(fields):
    return [*statuses(b"TD", b"TD", b"STOP"), b":WAV:SOUR CHAN2", *asked(fields)]


def points(first, last, codes):
    reply = b"#9%09d%s\n" % (len(codes), codes)
    return [b":WAV:STAR %d" % first, b":WAV:STOP %d" % last, (b":WAV:DATA?", reply)]


@pytest.fixture
def armed(script):
    script.expect(
        (b"*IDN?", b"RIGOL TECHNOLOGIES,DS1104Z,DS1ZA000000001,00.04.04.SP4\n"),
        b"*RST",
        b"*CLS",
        (b"*OPC?", b"1\n"),
        *STATUS,
        *settings(
            """:CHAN1:DISP OFF 0, :CHAN2:DISP ON 1, :CHAN3:DISP OFF 0, :CHAN4:DISP ON 1,
            :CHAN2:PROB 10 1.000000e+01, :CHAN2:COUP DC DC, :CHAN2:SCAL 1 1.000000e+00,
            :CHAN2:OFFS 0 0.000000e+00, :CHAN4:PROB 1 1.000000e+00, :CHAN4:COUP DC DC,
            :CHAN4:SCAL 1 1.000000e+00, :CHAN4:OFFS 0 0.000000e+00, :ACQ:TYPE NORM NORM,
            :TRIG:MODE EDGE EDGE, :TRIG:EDG:SOUR CHAN4 CHAN4, :TRIG:EDG:SLOP POS POS,
            :WAV:FORM BYTE BYTE, :WAV:MODE RAW RAW"""
        ),
        b":RUN",
        *settings(
            """:CHAN2:SCAL 0.2 2.000000e-01, :TIM:MAIN:SCAL 0.001 1.000000e-03,
            :TIM:MAIN:OFFS 0.006 6.0000000e-03, :ACQ:MDEP 6000 6000,
            :TRIG:EDG:LEV 1.6 1.600000e+00"""
        ),
        b":STOP",
        *statuses(b"WAIT", b"STOP"),  # this WAIT is from before
        b":SING",
        *statuses(b"STOP", b"RUN", b"WAIT"),
    )
    scope = script.driver(RigolDs1000Z, inputs=(2,), attenuation=10)
    assert scope.connect() == "RIGOL TECHNOLOGIES DS1104Z DS1ZA000000001"
    scope.arm_sampling(Sampling({2: (-0.9, 0.5)}, 0.001, 0.002, 3), wired=True)
    return scope


def test_points_are_scaled_averaged_and_timed_by_the_preamble(script, armed):
    script.expect(
        *preamble(b"0,2,6000,1,1.000000e-03,-2.000000e-03,0,8.000000e-03,50,127"),
        *points(4, 9, bytes([0x8E, 0x8E, 10, 11, 254, 255])),
        *STATUS,
    )
    (part,) = armed.samples()
    np.testing.assert_allclose(part[2].times, [0.0015, 0.0035, 0.0055])
    np.testing.assert_allclose(part[2].values, np.array([-35, -166.5, 77.5]) * 0.008)
    assert part[2].aperture == pytest.approx(0.002)
    assert part[2].flags["clipped"].tolist() == [2]


def test_an_empty_or_stale_preamble_is_asked_for_again(script, armed):
    script.expect(
        *preamble(b""),
        *asked(b"0,2,0,1,0.000000e+00,0.000000e+00,0,0.000000e+00,0,0"),
        *asked(b"0,2,6000,1,1.0e-03,0.0,0,8.0e-03,9,127", b"CHAN1"),
        *asked(b"0,2,6000,1,1.0e-03,0.0,0,4.0e-02,0,127"),  # another channel's scale
        *asked(b"0,2,6000,1,1.0e-03,0.0,0,8.0e-03,0,127"),
        *points(2, 7, b"\x80" * 6),
        *STATUS,
    )
    (part,) = armed.samples()
    np.testing.assert_allclose(part[2].values, 0.008)


@pytest.mark.parametrize("step", [b"2.0e-06", b"1.0e-05"], ids=["the memory's", "the screen's"])
def test_old_firmwares_1200_points_do_not_cut_the_record(script, armed, step):
    script.expect(
        *preamble(b"0,2,1200,1,%s,0.0,0,8.0e-03,0,127" % step),
        (b":ACQ:SRAT?", b"5.000000e+05\n"),
        *STATUS,
        *points(501, 3500, b"\x80" * 3000),
        *STATUS,
    )
    (part,) = armed.samples()
    np.testing.assert_allclose(part[2].times, [0.001999, 0.003999, 0.005999])


def test_a_stale_setting_is_read_again_but_a_wrong_one_is_refused(script, armed):
    def read_back(*replies):
        return [step for reply in replies for step in [(b":CHAN2:SCAL?", reply), *STATUS]]

    script.expect(b":RUN", b":CHAN2:SCAL 0.5", *read_back(b"0.2\n", b"0.2\n", b"0.5\n"))
    script.expect(b":STOP", *statuses(b"STOP"), b":SING", *statuses(b"WAIT"))
    armed.arm_sampling(Sampling({2: (-2, 2)}, 0.001, 0.002, 3), wired=True)
    script.expect(b":RUN", b":CHAN2:SCAL 1", *read_back(*[b"0.5\n"] * 7))
    with pytest.raises(RigError, match=r"sent CHAN2:SCAL 1 but reports 0\.5"):
        armed.arm_sampling(Sampling({2: (-4, 4)}, 0.001, 0.002, 3), wired=True)


def test_a_long_record_is_read_in_chunks(script, armed):
    script.expect(
        *preamble(b"0,2,600000,1,2.000000e-08,0.000000e+00,0,8.000000e-03,0,127"),
        *points(50_001, 300_000, b"\x80" * 250_000),
        *points(300_001, 350_000, b"\x82" * 50_000),
        *STATUS,
    )
    (part,) = armed.samples()
    np.testing.assert_allclose(part[2].values, [0.008, 0.008, 0.016])


@pytest.mark.parametrize(
    ("steps", "error", "message"),
    [
        ([*preamble(b""), *asked(b"") * 6], WireFault, "no record of channel 2"),
        (preamble(b"0,2,600,2,0.020000,-0.000006,0,0.008000,50,127"), RigError, "firmware"),
        (preamble(b"0,0,1200,1,1.0e-05,0.0,0,8.0e-03,0,127"), WireFault, "does not answer"),
        (preamble(b"0,2,6000,1,1.0e-06,0.0,0,8.0e-03,0,127"), WireFault, "does not cover"),
        (
            [*preamble(b"0,2,6000,1,1.0e-03,0.0,0,8.0e-03,0,127"), *points(2, 7, b"abc")],
            WireFault,
            "3 points of 6",
        ),
    ],
)
def test_a_doubtful_record_is_not_passed_on(script, armed, steps, error, message):
    script.expect(*steps)
    with pytest.raises(error, match=message):
        next(armed.samples())


def test_a_shot_longer_than_the_slowest_sweep_is_refused(armed):
    with pytest.raises(InputError, match="600 s"):
        armed.arm_sampling(Sampling({2: None}, 0.0, 10.0, 100), wired=True)


def test_the_trigger_needs_a_channel_of_its_own(script):
    assert script.driver(RigolDs1000Z, inputs=(1, 2, 3, 4)).trigger == TriggerPort.NONE
    with pytest.raises(InputError, match="Use 2 or 3 or 4"):
        script.driver(RigolDs1000Z, inputs=(1,), trigger_channel=1)
