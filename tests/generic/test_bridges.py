"""PyMeasure's and QCoDeS's own drivers, through the bridges."""

import sys

import numpy as np
import pytest

import labnet
from labnet import Campaign, InputError, RigError, ShotPlan
from labnet.rig.opening import serve_bench
from labnet.rig.registry import load_driver
from labnet.rig.rig import open_rig, try_rig
from labnet_drivers.contract import replay

KEITHLEY = {"instrument": "keithley.Keithley2400", "set": "source_voltage", "read": "voltage"}
METER = {  # what each library asks of a 34465A, and which of that is the reading
    "pymeasure": ("agilent.Agilent34410A", "voltage_dc", "MEAS:VOLT:DC? DEF,DEF"),
    "qcodes": ("Keysight.Keysight34465A", "volt", "READ?"),
}
REPLIES = {
    "*IDN?": "Keysight Technologies,34465A,MY1,A.03.01-03.15",
    "*OPT?": "DIG",
    "SYSTem:LFRequency?": "+50",
    "SYSTem:ERRor?": '+0,"No error"',
    "SENSe:FUNCtion?": '"VOLT"',
    "SAMPle:COUNt?": "+1",
}


@pytest.fixture(params=["pymeasure", "qcodes"])
def library(request):
    pytest.importorskip(request.param)
    return request.param


def example(examples, library, **settings):
    return Campaign.load(examples / f"path3-{library}.toml").with_settings(settings)


def test_the_librarys_drivers_run_a_campaign_on_the_keysight_emulators(examples, library, tmp_path):
    campaign = example(examples, library, **{"experiment.shots": 6, "simulation.jitter": 0})
    run = labnet.acquire(campaign, tmp_path / "run.labnet", emulate=True)
    assert "33522B" in run.identities["generator"] and run.count == 12
    for shot in run.iter_shots():
        assert np.abs(shot.traces["3"].values - replay(campaign, shot)["3"]).max() < 5e-3


@pytest.mark.parametrize("reply", ["1.2 mV", "VDC 1.2", "1,2", None])
def test_a_bad_answer_is_explained(serve, context, library, reply):
    instrument, read, question = METER[library]
    server = serve(REPLIES | {question: reply})
    table = context(server.address, (), (1,), instrument=instrument, read=read, timeout=0.4)
    with pytest.raises(RigError) as failure:
        load_driver("box", library)(table).connect()
    came = f'answered "{reply}"' if reply else "nothing came back"
    assert f'sent "{question}" and {came}' in str(failure.value)


@pytest.mark.parametrize(
    ("key", "value", "told"),
    [
        ("instrument", "os.system", 'no module "os"'),
        ("instrument", "subprocess.Popen", 'no module "subprocess"'),
        ("instrument", "__builtins__.eval", "write the maker's module"),
        ("read", "adapter.connection", "no parameter or channel"),
        ("read", "visa_handle.timeout", "no parameter or channel"),
        ("read", "write", "no parameter or channel"),
        ("read", "__class__", "not the name of a parameter"),
        ("setup", {"name": "x"}, "no parameter or channel"),
        ("setup", {"close": [1]}, "a number, a text"),
    ],
)
def test_a_campaign_names_only_classes_and_parameters(examples, library, key, value, told):
    with pytest.raises(InputError, match=rf"devices\.meter\.{key}: .*{told}"):
        try_rig(example(examples, library, **{f"devices.meter.{key}": value}), emulate=True)


def test_a_misspelling_gets_a_suggestion(examples, library):
    table = example(examples, library).devices["generator"].options
    for key, right in (("instrument", table["instrument"].split(".")[1]), ("set", "offset")):
        campaign = example(examples, library, **{f"devices.generator.{key}": table[key] + "t"})
        with pytest.raises(InputError, match=f'generator.{key}: .*Did you mean "{right}"'):
            try_rig(campaign, emulate=True)


def test_qcodes_classes_that_load_a_library_cannot_be_named(context):
    pytest.importorskip("qcodes")
    for name in ("AlazarTech.AlazarTechATS9360", "mock_instruments.DummyInstrument"):
        with pytest.raises(InputError, match=r"for a VISA instrument|cannot be loaded"):
            load_driver("box", "qcodes")(context("lib.so", instrument=name))
    table = context("GPIB0::1::INSTR@lib.so", instrument=METER["qcodes"][0])
    with pytest.raises(InputError, match="not a VISA resource name"):
        load_driver("box", "qcodes")(table).connect()


def test_a_setting_that_the_instrument_refuses_is_named(examples):
    pytest.importorskip("pymeasure")
    campaign = example(examples, "pymeasure", **{"devices.generator.setup.ch_1.output_load": "HI"})
    with pytest.raises(RigError, match=r'"generator".*"OUTP1:LOAD HI".*-224'):
        try_rig(campaign, emulate=True)


def test_any_other_class_is_rehearsed_on_a_stand_in(edge):
    pytest.importorskip("pymeasure")
    wires = {"driver": "pymeasure", "range": [-20, 20], "actuates": {"1": 1}, "measures": {"2": 1}}
    campaign = edge({"smu": wires | KEITHLEY})
    with open_rig(campaign, emulate=True) as rig:
        values = rig.shoot(0, ShotPlan({"1": 1.0})).traces["2"].values
    assert values == pytest.approx(-0.5 * (0.05 + 0.1 * np.arange(5)), abs=1e-3)
    with serve_bench(campaign, pty=False) as (_, settings):
        assert "Rehearsal" in try_rig(campaign.with_settings(settings))["smu"]
    with pytest.raises(InputError, match='Did you mean "source_voltage"'):
        try_rig(campaign.with_settings({"devices.smu.set": "source_voltag"}), emulate=True)


@pytest.mark.parametrize("extra", ["pymeasure", "qcodes", "nidaqmx"])
def test_a_missing_library_says_how_to_install_it(examples, monkeypatch, extra):
    for name in {extra, *(name for name in sys.modules if name.startswith(f"{extra}."))}:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=rf'pip install "labnet-hil\[{extra}\]"'):
        try_rig(example(examples, extra), emulate=True)
