"""The rig: a campaign's devices as one machine that turns a plan into a shot."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.errors import InputError, LabnetError, RigError, did_you_mean
from labnet.model.shot import HeldInput, Pulse, Range, Shot, ShotKind, ShotPlan, Trace
from labnet.rig.devices import Devices, Status
from labnet.rig.driven.guard import Guard, states_from
from labnet.rig.driven.playing import Playing, hold_time, received
from labnet.rig.firing import Command, Fired, Firing, OnSamples
from labnet.rig.opening import Parts, assemble
from labnet.rig.protocols import Cautious, Sampling, SoftwareTimed
from labnet.rig.reach import Reach
from labnet.rig.reset import Resetter
from labnet.rig.reset_check import RestCheck
from labnet.rig.signals import guarding_the_rig
from labnet.rig.wiring import PROBE as PROBE

_NOISE_STREAM = 0x6E6F6973  # keeps the noise apart from the design's random numbers
_STEP_MARGIN = 1.1  # a step outlasts the sampling, which a meter may stretch
_MOST_HASTE = 4096  # times shorter than the campaign's that a balanced shot's interval may be
_SOFTWARE_TIMING = 0.1  # intervals under this many seconds feel the jitter of a software start


class Rig:
    """Made by `open_rig`. Call it from one thread."""

    PROBE = PROBE

    def __init__(
        self,
        campaign: Campaign,
        parts: Parts,
        devices: Devices,
        calibration: Calibration | None,
        prompt: Callable[[str], None] | None,
        log: Callable[[str], None],
    ) -> None:
        self._campaign, self._devices, self._calibration = campaign, devices, calibration
        self._prompt, self._log = prompt, log
        self.simulator = parts.simulator  # None on a real rig
        self._reach = Reach(campaign, parts.wiring.outputs, devices, calibration)
        self._firing = Firing(devices, parts.wiring, parts.clock)
        self._rest = RestCheck(campaign, calibration, self._firing.read_now)
        self.resetter = Resetter(
            campaign, parts.reset, devices, self._rest, parts.clock, self._ask_to_reset, log
        )
        self._probed: str | None = None
        self.drivers, self.wiring = parts.drivers, parts.wiring
        self.kind, self.clock = parts.kind, parts.clock
        self.reset_method = parts.reset[0]
        self.width, self.ranges = self._reach.width, self._reach.ranges
        self._playing = Playing(campaign, parts.wiring.outputs, devices, self._reach)
        self.drives = self._playing.drives  # by node, the range of its held inputs
        self.resolutions: dict[str, float] = {}  # of those inputs, for balanced shots
        self.shortest_interval = 0.0  # of those shots
        if campaign.experiment.excitation == "balanced":
            self.width, self.resolutions = self._playing.prepare_balanced()
            self.shortest_interval = self._shortest_interval(parts.drivers.values())
        self.identities = {
            name: devices.identities[name]
            for name, table in parts.wiring.tables.items()
            if table.actuates or table.measures or not table.probe
        }
        self.warnings = [*parts.wiring.warnings, *self._reach.warnings]
        started, interval = self._firing.started, campaign.experiment.interval or math.inf
        # Those that the computer times are all on its one clock.
        own_clocks = any(not isinstance(self.drivers[name], SoftwareTimed) for name in started)
        if self.kind == "real" and len(started) > 1 and own_clocks and interval < _SOFTWARE_TIMING:
            self.warnings.append(
                f"The devices {', '.join(started)} share no trigger, so their times agree only to "
                "some milliseconds, which the error bars leave out. Join their triggers if you can."
            )
        for driver in self.drivers.values():
            if isinstance(driver, Cautious):
                self.warnings += driver.cautions(self.width, campaign.experiment.interval)

    def shoot(
        self,
        index: int,
        plan: ShotPlan,
        *,
        kind: ShotKind = "design",
        on_samples: OnSamples | None = None,
        interval: float | None = None,
        samples: int | None = None,
        delay: float = 0.0,
        width: float | None = None,
        check_rest: bool = True,
    ) -> Shot:
        """Reset, check for rest, arm, fire and sample. After a wire fault, do it all again.

        Commands are divided by the calibrated gains, and the shot holds them as commanded.
        `on_samples` receives all that has been measured so far. A shot that plays waveforms is
        ended early if a sensor nears its limit, or leaves the plan's band.
        """
        interval, samples = self._sampling_of(plan, interval, samples)
        if not (0 < interval < math.inf and samples > 0 and 0 <= delay < math.inf):
            raise InputError("A shot needs a positive interval and count, and no negative delay.")
        impulses, steps = (any(amounts.values()) for amounts in (plan.impulses, plan.steps))
        playing = self._plays(plan)
        if impulses and steps and not playing:
            raise InputError(
                "A shot has either impulses or steps. Fire them in separate shots, or set "
                'excitation = "balanced".'
            )
        stepping = steps or (not impulses and self._campaign.experiment.excitation == "step")
        drives: Mapping[str, Command]
        if playing:
            width = width or self.width or self._width_for(plan)
            drives, lead = self._playing.score(plan, width, delay + hold_time(interval, samples))
        elif stepping:
            lead, horizon = 0.0, delay + (samples - 1) * interval
            held = _STEP_MARGIN * (horizon + interval)
            drives = self._reach.drives(plan.steps, held, held_for=horizon)
        else:
            lead = width or self.width or self._width_for(plan)
            drives = self._reach.drives(plan.impulses, lead)
        sampling = Sampling({}, lead + delay, interval, samples)
        seed = (self._campaign.seed, _NOISE_STREAM, get_args(ShotKind).index(kind), index)

        def attempt(redone: bool) -> Fired:
            if self.simulator:
                self.simulator.begin_shot(seed, redone=redone)
            try:
                self.resetter(check=check_rest and self.kind != "simulated")
                horizon = delay + (samples - 1) * interval
                guard = Guard(self._campaign, self._calibration, plan.bands, horizon)
                fired = self._firing.fire(
                    drives, sampling, self._spans(), lead, on_samples, guard if playing else None
                )
                if guard.reason:
                    self._log(f"The {kind} shot {index + 1} was ended early: {guard.reason}.")
                return fired
            finally:
                if self.simulator:
                    self.simulator.check()

        try:
            pulses, played, traces = self._devices.retrying(attempt, f"{kind} shot {index + 1}")
        except BaseException:  # the caller may take its time to leave, or carry on
            self._devices.make_safe(confirm=False)
            raise
        self._rest.note_shot(traces)
        self._reach.require_played(plan, {*pulses, *played})
        traces = {node: self._flag_limit(node, trace) for node, trace in traces.items()}
        if playing:
            pulses, inputs = received(plan, played)
            return Shot(index, pulses, traces, inputs, plan.stage, kind)
        if not stepping:
            return Shot(index, pulses, traces, stage=plan.stage, kind=kind)
        end = max(trace.times[-1] + trace.aperture / 2 for trace in traces.values())
        inputs = {node: _held(pulse, end) for node, pulse in pulses.items()}
        return Shot(index, {}, traces, inputs, plan.stage, kind)

    def require_playable(self, plan: ShotPlan) -> None:
        """Raise now the InputError that the plan's waveforms would meet. Nothing is armed."""
        if self._plays(plan):
            end = hold_time(*self._sampling_of(plan, None, None))
            self._playing.score(plan, self.width or self._width_for(plan), end)

    def read(self) -> dict[str, float]:
        """One raw reading of each sensor. Nothing is armed."""
        readings = self._devices.retrying(lambda _: self._firing.read_now(), "reading the sensors")
        if self.simulator:
            self.simulator.check()
        return readings

    def reset(self) -> None:
        """Return the network to rest, as before a shot, but without judging the outcome."""
        self._devices.retrying(lambda _: self.resetter(check=False), "resetting")

    def shortest_width(self, spans: Mapping[str, Range]) -> float:
        """The shortest pulse in which the actuators deliver impulses within these spans."""
        return self._reach.shortest_width(spans)

    def rehearse(self) -> None:
        """Read each sensor and have it accept the experiment's sampling. No actuator is armed."""
        given = self._campaign.experiment
        sampling = Sampling({}, self.width, given.interval or 1.0, given.samples or 1)

        def attempt(_redone: bool) -> None:
            self._firing.read_now()
            self._firing.arm_sensors(sampling, self._spans())

        self._devices.retrying(attempt, "trying the sensors")
        self.make_safe()

    def make_safe(self) -> None:
        """Put every actuator at zero. A RigError names those that did not confirm it."""
        self._devices.make_safe()

    def move_probe(self, node: str | None) -> None:
        """Have the probe put on a node, or with None on ground."""
        nodes = self._campaign.model.nodes
        if node is not None and node not in nodes:
            raise InputError(f'There is no node "{node}" to probe. {did_you_mean(node, nodes)}')
        if self.simulator:
            self.simulator.move_probe(node)
        else:
            self.make_safe()  # hands are about to enter the rig
            self._ask(
                f'Clip the probe onto node "{node}".' if node else "Clip the probe to ground."
            )
        self._probed = node

    def _shortest_interval(self, drivers: Iterable[Any]) -> float:
        """Found by halving the campaign's until a sensor refuses to be armed with it."""
        given, spans = self._campaign.experiment, self._spans()
        interval, samples = given.interval or 1.0, given.samples or 2
        least = max(interval / _MOST_HASTE, self._playing.shortest / hold_time(1.0, samples))
        if any(isinstance(driver, SoftwareTimed) for driver in drivers):
            least = max(least, _SOFTWARE_TIMING / 2)  # such a sensor takes any interval, and lags

        def is_taken(sampling: Sampling, _redone: bool) -> bool:
            try:
                self._firing.arm_sensors(sampling, spans)
            except InputError:
                return False
            finally:
                self._devices.make_safe(confirm=False)
            return True

        while interval / 2 >= least:
            trial = partial(is_taken, Sampling({}, self.width, interval / 2, samples))
            if not self._devices.retrying(trial, "trying the sensors"):
                break
            interval /= 2
        return interval

    def _plays(self, plan: ShotPlan) -> bool:
        is_balanced = self._campaign.experiment.excitation == "balanced"
        return bool(plan.waveforms or (is_balanced and (plan.held or plan.bands)))

    def _sampling_of(
        self, plan: ShotPlan, interval: float | None, samples: int | None
    ) -> tuple[float, int]:
        interval = plan.interval if interval is None else interval
        if interval is None or samples is None:
            usual = self._campaign.require_experiment()
            return interval or usual.interval, samples or usual.samples
        return interval, samples

    def _spans(self) -> dict[str, Range | None]:
        spans = {node: self._campaign.limit(node) for node in self._campaign.model.measured}
        return spans | {PROBE: self._campaign.limit(self._probed) if self._probed else None}

    def _width_for(self, plan: ShotPlan) -> float:
        """For impulses in a campaign of steps, or ideal ones."""
        spans = {node: (area, area) for node, area in plan.impulses.items() if math.isfinite(area)}
        return self._campaign.experiment.pulse or self._reach.shortest_width(spans)

    def _ask_to_reset(self, message: str) -> None:
        if self.simulator:
            self.simulator.reset()
        else:
            self._ask(message)

    def _ask(self, message: str) -> None:
        if self._prompt is None:
            raise RigError(
                f'The operator must act ("{message}"), but there is nobody to ask. Pass `prompt`, '
                "or choose a [reset] method that needs no operator."
            )
        self._prompt(message)

    def _flag_limit(self, node: str, trace: Trace) -> Trace:
        if node == PROBE or self._campaign.limit(node) is None:
            return trace
        states = states_from(trace.values, node, self._calibration)
        past = np.flatnonzero(self._campaign.limits[node].passed_by_readings(states))
        return replace(trace, flags={**trace.flags, "limit": past}) if len(past) else trace


def _held(pulse: Pulse, end: float) -> HeldInput:
    """A drive as a step, with its end only if a sample saw that."""
    count = 2 if pulse.start + pulse.width < end else 1
    times, levels = [pulse.start, pulse.start + pulse.width], [pulse.area / pulse.width, 0.0]
    return HeldInput(np.array(times[:count]), np.array(levels[:count]), pulse.jitter)


def _harmless(callback: Callable[..., None] | None) -> Callable[..., None]:
    """A log on a full disk must not stand between an actuator and its safe state."""

    def call(*arguments: Any) -> None:
        with suppress(Exception):
            if callback:
                callback(*arguments)

    return call


@contextmanager
def open_rig(
    campaign: Campaign,
    *,
    emulate: bool = False,
    calibration: Calibration | None = None,
    prompt: Callable[[str], None] | None = None,
    cancel: threading.Event | None = None,
    log: Callable[[str], None] | None = None,
    on_device: Callable[[str, Status, str], None] | None = None,
    probe: bool = False,
) -> Iterator[Rig]:
    """Connect the campaign's devices. Every way out first puts each actuator at zero.

    `prompt` blocks until the operator has acted. Setting `cancel` ends any wait with `Interrupted`.
    With `probe`, each shot also holds the probe's trace, under the key `Rig.PROBE`.
    """
    log = _harmless(log)
    cancel = cancel or threading.Event()
    with ExitStack() as stack:
        stack.enter_context(guarding_the_rig(cancel))
        parts = assemble(campaign, stack, cancel, log, emulate=emulate, probe=probe)
        devices = Devices(parts.drivers, parts.wiring, parts.clock, log, _harmless(on_device))
        stack.callback(devices.close)
        try:
            devices.connect()
            yield Rig(campaign, parts, devices, calibration, prompt, log)
        except BaseException as error:
            try:
                devices.make_safe()
            except RigError as unsafe:
                if isinstance(error, LabnetError | KeyboardInterrupt):
                    raise RigError(f"{error} {unsafe}".strip()) from error
                error.add_note(str(unsafe))
            raise
        devices.make_safe()


def try_rig(campaign: Campaign, *, emulate: bool = False) -> dict[str, str]:
    """Connect, check the settings and read each sensor, without firing. Returns the identities."""
    with open_rig(campaign, emulate=emulate) as rig:
        rig.rehearse()
        return rig.identities
