"""The Rigol DS1000Z oscilloscope as a sensor. Each sample is the mean of many 8-bit points."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from labnet.campaign.section import Positive
from labnet.errors import InputError, RigError, WireFault
from labnet.model.shot import Range, Trace
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Sampling, TriggerPort
from labnet_drivers.instruments.rounding import levels
from labnet_drivers.options import read_options
from labnet_drivers.transports.scpi import NO_TRIGGER, TRIGGER_PATIENCE, ScpiInstrument, Settings
from labnet_drivers.transports.visa import VisaOptions

_STEPS = [float(f"{digit}e{power}") for power in range(-6, 5) for digit in (1, 2, 5)]
_DIVISIONS = 12
_COUNTS_A_DIVISION = 25
_SCREEN_POINTS = 1200
_SLOWEST = 50.0  # seconds a division
_USABLE_DIVISIONS = 4.8  # either side of zero: the converter reaches 5.08
_DEPTHS = (12_000, 120_000, 1_200_000, 12_000_000)  # points, shared by the channels that are on
_POINTS_A_SAMPLE = 20  # worth a longer transfer, at least
_MOST_AT_ONCE = 250_000
_USUAL_VOLTS = 9.6
_LOGIC_THRESHOLD = 1.6  # volts
_REST_READING = 0.02  # seconds


class ScopeOptions(VisaOptions):
    range: Annotated[
        Positive | None, about("The most to expect; from experiment.limit if not given", "V")
    ] = None
    aperture: Annotated[
        Positive | None, about("What one sample averages; the whole interval if not given", "s")
    ] = None
    attenuation: Annotated[
        Literal[1, 2, 5, 10, 20, 50, 100, 200, 500, 1000], about("The ratio of the probes")
    ] = 1
    trigger_channel: Annotated[
        Annotated[int, Field(ge=1, le=4)] | None,
        about("The channel for the trigger wire; the highest free one if not given"),
    ] = None


class _Preamble(NamedTuple):
    """How a record's bytes become times and volts."""

    points: float
    step: float  # seconds
    origin: float  # the first point's time
    volts_a_count: float
    zero: float  # in counts


class RigolDs1000Z(ScpiInstrument):
    description = Description(
        "Rigol DS1000Z oscilloscope",
        ScopeOptions,
        address="USB0::0x1AB1::0x04CE::DS1ZA000000000::INSTR",
        inputs=Terminals((1, 2, 3, 4), "The front connectors CH1 to CH4"),
        trigger="A front connector that measures nothing, which follows",
    )
    catching_up = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
    models = r"(DS|MSO)1\d\d[24]Z.*"
    family = "the Rigol DS1000Z series"
    joins_commands = False

    def __init__(self, context: DeviceContext) -> None:
        self._options = options = read_options(context, ScopeOptions)
        super().__init__(context, options)
        free = [n for n in (1, 2, 3, 4) if n not in context.inputs]
        self._trigger_channel = options.trigger_channel or max(free, default=None)
        self._require_channels("actuates", (), "The DS1000Z")
        self._require_channels(
            "measures",
            (n for n in (1, 2, 3, 4) if n != options.trigger_channel),
            "Beside its trigger input, the DS1000Z",
        )
        self._source = self._trigger_channel or 1
        self.trigger = TriggerPort.FOLLOWS if self._trigger_channel else TriggerPort.NONE
        self._spans: dict[int, Range | None] = dict.fromkeys(context.inputs)
        self._sampling = self._at_rest = Sampling(self._spans, 0.0, _REST_READING, 1)
        self._settings: Settings = {}  # as last read back
        self._channels_on = 0

    def read_now(self) -> Mapping[int, float]:
        self.arm_sampling(self._at_rest, wired=False)
        self.fire()
        (traces,) = self.samples()
        return {n: float(trace.values[0]) for n, trace in traces.items()}

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        scale, depth = self._horizontal(sampling)
        self._spans |= sampling.spans  # kept, so that readings at rest have the shots' scales
        settings: Settings = {f"CHAN{n}:SCAL": self._volts_a_division(n) for n in self._spans}
        settings |= {
            "TIM:MAIN:SCAL": scale,
            "TIM:MAIN:OFFS": scale * _DIVISIONS / 2,  # the trigger at the left edge
            "ACQ:MDEP": depth,
        }
        # To be forced, it waits for a level that a signal at rest is far from.
        source_scale = 1.0 if self._trigger_channel else settings[f"CHAN{self._source}:SCAL"]
        settings["TRIG:EDG:LEV"] = _LOGIC_THRESHOLD if wired else -4.8 * float(source_scale)
        self._link.exchange([":RUN"])  # the depth can be set only while it runs
        self._change(settings)
        self._sampling = sampling
        # Only after a STOP does WAIT show that :SING has acted, and an earlier trigger is lost.
        self._link.exchange([":STOP"])
        self._await("STOP", TRIGGER_PATIENCE, "The scope did not stop.")
        self._link.exchange([":SING"])
        self._await(
            "WAIT",
            TRIGGER_PATIENCE + scale * _DIVISIONS,
            "The scope did not wait for its trigger. Check the trigger cable for noise.",
        )

    def awaits_trigger(self) -> bool:
        return self._status() == "WAIT"

    def fire(self) -> float:
        return self._fire(":TFOR")

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        """One part, at the end: the scope's memory cannot be read while it records."""
        window = float(self._settings["TIM:MAIN:SCAL"]) * _DIVISIONS
        self._clock.sleep(min(window, TRIGGER_PATIENCE))
        if (status := self._status()) == "WAIT":
            raise WireFault(NO_TRIGGER.format(f"the scope's channel {self._trigger_channel}"))
        self._clock.sleep(max(0.0, window - TRIGGER_PATIENCE))
        if status != "STOP":
            self._await("STOP", TRIGGER_PATIENCE + window, "The scope did not finish its record.")
        traces = {n: self._trace(n) for n in self._sampling.spans}
        self._exchange()
        yield traces

    def abort(self) -> None:
        if self._link.is_open:
            self._exchange(["STOP"])

    def _set_up(self, model: str) -> None:
        channels = range(1, int(model[model.index("Z") - 1]) + 1)
        self._require_channels("measures", channels, f"The {model}")
        if self._trigger_channel and self._trigger_channel not in channels:
            raise InputError(
                f"The {model} has no channel {self._trigger_channel} to take the trigger. "
                "Set trigger_channel to one that measures nothing."
            )
        wire, inputs = self._trigger_channel, self._context.inputs
        shown = {*inputs, wire} - {None}
        self._channels_on = len(shown)
        settings: Settings = {f"CHAN{n}:DISP": n in shown for n in channels}
        for n in (n for n in channels if n in shown):
            settings[f"CHAN{n}:PROB"] = self._options.attenuation if n in inputs else 1  # not 10
            settings |= {f"CHAN{n}:COUP": "DC", f"CHAN{n}:SCAL": 1, f"CHAN{n}:OFFS": 0}
        settings |= {
            "ACQ:TYPE": "NORM",
            "TRIG:MODE": "EDGE",
            "TRIG:EDG:SOUR": f"CHAN{self._source}",
            "TRIG:EDG:SLOP": "POS",
            "WAV:FORM": "BYTE",
            "WAV:MODE": "RAW",
        }
        self._settings = {}
        self._change(settings)

    def _change(self, settings: Settings) -> None:
        """Send only what differs, since the scope is slow to take each setting."""
        changed = {
            key: value for key, value in settings.items() if self._settings.get(key) != value
        }
        self._configure(changed)
        self._settings |= changed

    def _horizontal(self, sampling: Sampling) -> tuple[float, int]:
        """The seconds a division and the depth of the least record that serves."""
        duration = sampling.delay + sampling.count * sampling.interval
        scale = _step_up(1.01 * duration / _DIVISIONS)
        depths = [depth // min(2 ** (self._channels_on - 1), 4) for depth in _DEPTHS]
        intervals = scale * _DIVISIONS / sampling.interval
        if scale > _SLOWEST or intervals > depths[-1]:
            raise InputError(
                f"The scope cannot record {duration:g} s in steps of {sampling.interval:g} s: it "
                f"holds {_SLOWEST * _DIVISIONS:g} s and {depths[-1]} points at most. "
                "Lower experiment.samples."
            )
        return scale, next((n for n in depths if n >= _POINTS_A_SAMPLE * intervals), depths[-1])

    def _volts_a_division(self, n: int) -> float:
        span = self._spans[n]
        peak = self._options.range or (max(map(abs, span)) if span else _USUAL_VOLTS)
        probe = self._options.attenuation
        return _step_up(min(max(peak / _USABLE_DIVISIONS, 0.005 * probe), 10.0 * probe))

    def _status(self) -> str:
        status = self._link.query(":TRIG:STAT?")
        if status not in ("TD", "WAIT", "RUN", "AUTO", "STOP"):
            raise self._unexpected(status)
        if status == "AUTO":  # never seen once armed, unless it has restarted
            self._exchange()
        return status

    def _await(self, status: str, patience: float, otherwise: str) -> None:
        self._wait_until(lambda: self._status() == status, patience, otherwise)

    def _preamble(self, n: int) -> _Preamble:
        """Just after a record or a change of channel it may be empty, or the last channel's."""
        commands, found = [f"WAV:SOUR CHAN{n}"], None
        expected = float(self._settings[f"CHAN{n}:SCAL"]) / _COUNTS_A_DIVISION
        for _ in self._tries():
            source, text = self._exchange(commands, ["WAV:SOUR?", "WAV:PRE?"])
            commands, found = [], self._parse_preamble(text) if source == f"CHAN{n}" else None
            if found and 0.7 < found.volts_a_count / expected < 1.4:  # the next scale is twice
                break
        if found is None:
            raise WireFault(
                f"The scope gave no record of channel {n}, but {source};{text[:80]}. Check that "
                "its firmware is up to date."
            )
        return self._of_memory(found) if found.points == _SCREEN_POINTS else found

    def _parse_preamble(self, text: str) -> _Preamble | None:
        """None if it is empty: without fields, or with zeros for them."""
        fields = [self._number(field) for field in text.split(",") if field.strip()]
        if not (len(fields) == 10 and fields[2] and fields[4] > 0 and fields[7] > 0):
            return None
        if fields[:2] != [0, 2]:  # bytes, from memory
            raise self._unexpected(text)
        _, _, points, _, step, origin, reference, volts_a_count, y_origin, y_reference = fields
        origin -= reference * step
        return _Preamble(points, step, origin, volts_a_count, y_origin + y_reference)

    def _of_memory(self, screen: _Preamble) -> _Preamble:
        """Old firmware counts the screen's points even when the memory is read."""
        points = float(self._settings["ACQ:MDEP"])
        (answer,) = self._exchange(queries=["ACQ:SRAT?"])
        if (rate := self._number(answer)) <= 0:
            raise self._unexpected(answer)
        if math.isclose(screen.step * rate, 1, rel_tol=1e-3):  # only the count is the screen's
            return screen._replace(points=points)
        origin = float(self._settings["TIM:MAIN:OFFS"]) - points / rate / 2
        return screen._replace(points=points, step=1 / rate, origin=origin)

    def _trace(self, n: int) -> Trace:
        sampling = self._sampling
        points, step, origin, volts_a_count, zero = self._preamble(n)
        window = min(self._options.aperture or math.inf, sampling.interval)
        if step > sampling.interval * (1 + 1e-9):
            raise RigError(
                f"The scope reports {step:g} s between points, which cannot give a sample every "
                f"{sampling.interval:g} s. Lengthen experiment.interval, or update its firmware."
            )
        size = max(1, math.floor(window / step + 1e-6))
        wanted = sampling.delay + sampling.interval * np.arange(sampling.count)
        starts = np.ceil((wanted - origin) / step - 1e-6).astype(int)
        if starts[0] < 0 or starts[-1] + size > points:
            raise WireFault("The scope's record does not cover the shot. Leave its knobs alone.")
        codes = self._read_points(starts[0], starts[-1] + size)
        blocks = np.lib.stride_tricks.sliding_window_view(codes, size)[starts - starts[0]]
        clipped = np.flatnonzero((blocks.min(axis=1) == 0) | (blocks.max(axis=1) == 255))
        return Trace(
            origin + step * (starts + (size - 1) / 2),
            (levels(blocks, size * step / sampling.interval) - zero) * volts_a_count,
            aperture=step * size if size > 1 else 0.0,
            flags={"clipped": clipped} if clipped.size else {},
        )

    def _read_points(self, start: int, stop: int) -> np.typing.NDArray[np.uint8]:
        data = bytearray()
        for first in range(start, stop, _MOST_AT_ONCE):
            last = min(first + _MOST_AT_ONCE, stop)
            span = f":WAV:STAR {first + 1}", f":WAV:STOP {last}"  # from 1, and inclusive
            block = self._link.query_block(*span, ":WAV:DATA?")
            if len(block) != last - first:
                raise self._unexpected(f"{len(block)} points of {last - first}")
            data += block
        return np.frombuffer(data, np.uint8)


def _step_up(least: float) -> float:
    """The first of 1, 2, 5, 10... that is large enough."""
    return next((step for step in _STEPS if step >= least * (1 - 1e-9)), math.inf)
