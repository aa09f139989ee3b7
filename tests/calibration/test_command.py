import json

import numpy as np
import pytest

from labnet.campaign import Calibration
from labnet.cli.app import main

TRUTH = [-1, 0.7, -0.6, 0, -2, 1.25, 0, 0]


@pytest.fixture
def labnet(examples, tmp_path, monkeypatch, capsys):
    """Run a command on the imperfect path, and return its status and its JSON."""
    monkeypatch.chdir(tmp_path)

    def run(command, *words):
        status = main([command, str(examples / "path3-imperfect.toml"), "--json", *words])
        return status, json.loads(capsys.readouterr().out)

    return run


def test_a_calibrated_run_is_right_within_error_bars_that_hold_the_probes_error(labnet):
    off = "--set", "simulation.probe.gain=1.001"
    assert labnet("calibrate", "--out", "cal.toml", "--accuracy", "0.001", *off)[0] == 0
    status, result = labnet("run", "--out", "run.labnet", "--calibration", "cal.toml")
    found = [term for edge in result["edges"].values() for term in edge.values()]
    errors = np.array([term["value"] for term in found]) - TRUTH
    assert (status, result["warnings"]) == (0, [])
    assert np.sqrt(np.mean(errors**2)) < 2e-3
    assert (np.abs(errors) < 3 * np.array([term["stderr"] for term in found])).all()
    assert result["edges"]["1 -> 2"]["x^2"]["stderr"] > 1.25e-3


def test_typed_values_are_reported_and_an_earlier_calibration_is_kept(labnet, tmp_path):
    words = "calibrate", "--out", "cal.toml", "--skip", "nodes", "--skip", "sensors", "--assume"
    labnet(*words, "node 1 gain = 1.01")
    status, printed = labnet(*words, "node 1 gain = 1.03 +- 1%")
    assert status == 0 and "node 1 gain = 1.03 +/- 0.0103" in printed["warnings"][1]
    assert Calibration.load(tmp_path / "cal.toml").gain("1") == 1.03
    assert Calibration.load(tmp_path / "cal.toml.bak").gain("1") == 1.01


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--out", "notes.txt"], 2, "is not a calibration"),
        (["--out", "nowhere/cal.toml"], 2, "folder that exists"),
        (["--out", "cal.toml", "--assume", "node 1 gian = 1"], 2, 'Did you mean "node 1 gain"'),
        (["--out", "cal.toml", "--assume", "node 1 gain = 1,03"], 2, "decimal point"),
        (["--out", "cal.toml", "--accuracy", "5"], 2, "at most 0.2"),
        (["--out", "cal.toml", "--set", "simulation.sensors.3.gain=0"], 1, "is dead"),
    ],
)
def test_a_failure_has_a_message_and_writes_nothing(labnet, tmp_path, words, status, message):
    (tmp_path / "notes.txt").write_text("mine", encoding="utf-8")
    found, printed = labnet("calibrate", *words)
    assert found == status and message in printed["error"]
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["mine"]
