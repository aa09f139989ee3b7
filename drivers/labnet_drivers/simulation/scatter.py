"""What differs by chance from one shot to the next, beside the sensors' white noise.

Each source has a random stream of its own, so adding one leaves the others as they were.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from labnet.campaign.hardware import SensorImperfections
from labnet.model.shot import Floats
from labnet_drivers.simulation.plant import Plant

_DOSE, _RESET, _TIMING, _PROCESS, _SENSOR = range(1, 6)


class Scatter:
    """The luck of one shot, which begins at the time `start`."""

    def __init__(self, plant: Plant, seed: Sequence[int], start: float = 0.0) -> None:
        self._plant, self._start = plant, start
        self._stream = cache(lambda *source: np.random.default_rng([*seed, *source]))
        self.residues = self._by_node(_RESET, [flaw.reset for flaw in plant.flaws])
        self.delays = self._by_node(_TIMING, [flaw.timing for flaw in plant.flaws])
        self.is_shaken = any(flaw.process for flaw in plant.flaws)
        self._rates: list[Floats] = []
        self._sensors: dict[tuple[int, bool], _SensorNoise] = {}

    def dose(self, node: int) -> float:
        """The factor on the node's next pulse or level."""
        size = self._plant.flaws[node].dose
        return 1 + self._stream(_DOSE, node).normal(0.0, size) if size else 1.0

    def shaking(self, start: float, end: float) -> Iterator[tuple[float, Floats]]:
        """The process noise from `start` to `end`: when each stretch ends, and its added rates.

        A rate that is constant over each short step adds up to a random walk.
        """
        step = self._plant.noise_step
        sizes = [flaw.process / math.sqrt(step) for flaw in self._plant.flaws]
        if start < self._start:
            yield min(self._start, end), np.zeros(len(sizes))
        first, last = (math.floor((time - self._start) / step) for time in (start, end))
        for count in range(max(first, 0), last + 1):
            while len(self._rates) <= count:
                self._rates.append(self._by_node(_PROCESS, sizes))
            yield end if count == last else self._start + (count + 1) * step, self._rates[count]

    def at_sensor(
        self,
        node: str | None,
        sensor: SensorImperfections,
        times: Floats,
        signal: Floats,
        aperture: float,
    ) -> Floats | float:
        """What is added to these readings."""
        if not (sensor.proportional or sensor.correlated or sensor.wander or sensor.hum):
            return 0.0
        key = 0 if node is None else self._plant.position[node] + 1
        which = key, sensor is self._plant.simulation.probe
        if which not in self._sensors:
            self._sensors[which] = _SensorNoise(sensor, self._stream(_SENSOR, *which))
        return self._sensors[which].at(times - self._start, signal, aperture)

    def _by_node(self, source: int, sizes: Sequence[float]) -> Floats:
        return self._stream(source).normal(0.0, sizes) if any(sizes) else np.zeros(len(sizes))


class _SensorNoise:
    def __init__(self, sensor: SensorImperfections, random: np.random.Generator) -> None:
        self._sensor, self._random = sensor, random
        self._offset = random.normal(0.0, sensor.wander)
        self._phase = random.uniform(0.0, 2 * math.pi)
        self._last = (-math.inf, 0.0)  # the correlated part, since readings may come one by one

    def at(self, times: Floats, signal: Floats, aperture: float) -> Floats:
        sensor = self._sensor
        shares, fresh = self._random.standard_normal((len(times), 2)).T
        hum = sensor.hum * np.sinc(sensor.hum_frequency * aperture)
        noise = self._offset + sensor.proportional * signal * shares
        noise += hum * np.sin(2 * math.pi * sensor.hum_frequency * times + self._phase)
        for sample in range(len(times) if sensor.correlated else 0):
            (before, value), time = self._last, float(times[sample])
            kept = math.exp(-abs(time - before) / sensor.correlation_time)
            value = kept * value + sensor.correlated * math.sqrt(1 - kept**2) * fresh[sample]
            noise[sample] += value
            self._last = time, value
        return noise
