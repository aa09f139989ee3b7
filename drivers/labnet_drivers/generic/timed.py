"""Pulses, waveforms and sampling for any instrument that can set a level and take a reading.

The computer cannot know when an instrument acts, only that it is between the command's leaving and
the answer's return. The messages in that bracket are taken to last equally long, and the instrument
to act as the first arrives: in the middle, for a question and its answer. That time is given the
standard deviation of a uniform distribution over the bracket.

Nothing runs in the background. What falls due is done in `keep_alive`, which the rig calls while it
waits for any device.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Annotated, NamedTuple, Protocol

import numpy as np
from pydantic import field_validator

from labnet.campaign.keys import fault
from labnet.campaign.section import NotNegative, Positive, Section
from labnet.errors import RigError, WireFault
from labnet.model.shot import HeldInput, Pulse, Range, Trace
from labnet.rig.description import about
from labnet.rig.protocols import DeviceContext, Drive, Sampling, TriggerPort, WaveformLimits
from labnet_drivers.waveforms import as_pulses, as_waveforms, require_playable

_LIMITS = WaveformLimits(levels=10_000, shortest=1e-3, longest=math.inf)
_UNCONFIRMED_JITTER = 5e-3  # assumed for an instrument that never says when it has acted
_TRIAL_EDGES = 5  # timed on connecting
_WORST_AREA = 0.01  # a pulse whose area is less certain than this share earns a warning
_VAGUE_READING = 0.02  # seconds; a sample's time that is less certain earns a warning too
_WATCHDOG_MARGIN = 2.0  # seconds past a drive's end
_WORST_ROUNDING = 0.02  # of the range; a level that is further off was not taken
_UNIFORM = 1 / math.sqrt(12)  # the standard deviation, for each second of a bracket
_SOON = 1e-9  # what is due within this is due now


class TimedOptions(Section):
    range: Annotated[
        Range | None,
        about("The lowest and highest level that an output may be set to", example="[-10, 10]"),
    ] = None
    input_range: Annotated[
        Range | None, about("Readings at or past these ends are clipped", example="[0, 1023]")
    ] = None
    aperture: Annotated[NotNegative, about("How long a reading averages", "s")] = 0.0
    dead_time: Annotated[
        NotNegative, about("How long it is busy after that, as with autozero", "s")
    ] = 0.0
    jitter: Annotated[
        NotNegative | None,
        about("Uncertainty of an edge's time, beyond what labnet can measure", "s"),
    ] = None
    reset_hold: Annotated[Positive, about("How long a reset takes", "s")] = 0.05

    @field_validator("range", "input_range")
    @classmethod
    def _rises(cls, span: Range | None) -> Range | None:
        if span and span[0] >= span[1]:
            raise ValueError("give [low, high], with low below high.")
        return span


class Instrument(Protocol):
    """All that differs between the generic drivers. Its errors say what was sent and came back."""

    resets: bool  # it has a reset line
    guarded: bool  # it has a timeout of its own

    @property
    def messages(self) -> int:
        """How many cross the wire in one `set`, either way. With 1, nothing confirms it."""

    def open(self) -> str:
        """Connect or get back in step, `hush` as early as possible, and return an identity."""

    def set_up(self) -> None: ...

    def set(self, channel: int, level: float) -> float:
        """Return the level after rounding."""

    def read(self, channel: int) -> float:
        """An overload is infinite."""

    def hush(self) -> None:
        """Send zero to each output if connected, and wait for nothing. Never raises."""

    def hold_reset(self, held: bool) -> None: ...

    def guard(self, seconds: int) -> None:
        """Have the instrument zero itself after so long, or with 0, call that off."""

    def close(self) -> None:
        """Never raises."""


class _Edge(NamedTuple):
    due: float
    channel: int
    level: float


class _Timed(NamedTuple):
    time: float
    value: float
    jitter: float


@dataclass
class _Sampler:
    asked: Sampling
    taken: int = 0

    def due(self, elapsed: float) -> float:
        """When the next sample is. Slow readings lose samples, and never lengthen the shot."""
        asked = self.asked
        is_over = self.taken and elapsed > asked.delay + asked.count * asked.interval
        if is_over or self.taken == asked.count:
            return math.inf
        return asked.delay + self.taken * asked.interval


class TimedDevice:
    trigger = TriggerPort.NONE

    def __init__(self, context: DeviceContext, options: TimedOptions, instrument: Instrument):
        low, high = self._range = options.range or (0.0, 0.0)
        if context.outputs and not (options.range and low <= 0 <= high):
            raise fault(
                ("devices", context.name, "range"),
                "an output needs the levels that it may be set to, and they must include 0. Add, "
                "for example, range = [-10, 10].",
            )
        self._context, self._options, self._instrument = context, options, instrument
        self._clock = context.clock
        self.jitter = 0.0
        self._reading_time = self._reading_jitter = 0.0  # for all of the inputs
        self._in_step = self._ready = self._busy = self._guarding = self._told_of_loss = False
        self._fired: float | None = None
        self._waveforms: Mapping[int, HeldInput] = {}
        self._pending: list[_Edge] = []
        self._edges: dict[int, list[_Timed]] = {}
        self._sampler: _Sampler | None = None
        self._readings: list[dict[int, _Timed]] = []
        if instrument.resets:  # the rig takes any driver with a `reset` for a reset line
            self.reset = self._reset

    def connect(self) -> str:
        self._forget()
        self._ready = False
        try:
            with self._talking():
                identity = self._instrument.open()
                self._instrument.set_up()
            self._in_step = True
            outputs = self._context.outputs
            self.jitter = _rms([self._set(n, 0.0) for n in outputs * _TRIAL_EDGES])
            for _ in range(2):  # the first reading may also set the instrument up
                began = self._clock.now()
                self._reading_jitter = _rms(list(self._read_all().values()))
                self._reading_time = self._clock.now() - began
        except BaseException:
            self._instrument.hush()
            self.close()
            raise
        self._ready = True
        return identity

    def close(self) -> None:
        if self._pending:
            self._instrument.hush()
        self._forget()
        self._in_step = self._ready = False
        self._instrument.close()

    def abort(self) -> None:
        is_driving = bool(self._pending)
        self._forget()
        if is_driving:
            self.make_safe()

    def make_safe(self) -> None:
        self._forget()
        for last in (False, True):
            try:
                if not self._in_step:
                    self._instrument.hush()
                    with self._talking():
                        self._instrument.open()
                    self._in_step = True
                for channel in self._context.outputs:
                    self._set(channel, 0.0)
                return self._guard(0)
            except RigError as error:
                self._instrument.hush()  # the other outputs too
                self.close()
                if last or not isinstance(error, WireFault):
                    raise

    def cautions(self, width: float, interval: float | None) -> Sequence[str]:
        name, said = f'"{self._context.name}"', []
        if self._context.outputs and not self._instrument.guarded:
            said.append(
                f"{name} has no timer of its own, so a crash of labnet or of the computer during "
                "a shot would leave its output on. Give it a `watchdog` if the instrument has "
                "one, or see that the network can bear its whole range for any time."
            )
        if (needed := math.sqrt(2) * self.jitter / _WORST_AREA) > width > 0:
            said.append(
                f"A pulse of {width:g} s is too short for {name}: the computer times its edges to "
                f"about {_rough(self.jitter):g} s, so each area is uncertain by over "
                f"{_WORST_AREA:.0%}. Make it at least {_rough(needed):g} s (experiment.pulse), or "
                "use a device with its own timer."
            )
        if self._reading_jitter > _VAGUE_READING:
            said.append(
                f"{name} is slow to answer, so each sample's time is uncertain by about "
                f"{_rough(self._reading_jitter):g} s. Give its `aperture` and `dead_time`, or set "
                "it to read faster."
            )
        if interval and self._reading_time > interval:
            said.append(
                f"{name} needs about {_rough(self._reading_time):g} s to read its inputs, so shots "
                "will have fewer samples than asked. Lengthen experiment.interval, or set the "
                "instrument to read faster."
            )
        return said

    def reach(self) -> Mapping[int, Range]:
        return dict.fromkeys(self._context.outputs, self._range)

    def widths(self) -> Range:
        return _LIMITS.shortest, _LIMITS.longest

    def waveform_limits(self) -> WaveformLimits:
        return _LIMITS

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        self.arm_waveforms(as_waveforms(drive), wired=wired)

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        require_playable(waveforms, self.reach(), _LIMITS)
        self._require_ready()
        self._fired, self._waveforms, self._edges = None, waveforms, {}

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        self._require_ready()
        self._fired, self._sampler, self._readings = None, _Sampler(sampling), []

    def fire(self) -> float:
        waveforms, self._waveforms = self._waveforms, {}
        if waveforms:
            self._guard(math.ceil(max(w.times[-1] for w in waveforms.values()) + _WATCHDOG_MARGIN))
        fired = self._clock.now()
        for channel, waveform in waveforms.items():
            # Counted from this channel's own first command, so that the wire's delay cancels.
            began = self._clock.now()
            steps = zip(waveform.times.tolist(), waveform.levels.tolist(), strict=True)
            edges = [_Edge(began + time, channel, level) for time, level in steps]
            self._pending += edges
            if not waveform.times[0]:
                self._make(edges[0])
                fired = self._edges[channel][0].time
        self._pending.sort()
        self._fired = fired
        return fired

    def keep_alive(self) -> float:
        """Make the edges that are due, and take one round of readings if that is."""
        if self._fired is None:
            return math.inf
        if self._busy:  # called from within a wait for this very instrument
            return _LIMITS.shortest
        while self._until_edge() <= _SOON:
            self._make(self._pending[0])
        if not self._pending:  # now, or it would trip during the sampling
            self._guard(0)
        if self._sampler and self._until_sample() <= _SOON:
            self._readings.append(self._read_all())
            self._sampler.taken += 1
        return min(self._until_edge(), self._until_sample())

    def cut_short(self) -> None:
        for channel in {edge.channel for edge in self._pending} & self._edges.keys():
            self._edges[channel].append(self._set(channel, 0.0))
        self._pending = []

    def played(self) -> Mapping[int, HeldInput]:
        while self._pending:
            self._wait()
        self._guard(0)
        fired = self._fired or 0.0
        return {
            channel: HeldInput(
                np.array([edge.time - fired for edge in edges]),
                np.array([edge.value for edge in edges]),
                _rms(edges),
            )
            for channel, edges in self._edges.items()
        }

    def delivered(self) -> Mapping[int, Pulse]:
        return as_pulses(self.played())

    def read_now(self) -> Mapping[int, float]:
        self._require_ready()
        return {channel: reading.value for channel, reading in self._read_all().items()}

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        if self._sampler is None or self._fired is None:
            raise RigError("No sampling is under way.")
        sampler, fired = self._sampler, self._fired
        while self._readings or self._until_sample() < math.inf:
            if not self._readings:
                self._wait()
            rounds, self._readings = self._readings, []
            if rounds:
                yield {n: self._trace([taken[n] for taken in rounds], fired) for n in rounds[0]}
        self._sampler = None
        if sampler.taken < sampler.asked.count and not self._told_of_loss:
            self._told_of_loss = True
            self._context.log(
                f"It had time for only {sampler.taken} of {sampler.asked.count} samples. "
                "Lengthen experiment.interval to get them all."
            )

    def _reset(self) -> None:
        self._require_ready()
        try:
            with self._talking():
                self._instrument.hold_reset(True)
            self._clock.sleep(self._options.reset_hold)
        except BaseException:
            with suppress(Exception), self._talking():
                self._instrument.hold_reset(False)
            raise
        with self._talking():
            self._instrument.hold_reset(False)

    def _wait(self) -> None:
        self._clock.sleep(max(0.0, min(self._until_edge(), self._until_sample())))
        self._clock.sleep(0)  # which lets another device end its pulse before this one reads
        self.keep_alive()

    def _until_edge(self) -> float:
        return self._pending[0].due - self._clock.now() if self._pending else math.inf

    def _until_sample(self) -> float:
        if self._sampler is None or self._fired is None:
            return math.inf
        elapsed = self._clock.now() - self._fired
        return self._sampler.due(elapsed) - elapsed

    def _make(self, edge: _Edge) -> None:
        self._edges.setdefault(edge.channel, []).append(self._set(edge.channel, edge.level))
        self._pending.remove(edge)

    def _set(self, channel: int, level: float) -> _Timed:
        before, taken, after = self._bracket(partial(self._instrument.set, channel, level))
        if not abs(taken - level) <= _WORST_ROUNDING * (self._range[1] - self._range[0]):
            raise RigError(
                f"Output {channel} was set to {level:g}, and that became {taken:g}. Check that "
                "`range` is within the instrument's, and that enough digits are sent."
            )
        unseen, messages = self._options.jitter, self._instrument.messages
        if unseen is None:
            unseen = _UNCONFIRMED_JITTER if messages == 1 else 0.0
        jitter = math.hypot((after - before) * _UNIFORM, unseen)
        return _Timed(before + (after - before) / messages, taken if level else 0.0, jitter)

    def _read_all(self) -> dict[int, _Timed]:
        return {channel: self._read(channel) for channel in self._context.inputs}

    def _read(self, channel: int) -> _Timed:
        before, value, after = self._bracket(partial(self._instrument.read, channel))
        after = max(before, after - self._options.dead_time)
        slack = max(after - before - self._options.aperture, 0.0)
        return _Timed((before + after) / 2, value, slack * _UNIFORM)

    def _bracket(self, action: Callable[[], float]) -> tuple[float, float, float]:
        with self._talking():
            return self._clock.now(), action(), self._clock.now()

    def _trace(self, readings: Sequence[_Timed], fired: float) -> Trace:
        times, values, _ = np.array(readings).T
        low, high = self._options.input_range or (-math.inf, math.inf)
        clipped = np.flatnonzero((values <= low) | (values >= high))
        values[np.isinf(values)] = np.nan
        flags = {"clipped": clipped} if len(clipped) else {}
        return Trace(times - fired, values, self._options.aperture, flags, jitter=_rms(readings))

    def _guard(self, seconds: int) -> None:
        if self._instrument.guarded and (seconds or self._guarding):
            self._guarding = True
            with self._talking():
                self._instrument.guard(seconds)
            self._guarding = bool(seconds)

    def _forget(self) -> None:
        self._fired, self._waveforms, self._pending = None, {}, []
        self._sampler, self._readings = None, []

    def _require_ready(self) -> None:
        if not self._ready:
            self.connect()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """After any failure a reply may still be on its way, and would answer the next question."""
        self._busy = True
        try:
            yield
        except BaseException:
            self._in_step = self._ready = False
            raise
        finally:
            self._busy = False


def for_each_channel(
    context: DeviceContext, key: str, given: str | Mapping[int, str] | None, role: str
) -> dict[int, str]:
    """An option's text for each channel under `role`, from one text or from a table by channel."""
    channels = context.outputs if role == "actuates" else context.inputs
    where = ("devices", context.name, key)
    if channels and not given:
        raise fault(where, f"this is missing, and `{role}` needs it. Add it.")
    if isinstance(given, Mapping):
        if absent := [channel for channel in channels if channel not in given]:
            raise fault(where, f"channel {absent[0]} is missing from this table. Add it.")
        return {channel: given[channel] for channel in channels}
    if given and len(channels) > 1 and "{channel" not in given:
        raise fault(
            where,
            "this is the same for every channel. Put {channel} in it, or give a table by channel, "
            'as in { 1 = "...", 2 = "..." }.',
        )
    return dict.fromkeys(channels, given or "")


def as_number(value: object) -> float | None:
    """What a library or a script returned, if that is one plain number."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else None


def _rms(events: Sequence[_Timed]) -> float:
    return math.sqrt(sum(event.jitter**2 for event in events) / max(len(events), 1))


def _rough(seconds: float) -> float:
    """Up to the next 1, 2 or 5, so that a resumed run seldom words its warning anew."""
    decade = 10.0 ** math.floor(math.log10(seconds))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= seconds * (1 - 1e-9))
