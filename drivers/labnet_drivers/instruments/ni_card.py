"""One NI-DAQmx device through the vendor's `nidaqmx` package: in this computer, or over gRPC."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

from labnet.campaign.keys import fault
from labnet.errors import RigError, WireFault
from labnet.rig.protocols import DeviceContext
from labnet_drivers.extras import import_extra

Kind = Literal["ao", "ai", "do"]

_ADDRESS = re.compile(r"(?:grpc://([\w.-]+|\[[0-9a-fA-F:]+\])(:[0-9]{1,5})?/)?([\w-]{1,64})", re.A)
_GRPC_PORT = ":31763"  # of NI's gRPC Device Server
_PASSING = {  # errors that connecting anew may cure
    -50405,  # a transfer was aborted
    -88705,  # the device is not present
    -88708,  # the same
    -88709,  # the operation was aborted, as the device was removed
    -200088,  # the task no longer exists
    -200284,  # samples have not yet been acquired
    -200361,  # the device's memory overflowed
    -200621,  # or ran empty
}


class Card:
    """It has at most one task of each kind, as the hardware has one timing engine for each."""

    def __init__(self, context: DeviceContext, timeout: float) -> None:
        self._daqmx = import_extra("nidaqmx", "nidaqmx", context.name)
        self.constants = import_extra("nidaqmx.constants", "nidaqmx", context.name)
        found = _ADDRESS.fullmatch(context.address.strip())
        if not found:
            raise fault(
                ("devices", context.name, "address"),
                'give the name that NI MAX shows, such as "Dev1", or "grpc://HOST/Dev1" for a '
                "card in another computer.",
            )
        self._server = found[1] and found[1] + (found[2] or _GRPC_PORT)
        if self._server:
            self._grpc = import_extra("grpc", "nidaqmx", context.name)
        self.name, self._timeout = found[3], timeout
        self.device: Any = None  # while it is open
        self.tasks: dict[Kind, Any] = {}
        self._channel: Any = None

    def open(self) -> None:
        from nidaqmx.system import Device

        self.close()
        with self.asking("connect"):
            if self._server:
                self._channel = _open_channel(self._grpc, self._server, self._timeout)
                for kind in ("ao", "ai", "do"):  # the server keeps those of a killed run
                    self.new_task(kind)
                    self.end_task(kind)
            self.device = Device(self.name, grpc_options=self._session(""))

    def close(self) -> None:
        for kind in list(self.tasks):
            with suppress(Exception):
                self.end_task(kind)
        if self._channel:
            self._channel.close()
        self.device = self._channel = None

    def new_task(self, kind: Kind) -> Any:
        self.end_task(kind)
        name = f"labnet-{self.name}-{kind}" if self._server else ""
        self.tasks[kind] = self._daqmx.Task(name, grpc_options=self._session(name))
        return self.tasks[kind]

    def end_task(self, kind: Kind) -> None:
        """Stop it and free the hardware. An output keeps its last level."""
        if task := self.tasks.pop(kind, None):
            task.close()

    @contextmanager
    def asking(self, doing: str) -> Iterator[None]:
        errors = self._daqmx.errors
        try:
            yield
        except errors.RpcError as error:
            raise WireFault(
                f"{self._server} failed to {doing}: {error.description.rstrip('.')}. Check the "
                "address, and that NI's gRPC Device Server is running there."
            ) from error
        except errors.DaqError as error:
            text = " ".join(str(error).split())[:500].rstrip(".")
            kind = WireFault if error.error_code in _PASSING else RigError
            raise kind(f"NI-DAQmx failed to {doing} on {self.name}: {text}.") from error
        except errors.Error as error:
            raise RigError(
                f"NI's own driver cannot be used: {str(error).rstrip('.')}. Install it with "
                "`python -m nidaqmx installdriver`."
            ) from error

    def _session(self, name: str) -> Any:
        return self._daqmx.GrpcSessionOptions(self._channel, name) if self._channel else None


def _open_channel(grpc: Any, server: str, timeout: float) -> Any:
    class Deadline(grpc.UnaryUnaryClientInterceptor):  # type: ignore[misc]
        """`nidaqmx` sets none, and would wait for a silent server for good."""

        def intercept_unary_unary(self, proceed: Any, call: Any, request: Any) -> Any:
            return proceed(call._replace(timeout=timeout), request)

    # A pool of its own, or a new channel would sit out the last one's pause between tries.
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    return grpc.intercept_channel(grpc.insecure_channel(server, options), Deadline())
