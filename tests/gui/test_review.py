"""Looking after a run: its shots, its notes, its fits and its plots."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QImage
from PySide6.QtWidgets import QApplication

import labnet
from labnet import Campaign, FitError, InputError
from labnet.cli.app import main
from labnet.storage.run import Run
from labnet_drivers.simulation.device import SimulatedDevice
from labnet_gui.calibration.dialog import CalibrationDialog
from labnet_gui.live import follower
from labnet_gui.review import fit_process
from labnet_gui.review.fit_settings import FitSettings
from labnet_gui.review.identify_dialog import IdentifyDialog
from labnet_gui.review.score_dialog import ScoreDialog


@pytest.fixture(autouse=True)
def no_history(monkeypatch):
    """Refitting the first shots, for the curve of errors, would be most of these tests' work."""
    monkeypatch.setattr(follower, "_CURVE_POINTS", 1)


@pytest.fixture
def acquire(small, tmp_path):
    def acquire(name="first", **settings):
        campaign = Campaign.from_toml(small).with_settings(settings)
        return labnet.acquire(campaign, tmp_path / f"{name}.labnet").path

    return acquire


def show(user, path):
    user.window.open_file(path)
    user.wait(lambda: user.page.subject and user.page.subject.path == path)
    return user.wait_for_result()


def edge_plot(user, name):
    def found():
        shown = (p for p in user.page.edges.plots if p.isVisible() and p.formula.text())
        return next((plot for plot in shown if plot.edge.name == name), None)

    user.wait(found)
    return found()


def test_the_worst_shot_is_found_excluded_noted_and_taken_back(user, acquire, monkeypatch):
    samples, fired = SimulatedDevice.samples, []

    def bumped(device):
        fired.append(None)
        for part in samples(device):
            yield {
                n: replace(t, values=t.values + 0.01 * (len(fired) == 5)) for n, t in part.items()
            }

    monkeypatch.setattr(SimulatedDevice, "samples", bumped)
    path = acquire()
    before = Run.open(path).shot(4).traces["3"].values
    show(user, path)
    page, shots = user.page, user.page.shot_list
    user.tab(page.data_tabs, "Shots")
    user.wait(lambda: len(shots.rows.judged) == 16)
    assert shots.rows.order[0] == 4
    user.click_cell(shots.view, 0, 0)
    page.marks.changed.emit()  # a mark that arrives meanwhile must not undo the choice
    user.wait(lambda: page.shots.index == 4)
    user.type(shots.reason, "Bumped the <table>")
    user.click("Exclude")
    user.wait(lambda: page.result and page.result.shots == 15)
    user.wait(lambda: "EXCLUDED" in page.shots.caption.text() and shots.rows.judged[4].misfit > 70)
    assert shots.rows.judged[4].misfit == pytest.approx(0.01 / 1e-4, rel=0.3)
    assert [shots.rows.index(0, at).data() for at in (2, 3)] == ["excluded", "Bumped the <table>"]
    assert np.array_equal(Run.open(path).shot(4).traces["3"].values, before)

    user.tab(page.data_tabs, "Notes")
    user.type(page.notes.input, "New op-amp")
    user.click("Add note")
    user.wait(lambda: "New op-amp" in page.notes.kept.toPlainText())
    user.tab(page.data_tabs, "Shots")
    user.click("Take back")
    user.wait(lambda: page.result and page.result.shots == 16)
    assert not Run.open(path).excluded


def test_the_command_marks_as_the_window_does(acquire, capsys):
    path = str(acquire())
    assert (
        main(["mark", path, "--exclude", "3,7-9", "--exclude", "12", "--note", "Loose lead"]) == 0
    )
    assert main(["mark", path, "--include", "8"]) == 0
    assert Run.open(path).excluded == {2, 6, 8, 11}
    assert "Loose lead" in capsys.readouterr().out
    for numbers in ("0", "17", "2;x", "9-7", "1-99999999999", ""):
        assert main(["mark", path, "--exclude", numbers]) == 2
    capsys.readouterr()
    assert main(["mark", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["excluded"] == [3, 7, 9, 12]


def test_fits_are_compared_scored_and_remembered(user, acquire):
    first = acquire()
    steeper = acquire("steeper", **{'simulation.edges."2 -> 3"': "-1.5*x + 0.7*x^2"})
    show(user, first)
    menu = user.window.commands.compare.menu()
    user.pick(menu, "With another run")
    user.pick_file(steeper)
    user.wait(lambda: np.isfinite(edge_plot(user, "2 -> 3").edge.rival).any())
    edge = edge_plot(user, "2 -> 3").edge
    shared = np.isfinite(edge.rival)
    assert (edge.rival - edge.value)[shared] == pytest.approx(-0.5 * edge.x[shared], abs=0.01)
    assert "steeper" in [name for name, *_ in user.page.edges.legend.entries]

    user.pick(menu, "Score")
    dialog = user.dialog(ScoreDialog)
    labnet.export(acquire("again", seed=8), table := user.folder / "again.csv")
    for other, low, high in ((table, 5e-5, 5e-4), (steeper, 0.02, 1)):
        user.type(dialog.data.input, str(other))
        user.click("Score", dialog)
        user.wait(dialog.errors.rowCount)
        assert low < float(dialog.errors.item(0, 1).text()) < high
    dialog.reject()

    user.pick(menu, "Keep this fit")
    user.click("Identify again…")
    dialog = user.dialog(IdentifyDialog)
    user.edit_cell(dialog.edges, "2 -> 3", 1, "x, x^2, x^3")
    user.click("Identify", dialog)
    user.wait(lambda: ("2 → 3", "x^3") in user.coefficients())
    assert "x^3" not in user.page.rival.result.edges["2 -> 3"].terms
    assert "x^3" not in show(user, steeper).edges["2 -> 3"].terms
    assert not user.button("Start").isEnabled()  # it would fire something else than is on show
    assert "x^3" in show(user, first).edges["2 -> 3"].terms
    user.click_when_ready("Identify again…")
    user.click("Use the run's own settings", user.dialog(IdentifyDialog))
    user.wait(lambda: ("2 → 3", "x^3") not in user.coefficients())


def test_a_plot_is_read_sorted_enlarged_copied_and_saved(user, acquire):
    result, edges = show(user, acquire(**{"network.edges": ["2 -> 3", "1 -> 2"]})), user.page.edges
    assert f"f = {result.edges['1 -> 2']}" in edge_plot(user, "1 -> 2").formula.toolTip()
    assert edge_plot(user, "1 -> 2").formula.text().startswith(("f = -2", "f = -1.99"))
    assert edges.edges[0].name == "2 -> 3"
    user.qtbot.keyClick(edges.worst_first, Qt.Key.Key_Space)
    assert edges.edges[0].name == "1 -> 2"  # the deeper edge is known less well
    user.wait(lambda: edges.plots[0].edge.name == "1 -> 2")

    plot, narrow = edges.plots[0].plot, edges.plots[0].plot.width()
    user.right_click(plot, "Enlarge")
    user.wait(lambda: plot.width() > 2 * narrow and not edges.plots[1].isVisible())
    assert not user.page.shots.isVisible()
    user.qtbot.mouseMove(
        plot.viewport(), plot.mapFromScene(plot.box.mapViewToScene(QPointF(0.5, 0)))
    )
    user.wait(plot.readout.isVisible)
    x, f = (float(line.split()[2]) for line in plot.readout.text().split("\n")[:2])
    assert (x, f) == (pytest.approx(0.5, abs=0.02), pytest.approx(-2 * x + 1.25 * x**2, abs=0.01))

    user.right_click(plot, "Copy image")
    assert QApplication.clipboard().image().size() == 2 * edges.plots[0].size()
    QApplication.clipboard().clear()
    for name in ("edge.png", "edge.svg"):
        user.right_click(plot, "Save as")
        user.pick_file(user.folder / name)
    assert QImage(user.folder / "edge.png").size() == 2 * edges.plots[0].size()
    drawing = ElementTree.parse(user.folder / "edge.svg").getroot()
    assert "1 → 2" in [text.text.strip() for text in drawing.findall(".//{*}text")]
    assert max(path.get("d").count("L") for path in drawing.findall(".//{*}path")) > 100
    user.click("Restore")
    assert user.page.shots.isVisible()


def test_a_damaged_run_says_so_and_shows_the_rest(user, acquire):
    path = acquire()
    with closing(sqlite3.connect(path)) as file, file:
        file.execute("UPDATE shots SET checksum = checksum + 1 WHERE number IN (3, 15)")
    user.window.open_file(path)
    user.wait_for_state("Damaged")
    assert user.page.status.state.property("tone") == "danger"
    assert user.wait_for_result().shots == 14


def test_queued_campaigns_run_in_turn_until_stop(user, gate, small):
    queue = user.window.queue
    user.open()
    for shots, count in (("3", 1), ("4", 2), ("5", 3)):
        user.window.draft.set(("experiment", "shots"), int(shots))
        user.window.commands.enqueue.trigger()
        user.wait(lambda count=count: len(queue.entries) == count)
    (user.folder / "bad.toml").write_text(small.replace("samples = 8", ""))
    user.click("Add a file…", queue)
    user.pick_file(user.folder / "bad.toml")
    user.wait(lambda: "Samples" in queue.problem.text())

    gate.allowed = 6 + 2
    user.click("Run the queue", queue)
    user.wait(gate.reached.is_set)
    user.click("Stop (Esc)")
    user.wait(lambda: queue.entries[1].state == "stopped")
    assert [entry.state for entry in queue.entries] == ["finished", "stopped", "waiting"]
    assert [Run.open(path).count for path in sorted(user.folder.glob("*.labnet"))] == [6, 2]
    gate.allowed = 100
    user.click("Run the queue", queue)
    user.wait(lambda: queue.entries[2].state == "finished")
    assert Run.open(user.folder / "bench-003.labnet").count == 10


def test_an_uncalibrated_runs_warning_has_a_button_that_mends_it(user, examples):
    settings = {
        "network.dictionary": ["x", "x^2", "x^3"],
        "calibration.precision": 0.01,
        "network.edges": ["2 -> 3"],
        "devices.board.actuates.1": None,
        'simulation.edges."1 -> 2"': None,
        "simulation.nodes.2.gain": 1.25,
        "experiment": {"shots": 8, "interval": 0.05, "samples": 9},
    }
    user.open(Campaign.load(examples / "path3-board.toml").with_settings(settings).to_toml())
    user.click("Start")
    assert user.wait_for_result().edges["2 -> 3"].terms["x"].value == pytest.approx(-1.25, abs=0.05)
    assert "labnet " not in user.page.reports.verdict.toPlainText()
    user.click_when_ready("Calibrate and refit…")
    dialog = user.dialog(CalibrationDialog)
    user.click("Start", dialog)
    user.wait(lambda: dialog.state != "measuring")
    user.click("Use it", dialog)
    user.wait(lambda: user.page.view and user.page.view.calibration)
    assert user.page.result.edges["2 -> 3"].terms["x"].value == pytest.approx(-1, abs=0.05)


def test_a_long_fit_in_its_own_process_is_the_same_and_its_death_is_explained(acquire, monkeypatch):
    monkeypatch.setattr(fit_process, "_LEAST_BYTES", 0)
    run, process = Run(acquire()), fit_process.FitProcess()
    try:
        found, here = process.fit(run, FitSettings()), labnet.identify(run)
        assert found.values == pytest.approx(here.values, rel=1e-9)
        assert found.edges["1 -> 2"].band(0.5) == pytest.approx(here.edges["1 -> 2"].band(0.5))
        with pytest.raises(InputError, match="needs the trajectory method"):
            process.fit(run, FitSettings("derivative", select=True))
        process._child.kill()
        with pytest.raises(FitError, match="ended early"):
            process.fit(run, FitSettings())
    finally:
        process.end()
