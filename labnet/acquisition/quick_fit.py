"""Interim fits of a growing run, whose cost and memory are bounded however long it is."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.campaign.calibration_values import Measurement, SensorCalibration
from labnet.design.balanced.knowledge import with_scatter
from labnet.identification.fit import fit
from labnet.identification.noise_source import NoiseSource
from labnet.identification.result import Result
from labnet.model.shot import Floats, Shot
from labnet.model.thinning import condense
from labnet.simulate.forward import propagate
from labnet.storage.run import LostShot, Run

_MOST_SHOTS = 1000
_MOST_SAMPLES = 64  # in one trace; longer ones are averaged in blocks
_MOST_SENSITIVITIES = 4_000_000  # samples times unknowns
_OFFSET = 0.1  # of a sensor's range
_GOLDEN = (5**0.5 - 1) / 2


def warm_up(campaign: Campaign) -> None:
    """Compile the integrator, which would else hold up the interpreter in the middle of a shot."""
    network = campaign.model
    impulses = np.ones((1, len(network.nodes)))
    propagate(network, network.starting_values(), [0.0], impulses=impulses, tolerance=1e-2)


def head_start(run: Run, campaign: Campaign) -> tuple[Floats | None, list[NoiseSource]]:
    """The noise that the design last found, and for balanced shots its values too.

    Such shots magnify any error a thousandfold, so a fit that starts afresh may never find them.
    """
    noise = [NoiseSource(**source) for source in run.setting("noise")["sources"]]
    if run.campaign.experiment.excitation != "balanced":
        return None, noise
    is_same = campaign.model.labels == run.campaign.model.labels
    return run.last_estimate() if is_same else None, with_scatter(campaign, noise)


def full_fit(run: Run, campaign: Campaign, shots: Sequence[Shot], **options: Any) -> Result:
    """Afresh, unless the shots are balanced: then with the design's values and its scatter."""
    if run.campaign.experiment.excitation != "balanced":
        return fit(campaign, shots, **options)
    start, noise = head_start(run, campaign)
    return fit(campaign, shots, start=start, noise_model=noise, **options)


def _doubting_sensors(campaign: Campaign, calibration: Calibration | None) -> Calibration:
    """With a wide prior on each offset and latency that nobody has measured.

    The first balanced shots are short and faint. An offset that was taken for an edge there would
    be extrapolated to a large flow, and the level that cancels it would drive a hidden node far.
    """
    known = calibration or Calibration.typed_in(campaign) or Calibration()
    sensors = dict(known.sensors)
    for node in campaign.model.measured:
        sensor = sensors.get(node) or SensorCalibration()
        widths = {
            "offset": _OFFSET * float(np.abs(campaign.span(node)).max()),
            "latency": campaign.require_experiment().interval,
        }
        sensors[node] = sensor.model_copy(
            update={
                name: Measurement(value=0.0, stderr=width, source="typed")
                for name, width in widths.items()
                if getattr(sensor, name) is None or getattr(sensor, name).source == "assumed"
            }
        )
    return known.model_copy(update={"sensors": sensors})


class QuickFit:
    """Its result depends only on the run, and the count and start that it is called with."""

    def __init__(
        self,
        run: Run,
        campaign: Campaign,
        calibration: Calibration | None,
        most_shots: float | None = None,
    ) -> None:
        if run.campaign.experiment.excitation == "balanced":
            calibration = _doubting_sensors(run.campaign, calibration)
        self._run, self._calibration = run, calibration
        self._campaign = campaign.without_simulation()
        self._held: dict[int, Shot] = {}
        network = campaign.model
        samples = min(campaign.experiment.samples or _MOST_SAMPLES, _MOST_SAMPLES)
        affordable = _MOST_SENSITIVITIES // (samples * len(network.measured) * network.size)
        self.most_shots = most_shots or max(min(affordable, _MOST_SHOTS), 2 * network.size)

    def __call__(
        self, count: int, start: Floats | None = None, *, find_noise: bool = False
    ) -> Result:
        """Unless it is to find the noise again, it keeps what the design last found."""
        # Multiples of the golden ratio spread evenly over any pattern of stages, and a shot that
        # has left the subset never returns, so each is read once.
        chosen = np.flatnonzero(np.arange(count) * _GOLDEN % 1 < self.most_shots / count)
        excluded, held = self._run.excluded, {}
        for index in set(chosen.tolist()) - excluded:
            with suppress(LostShot):
                held[index] = self._held.get(index) or condense(
                    self._run.shot(index), _MOST_SAMPLES
                )
        self._held = held
        shots = [held[index] for index in sorted(held)]
        last, noise = head_start(self._run, self._campaign)
        start = last if start is None else start
        noise = noise if start is not None else []  # a first fit has to search, under white noise
        result = fit(
            self._campaign,
            shots,
            calibration=self._calibration,
            start=start,
            noise_model=noise or ([] if find_noise else None),
            keep_noise=not find_noise,
            interim=True,
        )
        if len(chosen) == count:
            return replace(result, shots=count)
        note = f"This quick estimate uses {len(shots)} of the {count} shots."
        return replace(result, shots=count, warnings=(*result.warnings, note))
