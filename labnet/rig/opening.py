"""From a campaign's tables to drivers: simulated, emulated or real. Nothing is connected yet."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

from labnet.campaign import Campaign
from labnet.campaign.hardware import DeviceSection
from labnet.campaign.keys import dotted
from labnet.rig.clock import RigClock, VirtualTime
from labnet.rig.protocols import Clock, Simulator
from labnet.rig.registry import device_context, load_bench, load_driver
from labnet.rig.reset import ADAPTER, choose_reset, rts_adapter
from labnet.rig.wiring import (
    SIMULATED,
    Wiring,
    is_simulated,
    lend_probe,
    own_plant,
    plan_wiring,
    refuse_shared_addresses,
)

_UNSERVED = "emulated"  # the address of a driver that is built only to check its table


@dataclass(frozen=True)
class Parts:
    kind: Literal["simulated", "emulated", "real"]
    wiring: Wiring
    drivers: dict[str, Any]
    reset: tuple[str, str | None]
    clock: RigClock
    simulator: Simulator | None


def assemble(
    campaign: Campaign,
    stack: ExitStack,
    cancel: threading.Event | None,
    log: Callable[[str], None],
    *,
    emulate: bool,
    probe: bool,
) -> Parts:
    """`stack` receives whatever must be closed after the devices."""
    realtime = bool(campaign.simulation and campaign.simulation.realtime)
    if name := own_plant(campaign):  # there is nothing left to emulate
        wiring, clock = plan_wiring(campaign, probe=probe), RigClock(cancel, VirtualTime())
        drivers = _build(wiring.tables, clock, log, {})
        return Parts("simulated", wiring, drivers, ("line", name), clock, drivers[name])
    wiring = plan_wiring(campaign, probe=probe and not emulate)
    if is_simulated(campaign) and not emulate:
        clock = RigClock(cancel, None if realtime else VirtualTime())
        context = device_context(SIMULATED, wiring.tables[SIMULATED], clock, log)
        device = load_driver(SIMULATED, SIMULATED)(replace(context, options={"campaign": campaign}))
        return Parts("simulated", wiring, {SIMULATED: device}, ("line", SIMULATED), clock, device)

    bench = None
    if emulate:
        if probe and campaign.devices:
            campaign = lend_probe(campaign)
            wiring = plan_wiring(campaign, probe=True)
        bench = load_bench()(campaign)
    else:
        refuse_shared_addresses(campaign)
    clock = RigClock(cancel, None if realtime else bench)

    if bench:
        _build(wiring.tables, clock, log, dict.fromkeys(wiring.tables, _UNSERVED))
        stack.enter_context(bench)  # only now: a bad option is the driver's to explain
    addresses = bench.addresses if bench else {}
    drivers = _build(wiring.tables, clock, log, addresses, virtual=emulate and not realtime)
    reset = choose_reset(campaign.reset, drivers)
    if reset[1] == ADAPTER:
        drivers[ADAPTER] = rts_adapter(campaign.reset, clock, log, bench and bench.rts_address)
    return Parts("emulated" if bench else "real", wiring, drivers, reset, clock, bench)


@contextmanager
def serve_bench(campaign: Campaign, *, pty: bool) -> Iterator[tuple[Any, dict[str, object]]]:
    """Emulators in real time, and the settings that point another process at them."""
    plan_wiring(campaign, probe=False)
    bench = load_bench()(campaign, realtime=True, pty=pty)
    drivers = _build(campaign.devices, bench, print, dict.fromkeys(campaign.devices, _UNSERVED))
    method, _ = choose_reset(campaign.reset, drivers)
    with bench:
        settings: dict[str, object] = {}
        for name, address in bench.addresses.items():
            keys = {"address": address, **getattr(bench.emulators[name], "served_with", {})}
            settings |= {dotted("devices", name, key): value for key, value in keys.items()}
        if method in ("rts", "prompt"):  # no operator can reach an emulated network
            settings |= {"reset.method": "rts", "reset.address": bench.adapter.address}
        yield bench, settings


def _build(
    tables: Mapping[str, DeviceSection],
    clock: Clock,
    log: Callable[[str], None],
    emulated_at: Mapping[str, str],
    *,
    virtual: bool = False,
) -> dict[str, Any]:
    return {
        name: load_driver(name, table.driver)(
            device_context(name, table, clock, log, emulated_at.get(name), virtual=virtual)
        )
        for name, table in tables.items()
    }
