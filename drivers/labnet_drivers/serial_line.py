"""A released import path. New drivers import from `labnet_drivers.kit`."""

from labnet_drivers.transports.serial_line import SerialLine

__all__ = ["SerialLine"]
