"""The rig's devices as a group: connecting, bounded retries, and the safe state."""

import math
import signal
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal, TypeVar

from labnet.campaign.keys import fault
from labnet.errors import InputError, Interrupted, RigError, WireFault
from labnet.rig.clock import RigClock
from labnet.rig.protocols import Actuator, Sensor, Watched
from labnet.rig.signals import on_termination
from labnet.rig.wiring import SIMULATED, Wiring

Status = Literal["connected", "retrying", "failed", "closed"]
Value = TypeVar("Value")

_PAUSES_TO_CONNECT = (0.0, 0.5)  # before each further try; a wrong address should fail soon
_PAUSES_TO_RECOVER = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # time for a port to come back
_TRIES_TO_MAKE_SAFE = 3


class _DeviceError(RigError):
    def __init__(self, device: str, cause: str, *, passing: bool) -> None:
        named = device == SIMULATED or f'"{device}"' in cause
        super().__init__(cause if named else f'Device "{device}": {cause}')
        self.device, self.cause, self.passing = device, cause, passing


class Devices:
    def __init__(
        self,
        drivers: Mapping[str, Any],
        wiring: Wiring,
        clock: RigClock,
        log: Callable[[str], None],
        report: Callable[[str, Status, str], None],
    ) -> None:
        self.drivers = drivers
        self.identities: dict[str, str] = {}
        self.actuators: dict[str, Actuator] = {
            wire.device: _able(wire.device, drivers, Actuator, "actuates")
            for wire in wiring.outputs.values()
        }
        self.sensors: dict[str, Sensor] = {
            wire.device: _able(wire.device, drivers, Sensor, "measures")
            for wire in wiring.inputs.values()
        }
        watched = [name for name, driver in drivers.items() if isinstance(driver, Watched)]
        # A pulse that the computer must end cannot wait for a slow reading.
        self._watched = sorted(watched, key=lambda name: name not in self.actuators)
        self._clock, self._log, self._report = clock, log, report
        self._suspect: str | None = None  # the last to fail, which must keep no other waiting

    @contextmanager
    def using(self, name: str) -> Iterator[None]:
        """Put the device's name on whatever goes wrong in its driver."""
        try:
            yield
        except (_DeviceError, InputError, Interrupted):
            raise
        except Exception as error:
            self._suspect = name
            cause = str(error) if isinstance(error, RigError | OSError) else ""
            cause = cause or f"its driver failed with {error!r}. Report it to the driver's author."
            passing = isinstance(error, WireFault | OSError)
            raise _DeviceError(name, cause, passing=passing) from error

    def connect(self) -> None:
        self._persist(lambda _: self._connect_all(), _PAUSES_TO_CONNECT, "connecting")

    def retrying(self, attempt: Callable[[bool], Value], task: str) -> Value:
        """Call `attempt(redone)`, again after each wire fault once all is safe and reconnected."""

        def reconnected(redone: bool) -> Value:
            if redone:
                self._connect_all()
            return attempt(redone)

        return self._persist(reconnected, _PAUSES_TO_RECOVER, task)

    def keep_alive(self, but: Collection[str] = ()) -> float:
        due = math.inf
        for name in (name for name in self._watched if name not in but):
            with self.using(name):
                due = min(due, self.drivers[name].keep_alive())
        return due

    def make_safe(self, *, confirm: bool = True) -> None:
        """Zero every actuator, whatever the others do, and then stop the sensors."""
        unsafe: dict[str, object] = dict.fromkeys(self.actuators.keys() & self.identities)
        with self._undisturbed():
            for _ in range(_TRIES_TO_MAKE_SAFE):
                for name in sorted(unsafe, key=lambda name: (name == self._suspect, name)):
                    try:
                        self.actuators[name].make_safe()
                        del unsafe[name]
                    except Exception as error:
                        unsafe[name] = error
            for name in (self.sensors.keys() - self.actuators) & self.identities.keys():
                with suppress(Exception):  # a sensor left running harms nothing
                    self.sensors[name].abort()
            if unsafe and confirm:  # raised in here, so that no held-back Ctrl-C hides it
                which = "; ".join(f'"{n}" ({str(why).rstrip(".")})' for n, why in unsafe.items())
                raise RigError(f"No safe state is confirmed for {which}. Switch it off by hand.")

    def close(self) -> None:
        self._close_all()
        for name in self.identities:
            self._report(name, "closed", "")

    def _persist(
        self, attempt: Callable[[bool], Value], pauses: Sequence[float], task: str
    ) -> Value:
        tries = 0
        while True:
            try:
                return attempt(tries > 0)
            except _DeviceError as error:
                tries += 1
                if not error.passing or tries > len(pauses):
                    self._report(error.device, "failed", error.cause)
                    if not error.passing:
                        raise
                    remedy = "" if "Check " in error.cause else " Check its power and its cable."
                    raise RigError(
                        f"{str(error).rstrip('.')}.{remedy} Gave up {task} after {tries} tries."
                    ) from error
                self.make_safe(confirm=False)  # connecting idles the outputs too
                self._report(error.device, "retrying", error.cause)
                self._log(f"{str(error).rstrip('.')}. Retry {tries} of {len(pauses)}, {task}.")
            self._close_all()
            self._clock.sleep(pauses[tries - 1])

    def _connect_all(self) -> None:
        """Try each, since connecting also idles an output that a killed run has left on."""
        errors = []
        for name in sorted(self.drivers, key=lambda name: name not in self.actuators):
            try:
                with self.using(name):
                    self._connect(name)
            except _DeviceError as error:
                errors.append(error)
        if errors:
            raise min(errors, key=lambda error: error.passing)

    def _connect(self, name: str) -> None:
        identity = self.drivers[name].connect()
        before = self.identities.setdefault(name, identity)
        if identity != before:
            raise RigError(f"it was {before}, and now {identity} answers. Check the addresses.")
        self._report(name, "connected", identity)

    def _close_all(self) -> None:
        with self._undisturbed():
            for driver in self.drivers.values():
                with suppress(Exception):
                    driver.close()

    @contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """Hold back a stop or a second Ctrl-C until the block has ended."""
        held: list[bool] = []
        with self._clock.shielded(), on_termination(lambda: held.append(True)):
            yield
        if held:
            signal.raise_signal(signal.SIGINT)


def _able(name: str, drivers: Mapping[str, Any], capability: Any, key: str) -> Any:
    if not isinstance(drivers[name], capability):
        kind = capability.__name__.lower()
        raise fault(
            ("devices", name, key), f"its driver is no {kind}. Use another device for this."
        )
    return drivers[name]
