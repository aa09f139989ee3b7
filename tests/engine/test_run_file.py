import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labnet
from labnet import InputError, Run
from labnet.model.shot import HeldInput, Pulse, Shot, Trace
from labnet.storage import schema
from labnet.storage.run_lock import write_lock
from labnet.storage.run_writer import RunWriter, create_run


def shot(index, samples=3):
    times = np.arange(samples, dtype=float)
    return Shot(index, {"a": Pulse(0.5)}, {"c": Trace(times, times + index)})


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


@given(st.text(), st.lists(st.floats(), max_size=9), st.floats(allow_infinity=False))
def test_any_shot_is_stored_to_the_last_bit(node, values, area):
    values, times = np.array(values), np.arange(len(values)) / 7
    trace = Trace(times, values, 0.25, {node: np.arange(len(values))[::2]})
    given_shot = Shot(
        4, {node: Pulse(area, -0.1, 0.1)}, {node: trace}, {node: HeldInput(values, times)}, 2
    )
    back = schema.decode_shot("design", 4, *schema.encode_shot(given_shot))
    assert (
        back.traces[node].values.tobytes() == back.inputs[node].times.tobytes() == values.tobytes()
    )
    assert (
        back.traces[node].times.tobytes() == back.inputs[node].levels.tobytes() == times.tobytes()
    )
    assert back.traces[node].flags[node].tolist() == list(range(0, len(values), 2))
    assert repr(back.pulses[node]) == repr(Pulse(area, -0.1, 0.1))
    assert (back.stage, back.traces[node].aperture) == (2, 0.25)


def test_version_1_opens_and_resumes(path):
    shutil.copy(Path(__file__).parents[1] / "data" / "run-v1.labnet", path)
    run = Run.open(path)
    assert (run.status, run.count, run.total, run.rig_kind) == ("stopped", 5, 8, "simulated")
    # The file's edge is 2*x without noise, so the sink climbs in a straight line.
    first = run.shot(0)
    line = 2 * first.pulses["1"].area * first.traces["2"].times
    assert first.traces["2"].values == pytest.approx(line)
    assert labnet.identify(labnet.resume(run)).edges["1 -> 2"](1.0) == pytest.approx(2)


def test_any_name_works_and_long_runs_are_read_in_pages(campaign, tmp_path):
    path = tmp_path / "50% #1 é.labnet"
    run = create_run(path, campaign, (shot(i, 30_000) for i in range(7)), warnings=["Mind this."])
    assert [found.traces["c"].values[0] for found in run.shots(2)] == [2, 3, 4, 5, 6]
    assert (run.campaign, run.status, run.warnings) == (campaign, "finished", ["Mind this."])
    assert list(tmp_path.iterdir()) == [path]


def test_a_run_appears_whole_or_not_at_all_and_is_never_overwritten(campaign, path):
    def failing():
        yield shot(0)
        raise InputError("a bad row")

    with pytest.raises(InputError, match="a bad row"):
        create_run(path, campaign, failing())
    assert not list(path.parent.iterdir())
    path.write_text("mine")
    with pytest.raises(InputError, match="never overwrites"):
        create_run(path, campaign, [shot(0)])
    assert path.read_text() == "mine"


def test_what_a_killed_and_deleted_run_left_does_not_enter_the_next(campaign, path):
    create_run(path, campaign, [shot(0)])
    writer = RunWriter(path)
    writer.open()
    writer.add_shot(shot(1), 1.0)
    leftover = Path(f"{path}-wal").read_bytes()
    writer.close("stopped")
    path.unlink()
    Path(f"{path}-wal").write_bytes(leftover)
    assert create_run(path, campaign, [shot(0)]).count == 1


def test_status_tells_a_live_writer_from_a_dead_one(campaign, path):
    run = create_run(path, campaign, [shot(0)])
    execute(path, """UPDATE meta SET value = '"running"' WHERE key = 'status'""")
    with write_lock(path):
        assert run.status == "running"
    assert run.status == "interrupted"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "no run file"),
        (lambda path: path.write_text("seed = 1\n" * 99), "not a labnet run"),
        (lambda path: path.write_bytes(b""), "not a labnet run"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: execute(path, "PRAGMA user_version = 3"), "Upgrade labnet"),
        (lambda path: execute(path, "UPDATE shots SET samples = zeroblob(48)"), "damaged"),
        (lambda path: execute(path, "UPDATE shots SET samples = 'text'"), "damaged"),
        (lambda path: execute(path, "DELETE FROM meta"), "damaged"),
    ],
)
def test_a_bad_file_gets_a_message(campaign, path, damage, message):
    create_run(path, campaign, map(shot, range(3)))
    damage(path)
    with pytest.raises(InputError, match=message):
        labnet.identify(path)


def test_an_unknown_state_stays_unknown(campaign, path):
    unknown = Shot(0, {"a": Pulse(math.nan)}, shot(0).traces)
    assert math.isnan(create_run(path, campaign, [unknown]).shot(0).pulses["a"].area)


def test_doses_jitter_and_deviations_are_stored_and_only_they_need_version_2(campaign, path):
    times, sd = np.arange(3.0), np.array([0.1, math.nan, 0.3])
    traces = {"b": Trace(times, -times, jitter=0.1), "c": Trace(times, times, sd=sd)}
    doses = {"a": (Pulse(1.0, 2.0), Pulse(3.0, 4.0, 0.5, 0.2))}
    given_shot = Shot(0, {}, traces, {"a": HeldInput(times, times + 7, 0.3)}, doses=doses)
    back = create_run(path, campaign, [given_shot]).shot(0)
    assert (back.doses, back.traces["b"].sd) == (doses, None)
    assert back.traces["c"].sd.tobytes() == sd.tobytes()
    assert (back.traces["b"].jitter, back.inputs["a"].jitter) == (0.1, 0.3)
    assert back.inputs["a"].levels.tolist() == [7, 8, 9]
    plain = create_run(path.with_name("plain"), campaign, [shot(0)])
    assert [Path(run).read_bytes()[63] for run in (plain, path)] == [1, 2]
