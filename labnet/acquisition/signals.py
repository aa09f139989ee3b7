"""Ctrl-C and the system's requests to end, turned into an orderly stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # each system has some of them


def interrupt() -> None:
    raise KeyboardInterrupt


@contextmanager
def on_termination(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` instead of dying. Only the main thread can ask for this."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        for name in _NAMES:
            number = getattr(signal, name, None)
            # Under nohup a hang-up is ignored, and a run must outlive its terminal.
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                before[number] = signal.signal(number, lambda *_: action())
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
