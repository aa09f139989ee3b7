"""A rig that is open for trying by hand. Nothing that it measures is stored."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.errors import InputError, did_you_mean
from labnet.model.shot import Shot, ShotPlan, Trace
from labnet.rig.firing import OnSamples
from labnet.rig.monitor.history import History
from labnet.rig.rig import Rig, open_rig

MOST_RATE = 250  # readings a second: enough to show mains hum
_LONGEST_WAIT = 0.25
_FIRST_INDEX = 2_000_000  # so that simulated noise does not repeat that of a run's shots
_USUAL_INTERVAL, _USUAL_SAMPLES = 0.02, 51  # for a campaign that has none yet
_MOST_CHARTED = 400  # of a shot's samples, in the history


class Monitor:
    """Made by `open_monitor`. Call it from one thread; any thread may read its `history`."""

    def __init__(self, campaign: Campaign, rig: Rig, calibration: Calibration | None) -> None:
        self.campaign, self.rig, self.calibration = campaign, rig, calibration
        self.history = History(campaign.model.measured)
        self.stepping = campaign.experiment.excitation == "step"
        self.interval = campaign.experiment.interval or _USUAL_INTERVAL
        self.samples = max(campaign.experiment.samples or _USUAL_SAMPLES, 2)
        self.actuated = [node for node, (low, high) in rig.ranges.items() if low < high]
        self._indices = count(_FIRST_INDEX)
        self._began = rig.clock.now()

    @property
    def seconds(self) -> float:
        """The rig's time since it was opened."""
        return self.rig.clock.now() - self._began

    def poll(self) -> None:
        """Add one reading of each sensor to the history, and wait until the next is due."""
        before, wall = self.seconds, time.monotonic()
        readings = self.rig.read()
        self.history.add((before + self.seconds) / 2, readings)
        self.rig.clock.sleep(before + 1 / MOST_RATE - self.seconds)
        if self.rig.kind != "real":  # its time would race ahead of the person who watches
            due = wall + min(self.seconds - before, _LONGEST_WAIT)
            time.sleep(max(due - time.monotonic(), 0.0))

    def reset(self) -> None:
        self.rig.reset()
        self.history.interrupt(self.seconds)

    def fire(
        self,
        amounts: Mapping[str, float],
        *,
        step: bool | None = None,
        width: float | None = None,
        interval: float | None = None,
        samples: int | None = None,
    ) -> Shot:
        """One shot from rest, within the campaign's amplitudes and limits.

        The amounts are pulses' areas, or with `step` held levels. What is not given is as in the
        campaign. Every output is at zero afterwards.
        """
        nodes = self.campaign.model.nodes
        for node in amounts.keys() - set(nodes):
            raise InputError(f'There is no node "{node}". {did_you_mean(node, nodes)}')
        stepping = self.stepping if step is None else step
        self.history.interrupt(self.seconds)
        shot = self.rig.shoot(
            next(self._indices),
            ShotPlan(steps=amounts) if stepping else ShotPlan(impulses=amounts),
            interval=interval or self.interval,
            samples=samples or self.samples,
            width=width,
            on_samples=self._charter((interval or self.interval) * (samples or self.samples)),
        )
        self.history.interrupt(self.seconds)
        self.rig.make_safe()
        # No next shot may come to reset the nodes, and integrators would run past their limits.
        if self.rig.reset_method in ("line", "rts"):
            self.reset()
        return shot

    def _charter(self, horizon: float) -> OnSamples:
        """What puts a shot's samples into the history as they arrive, on one sensor's times."""
        started, charted = self.seconds, -1.0

        def chart(traces: Mapping[str, Trace]) -> None:
            nonlocal started, charted
            if len(traces) < len(self.history.nodes):
                return
            times = min((trace.times for trace in traces.values()), key=lambda times: times[-1])
            # The first sample of each slice of the horizon, so that a long shot is thinned.
            slices, first = np.unique(times // (horizon / _MOST_CHARTED), return_index=True)
            new, now = times[first[slices > charted]], self.seconds
            rows = [np.interp(new, trace.times, trace.values) for trace in traces.values()]
            for at, *values in zip(np.maximum(new - times[-1] + now, started), *rows, strict=True):
                self.history.add(at, dict(zip(traces, values, strict=True)))
            started, charted = now, slices[-1]

        return chart


@contextmanager
def open_monitor(
    campaign: Campaign,
    *,
    emulate: bool = False,
    calibration: Calibration | None = None,
    prompt: Callable[[str], None] | None = None,
    cancel: threading.Event | None = None,
    log: Callable[[str], None] | None = None,
) -> Iterator[Monitor]:
    """As `open_rig`, with every sensor that is wired, whether or not a run would sample it."""
    wired = [node for device in campaign.devices.values() for node in device.measures]
    measured = list(dict.fromkeys([*campaign.model.measured, *wired]))
    if calibration:
        calibration.check_campaign(campaign)
    campaign = campaign.with_settings({"network.measured": measured})
    with open_rig(
        campaign, emulate=emulate, calibration=calibration, prompt=prompt, cancel=cancel, log=log
    ) as rig:
        if calibration:
            calibration.check_rig(rig.identities)
        yield Monitor(campaign, rig, calibration)
