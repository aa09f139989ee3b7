"""`labnet devices`."""

from typing import TYPE_CHECKING, Annotated

import typer

from labnet.cli.options import JsonOption

if TYPE_CHECKING:
    from labnet.rig.description import Description


def devices(
    driver: Annotated[
        str | None, typer.Argument(help="Show this driver's wiring and options instead.")
    ] = None,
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
    from labnet.rig.registry import describe, driver_names
    from labnet_drivers.transports.discovery import discover

    if driver is not None:
        description = describe(driver)
        if as_json:
            print_json({"driver": driver, "description": description and description.to_dict()})
        elif description:
            say("\n".join(_lines(description)))
        else:
            say(f'The driver "{driver}" does not describe itself. See its own manual.')
        return
    inventory = discover(network=network, vendor=vendor or None)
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
    say("  `labnet devices DRIVER` shows a driver's wiring and options.")


def _lines(description: "Description") -> list[str]:
    from labnet.campaign.section import shown

    lines = [description.title]
    if description.extra:
        lines.append(f'Needs: pip install "labnet-hil[{description.extra}]"')
    if description.address:
        lines.append(f"Address: such as {description.address}")
    for role, ends in (("Outputs", description.outputs), ("Inputs", description.inputs)):
        if ends:
            numbers = f"channel {', '.join(map(str, ends.channels))}" if ends.channels else ""
            facts = "; ".join(filter(None, (numbers, ends.unit)))
            lines.append(f"{role}: {ends.where}" + f" ({facts})" * bool(facts))
    lines += [f"Trigger: {description.trigger or 'none'}", f"Reset: {description.reset or 'none'}"]
    lines.append("Options:" if description.options else "Options: none")
    for option in description.options:
        facts = "; ".join(
            fact
            for fact, applies in (
                ("required", option.required),
                (option.unit, option.unit),
                (" or ".join(map(shown, option.choices)), option.choices),
                (f"default {shown(option.default)}", option.default not in (None, [], {})),
                (f"such as {option.example}", option.example),
            )
            if applies
        )
        lines.append(f"  {option.key}: {option.meaning}".rstrip(": ") + f" ({facts})" * bool(facts))
    return lines
