"""Watching the sensors, firing by hand, and the wiring check."""

import json
import socket
import threading
import tracemalloc

import numpy as np
import pytest
from scipy.signal import welch

from labnet import Calibration, Campaign
from labnet.cli.app import main
from labnet.errors import InputError, RigError
from labnet.rig.monitor.history import History, spectrum
from labnet.rig.monitor.identity import ask_identity
from labnet.rig.monitor.session import open_monitor
from labnet.rig.monitor.wiring_check import check_wiring
from labnet_drivers.simulation.device import SimulatedDevice
from labnet_firmware_sim.bench import Bench

CHAIN = Campaign(
    network={"edges": ["a -> b", "b -> c"], "dictionary": ["x"]},
    experiment={"interval": 0.02, "samples": 51},
    simulation={"noise": 1e-3, "edges": {"a -> b": "-2*x", "b -> c": "x"}},
)
GUESS = {"network.guess": {"a -> b": "-x", "b -> c": "3*x"}}


def checked(settings, calibration=None):
    with open_monitor(CHAIN.with_settings(settings), calibration=calibration) as monitor:
        return check_wiring(monitor)


def crossing(monkeypatch, swaps):
    """Send these outputs to other nodes than the campaign says."""
    arm = SimulatedDevice.arm_drive

    def crossed(device, drive, *, wired):
        arm(device, drive, wired=wired)
        device.asked = drive

    def fire(device, fire=SimulatedDevice.fire):
        levels = {swaps.get(n, n): level for n, level in device.asked.levels.items()}
        arm(device, type(device.asked)(levels, device.asked.width), wired=False)
        started = fire(device)
        arm(device, device.asked, wired=False)
        return started

    monkeypatch.setattr(SimulatedDevice, "arm_drive", crossed)
    monkeypatch.setattr(SimulatedDevice, "fire", fire)


def test_the_spectrum_is_welchs_and_finds_hum_in_unevenly_timed_readings():
    random = np.random.default_rng(1)
    times, noise = np.arange(2048) / 200, random.normal(3, 0.01, 2048)
    frequencies, [density] = spectrum(times, noise[None])
    known, power = welch(noise, 200, nperseg=256, noverlap=0, detrend="linear")
    assert frequencies == pytest.approx(known[2:128])
    assert density == pytest.approx(np.sqrt(power[2:128]))

    times = np.cumsum(random.uniform(0.003, 0.007, 2048))
    frequencies, [density] = spectrum(times, (noise + 0.02 * np.sin(2 * np.pi * 50 * times))[None])
    assert frequencies[density.argmax()] == pytest.approx(50, abs=0.8)
    assert density.max() > 5 * np.median(density)


def test_the_history_is_bounded_and_judges_noise_apart_from_drift_and_shots():
    history, random = History(["a", "b"]), np.random.default_rng(2)
    tracemalloc.start()
    for at in range(40_000):
        history.add(at / 100, {"a": 1e6, "b": 0.0})
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 50_000
    history.interrupt(400.0)
    for time in 400 + np.arange(1, 301) / 100:
        history.add(time, {"a": 0.5 * time + random.normal(0, 0.01)})
    level, noise = history.summaries("ab")["a"]
    assert (level, noise) == (pytest.approx(201.44, abs=0.02), pytest.approx(0.01, rel=0.2))
    assert np.isnan(history.summaries("ab")["b"].level)
    times, _ = history.newest(10**6, ())
    assert times[-1] == 403 and (np.diff(times) > 0).all()
    assert history.rate() == pytest.approx(100)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_right_wiring_agrees_and_no_sign_is_judged_without_a_guess(noise):
    report = checked({"simulation.noise": noise, "network.measured": ["b", "c"]})
    signs = {(a.actuator, a.sensor): (a.sign, a.expected_sign) for a in report.answers}
    assert signs == {
        ("a", "b"): (-1, 0), ("a", "c"): (-1, 0),
        ("b", "b"): (1, 1), ("b", "c"): (1, 0),
        ("c", "b"): (0, 0), ("c", "c"): (1, 1),
    }  # fmt: skip
    assert not report.faults
    assert "not judged" in report.notes[0]
    assert max(abs(trial.amount) for trial in report.trials) == 0.1


def test_noise_offsets_and_drift_raise_no_false_alarm():
    flaws = {"simulation.sensors.c.offset": 0.05, "simulation.nodes.b.bias": 0.02}
    for seed in range(10):
        noisy = {"seed": seed, "simulation.noise": 0.01, "network.measured": ["a", "b", "c"]}
        assert not checked(GUESS | flaws | noisy).faults


@pytest.mark.parametrize(
    ("flaw", "fault"),
    [
        ({"simulation.nodes.b.gain": -1}, 'The lead of the actuator of "b" is reversed, unless'),
        ({"simulation.sensors.c.gain": -1}, 'The lead of the sensor on "c" is reversed. Swap'),
        ({"simulation.nodes.a.gain": 0}, 'Nothing came through the actuator of "a".'),
        ({"simulation.sensors.c.gain": 0}, 'Nothing came through the sensor on "c".'),
    ],
)
def test_one_bad_lead_is_named(flaw, fault):
    [found] = checked(GUESS | flaw).faults
    assert found.startswith(fault)


def test_a_calibrated_reversal_is_no_fault():
    known = Calibration(nodes={"b": {"gain": -1.0}}, sensors={"c": {"gain": -1.0}})
    flaws = {"simulation.nodes.b.gain": -1, "simulation.sensors.c.gain": -1}
    assert not checked(GUESS | flaws, known).faults


def test_crossed_actuators_show_as_a_stray_answer_or_an_early_one(monkeypatch):
    crossing(monkeypatch, {1: 2, 2: 1})
    [fault] = checked({}).faults
    assert 'answers "a" sooner than "b"' in fault
    faults = checked({"network.measured": ["a", "c"]}).faults
    assert 'The sensor on "a" answers the actuator of "b", but the graph has no path' in faults[0]


def test_the_proposed_horizon_follows_the_networks_own_speed():
    # From b = 1, c = rate * t is half way across its range at 0.5 / rate. From a = 1 it is
    # (rate * t)^2 / 2, which takes twice as long.
    for rate in (0.4, 2.5):
        found = checked(
            {'simulation.edges."b -> c"': f"{rate}*x", 'simulation.edges."a -> b"': f"{rate}*x"}
        )
        assert found.proposal.horizon == pytest.approx(0.707 / rate, rel=0.15)
        assert found.proposal.samples == 51
    leaky = {"simulation.nodes": {node: {"leak": 10.0} for node in "abc"}, "simulation.noise": 1e-5}
    assert 0.3 < checked(leaky).proposal.horizon < 1  # a few time constants


def test_the_proposal_keeps_the_sensors_inside_their_limits():
    quick = CHAIN.with_settings(
        {'simulation.edges."b -> c"': "8*x", "experiment.limit": {"c": 0.4}}
    )
    with open_monitor(quick) as monitor:
        settings = check_wiring(monitor).proposal.settings()
    campaign = quick.with_settings({f"experiment.{key}": v for key, v in settings.items()})
    with open_monitor(campaign) as monitor:
        for node in "abc":
            shot = monitor.fire({node: campaign.amplitude(node)[1]})
            assert 0.02 < np.abs(shot.traces["c"].values).max() < 0.4


def test_a_shot_by_hand_stays_within_the_limits_and_leaves_the_rig_at_rest(examples):
    campaign = Campaign.load(examples / "path3-board.toml", overrides=["experiment.samples=11"])
    with open_monitor(campaign, emulate=True) as monitor:
        bench = monitor.rig.simulator
        for amounts, cause in (
            ({"1": 1.5}, "not sent"),
            ({"3": 0.1}, "no actuator"),
            ({"x": 1}, "no node"),
        ):
            with pytest.raises(InputError, match=cause):
                monitor.fire(amounts)
        monitor.poll()
        assert not any(bench.areas().values())
        monitor.fire({"2": 0.5}, step=True)
        assert bench.areas()["board", 2] > 0
        assert not any([*bench.levels().values(), *bench.states().values()])


def test_an_instrument_says_who_it_is_before_it_is_wired(examples):
    with Bench(Campaign.load(examples / "path3-board.toml"), realtime=True) as bench:
        table = {"driver": "board", "address": bench.addresses["board"]}
        assert ask_identity("new", table).startswith("labnet board")
    with pytest.raises(RigError):
        ask_identity("new", table)


def test_asking_who_it_is_switches_nothing_on():
    heard = []

    def serve(server):
        with server.accept()[0] as link, link.makefile("rwb", buffering=0) as lines:
            for line in lines:
                heard.append(line.strip().decode())
                if b"?" in line:
                    lines.write(b"Acme,Supply,1,1\n" if b"IDN" in line else b'0,"No error"\n')

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=serve, args=(server,), daemon=True)).start()
        address = f"TCPIP::127.0.0.1::{server.getsockname()[1]}::SOCKET"
        table = {
            "driver": "scpi",
            "address": address,
            "setup": ["OUTP ON"],
            "write": "VOLT {value}",
        }
        assert ask_identity("supply", table).startswith("Acme")
        thread.join(10)
    assert "*IDN?" in heard and "OUTP ON" not in heard


def test_a_shot_that_comes_in_parts_is_charted_once_and_thinned():
    slow = {"simulation.realtime": True, "experiment.interval": 1e-4, "experiment.samples": 2001}
    with open_monitor(CHAIN.with_settings(slow)) as monitor:
        monitor.fire({"b": 1.0})
        times, [values] = monitor.history.newest(10**6, ["c"])
    assert 390 < len(times) < 410 and (np.diff(times) >= 0).all()
    assert values[np.isfinite(values)] == pytest.approx(np.linspace(0, 0.2, 400), abs=0.01)


def test_the_commands_watch_and_fire(tmp_path, capsys, monkeypatch):
    path = str(tmp_path / "chain.toml")
    CHAIN.with_settings({"simulation.sensors.c.offset": 0.05}).save(path)
    assert main(["fire", path, "a=0.5", "b=-0.25", "--json"]) == 0
    times, values = map(np.array, json.loads(capsys.readouterr().out)["traces"]["c"].values())
    assert values == pytest.approx(0.05 - 0.25 * times - 0.5 * times**2, abs=6e-3)
    assert main(["fire", path, "b=0.5", "--step"]) == 0
    assert "Node b was held at 0.5." in capsys.readouterr().out
    for drive, cause in (("a", "NODE=AREA"), ("a=nan", "NODE=AREA"), ("a=2", "not sent")):
        assert main(["fire", path, drive]) == 2
        assert cause in capsys.readouterr().err

    monkeypatch.setattr(SimulatedDevice, "fire", lambda device: pytest.fail("it fired"))
    assert main(["monitor", path, "--seconds", "0.4", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["sensors"]["c"]
    assert found["level"] == pytest.approx(0.05, abs=1e-3)
    assert found["noise"] == pytest.approx(1e-3, rel=0.4)
    assert main(["monitor", path, "--seconds", "0.1", "--reset"]) == 0
    assert "level 0.0" in capsys.readouterr().out
