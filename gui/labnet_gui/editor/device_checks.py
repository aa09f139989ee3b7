"""What is wrong with the devices, found without touching one, and keyed to the cell to fill."""

import re
from collections.abc import Iterator

from labnet.campaign import Campaign
from labnet.campaign.hardware import DeviceSection
from labnet.campaign.keys import dotted
from labnet.errors import InputError
from labnet.rig.clock import VirtualTime
from labnet.rig.description import Description
from labnet.rig.registry import describe, device_context, load_driver
from labnet.rig.wiring import is_simulated, plan_wiring

_ROLES = {"actuator": "actuates", "sensor": "measures"}


def pointed_at_wiring(error: InputError) -> InputError:
    """A node that lacks a device has no key in the file, but it has a cell in the window."""
    if found := re.match(r'Node "(.*)" needs an? (actuator|sensor) and has none', str(error)):
        return _unwired(found[1], found[2])
    return error


def device_faults(campaign: Campaign, *, real: bool) -> Iterator[InputError]:
    """The core's own checks are raised, once the window's have found nothing."""
    tables = campaign.devices
    for name, table in tables.items():
        load_driver(name, table.driver)
    if is_simulated(campaign):
        return
    for node in campaign.model.measured:
        if not any(node in table.measures for table in tables.values()):
            yield _unwired(node, "sensor")
    for name, table in tables.items():
        if not (table.actuates or table.measures or table.probe or campaign.reset.device == name):
            yield _at(
                ("devices", name),
                f'"{name}" has no job. Choose it for a node under Wiring, or remove it.',
            )
        if description := describe(table.driver):
            yield from _against(description, name, table, real)
    for name, table in plan_wiring(campaign, probe=False).tables.items():
        address = None if real else "emulated"
        load_driver(name, table.driver)(device_context(name, table, VirtualTime(), print, address))


def _against(
    description: Description, name: str, table: DeviceSection, real: bool
) -> Iterator[InputError]:
    key = ("devices", name)
    if real and description.address and not table.address:
        remedy = f"Pick it in the Address cell, or type one like {description.address}"
        yield _at((*key, "address"), f'"{name}" needs its address. {remedy}.')
    for option in description.options:
        if option.required and option.key not in table.options:
            yield _at(
                (*key, option.key), f'"{name}" needs its {option.key}. Fill it in under Options.'
            )
    for role, kind, terminals in (
        ("actuates", "output", description.outputs),
        ("measures", "input", description.inputs),
    ):
        for node, wire in getattr(table, role).items():
            if terminals is None:
                yield _at((*key, role, node), f'"{name}" has no {kind}s. Choose another device.')
            elif terminals.channels and wire.channel not in terminals.channels:
                known = ", ".join(map(str, terminals.channels))
                message = f'"{name}" has no {kind} {wire.channel}. Its {kind}s are {known}.'
                yield _at((*key, role, node, "channel"), message)


def _unwired(node: str, part: str) -> InputError:
    article = "an" if part == "actuator" else "a"
    remedy = f"Choose one under Wiring, in its {part.title()} cell"
    message = f'Node "{node}" needs {article} {part}. {remedy}.'
    return _at(("devices", "", _ROLES[part], node), message)


def _at(key: tuple[str, ...], message: str) -> InputError:
    return InputError(message, key=dotted(*key))
