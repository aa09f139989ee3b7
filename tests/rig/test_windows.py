"""What labnet does on Windows and macOS, against stand-ins for their system calls."""

import ctypes
import queue
import subprocess
import sys
import threading
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import labnet
from labnet.acquisition import awake
from labnet.errors import RigError
from labnet.rig import signals
from labnet.rig.protocols import DeviceContext
from labnet.rig.rig import Rig
from labnet_drivers.transports.discovery import discover
from labnet_drivers.transports.visa import VisaLink, VisaOptions

METER = "USB0::0x2A8D::0x0101::MY1::INSTR"


@pytest.fixture
def windows(monkeypatch):
    """The two system libraries. `procedures` receives the hidden window's."""
    system = SimpleNamespace(kernel32=Mock(), user32=Mock(), procedures=queue.SimpleQueue())
    system.user32.GetMessageW.return_value = system.user32.DefWindowProcW.return_value = 0
    system.user32.SetWindowLongPtrW.side_effect = lambda *given: system.procedures.put(given[2])
    monkeypatch.setattr("platform.system", lambda: "Windows")
    monkeypatch.setattr(ctypes, "WinDLL", vars(system).get, raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr(signals, "_CLOSING_PATIENCE", 60)
    signals._listen_to_windows.cache_clear()
    yield system
    signals._listen_to_windows.cache_clear()


@pytest.mark.parametrize("event", ["close", "log off", "end of session"])
def test_windows_is_kept_waiting_until_the_rig_is_safe(
    windows, example, tmp_path, monkeypatch, event
):
    campaign = example("path3-board", experiment__excitation="step", experiment__interval=1.0)
    rigs, driving, shoot = [], threading.Event(), Rig.shoot
    scheduler = labnet.Scheduler.new(campaign, tmp_path / "run", emulate=True)

    def hold(_traces):
        driving.set()
        assert scheduler._session.cancel.wait(60)

    def held_shot(rig, index, plan, **_):
        rigs.append(rig)
        return shoot(rig, index, plan, on_samples=hold)

    monkeypatch.setattr(Rig, "shoot", held_shot)
    scheduler.start()
    assert driving.wait(60)
    on_console = windows.kernel32.SetConsoleCtrlHandler.call_args.args[0]
    on_message = windows.procedures.get(timeout=60)
    assert not on_console(0) and not on_message(None, 0x16, 0, 0)  # Ctrl-C; a cancelled log-off
    assert any(rigs[0].simulator.levels().values())
    if event == "end of session":
        on_message(None, 0x16, 1, 0)
    else:
        on_console(2 if event == "close" else 5)
    assert not any(rigs[0].simulator.levels().values())
    assert (labnet.Run(tmp_path / "run").status, len(list(tmp_path.iterdir()))) == ("stopped", 1)
    assert scheduler.wait(60)


def test_a_real_rig_keeps_windows_awake_for_the_run(windows, example, tmp_path, monkeypatch):
    asked, start = windows.kernel32.SetThreadExecutionState, Rig.__init__
    labnet.acquire(example("path3", experiment__shots=5), tmp_path / "simulated")
    assert not asked.called
    monkeypatch.setattr(Rig, "__init__", lambda r, *a: start(r, *a) or setattr(r, "kind", "real"))
    labnet.acquire(example("path3", experiment__shots=5), tmp_path / "real")
    assert [call.args[0].value for call in asked.call_args_list] == [0x80000001, 0x80000000]


@pytest.mark.parametrize(
    ("system", "program"), [("Darwin", "caffeinate"), ("Linux", "systemd-inhibit")]
)
def test_elsewhere_an_inhibitor_lives_as_long_as_the_run(monkeypatch, system, program):
    started, popen = {}, subprocess.Popen

    def stand_in(command, **options):
        cat = [sys.executable, "-c", "import sys; sys.stdin.read()"]
        return started.setdefault(command[0], popen(cat, **options))

    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr(subprocess, "Popen", stand_in)
    with awake.staying_awake():
        assert started[program].poll() is None
    assert started[program].poll() is not None


@pytest.fixture
def visa(monkeypatch):
    """The VISA libraries that are installed. Neither reaches any instrument."""
    libraries = {"@py": Mock(), "@ivi": Mock()}
    libraries["@py"].open_resource.side_effect = ValueError("No device found.")
    libraries["@ivi"].list_resources = {"USB?*::INSTR": [METER], "GPIB?*::INSTR": []}.get
    libraries["@ivi"].open_resource.return_value.visalib.sessions = {}

    def manager(name):
        if name not in libraries:
            raise OSError("Could not open VISA library")
        return libraries[name]

    monkeypatch.setattr("pyvisa.ResourceManager", manager)
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    monkeypatch.setattr("labnet_drivers.transports.discovery._by_pyvisa_py", lambda _: [])
    return libraries


def open_meter(**options):
    context = DeviceContext("meter", METER, (), (1,), Mock(), Mock(), {})
    link = VisaLink(context, VisaOptions(**options))
    link.open()
    link.close()


def test_windows_uses_the_vendors_visa_unless_told_otherwise(windows, visa):
    open_meter()
    assert [found.address for found in discover().instruments] == [METER]
    assert not visa["@py"].open_resource.called
    with pytest.raises(RigError, match="No device found"):
        open_meter(backend="py")
    assert visa["@ivi"].open_resource.call_count == 1


def test_windows_without_one_says_what_to_install(windows, visa):
    del visa["@ivi"]
    assert "NI-VISA" in discover().notes[-1]
    with pytest.raises(RigError, match=r"NI-VISA.*Zadig"):
        open_meter()


def test_other_systems_keep_to_pyvisa_py(visa, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Linux")
    with pytest.raises(RigError, match="No device found"):
        open_meter()
    assert "udev" in discover().notes[-1]
