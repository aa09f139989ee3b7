"""Starting the desktop program, and ending it safely."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import TracebackType

from pyqtgraph.util.garbage_collector import GarbageCollector
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QMessageBox
from shiboken6 import isValid

from labnet.errors import InputError, Interrupted
from labnet.rig.signals import on_termination
from labnet.storage.run_writer import require_free
from labnet_gui import theme
from labnet_gui.calibration.keeper import read_calibration
from labnet_gui.editor.draft import Snapshot
from labnet_gui.editor.request import Request
from labnet_gui.opening import read_file
from labnet_gui.parts import dialogs
from labnet_gui.preferences import Preferences
from labnet_gui.startup import create_application
from labnet_gui.window import MainWindow


def launch(
    path: Path | None = None,
    *,
    out: Path | None = None,
    start: bool = False,
    sets: Sequence[str] = (),
    seed: int | None = None,
    emulate: bool = False,
    calibration: Path | None = None,
) -> None:
    """Show the window until it is closed. Bad arguments are refused before it opens."""
    content = read_file(path, sets, seed) if path else None
    # --start names its campaign, and is as deliberate as the window's own question.
    mode = "real" if start and not emulate else "emulated"
    if content is None:
        if start or sets or seed is not None or emulate or calibration:
            raise InputError("These options need a campaign: labnet gui CAMPAIGN --start ...")
    elif isinstance(content, Snapshot):
        mode = mode if emulate or content.data.get("devices") else "simulated"
        given = (
            replace(content, calibration=read_calibration(calibration)) if calibration else content
        )
        if start:
            Request(given, mode).ready()
    elif out or calibration or (emulate and content.rig_kind != "emulated"):
        raise InputError(
            f"{path} is a run, which keeps its file, its rig and its calibration. Leave out --out, "
            "--emulate and --calibration, or give a campaign."
        )
    if out:
        require_free(out)

    app = create_application()
    window = MainWindow(Preferences())
    if path and content:
        window.show_file(content, path, mode=mode)
    window.setup.out.set_path(out)
    if calibration:
        window.draft.set_calibration(read_calibration(calibration))
    app.styleHints().colorSchemeChanged.connect(lambda: theme.apply(window.preferences.theme))
    window.show()
    if path and content is None:
        window.import_table(path)
    if start:
        begin = window.start if isinstance(content, Snapshot) else window.runs.pause_or_resume
        QTimer.singleShot(0, partial(begin, is_allowed=True))
    signals: list[None] = []

    def on_signal() -> None:  # it may interrupt any line, so all but the stop waits its turn
        signals.append(None)
        if acquisition := window.runs.acquisition:
            acquisition.stop()
        if link := window.bench.link:
            link.close()
        QTimer.singleShot(0, window.shut_down)

    with sharing_the_interpreter(), _errors_as_messages(window), on_termination(on_signal):
        app.exec()
    if signals:
        raise Interrupted("Interrupted. The rig is safe, and every finished shot is stored.")


@contextmanager
def sharing_the_interpreter() -> Iterator[None]:
    """Keep the window smooth and safe beside threads that acquire and fit."""
    interval = sys.getswitchinterval()
    # A frame takes the interpreter's lock back hundreds of times, and waits this long each time.
    sys.setswitchinterval(0.0002)
    # Qt objects must not be collected on other threads. The timer also lets signal handlers run.
    collector = GarbageCollector(interval=0.05)
    gc.freeze()  # or each full collection would walk through all that was imported
    try:
        yield
    finally:
        collector.timer.stop()
        gc.unfreeze()
        gc.enable()
        sys.setswitchinterval(interval)


@contextmanager
def _errors_as_messages(window: MainWindow) -> Iterator[None]:
    """A fault in the window is reported, one at a time, and any run goes on."""
    box: QMessageBox | None = None

    def report(kind: type[BaseException], error: BaseException, _: TracebackType | None) -> None:
        def show() -> None:
            nonlocal box
            if not (box and isValid(box)):
                box = dialogs.show_error(window, "labnet", error)

        QTimer.singleShot(0, show)  # no dialog may open in the middle of a repaint

    before, sys.excepthook = sys.excepthook, report
    try:
        yield
    finally:
        sys.excepthook = before
