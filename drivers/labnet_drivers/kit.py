"""Everything that a driver's author needs, in one place. See docs/add-a-driver.md."""

from labnet.campaign.section import Section
from labnet.errors import InputError, RigError, WireFault
from labnet.model.shot import HeldInput, Pulse, Range, Trace
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import (
    Actuator,
    Cautious,
    Clock,
    Device,
    DeviceContext,
    Drive,
    Follower,
    Reset,
    Sampling,
    Sensor,
    TriggerPort,
    Watched,
    WaveformLimits,
    WaveformPlayer,
)
from labnet_drivers.contract import check_driver
from labnet_drivers.options import read_options
from labnet_drivers.transports.scpi import ScpiInstrument
from labnet_drivers.transports.serial_line import SerialLine

__all__ = [
    "Actuator",
    "Cautious",
    "Clock",
    "Description",
    "Device",
    "DeviceContext",
    "Drive",
    "Follower",
    "HeldInput",
    "InputError",
    "Pulse",
    "Range",
    "Reset",
    "RigError",
    "Sampling",
    "ScpiInstrument",
    "Section",
    "Sensor",
    "SerialLine",
    "Terminals",
    "Trace",
    "TriggerPort",
    "Watched",
    "WaveformLimits",
    "WaveformPlayer",
    "WireFault",
    "about",
    "check_driver",
    "read_options",
]
