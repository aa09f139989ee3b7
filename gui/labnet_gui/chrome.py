"""The window's menus and its tool bar. The window says what each command does."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QActionGroup, QKeySequence
from PySide6.QtWidgets import (
    QMainWindow,
    QMenu,
    QMessageBox,
    QSizePolicy,
    QTabBar,
    QToolBar,
    QToolButton,
    QWidget,
)

from labnet_gui.manual import Manual
from labnet_gui.parts import dialogs
from labnet_gui.parts.interlock import LiveStrip
from labnet_gui.parts.widgets import ElidedLabel, Label, restyle, row, tooltip

_PAGES_OF_THE_MANUAL = (
    ("&This window", "gui.md", "", "F1"),
    ("&Keys", "gui.md", "keys", ""),
    ("The &Bench page", "bench.md", "", ""),
    ("&First steps", "tutorial.md", "", ""),
    ("&Connecting a rig", "rig.md", "", ""),
    ("Ca&librating", "calibration.md", "", ""),
    ("&Importing data", "import.md", "", ""),
    ("How the fit &works", "method.md", "", ""),
)


class Commands:
    def __init__(self, window: QMainWindow, compare: QMenu) -> None:
        file, edit, run, self._view, help_ = map(
            window.menuBar().addMenu, ("&File", "&Edit", "&Run", "&View", "&Help")
        )
        self.new = _add(file, "&New campaign", "Ctrl+N")
        self.open = _add(file, "&Open…", "Ctrl+O")
        self.import_ = _add(file, "&Import a shots table…", "Ctrl+I")
        file.addSeparator()
        self.save = _add(file, "&Save campaign", "Ctrl+S")
        self.save_as = _add(file, "Save campaign &as…", "Ctrl+Shift+S")
        self.export = _add(file, "&Export…", "Ctrl+E")
        file.addSeparator()
        on(_add(file, "&Quit", "Ctrl+Q"), window.close)
        self.undo = _add(edit, "&Undo", "Ctrl+Z")
        self.redo = _add(edit, "&Redo", "Ctrl+Y", "Ctrl+Shift+Z")

        self.start = _add(run, "Start", "F5")
        self.pause = _add(run, "Pause", "F6")
        self.pause.setToolTip("Pause after the current shot, or go on with this run (F6)")
        self.stop = _add(run, "Stop\tEsc, F12")  # StopKey hears the keys
        self.stop.setIconText("Stop (Esc)")
        self.stop.setToolTip("Put every output at zero now (Esc or F12). No stored shot is lost.")
        run.addSeparator()
        self.enqueue = _add(run, "&Add to the queue", "Ctrl+F5")
        self.queue = _add(run, "&Queue…")
        self.calibrate = _add(run, "Ca&librate…")
        run.addSeparator()
        self.identify = _add(run, "&Identify again…", "Ctrl+R")
        self.compare = run.addMenu(compare)
        self.reuse = _add(run, "&Edit this run's campaign")
        self.demo = _add(run, "Run the &demo")

        manual = Manual(window)
        for title, page, heading, key in _PAGES_OF_THE_MANUAL:
            on(_add(help_, title, key), partial(manual.open_page, page, heading))
        help_.addSeparator()
        on(_add(help_, "&About labnet"), partial(_about, window))

    def offer_pages(self, titles: Sequence[str], show: Callable[[int], object]) -> None:
        for at, title in enumerate(titles):
            on(_add(self._view, f"&{title}", f"Ctrl+{at + 1}"), partial(show, at))

    def offer_themes(self, current: str, choose: Callable[[str], object]) -> None:
        self._view.addSeparator()
        themes = QActionGroup(self._view)
        for name, title in (("system", "S&ystem"), ("light", "&Light"), ("dark", "&Dark")):
            choice = _add(self._view, f"{title} theme")
            on(choice, partial(choose, name))
            choice.setCheckable(True)
            choice.setChecked(name == current)
            themes.addAction(choice)


class ToolBar(QToolBar):
    """With the strip that the window shows under it while real outputs can move."""

    def __init__(self, commands: Commands, switcher: QTabBar, mode: QWidget) -> None:
        super().__init__("Controls", movable=False)
        self.toggleViewAction().setVisible(False)  # Stop must stay in reach
        self.news, self.calibration = ElidedLabel(tone="muted"), Label(kind="chip")
        self.news.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.news.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.strip = LiveStrip()
        self.queue = tool(commands.queue, "plain")
        kinds = (commands.start, "primary"), (commands.pause, "plain"), (commands.stop, "stop")
        controls = [tool(action, kind) for action, kind in kinds]
        for control in controls:
            control.setMinimumWidth(self.fontMetrics().horizontalAdvance("0" * 13))
        holder = QWidget()  # as one widget, none of it can fold away into an overflow menu
        parts = switcher, self.news, self.calibration, mode, self.queue, *controls
        holder.setLayout(row(*parts, grow=self.news))
        self.addWidget(holder)

    def show_live(self, campaigns: Sequence[str]) -> None:
        self.strip.show_live(campaigns)
        restyle(self, "live", any(campaigns))

    def show_calibration(self, standing: tuple[str, str, str] | None) -> None:
        self.calibration.setVisible(standing is not None)
        if standing:
            self.calibration.mark(*standing[:2])
            self.calibration.setToolTip(tooltip(standing[2]))


def tool(action: QAction, kind: str) -> QToolButton:
    made = QToolButton()
    made.setDefaultAction(action)
    made.setProperty("kind", kind)
    made.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
    return made


def on(action: QAction, then: Callable[[], object]) -> None:
    action.triggered.connect(lambda: then())


def _add(menu: QMenu, text: str, *keys: str) -> QAction:
    action = menu.addAction(text)
    action.setShortcuts([QKeySequence(key) for key in keys if key])
    action.setAutoRepeat(False)
    action.setIconText(text.replace("&", ""))
    return action


def _about(window: QWidget) -> None:
    text = (
        f"labnet {version('labnet-hil')}\n\nHardware-in-the-loop identification of nonlinear "
        "networks. For the command line, see: labnet --help"
    )
    dialogs.present(QMessageBox(QMessageBox.Icon.NoIcon, "About labnet", text, parent=window))
