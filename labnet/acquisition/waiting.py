"""Waiting for slow work in a way that Stop can cut short."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from labnet.errors import Interrupted

T = TypeVar("T")


def unless_cancelled(work: Callable[[], T], cancel: threading.Event) -> T:
    """The work's value, or Interrupted at once. Abandoned work runs on, and must be harmless."""
    outcome: Future[T] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    if not cancel.is_set():
        threading.Thread(target=attempt, name="labnet work", daemon=True).start()
    while not cancel.is_set():
        if wait([outcome], timeout=0.01).done:
            return outcome.result()
    raise Interrupted("Stopped.")
