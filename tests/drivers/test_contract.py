"""One contract for every driver, and proof that the contract can fail."""

import shutil
from dataclasses import replace

import pytest

from labnet.campaign import Campaign
from labnet.rig.registry import driver_names
from labnet_drivers.contract import check_driver
from labnet_drivers.generic.timed import TimedDevice
from labnet_drivers.instruments.board import Board

DEVICES = {  # driver -> an example that uses it, and its name there
    "simulated": ("path3", "simulated"),
    "board": ("path3-board", "board"),
    "ne1000": ("pump", "pump"),
    "keysight-33500b": ("path3-visa", "generator"),
    "keysight-34465a": ("path3-visa", "meter"),
    "rigol-ds1000z": ("path3-scope", "scope"),
    "scpi": ("path3-scpi", "supply", "meter"),
    "pymeasure": ("path3-pymeasure", "generator"),
    "qcodes": ("path3-qcodes", "meter"),
    "nidaqmx": ("path3-nidaqmx", "card"),
    "spice": ("diode-chain", "rig"),
}
SKETCH = {  # of that circuit's edges, from its resistors and a diode's drop
    "1 -> 2": "-0.13*x - 0.94*tanh(2.44*x)",
    "2 -> 3": "-1.47*(max(x - 0.27, 0) + min(x + 0.27, 0))",
    "3 -> 4": "-0.455*x - 1.47*max(x - 0.27, 0)",
}
ONLY_SENSORS = {"keysight-34465a", "rigol-ds1000z", "qcodes"}
EXTRAS = {"pymeasure", "qcodes", "nidaqmx"}


def check(examples, driver):
    example, *devices = DEVICES[driver]
    campaign = Campaign.load(examples / f"{example}.toml", overrides=["experiment.samples=10"])
    if driver == "spice":
        campaign = campaign.with_settings({"simulation.edges": SKETCH})
    emulate = driver not in ("simulated", "spice")
    return {name for device in devices for name in check_driver(campaign, device, emulate=emulate)}


@pytest.mark.parametrize("driver", driver_names())
def test_every_driver_meets_the_contract(examples, driver):
    if driver in EXTRAS:
        pytest.importorskip(driver)
    if driver == "spice" and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    passed = check(examples, driver)
    assert ("plays a waveform" in passed) == (driver not in ONLY_SENSORS)
    assert "measures the truth" in passed
    assert ("survives faults" in passed) == (driver not in ("simulated", "spice"))


def test_a_careless_driver_breaks_it(examples, monkeypatch):
    delivered, samples = Board.delivered, Board.samples

    def overstated(board):
        return {n: replace(pulse, area=1.01 * pulse.area) for n, pulse in delivered(board).items()}

    def late(board):
        for part in samples(board):
            yield {n: replace(trace, times=trace.times + 0.2) for n, trace in part.items()}

    monkeypatch.setattr(Board, "delivered", overstated)
    monkeypatch.setattr(Board, "samples", late)
    monkeypatch.setattr(Board, "make_safe", lambda _: None)
    monkeypatch.setattr(Board, "reset", lambda _: None)
    with pytest.raises(AssertionError) as failure:
        check(examples, "board")
    for promise in ("what it delivered", "becomes safe", "on time", "resets", "the truth"):
        assert promise in str(failure.value)


def test_a_careless_waveform_player_breaks_it(examples, monkeypatch):
    played = TimedDevice.played

    def understated(device):
        return {n: replace(it, levels=0.9 * it.levels) for n, it in played(device).items()}

    monkeypatch.setattr(TimedDevice, "played", understated)
    monkeypatch.setattr(TimedDevice, "cut_short", lambda _: None)
    monkeypatch.setattr("labnet_drivers.generic.timed.require_playable", lambda *_: None)
    with pytest.raises(AssertionError) as failure:
        check(examples, "scpi")
    for promise in ("plays a waveform", "cuts a waveform short", "refuses a bad waveform"):
        assert promise in str(failure.value)
