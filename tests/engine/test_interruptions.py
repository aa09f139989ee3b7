import signal
import sqlite3

import pytest

import labnet
from benchmarks.kills import kill_and_resume
from labnet import Calibration, InputError, RigError, Scheduler, StorageError
from labnet.rig.devices import Devices
from labnet.storage.run_writer import RunWriter

GAIN = Calibration(nodes={"a": {"gain": {"value": 1.01, "stderr": 1e-4}}})


@pytest.mark.parametrize("design", ["paper", "adaptive"])
def test_a_run_stopped_again_and_again_equals_an_unbroken_one(
    campaign, path, design, stop_at, table
):
    settings = {"design": design, "shots": 14, "limit": 1.5, "reference_every": 6}
    campaign = campaign.with_settings({f"experiment.{k}": v for k, v in settings.items()})
    unbroken = labnet.acquire(campaign, path.with_name("unbroken"))
    run = stop_at(Scheduler.new(campaign, path), 0)
    for index in (6, 13, 14, 21):
        assert stop_at(Scheduler.reopen(path), index).count == index
    assert "labnet resume" in labnet.identify(run).warnings[-1]
    assert table(labnet.resume(run)) == table(unbroken)
    assert run.repeats() == unbroken.repeats() != []


def test_a_killed_run_equals_an_unbroken_one(campaign, tmp_path):
    equal, _ = kill_and_resume(campaign, tmp_path, 2)
    assert equal == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_the_commit(campaign, path, number, monkeypatch):
    scheduler, add_shot, before = (
        Scheduler.new(campaign, path),
        RunWriter.add_shot,
        signal.getsignal(signal.SIGINT),
    )

    def signalled(writer, shot, seconds):
        if shot.index == 3:
            signal.raise_signal(number)
            assert scheduler._session.cancel.wait(60)
        add_shot(writer, shot, seconds)

    monkeypatch.setattr(RunWriter, "add_shot", signalled)
    with pytest.raises(KeyboardInterrupt):
        scheduler.run()
    run = labnet.Run.open(path)
    assert (run.count, run.status, list(path.parent.iterdir())) == (4, "stopped", [path])
    assert signal.getsignal(signal.SIGINT) == before


def test_a_full_disk_leaves_a_safe_rig_and_a_run_to_resume(campaign, path, table, monkeypatch):
    campaign, made_safe = campaign.with_settings({"experiment.samples": 200}), []

    class SmallDisk(sqlite3.Connection):
        def __enter__(self):
            self.execute("PRAGMA max_page_count = 18")
            return super().__enter__()

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="disk is full"):
        connect = sqlite3.connect
        patch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, factory=SmallDisk, **k))
        patch.setattr(Devices, "make_safe", lambda _: made_safe.append(True))
        labnet.acquire(campaign, path)
    assert made_safe and 0 < labnet.Run.open(path).count < 20
    assert table(labnet.resume(path)) == table(labnet.acquire(campaign, path.with_name("whole")))


def test_a_rig_that_fails_is_logged_and_resumable(campaign, path, before_shot):
    def fail():
        raise RigError("The meter is gone.")

    before_shot(3, fail)
    with pytest.raises(RigError):
        labnet.acquire(campaign, path)
    run = labnet.Run.open(path)
    assert (run.status, run.count, run.log()[-1].message) == ("failed", 3, "The meter is gone.")
    assert labnet.resume(run).count == 20


def test_a_rig_that_never_connects_leaves_no_file(campaign, path):
    board = {"driver": "board", "actuates": {"a": 1, "b": 2}, "measures": {"c": 1}}
    board["address"] = str(path.with_name("no-such-port"))
    with pytest.raises(RigError, match="board"):
        labnet.acquire(
            campaign.with_settings({"devices.board": board, "experiment.pulse": 0.5}), path
        )
    assert not list(path.parent.iterdir())


def test_a_setting_that_is_refused_at_the_first_shot_leaves_no_file(campaign, path, before_shot):
    def refuse():
        raise InputError("The meter cannot sample this fast.")

    before_shot(0, refuse)
    with pytest.raises(InputError, match="meter"):
        labnet.acquire(campaign, path)
    assert not list(path.parent.iterdir())


def test_resume_refuses_what_the_run_did_not_begin_with(campaign, path, stop_at, monkeypatch):
    run = stop_at(Scheduler.new(campaign, path, calibration=GAIN), 3)
    refused = {
        "this calibration": {"calibration": Calibration(nodes={"a": {"gain": {"value": 2.0}}})},
        "simulated rig": {"emulate": True},
        "seed": {"settings": {"seed": 4}},
        "experiment.shots": {"settings": {"experiment.shots": 9}},
    }
    for message, options in refused.items():
        with pytest.raises(InputError, match=message):
            Scheduler.reopen(path, **options)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="another rig"):
        patch.setattr("labnet_drivers.simulation.device.SimulatedDevice.connect", lambda _: "Other")
        labnet.resume(path)
    assert (run.count, run.status, run.calibration) == (3, "stopped", GAIN)
    assert Scheduler.reopen(path, calibration=GAIN, settings={"seed": 1}).run().count == 20


def test_an_emulated_run_logs_retries_resumes_and_says_it_is_uncalibrated(examples, path, stop_at):
    settings = ["experiment.shots=10", "simulation.faults=0.5"]
    campaign = labnet.Campaign.load(examples / "path3-board.toml", overrides=settings)
    run = labnet.resume(stop_at(Scheduler.new(campaign, path, emulate=True), 7))
    assert (run.rig_kind, run.count) == ("emulated", 20)
    assert any(entry.level == "warning" and "again" in entry.message for entry in run.log())
    assert any("nominal gains" in warning for warning in labnet.identify(run).warnings)


def test_a_better_calibration_applies_later_unless_of_other_devices(campaign, path):
    run = labnet.acquire(campaign.with_settings({"simulation.nodes.a.gain": 1.01}), path)
    slopes = [labnet.identify(run, calibration=c).values[0] for c in (None, GAIN)]
    assert slopes == pytest.approx([-1.01, -1], abs=0.003)
    other = Calibration(nodes=GAIN.nodes, devices=dict.fromkeys(run.identities, "Other"))
    with pytest.raises(InputError, match="other devices"):
        labnet.identify(run, calibration=other)
    with pytest.raises(InputError, match="other devices"):
        labnet.acquire(campaign, path.with_name("b"), calibration=other)
    assert list(path.parent.iterdir()) == [path]
