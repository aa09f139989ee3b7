"""A campaign's instruments, emulated around one plant and served on loopback."""

import contextlib
import select
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.hardware import SimulationSection
from labnet.errors import InputError, RigError
from labnet.rig.protocols import DeviceContext
from labnet.rig.registry import device_context, load_emulator
from labnet_firmware_sim.circuit import Circuit
from labnet_firmware_sim.emulator import Emulator
from labnet_firmware_sim.faults import KINDS, Faults
from labnet_firmware_sim.protocol_bench import RtsAdapter
from labnet_firmware_sim.server import LOOPBACK, Port, PtyPort, SocketPort
from labnet_firmware_sim.station import Backplane, Station
from labnet_firmware_sim.timeline import Timeline


class Bench:
    """Serves while it is open as a context manager, and is its drivers' clock.

    Unless `realtime`, time moves only when a driver sleeps or an instrument is busy, and always
    after the bytes already sent are handled. A run then waits for nothing, and repeats exactly.
    """

    def __init__(
        self, campaign: Campaign, *, realtime: bool | None = None, pty: bool = False
    ) -> None:
        if not campaign.devices:
            raise InputError(
                "There is nothing to emulate: the campaign has no [devices]. Add them, as in the "
                "example path3-board.toml, or run it as it is on the simulated backend.",
                key="devices",
            )
        simulation = campaign.simulation or SimulationSection()
        self.realtime = simulation.realtime if realtime is None else realtime
        self.addresses: dict[str, str] = {}
        self.emulators: dict[str, Emulator] = {}
        self._campaign, self._pty = campaign, pty
        self._types = {
            name: load_emulator(name, table.driver) for name, table in campaign.devices.items()
        }
        self._circuit, self._timeline = Circuit(campaign), Timeline()
        wires = {name: emulator.wire for name, emulator in self._types.items()}
        self._faults = Faults(wires, simulation.faults, campaign.seed)
        self._shared = Backplane(
            self._circuit,
            self._faults,
            self._timeline,
            self._spend,
            simulation.jitter,
            simulation.quirks,
        )
        self._lock = threading.RLock()
        self._error: Exception | None = None
        self._serving = self._turning = False
        self._watched: list[tuple[int, bool]] = []  # what the serving thread last waited for

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._epoch = time.monotonic()
            self._alarm, self._bell = map(stack.enter_context, socket.socketpair())
            self._bell.setblocking(False)
            self.adapter = RtsAdapter(self._on_rts)
            stack.callback(self.adapter.close)
            stack.callback(self.adapter.port.close)
            for name, emulator in self._types.items():
                port, self.addresses[name] = self._open_port(emulator.wire)
                stack.callback(port.close)
                if isinstance(port, SocketPort) and (gateway := getattr(emulator, "gateway", None)):
                    served_at = stack.enter_context(gateway(port.number, self))
                    self.addresses[name] = served_at or self.addresses[name]
                station = Station(self.context(name), port, self._shared, emulator)
                self._shared.stations.append(station)
                self.emulators[name] = station.emulator
            self._listeners: list[Station | RtsAdapter] = [*self._shared.stations, self.adapter]
            self._serving = True
            self._thread = threading.Thread(target=self._serve, name="bench", daemon=True)
            self._thread.start()
            self._resources = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        with self._caught_up():
            self._serving = False
        self._ring()
        self._thread.join()
        self._resources.close()
        if error is None:
            self.check()

    @property
    def rts_address(self) -> str:
        """The adapter for `[reset] method = "rts"`, from within this process."""
        return self.adapter.local_address

    @property
    def faults(self) -> list[tuple[str, str]]:
        """The device and the kind of each fault met so far."""
        return self._faults.met

    def now(self) -> float:
        with self._caught_up():
            return self._timeline.now

    def sleep(self, seconds: float) -> None:
        if self.realtime:
            time.sleep(max(seconds, 0.0))
        with self._caught_up(), self._recording_errors():
            if not self.realtime:
                self._timeline.run_until(self._timeline.now + seconds)
                self._finish_turn()

    def context(self, name: str) -> DeviceContext:
        """What the named device's driver needs to reach its emulator."""
        table, address = self._campaign.devices[name], self.addresses[name]
        return device_context(name, table, self, lambda _: None, address, virtual=not self.realtime)

    def levels(self) -> dict[tuple[str, int], float]:
        """What each (device, channel) puts out now."""
        with self._caught_up():
            return dict(self._circuit.levels)

    def areas(self) -> dict[tuple[str, int], float]:
        """The integral of each (device, channel) since the bench opened."""
        with self._caught_up():
            return self._circuit.areas(self._timeline.now)

    def states(self) -> dict[str, float]:
        with self._caught_up():
            return self._circuit.states(self._timeline.now)

    def reset(self) -> None:
        """Zero every node, as an operator would."""
        self._hold_reset(True)
        self._hold_reset(False)

    def move_probe(self, node: str | None) -> None:
        with self._caught_up():
            self._circuit.probed = node

    def begin_shot(self, seed: Sequence[int], *, redone: bool) -> None:
        """Draw the coming shot's noise and its fault from `seed`."""
        with self._caught_up():
            self._shared.announced = True
            self._circuit.random, self._faults.random = np.random.default_rng(seed).spawn(2)
            self._circuit.begin_shot(seed, self._timeline.now)
            self._faults.begin_shot(redone=redone)

    def fault_kinds(self, device: str) -> tuple[str, ...]:
        return KINDS[self._types[device].wire]

    def inject(self, device: str, kind: str, after: int = 0) -> None:
        """Let `after` more replies of the device pass, and strike the next one."""
        with self._caught_up():
            self._faults.inject(device, kind, after)

    def check(self) -> None:
        """Raise what went wrong on the instruments' side of the wire, if anything did."""
        with self._lock:
            failure, self._circuit.failure = self._circuit.failure, None
            error, self._error = self._error, None
        if failure:
            raise failure
        if error:
            raise RigError(f"An emulator failed: {error!r}. Report it to its author.") from error

    def _open_port(self, wire: str) -> tuple[Port, str]:
        if wire == "serial" and self._pty:
            terminal = PtyPort()
            return terminal, terminal.path
        port = SocketPort()
        if wire == "serial":
            return port, f"socket://{LOOPBACK}:{port.number}"
        return port, f"TCPIP::{LOOPBACK}::{port.number}::SOCKET"

    def _on_rts(self, asserted: bool) -> None:
        self._hold_reset(asserted != self._campaign.reset.invert)

    def _hold_reset(self, held: bool) -> None:
        with self._caught_up():
            self._shared.hold_reset(held)

    def _wall(self) -> float:
        return time.monotonic() - self._epoch

    def _spend(self, seconds: float) -> None:
        self._timeline.run_until(self._timeline.now + seconds)
        if self.realtime and (ahead := self._timeline.now - self._wall()) > 1e-3:
            time.sleep(ahead)

    @contextlib.contextmanager
    def _recording_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._error = self._error or error

    @contextlib.contextmanager
    def _caught_up(self) -> Iterator[None]:
        """Hold the bench still, with all that hosts have sent so far handled."""
        with self._lock:
            outside = self._serving and not self._turning
            if outside:
                self._turn()
            yield
            if outside and (self.realtime or self._watched != self._interests()):
                self._ring()

    def _turn(self) -> None:
        self._turning = True
        with self._recording_errors():
            if self.realtime:
                self._timeline.run_until(self._wall())
            ready = set(select.select(self._handles(), [], [], 0)[0])
            for listener in self._listeners:
                if ready.intersection(listener.port.handles()):
                    listener.serve()
                listener.port.flush()
            self._finish_turn()
        self._turning = False

    def _finish_turn(self) -> None:
        self._timeline.run_until(self._timeline.now)
        if not self.realtime:
            self._timeline.run_awaited()
        for station in self._shared.stations:
            station.restore_power()

    def _handles(self) -> list[int]:
        return [handle for listener in self._listeners for handle in listener.port.handles()]

    def _interests(self) -> list[tuple[int, bool]]:
        return [(end.port.connections, bool(end.port.unsent)) for end in self._listeners]

    def _ring(self) -> None:
        """Have the serving thread look again at what it waits for."""
        with contextlib.suppress(BlockingIOError):
            self._bell.send(b"!")

    def _serve(self) -> None:
        while True:
            with self._lock:
                if not self._serving:
                    return
                self._turn()
                self._watched = self._interests()
                reading = [self._alarm.fileno(), *self._handles()]
                writing = [end.port.handles()[-1] for end in self._listeners if end.port.unsent]
                due = self._timeline.next_time() if self.realtime else None
            wait = None if due is None else max(due - self._wall(), 0.0)
            with contextlib.suppress(OSError):  # another thread has closed a connection
                if self._alarm.fileno() in select.select(reading, writing, [], wait)[0]:
                    self._alarm.recv(4096)
