"""`labnet devices`, `labnet emulate`, and the page on adding a driver."""

import json
import re
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from pyvisa.constants import InterfaceType
from pyvisa_py import tcpip
from pyvisa_py.sessions import Session
from serial.tools.list_ports_common import ListPortInfo

from labnet.campaign import Campaign
from labnet.cli.app import main
from labnet.errors import RigError
from labnet.model.shot import ShotPlan
from labnet.rig import registry
from labnet.rig.rig import open_rig, try_rig
from labnet_drivers.contract import replay


@pytest.fixture
def broadcasts(monkeypatch):
    """Stands in for the computer's ports and for the search of the network."""
    pico = ListPortInfo("COM7", skip_link_detection=True)
    pico.vid, pico.pid, pico.description = 0x2E8A, 0x0005, "Board in FS mode"
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [pico])
    monkeypatch.setattr("serial.Serial.open", lambda _: pytest.fail("opened a port"))
    made = []
    search = staticmethod(lambda: made.append(1) or ["TCPIP::127.0.0.1::INSTR"])
    monkeypatch.setattr(tcpip.TCPIPInstrSession, "list_resources", search)
    return made


def test_devices_searches_the_network_only_when_asked(broadcasts, capsys):
    assert main(["devices"]) == 0
    assert 'COM7  Board in FS mode  (perhaps driver = "board")' in capsys.readouterr().out
    assert not broadcasts
    assert main(["devices", "--network", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["instruments"][-1]["address"] == "TCPIP::127.0.0.1::INSTR"
    assert "ne1000" in document["drivers"]


def test_devices_asks_a_vendors_library_only_for_local_buses(broadcasts, monkeypatch, capsys):
    meter = "USB0::0x2A8D::0x0101::MY1::INSTR"
    library = SimpleNamespace(list_resources={"USB?*::INSTR": [meter], "GPIB?*::INSTR": []}.get)
    monkeypatch.setattr("pyvisa.ResourceManager", lambda _: library)
    assert main(["devices", "--vendor", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert [(i["address"], i["driver"]) for i in document["instruments"]] == [
        (meter, "keysight-34465a")
    ]
    assert not document["notes"]


def test_a_computer_without_libusb_is_told_so(examples, broadcasts, monkeypatch, capsys):
    usb = (InterfaceType.usb, "INSTR")
    monkeypatch.setattr(Session, "_session_classes", dict(Session._session_classes))
    del Session._session_classes[usb]
    Session.register_unavailable(*usb, "PyUSB is not properly installed.\nIt needs libusb 1.0.")
    assert main(["devices"]) == 0
    assert "pip install libusb-package" in " ".join(capsys.readouterr().out.split())
    with pytest.raises(RigError, match=r'libusb-package.*backend = "vendor"'):
        try_rig(Campaign.load(examples / "path3-visa.toml").with_settings({"reset": {}}))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")
def test_another_process_can_use_what_emulate_serves(example, tmp_path):
    campaign = example("path3-visa", reset={"method": "prompt"})
    campaign.save(path := tmp_path / "visa.toml")
    script = "import sys; from labnet.cli.app import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "emulate", path, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            served = json.loads("".join(iter(server.stdout.readline, "}\n")) + "}")
            with open_rig(Campaign.load(path, overrides=served["set"])) as rig:
                shots = [rig.shoot(i, ShotPlan({"1": 0.5, "2": 0.9})) for i in range(2)]
        finally:
            server.terminate()
    assert list(served["devices"]) == ["generator", "meter"]
    assert np.abs(shots[1].traces["3"].values - replay(campaign, shots[1])["3"]).max() < 6e-3


def test_emulate_needs_devices(examples, capsys):
    assert main(["emulate", str(examples / "path3.toml")]) == 2
    assert "no [devices]" in capsys.readouterr().err


def test_the_driver_of_the_how_to_installs_and_meets_the_contract(examples, tmp_path, monkeypatch):
    page = (examples.parent / "docs" / "add-a-driver.md").read_text(encoding="utf-8")
    files = dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.DOTALL))
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    (installed := tmp_path / "labnet_acme-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: labnet-acme\nVersion: 1.0\n", encoding="utf-8")
    groups = tomllib.loads(files["pyproject.toml"])["project"]["entry-points"]
    points = "".join(f"[{group}]\nacme = {names['acme']}\n" for group, names in groups.items())
    (installed / "entry_points.txt").write_text(points, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_installed", registry._installed.__wrapped__)

    assert "acme" in registry.driver_names()
    exec(files["test_acme.py"] + "test_meter()", {})
