"""Each class of device error ends a command with a message, and with a run that can go on."""

import pytest

import labnet
from tests.device_errors import MISHAPS, suffering


@pytest.mark.parametrize("name", MISHAPS)
def test_a_run_ends_with_the_cause_and_resumes(name, examples, monkeypatch, command, path):
    with suffering(name, examples, monkeypatch) as (campaign, mishap):
        campaign.save("rig.toml")
        status, document, errors = command("run", "rig.toml", "--emulate", "--out", path, "--json")
    assert (status, document["status"]) == (mishap.status, mishap.status)
    assert mishap.words in document["error"] and f"Error: {document['error']}" in errors
    assert path.exists() == bool(mishap.shots)
    if mishap.shots:
        run = labnet.Run.open(path)
        assert run.status == "failed" and run.count >= mishap.shots
        assert f"labnet resume {path}" in document["error"]
        assert labnet.resume(run).status == "finished"


@pytest.mark.parametrize("words", [["check"], ["calibrate", "--out", "rig.cal.toml"]])
def test_the_other_commands_at_the_rig_do_too(words, examples, monkeypatch, command):
    with suffering("swapped addresses", examples, monkeypatch) as (campaign, mishap):
        campaign.save("rig.toml")
        status, _, errors = command(*words, "rig.toml", "--emulate")
    assert status == 1 and mishap.words in errors
