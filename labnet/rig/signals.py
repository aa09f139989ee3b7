"""Ctrl-C and the system's requests to end, turned into an orderly stop."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def interrupt() -> None:
    raise KeyboardInterrupt


@contextmanager
def on_termination(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` instead of dying."""
    before = {number: signal.signal(number, lambda *_: action()) for number in _signals()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def exit_cleanly_when_terminated() -> None:
    """Let exit handlers run on the signals that would otherwise end the process on the spot."""
    for number in _signals():
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda number, _: sys.exit(128 + number))


def _signals() -> list[int]:
    """Those that this thread may handle, which is none but for the main thread."""
    if threading.current_thread() is not threading.main_thread():
        return []
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # each system has some of them
    numbers = {name: getattr(signal, name) for name in names if hasattr(signal, name)}
    # Under nohup a hang-up is ignored, and a run must outlive its terminal.
    if "SIGHUP" in numbers and signal.getsignal(numbers["SIGHUP"]) == signal.SIG_IGN:
        del numbers["SIGHUP"]
    return list(numbers.values())
