"""Drivers and emulators, found through entry points: ours like anyone's."""

from collections.abc import Callable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from labnet.campaign.hardware import DeviceSection
from labnet.errors import InputError, RigError, did_you_mean
from labnet.rig.description import Description
from labnet.rig.protocols import Clock, DeviceContext

DRIVERS, EMULATORS = "labnet.drivers", "labnet.emulators"

_registered: dict[str, tuple[Any, str]] = {}  # by a script: a driver, and its emulator's name


@cache
def _installed(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=group)}


def _load(point: EntryPoint) -> Any:
    try:
        return point.load()
    except Exception as error:  # someone else's package may fail in any way
        raise RigError(
            f'"{point.name}" ({point.value}) cannot be loaded: {error}. Reinstall its package.'
        ) from error


def register(name: str, driver: Any, *, emulator: str) -> None:
    """Add a driver for this process alone, or replace one that was added so."""
    if not (isinstance(name, str) and name.strip()) or name in _installed(DRIVERS):
        raise InputError(f"{name!r} cannot name a new driver. Give a name that no other has.")
    _registered[name] = driver, emulator


def driver_names() -> list[str]:
    """What `driver` may be in a [devices] table."""
    return sorted({*_installed(DRIVERS), *_registered} - {"rts"})  # that one belongs to [reset]


def load_driver(device: str, driver: str) -> Any:
    if driver in _registered:
        return _registered[driver][0]
    if driver not in _installed(DRIVERS):
        raise InputError(
            f'[devices.{device}] names the driver "{driver}", which is not installed. '
            f"{did_you_mean(driver, driver_names())} One that a script makes with "
            "labnet.define_driver is known only in that script.",
            key=f"devices.{device}.driver",
        )
    return _load(_installed(DRIVERS)[driver])


def describe(driver: str) -> Description | None:
    """The driver's options and wiring, or None if it does not state them. Touches no device."""
    if driver not in _registered and driver not in _installed(DRIVERS):
        raise InputError(f'There is no driver "{driver}". {did_you_mean(driver, driver_names())}')
    description = getattr(load_driver(driver, driver), "description", None)
    return description if isinstance(description, Description) else None


def load_emulator(device: str, driver: str) -> Any:
    if driver in _registered:
        driver = _registered[driver][1]
    if driver not in _installed(EMULATORS):
        load_driver(device, driver)
        raise InputError(
            f'The driver "{driver}" of [devices.{device}] has no emulator. Register one in the '
            f'entry-point group "{EMULATORS}", or run the campaign without emulation.',
            key=f"devices.{device}.driver",
        )
    return _load(_installed(EMULATORS)[driver])


def load_bench() -> Any:
    return _load(_installed(EMULATORS)["bench"])


def device_context(
    name: str,
    table: DeviceSection,
    clock: Clock,
    log: Callable[[str], None],
    emulated_at: str | None = None,
    *,
    virtual: bool = False,
) -> DeviceContext:
    """The driver's view of its [devices] table. `emulated_at` replaces the address."""
    inputs = [*table.measures.values(), *([table.probe] if table.probe else [])]
    return DeviceContext(
        name,
        emulated_at or table.address,
        outputs=tuple(wire.channel for wire in table.actuates.values()),
        inputs=tuple(dict.fromkeys(wire.channel for wire in inputs)),
        clock=clock,
        log=lambda text: log(f'Device "{name}": {text}'),
        options=table.options,
        emulated=emulated_at is not None,
        virtual=virtual,
    )
