"""The VISA transport: lines and binary blocks to and from one instrument, through PyVISA."""

import contextlib
import platform
import queue
import re
import select
import socket
import threading
import time
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from labnet.campaign.section import Positive, Section
from labnet.errors import InputError, LabnetError, RigError, WireFault
from labnet.rig.description import about
from labnet.rig.protocols import Clock, DeviceContext

T = TypeVar("T")

_STOP_CHECK = 0.05  # seconds between looks at the Stop button, while a call blocks
_CHUNK = 2**20  # longer than any reply: VXI-11 reads time out on exact multiples of it
_BLOCK_HEADER = re.compile(rb"#([1-9])([0-9]+)")
WINDOWS_USB = (
    "On Windows, a USB instrument needs a vendor's VISA library: install Keysight IO Libraries, "
    "NI-VISA or R&S VISA. Or connect it by LAN, or give it the WinUSB driver with Zadig"
)


class VisaOptions(Section):
    backend: Annotated[
        Literal["py", "vendor"] | None,
        about("PyVISA-py or a vendor's VISA; if not given, on Windows an installed vendor's"),
    ] = None
    timeout: Annotated[Positive | None, about("How long to wait for a reply", "s")] = None


def is_windows() -> bool:
    return platform.system() == "Windows"


def prefers_vendor() -> bool:
    """On Windows, PyVISA-py cannot open a USB instrument unless its driver has been swapped."""
    if not is_windows():
        return False
    import pyvisa

    try:
        pyvisa.ResourceManager("@ivi")
    except Exception:  # missing, broken, or built for another word size
        return False
    return True


def uses_vendor(options: VisaOptions) -> bool:
    return options.backend == "vendor" if options.backend else prefers_vendor()


def missing_part(error: Exception) -> str:
    """What a VISA library says that it lacks, in one sentence."""
    if "libusb" in str(error):  # for which PyVISA-py first blames PyUSB
        return "USB needs libusb: install the system's, or run `pip install libusb-package`"
    return (str(error).strip().splitlines() or [repr(error)])[0].rstrip(".:")


class VisaLink:
    """One connection. Any failure closes it, so that a late reply never answers a later question.

    A VISA call cannot be cancelled, so the link's own thread makes them, one at a time, while the
    caller stays free to obey a Stop.
    """

    def __init__(self, context: DeviceContext, options: VisaOptions) -> None:
        self._address = context.address
        self._clock = context.clock
        self._vendor = not context.emulated and uses_vendor(options)
        usual = 0.1 if context.virtual else 1.0 if context.emulated else 5.0
        self._timeout = options.timeout or usual
        self._session: _Session | None = None
        self._previous: _Session | None = None

    @property
    def is_open(self) -> bool:
        return self._session is not None

    def open(self) -> None:
        self.close()
        manager = self._manager()
        # USB and GPIB admit one session, so the last must end before the next can start.
        deadline = time.monotonic() + self._timeout
        while self._previous and not self._previous.ended() and time.monotonic() < deadline:
            self._clock.sleep(0)
        self._session = _Session(self._timeout, self._clock)
        self._call(lambda session: session.open(manager, self._address))

    def close(self) -> None:
        if self._session:
            self._session.end()
            self._previous, self._session = self._session, None

    def exchange(self, commands: Sequence[str] = (), queries: Sequence[str] = ()) -> list[str]:
        """Send lines that have no reply, then lines that have one each."""
        return self._call(lambda session: list(map(session.send(commands).query, queries)))

    def query(self, message: str) -> str:
        return self._call(lambda session: session.query(message))

    def query_block(self, *messages: str) -> bytes:
        """The payload of the definite-length block that answers the last message."""
        return self._call(lambda session: session.ask(messages).read_block())

    def read(self) -> str:
        return self._call(_Session.read_line)

    def _call(self, job: Callable[["_Session"], T]) -> T:
        if (session := self._session) is None:
            raise WireFault("Its connection has been closed after a fault.")
        session.jobs.put(job)
        try:
            return self._outcome(session)
        except BaseException as error:
            self.close()
            if isinstance(error, LabnetError) or not isinstance(error, Exception):
                raise
            # PyVISA-py raises its own errors, OSError, ValueError and plain Exception alike.
            silent = isinstance(error, TimeoutError) or "VI_ERROR_TMO" in str(error)
            cause = f"no whole reply in {self._timeout:g} s" if silent else str(error).rstrip(".")
            doing = f'at "{session.last_sent}"' if session.last_sent else "to connect"
            is_usb = self._address.upper().startswith("USB")
            needs_vendor = is_usb and not self._vendor and is_windows()
            hint = f" {WINDOWS_USB}." if needs_vendor and not session.last_sent else ""
            raise WireFault(
                f"{self._address} failed {doing}: {cause}. "
                f"Check its power, its cable and its address.{hint}"
            ) from error

    def _outcome(self, session: "_Session") -> Any:
        patience = 10 * max(self._timeout, 1.0)  # for a library that ignores its timeout
        for _ in range(round(patience / _STOP_CHECK)):
            try:
                outcome = session.outcomes.get(timeout=_STOP_CHECK)
            except queue.Empty:
                self._clock.sleep(0)
                continue
            if isinstance(outcome, Exception):
                raise outcome
            return outcome
        raise TimeoutError

    def _manager(self) -> Any:
        """The library's resource manager. Every instrument shares it, so it is never closed."""
        import pyvisa.rname

        try:
            if not self._vendor:  # a vendor's library also takes aliases
                pyvisa.rname.parse_resource_name(self._address)
        except ValueError as error:
            raise InputError(
                f'"{self._address}" is not a VISA resource name. Set address to one such as '
                '"USB0::0x0957::0x2C07::MY12345678::INSTR"; `labnet devices` lists them.'
            ) from error
        try:
            return pyvisa.ResourceManager("@ivi" if self._vendor else "@py")
        except (OSError, ValueError) as error:
            raise RigError(
                "The vendor's VISA library did not load. Install it, or give its path in the "
                'PYVISA_LIBRARY variable, or set backend = "py".'
            ) from error


class _Session:
    """A PyVISA resource, and the thread that makes every blocking call on it."""

    def __init__(self, timeout: float, clock: Clock) -> None:
        self._timeout, self._clock = timeout, clock
        self._resource: Any = None
        self._socket: socket.socket | None = None
        self.jobs: queue.SimpleQueue[Callable[[_Session], Any] | None] = queue.SimpleQueue()
        self.outcomes: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.last_sent = ""
        # No executor: it refuses work once Python is exiting, when outputs must still be zeroed.
        self._thread = threading.Thread(target=self._serve, name="visa", daemon=True)
        self._thread.start()

    def end(self) -> None:
        self.jobs.put(None)
        if self._socket:  # cut short a blocked read
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._socket.close()

    def ended(self) -> bool:
        self._thread.join(_STOP_CHECK)
        return not self._thread.is_alive()

    def open(self, manager: Any, address: str) -> None:
        milliseconds = max(1, round(1000 * self._timeout))
        opening = max(milliseconds, 1000)
        try:
            self._resource = resource = manager.open_resource(address, open_timeout=opening)
        except ValueError as error:
            if "install" not in str(error).lower():
                raise
            if is_windows() and address.upper().startswith("USB"):
                raise RigError(f"PyVISA-py cannot open {address}. {WINDOWS_USB}.") from error
            raise RigError(
                f"PyVISA-py cannot open {address}. {missing_part(error)}. "
                'Or install the vendor\'s VISA library and set backend = "vendor".'
            ) from error
        resource.timeout = milliseconds
        resource.read_termination = resource.write_termination = "\n"
        resource.chunk_size = _CHUNK
        backend = getattr(resource.visalib, "sessions", {}).get(resource.session)
        if isinstance(raw := getattr(backend, "interface", None), socket.socket):
            # Nagle's algorithm adds 40 ms to a write and a query, and PyVISA-py cannot turn it off.
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket = raw
        if resource.resource_class != "SOCKET":  # where clear() reaches nothing, and can spin
            with contextlib.suppress(Exception):  # not every interface has it
                resource.clear()

    def send(self, messages: Sequence[str]) -> Self:
        for message in messages:
            self.last_sent = message
            self._resource.write(message)
        return self

    def ask(self, messages: Sequence[str]) -> Self:
        """Send, and notice a hang-up, on which PyVISA-py would spin until its timeout."""
        self.send(messages)
        if self._socket:
            if not select.select([self._socket], [], [], self._timeout)[0]:
                self._clock.now()  # which waits for an emulator that is only slow
                if not select.select([self._socket], [], [], 0.02)[0]:
                    raise TimeoutError
            if not self._socket.recv(1, socket.MSG_PEEK):
                raise ConnectionError("it closed the connection")
        return self

    def query(self, message: str) -> str:
        return self.ask([message]).read_line()

    def read_line(self) -> str:
        return self._resource.read_raw().decode("ascii", "backslashreplace").strip()

    def read_block(self) -> bytes:
        data = self._resource.read_raw()  # stops early at a newline in the payload
        header = _BLOCK_HEADER.match(data)
        if not header or len(header[2]) < int(header[1]):
            raise ValueError(f"{data[:20]!r} does not start a block of known length")
        start = 2 + int(header[1])
        end = start + int(data[2:start])
        if len(data) <= end:
            data += self._resource.read_bytes(end + 1 - len(data))
        if data[end:] != b"\n":
            raise ValueError("a block is not as long as its header says")
        return data[start:end]

    def _serve(self) -> None:
        while job := self.jobs.get():
            try:
                self.outcomes.put(job(self))
            except Exception as error:
                self.outcomes.put(error)
        with contextlib.suppress(Exception):
            self._resource.close()
