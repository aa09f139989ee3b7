"""The instrument that takes the place of a library's or a script's, in a rehearsal."""

from collections.abc import Mapping
from typing import Any

from labnet.rig.protocols import DeviceContext
from labnet_drivers.generic.scpi import LineInstrument, ScpiOptions


def stand_in_options(given: Mapping[str, Any], *, resets: bool, guarded: bool) -> ScpiOptions:
    """`given` is the table of the device that it replaces."""
    return ScpiOptions(
        write="LABNET:OUT{channel} {value}",
        read="LABNET:IN{channel}?",
        reset=("LABNET:RESET ON",) * resets,
        release=("LABNET:RESET OFF",) * resets,
        watchdog=("LABNET:WATCHDOG {seconds}",) * guarded,
        watchdog_off=("LABNET:WATCHDOG OFF",) * guarded,
        **{
            key: given[key]
            for key in ("range", "input_range", "aperture", "dead_time")
            if key in given
        },
    )


def stand_in(context: DeviceContext, *, resets: bool, guarded: bool) -> LineInstrument:
    options = stand_in_options(context.options, resets=resets, guarded=guarded)
    return LineInstrument(context, options)
