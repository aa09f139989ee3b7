"""The command itself: its arguments, its signals, and a Qt that cannot start."""

import os
import signal
import subprocess
import sys
from functools import partial

import pytest
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication

from labnet.cli.app import main
from labnet.storage.run import Run
from labnet_drivers.simulation.device import SimulatedDevice
from labnet_gui import startup


@pytest.fixture
def campaign(tmp_path, small):
    path = tmp_path / "bench.toml"
    path.write_text(small)
    return path


def run_gui(arguments, when, then):
    """Run the command in this process, and act once while its window is open."""

    def look():
        if when():
            timer.stop()
            then()

    timer, patience = QTimer(interval=20), QTimer(interval=90_000, singleShot=True)
    timer.timeout.connect(look)
    patience.timeout.connect(lambda: QApplication.exit(1))
    timer.start()
    patience.start()
    status = main(["gui", *map(str, arguments)])
    assert patience.isActive(), "the window did not close"
    patience.stop()
    return status


def test_signals_stop_the_rig_and_start_resumes_the_run(qapp, campaign, monkeypatch):
    calls, out, fire = [], campaign.with_name("mine.labnet"), SimulatedDevice.fire

    def hang_in_the_third_shot(device):
        calls.append("fire")
        while calls.count("fire") == 3:
            device._context.clock.sleep(0.01)  # raises once the run is stopped
        return fire(device)

    monkeypatch.setattr(SimulatedDevice, "fire", hang_in_the_third_shot)
    monkeypatch.setattr(SimulatedDevice, "make_safe", lambda device: calls.append("safe"))
    first = [campaign, "--out", out, "--start", "--set", "experiment.shots=5", "--seed", 9]
    for arguments, number, count in (
        (first, signal.SIGINT, 2),
        ([out, "--start"], signal.SIGTERM, 4),
    ):
        calls.clear()
        send = partial(signal.raise_signal, number)
        assert run_gui(arguments, lambda: calls.count("fire") == 3, send) == 130
        run = Run.open(out)
        assert (run.status, run.count, calls[-1]) == ("stopped", count, "safe")
    assert (run.campaign.seed, run.campaign.experiment.shots) == (9, 5)
    assert main(["gui", str(out), "--start", "--emulate"]) == 2  # it would not be emulated
    assert run_gui([out], lambda: True, QApplication.closeAllWindows) == 0


def test_bad_arguments_are_refused_before_a_window_opens(qapp, campaign, capsys):
    taken = campaign.with_name("taken.labnet")
    taken.write_text("precious")
    for arguments, cause in (
        ([campaign.with_name("absent.toml")], "absent.toml"),
        ([campaign, "--out", taken, "--start"], "taken.labnet"),
        ([campaign, "--set", "experiment.shot=3"], '"shots"'),
        ([campaign, "--start", "--set", "experiment.shots=1"], "Too few shots"),
        ([campaign, "--start", "--emulate"], "devices"),
        ([taken], "not a labnet run"),
        ([taken, "--seed", "2"], "keeps the settings"),
        (["--start"], "need a campaign"),
    ):
        assert main(["gui", *map(str, arguments)]) == 2
        assert cause in capsys.readouterr().err
    assert taken.read_text() == "precious"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a screen")
@pytest.mark.parametrize(
    ("screen", "advice"), [({}, "no display"), ({"QT_QPA_PLATFORM": "absent"}, "QT_QPA_PLATFORM")]
)
def test_a_qt_that_cannot_start_says_what_to_install(screen, advice):
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    environment = {k: v for k, v in os.environ.items() if k not in hidden} | screen
    command = [sys.executable, "-m", "labnet.cli", "gui"]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 2
    assert advice in ended.stderr
    assert "libxcb-cursor0" in ended.stderr
    assert "Traceback" not in ended.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux packages")
def test_a_missing_system_library_is_named(monkeypatch, capsys):
    def fail(name):
        raise ImportError("libEGL.so.1: cannot open shared object file")

    monkeypatch.setattr(startup, "import_module", fail)
    assert main(["gui"]) == 2
    assert "libegl1" in capsys.readouterr().err
