"""The `scpi` driver, against instruments that know nothing of labnet."""

import math
import os
import sys
import threading
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet import InputError, RigError, ShotPlan
from labnet.rig.protocols import Drive, Reset, Sampling
from labnet.rig.rig import open_rig
from labnet_drivers.generic import lines
from labnet_drivers.generic.scpi import ScpiDevice
from labnet_drivers.generic.templates import Template, reply_template
from labnet_drivers.kit import check_driver

SUPPLY = {"*IDN?": "ACME,PS2,7,1.0", "SYST:ERR?": '+0,"No error"', "MEAS:VOLT? (@1)": "+1.5E-05"}
TABLE = {
    "setup": ["OUTP ON"],
    "write": "SOUR{channel}:VOLT {value}",
    "range": [-10, 10],
    "read": "MEAS:VOLT? (@{channel})",
    "reset": "ROUT:PULS (@1)",
}
ZERO = "SOUR1:VOLT 0"


def supply(server, nodes=("1", "2"), **changes):
    wires = {"actuates": {nodes[0]: 1}, "measures": {nodes[1]: 1}}
    return {"supply": {"driver": "scpi", "address": server.address} | TABLE | wires | changes}


def commands(server):
    return [line for line in server.heard if "?" not in line]


def refusing(command):
    def next_error(heard):
        asked = max(n for n, line in enumerate(heard[:-1]) if line in ("SYST:ERR?", "*IDN?"))
        return '-113,"Undefined header"' if command in heard[asked:] else '+0,"No error"'

    return {"SYST:ERR?": next_error}


@pytest.mark.parametrize("through_visa", [False, True])
def test_a_shot_sends_the_tables_commands_and_no_name(serve, edge, monkeypatch, through_visa):
    if through_visa:  # the route of USB and GPIB
        monkeypatch.setattr(lines, "_as_stream", lambda *_, **__: None)
    server, nodes = serve(SUPPLY), ("OUTP ON;*RST", "{value}")
    devices = supply(server, nodes, backend="py", finish="OUTP OFF")
    with open_rig(edge(devices, nodes, interval=0.05, samples=2, pulse=0.1)) as rig:
        shot = rig.shoot(0, ShotPlan({nodes[0]: -0.25}))
    assert rig.identities == {"supply": "ACME,PS2,7,1.0"}
    sent = [
        line for n, line in enumerate(commands(server)) if line not in commands(server)[n - 1 : n]
    ]
    shot_itself = ["ROUT:PULS (@1)", "SOUR1:VOLT -2.5", ZERO]
    assert sent[:6] == [ZERO, "OUTP ON", ZERO, *shot_itself]  # zero comes before the output is on
    assert set(sent[6:]) <= {"OUTP OFF"}
    pulse = shot.pulses[nodes[0]]
    assert pulse.area == pytest.approx(-2.5 * pulse.width) and pulse.jitter > 0
    assert shot.traces[nodes[1]].values[0] == 1.5e-5


@pytest.mark.parametrize(
    ("replies", "told"),
    [
        (refusing("OUTP ON"), ["OUTP ON", "-113"]),
        (refusing(ZERO), [ZERO, "-113"]),
        (refusing("MEAS:VOLT? (@1)") | {"MEAS:VOLT? (@1)": None}, ["MEAS:VOLT? (@1)", "-113"]),
        ({"MEAS:VOLT? (@1)": "OVLD"}, ["MEAS:VOLT? (@1)", '"OVLD"']),
        ({"MEAS:VOLT? (@1)": "12.5 mV"}, ["MEAS:VOLT? (@1)", '"12.5 mV"', '"{value} mV"']),
        ({"MEAS:VOLT? (@1)": "VDC+1.2E0"}, ['"VDC+1.2E0"', '"VDC{value}"']),
        ({"MEAS:VOLT? (@1)": "1,25"}, ['"1,25"']),
        ({"MEAS:VOLT? (@1)": "nan"}, ['"nan"']),
        ({"MEAS:VOLT? (@1)": None}, ["MEAS:VOLT? (@1)", "nothing came back"]),
    ],
)
def test_a_bad_answer_is_explained_and_leaves_zero(serve, edge, replies, told):
    server = serve(SUPPLY | replies)
    devices = supply(server, timeout=0.4, identify="*IDN?", errors="SYST:ERR?")
    with pytest.raises(RigError) as failure, open_rig(edge(devices)):
        pass
    for words in ('"supply"', *told):
        assert words in str(failure.value)
    assert {line for line in commands(server) if "VOLT" in line} == {ZERO}


def test_an_instrument_that_falls_silent_in_a_pulse_is_still_sent_zero(serve, context):
    server = serve(dict(SUPPLY))
    with closing(ScpiDevice(context(server.address, (1,), timeout=0.4, **TABLE))) as device:
        device.connect()
        device.arm_drive(Drive({1: 3.0}, 1.0), wired=False)
        server.replies.clear()
        with pytest.raises(RigError, match=r'SOUR1:VOLT 3".*nothing came back'):
            device.fire()
        with pytest.raises(RigError, match="nothing came back"):
            device.make_safe()
    assert commands(server)[-1] == ZERO


def test_a_silent_output_is_not_taken_for_a_working_one(serve, context):
    server = serve({})
    with pytest.raises(RigError, match=r'"\*IDN\?" and nothing came back'):
        ScpiDevice(context(server.address, (1,), timeout=0.05, **TABLE)).connect()
    with closing(ScpiDevice(context(server.address, (1,), identify="", **TABLE))) as device:
        device.connect()
        assert device.jitter == 5e-3  # assumed, as nothing confirms an edge


def test_an_echo_is_never_taken_for_a_reading(serve, context):
    server = serve({"S 0": "0.00", "R": "7"})
    table = {"write": "S {value}", "read": "R", "range": [0, 5], "identify": ""}
    with pytest.raises(RigError, match=r'"S 0" and answered "0\.00".*acknowledge|unasked'):
        ScpiDevice(context(server.address, (1,), (1,), **table)).connect()
    with closing(
        ScpiDevice(context(server.address, (1,), (1,), acknowledge="{value}", **table))
    ) as device:
        device.connect()
        assert device.read_now() == {1: 7.0}


def test_the_level_is_the_one_that_the_instrument_took(serve, context):
    def level(heard):
        return format(min(float([x for x in heard if "VOLT " in x][-1].split()[1]), 5), ".1f")

    server = serve(SUPPLY | {"SOUR1:VOLT?": level})
    table = TABLE | {"readback": "SOUR{channel}:VOLT?"}
    with closing(ScpiDevice(context(server.address, (1,), **table))) as device:
        device.connect()
        device.arm_drive(Drive({1: 1.234}, 2.0), wired=False)
        device.fire()
        assert device.delivered()[1].area == pytest.approx(2.4)
        device.arm_drive(Drive({1: 9.0}, 2.0), wired=False)
        with pytest.raises(RigError, match="set to 9, and that became 5"):
            device.fire()


def test_an_overload_is_no_reading(serve, context):
    server = serve(SUPPLY | {"MEAS:VOLT? (@1)": "-9.9E37", "MEAS:VOLT? (@2)": "9.91E+37"})
    with closing(ScpiDevice(context(server.address, (), (1, 2), **TABLE))) as device:
        device.connect()
        readings = device.read_now()
    assert readings[1] == -math.inf and math.isnan(readings[2])


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_home_made_board_on_a_serial_port(context):
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    heard = []

    def sketch():
        typed = b""
        with suppress(OSError):
            while True:
                *whole, typed = (typed + os.read(near, 99)).split(b"\r")
                for line in whole:
                    os.write(near, b"" if heard else b"ready\r\n")
                    heard.append(line)
                    os.write(near, {b"P": b"ok\r\n", b"A": b"A0=512\r\n"}.get(line[:1], b"?\r\n"))

    threading.Thread(target=sketch, daemon=True).start()
    table = {"write": "P{channel} {value:d}", "read": "A{channel}", "range": [0, 255]}
    table |= {"acknowledge": "ok", "reply": "A{channel}={value}", "ending": "CR"}
    with closing(ScpiDevice(context(os.ttyname(far), (9,), (0,), **table))) as device:
        device.connect()
        device.arm_drive(Drive({9: 99.6}, 0.5), wired=False)
        device.fire()
        assert device.delivered()[9].area == pytest.approx(50.0)
        assert device.read_now() == {0: 512.0}
        assert not isinstance(device, Reset)
    os.close(far)
    os.close(near)
    assert heard[-3:] == [b"P9 100", b"P9 0", b"A0"]


def test_a_rehearsal_speaks_the_tables_own_dialect(edge):
    table = {"driver": "scpi", "address": "COM3", "actuates": {"1": 9}, "measures": {"2": 0}}
    table |= {"write": {"9": "P {value:.3f}"}, "read": "A{channel}", "range": [-20, 20]}
    table |= {"acknowledge": "ok*", "reply": "*A{channel}={value} V", "identify": "", "reset": "Z"}
    campaign = edge({"uno": table | {"ending": "CRLF", "readback": "P?"}})
    assert {"resets the network", "survives faults"} < set(
        check_driver(campaign, "uno", emulate=True)
    )


def test_the_instruments_own_timeout_ends_a_pulse_that_labnet_does_not(edge):
    table = {
        "driver": "scpi",
        "address": "COM3",
        "actuates": {"1": 1},
        "measures": {"2": 1},
    } | TABLE
    for guard, left_on in (({}, 4.0), ({"watchdog": "WDOG {seconds}"}, 0.0)):
        with open_rig(edge({"supply": table | guard}), emulate=True) as rig:
            assert any("would leave its output on" in text for text in rig.warnings) == (not guard)
            rig.drivers["supply"].arm_drive(Drive({1: 4.0}, 0.5), wired=False)
            rig.drivers["supply"].fire()
            rig.simulator.sleep(0.6)
            assert rig.simulator.levels() == {("supply", 1): 4.0}
            rig.simulator.sleep(3.0)
            assert rig.simulator.levels() == {("supply", 1): left_on}


def test_the_timeout_is_called_off_as_the_pulse_ends(serve, context):
    server, guard = serve(SUPPLY), {"watchdog": "WDOG {seconds}", "watchdog_off": "WDOG OFF"}
    with closing(ScpiDevice(context(server.address, (1,), (1,), **TABLE, **guard))) as device:
        device.connect()
        device.arm_sampling(Sampling({}, 1.5, 10.0, 2), wired=False)
        device.arm_drive(Drive({1: 3.0}, 1.5), wired=False)
        device.fire()
        next(device.samples())
        assert commands(server)[-4:] == ["WDOG 4", "SOUR1:VOLT 3", ZERO, "WDOG OFF"]


@pytest.mark.parametrize(
    ("address", "stream"),
    [
        ("TCPIP0::192.0.2.7::5025::SOCKET", "socket://192.0.2.7:5025"),
        ("ASRL/dev/ttyUSB0::INSTR", "/dev/ttyUSB0"),
        ("COM3", "COM3"),
        ("TCPIP::192.0.2.7::INSTR", None),
        ("GPIB0::9::INSTR", None),
        ("supply", None),
    ],
)
def test_which_addresses_are_streams(address, stream):
    assert lines._as_stream(address, aliases=True) == stream


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"write": "VOLT{channel} {node}"}, r"write: \{node\} means nothing"),
        ({"write": "VOLT{channel} {value.__class__}"}, "means nothing"),
        ({"write": "VOLT{channel} {value:999999999}"}, "no format"),
        ({"write": "VOLT{channel} {value"}, "no partner"),
        ({"write": "VOLT{channel}"}, r"no \{value\}"),
        ({"write": "VOLT {value}"}, "the same for every channel"),
        ({"write": {"1": "A {value}"}}, "channel 2 is missing"),
        ({"write": None}, "write: this is missing"),
        ({"setup": ["OUTP ON\n*RST"]}, "setup: give one line"),
        ({"range": None}, "range: an output needs"),
        ({"range": [1, 5]}, "must include 0"),
        ({"range": [5, -5]}, "low below high"),
        ({"reply": "*{value}"}, "reply: use"),
        ({"reset": [], "release": "X"}, "needs `reset`"),
        ({"wirte": "X"}, 'Did you mean "write"'),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_sent(context, changes, told):
    with pytest.raises(InputError, match=told):
        ScpiDevice(context("COM3", (1, 2), (1,), **TABLE | changes))


@given(st.floats(-1e6, 1e6), st.sampled_from(["", ":.3f", ":+.4E", ":d", ":08.2f", ":g"]))
def test_a_level_reads_back_as_it_was_rounded(value, spec):
    command = Template(f"SOUR{{channel}}:VOLT {{value{spec}}} V", ["channel", "value"])
    line = command.fill(channel=2, value=value)
    assert command.match(line) == {"channel": 2, "value": command.rounded("value", value)}
    assert np.isclose(float(line.split()[1]), value, rtol=1e-4, atol=0.5 if spec else 0)


@given(st.text("0123456789.+-eE, mV", max_size=12))
def test_a_reading_is_what_python_reads_or_nothing(reply):
    if found := reply_template("{value}", ["value"]).match(reply, wildcards=True):
        assert found["value"] == float(reply)
