"""A real window, driven by clicks and keys, whose settings and runs stay in a temporary folder."""

import gc
import threading
import time

import pytest
from PySide6.QtCore import QEvent, QEventLoop, Qt, QTimer
from PySide6.QtGui import QContextMenuEvent
from PySide6.QtWidgets import (
    QAbstractButton,
    QApplication,
    QComboBox,
    QFileDialog,
    QLineEdit,
    QMenu,
    QMessageBox,
    QWidget,
)

from labnet_drivers.simulation.device import SimulatedDevice
from labnet_drivers.transports import discovery
from labnet_gui.app import sharing_the_interpreter
from labnet_gui.preferences import Preferences
from labnet_gui.window import MainWindow

SMALL = """\
# Bench 3, left-hand rack
seed = 3

[network]
edges = ["1 -> 2", "2 -> 3"]  # as wired
dictionary = ["x", "x^2"]

[experiment]
shots = 8  # enough for a first look
interval = 0.1
samples = 8

[simulation]
noise = 1e-4

[simulation.edges]
"1 -> 2" = "-2*x + 1.25*x^2"
"2 -> 3" = "-x + 0.7*x^2"
"""


class Gate:
    """Lets the simulated rig fire only so many times, and records what is done to it."""

    def __init__(self, monkeypatch):
        self.allowed, self.fired, self.failure, self.calls = 0, 0, None, []
        self.reached = threading.Event()
        fire, make_safe = SimulatedDevice.fire, SimulatedDevice.make_safe

        def gated(device):
            while self.fired >= self.allowed:
                self.reached.set()
                if self.failure:
                    raise self.failure
                threading.Event().wait(0.005)
                device._context.clock.sleep(0)  # raises once the operator stops
            self.fired += 1
            self.calls.append("fire")
            return fire(device)

        monkeypatch.setattr(SimulatedDevice, "fire", gated)
        monkeypatch.setattr(
            SimulatedDevice, "make_safe", lambda d: (self.calls.append("safe"), make_safe(d))
        )


class User:
    """Does only what a person at the window can do."""

    def __init__(self, qtbot, window, folder):
        self.qtbot, self.window, self.folder = qtbot, window, folder
        self.setup, self.bench, self.page = window.setup, window.bench, window.run_page

    def wait(self, condition):
        """Run the event loop. Unlike pytest-qt's waits, this lets the other threads run too."""
        deadline, loop, timer = time.monotonic() + 40, QEventLoop(), QTimer(interval=15)
        timer.timeout.connect(loop.quit)
        timer.start()
        while not condition():
            assert time.monotonic() < deadline, f"timed out; banner: {self.page.banner.text()}"
            loop.exec()

    def button(self, text, within=None):
        buttons = (within or self.window).findChildren(QAbstractButton)
        [found] = [b for b in buttons if b.isVisible() and b.text().replace("&", "") == text]
        return found

    def click(self, text, within=None):
        found = self.button(text, within)
        assert found.isEnabled(), f"{text} is disabled"
        self.qtbot.mouseClick(found, Qt.MouseButton.LeftButton)

    def tab(self, tabs, title):
        bar = tabs.tabBar() if hasattr(tabs, "tabBar") else tabs
        [at] = [at for at in range(bar.count()) if bar.tabText(at).startswith(title)]
        self.qtbot.mouseClick(bar, Qt.MouseButton.LeftButton, pos=bar.tabRect(at).center())

    def field(self, key, within=None):
        return (within or self.setup).findChild(QWidget, key)

    def type(self, line, text):
        line = self.field(line).input if isinstance(line, str) else line
        assert line.isVisible()
        line.selectAll()
        self.qtbot.keyClick(line, Qt.Key.Key_Delete)
        self.qtbot.keyClicks(line, text)

    def choose(self, box, text):
        box.setCurrentIndex(box.findText(text, Qt.MatchFlag.MatchStartsWith))
        assert box.currentText().startswith(text)
        box.activated.emit(box.currentIndex())

    def click_cell(self, view, row, column, *, at_left=False):
        QApplication.processEvents()
        box = view.visualRect(view.model().index(row, column))
        point = box.center()
        if at_left:
            point.setX(box.left() + 9)
        self.qtbot.mouseClick(view.viewport(), Qt.MouseButton.LeftButton, pos=point)

    def edit_cell(self, table, name, column, text):
        row = table.rows.names.index(name)
        self.click_cell(table.view, row, column)
        if box := table.view.indexWidget(table.rows.index(row, column)):
            assert isinstance(box, QComboBox)
            if box.isEditable() and box.findData(text) < 0:
                box.hidePopup()
                self.type(box.lineEdit(), text)
                self.qtbot.keyClick(box, Qt.Key.Key_Return)
            else:
                self.choose(box, text)
        else:
            self.qtbot.keyClick(table.view, Qt.Key.Key_F2)
            line = table.view.indexWidget(table.rows.index(row, column))
            self.type(line, text)
            self.qtbot.keyClick(line, Qt.Key.Key_Return)
        QApplication.processEvents()

    def right_click(self, widget, entry, at=None):
        widget = widget.viewport() if hasattr(widget, "viewport") else widget
        at = at or widget.rect().center()
        reason = QContextMenuEvent.Reason.Mouse
        QApplication.sendEvent(widget, QContextMenuEvent(reason, at, widget.mapToGlobal(at)))
        self.pick(self.dialog(QMenu), entry)

    def pick(self, menu, entry):
        if not menu.isVisible():
            menu.popup(self.window.pos())
        [action] = [a for a in menu.actions() if a.text().replace("&", "").startswith(entry)]
        assert action.isEnabled(), f"{entry} is disabled"
        self.qtbot.mouseClick(
            menu, Qt.MouseButton.LeftButton, pos=menu.actionGeometry(action).center()
        )

    def click_when_ready(self, text):
        self.wait(self.button(text).isEnabled)
        self.click(text)

    def go_to(self, page):
        self.tab(self.window.switcher, page)

    def dialog(self, kind=QMessageBox):
        def shown():
            return [found for found in self.window.findChildren(kind) if found.isVisible()]

        self.wait(shown)
        [found] = shown()
        return found

    def pick_file(self, path):
        dialog = self.dialog(QFileDialog)
        dialog.findChild(QLineEdit, "fileNameEdit").setText(str(path))
        dialog.accept()

    def open(self, text=SMALL, name="bench.toml"):
        path = self.folder / name
        path.write_text(text, encoding="utf-8")
        self.window.open_file(path)
        self.wait(lambda: self.window.draft.path == path)
        return path

    def verdict(self):
        """The set-up page's word on the draft, once it has caught up."""
        self.wait(lambda: self.setup.is_settled)
        return self.setup.check.verdict.text()

    def wait_for_state(self, state):
        self.wait(lambda: self.page.status.state.text() == state)

    def wait_for_result(self):
        self.wait(lambda: self.page.result and "method" in self.page.basis.text())
        return self.page.result

    def coefficients(self):
        table = self.page.coefficients
        rows = [[table.item(r, c).text() for c in range(5)] for r in range(table.rowCount())]
        return {(edge, term): rest for edge, term, *rest in rows}


@pytest.fixture(autouse=True)
def private_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("LABNET_GUI_HOME", str(tmp_path / "home"))


@pytest.fixture(autouse=True)
def no_ports(monkeypatch):
    """This computer's own ports are none of a test's business."""
    inventory = discovery.Inventory()
    monkeypatch.setattr(discovery, "discover", lambda: inventory)
    return inventory


@pytest.fixture
def gate(monkeypatch):
    return Gate(monkeypatch)


@pytest.fixture
def small():
    return SMALL


@pytest.fixture
def user(qtbot, tmp_path):
    with sharing_the_interpreter():
        window = MainWindow(Preferences())
        window.resize(1366, 700)
        window.show()
        user = User(qtbot, window, tmp_path)
        yield user
        window.shut_down()
        user.wait(lambda: not window.isVisible())
        window.deleteLater()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        gc.collect()
