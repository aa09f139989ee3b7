"""From a campaign's tables to drivers: simulated, emulated or real. Nothing is connected yet."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Literal

from labnet.acquisition.clock import RigClock, VirtualTime
from labnet.acquisition.protocols import Simulator
from labnet.acquisition.registry import device_context, load_bench, load_driver
from labnet.acquisition.reset import ADAPTER, choose_reset, rts_adapter
from labnet.acquisition.rig_wiring import (
    SIMULATED,
    Wiring,
    is_simulated,
    lend_probe,
    plan_wiring,
    refuse_shared_addresses,
)
from labnet.campaign import Campaign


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

    def build(addresses: dict[str, str]) -> dict[str, Any]:
        return {
            name: load_driver(name, table.driver)(
                device_context(name, table, clock, log, addresses.get(name))
            )
            for name, table in wiring.tables.items()
        }

    if bench:
        build(dict.fromkeys(wiring.tables, "emulated"))  # a bad option is the driver's to explain
        stack.enter_context(bench)
    drivers = build(bench.addresses if bench else {})
    reset = choose_reset(campaign.reset, drivers)
    if reset[1] == ADAPTER:
        drivers[ADAPTER] = rts_adapter(campaign.reset, clock, log, bench and bench.rts_address)
    return Parts("emulated" if bench else "real", wiring, drivers, reset, clock, bench)
