"""Whole runs, from the first click to the export."""

import json
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication, QDialog, QMessageBox

import labnet
from labnet import Campaign
from labnet.acquisition.scheduler import Scheduler
from labnet.errors import RigError
from labnet.storage.run import Run
from labnet_drivers.simulation.device import SimulatedDevice
from labnet_firmware_sim.bench import Bench
from labnet_gui import window as window_module
from labnet_gui.importing.dialog import ImportDialog
from labnet_gui.preferences import Preferences


def points(stroke):
    elements = map(stroke.path.elementAt, range(stroke.path.elementCount()))
    return np.array([(element.x, element.y) for element in elements]).T


def shots_shown(user):
    return user.page.status.bar.value()


def test_build_start_pause_resume_stop_reopen_export(user, gate):
    user.click("New campaign")
    network, page = user.setup.network, user.page
    user.click("Add node")
    user.choose(network.tail, "2")
    user.click("Add edge")
    assert user.verdict() == "Identifiable, not ready"
    assert "true function" in network.edges.error.text()
    assert network.edges.rows.faulty == (1, 4)
    user.edit_cell(network.edges, "2 -> 3", 4, "2*x - x^3")
    user.edit_cell(network.nodes, "3", 0, "<b>x</b>")
    user.edit_cell(network.nodes, "<b>x</b>", 5, "V")
    user.tab(user.setup.tabs, "Experiment")
    user.type("experiment.shots", "10")
    assert user.verdict() == "Identifiable"

    gate.allowed = 8
    user.click("Start")
    user.wait(lambda: shots_shown(user) == 8 and user.coefficients())
    assert page.isVisible()
    assert page.status.count.text().startswith("8 of 20 shots, ")
    assert page.status.devices.text() == "Simulated rig: connected"
    assert (page.diagram.excited, page.diagram.active) == ({"2"}, {"2 -> <b>x</b>"})
    assert user.coefficients()["1 → 2", "x"][0] == "not determined"
    assert page.shots.view.traces.y_axis.labelText == "measured (V)"

    user.click("Pause")
    gate.allowed = 14
    user.wait_for_state("Paused")
    assert gate.fired in (8, 9)
    assert gate.calls[-1] == "safe"
    user.click("Resume")
    user.wait(lambda: shots_shown(user) == 14 and page.diagram.active == {"1 -> 2"})
    user.click("Stop (Esc)")
    user.wait_for_state("Stopped")
    assert gate.calls[-1] == "safe"
    path = page.subject.path
    assert (Run.open(path).count, Run.open(path).status) == (14, "stopped")
    assert "unfinished" in " ".join(user.wait_for_result().warnings)
    assert page.caution.text().startswith("The run is unfinished, with 14 of its 20 shots.")
    assert "labnet " not in page.reports.verdict.toPlainText()
    assert user.button("Resume the run")

    user.tab(user.window.switcher, "Home")
    user.click_cell(user.window.welcome.recent, 0, 0)
    user.wait(lambda: page.isVisible() and user.window.commands.pause.isEnabled())
    gate.allowed = 100
    user.click("Resume")
    user.wait_for_state("Finished")
    assert user.wait_for_result().shots == 20
    for (edge, term), true in {("2 → <b>x</b>", "x^3"): -1, ("1 → 2", "x^2"): 0.5}.items():
        value, error, truth = map(float, user.coefficients()[edge, term])
        assert truth == true
        assert abs(value - true) < 4 * error < 0.1

    user.click("Export…")
    user.pick_file(user.folder / "found.json")
    user.wait(lambda: user.window.news.text().startswith("Exported"))
    exported = json.loads((user.folder / "found.json").read_text(encoding="utf-8"))
    assert exported["edges"] == labnet.identify(path).to_dict()["edges"]


def test_a_device_that_fails_mid_run_says_why_and_the_run_resumes(user, gate):
    user.open()
    gate.allowed, gate.failure = 5, RigError("the output stage is too hot. Let it cool.")
    user.click("Start")
    user.wait_for_state("Failed")
    user.wait(lambda: user.window.commands.pause.isEnabled() and user.page.result)
    assert "too hot" in user.page.banner.text()
    assert "too hot" in user.page.reports.log.toPlainText()
    assert gate.calls[-1] == "safe"
    assert Run.open(user.folder / "bench-001.labnet").count == 5

    gate.allowed = 100
    user.click("Resume")
    user.wait_for_state("Finished")
    assert user.page.banner.isHidden()
    assert user.wait_for_result().shots == 16


def test_closing_during_a_run_asks_stops_safely_and_loses_nothing(user, gate):
    user.open()
    gate.allowed = 3
    user.click("Start")
    user.wait(lambda: shots_shown(user) == 3)
    user.window.close()
    assert QApplication.activeModalWidget() is None  # which would put Stop out of reach
    user.click("Keep running", user.dialog())
    assert user.window.runs.acquisition
    user.window.close()
    user.click("Stop and close", user.dialog())
    user.wait(lambda: not user.window.isVisible())
    run = Run.open(user.folder / "bench-001.labnet")
    assert (run.count, run.status, gate.calls[-1]) == (3, "stopped", "safe")


def test_a_slow_shot_draws_as_it_comes_and_the_key_stops_it(user, small):
    slow = small.replace("samples = 8", "samples = 4000").replace(
        "interval = 0.1", "interval = 0.05"
    )
    user.open(slow.replace("noise =", "realtime = true\nnoise ="))
    user.click("Start")
    view = user.page.shots.view

    def drawn():
        return len(view.picture.shot.traces["3"].times) if view.picture else 0

    user.wait(drawn)
    first = drawn()
    user.wait(lambda: drawn() > first)
    series = view.measured[0]
    count = len(series.dots.data) if series.dots.isVisible() else series.line.path.elementCount()
    assert count == drawn()
    assert shots_shown(user) == 0
    assert user.page.shots.caption.text().startswith("1,")
    assert user.page.shots.number.value() == 1  # though it is not stored yet
    user.tab(user.window.switcher, "Set-up")
    user.window.activateWindow()
    user.wait(user.window.isActiveWindow)
    user.qtbot.keyClick(user.field("name").input, Qt.Key.Key_Escape)
    user.wait_for_state("Stopped")
    assert view.picture is None  # the abandoned shot is drawn neither as this one nor as an earlier
    assert not any(line.isVisible() for line in view.fading)


def test_a_board_on_a_wire_prompts_the_operator_and_is_named_when_it_dies(user, examples):
    settings = {"reset": {"method": "prompt", "message": "Empty the <tanks>."}}
    campaign = Campaign.load(examples / "path3-board.toml").with_settings(
        settings | {"experiment.samples": 10}
    )
    with Bench(campaign, realtime=True) as bench:
        user.open(
            campaign.with_settings({"devices.board.address": bench.addresses["board"]}).to_toml()
        )
        user.choose(user.setup.mode, "Real")
        user.click("Start")
        user.click("Start on real devices", user.dialog())
        assert "Empty the <tanks>." in user.dialog().text()
        assert user.dialog().textFormat() == Qt.TextFormat.PlainText
        assert user.page.status.state.text() == "Waiting for you"
        user.click("Stop (Esc)")
        user.wait_for_state("Stopped")
        assert not any(box.isVisible() for box in user.window.findChildren(QMessageBox))

        user.wait(user.window.commands.pause.isEnabled)
        user.choose(user.setup.mode, "Simulated")
        user.click("Resume")
        user.click("Resume on real devices", user.dialog())
        user.click("Done, go on", user.dialog())
        user.wait(lambda: shots_shown(user) == 1)
        prompt = user.dialog()
    user.click("Done, go on", prompt)
    user.wait_for_state("Failed")
    assert "board" in user.page.banner.text()
    assert "WARNING" in user.page.reports.log.toPlainText()
    assert user.page.status.devices.text() == "board: failed"
    assert Run.open(user.folder / "bench-001.labnet").count == 1


def test_a_resume_that_cannot_connect_says_why(user, gate, monkeypatch):
    def refuse(device):
        raise RigError("The cable is out.")

    user.open()
    user.click("Start")
    user.wait(gate.reached.is_set)
    user.click("Stop (Esc)")
    user.wait(lambda: user.window.commands.pause.text() == "Resume")
    monkeypatch.setattr(SimulatedDevice, "connect", refuse)
    user.click("Resume")
    user.wait(lambda: user.window.commands.pause.text() == "Resume")
    assert "The cable is out." in user.page.banner.text()


def test_a_run_that_a_script_writes_is_followed_browsed_and_identified_again(user, gate, small):
    path = user.folder / "scripted.labnet"
    gate.allowed = 6
    script = Scheduler.new(Campaign.from_toml(small), path, identify=False)
    script.start()
    try:
        user.wait(gate.reached.is_set)
        user.click("Open a campaign or run…")
        user.pick_file(path)
        user.wait(lambda: shots_shown(user) == 6 and user.coefficients())
        assert user.page.status.state.text() == "Running elsewhere"
        assert not user.window.commands.pause.isEnabled()
    finally:
        gate.allowed = 100
    assert user.wait_for_result().shots == 16

    view = user.page.shots.view
    user.type(user.page.shots.number, "3")
    user.qtbot.keyClick(user.page.shots.number, Qt.Key.Key_Return)
    user.wait(lambda: view.picture.shot.index == 2 and view.picture.residuals)
    stored = Run.open(path).shot(2).traces["3"]
    assert np.array_equal(view.measured[0].dots.getData()[1], stored.values)
    assert 1e-5 < view.misfits[0].dots.getData()[1].std() < 3e-4
    user.wait(lambda: 12 in user.page.errors.points)
    assert user.page.errors.points[16].largest < user.page.errors.points[12].largest

    user.click("Identify again…")
    dialog = user.dialog(QDialog)
    user.edit_cell(dialog.edges, "2 -> 3", 1, "x, cosh(x)")
    user.click("Identify", dialog)
    user.wait(dialog.edges.error.isVisible)
    user.edit_cell(dialog.edges, "2 -> 3", 1, "x, x^2, x^3")
    user.choose(dialog.method, "Derivatives")
    user.click("Identify", dialog)
    user.wait(lambda: ("2 → 3", "x^3") in user.coefficients())
    assert user.page.result.method == "derivative"
    assert float(user.coefficients()["2 → 3", "x"][0]) == pytest.approx(-1, abs=0.05)


def test_a_poor_fit_is_flagged_and_an_export_records_what_the_fit_used(user, small):
    one_edge = small.replace(', "2 -> 3"]', "]").replace('"2 -> 3" = "-x + 0.7*x^2"', "")
    user.open(one_edge.replace("shots = 8", "target = 0.1\nshots = 400"))
    assert user.verdict() == "Identifiable"
    assert user.setup.check.effort.text().startswith("At most 400 shots")
    user.click("Start")
    user.wait_for_state("Finished: target reached")
    result = user.wait_for_result()
    assert user.page.status.bar.maximum() == result.shots < 400
    assert user.page.caution.isHidden()

    calibration = user.folder / "cal.toml"
    calibration.write_text("version = 1\n[nodes.1]\ngain = { value = 1.0625, stderr = 0.001 }")
    user.wait(user.window.commands.identify.isEnabled)
    user.click("Identify again…")
    dialog = user.dialog(QDialog)
    user.edit_cell(dialog.edges, "1 -> 2", 1, "x")
    user.type(dialog.calibration.input, str(calibration))
    user.click("Identify", dialog)
    user.wait(lambda: "does not describe the data" in user.page.caution.text())
    assert user.page.caution.isVisible()
    user.window.runs.export(user.folder / "fit.json")
    user.wait(lambda: "Exported" in user.window.news.text())
    exported = json.loads((user.folder / "fit.json").read_text())
    assert "1.0625" in exported["calibration"]
    assert list(Campaign.from_toml(exported["campaign"]).model.labels) == exported["unknowns"]

    user.page.show_result(replace(result, converged=False), final=True)
    assert "did not converge" in user.page.caution.text()
    assert user.page.caution.property("tone") == "danger"
    assert "No warnings" not in user.page.reports.verdict.toPlainText()


def test_an_imported_table_shows_parameters_loops_and_steps(user):
    times = np.linspace(0, 4, 12)
    rows = ["shot,time,u:tank,y:tank"]
    noise = np.random.default_rng(1).normal(0, 1e-4, (3, len(times)))
    for shot, level in enumerate((0.5, 1.0, 3.0)):
        # x' = u - 2 (exp(x/2) - 1) is linear in exp(-x/2).
        share = 2 / (level + 2)
        x = -2 * np.log(share + (1 - share) * np.exp(-(level + 2) / 2 * times)) + noise[shot]
        rows += [f"{shot + 1},{t},{level},{y}" for t, y in zip(times, x, strict=True)]
    table = user.folder / "steps.csv"
    network = 'edges = ["tank -> tank"]\ndictionary = ["exp(k*x) - 1"]\nparameters = { k = 1.0 }'
    user.open(f"[network]\n{network}")
    user.window.import_table()
    dialog = user.dialog(ImportDialog)
    user.type(dialog.table.input, str(table))
    user.click("Import", dialog)
    user.wait(lambda: "steps.csv" in dialog.problem.text())
    table.write_text("\n".join(rows))
    user.click("Import", dialog)
    user.wait_for_result()
    assert float(user.coefficients()["parameter", "k"][0]) == pytest.approx(0.5, abs=0.01)
    assert float(user.coefficients()["tank → tank", "exp(k*x) - 1"][0]) == pytest.approx(
        -2, abs=0.02
    )
    assert user.page.coefficients.isColumnHidden(4)
    assert "Held input: u[tank] = 3" in user.page.shots.caption.text()
    assert user.page.diagram.active == {"tank -> tank"}
    assert not user.window.commands.pause.isEnabled()


def test_one_click_runs_the_demo_in_either_theme(user, monkeypatch):
    monkeypatch.setattr(window_module, "DEMO", "path3")
    user.click("Run the demo")
    user.wait_for_result()
    assert user.page.subject.path.parent == user.folder / "home"
    plots = user.page.edges.plots
    user.wait(lambda: len(plots) == 2 and all(p.margin.text().startswith("±") for p in plots))
    x, y = points(plots[1].estimate)
    assert plots[1].title.text() == "1 → 2"
    assert y == pytest.approx(-2 * x + 1.25 * x**2, abs=2e-3)
    assert points(plots[1].truth)[1] == pytest.approx(-2 * x + 1.25 * x**2)
    assert plots[1].plot.grab().toImage().pixelColor(1, 1).lightness() > 200
    user.window.set_theme("dark")
    assert plots[1].plot.grab().toImage().pixelColor(1, 1).lightness() < 60
    assert Preferences().theme == "dark"
