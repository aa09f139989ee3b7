"""The plant as the instruments see it: channels in volts and millilitres, and a reset line."""

from collections.abc import Sequence

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.hardware import SensorImperfections
from labnet.errors import RigError
from labnet.model.shot import Floats
from labnet_drivers.simulation.motion import Motion
from labnet_drivers.simulation.plant import Plant
from labnet_drivers.simulation.scatter import Scatter

OVERLOAD = 1e9  # volts from a saturated sensor: past every instrument's range, so each flags it


class Circuit:
    def __init__(self, campaign: Campaign) -> None:
        self._plant = Plant(campaign)
        self._motion = Motion(self._plant)
        self._driven = {
            (name, wire.channel): (self._plant.position[node], wire.scale)
            for name, device in campaign.devices.items()
            for node, wire in device.actuates.items()
        }
        self._probe: tuple[str, int] | None = None
        self._taps: dict[tuple[str, int], tuple[str | None, float, SensorImperfections]] = {}
        for name, device in campaign.devices.items():
            for node, wire in device.measures.items():
                self._taps[name, wire.channel] = (node, wire.scale, self._plant.sensor(node))
            if probe := device.probe:
                self._probe = (name, probe.channel)
                # A sensor whose own lead is the probe keeps its imperfections.
                self._taps.setdefault(
                    self._probe, (None, probe.scale, self._plant.simulation.probe)
                )
        self.levels = dict.fromkeys(self._driven, 0.0)
        self._areas: dict[tuple[str, int], float] = {}
        self._changed = 0.0
        self.failure: RigError | None = None  # until it is taken, every input is overloaded
        self.probed: str | None = None
        self.random = np.random.default_rng(campaign.seed)
        self._seed, self._resets = campaign.seed, 0
        self.begin_shot([campaign.seed], 0.0)

    def begin_shot(self, seed: Sequence[int], time: float) -> None:
        self._motion.scatter = Scatter(self._plant, seed, time)

    def begin_unannounced_shot(self, time: float) -> None:
        """For a host in another process, whose shots show only by their resets."""
        self._resets += 1
        self.begin_shot([self._seed, self._resets], time)

    def output(self, device: str, channel: int, level: float, time: float) -> None:
        if self.levels.get((device, channel), 0.0) == level:
            return
        self._areas, self._changed = self.areas(time), time
        self.levels[device, channel] = level
        inputs = np.zeros(len(self._plant.nodes))
        for output, (position, scale) in self._driven.items():
            inputs[position] += scale * self.levels[output]
        self._motion.drive(time, inputs)

    def areas(self, time: float) -> dict[tuple[str, int], float]:
        """All that each output has delivered so far, in V s or mL."""
        return {
            output: self._areas.get(output, 0.0) + level * (time - self._changed)
            for output, level in self.levels.items()
        }

    def read(self, device: str, channel: int, times: Floats, aperture: float) -> Floats:
        try:
            if self.failure is None:
                return self._volts(device, channel, times, aperture)
        except RigError as error:  # the instrument must live on, to be made safe
            self.failure = error
        return np.full(len(times), OVERLOAD)

    def _volts(self, device: str, channel: int, times: Floats, aperture: float) -> Floats:
        if (device, channel) not in self._taps:
            return np.zeros(len(times))
        node, scale, sensor = self._taps[device, channel]
        if (device, channel) == self._probe:
            node = self.probed or node
        values, clipped = self._motion.read(node, sensor, times, self.random, aperture)
        volts = values / scale
        volts[clipped] = np.copysign(OVERLOAD, volts[clipped])
        return volts

    def hold_reset(self, held: bool, time: float) -> None:
        self._motion.hold(time, held)

    def states(self, time: float) -> dict[str, float]:
        state = self._motion.states(np.array([time]))[0]
        return dict(zip(self._plant.nodes, state.tolist(), strict=True))
