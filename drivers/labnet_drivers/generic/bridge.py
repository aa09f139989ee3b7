"""What the bridges to PyMeasure and QCoDeS share.

A campaign file is data. It can name only an instrument class of the library itself, which is given
nothing but a VISA address, and then only that instrument's parameters.
"""

import importlib
import logging
import pkgutil
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, Any, ClassVar

from pydantic import Field

from labnet.campaign.keys import fault
from labnet.campaign.section import Positive
from labnet.errors import InputError, LabnetError, RigError, WireFault, did_you_mean
from labnet.rig.description import about
from labnet.rig.protocols import DeviceContext
from labnet_drivers.extras import import_extra
from labnet_drivers.generic.scpi import ByChannel, scpi_number
from labnet_drivers.generic.stand_in import stand_in
from labnet_drivers.generic.tap import Tap
from labnet_drivers.generic.timed import (
    Instrument,
    TimedDevice,
    TimedOptions,
    as_number,
    for_each_channel,
)
from labnet_drivers.options import read_options
from labnet_drivers.transports.visa import VisaOptions, uses_vendor

_PATH = re.compile(r"[A-Za-z][A-Za-z0-9_]*(\.[A-Za-z][A-Za-z0-9_]*){0,7}")
_EMULATORS = {  # the libraries' classes that one of labnet's own emulators can serve
    r"(Agilent|Keysight)(33500|33522B|33xxx|33xxxDualChannels)": "keysight-33500b",
    r"Agilent34410A|Keysight34465A": "keysight-34465a",
}

Settings = Annotated[dict[str, Any], Field(max_length=200)]


class _ParameterOptions(VisaOptions):
    instrument: Annotated[
        str, Field(max_length=200), about("The library's class", example='"agilent.Agilent33500"')
    ]
    set: Annotated[
        ByChannel, about("The parameter of an output", example='"ch_{channel}.offset"')
    ] = None
    read: Annotated[ByChannel, about("The parameter of an input", example='"voltage_dc"')] = None
    setup: Annotated[Settings, about("Set on connecting", example='{ shape = "DC" }')] = Field(
        default={}
    )
    finish: Annotated[Settings, about("Set on closing", example="{ output = false }")] = Field(
        default={}
    )
    reset: Annotated[Settings, about("Set to reset the network", example="{ relay = 1 }")] = Field(
        default={}
    )
    release: Annotated[Settings, about("Set to end that reset", example="{ relay = 0 }")] = Field(
        default={}
    )
    watchdog: Annotated[
        str | None, about("The parameter of the instrument's own timeout, in seconds, 0 for off")
    ] = None
    gain: Annotated[
        Positive, about("What an output really gives for each unit that it is set to")
    ] = 1.0
    readback: Annotated[bool, about("Read each level back, to confirm it and its time")] = True
    baud: Annotated[
        Annotated[int, Field(gt=0)] | None, about("The speed of a serial port", "bit/s")
    ] = None
    stand_in: Annotated[
        bool, about("In a rehearsal, use a plain stand-in even if labnet can emulate the model")
    ] = False


class BridgeOptions(TimedOptions, _ParameterOptions):
    pass


def emulator_for(options: Mapping[str, Any]) -> str | None:
    """The emulator that the library's own driver meets in a rehearsal, or None for a stand-in."""
    if any(options.get(key) for key in ("stand_in", "reset", "watchdog")):
        return None
    name = str(options.get("instrument")).rpartition(".")[2]
    return next((found for names, found in _EMULATORS.items() if re.fullmatch(names, name)), None)


@dataclass(frozen=True)
class Parameter:
    get: Callable[[], object] | None
    set: Callable[[object], object] | None


class Bridge(ABC):
    """Implements `Instrument` on a library's driver."""

    library: ClassVar[str]  # also the name of the extra that installs it
    package: ClassVar[str]  # where its drivers are

    def __init__(self, context: DeviceContext, options: BridgeOptions) -> None:
        self._context, self._options = context, options
        self.resets, self.guarded = bool(options.reset), bool(options.watchdog)
        self._outputs = self._by_channel("set", "actuates")
        self._inputs = self._by_channel("read", "measures")
        self._settings = {
            key: self._flattened(key, getattr(options, key))
            for key in ("setup", "finish", "reset", "release")
        }
        self._uses = [
            *(("set", name) for name in self._outputs.values()),
            *(("read", name) for name in self._inputs.values()),
            *((key, name) for key, settings in self._settings.items() for name in settings),
            *([("watchdog", options.watchdog)] if options.watchdog else []),
        ]
        for key, name in self._uses:
            if not _PATH.fullmatch(name):
                raise self._fault(key, f'"{name[:80]}" is not the name of a parameter. Correct it.')
        # The libraries log each failure with a traceback; labnet reports it once, in words.
        if not (logger := logging.getLogger(self.library)).handlers:
            logger.addHandler(logging.NullHandler())
        self._vendor = uses_vendor(options) and not context.emulated
        self._class = self._find_class()
        self._instrument: Any = None
        self._parameters: dict[str, Parameter] = {}
        self._unreadable: set[int] = set()
        self._proven: set[str] = set()
        self._tap = Tap(context)

    @abstractmethod
    def _is_instrument(self, found: type) -> bool: ...

    @abstractmethod
    def _build(self, address: str, visa_library: str) -> Any:
        """Open the instrument, and pass its PyVISA resource to `_adopt` as early as possible."""

    @abstractmethod
    def _members(self, owner: Any) -> Mapping[str, Any]:
        """An instrument's or a channel's own channels, and its parameters as `Parameter`."""

    @abstractmethod
    def _identity(self) -> str: ...

    @abstractmethod
    def _errors(self) -> list[str]:
        """Empty the instrument's error queue, if the library knows of one."""

    @abstractmethod
    def _release(self) -> None: ...

    def check_offline(self) -> None:  # noqa: B027 - optional
        """Check the parameters' names without the instrument, if the library allows that."""

    @property
    def messages(self) -> int:
        return 3 if self._options.readback and not self._unreadable else 1

    def open(self) -> str:
        self.hush()
        self._disconnect()  # so that a late reply answers nothing
        address = self._address()
        with self._explaining(f"Opening it as {self._class.__name__}"):
            self._instrument = self._build(address, "@ivi" if self._vendor else "@py")
        self._look_up(self._instrument)
        self.hush()
        with self._explaining("Asking who it is"):
            identity = self._identity()
            self._errors()  # from before this connection
        return identity

    def set_up(self) -> None:
        self._apply("setup")

    def set(self, channel: int, level: float) -> float:
        name, gain = self._outputs[channel], self._options.gain
        self._set(name, level / gain)
        if self._options.readback and channel not in self._unreadable:
            if self._parameters[name].get:
                return gain * self._number(name)
            self._unreadable.add(channel)
        return level

    def read(self, channel: int) -> float:
        return scpi_number(self._number(self._inputs[channel]))

    def hush(self) -> None:
        for name in self._outputs.values():
            with suppress(Exception):
                self._set(name, 0.0)

    def hold_reset(self, held: bool) -> None:
        self._apply("reset" if held else "release")

    def guard(self, seconds: int) -> None:
        self._set(self._options.watchdog or "", seconds)

    def close(self) -> None:
        for name, value in self._settings["finish"].items():
            with suppress(Exception):
                self._set(name, value)
        self._disconnect()

    def _disconnect(self) -> None:
        if self._instrument is not None:
            with suppress(Exception):
                self._release()
        self._instrument, self._parameters = None, {}

    def _apply(self, key: str) -> None:
        for name, value in self._settings[key].items():
            self._set(name, value)
            sent = self._tap.sent
            with self._explaining(f"Checking {name}"):
                errors = self._errors()
            if errors:
                lacking = " If only labnet's emulator lacks this, set stand_in = true."
                raise RigError(
                    f'Setting {name} to {value!r} sent "{sent}", and it reported {errors[0]}. '
                    f"Check that in its manual.{lacking * self._context.emulated}"
                )

    def _set(self, name: str, value: object) -> None:
        with self._explaining(f"Setting {name} to {value!r}", name):
            setter = self._parameters[name].set
            assert setter
            setter(value)

    def _number(self, name: str) -> float:
        with self._explaining(f"Reading {name}"):
            getter = self._parameters[name].get
            assert getter
            if (number := as_number(value := getter())) is None:
                raise ValueError(f"{value!r:.80} is not a number")
        return number

    @contextmanager
    def _explaining(self, doing: str, kind: str = "") -> Iterator[None]:
        """A library may raise anything. What has worked before has met a passing fault."""
        import pyvisa.errors

        self._tap.forget()
        try:
            yield
        except LabnetError as error:
            error.args = error.args[:1]  # QCoDeS adds what it was doing
            raise
        except Exception as error:
            said = self._tap.story()
            on_wire = isinstance(error, OSError | pyvisa.errors.Error) or type(error) is Exception
            passing = on_wire or (
                said and (self._tap.reply is None or (kind or doing) in self._proven)
            )
            cause = next((part for part in error.args if isinstance(part, str)), "")
            remedy = "its power, its cable and its address" if passing else "its table"
            raise (WireFault if passing else RigError)(
                f"{doing} failed: {cause[:200].rstrip('.') or repr(error)}.{said} Check {remedy}."
            ) from error
        self._proven.add(kind or doing)

    def _adopt(self, resource: Any) -> None:
        """Make the table's settings on the library's connection, and overhear it for messages."""
        if self._options.timeout:
            resource.timeout = 1000 * self._options.timeout
        if self._options.baud and hasattr(resource, "baud_rate"):
            resource.baud_rate = self._options.baud
        self._tap.attach(resource)

    def _look_up(self, instrument: Any) -> None:
        for key, name in sorted(self._uses, key=lambda use: use[0] != "set"):
            found, parts = instrument, name.split(".")
            for depth, part in enumerate(parts):
                members = {} if isinstance(found, Parameter) else self._members(found)
                if part not in members:
                    owner = ".".join([self._class.__name__, *parts[:depth]])
                    message = f'{owner} has no parameter or channel "{part}". '
                    raise self._fault(key, message + did_you_mean(part, members))
                found = members[part]
            if not isinstance(found, Parameter):
                message = f'"{name}" is a channel. Add one of its parameters. '
                raise self._fault(key, message + did_you_mean("", self._members(found)))
            if not (found.get if key == "read" else found.set):
                verb = "read" if key == "read" else "set"
                raise self._fault(key, f'"{name}" cannot be {verb}. Name another parameter.')
            self._parameters[name] = found

    def _find_class(self) -> type:
        """Walk down the library's own packages, so that nothing else is ever imported."""
        given = self._options.instrument.removeprefix(f"{self.package}.")
        if not _PATH.fullmatch(given):
            raise self._fault("instrument", "write the maker's module, a dot, and the class.")
        module = import_extra(self.package, self.library, self._context.name)
        *parts, name = given.split(".")
        for part in parts:
            if part not in (inner := _modules(module)):
                message = f'{module.__name__} has no module "{part}". '
                raise self._fault("instrument", message + did_you_mean(part, inner))
            try:
                module = importlib.import_module(f"{module.__name__}.{part}")
            except Exception as error:
                message = f"{module.__name__}.{part} cannot be loaded: {error}. Install its needs."
                raise self._fault("instrument", message) from error
        classes = {
            key: found
            for key, found in vars(module).items()
            if isinstance(found, type)
            and found.__module__.startswith(f"{self.package}.")
            and self._is_instrument(found)
        }
        if name not in classes:
            message = f'{module.__name__} has no class "{name}" for a VISA instrument. '
            remedy = did_you_mean(name, classes) if parts and classes else "Put its maker first."
            raise self._fault("instrument", message + remedy)
        return classes[name]

    def _address(self) -> str:
        import pyvisa.rname

        address = self._context.address.strip()
        with suppress(ValueError):
            if "@" not in address:  # after which a library might read the path of another library
                if not self._vendor:  # which also takes aliases
                    pyvisa.rname.parse_resource_name(address)
                return address
        raise self._fault(
            "address",
            f'"{address}" is not a VISA resource name. Give one such as "GPIB0::5::INSTR" or '
            '"ASRL3::INSTR"; `labnet devices` lists them.',
        )

    def _by_channel(self, key: str, role: str) -> dict[int, str]:
        names = for_each_channel(self._context, key, getattr(self._options, key), role)
        return {n: name.replace("{channel}", str(n)) for n, name in names.items()}

    def _flattened(self, key: str, table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        """TOML reads `ch1.output = "ON"` as a table within a table."""
        flat: dict[str, Any] = {}
        for name, value in table.items():
            if isinstance(value, Mapping):
                flat |= self._flattened(key, value, f"{prefix}{name}.")
            elif isinstance(value, str | int | float):
                for channel in self._context.outputs or self._context.inputs or (1,):
                    flat[f"{prefix}{name}".replace("{channel}", str(channel))] = value
            else:
                raise self._fault(key, f'give "{name}" a number, a text, true or false.')
        return flat

    def _fault(self, key: str, message: str) -> InputError:
        return fault(("devices", self._context.name, key), message)


class BridgedDevice(TimedDevice):
    bridge: ClassVar[type[Bridge]]

    def __init__(self, context: DeviceContext) -> None:
        options = read_options(context, BridgeOptions)
        bridge = self.bridge(context, options)
        instrument: Instrument = bridge
        if options.stand_in or (context.emulated and not emulator_for(context.options)):
            if context.emulated:
                bridge.check_offline()
            if context.emulated or "::127.0.0.1::" in context.address:  # from `labnet emulate`
                instrument = stand_in(context, resets=bridge.resets, guarded=bridge.guarded)
        super().__init__(context, options, instrument)


def _modules(module: ModuleType) -> list[str]:
    return [found.name for found in pkgutil.iter_modules(getattr(module, "__path__", []))]
