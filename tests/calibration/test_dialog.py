import time

import pytest
from PySide6.QtCore import QEvent, Qt
from PySide6.QtWidgets import QApplication, QFileDialog, QLineEdit, QMessageBox

from labnet.campaign import Calibration
from labnet.rig.rig import Rig
from labnet_calibration import Progress, Report
from labnet_calibration.rest import REST_SHOTS
from labnet_calibration.steps import plan_steps
from labnet_gui import theme
from labnet_gui.app import sharing_the_interpreter
from labnet_gui.calibration.dialog import CalibrationDialog
from labnet_gui.calibration.time_left import TimeLeft


def wait(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
        QApplication.processEvents()


@pytest.fixture
def dialog(qtbot, rig, monkeypatch):
    """On a rig that asks for the probe to be moved, as a real one does, and has a dead node 2."""
    move = Rig.move_probe
    monkeypatch.setattr(Rig, "move_probe", lambda r, n: r._ask(f"Clip onto {n}.") or move(r, n))
    theme.apply("light")
    with sharing_the_interpreter():
        dialog = CalibrationDialog(rig({"simulation.nodes.2.gain": 0}), emulate=False)
        dialog.show()

        def press(text):
            wait(dialog.buttons[text].isVisible)
            qtbot.mouseClick(dialog.buttons[text], Qt.MouseButton.LeftButton)

        dialog.press = press
        yield dialog
        dialog.reject()
        wait(lambda: not dialog.isVisible())
        dialog.deleteLater()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def test_the_operator_is_guided_through_the_steps_to_a_file(dialog, tmp_path):
    rest, sensor, sink, _, root = dialog.pages.values()
    root.fields["nodes.1.gain"].setText("1,03")
    dialog.press("Start")
    assert dialog.state == "choosing" and "node 1 gain" in dialog.banner.text()
    root.fields["nodes.1.gain"].setText("1.03 +- 0.001")
    dialog.accuracy.setText("0.1")
    for text in ("Start", "Continue", "Continue"):
        dialog.press(text)
    wait(lambda: dialog.state == "stuck")
    assert "actuator of node 2 is dead" in dialog.banner.text()
    dialog.press("Skip step")
    dialog.press("Close")
    assert dialog.isVisible() and "neither in use nor saved" in dialog.findChild(QMessageBox).text()
    dialog.findChild(QMessageBox).escapeButton().click()

    statuses = [dialog.steps.item(row, 1).text() for row in range(5)]
    assert statuses == ["done", "done", "done", "skipped", "typed"]
    for row, page in enumerate((rest, sensor, sink)):
        dialog.steps.selectRow(row)
        dialog.repaint()
        assert page.plots[0].isVisible() and page.values.rowCount()
    dialog.press("Save a copy…")
    chooser = dialog.findChild(QFileDialog)
    chooser.findChild(QLineEdit, "fileNameEdit").setText(str(tmp_path / "cal.toml"))
    chooser.accept()
    saved = Calibration.load(dialog.saved_path)
    dialog.press("Use it")
    assert dialog.calibration == saved
    assert dialog.result() and (saved.accuracy, saved.gain("1")) == (0.001, 1.03)
    assert saved.sensors["3"].gain.value == pytest.approx(0.98, abs=1e-3)


def test_escape_stops_at_a_prompt_and_the_dialog_can_start_again(dialog, qtbot):
    for _ in range(2):
        dialog.press("Start")
        wait(lambda: dialog.state == "prompting")
        assert dialog.banner.text() == "Clip onto 3."
        qtbot.keyClick(dialog, Qt.Key.Key_Escape)
        wait(lambda: dialog.state == "choosing")
        assert "The rig is safe" in dialog.banner.text() and dialog.saved_path is None


def test_the_time_left_follows_the_shots_and_ignores_the_operator(rig):
    campaign = rig({"calibration.shots": 24})
    rest, sensor, sink, *_ = steps = plan_steps(campaign)
    timing = TimeLeft(campaign, steps)
    assert timing.after(Progress(rest, 1), 50.0) is None
    assert timing.after(Progress(rest, 2), 52.0) == 2 * (REST_SHOTS - 2 + 3 * 30)
    timing.after(Progress(rest, REST_SHOTS, Report()), 60.0)
    assert timing.after(Progress(sensor, 1), 900.0) == 2 * (3 * 30 - 1)
    timing.after(Progress(sensor, 20, Report()), 940.0)
    assert timing.after(Progress(sink, 0, Report()), 940.0) == 2 * (2 * 20)
