"""Drivers. To write one, import from `labnet_drivers.kit`."""
