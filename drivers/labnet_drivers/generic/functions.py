"""A driver made of a script's own functions."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from labnet.campaign.keys import fault
from labnet.errors import InputError, Interrupted, RigError, WireFault
from labnet.rig.description import Description, Terminals
from labnet.rig.protocols import DeviceContext
from labnet.rig.registry import register
from labnet_drivers.generic.stand_in import stand_in
from labnet_drivers.generic.timed import Instrument, TimedDevice, TimedOptions, as_number
from labnet_drivers.options import read_options


def define_driver(
    name: str,
    *,
    set: Callable[[int, float], object] | None = None,
    read: Callable[[int], float] | None = None,
    reset: Callable[[], object] | None = None,
    watchdog: Callable[[int], object] | None = None,
) -> None:
    """Make `driver = name` mean these functions, in this process. The computer does the timing.

    `set(channel, value)` should return once the output has changed, and `read(channel)` returns a
    number. `reset()` returns every node to zero. `watchdog(seconds)` has the instrument zero itself
    after so long, or with 0 calls that off. An emulated run calls none of them.
    """
    functions = {"set": set, "read": read, "reset": reset, "watchdog": watchdog}
    given = {key: function for key, function in functions.items() if function is not None}
    if not (given and all(map(callable, given.values()))):
        raise InputError("Give define_driver functions, as in set=set_volts, read=read_volts.")

    class Defined(TimedDevice):
        description = Description(
            "A script's own functions, timed by the computer",
            TimedOptions,
            outputs=Terminals(None, "Whatever set() sets", unit="") if set else None,
            inputs=Terminals(None, "Whatever read() reads", unit="") if read else None,
            reset="reset()" if reset else "",
        )

        def __init__(self, context: DeviceContext) -> None:
            options = read_options(context, TimedOptions)
            roles = (("actuates", context.outputs, "set"), ("measures", context.inputs, "read"))
            for role, channels, needed in roles:
                if channels and needed not in given:
                    message = f'the driver "{name}" has no `{needed}`. Give define_driver one.'
                    raise fault(("devices", context.name, role), message)
            instrument: Instrument = _Functions(name, given, context.outputs)
            if context.emulated:
                instrument = stand_in(context, resets=bool(reset), guarded=bool(watchdog))
            super().__init__(context, options, instrument)

    register(name, Defined, emulator="stand-in")


class _Functions:
    """Implements `Instrument`."""

    messages = 2  # the call and its return

    def __init__(
        self, name: str, functions: dict[str, Callable[..., Any]], outputs: tuple[int, ...]
    ) -> None:
        self._name, self._functions, self._outputs = name, functions, outputs
        self.resets, self.guarded = "reset" in functions, "watchdog" in functions

    def open(self) -> str:
        self.hush()
        return f"the functions of {self._name}"

    def set_up(self) -> None:
        """The script has done that."""

    def set(self, channel: int, level: float) -> float:
        self._call("set", channel, level)
        return level

    def read(self, channel: int) -> float:
        value = self._call("read", channel)
        if (number := as_number(value)) is None:
            raise RigError(
                f"read({channel}) returned {value!r:.80}, which is not a number. Correct it."
            )
        return number

    def hush(self) -> None:
        for channel in self._outputs:
            with suppress(Exception):
                self.set(channel, 0.0)

    def hold_reset(self, held: bool) -> None:
        if held:
            self._call("reset")

    def guard(self, seconds: int) -> None:
        self._call("watchdog", seconds)

    def close(self) -> None:
        """The connection is the script's."""

    def _call(self, function: str, *arguments: float) -> Any:
        try:
            return self._functions[function](*arguments)
        except Interrupted:
            raise
        except Exception as error:
            call = f"{function}({', '.join(f'{number:g}' for number in arguments)})"
            kind = WireFault if isinstance(error, OSError | WireFault) else RigError
            raise kind(f"{call} raised {error!r}. Check that function.") from error
