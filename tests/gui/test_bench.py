"""The Bench page, and what stands between a click and a real output."""

import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import QApplication, QFileDialog

from labnet import Campaign
from labnet_firmware_sim.bench import Bench
from labnet_gui.calibration.dialog import CalibrationDialog


@pytest.fixture
def wired(user, examples):
    """A board on a wire, in real time, which the window takes for a real one."""
    campaign = Campaign.load(examples / "path3-board.toml")
    with Bench(campaign, realtime=True) as bench:
        settings = {"devices.board.address": bench.addresses["board"], "simulation": None}
        user.open(campaign.with_settings(settings).to_toml())
        yield bench


def test_from_an_empty_window_and_a_reversed_lead_to_a_result(user):
    user.click("New campaign")
    network, devices, bench = user.setup.network, user.setup.devices, user.bench
    user.type("network.dictionary", "x, x^2")
    user.edit_cell(network.edges, "1 -> 2", 5, "-x")
    user.tab(user.setup.tabs, "Devices")
    user.click("Add device")
    for node, column, text in (
        ("1", 1, "device1"),
        ("1", 3, "10"),
        ("2", 1, "device1"),
        ("2", 3, "10"),
        ("2", 4, "device1"),
    ):
        user.edit_cell(devices.wiring, node, column, text)
    user.tab(user.setup.tabs, "Simulation")
    user.edit_cell(user.field("imperfect nodes"), "1", 1, "-1")
    user.choose(user.setup.mode, "Emulated")

    user.go_to("Bench")
    lane = bench.chart.lanes[0]
    user.wait(lambda: "noise" in lane.figures.text() and bench.chart.spectrum.lines[0].isVisible())
    assert float(lane.figures.text().split()[3]) == pytest.approx(1e-3, rel=0.6)
    user.click("Check the wiring")
    user.wait(lambda: bench.wiring.report)
    assert bench.wiring.verdict.text().startswith('The lead of the actuator of "1" is reversed')
    user.click("Use these settings")
    assert user.window.draft.get(("experiment", "interval")) == pytest.approx(0.5 / 9, rel=0.2)

    user.click_when_ready("Calibrate…")
    dialog = user.dialog(CalibrationDialog)
    user.click("Start", dialog)
    user.wait(lambda: dialog.state != "measuring")
    user.click("Use it", dialog)
    user.wait(lambda: user.window.tool_bar.calibration.text().startswith("Calibrated"))
    user.click_when_ready("Check the wiring")
    user.wait(lambda: bench.wiring.report)
    assert bench.wiring.verdict.text() == "The sensors answer as the graph says."

    user.click("Start")
    user.wait_for_result()
    for term, true in (("x", -1), ("x^2", 0.5)):
        value, error, _ = map(float, user.coefficients()["1 → 2", term])
        assert abs(value - true) < 4 * error < 0.05
    assert user.window.tool_bar.calibration.text().startswith("Calibrated")
    assert [path.suffix for path in user.folder.rglob("*.*") if path.name != "gui.ini"] == [
        ".labnet"
    ]


def test_a_shot_by_hand_is_drawn_and_one_past_the_limits_is_refused(user):
    user.open()
    user.go_to("Bench")
    hand = user.bench.hand
    user.wait(hand.fire.isEnabled)
    user.choose(hand.node, "2")
    user.type(hand.amount, "0,5")
    user.click("Fire")
    assert "type a number" in hand.problem.text()
    user.type(hand.amount, "3")
    user.click("Fire")
    user.wait(lambda: "was not sent: Amplitude" in user.bench.banner.text())
    user.type(hand.amount, "0.5")
    user.type(hand.horizon, "1.4")
    user.click_when_ready("Fire")
    user.wait(lambda: user.bench.last_shot.shot)
    trace = user.bench.last_shot.shot.traces["3"]
    assert trace.values == pytest.approx(np.linspace(0, 1.4, 8) * (-0.5 + 0.7 / 4), abs=1e-3)
    assert user.bench.banner.isHidden() and user.window.tool_bar.strip.isHidden()


@pytest.mark.parametrize("way_out", ["leave", "close", "stop"])
def test_every_way_out_of_the_bench_zeroes_every_output(user, wired, way_out):
    user.choose(user.setup.mode, "Real")
    user.go_to("Bench")
    assert user.bench.link is None
    user.click("Connect")
    user.wait(lambda: user.bench.monitor)
    strip, hand = user.window.tool_bar.strip, user.bench.hand
    assert not any(user.button(text).isEnabled() for text in ("Fire", "Reset", "Check the wiring"))
    assert strip.isHidden()
    user.click("Enable outputs…")
    assert '"bench.toml"' in user.dialog().text()
    user.click("Enable outputs on real devices", user.dialog())
    assert strip.isVisible() and "bench.toml" in strip.text()
    user.choose(hand.kind, "Step")
    user.type(hand.amount, "0.2")
    user.type(hand.horizon, "600")
    user.click("Fire")
    user.wait(lambda: any(wired.levels().values()))

    safe_when_closed = []
    user.bench.link.closed.connect(
        lambda: safe_when_closed.append(not any(wired.levels().values()))
    )
    {
        "leave": lambda: user.go_to("Set-up"),
        "close": user.window.close,
        "stop": lambda: user.click("Stop (Esc)"),
    }[way_out]()
    user.wait(lambda: safe_when_closed)
    assert safe_when_closed == [True]  # at once, and not by the board's watchdog
    assert not strip.isVisible()
    assert user.window.isVisible() == (way_out != "close")


def test_real_outputs_wait_for_an_answer_that_names_the_campaign(user, wired):
    mode = user.setup.mode
    assert mode.currentText() == "Emulated devices"
    none = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
    turn = QWheelEvent(QPointF(), QPointF(), QPoint(), QPoint(0, -120), *none, False)
    QApplication.sendEvent(mode, turn)
    assert mode.currentText() == "Emulated devices"
    user.choose(mode, "Real")
    for ask in (user.window.commands.start, user.window.commands.calibrate):
        ask.trigger()
        question = user.dialog()
        assert '"bench.toml"' in question.text() and "on nodes 1, 2" in question.text()
        user.qtbot.keyClick(question, Qt.Key.Key_Return)  # a hasty Enter is no consent
        user.wait(lambda: not user.window.uses_rig)
    assert not any(wired.areas().values()) and user.page.subject is None
    user.click("Start")
    user.click("Start on real devices", user.dialog())
    assert user.window.tool_bar.strip.isVisible()
    user.click("Stop (Esc)")
    user.wait(user.window.tool_bar.strip.isHidden)


@pytest.mark.parametrize("place", ["dialog", "menu", "list"])
def test_esc_stops_the_run_and_closes_what_is_open(user, gate, place):
    user.open()
    user.click("Start")
    user.wait(gate.reached.is_set)
    if place == "dialog":
        user.window.choose_file()
        opened = user.dialog(QFileDialog)
        opened.activateWindow()
    elif place == "menu":
        opened = user.window.menuBar().actions()[0].menu()
        opened.popup(user.window.pos())
    else:
        user.go_to("Set-up")
        user.setup.network.tail.showPopup()
        opened = user.setup.network.tail.view()
    user.qtbot.wait(120)
    closed = opened.window().isHidden
    user.qtbot.keyClick(opened, Qt.Key.Key_Escape)
    assert place == "list" or closed()
    user.wait_for_state("Stopped")
    assert gate.calls[-1] == "safe"
