"""A tap on the PyVISA resource that a library has opened, for messages and for punctual waits."""

import select
import socket
import time
from typing import Any

from labnet.rig.protocols import DeviceContext

_SLICE = 0.025  # seconds between looks at the operator's Stop, and at pulses that must end


class Tap:
    def __init__(self, context: DeviceContext) -> None:
        self._context = context
        self.forget()

    def forget(self) -> None:
        self.sent = ""
        self.reply: str | None = None

    def story(self) -> str:
        """The last command and its answer, as a sentence."""
        if not self.sent:
            return ""
        came = "nothing came back" if self.reply is None else f'answered "{self.reply[:80]}"'
        return f' It was sent "{self.sent[:200]}" and {came}.'

    def attach(self, resource: Any) -> None:
        if resource.resource_class == "SOCKET" and not resource.read_termination:
            resource.read_termination = "\n"  # a socket has no other end of message
        session = getattr(resource.visalib, "sessions", {}).get(resource.session)
        raw = getattr(session, "interface", None)
        if isinstance(raw, socket.socket):
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each edge takes 40 ms
        write, read = resource.write, resource.read

        def tapped_write(message: str, *arguments: Any, **keywords: Any) -> Any:
            self.sent, self.reply = message, None
            return write(message, *arguments, **keywords)

        def tapped_read(*arguments: Any, **keywords: Any) -> Any:
            if isinstance(raw, socket.socket) and not getattr(session, "_pending_buffer", True):
                self._await_line(raw, resource.read_termination[-1], resource.timeout / 1000)
            reply = read(*arguments, **keywords)
            self.reply = reply.strip()
            return reply

        resource.write, resource.read = tapped_write, tapped_read

    def _await_line(self, raw: socket.socket, end: str, timeout: float) -> None:
        """PyVISA-py would heed no Stop, and after a hang-up would spin until its timeout."""
        deadline, last_look = time.monotonic() + timeout, False
        while True:
            if select.select([raw], [], [], _SLICE)[0]:
                if not (data := raw.recv(4096, socket.MSG_PEEK)):
                    raise ConnectionError("it closed the connection")
                if end.encode() in data or len(data) == 4096:
                    return
                time.sleep(1e-3)  # the rest of the line is on its way
            if last_look:
                raise TimeoutError(f"no whole reply in {timeout:g} s")
            self._context.clock.sleep(0)  # after which an emulator has said all that it will
            last_look = self._context.virtual or time.monotonic() > deadline
