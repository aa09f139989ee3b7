"""Which channel belongs to which node, checked before any device is touched."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from labnet.campaign import Campaign
from labnet.campaign.hardware import Channel, DeviceSection
from labnet.campaign.keys import fault
from labnet.errors import InputError
from labnet.rig.clock import VirtualTime
from labnet.rig.registry import device_context, load_driver

PROBE = "-> probe"  # the key of the probe's trace; no node's name can hold an arrow
SIMULATED = "simulated"


@dataclass(frozen=True)
class Wire:
    device: str
    channel: int
    scale: float


@dataclass(frozen=True)
class Wiring:
    tables: Mapping[str, DeviceSection]  # less the channels and devices that are not used
    outputs: Mapping[str, Wire]
    inputs: Mapping[str, Wire]  # by node, and PROBE
    warnings: tuple[str, ...]


def is_simulated(campaign: Campaign) -> bool:
    real = [name for name, table in campaign.devices.items() if table.driver != SIMULATED]
    if real and len(real) < len(campaign.devices):
        raise fault(
            "devices",
            f'a simulated device cannot share a network with "{real[0]}". Remove one of them.',
        )
    return not real


def own_plant(campaign: Campaign) -> str | None:
    """The device, if any, that simulates the network itself, as `spice` does from a netlist."""
    for name, table in campaign.devices.items():
        if getattr(load_driver(name, table.driver), "is_plant", False):
            if len(campaign.devices) > 1:
                message = f'"{name}" simulates the whole rig. Remove the other devices.'
                raise fault("devices", message)
            return name
    return None


def plan_wiring(campaign: Campaign, *, probe: bool) -> Wiring:
    measured = campaign.model.measured
    outputs, inputs = _wires(campaign, "actuates"), _wires(campaign, "measures")
    for name, table in campaign.devices.items():
        load_driver(name, table.driver)
        if not (table.actuates or table.measures or table.probe or campaign.reset.device == name):
            raise fault(
                ("devices", name),
                "this device has no job. Give it `actuates` or `measures`, as { NODE = CHANNEL }.",
            )
    for node in measured if campaign.devices else ():
        if node not in inputs:
            raise fault(
                "devices",
                f'no device measures node "{node}". Add it to a device\'s `measures`, as '
                "{ NODE = CHANNEL }.",
            )
    warnings = tuple(
        f'"{wire.device}" measures node "{node}", which network.measured does not list, so it '
        "is not sampled. Add the node there to use it."
        for node, wire in inputs.items()
        if node not in measured
    )
    if is_simulated(campaign):
        tables = {SIMULATED: _simulated_table(campaign, probe)}
    else:
        tables = _used_tables(campaign, probe)
    outputs, inputs = {}, {}
    for name, table in tables.items():
        outputs |= _on(name, table.actuates)
        inputs |= _on(name, {**table.measures, **({PROBE: table.probe} if table.probe else {})})
    return Wiring(tables, outputs, inputs, warnings)


def refuse_shared_addresses(campaign: Campaign) -> None:
    owners: dict[str, str] = {}
    for name, table in campaign.devices.items():
        if table.address and owners.setdefault(table.address, name) != name:
            raise fault(
                ("devices", name, "address"),
                f'"{owners[table.address]}" has this address too. Give each instrument one table, '
                "with all of its channels.",
            )


def lend_probe(campaign: Campaign) -> Campaign:
    """Give an emulated rig a probe if it has none: a sensor's spare channel, or else its twin."""
    if any(table.probe for table in campaign.devices.values()):
        return campaign
    name, table = next(item for item in campaign.devices.items() if item[1].measures)
    used = list(table.measures.values())
    given = table.model_dump(exclude_unset=True)
    for channel in sorted({1, 2, 3, 4} - {wire.channel for wire in used}):
        spare = given | {"probe": {"channel": channel, "scale": used[0].scale}}
        context = device_context(
            name, DeviceSection.model_validate(spare), VirtualTime(), print, "emulated"
        )
        with suppress(InputError):  # the driver refuses a channel that it lacks
            load_driver(name, table.driver)(context)
            return _with_device(campaign, name, spare)
    twin = given | {"actuates": {}, "measures": {}, "probe": used[0]}
    return _with_device(campaign, f"{name} (probe)", twin)


def _with_device(campaign: Campaign, name: str, table: Mapping[str, object]) -> Campaign:
    return campaign.with_settings({"devices": {**campaign.devices, name: table}})


def _on(device: str, channels: Mapping[str, Channel]) -> dict[str, Wire]:
    return {node: Wire(device, wire.channel, wire.scale) for node, wire in channels.items()}


def _wires(campaign: Campaign, role: str) -> dict[str, Wire]:
    wires: dict[str, Wire] = {}
    for name, table in campaign.devices.items():
        users: dict[int, str] = {}
        probe = table.probe if role == "measures" else None
        for node, wire in _on(name, getattr(table, role)).items():
            key = ("devices", name, role, node)
            if node in wires:
                raise fault(key, f'"{wires[node].device}" {role} this node too. Keep one of them.')
            if wire.channel in users:
                message = f"channel {wire.channel} belongs to {users[wire.channel]}. Use another."
                raise fault(key, message)
            if probe and probe.channel == wire.channel and probe.scale != wire.scale:
                raise fault(key, "the probe shares this channel, so give both the same `scale`.")
            wires[node], users[wire.channel] = wire, f'node "{node}"'
    return wires


def _used_tables(campaign: Campaign, probe: bool) -> dict[str, DeviceSection]:
    probes = [name for name, table in campaign.devices.items() if table.probe]
    if probe and not probes:
        raise fault(
            "devices",
            "no device has a probe. Add `probe = CHANNEL` to a sensor's table, for a spare input, "
            "or a sensor's own, that you can clip onto each node. Without one, run labnet "
            "calibrate with --skip sensors --skip nodes, and type what you know with --assume.",
        )
    if len(probes) > 1:
        raise fault(("devices", probes[1], "probe"), f'"{probes[0]}" has the probe. Keep only one.')
    tables = {}
    for name, table in campaign.devices.items():
        measures = {n: wire for n, wire in table.measures.items() if n in campaign.model.measured}
        used = table.model_copy(update={"measures": measures} | ({} if probe else {"probe": None}))
        if used.actuates or used.measures or used.probe or campaign.reset.device == name:
            tables[name] = used
    return tables


def _simulated_table(campaign: Campaign, probe: bool) -> DeviceSection:
    """The backend drives every node, or only those that "simulated" devices name."""
    channels = {node: Channel(channel=n) for n, node in enumerate(campaign.model.nodes, 1)}
    driven = _wires(campaign, "actuates") if campaign.devices else campaign.excited
    return DeviceSection(
        driver=SIMULATED,
        actuates={node: channels[node] for node in driven},
        measures={node: channels[node] for node in campaign.model.measured},
        probe=Channel(channel=0) if probe else None,
    )
