"""New Era NE-1000 syringe pumps on one serial line. A channel is a pump's address."""

import contextlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from labnet.campaign.section import Positive, Section
from labnet.errors import InputError, LabnetError, RigError, WireFault
from labnet.model.shot import HeldInput, Pulse, Range
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Drive, TriggerPort, WaveformLimits
from labnet_drivers.instruments.ne1000_link import VERSION, PumpLink, PumpRefusal
from labnet_drivers.options import read_options
from labnet_drivers.waveforms import cut_at, require_playable

# Each unit in mL, or in mL/s. The finest comes first.
_VOLUMES = {"UL": 1e-3, "ML": 1.0}
_RATES = {"UH": 1e-3 / 3600, "UM": 1e-3 / 60, "MH": 1 / 3600, "MM": 1 / 60}
_NUMBER = r"\d+\.?\d*"

# The plunger, in cm/s and cm.
_FASTEST = 6.36 / 60
_FASTEST_OF_OLDER_PUMPS = 5.1 / 60
_SLOWEST = 0.0043 / 3600
_STEP = 0.85e-4

_WIDTHS = (0.1, 86400.0)
_PHASES = 40  # of a stored program, before the one that stops it
_LIMITS = WaveformLimits(levels=16, shortest=_WIDTHS[0], longest=_WIDTHS[1])
_ONE_DOSE = ("PHN2", "FUNSTP", "PHN1", "FUNRAT", "DIRINF")
_POLL = 0.05  # seconds

Diameter = Annotated[float, Field(ge=0.1, le=50)]


class PumpOptions(Section):
    diameter: Annotated[
        Diameter | dict[int, Diameter],
        about("Inside the syringe; or a table of them by pump address", "mm", example="26.59"),
    ]
    baud: Annotated[Literal[300, 1200, 2400, 9600, 19200], about("As set on the pump")] = 19200
    max_rate: Annotated[
        Positive | None, about("The fastest to pump; the pump's own limit if not given", "mL/min")
    ] = None
    watchdog: Annotated[
        int, Field(ge=2, le=255), about("The computer's silence that stops a pump", "s")
    ] = 30


@dataclass
class _Dose:
    volume: float  # mL
    seconds: float
    waveform: HeldInput | None = None  # as the program plays it, if it has several phases
    started: float = math.nan
    is_cut: bool = False


class Ne1000:
    description = Description(
        "New Era NE-1000 syringe pumps",
        PumpOptions,
        address="COM3",
        outputs=Terminals(None, "Each pump's address on the line, from 0 to 99", unit="mL/s"),
    )
    trigger = TriggerPort.NONE  # its TTL input is read every 50 ms, and would miss an edge

    def __init__(self, context: DeviceContext) -> None:
        table = f"devices.{context.name}"
        if context.inputs:
            raise InputError("A pump measures nothing. Remove `measures`.", key=f"{table}.measures")
        if not context.outputs or not all(0 <= pump <= 99 for pump in context.outputs):
            raise InputError(
                "Give each pump's address, from 0 to 99, as its channel in `actuates`. A new pump "
                "has the address 0.",
                key=f"{table}.actuates",
            )
        self._options = read_options(context, PumpOptions)
        given = self._options.diameter
        diameters = given if isinstance(given, dict) else dict.fromkeys(context.outputs, given)
        if missing := sorted(set(context.outputs) - set(diameters)):
            raise InputError(
                f"Pump {missing[0]} has no diameter. Add it to the table.", key=f"{table}.diameter"
            )
        self._diameters = {pump: _digits(diameters[pump]) for pump in context.outputs}
        self._context = context
        self._clock = context.clock
        self._link = PumpLink(context, self._options.baud)
        self._doses: dict[int, _Dose] = {}
        self._stopped: set[int] = set()
        self._programmed: set[int] = set()  # the pumps whose program is not one dose and a stop
        self._fired = self._fed = 0.0

    def connect(self) -> str:
        self._link.line.open()
        self.make_safe()
        return "; ".join([self._prepare(pump) for pump in self._diameters])

    def close(self) -> None:
        # Back to basic mode, where silence raises no alarm. A pump in doubt keeps its watchdog.
        with contextlib.suppress(LabnetError):
            for pump in sorted(self._stopped):
                self._link.exchange(pump, "SAF0", either_mode=True)
        self._stopped.clear()
        self._link.line.close()

    def make_safe(self) -> None:
        running, self._doses = self._doses.keys() - self._stopped, {}
        with contextlib.suppress(WireFault):  # once round first, so that a dead pump delays none
            for pump in sorted(running):
                self._link.exchange(pump, "STP")
        failures = []
        for pump in self._diameters:
            try:
                self._link.line.insist(partial(self._stop, pump))
            except RigError as error:  # the others must still be stopped
                failures.append(error)
        if failures:
            raise failures[0]

    abort = make_safe

    def reach(self) -> Mapping[int, Range]:
        return {pump: (0.0, self._top_rate(pump)) for pump in self._diameters}

    def widths(self) -> Range:
        return _WIDTHS

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        if wired:
            raise InputError("A pump cannot follow the trigger wire. Start it by software.")
        if not _WIDTHS[0] <= drive.width <= _WIDTHS[1]:
            raise InputError(
                f"A pump cannot dose for {drive.width:g} s. Choose from {_WIDTHS[0]:g} to "
                f"{_WIDTHS[1]:g} s.",
                key="experiment.pulse",
            )
        for pump, level in drive.levels.items():
            top = self._top_rate(pump) if pump in self._diameters else 0.0
            if not 0 <= level <= top * (1 + 1e-9):
                raise InputError(
                    f"Pump {pump} cannot give {level:g} mL/s: it only infuses, at up to {top:.4g} "
                    "mL/s. Give its node an amplitude from 0 up, or widen the pulse."
                )
        self._doses = {}
        for pump, level in drive.levels.items():
            if dose := self._load(pump, level, drive.width):
                self._doses[pump] = dose

    def waveform_limits(self) -> WaveformLimits:
        return _LIMITS

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        """Each level is a phase of the pump's own program, so it ends without the computer."""
        require_playable(waveforms, self.reach(), _LIMITS)
        self.arm_drive(Drive({}, _WIDTHS[0]), wired=wired)
        for pump, waveform in waveforms.items():
            if dose := self._load_program(pump, waveform):
                self._doses[pump] = dose

    def cut_short(self) -> None:
        for pump, dose in self._doses.items():
            assert dose.waveform
            asked = self._clock.now()
            self._link.command(pump, "STP")
            moment = (asked + self._clock.now()) / 2 - dose.started
            if moment < dose.seconds:
                dose.waveform, dose.is_cut = cut_at(dose.waveform, moment), True
        for pump in self._doses:
            self._stop(pump)

    def played(self) -> Mapping[int, HeldInput]:
        played = {}
        for pump, dose in self._doses.items():
            assert dose.waveform
            if not dose.is_cut:
                self._finish(pump, dose)
            times = dose.waveform.times + dose.started - self._fired
            played[pump] = HeldInput(times, dose.waveform.levels)
        return played

    def fire(self) -> float:
        if not all(math.isnan(dose.started) for dose in self._doses.values()):
            raise RigError("The pumps have given this dose already. Arm them before firing again.")
        self._stopped -= set(self._doses)
        for pump, dose in self._doses.items():
            dose.started = self._clock.now()  # spent, even if the pump's reply is lost
            dose.started = self._link.start(pump)
        self._fired = min((d.started for d in self._doses.values()), default=self._clock.now())
        return self._fired

    def delivered(self) -> Mapping[int, Pulse]:
        return {pump: self._finish(pump, dose) for pump, dose in self._doses.items()}

    def keep_alive(self) -> float:
        period = self._options.watchdog / 3
        if self._link.busy:
            return period
        if self._clock.now() - self._fed > period - 1e-3:
            self._fed = self._clock.now()
            for pump in self._diameters:
                self._link.ask(pump, "")
        return max(self._fed + period - self._clock.now(), 1e-3)

    def _area(self, pump: int) -> float:
        """The syringe's cross-section in cm^2, which is mL for each cm of travel."""
        return math.pi * (float(self._diameters[pump]) / 20) ** 2

    def _top_rate(self, pump: int) -> float:
        return min(_FASTEST * self._area(pump), (self._options.max_rate or math.inf) / 60)

    def _stop(self, pump: int) -> None:
        """The first STP only pauses, and RUN would then finish the old dose."""
        for _ in range(4):
            if self._link.command(pump, "STP").status == "S":
                self._stopped.add(pump)
                return
        raise RigError(f"Pump {pump} does not stop. Switch it off, and check its TTL inputs.")

    def _prepare(self, pump: int) -> str:
        """Replace whatever program is stored by one dose and a stop, and return the identity."""
        link = self._link
        link.command(pump, f"SAF{self._options.watchdog}")
        version = link.ask(pump, "VER", VERSION).data
        diameter = f"DIA{self._diameters[pump]}"
        # PF0: after a power cut the pump stays stopped.
        for command in ("PF0", diameter, *_ONE_DOSE):
            link.ask(pump, command)
        self._programmed.discard(pump)
        self._read_back(pump, "DIA", self._diameters[pump], "")
        try:
            link.ask(pump, "RAT{}{}".format(*_in_units(self._top_rate(pump), _RATES, down=True)))
        except PumpRefusal as error:
            older = math.floor(_FASTEST_OF_OLDER_PUMPS * self._area(pump) * 6e4) / 1e3
            raise RigError(
                f"Pump {pump} cannot run at {self._top_rate(pump) * 60:.4g} mL/min. Set `max_rate` "
                f"to its limit with this syringe, which for older pumps is {older:g}."
            ) from error
        return f"New Era {version} at address {pump}"

    def _load(self, pump: int, level: float, width: float) -> _Dose | None:
        volume, volume_unit = _in_units(level * width, _VOLUMES)
        millilitres = float(volume) * _VOLUMES[volume_unit]
        wanted = min(millilitres / width, self._top_rate(pump))
        rate, rate_unit = _in_units(wanted, _RATES, down=True)
        flow = float(rate) * _RATES[rate_unit]
        # VOL 0 would pump without end.
        if millilitres < _STEP * self._area(pump) or flow < _SLOWEST * self._area(pump):
            if level:
                self._context.log(
                    f"{level * width:.3g} mL is too little for pump {pump}: not sent."
                )
            return None
        self._stop(pump)
        for command in _ONE_DOSE if pump in self._programmed else ():
            self._link.ask(pump, command)
        self._programmed.discard(pump)
        for command in (f"VOL{volume_unit}", f"VOL{volume}", f"RAT{rate}{rate_unit}", "CLDINF"):
            self._link.ask(pump, command)
        self._read_back(pump, "VOL", volume, volume_unit)
        self._read_back(pump, "RAT", rate, rate_unit)
        return _Dose(millilitres, millilitres / flow)

    def _load_program(self, pump: int, waveform: HeldInput) -> _Dose | None:
        """A level that is too small for the pump becomes a pause."""
        area, ask = self._area(pump), partial(self._link.ask, pump)
        unit = _in_units(float(waveform.levels[:-1] @ np.diff(waveform.times)), _VOLUMES)[1]
        phases: list[tuple[str, str, str]] = []  # a pause, or a volume with its rate and unit
        now, times, levels = 0.0, [], []
        for level, end in zip([0.0, *waveform.levels[:-1]], waveform.times.tolist(), strict=True):
            volume = _digits(level * max(end - now, 0.0) / _VOLUMES[unit])
            rate, rate_unit = _in_units(min(level, self._top_rate(pump)), _RATES, down=True)
            millilitres, flow = float(volume) * _VOLUMES[unit], float(rate) * _RATES[rate_unit]
            if millilitres < _STEP * area or flow < _SLOWEST * area:
                flow, pauses = 0.0, _pauses(end - now)
                phases += [(pause, "", "") for pause in pauses]
                now += sum(map(float, pauses))
            else:
                phases.append((volume, rate, rate_unit))
                now += millilitres / flow
            times.append(now)
            levels.append(flow)
        if not any(levels):
            return None
        if len(phases) > _PHASES:
            raise InputError(f"Pump {pump} cannot store so many levels and pauses. Use fewer.")
        self._stop(pump)
        self._programmed.add(pump)
        for number, (amount, rate, rate_unit) in enumerate(phases, 1):
            ask(f"PHN{number}")
            if not rate:
                ask(f"FUNPAS{amount}")
                continue
            for command in (
                "FUNRAT",
                "DIRINF",
                f"VOL{unit}",
                f"VOL{amount}",
                f"RAT{rate}{rate_unit}",
            ):
                ask(command)
            self._read_back(pump, "VOL", amount, unit)
            self._read_back(pump, "RAT", rate, rate_unit)
        for command in (f"PHN{len(phases) + 1}", "FUNSTP", "PHN1", "CLDINF"):
            ask(command)
        played = HeldInput(np.array(times), np.array([*levels[1:], 0.0]))
        return _Dose(float(played.levels[:-1] @ np.diff(times)), now, played)

    def _read_back(self, pump: int, setting: str, number: str, unit: str) -> None:
        held = self._link.ask(pump, setting, rf"{_NUMBER}[A-Z]*").data
        digits = held.rstrip("HLMU")
        if held != digits + unit or not math.isclose(float(digits), float(number), rel_tol=1e-3):
            raise WireFault(
                f"Pump {pump} holds {setting} {held}, not the {number}{unit} that was sent. "
                "Leave its keypad alone during a run."
            )

    def _finish(self, pump: int, dose: _Dose) -> Pulse:
        """Wait for the pump to stop by itself, and take the volume from its own count."""
        width = dose.seconds
        pattern = rf"I({_NUMBER})W{_NUMBER}([UM]L)"
        while True:
            while (left := dose.started + width - self._clock.now()) > 0:
                self._clock.sleep(min(left + 1e-3, self.keep_alive()))
            status, data = self._link.ask(pump, "DIS", pattern)
            if status not in ("I", "T"):
                break
            if left < -(2 + 0.05 * width):
                raise RigError(f"Pump {pump} runs on past its dose. Check its stored program.")
            self._clock.sleep(_POLL)
        if status != "S":
            raise RigError(
                f'Pump {pump} was interrupted (status "{status}"), by its keypad or by a stall. '
                "Check its syringe, then resume."
            )
        self._stopped.add(pump)
        ((number, unit),) = re.findall(pattern, data)
        volume = float(number) * _VOLUMES[unit]
        if abs(volume - dose.volume) > 2e-3 * dose.volume + 2 * _STEP * self._area(pump):
            raise WireFault(
                f"Pump {pump} gave {volume:g} mL of {dose.volume:g}. Check its power and cable."
            )
        return Pulse(volume, dose.started - self._fired, volume / dose.volume * width)


def _pauses(seconds: float) -> list[str]:
    """As a pump takes them: whole seconds up to 99, or tenths up to 9.9."""
    whole, tenths = divmod(max(round(10 * seconds), 0), 10)
    if whole < 10:
        return [f"{whole}.{tenths}"] * bool(whole or tenths)
    return ["99"] * (whole // 99) + [str(whole % 99)] * bool(whole % 99) + _pauses(tenths / 10)


def _digits(value: float, *, down: bool = False) -> str:
    """The number as a pump takes it: four digits at most, three of them after the point."""
    decimals = 3 - sum(value >= limit for limit in (9.9995, 99.995, 999.95))
    if down:
        value = math.floor(value * 10**decimals + 1e-6) / 10**decimals
    return f"{value:.{decimals}f}"


def _in_units(value: float, units: Mapping[str, float], *, down: bool = False) -> tuple[str, str]:
    for unit, size in units.items():
        if value / size < 9999.5:
            return _digits(value / size, down=down), unit
    raise InputError(f"{value:g} mL is more than a pump can count. Shorten the shot.")
