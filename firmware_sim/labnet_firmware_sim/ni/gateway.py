"""A gRPC server on loopback that passes each call to an emulator, as a line on its wire.

So the card's calls meet the bench's time and faults like any other instrument's commands. A request
is "METHOD MESSAGE", and a reply "0 MESSAGE" or "ERROR TEXT", with the second part in Base64.
"""

import select
import socket
from base64 import b64decode, b64encode
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

from labnet.rig.protocols import Clock
from labnet_firmware_sim.server import LOOPBACK

_SOON = 0.05  # seconds


@contextmanager
def serve_grpc(port: int, clock: Clock) -> Iterator[int]:
    """Yields the server's own port."""
    import grpc

    class Handler(grpc.GenericRpcHandler):  # type: ignore[misc]
        def service(self, call: Any) -> Any:
            method = call.method.rpartition("/")[2]
            return grpc.unary_unary_rpc_method_handler(partial(answer, method))

    def answer(method: str, request: bytes, context: Any) -> bytes:
        reply = relay.ask(method.encode() + b" " + b64encode(request))
        if reply is None:
            context.abort(grpc.StatusCode.UNAVAILABLE, "No reply")
        error, _, body = (reply or b"").partition(b" ")
        if int(error):
            context.set_trailing_metadata([("ni-error", error.decode())])
            context.abort(grpc.StatusCode.UNKNOWN, b64decode(body).decode())
        return b64decode(body)

    with closing(_Relay(port, clock)) as relay, ThreadPoolExecutor(1, "grpc") as thread:
        server = grpc.server(thread, [Handler()], options=[("grpc.so_reuseport", 0)])
        own_port = server.add_insecure_port(f"{LOOPBACK}:0")
        server.start()
        try:
            yield own_port
        finally:
            server.stop(None).wait()


class _Relay:
    def __init__(self, port: int, clock: Clock) -> None:
        self._port, self._clock = port, clock
        self._socket: socket.socket | None = None

    def ask(self, line: bytes) -> bytes | None:
        with suppress(OSError):
            if self._socket is None:
                self._socket = socket.create_connection((LOOPBACK, self._port))
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.sendall(line + b"\n")
            reply = b""
            while not reply.endswith(b"\n") and (data := self._receive(self._socket)):
                reply += data
            if reply.endswith(b"\n"):
                return reply[:-1]
        self.close()
        return None

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _receive(self, peer: socket.socket) -> bytes:
        if not select.select([peer], [], [], _SOON)[0]:
            self._clock.now()  # which waits for an emulator that is only slow
            if not select.select([peer], [], [], _SOON)[0]:
                return b""
        return peer.recv(1 << 20)
