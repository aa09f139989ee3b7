"""The window's menus and its tool bar."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QActionGroup, QKeySequence
from PySide6.QtWidgets import QMenu, QMessageBox, QSizePolicy, QToolButton, QWidget

from labnet_gui.parts import dialogs
from labnet_gui.parts.widgets import row

if TYPE_CHECKING:
    from labnet_gui.window import MainWindow


@dataclass(frozen=True)
class Actions:
    """Those that are not always available."""

    save: QAction
    save_as: QAction
    export: QAction
    undo: QAction
    redo: QAction
    demo: QAction
    start: QAction
    pause: QAction
    stop: QAction
    identify: QAction
    reuse: QAction


def build_menus(window: "MainWindow") -> Actions:
    file, edit, run, view, help_ = map(
        window.menuBar().addMenu, ("&File", "&Edit", "&Run", "&View", "&Help")
    )
    files, runs = window.files, window.runs
    _add(file, "&New campaign", window.new_campaign, "Ctrl+N")
    _add(file, "&Open…", window.choose_file, "Ctrl+O")
    _add(file, "&Import a shots table…", window.import_table, "Ctrl+I")
    file.addSeparator()
    actions = Actions(
        save=_add(file, "&Save campaign", files.save, "Ctrl+S"),
        save_as=_add(file, "Save campaign &as…", files.save_as, "Ctrl+Shift+S"),
        export=_add(file, "&Export…", runs.choose_export, "Ctrl+E"),
        undo=_add(edit, "&Undo", window.draft.undo, "Ctrl+Z"),
        redo=_add(edit, "&Redo", window.draft.redo, "Ctrl+Y", "Ctrl+Shift+Z"),
        start=_add(run, "Start", window.start, "F5"),
        pause=_add(run, "Pause", window.pause_or_resume, "F6"),
        stop=_add(run, "Stop", runs.stop, "Esc", "F12"),
        identify=_add(run, "&Identify again…", runs.identify_again, "Ctrl+R"),
        reuse=_add(run, "&Edit this run's campaign", window.reuse_campaign),
        demo=_add(run, "Run the &demo", window.run_demo),
    )
    actions.stop.setShortcutContext(Qt.ShortcutContext.ApplicationShortcut)
    actions.stop.setIconText("Stop (Esc)")
    actions.stop.setToolTip(
        "Put the rig in its safe state now (Esc or F12). No stored shot is lost."
    )
    actions.start.setToolTip("Start a new run of the campaign in Set-up (F5)")
    actions.pause.setToolTip("Pause after the current shot, or go on with this run (F6)")
    run.insertSeparator(actions.identify)
    file.addSeparator()
    _add(file, "&Quit", window.close, "Ctrl+Q")
    for at, title in enumerate(("&Home", "&Set-up", "&Run")):
        _add(view, title, partial(window.show_page, at), f"Ctrl+{at + 1}")
    view.addSeparator()
    themes = QActionGroup(window)
    for name, title in (("system", "S&ystem"), ("light", "&Light"), ("dark", "&Dark")):
        choice = _add(view, f"{title} theme", partial(window.set_theme, name))
        choice.setCheckable(True)
        choice.setChecked(name == window.preferences.theme)
        themes.addAction(choice)
    _add(help_, "&About labnet", lambda: _about(window))
    return actions


def build_tool_bar(window: "MainWindow", actions: Actions) -> None:
    bar = window.addToolBar("Controls")
    bar.setMovable(False)
    bar.toggleViewAction().setVisible(False)  # Stop must stay in reach
    window.news.setAlignment(Qt.AlignmentFlag.AlignCenter)
    window.news.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    controls = (
        tool(actions.start, "primary"),
        tool(actions.pause, "plain"),
        tool(actions.stop, "stop"),
    )
    for control in controls:
        control.setMinimumWidth(window.fontMetrics().horizontalAdvance("0" * 13))
    strip = QWidget()  # as one widget, none of it can fold away into an overflow menu
    parts = window.switcher, window.news, window.setup.mode, *controls
    strip.setLayout(row(*parts, grow=window.news))
    bar.addWidget(strip)


def tool(action: QAction, kind: str) -> QToolButton:
    made = QToolButton()
    made.setDefaultAction(action)
    made.setProperty("kind", kind)
    return made


def _add(menu: QMenu, text: str, then: Callable[[], object], *keys: str) -> QAction:
    action = menu.addAction(text)
    action.setShortcuts([QKeySequence(key) for key in keys])
    action.setAutoRepeat(False)
    action.setIconText(text.replace("&", ""))
    action.triggered.connect(lambda: then())
    return action


def _about(window: QWidget) -> None:
    text = (
        f"labnet {version('labnet-hil')}\n\nHardware-in-the-loop identification of nonlinear "
        "acyclic networks. Everything here can also be done from the command line: labnet --help"
    )
    dialogs.present(QMessageBox(QMessageBox.Icon.NoIcon, "About labnet", text, parent=window))
