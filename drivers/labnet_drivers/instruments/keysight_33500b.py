"""The Keysight 33500B waveform generator as an actuator: a burst of one pulse for each drive."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated

from labnet.campaign.section import Positive
from labnet.errors import InputError, WireFault
from labnet.model.shot import Pulse, Range
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Drive, TriggerPort
from labnet_drivers.options import read_options
from labnet_drivers.transports.scpi import NO_TRIGGER, TRIGGER_PATIENCE, ScpiInstrument, Settings
from labnet_drivers.transports.visa import VisaOptions

_SOURCE_OHMS = 50.0
_LEAST_VOLTS, _MOST_VOLTS = 0.002, 10.0  # into an open circuit
_WIDTHS = (1e-6, 9e5)  # a shorter pulse would be mostly edges
_RESET_WIDTH = 1e-4
_TWO_CHANNELS = ("33510", "33512", "33520", "33522")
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
        self._burst_ends = 0.0  # at the earliest
        self._unfinished = False

    def reach(self) -> Mapping[int, Range]:
        return dict.fromkeys(self._context.outputs, (-self._most, self._most))

    def widths(self) -> Range:
        return _WIDTHS

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        levels = self._playable(drive)
        width = round(drive.width, 9)
        self._set_width(width)
        # The trigger output marks one channel's burst, even if that channel is switched off.
        marked = min(levels, default=self._channels[0])
        settings: Settings = {f"OUTP{n}": False for n in self._channels}
        if wired:  # the rear connector cannot be output and input at once
            settings["OUTP:TRIG"] = False
        for n in self._channels:
            settings[f"SOUR{n}:FUNC:PULS:WIDT"] = width
            settings |= _levels(n, levels[n]) if n in levels else {}
            settings[f"TRIG{n}:SOUR"] = "EXT" if wired else "BUS"
            # One edge for each INIT: a stray one repeats no pulse, and a missed one shows.
            settings |= {f"INIT{n}:CONT": not wired} if wired or self._wired else {}
        if not wired:
            settings |= {"OUTP:TRIG:SOUR": f"CH{marked}"} if self._two_channels else {}
            settings["OUTP:TRIG"] = True
        self._configure(settings)
        self._wired = wired
        self._pulses = {
            n: Pulse(level * self._divider * width, 0.0, width) for n, level in levels.items()
        }
        if levels:  # only now that every setting is known to be right
            starts = [f"INIT{n}" for n in levels if wired]
            self._configure({f"OUTP{n}": True for n in levels}, then=starts)
        self._burst_ends, self._unfinished = self._clock.now() + _period(width), True

    def awaits_trigger(self) -> bool:
        return self._initiated() == self._pulses.keys()

    def fire(self) -> float:
        fired = self._fire("*TRG")
        self._burst_ends = fired + _period(self._width)
        return fired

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
            self._wait_until(lambda: not self._initiated(), TRIGGER_PATIENCE + self._width, missed)
        else:
            self._exchange(queries=["*OPC?"])
        self._switch_off()

    def _initiated(self) -> set[int]:
        condition = self._operation()
        return {n for n in self._pulses if condition & _INITIATED[n]}

    def _switch_off(self) -> None:
        self._configure({f"OUTP{n}": False for n in self._channels}, then=["ABOR"])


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
