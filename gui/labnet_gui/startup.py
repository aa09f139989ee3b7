"""Getting Qt to start, or saying what it lacks. Importing this module needs no Qt."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from labnet.errors import InputError

if TYPE_CHECKING:
    from PySide6.QtWidgets import QApplication

_LIBRARIES = (
    "On Debian or Ubuntu: sudo apt install libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 "
    "libxcb-shape0 libxkbcommon-x11-0 libegl1 libgl1 libdbus-1-3 libfontconfig1. On Fedora: sudo "
    "dnf install xcb-util-cursor xcb-util-wm xcb-util-keysyms libxkbcommon-x11 mesa-libEGL."
)
_WITHOUT = "labnet run does the same work without a window."


def _require_qt() -> None:
    try:
        import_module("PySide6.QtWidgets")
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) or sys.platform != "linux":
            remedy = "Install it with: python -m pip install --force-reinstall PySide6-Essentials."
        else:
            remedy = f"It needs some system libraries. {_LIBRARIES}"
        raise InputError(f"Qt cannot be loaded ({error}). {remedy} {_WITHOUT}") from None


def create_application() -> "QApplication":
    """The one application, made on the first call."""
    _require_qt()
    from PySide6.QtCore import QtMsgType, qInstallMessageHandler
    from PySide6.QtWidgets import QApplication

    if isinstance(app := QApplication.instance(), QApplication):
        return app
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):
        raise InputError(
            "There is no display to open a window on. Start labnet gui from a desktop session, "
            "connect with ssh -X, or install xvfb and use xvfb-run. Qt also needs the package "
            f"libxcb-cursor0. {_WITHOUT}"
        )
    said: list[str] = []

    def listen(kind: QtMsgType, _: object, message: str) -> None:
        if kind != QtMsgType.QtFatalMsg:
            said.append(message.strip())
            return
        # Qt aborts the process as soon as this returns, so no exception can get out.
        print(f"Error: {_diagnose(said or [message])}", file=sys.stderr, flush=True)
        os._exit(InputError.exit_status)

    qInstallMessageHandler(listen)
    try:
        app = QApplication(["labnet"])
    finally:
        qInstallMessageHandler(None)
    app.setApplicationName("labnet")
    return app


def _diagnose(messages: list[str]) -> str:
    if any("connect to display" in message for message in messages):
        remedy = "Check DISPLAY, start labnet gui from a desktop session, or connect with ssh -X."
    elif any("Could not find" in message for message in messages):
        remedy = "Check QT_QPA_PLATFORM and QT_PLUGIN_PATH, or unset them."
    else:
        remedy = "Some system libraries are missing."
    libraries = f" Qt needs these packages. {_LIBRARIES}" * (sys.platform == "linux")
    return f"Qt cannot open a window ({messages[0].rstrip('.')}). {remedy}{libraries} {_WITHOUT}"
