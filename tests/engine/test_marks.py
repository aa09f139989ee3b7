"""Excluding shots and keeping notes, and what fits and exports then say."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import labnet
from labnet import InputError, Run, Scheduler
from labnet.identification.fit import fit
from labnet.storage.editing import mark
from labnet.storage.run_writer import create_run

DATA = Path(__file__).parents[1] / "data"


def test_an_excluded_shot_keeps_its_samples_and_leaves_the_fit(campaign, path, table):
    run = labnet.acquire(campaign, path)
    shots, before = run.shots(), table(run)
    mark(run, exclude=[2, 6], note="Bumped the table.")
    result = labnet.identify(path)
    without = fit(campaign, [shot for shot in shots if shot.index not in (2, 6)])
    assert (result.shots, result.values.tolist()) == (18, without.values.tolist())
    assert any("shots 3, 7" in warning for warning in result.warnings)
    kept = run.shot(2).traces["c"]
    assert kept.values.tolist() == shots[2].traces["c"].values.tolist()
    assert not kept.usable.any()
    mark(run, include=[2, 6])
    assert (table(run), run.excluded, list(path.parent.glob("run*"))) == (before, set(), [path])
    assert list(map(str, run.marks())) == [
        "Excluded shots 3, 7: Bumped the table.",
        "Included shots 3, 7.",
    ]


def test_a_quick_estimate_leaves_it_out_too(campaign, path):
    shots = labnet.acquire(campaign, path.with_name("good")).shots()
    trace = shots[4].traces["c"]
    shots[4] = replace(shots[4], traces={"c": replace(trace, values=trace.values + trace.times)})
    mark(create_run(path, campaign, shots), exclude=[4])
    assert labnet.identify(path, interim=True).values == pytest.approx([-1, 0.5, 2, 0], abs=0.02)


def test_exports_carry_the_marks(campaign, path, command):
    run = labnet.acquire(campaign, path)
    mark(run, exclude=[0])
    mark(run, note="Room at 31 °C <b>", about=[1])
    assert "shot 1." in labnet.export(run, "shots.csv")[0]
    again = labnet.import_table(campaign, "shots.csv", "again.labnet")
    assert again.count == 20
    assert labnet.identify(again).values == pytest.approx(labnet.identify(run).values, abs=1e-7)
    labnet.export(run, "result.json")
    shown = command("identify", path, "--json")[1]
    for document in (json.loads(Path("result.json").read_text()), shown):
        assert (document["excluded"], document["marks"][1]["shots"]) == ([1], [2])
    assert "Note on shot 2: Room at 31 °C <b>" in command("identify", path)[2]
    labnet.export(run, "report.html")
    assert "31 °C &lt;b&gt;" in Path("report.html").read_text(encoding="utf-8")


def test_a_run_is_marked_while_it_is_written(campaign, path, before_shot):
    before_shot(5, lambda: mark(path, exclude=[3]))
    run = Scheduler.new(campaign, path).run()
    assert (run.count, run.excluded, run.status) == (20, {3}, "finished")


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ({"exclude": [1, 5]}, "no shot 6. Its shots are numbered from 1 to 5"),
        ({"include": [-1]}, "no shot 0"),
        ({"exclude": [1], "include": [1]}, "both exclude and include shot 2"),
        ({"note": " "}, "nothing to mark"),
        ({"note": "x" * 10_001}, "at most 10,000"),
    ],
)
def test_a_bad_mark_changes_nothing(path, marks, message):
    shutil.copy(DATA / "run-v1.labnet", path)
    with pytest.raises(InputError, match=message):
        mark(path, **marks)
    assert path.read_bytes() == (DATA / "run-v1.labnet").read_bytes()


def test_version_1_takes_marks_and_version_2_keeps_them(path):
    shutil.copy(DATA / "run-v1.labnet", path)
    mark(path, exclude=range(5))
    with pytest.raises(InputError, match="Every shot"):
        labnet.identify(path)
    shutil.copy(DATA / "run-v2.labnet", path)
    assert (Run.open(path).excluded, Run(path).marks()[0].note) == ({1}, "A loose clip.")
    result = labnet.identify(labnet.resume(path))
    assert (result.shots, result.edges["1 -> 2"](1.0)) == (7, pytest.approx(2))
