"""Long fits run in a process of their own, where they cost the window no frame and can be ended.

Run as a module, this is that process. It fits what arrives on its input, until that closes.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue

from labnet.errors import FitError, LabnetError
from labnet.identification.result import Result
from labnet.storage.run import Run
from labnet_gui.review.fit_settings import FitSettings

_LEAST_BYTES = 1_000_000  # of a run's file; a smaller one is fitted before a process could start


class FitProcess:
    """`fit` blocks, and serves one thread at a time. Any thread may `end` it."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def fit(self, run: Run, settings: FitSettings) -> Result:
        if os.path.getsize(run) < _LEAST_BYTES:
            return settings.fit(run)
        if self._child is None:
            # With -P no file in the user's folder can pass for a library.
            command = [sys.executable, "-P", "-m", __name__]
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        child = self._child
        assert child.stdin and child.stdout
        try:
            pickle.dump((os.fspath(run), settings), child.stdin)
            child.stdin.flush()
            outcome: Result | Exception = pickle.load(child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            if self._child is child:
                self.end()
            raise FitError(
                "The fit's process ended early, perhaps for lack of memory. Close other programs, "
                "and identify again."
            ) from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def end(self) -> None:
        child, self._child = self._child, None
        if child:
            child.kill()
            threading.Thread(target=_bury, args=(child,), daemon=True).start()


def _bury(child: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), child:  # which closes its pipes, and waits for it
        pass


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the window's to handle
    if hasattr(os, "nice"):
        os.nice(10)  # the rig and the window come first
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for a reply
    requests: SimpleQueue[tuple[str, FitSettings]] = SimpleQueue()

    def listen() -> None:
        with suppress(EOFError):
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        os._exit(0)  # the window is gone, so a fit under way is of no use

    threading.Thread(target=listen, daemon=True).start()
    while True:
        path, settings = requests.get()
        try:
            reply = pickle.dumps(settings.fit(Run(path)))
        except Exception as error:
            reply = pickle.dumps(
                error if isinstance(error, LabnetError) else RuntimeError(repr(error))
            )
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    _serve()
