import io
import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest

import labnet
from labnet.acquisition import results
from labnet.cli.output import terminal_prompt
from labnet.cli.sweep import _grid, _seeds
from labnet.identification.result import Estimate
from labnet.identification.rounding import with_error


@pytest.fixture
def file(campaign, tmp_path):
    campaign.save(tmp_path / "c.toml")
    return "c.toml"


def test_the_help_imports_nothing_heavy():
    code = "import sys; from labnet.cli.app import main; main(['--help']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"demo", "run", "sweep", "gui"} <= set(words)
    assert not {"numpy", "scipy", "pydantic", "networkx", "PySide6"} & set(words)


def test_demo_shows_the_truth_and_leaves_nothing(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    status, out, _ = command("demo", "--set", "experiment.shots=10")
    assert status == 0 and "true   -2*x + 1.25*x^2" in out and "+/-" in out
    assert not list(tmp_path.iterdir())


def test_init_writes_a_campaign_that_runs_and_never_overwrites(command):
    assert command("init")[0] == 0
    assert command("init")[0] == 2
    words = ("campaign.toml", "--out", "r", "--set", "experiment.shots=10", "--json")
    status, found, _ = command("run", *words)
    assert status == 0 and found["edges"]["1 -> 2"]["x"]["value"] == pytest.approx(-2, abs=0.05)


def test_run_resume_and_identify_print_the_same_document(command, file):
    status, ran, _ = command("run", file, "--out", "r", "--method", "derivative", "--json")
    assert (status, ran["method"], ran["shots"], ran["parameters"]) == (0, "derivative", 20, {})
    assert ran["edges"]["a -> b"]["x^2"].keys() == {"value", "stderr"} and ran["seconds"] > 0
    assert command("resume", "r", "--json")[1]["edges"] == ran["edges"]
    assert command("identify", "r", "--method", "derivative", "--json")[1]["edges"] == ran["edges"]
    other = command("identify", "r", "--set", 'network.dictionaries."b->c"=["x"]', "--json")[1]
    assert other["edges"]["b -> c"].keys() == {"x"}
    assert command("identify", "r", "--set", 'network.measured=["b", "c"]')[0] == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run c.toml --out c.toml", "never overwrites"),
        ("run c.toml --out .", "is a folder"),
        ("run c.toml --out nowhere/r", "does not exist"),
        ("run c.toml --out r --set experiment.shot=3", '"shots"'),
        ("run c.toml --out r --set experiment.shots=1", "shots"),
        ("run c.toml --out r --set network.dictionary=[x,2*x]", "dependent"),
        ("run c.toml --out r --set experiment.excitation=step --method derivative", "derivative"),
        ("run c.toml --out r --calibration none.toml", "none.toml"),
        ("run c.toml", "--out"),
        ("identify c.toml", "not a labnet run"),
        ("resume r", "no run file"),
        ("demo pth3", '"path3"'),
        ("sweep c.toml --out s --vary experiment.shot=4,5", '"shots"'),
        ("sweep c.toml --out s --seeds 5-1", "--seeds"),
        ("sweep c.toml --out s --seeds 999999999999", "members"),
    ],
)
def test_bad_input_exits_2_with_one_document_and_no_file(command, file, tmp_path, words, message):
    status, document, err = command(*words.split(), "--json")
    assert status == document["status"] == 2 and message in document["error"] and message in err
    assert [path.name for path in tmp_path.iterdir()] == [file]


def test_an_interruption_exits_130_and_says_how_to_go_on(command, file, before_shot):
    def interrupt():
        raise labnet.Interrupted("Stopped.")

    before_shot(5, interrupt)
    status, _, err = command("run", file, "--out", "r")
    assert status == 130 and "5 of 20 shots" in err and "labnet resume r" in err
    assert command("resume", "r", "--json")[1]["shots"] == 20


def test_a_fit_that_does_not_converge_prints_its_result_and_exits_1(command, file, monkeypatch):
    fit = results.full_fit
    monkeypatch.setattr(results, "full_fit", lambda *a, **k: replace(fit(*a, **k), converged=False))
    status, document, err = command("run", file, "--out", "r", "--json")
    assert (status, document["shots"]) == (1, 20) and "did not converge" in err


def test_a_sweep_with_a_failed_member_exits_1_with_every_row(command, file):
    status, document, _ = command(
        "sweep", file, "--out", "s", "--vary", "experiment.shots=1,10", "--json"
    )
    assert status == 1 and [row["status"] for row in document["members"]] == ["failed", "finished"]


def test_a_prompt_waits_for_enter_and_fails_with_nobody_to_ask(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("\n"))
    terminal_prompt("Empty the tanks.")
    with pytest.raises(labnet.RigError, match="nobody to ask"):
        terminal_prompt("Empty the tanks.")


def test_the_sweeps_lists():
    assert [list(_seeds(text, 7)) for text in ("2", "1-3, 9", "[4]")] == [[7, 8], [1, 2, 3, 9], [4]]
    axes = ["a=1,2", "b=paper,adaptive", "c=[[0, 1], 2]", "d=3"]
    assert _grid(axes) == {"a": [1, 2], "b": ["paper", "adaptive"], "c": [[0, 1], 2], "d": [3]}


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (-2.000123, 0.00034, "-2.00012 +/- 0.00034"),
        (1.5e-12, 2e-14, " 1.500e-12 +/- 2.0e-14"),
        (0.0, 0.0, " dropped"),
        (0.0, float("inf"), " not determined"),
    ],
)
def test_a_value_is_shown_to_the_digits_of_its_error(value, stderr, text):
    assert with_error(Estimate(value, stderr)) == text


def test_export_and_predict_use_and_record_other_settings(command, file, tmp_path):
    command("run", file, "--out", "r")
    command("export", "r", "--to", "shots.csv")
    linear = ("--set", 'network.dictionary=["x"]')
    assert command("export", "r", "--to", "m.json", *linear)[0] == 0
    document = json.loads((tmp_path / "m.json").read_text(encoding="utf-8"))
    assert list(document["edges"]["a -> b"]) == ["x"]
    assert labnet.Campaign.from_toml(document["campaign"]).network.dictionary == ["x"]
    right, wrong = (command("predict", "r", "shots.csv", "--json", *s)[1] for s in ((), linear))
    assert right["rmse"] < 2e-3 < wrong["rmse"]
    assert command("identify", "r", "--set", 'network.edges=["a->b", "b->c", "a->c"]')[0] == 0


def test_a_name_that_cannot_be_written_is_bad_input(command, file):
    assert command("init", "x" * 300)[0] == 2
    assert command("sweep", file, "--out", file)[0] == 2


@pytest.mark.parametrize("closed", ["stdout", "stderr"])
def test_a_reader_that_leaves_does_not_fail_a_run(command, file, monkeypatch, closed):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", encoding="utf-8") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, closed, stream)
        assert command("sweep", file, "--out", "s")[0] == 0


def test_a_defect_still_leaves_a_document(command, file, monkeypatch, capsys):
    monkeypatch.setattr(labnet.Campaign, "load", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        command("check", file, "--json")
    assert json.loads(capsys.readouterr().out)["status"] == 1


def test_a_script_may_give_paths(command, file):
    labnet.export(labnet.acquire(file, "r"), "shots.csv")
    assert labnet.identify(labnet.import_table(file, "shots.csv", "s"), campaign=file).shots == 20
    assert command("--version")[1].split() == ["labnet", labnet.__version__]
