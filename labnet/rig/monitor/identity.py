"""Asking one instrument who it is, before it has a job in the campaign."""

from collections.abc import Mapping
from typing import Any

from labnet.campaign.hardware import DeviceSection
from labnet.campaign.section import validate
from labnet.errors import RigError
from labnet.rig.clock import RigClock
from labnet.rig.registry import device_context, load_driver

# These may switch an output on, and a device without channels does not zero it first.
_NOT_SENT = ("setup", "finish")


def ask_identity(name: str, table: Mapping[str, Any]) -> str:
    """The make, model and serial number at a [devices] table's address. Nothing is fired."""
    device = validate(DeviceSection, {k: v for k, v in table.items() if k not in _NOT_SENT})
    context = device_context(name, device, RigClock(), lambda text: None)
    driver = load_driver(name, device.driver)(context)
    try:
        return str(driver.connect())
    except OSError as error:
        raise RigError(f'Device "{name}": {error}. Check its address and its cable.') from error
    finally:
        driver.close()
