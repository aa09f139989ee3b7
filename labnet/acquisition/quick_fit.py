"""Interim fits of a growing run, whose cost and memory are bounded however long it is."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from labnet.acquisition.head_start import head_start
from labnet.campaign import Calibration, Campaign
from labnet.design.balanced.doubts import doubted, unmeasured
from labnet.identification.fit import fit
from labnet.identification.result import Result
from labnet.model.shot import Floats, Shot
from labnet.model.thinning import condense
from labnet.simulate.forward import propagate
from labnet.storage.run import LostShot, Run

_MOST_SHOTS = 1000
_MOST_SAMPLES = 64  # in one trace; longer ones are averaged in blocks
_MOST_SENSITIVITIES = 4_000_000  # samples times unknowns
_GOLDEN = (5**0.5 - 1) / 2


def warm_up(campaign: Campaign) -> None:
    """Compile the integrator, which would else hold up the interpreter in the middle of a shot."""
    network = campaign.model
    impulses = np.ones((1, len(network.nodes)))
    propagate(network, network.starting_values(), [0.0], impulses=impulses, tolerance=1e-2)


class QuickFit:
    """Its result depends only on the run, and the count and start that it is called with."""

    def __init__(
        self,
        run: Run,
        campaign: Campaign,
        calibration: Calibration | None,
        most_shots: float | None = None,
    ) -> None:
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
        last, calibration = head_start(self._run, self._campaign), self._calibration
        start = last.values if start is None else start
        noise = last.noise if start is not None else []  # a first fit searches, under white noise
        if self._run.campaign.experiment.excitation == "balanced":
            flaws = unmeasured(self._campaign, calibration, last.cleared)
            calibration = doubted(self._campaign, calibration, flaws)
        result = fit(
            self._campaign,
            shots,
            calibration=calibration,
            start=start,
            rig_start=last.rig_values,
            noise_model=noise or ([] if find_noise else None),
            keep_noise=not find_noise,
            interim=True,
        )
        if len(chosen) == count:
            return replace(result, shots=count)
        note = f"This quick estimate uses {len(shots)} of the {count} shots."
        return replace(result, shots=count, warnings=(*result.warnings, note))
