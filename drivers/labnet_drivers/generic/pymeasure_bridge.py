"""An instrument through PyMeasure's driver for it. Its parameters are the driver's properties."""

import inspect
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

from labnet.rig.description import Description, Terminals
from labnet_drivers.generic.bridge import Bridge, BridgedDevice, BridgeOptions, Parameter


class _PyMeasure(Bridge):
    library, package = "pymeasure", "pymeasure.instruments"

    def check_offline(self) -> None:
        from pymeasure.adapters import Adapter

        nowhere = Adapter()  # which refuses to read
        nowhere.write = lambda *_, **__: None
        try:
            instrument = self._construct(nowhere)
        except Exception:  # the driver needs answers to build itself
            return
        self._look_up(instrument)

    def _is_instrument(self, found: type) -> bool:
        from pymeasure.instruments import Instrument

        return issubclass(found, Instrument)

    def _build(self, address: str, visa_library: str) -> Any:
        instrument = self._construct(address, visa_library=visa_library)
        self._adopt(instrument.adapter.connection)
        return instrument

    def _construct(self, adapter: object, **keywords: str) -> Any:
        with warnings.catch_warnings():  # meant for the driver's authors
            warnings.simplefilter("ignore", FutureWarning)
            return self._class(adapter, **keywords)

    def _members(self, owner: Any) -> Mapping[str, Any]:
        from pymeasure.instruments.common_base import CommonBase

        members = {
            name: child
            for name, child in vars(owner).items()
            if isinstance(child, CommonBase) and name != "parent"
        }
        for name, found in inspect.getmembers(type(owner), lambda it: isinstance(it, property)):
            members[name] = Parameter(
                partial(getattr, owner, name) if _works(found.fget, "get_command") else None,
                partial(setattr, owner, name) if _works(found.fset, "set_command") else None,
            )
        return {name: member for name, member in members.items() if not name.startswith("_")}

    def _identity(self) -> str:
        if self._speaks_scpi():
            return str(self._instrument.id)
        return f"PyMeasure's {self._class.__name__}"

    def _errors(self) -> list[str]:
        errors = self._instrument.check_errors() if self._speaks_scpi() else []
        return [" ".join(f"{x:g}" if isinstance(x, float) else x for x in e) for e in errors]

    def _speaks_scpi(self) -> bool:
        from pymeasure.instruments import SCPIMixin, SCPIUnknownMixin

        instrument = self._instrument
        return isinstance(instrument, SCPIMixin) and not isinstance(instrument, SCPIUnknownMixin)

    def _release(self) -> None:
        self._instrument.adapter.close()


class PyMeasureDevice(BridgedDevice):
    bridge = _PyMeasure
    description = Description(
        "An instrument that PyMeasure drives, timed by the computer",
        BridgeOptions,
        address="GPIB0::5::INSTR",
        outputs=Terminals(None, "The property that `set` names", unit=""),
        inputs=Terminals(None, "The property that `read` names", unit=""),
        reset="Whatever `reset` switches, if it is given",
        extra="pymeasure",
    )


def _works(accessor: Any, command: str) -> bool:
    """PyMeasure gives every property both accessors, and None for a command that it lacks."""
    if accessor is None:
        return False
    found = inspect.signature(accessor).parameters.get(command)
    return found is None or found.default is not None
