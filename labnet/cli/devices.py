"""`labnet devices`."""

from typing import Annotated

import typer

from labnet.cli.options import JsonOption


def devices(
    network: Annotated[
        bool, typer.Option("--network", help="Also broadcast on the local network for instruments.")
    ] = False,
    vendor: Annotated[
        bool, typer.Option("--vendor", help="Ask the vendor's VISA library, which adds GPIB.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """List this computer's serial ports, instruments and drivers, without writing to any."""
    from dataclasses import asdict

    from labnet.cli.output import print_json, say
    from labnet.rig.registry import driver_names
    from labnet_drivers.transports.discovery import discover

    inventory = discover(network=network, vendor=vendor)
    if as_json:
        print_json(asdict(inventory) | {"drivers": driver_names()})
        return
    for title, entries in (
        ("Serial ports", inventory.ports),
        ("Instruments", inventory.instruments),
    ):
        say(f"{title}:" if entries else f"{title}: none found")
        for entry in entries:
            hint = f'(perhaps driver = "{entry.driver}")' if entry.driver else ""
            say("  " + "  ".join(filter(None, (entry.address, entry.description, hint))))
    for note in inventory.notes:
        say(f"  {note}")
    if not network:
        say("  The network was not searched. Add --network for that.")
    say(f"Drivers: {', '.join(driver_names())}")
