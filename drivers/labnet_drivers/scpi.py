"""A released import path. New drivers import from `labnet_drivers.kit`."""

from labnet_drivers.transports.scpi import NO_TRIGGER, TRIGGER_PATIENCE, ScpiInstrument, Settings

__all__ = ["NO_TRIGGER", "TRIGGER_PATIENCE", "ScpiInstrument", "Settings"]
