"""A released import path. New drivers import from `labnet_drivers.kit`."""

from labnet.rig.protocols import (
    Actuator,
    Clock,
    Device,
    DeviceContext,
    Drive,
    Follower,
    Reset,
    Sampling,
    Sensor,
    Simulator,
    TriggerPort,
    Watched,
)

__all__ = [
    "Actuator",
    "Clock",
    "Device",
    "DeviceContext",
    "Drive",
    "Follower",
    "Reset",
    "Sampling",
    "Sensor",
    "Simulator",
    "TriggerPort",
    "Watched",
]
