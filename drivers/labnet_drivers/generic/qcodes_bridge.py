"""An instrument through QCoDeS's driver for it."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from labnet.rig.description import Description, Terminals
from labnet_drivers.generic.bridge import Bridge, BridgedDevice, BridgeOptions, Parameter

_NUMBERS = itertools.count(1)  # QCoDeS wants each instrument in a process named apart
_QUEUE = 32  # more errors than an instrument keeps


class _Qcodes(Bridge):
    library, package = "qcodes", "qcodes.instrument_drivers"

    def _is_instrument(self, found: type) -> bool:
        """Not its other instruments, some of which load a library from the path they are given."""
        from qcodes.instrument import VisaInstrument

        return issubclass(found, VisaInstrument)

    def _build(self, address: str, visa_library: str) -> Any:
        base: Any = self._class
        opened: list[Any] = []

        def device_clear(instrument: Any) -> None:
            """QCoDeS calls this on opening, before the driver's own first question."""
            if instrument.visa_handle.resource_class != "SOCKET":  # where it can spin for good
                base.device_clear(instrument)

        def set_terminator(instrument: Any, terminator: str | None) -> None:
            base.set_terminator(instrument, terminator)
            if not opened:
                opened.append(instrument.visa_handle)
                self._adopt(instrument.visa_handle)

        changes = {
            "device_clear": device_clear,
            "set_terminator": set_terminator,
            "connect_message": lambda *_, **__: None,
            "default_timeout": self._options.timeout or base.default_timeout,
        }
        watched = type(base)(base.__name__, (base,), changes)
        try:
            return watched(f"labnet{next(_NUMBERS)}", address, visalib=visa_library)
        except BaseException:
            for resource in opened:
                with suppress(Exception):
                    resource.close()
            raise

    def _members(self, owner: Any) -> Mapping[str, Any]:
        from qcodes.instrument import InstrumentBase

        members = {
            name: child
            for name, child in owner.submodules.items()
            if isinstance(child, InstrumentBase)
        }
        for name, found in owner.parameters.items():
            # One with no command to get it only remembers what it was set to.
            asks = (
                found.gettable and getattr(found.get_raw, "__name__", "") != "_get_manual_parameter"
            )
            members[name] = Parameter(
                found.get if asks else None, found.set if found.settable else None
            )
        return members

    def _identity(self) -> str:
        found = self._instrument.IDN.get()
        if self._tap.sent and self._tap.reply is None:  # QCoDeS swallows the failure
            raise TimeoutError("it does not say who it is")
        if not found.get("vendor"):
            return f"QCoDeS's {self._class.__name__}"
        return " ".join(str(found[key]) for key in ("vendor", "model", "serial") if found.get(key))

    def _errors(self) -> list[str]:
        errors: list[str] = []
        while hasattr(self._class, "flush_error_queue") and len(errors) < _QUEUE:
            code, text = self._instrument.error()
            if not code:
                break
            errors.append(f"{code} {text}")
        return errors

    def _release(self) -> None:
        self._instrument.close()


class QcodesDevice(BridgedDevice):
    bridge = _Qcodes
    description = Description(
        "An instrument that QCoDeS drives, timed by the computer",
        BridgeOptions,
        address="GPIB0::5::INSTR",
        outputs=Terminals(None, "The parameter that `set` names", unit=""),
        inputs=Terminals(None, "The parameter that `read` names", unit=""),
        reset="Whatever `reset` switches, if it is given",
        extra="qcodes",
    )
