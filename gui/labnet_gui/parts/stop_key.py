"""Esc and F12 stop the rig, wherever the keyboard's focus is."""

from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt, QTimer
from PySide6.QtGui import QKeyEvent
from PySide6.QtWidgets import QApplication, QWidget
from shiboken6 import isValid

_KEYS = (Qt.Key.Key_Escape, Qt.Key.Key_F12)
_LOOK_MS = 40  # sooner than a hand can follow a click with a key


class StopKey(QObject):
    """It overhears the key, which still closes the menu, the dialog or the cell that it was for.

    A shortcut would not do: menus and editors take Esc before it, and it takes Esc from dialogs.
    A filter on the whole application would call Python for every event of every repaint.
    """

    def __init__(self, window: QWidget, stop: Callable[[], object]) -> None:
        super().__init__(window)
        self._window, self._stop = window, stop
        self._watched: set[QWidget] = set()
        self._timer = QTimer(self, interval=_LOOK_MS)  # Qt has no signal for a menu that opens
        self._timer.timeout.connect(self._follow_focus)

    def listen(self, wanted: bool) -> None:
        if wanted != self._timer.isActive():
            (self._timer.start if wanted else self._timer.stop)()
            self._follow_focus()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        is_press = event.type() in (QEvent.Type.ShortcutOverride, QEvent.Type.KeyPress)
        if is_press and isinstance(event, QKeyEvent) and event.key() in _KEYS:
            self._stop()
        return False

    def _follow_focus(self) -> None:
        app, popup = QApplication, QApplication.activePopupWidget()
        hearers = self._window, app.activeWindow(), app.focusWidget(), popup
        wanted = {*filter(None, (*hearers, popup and popup.focusWidget()))}
        wanted = wanted if self._timer.isActive() else set()
        for widget in filter(isValid, self._watched - wanted):
            widget.removeEventFilter(self)
        for widget in wanted - self._watched:
            widget.installEventFilter(self)
        self._watched = wanted
