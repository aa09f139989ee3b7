"""Ctrl-C and the system's requests to end, turned into an orderly stop."""

import platform
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

_CLOSING_PATIENCE = 4.5  # seconds; Windows ends the process after 5

# For each open rig: how to stop it, and whether it is safe and closed.
_guarded: dict[Callable[[], None], threading.Event] = {}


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


@contextmanager
def guarding_the_rig(cancel: threading.Event | None = None) -> Iterator[None]:
    """Make the system's ways of ending the process unwind this block first.

    `cancel` is how the block is stopped from another thread.
    """
    is_main = threading.current_thread() is threading.main_thread()

    def stop() -> None:
        if cancel:
            cancel.set()
        if is_main:
            signal.raise_signal(signal.SIGINT)

    if platform.system() == "Windows":
        _listen_to_windows()
    with ExitStack() as stack:
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:  # which would skip all clean-up
            stack.enter_context(on_termination(interrupt))
        _guarded[stop] = threading.Event()
        stack.callback(lambda: _guarded.pop(stop).set())
        yield


@cache
def _listen_to_windows() -> None:
    from labnet.rig.windows import before_the_end

    before_the_end(_stop_all_and_wait)


def _stop_all_and_wait() -> None:
    deadline, guarded = time.monotonic() + _CLOSING_PATIENCE, _guarded.copy()
    for stop in guarded:
        stop()
    for closed in guarded.values():
        closed.wait(deadline - time.monotonic())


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
