"""Copied, damaged and overwritten files: what survives, and what the user is told."""

import random
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

import labnet
from labnet import InputError, Run, Scheduler
from labnet.storage import run_writer, schema, space
from labnet.storage.editing import mark
from labnet.storage.pages import surviving_rows


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def contents(run):
    return {shot.index: schema.encode_shot(shot) for shot in run.iter_shots()}


def flip(path, at, bit=0):
    data = bytearray(path.read_bytes())
    data[at] ^= 1 << bit
    path.write_bytes(data)


def spoil(run, index):
    flip(run.path, run.path.read_bytes().index(run.shot(index).traces["c"].values.tobytes()[:32]))


def test_a_copy_of_the_one_file_holds_the_shots_while_the_rig_is_busy(campaign, path, before_shot):
    copy = path.with_name("copy")

    def copy_alone():
        wait_until(lambda: not Run(path).is_split)
        shutil.copy(path, copy)

    before_shot(7, copy_alone)
    whole = labnet.acquire(campaign, path)
    assert (Run.open(copy).count, Run(copy).status) == (7, "interrupted")
    assert contents(labnet.resume(copy)) == contents(whole)


def test_a_reader_that_keeps_the_run_split_is_reported(
    campaign, path, before_shot, monkeypatch, caplog
):
    monkeypatch.setattr(run_writer, "_PATIENCE", 0.2)
    monkeypatch.setattr(run_writer, "_FOLD_AFTER", 0.05)
    held = []

    def read_and_stay():
        held.append(sqlite3.connect(f"file:{path}?mode=ro", uri=True, check_same_thread=False))
        held.append(held[0].execute("SELECT * FROM shots"))

    before_shot(3, read_and_stay)
    before_shot(9, lambda: wait_until(lambda: "Copy the two files together" in caplog.text))
    run = labnet.acquire(campaign, path)
    assert caplog.text.count("Copy the two files together") == 2  # at once, and at the end
    assert any("-wal" in warning for warning in labnet.identify(run).warnings)
    for opened in reversed(held):
        opened.close()
    labnet.resume(run)
    assert (list(path.parent.iterdir()), run.count) == ([path], 20)
    assert not any("-wal" in warning for warning in labnet.identify(run).warnings)


@pytest.mark.parametrize(("shots", "words"), [(0, "no shots yet"), (4, "4 of its 20 shots")])
@pytest.mark.parametrize("name", ["out.csv", "out.npz"])
def test_an_export_of_an_unfinished_run_warns(campaign, path, stop_at, command, shots, words, name):
    stop_at(Scheduler.new(campaign, path), shots)
    status, _, errors = command("export", path, "--to", name)
    assert (status, errors.count(words)) == (0, 1)


def test_every_command_leaves_out_a_damaged_shot_and_says_so(campaign, path, command):
    run = labnet.acquire(campaign.with_settings({"experiment.reference_every": 6}), path)
    expected = contents(run)
    spoil(run, 4)
    del expected[4]
    damaged = path.read_bytes()
    for words in (["identify"], *(["export", "--to", f"a.{x}"] for x in ("csv", "npz", "html"))):
        status, _, errors = command(*words, path)
        assert (status, "Left out as damaged: shot 5." in errors) == (0, True)
    assert labnet.identify(path, interim=True).converged
    assert path.read_bytes() == damaged
    assert command("resume", path)[0] == 0
    assert Path(f"{path}.damaged").read_bytes() == damaged
    mended = Run.open(path)
    assert (contents(mended), mended.is_salvaged) == (expected, False)
    assert "shot 5" in mended.warnings[-1]


def test_no_flipped_bit_costs_a_shot_in_silence_or_changes_one(campaign, path):
    run = labnet.acquire(campaign, path)
    expected, whole, draw = contents(run), path.read_bytes(), random.Random(0)
    anywhere = draw.sample([at for at, byte in enumerate(whole) if byte and at > 100], 60)
    page_heads = [page + draw.randrange(12) for page in range(0, len(whole), 4096)]
    for at in (*anywhere, *page_heads, 16, 30, 70, whole.index(b"interval = 0.1") + 13):
        path.write_bytes(whole)
        flip(path, at, draw.randrange(8))
        damaged = Run.open(path)
        found = contents(damaged)
        assert (damaged.campaign, damaged.rig_kind) == (campaign, "simulated")
        assert found.items() <= expected.items()
        assert len(found) >= (19 if at % 4096 > 12 else 10)
        assert found == expected or "damaged" in damaged.warnings[-1]


@pytest.mark.parametrize(("samples", "design"), [(11, "adaptive"), (700, "paper")])
def test_a_file_that_was_cut_short_gives_its_shots_and_resumes(campaign, path, samples, design):
    settings = {"samples": samples, "interval": 1 / samples, "shots": 30, "design": design}
    campaign = campaign.with_settings({f"experiment.{k}": v for k, v in settings.items()})
    run = labnet.acquire(campaign, path)
    mark(run, note="Kept in the log.")
    expected, whole = contents(run), path.read_bytes()
    path.write_bytes(whole[: len(whole) * 4 // 5])
    cut = Run.open(path)
    found = contents(cut)
    assert 30 < len(found) < 60 and found.items() <= expected.items()
    assert "cut short" in cut.warnings[-1]
    assert contents(labnet.resume(path)).items() >= found.items()
    assert (cut.count, cut.status) == (60, "finished")


def test_pages_give_the_rows_that_sqlite_does(path):
    draw = random.Random(1)
    rows = [
        (draw.randrange(-(2**63), 2**63) >> n % 64, draw.random(), "é" * n, draw.randbytes(47 * n))
        for n in range(200)
    ]
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (a, b, c, d)")
        for half in (rows[:100], rows[100:]):  # the second stays in the -wal file
            connection.execute("PRAGMA wal_checkpoint")
            connection.executemany("INSERT INTO t VALUES (?, ?, ?, ?)", half)
            connection.commit()
        assert sorted(r for r in surviving_rows(path) if len(r[1]) == 4) == [*enumerate(rows, 1)]


def test_an_export_never_replaces_the_table_that_was_imported(campaign, path, command):
    labnet.export(labnet.acquire(campaign, path), "table.csv")
    source, shots = Path("table.csv"), Run(path).shots()
    source.write_bytes(mine := source.read_bytes().replace(b"\n", b"\r\n"))
    run_writer.create_run("named", campaign, shots, sources=[source])
    run_writer.create_run("unnamed", campaign, shots)
    for name in ("table.csv", "moved.csv"):
        source = source.rename(name)
        for run in ("named", "unnamed"):
            status, _, errors = command("export", run, "--to", source.absolute())
            assert (status, "source data" in errors, source.read_bytes()) == (2, True, mine)
            assert command("export", run, "--to", "other.csv")[0] == 0


def test_identify_and_export_say_when_the_run_selected_and_they_do_not(campaign, path, command):
    Scheduler.new(campaign, path, select=True, identify=False).run()
    for words in (["identify", path], ["export", path, "--to", "a.json"]):
        assert "made with --select" in command(*words)[2]
        assert "made with --select" not in command(*words, "--select")[2]


@pytest.mark.parametrize(("shots", "samples"), [(150, 11), (100, 130), (20, 3000)])
def test_the_forecast_of_disk_space_is_near_the_truth(campaign, path, shots, samples):
    settings = {"shots": shots, "samples": samples, "interval": 1 / samples}
    campaign = campaign.with_settings({f"experiment.{k}": v for k, v in settings.items()})
    labnet.acquire(campaign, path)
    assert space.run_bytes(campaign, 2 * shots) == pytest.approx(path.stat().st_size, rel=0.25)


def test_a_run_that_cannot_fit_is_refused(campaign, path, command, monkeypatch):
    monkeypatch.setattr(space, "free_bytes", lambda _: 9_000_000)
    campaign.save("c.toml")
    assert 50_000 < command("check", "c.toml", "--json")[1]["bytes"] < 80_000
    for words in (["check"], ["run", "--out", path]):
        status, _, errors = command(*words, "c.toml", "--set", "experiment.samples=100000")
        assert (status, path.exists()) == (2, False)
        assert "need about 37.1 MB on disk, and only 9 MB is free" in errors
    timed = campaign.with_settings({"experiment.shots": 10**5, "experiment.max_time": 9.0})
    assert "disk will fill" in space.require_room(timed, 10**5, path)[0]
    with pytest.raises(InputError, match="Make room"):
        space.require_room(campaign, 10**5, path)


def test_macos_is_asked_to_empty_the_drives_cache(campaign, path, monkeypatch):
    fcntl, asked = pytest.importorskip("fcntl"), []
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, request: asked.append(request))
    run_writer.create_run(path, campaign, [])
    assert asked == [51, 51]  # the file, and its folder
    with closing(run_writer.connect(path)) as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)
