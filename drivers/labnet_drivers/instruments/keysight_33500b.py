"""The Keysight 33500B waveform generator as an actuator: a burst of one cycle for each shot.

A drive is a pulse, and waveforms are arbitrary waveforms with the filter off.
"""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated

import numpy as np

from labnet.campaign.section import Positive
from labnet.errors import InputError, WireFault
from labnet.model.shot import HeldInput, Pulse, Range
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Drive, TriggerPort, WaveformLimits
from labnet_drivers.options import read_options
from labnet_drivers.transports.scpi import NO_TRIGGER, TRIGGER_PATIENCE, ScpiInstrument, Settings
from labnet_drivers.transports.visa import VisaOptions
from labnet_drivers.waveforms import cut_at, require_playable

_SOURCE_OHMS = 50.0
_LEAST_VOLTS, _MOST_VOLTS = 0.002, 10.0  # into an open circuit
_WIDTHS = (1e-6, 9e5)  # a shorter pulse would be mostly edges
_RESET_WIDTH = 1e-4
_TWO_CHANNELS = ("33510", "33512", "33520", "33522")
_PLAIN_MODELS = ("33509", "33510", "33519", "33520")  # arbitrary waveforms are an option
_FULL_SCALE = 32767
_FEWEST_POINTS, _MOST_POINTS = 8, 65_536  # in a list of numbers
_USUAL_POINTS = 2000  # for times that share no coarser tick
_LONGEST_WAVEFORM = 499.0  # a burst's cycle is shorter than 500 s
_INITIATED = {1: 1 << 3, 2: 1 << 4}  # from INIT until the channel's burst has ended


class GeneratorOptions(VisaOptions):
    load: Annotated[
        Positive | None, about("The load at each output; an open circuit if not given", "ohm")
    ] = None
    max_volts: Annotated[Positive, about("The most that the load may be given", "V")] = _MOST_VOLTS


class Keysight33500B(ScpiInstrument):
    """A step is a long pulse, so it ends by itself even if the host dies."""

    description = Description(
        "Keysight 33500 series waveform generator",
        GeneratorOptions,
        address="USB0::0x0957::0x2C07::MY00000000::INSTR",
        outputs=Terminals((1, 2), "The front Output connectors"),
        trigger="The rear Ext Trig connector, which sends or follows",
    )
    trigger = TriggerPort.SENDS | TriggerPort.FOLLOWS
    models = r"335\d\d[AB]"
    family = "the Keysight 33500 series"

    def __init__(self, context: DeviceContext) -> None:
        options = read_options(context, GeneratorOptions)
        super().__init__(context, options)
        self._require_channels("actuates", (1, 2), "The 33500B")
        self._require_channels("measures", (), "The 33500B")
        self._channels = context.outputs or (1,)
        self._divider = options.load / (options.load + _SOURCE_OHMS) if options.load else 1.0
        self._most = min(options.max_volts, _MOST_VOLTS * self._divider)
        self._two_channels = True
        self._wired = False
        self._width = _RESET_WIDTH
        self._pulses: dict[int, Pulse] = {}
        self._plays_tables = self._uses_tables = False
        self._playing: dict[int, HeldInput] = {}
        self._active: set[int] = set()
        self._fired = self._length = 0.0
        self._burst_ends = 0.0  # at the earliest
        self._unfinished = False

    def reach(self) -> Mapping[int, Range]:
        return dict.fromkeys(self._context.outputs, (-self._most, self._most))

    def widths(self) -> Range:
        return _WIDTHS

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        levels = self._playable(drive)
        width = round(drive.width, 9)
        if self._uses_tables:
            self._switch_off()
            self._configure({f"SOUR{n}:FUNC": "PULS" for n in self._channels})
            self._uses_tables = False
        self._set_width(width)
        shapes: dict[int, Settings] = {
            n: {f"SOUR{n}:FUNC:PULS:WIDT": width} | (_levels(n, levels[n]) if n in levels else {})
            for n in self._channels
        }
        self._pulses = {
            n: Pulse(level * self._divider * width, 0.0, width) for n, level in levels.items()
        }
        self._arm(shapes, sorted(levels), _period(width), wired)

    def waveform_limits(self) -> WaveformLimits:
        if not self._plays_tables and "ARB" not in self._exchange(queries=["*OPT?"])[0]:
            return WaveformLimits(1, _WIDTHS[0], 0.0)
        step = self._most / _FULL_SCALE
        return WaveformLimits(1000, _WIDTHS[0], _LONGEST_WAVEFORM, step, _MOST_POINTS)

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        """The output rests on a table's first point, so one that starts at 0 s is a tick late."""
        require_playable(waveforms, self.reach(), self.waveform_limits())
        if not waveforms:
            self._playing = {}
            return self.arm_drive(Drive({}, _RESET_WIDTH), wired=wired)
        rate = float(f"{1 / _tick(waveforms):.9g}")
        delay = any(round(held.times[0] * rate) == 0 for held in waveforms.values())
        self._switch_off()
        self._uses_tables, self._playing = True, {}
        shapes: dict[int, Settings] = {}
        for n, held in waveforms.items():
            at = np.round(held.times * rate).astype(int) + delay
            peak = float(np.abs(held.levels).max()) / self._divider
            # It is the swing, twice the peak, that the hardware holds to four digits.
            swing = _round_level(2 * min(peak * 1.002, self._most / self._divider))
            peak = max(swing / 2, _LEAST_VOLTS)
            codes = np.round(held.levels / self._divider / peak * _FULL_SCALE)
            codes = codes.clip(-_FULL_SCALE, _FULL_SCALE).astype(int)
            table = np.zeros(max(at[-1] + 1, _FEWEST_POINTS), dtype=int)
            table[at[0] : at[-1]] = np.repeat(codes[:-1], np.diff(at))
            self._exchange([f"SOUR{n}:DATA:VOL:CLE"])
            self._exchange([f"SOUR{n}:DATA:ARB:DAC LABNET," + ",".join(map(str, table.tolist()))])
            self._exchange([f"SOUR{n}:FUNC:ARB LABNET", f"SOUR{n}:FUNC ARB"])
            shapes[n] = {
                f"SOUR{n}:FUNC:ARB:FILT": "OFF",
                f"SOUR{n}:FUNC:ARB:SRAT": rate,
                f"OUTP{n}:POL": "NORM",
                f"SOUR{n}:VOLT:OFFS": 0,
                f"SOUR{n}:FUNC:ARB:PTP": 2 * peak,
            }
            self._playing[n] = HeldInput(at / rate, codes / _FULL_SCALE * peak * self._divider)
        last = max(held.times[-1] for held in self._playing.values())
        self._arm(shapes, sorted(waveforms), max(last + 1 / rate, _FEWEST_POINTS / rate), wired)

    def cut_short(self) -> None:
        """The computer times this, so the end is known only as well as the round trip."""
        if self._unfinished:
            self._unfinished, asked = False, self._clock.now()
            self._switch_off()
            done = self._clock.now()
            self._burst_ends = done
            moment = (asked + done) / 2 - self._fired
            self._playing = {n: cut_at(held, moment) for n, held in self._playing.items()}

    def played(self) -> Mapping[int, HeldInput]:
        self.delivered()
        return self._playing

    def _arm(
        self, shapes: Mapping[int, Settings], active: list[int], length: float, wired: bool
    ) -> None:
        # The trigger output marks one channel's burst, even if that channel is switched off.
        marked = min(active, default=self._channels[0])
        settings: Settings = {f"OUTP{n}": False for n in self._channels}
        if wired:  # the rear connector cannot be output and input at once
            settings["OUTP:TRIG"] = False
        for n in self._channels:
            settings |= shapes.get(n, {})
            settings[f"TRIG{n}:SOUR"] = "EXT" if wired else "BUS"
            # One edge for each INIT: a stray one repeats no pulse, and a missed one shows.
            settings |= {f"INIT{n}:CONT": not wired} if wired or self._wired else {}
        if not wired:
            settings |= {"OUTP:TRIG:SOUR": f"CH{marked}"} if self._two_channels else {}
            settings["OUTP:TRIG"] = True
        self._configure(settings)
        self._wired, self._active, self._length = wired, set(active), length
        if active:  # only now that every setting is known to be right
            starts = [f"INIT{n}" for n in active if wired]
            self._configure({f"OUTP{n}": True for n in active}, then=starts)
        self._fired = self._clock.now()
        self._burst_ends, self._unfinished = self._fired + length, True

    def awaits_trigger(self) -> bool:
        waits = self._initiated() == self._active
        self._fired = self._clock.now()  # the edge follows at once
        return waits

    def fire(self) -> float:
        self._fired = self._fire("*TRG")
        self._burst_ends = self._fired + self._length
        return self._fired

    def delivered(self) -> Mapping[int, Pulse]:
        # Most of the wait is here: while *OPC? blocks, the outputs cannot be switched off.
        self._clock.sleep(max(0.0, self._burst_ends - self._clock.now()))
        if self._unfinished:
            self._finish()
        return self._pulses

    def keep_alive(self) -> float:
        """Switch off as the burst ends, or an integrator sums the idle level's error all shot."""
        if self._unfinished:
            if (left := self._burst_ends - self._clock.now()) > 0:
                return left
            self._finish()
        return math.inf

    def abort(self) -> None:
        if self._link.is_open:
            self._switch_off()

    def make_safe(self) -> None:
        for tries_left in (2, 1, 0):
            try:
                if self._link.is_open:
                    self._switch_off()
                else:
                    self.connect()
                return
            except WireFault:
                self.close()
                if not tries_left:
                    raise

    def _set_up(self, model: str) -> None:
        self._two_channels = model.startswith(_TWO_CHANNELS)
        self._require_channels("actuates", (1, 2) if self._two_channels else (1,), f"The {model}")
        self._width, self._wired = _RESET_WIDTH, False
        self._plays_tables, self._uses_tables = not model.startswith(_PLAIN_MODELS), False
        for n in self._channels:
            self._configure(
                {
                    f"OUTP{n}": False,
                    # Left at 50 ohms, every level would come out doubled.
                    f"OUTP{n}:LOAD": math.inf,
                    f"SOUR{n}:FUNC": "PULS",
                    f"SOUR{n}:FUNC:PULS:HOLD": "WIDT",
                    f"SOUR{n}:BURS:MODE": "TRIG",
                    f"SOUR{n}:BURS:NCYC": 1,
                    f"SOUR{n}:BURS:PHAS": 0,
                    f"TRIG{n}:SOUR": "BUS",
                    f"TRIG{n}:SLOP": "POS",
                    f"TRIG{n}:DEL": 0,
                    f"SOUR{n}:BURS:STAT": True,
                }
            )
        self._configure({"OUTP:TRIG:SLOP": "POS"})

    def _playable(self, drive: Drive) -> dict[int, float]:
        """The open-circuit level of each channel that can play its part of the drive."""
        if not _WIDTHS[0] <= drive.width <= _WIDTHS[1]:
            raise InputError(
                f"The generator cannot give a pulse of {drive.width:g} s. "
                f"Set experiment.pulse between {_WIDTHS[0]:g} and {_WIDTHS[1]:g}."
            )
        levels = {}
        for n, level in sorted(drive.levels.items()):
            if n not in self._context.outputs or not abs(level) <= self._most * (1 + 1e-9):
                raise InputError(
                    f"The generator cannot give {level:g} V on channel {n}: it reaches "
                    f"{self._most:g} V. Lower experiment.amplitude, or lengthen experiment.pulse."
                )
            if abs(rounded := _round_level(level / self._divider)) >= _LEAST_VOLTS:
                levels[n] = rounded
        return levels

    def _set_width(self, width: float) -> None:
        """Change period and width in the order that keeps the one longer than the other."""
        if width != self._width:
            pair = [f"PER {_period(width):.9f}", f"WIDT {width:.9f}"]
            order = pair if width > self._width else pair[::-1]
            self._exchange([f"SOUR{n}:FUNC:PULS:{part}" for n in self._channels for part in order])
            self._width = width

    def _finish(self) -> None:
        self._unfinished = False
        if self._wired:  # where *OPC? would block for good after a missed edge
            missed = NO_TRIGGER.format("this generator's Ext Trig")
            self._wait_until(lambda: not self._initiated(), TRIGGER_PATIENCE + self._length, missed)
        else:
            self._exchange(queries=["*OPC?"])
        self._switch_off()

    def _initiated(self) -> set[int]:
        condition = self._operation()
        return {n for n in self._active if condition & _INITIATED[n]}

    def _switch_off(self) -> None:
        self._configure({f"OUTP{n}": False for n in self._channels}, then=["ABOR"])


def _tick(waveforms: Mapping[int, HeldInput]) -> float:
    """The time between two points: the first stretch's length, or a whole share of it.

    So a pulse is exact, and later changes are within half a tick.
    """
    times = np.unique(np.concatenate([[0.0], *(held.times for held in waveforms.values())]))
    shortest = min(float(np.diff(held.times).min()) for held in waveforms.values())
    wanted = min(shortest, times[-1] / _USUAL_POINTS)
    parts = min(math.ceil(times[1] / wanted - 1e-9), int(times[1] * (_MOST_POINTS - 2) / times[-1]))
    if not parts or times[1] / parts > shortest * (1 + 1e-9):
        raise InputError(
            f"The generator cannot play a level of {min(shortest, times[1]):g} s in a waveform of "
            f"{times[-1]:g} s, as it takes {_MOST_POINTS} points. Lengthen that level."
        )
    return max(float(times[1]) / parts, min(_WIDTHS[0], shortest))


def _levels(n: int, level: float) -> Settings:
    """Idle at zero. Inversion mirrors about the offset, so a negative pulse has other levels."""
    pulsed, idle, polarity = ("HIGH", "LOW", "NORM") if level > 0 else ("LOW", "HIGH", "INV")
    # The level that is not zero goes first, which keeps HIGH above LOW.
    return {f"SOUR{n}:VOLT:{pulsed}": level, f"SOUR{n}:VOLT:{idle}": 0, f"OUTP{n}:POL": polarity}


def _round_level(level: float) -> float:
    """Towards zero, until the amplitude and its half, the offset, both fit in four digits."""
    exact = Decimal(f"{level:.8e}")
    step = Decimal(2).scaleb(exact.adjusted() - 3)
    return float(exact // step * step)


def _period(width: float) -> float:
    return round(1.01 * width + 1e-6, 9)
