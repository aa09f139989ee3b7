"""One firing: arm, start, gather the samples, and put every device on one time axis."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from labnet.errors import RigError, WireFault
from labnet.model.shot import HeldInput, Pulse, Range, Trace
from labnet.rig.clock import RigClock
from labnet.rig.devices import Devices
from labnet.rig.driven.guard import Guard
from labnet.rig.protocols import Drive, Follower, Sampling, TriggerPort
from labnet.rig.reach import scaled
from labnet.rig.wiring import Wire, Wiring

OnSamples = Callable[[Mapping[str, Trace]], None]
Command = Drive | Mapping[int, HeldInput]  # for one actuator: a drive, or waveforms by channel
_DIGITS = 12  # times are kept to a picosecond, so that rounding puts no first sample before 0


class Fired(NamedTuple):
    """What each node received and read."""

    pulses: dict[str, Pulse]  # from drives
    played: dict[str, HeldInput]  # from waveforms
    traces: dict[str, Trace]


class Firing:
    def __init__(self, devices: Devices, wiring: Wiring, clock: RigClock) -> None:
        self._devices, self._wiring, self._clock = devices, wiring, clock
        ports = {
            name: devices.drivers[name].trigger
            if wiring.tables[name].trigger == "wire"
            else TriggerPort.NONE
            for name in (*devices.actuators, *devices.sensors)
        }
        self._leader = next((n for n in devices.actuators if TriggerPort.SENDS in ports[n]), None)
        self._wired = [
            name
            for name, port in ports.items()
            if self._leader not in (None, name) and TriggerPort.FOLLOWS in port
        ]
        self._followers = [n for n in self._wired if isinstance(devices.drivers[n], Follower)]
        # Sensors start after the actuators, so that the first sample follows every pulse.
        self.started = sorted(
            (name for name in ports if name not in self._wired),
            key=lambda name: (name not in devices.actuators, name == self._leader),
        )

    def read_now(self) -> dict[str, float]:
        readings = {}
        for name, sensor in self._devices.sensors.items():
            with self._devices.using(name):
                values = sensor.read_now()
                for node, wire in _of(name, self._wiring.inputs).items():
                    readings[node] = wire.scale * values[wire.channel]
        return readings

    def fire(
        self,
        commands: Mapping[str, Command],
        sampling: Sampling,
        spans: Mapping[str, Range | None],
        lead: float,
        on_samples: OnSamples | None,
        guard: Guard | None = None,
    ) -> Fired:
        """t = 0 is `lead` after the last actuator starts. A guard may end the waveforms early."""
        devices = self._devices
        self.arm_sensors(sampling, spans)
        players = [name for name in devices.actuators if not isinstance(commands[name], Drive)]
        for name in devices.actuators:
            driver = devices.drivers[name]
            arm = driver.arm_waveforms if name in players else driver.arm_drive
            with devices.using(name):
                arm(commands[name], wired=name in self._wired)
        for name in self._followers:
            with devices.using(name):
                if not devices.drivers[name].awaits_trigger():
                    raise WireFault(
                        "It started before the shot was fired. Check the trigger cable for noise."
                    )
        self._clock.sleep(0)  # the last moment to heed a stop
        starts: dict[str, float] = {}
        for position, name in enumerate(self.started):
            # A pulse that has begun must end on time, even if the next device is silent.
            unfired = (*self.started[position:], *self._wired)
            with devices.using(name), self._clock.feeding(partial(devices.keep_alive, unfired)):
                starts[name] = devices.drivers[name].fire()
        if self._leader:
            starts |= dict.fromkeys(self._wired, starts[self._leader])
        last = max(starts[name] for name in devices.actuators or devices.sensors)
        shifts = {name: (start - last) - lead for name, start in starts.items()}
        with self._clock.feeding(devices.keep_alive):
            traces = self._gather(shifts, on_samples, guard, players)
            fired = Fired(self._delivered(shifts, players), self._played(shifts, players), traces)
        for name in devices.sensors if guard and guard.reason else ():
            with devices.using(name):
                devices.sensors[name].abort()
        return fired

    def arm_sensors(self, sampling: Sampling, spans: Mapping[str, Range | None]) -> None:
        for name, sensor in self._devices.sensors.items():
            expected = {
                wire.channel: (span := spans[node]) and scaled(span, 1 / wire.scale)
                for node, wire in _of(name, self._wiring.inputs).items()
            }
            with self._devices.using(name):
                sensor.arm_sampling(replace(sampling, spans=expected), wired=name in self._wired)

    def _gather(
        self,
        shifts: Mapping[str, float],
        on_samples: OnSamples | None,
        guard: Guard | None,
        players: Sequence[str],
    ) -> dict[str, Trace]:
        parts: dict[str, list[Trace]] = {node: [] for node in self._wiring.inputs}
        streams = {}
        for name, sensor in self._devices.sensors.items():
            with self._devices.using(name):
                streams[name] = iter(sensor.samples())
        reached = dict.fromkeys(streams, -math.inf)
        cut = math.inf
        # After a cut, it waits only for a sensor that has yet to give its first sample.
        while streams and not (cut < math.inf and all(parts.values())):
            name = min(streams, key=reached.__getitem__)  # so that no buffer fills up
            wires = _of(name, self._wiring.inputs)
            with self._devices.using(name):
                part = next(streams[name], None)
                if part is None:
                    del streams[name]
                    _require_samples(wires, parts)
                    continue
                for node, wire in wires.items():
                    if (trace := part.get(wire.channel)) and len(trace.times):
                        parts[node].append(_converted(trace, wire.scale, shifts[name]))
                        reached[name] = parts[node][-1].times[-1]
                        if guard:
                            guard(node, parts[node][-1])
            if guard and guard.reason and cut == math.inf:
                cut = reached[name]
                for player in players:
                    with self._devices.using(player):
                        self._devices.drivers[player].cut_short()
            if on_samples:
                parts = {node: [_joined(some)] if some else [] for node, some in parts.items()}
                on_samples({node: some[0] for node, some in parts.items() if some})
        # The computer may have timed the cut, so what came later is not known well enough.
        return {node: _until(_joined(some), cut) for node, some in parts.items()}

    def _played(self, shifts: Mapping[str, float], players: Sequence[str]) -> dict[str, HeldInput]:
        inputs = {}
        for name in players:
            with self._devices.using(name):
                played = self._devices.drivers[name].played()
            for node, wire in _of(name, self._wiring.outputs).items():
                if (held := played.get(wire.channel)) and len(held.times) > 1:
                    times = np.round(held.times + shifts[name], _DIGITS) + 0.0
                    inputs[node] = HeldInput(times, held.levels * wire.scale + 0.0, held.jitter)
        return inputs

    def _delivered(self, shifts: Mapping[str, float], players: Sequence[str]) -> dict[str, Pulse]:
        pulses = {}
        for name, actuator in self._devices.actuators.items():
            if name in players:
                continue
            with self._devices.using(name):
                delivered = actuator.delivered()
            for node, wire in _of(name, self._wiring.outputs).items():
                if (pulse := delivered.get(wire.channel)) and pulse.area:
                    area, start = pulse.area * wire.scale, pulse.start + shifts[name]
                    pulses[node] = Pulse(*map(float, (area, start, pulse.width, pulse.jitter)))
        return pulses


def _of(device: str, wires: Mapping[str, Wire]) -> dict[str, Wire]:
    return {node: wire for node, wire in wires.items() if wire.device == device}


def _require_samples(wires: Mapping[str, Wire], parts: Mapping[str, list[Trace]]) -> None:
    for node, wire in wires.items():
        if not parts[node]:
            raise RigError(f"it returned no samples of channel {wire.channel}. Check its driver.")


def _converted(trace: Trace, scale: float, shift: float) -> Trace:
    times, values = np.asarray(trace.times, dtype=float), np.asarray(trace.values, dtype=float)
    if times.shape != values.shape:
        raise RigError(f"it returned {len(values)} values at {len(times)} times. Check its driver.")
    if shift:
        times = np.round(times + shift, _DIGITS) + 0.0
    flags = {why: np.asarray(at, dtype=np.intp) for why, at in trace.flags.items() if len(at)}
    return Trace(times, values * scale, trace.aperture, flags, jitter=float(trace.jitter))


def _until(trace: Trace, end: float) -> Trace:
    count = max(int(np.searchsorted(trace.times, end, side="right")), 1)
    if count == len(trace.times):
        return trace
    flags = {why: at[at < count] for why, at in trace.flags.items() if at[0] < count}
    return replace(trace, times=trace.times[:count], values=trace.values[:count], flags=flags)


def _joined(parts: Sequence[Trace]) -> Trace:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(len(part.times) for part in parts)])
    return Trace(
        np.concatenate([part.times for part in parts]),
        np.concatenate([part.values for part in parts]),
        parts[0].aperture,
        {
            why: np.concatenate(
                [part.flags[why] + starts[n] for n, part in enumerate(parts) if why in part.flags]
            )
            for why in dict.fromkeys(why for part in parts for why in part.flags)
        },
        jitter=math.sqrt(np.average([part.jitter**2 for part in parts], weights=np.diff(starts))),
    )
