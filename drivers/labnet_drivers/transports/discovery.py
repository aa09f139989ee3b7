"""The ports and instruments of this computer. Listing them writes to none."""

import warnings
from dataclasses import dataclass, field

from serial.tools import list_ports

from labnet_drivers.transports.visa import WINDOWS_USB, is_windows, missing_part, prefers_vendor

# A USB identifier is only a hint: any Pico has the board's.
_SERIAL_DRIVERS = {(0x2E8A, 0x0005): "board"}
_VISA_DRIVERS = {
    (0x0957, 0x2607): "keysight-33500b",
    (0x0957, 0x2807): "keysight-33500b",
    (0x0957, 0x2C07): "keysight-33500b",
    (0x2A8D, 0x0101): "keysight-34465a",
    (0x2A8D, 0x0201): "keysight-34465a",
    (0x1AB1, 0x04CE): "rigol-ds1000z",
}


@dataclass(frozen=True)
class Found:
    address: str
    description: str = ""
    driver: str | None = None  # the likely one


@dataclass
class Inventory:
    ports: list[Found] = field(default_factory=list)
    instruments: list[Found] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what could not be listed, and why


def discover(*, network: bool = False, vendor: bool | None = None) -> Inventory:
    """`network` also broadcasts for LAN instruments.

    `vendor` asks a vendor's VISA library, as is done on Windows if one is installed.
    """
    vendor = prefers_vendor() if vendor is None else vendor
    inventory = Inventory()
    for port in sorted(list_ports.comports()):
        known = (port.manufacturer, port.description, port.serial_number)
        description = ", ".join(text for text in known if text and text != "n/a")
        driver = _SERIAL_DRIVERS.get((port.vid or 0, port.pid or 0))
        inventory.ports.append(Found(port.device, description, driver))
    for interface in ("USB", *["GPIB"] * vendor, *["TCPIP"] * network):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                addresses = _by_vendor(interface) if vendor else _by_pyvisa_py(interface)
        except Exception as error:  # these libraries fail in many ways where a part is missing
            cause = missing_part(error)
            remedy = "Install one, or leave out --vendor" if vendor else "Or try --vendor"
            inventory.notes.append(f"{interface} instruments are not listed: {cause}. {remedy}.")
        else:
            inventory.instruments += [Found(a, driver=_visa_driver(a)) for a in sorted(addresses)]
    if not inventory.instruments:
        inventory.notes.append(f"{_if_none_is_found(vendor)}.")
    return inventory


def _if_none_is_found(vendor: bool) -> str:
    if vendor:
        return "If one is missing, check its power and cable, and look in the vendor's own program"
    if is_windows():
        return WINDOWS_USB
    return "If one is missing, check its power and cable. On Linux, a udev rule must allow USB"


def _by_pyvisa_py(interface: str) -> list[str]:
    """One interface at a time: PyVISA-py's own listing broadcasts whatever it is asked for."""
    import pyvisa_py.highlevel  # noqa: F401 - registers the interfaces
    from pyvisa.constants import InterfaceType
    from pyvisa_py.sessions import Session

    key = (InterfaceType[interface.lower()], "INSTR")
    if issue := dict(Session.iter_session_classes_issues()).get(key):
        raise LookupError(issue)
    return list(Session.get_session_class(*key).list_resources())


def _by_vendor(interface: str) -> list[str]:
    import pyvisa

    try:
        manager = pyvisa.ResourceManager("@ivi")
    except (OSError, ValueError) as error:
        raise LookupError("no vendor's VISA library was found") from error
    return list(manager.list_resources(f"{interface}?*::INSTR"))


def _visa_driver(address: str) -> str | None:
    try:
        maker, product = (int(part, 0) for part in address.split("::")[1:3])
    except ValueError:
        return None
    return _VISA_DRIVERS.get((maker, product))
