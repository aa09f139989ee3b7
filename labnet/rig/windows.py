"""Hearing that Windows is about to end the process, which it announces by no usable signal.

A closing console calls a handler, and ends the process when that returns. Logging off calls it too,
but only in a process that has not loaded user32.dll; any other is told through its windows. So
there is a handler, and a hidden window.
"""

import ctypes
import threading
from collections.abc import Callable
from ctypes import wintypes
from typing import Any

_CLOSE, _LOG_OFF, _SHUT_DOWN = 2, 5, 6  # CTRL_CLOSE_EVENT and so on
_WM_ENDSESSION = 0x16
_GWLP_WNDPROC = -4
_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x80000000, 0x1

_ctypes: Any = ctypes  # WinDLL and WINFUNCTYPE exist only on Windows
_callbacks: list[Any] = []  # Windows holds no reference to them


def before_the_end(action: Callable[[], None]) -> None:
    """From now on, call `action` on another thread before the console or the session closes."""

    def on_console(event: int) -> bool:
        if event in (_CLOSE, _LOG_OFF, _SHUT_DOWN):
            action()
        return False  # the next handler's turn, which for Ctrl-C is Python's

    handler = _ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(on_console)
    _callbacks.append(handler)
    _ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(handler, True)
    threading.Thread(target=_watch, args=[action], name="labnet log-off", daemon=True).start()


def _watch(action: Callable[[], None]) -> None:
    user32, result = _ctypes.WinDLL("user32"), wintypes.LPARAM
    message = [wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM]
    procedure = _ctypes.WINFUNCTYPE(result, *message)

    def declared(name: str, returns: Any, *takes: Any) -> Any:
        function = getattr(user32, name)
        function.restype, function.argtypes = returns, takes
        return function

    by_default = declared("DefWindowProcW", result, *message)

    def on_message(window: int, kind: int, is_ending: int, detail: int) -> int:
        if kind == _WM_ENDSESSION and is_ending:
            action()
        return by_default(window, kind, is_ending, detail)

    names, place, owners = [wintypes.LPCWSTR] * 2, [ctypes.c_int] * 4, [wintypes.HANDLE] * 4
    takes = (wintypes.DWORD, *names, wintypes.DWORD, *place, *owners)
    create = declared("CreateWindowExW", wintypes.HWND, *takes)
    # Top-level, since a message-only window is not told. It is never shown.
    window = create(0, "STATIC", "labnet", 0, 0, 0, 0, 0, None, None, None, None)
    setter = "SetWindowLongPtrW" if ctypes.sizeof(result) == 8 else "SetWindowLongW"
    handler = procedure(on_message)
    declared(setter, result, wintypes.HWND, ctypes.c_int, procedure)(window, _GWLP_WNDPROC, handler)
    posted = wintypes.MSG()
    while user32.GetMessageW(ctypes.byref(posted), None, 0, 0) > 0:
        user32.DispatchMessageW(ctypes.byref(posted))


def set_awake(is_needed: bool) -> None:
    """Keep the computer from idling into sleep, for as long as this thread asks and lives."""
    state = _ES_CONTINUOUS | _ES_SYSTEM_REQUIRED * is_needed
    _ctypes.WinDLL("kernel32").SetThreadExecutionState(wintypes.DWORD(state))
