"""A reset by the RTS line of a serial adapter."""

from typing import Annotated

from labnet.campaign.section import Positive, Section
from labnet.errors import InputError, RigError, WireFault
from labnet.rig.description import Description, about
from labnet.rig.protocols import DeviceContext
from labnet_drivers.options import read_options
from labnet_drivers.transports.serial_line import SerialLine


class RtsOptions(Section):
    hold: Annotated[Positive, about("How long to reset", "s")] = 0.05
    invert: Annotated[bool, about("Reset by releasing RTS")] = False


class RtsReset:
    """Asserts RTS for a while. No byte is ever written."""

    description = Description(
        "A serial adapter whose RTS line resets the network", RtsOptions, "COM4", reset="RTS"
    )

    def __init__(self, context: DeviceContext) -> None:
        self._context = context
        self._options = read_options(context, RtsOptions)
        self._line = SerialLine(context, 9600, rts=self._options.invert)
        if context.address.strip().lower().startswith("socket://"):
            raise InputError(
                "A socket:// address carries no RTS line, so nothing would be reset. Give a "
                "serial port or an rfc2217:// address.",
                key="reset.address",
            )

    def connect(self) -> str:
        self._line.open()
        try:
            self._hold(False)
        except WireFault as error:
            self.close()
            raise RigError(
                f"{self._context.address} has no RTS line. Use an adapter that has one, or "
                "another reset method."
            ) from error
        return "RTS line"

    def reset(self) -> None:
        self._hold(True)
        try:
            self._context.clock.sleep(self._options.hold)
        finally:
            self._hold(False)

    def close(self) -> None:
        self._line.close()

    def _hold(self, held: bool) -> None:
        self._line.set_rts(held != self._options.invert)
