"""Where a host reaches an emulator: a loopback socket, or a pseudo-terminal on POSIX."""

import contextlib
import os
import socket
import sys
from abc import ABC, abstractmethod

from labnet.errors import InputError

LOOPBACK = "127.0.0.1"
_CHUNK = 1 << 16


class Port(ABC):
    """One host's connection. No call blocks."""

    def __init__(self) -> None:
        self.unsent = bytearray()
        self.connections = 0  # accepted so far

    def send(self, data: bytes) -> None:
        self.unsent += data
        self.flush()

    def accept(self) -> bool:
        """Take a waiting connection in place of the present one. False if none waits."""
        return False

    def hang_up(self) -> None:
        """Drop the connection, where the port has one to drop."""
        self.unsent.clear()

    @abstractmethod
    def handles(self) -> list[int]:
        """What to wait on. The last one carries the data."""

    @abstractmethod
    def receive(self) -> bytes: ...

    @abstractmethod
    def flush(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class SocketPort(Port):
    def __init__(self) -> None:
        super().__init__()
        self._listener = socket.create_server((LOOPBACK, 0))
        self._listener.setblocking(False)
        self._peer: socket.socket | None = None
        self.number: int = self._listener.getsockname()[1]

    def handles(self) -> list[int]:
        return [end.fileno() for end in (self._listener, self._peer) if end]

    def accept(self) -> bool:
        try:
            peer, _ = self._listener.accept()
        except OSError:
            return False
        self.hang_up()
        peer.setblocking(False)
        with contextlib.suppress(OSError):  # the host may have gone already
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peer = peer
        self.connections += 1
        return True

    def receive(self) -> bytes:
        try:
            data = self._peer.recv(_CHUNK) if self._peer else b""
        except BlockingIOError:
            return b""
        except OSError:
            data = b""
        if not data:
            self.hang_up()
        return data

    def flush(self) -> None:
        if self._peer is None:
            self.unsent.clear()
        elif self.unsent:
            try:
                del self.unsent[: self._peer.send(self.unsent)]
            except BlockingIOError:
                pass
            except OSError:  # what the host sent before it left is still to be read
                self.unsent.clear()

    def hang_up(self) -> None:
        super().hang_up()
        if self._peer:
            with contextlib.suppress(OSError):  # close() alone waits for another thread's select
                self._peer.shutdown(socket.SHUT_RDWR)
            self._peer.close()
        self._peer = None

    def close(self) -> None:
        self.hang_up()
        self._listener.close()


class PtyPort(Port):
    def __init__(self) -> None:
        super().__init__()
        if sys.platform == "win32":
            raise InputError("Windows has no pseudo-terminals. Leave out --pty.")
        import tty

        # The far end stays open here too, or the near one would fail between two hosts.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path = os.ttyname(self._far)

    def handles(self) -> list[int]:
        return [self._near]

    def receive(self) -> bytes:
        try:
            return os.read(self._near, _CHUNK)
        except BlockingIOError:
            return b""

    def flush(self) -> None:
        with contextlib.suppress(BlockingIOError):
            del self.unsent[: os.write(self._near, self.unsent)]

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)
