"""A Rigol DS1054Z oscilloscope that takes single records, triggered by the shared wire.

With `quirks` it also does what owners report: a setting reads back stale just after a change, the
preamble is sometimes empty, and, as in old firmware, it counts the screen's points in RAW mode.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labnet_firmware_sim.scpi import ScpiEmulator, block
from labnet_firmware_sim.scpi_parameters import Number, Parameter, ScpiError, Switch, Words

_STEPS = np.array([float(f"{digit}e{power}") for power in range(-9, 5) for digit in (1, 2, 5)])
_DEPTHS = (12_000, 120_000, 1_200_000, 12_000_000)
_SCREEN_POINTS = 1200
_COUNTS_A_DIVISION, _MIDDLE = 25, 127
_STALE = 0.03  # seconds for which a changed setting reads back as it was
_EMPTY_EVERY = 5  # records
_EMPTY = ("", "0,2,0,1,0.000000e+00,0.000000e+00,0,0.000000e+00,0,0")
_MOST_POINTS = {"BYTE": 250_000, "WORD": 125_000}
_ARMING = 0.005  # seconds for which the status is stale after :SINGle
_LOGIC_HIGH = 3.3
_CHANNELS = ("CHANnel1", "CHANnel2", "CHANnel3", "CHANnel4")


@dataclass
class _Record:
    trigger: float
    origin: float
    step: float
    points: int
    is_late: bool  # its first preamble is empty
    codes: dict[int, NDArray[np.uint8]] = field(default_factory=dict)  # made when first read


class RigolDs1000ZEmulator(ScpiEmulator):
    identity = "RIGOL TECHNOLOGIES,DS1054Z,EMULATED,00.04.04.SP4"
    channels = 4
    joins_commands = signs_integers = False
    number_format = ".6e"
    noise = 0.25  # of the amplifier, in counts, root mean square

    def declare(self) -> None:
        self._status: str = "AUTO"
        self._cancel: Callable[[], None] = lambda: None
        self._has_quirks = bool(self.pins.options.get("quirks"))
        self._records = 0
        setting, command = self._lagging_setting, self.command
        setting("shown", "CHANnel#:DISPlay", Switch(), False)
        command("CHANnel#:PROBe", self._set_probe, 1)  # first, so that it wins
        setting("probe", "CHANnel#:PROBe", Number(0.01, 1000.0), 10.0)
        setting("coupling", "CHANnel#:COUPling", Words("DC", "GND"), "DC")
        setting("volts", "CHANnel#:SCALe", Number(1e-5, 1e4), 1.0)
        setting("offset", "CHANnel#:OFFSet", Number(-1000.0, 1000.0), 0.0)
        setting("seconds", "TIMebase[:MAIN]:SCALe", Number(5e-9, 50.0), 1e-6)
        setting("centre", "TIMebase[:MAIN]:OFFSet", Number(-300.0, 500.0), 0.0)
        setting("type", "ACQuire:TYPE", Words("NORMal"), "NORM")
        command("ACQuire:MDEPth", self._set_depth, 1)
        command("ACQuire:MDEPth?", lambda *_: self.show(self._depth()))
        command("ACQuire:SRATe?", lambda *_: self.show(1 / self._step()))
        setting("mode", "TRIGger:MODE", Words("EDGE"), "EDGE")
        setting("source", "TRIGger:EDGe:SOURce", Words(*_CHANNELS), "CHAN1")
        setting("slope", "TRIGger:EDGe:SLOPe", Words("POSitive", "NEGative"), "POS")
        setting("level", "TRIGger:EDGe:LEVel", Number(-5e4, 5e4), 0.0)
        command("TRIGger:STATus?", lambda *_: self._status)
        command("RUN", lambda *_: self._enter("AUTO"))
        command("STOP", lambda *_: self._enter("STOP"))
        command("SINGle", self._single)
        command("TFORce", lambda *_: self._trigger())
        setting("trace", "WAVeform:SOURce", Words(*_CHANNELS), "CHAN1")
        setting("extent", "WAVeform:MODE", Words("NORMal", "RAW"), "NORM")
        setting("format", "WAVeform:FORMat", Words("BYTE", "WORD"), "BYTE")
        setting("first", "WAVeform:STARt", Number(1, _DEPTHS[-1]), 1)
        setting("last", "WAVeform:STOP", Number(1, _DEPTHS[-1]), _SCREEN_POINTS)
        command("WAVeform:PREamble?", self._preamble)
        command("WAVeform:DATA?", self._data)

    def _lagging_setting(self, name: str, header: str, kind: Parameter, default: Any) -> None:
        def tell(n: int, _: list[str]) -> str:
            before, until = self._stale.get((name, n), (None, 0.0))
            return self.show(before if self.pins.now() < until else self.get(name, n))

        if self._has_quirks:
            self.command(f"{header}?", tell)  # first, so that it wins
        self.setting(name, header, kind, default)

    def reset(self) -> None:
        super().reset()
        self._stale: dict[tuple[str, int], tuple[Any, float]] = {}
        self.values["shown", 1] = True
        self._before = dict(self.values)
        self._memory = _DEPTHS[0]  # shared by the channels that are shown
        self._record: _Record | None = None
        self._enter("AUTO")

    def changed(self, name: str, channel: int) -> None:
        if name in ("volts", "seconds"):
            nearest = _STEPS[np.argmin(np.abs(np.log(_STEPS / self.get(name, channel))))]
            self.values[name, channel] = float(nearest)
        probe, seconds = self.get("probe", channel), self.get("seconds")
        reach = 5 * self.get("volts", self._number_of("source"))
        centre = -self.get("offset", self._number_of("source"))
        for limited, n, low, high in (
            ("volts", channel, 1e-3 * probe, 10 * probe),
            ("centre", 1, -6 * seconds, 1.0 if seconds < 0.2 else 10 * seconds),
            ("level", 1, centre - reach, centre + reach),
        ):
            if not low <= (value := self.get(limited, n)) <= high:
                self.values[limited, n] = min(max(value, low), high)
                if limited == name:
                    self.report(ScpiError(-222))
        self._stale[name, channel] = self._before[name, channel], self.pins.now() + _STALE
        self._before = dict(self.values)

    def trigger_edge(self, rising: bool) -> None:
        source = self._number_of("source")
        level = self.get("level") / self.get("probe", source)
        wired = source == self.pins.options.get("trigger_channel", source)
        if wired and 0 < level < _LOGIC_HIGH and rising == (self.get("slope") == "POS"):
            self._trigger()

    def _number_of(self, name: str) -> int:
        return int(self.get(name)[-1])

    def _sharing(self) -> int:
        used = {n for n in (1, 2, 3, 4) if self.get("shown", n)} | {self._number_of("source")}
        return {1: 1, 2: 2}.get(len(used), 4)

    def _depth(self) -> int:
        return self._memory // self._sharing()

    def _step(self) -> float:
        return max(12 * self.get("seconds") / self._depth(), 1e-9 * self._sharing())

    def _set_probe(self, n: int, parameters: list[str]) -> None:
        ratio = Number(0.01, 1000.0).parse(parameters[0])
        if ratio not in _STEPS:
            raise ScpiError(-224)
        self.values["volts", n] *= ratio / self.get("probe", n)
        self.values["probe", n] = ratio

    def _set_depth(self, _: int, parameters: list[str]) -> None:
        memory = Number(1, _DEPTHS[-1]).parse(parameters[0]) * self._sharing()
        if memory not in _DEPTHS:
            raise ScpiError(-224)
        if self._status != "STOP":  # a stopped scope ignores it, and says nothing
            self._memory = memory

    def _enter(self, status: str, then: Callable[[], None] | None = None, after: float = 0) -> None:
        self._cancel()
        if status != "STOP" or self._status == "TD":
            self._record = None
        self._status = status
        self._cancel = self.pins.at(self.pins.now() + after, then) if then else lambda: None

    def _single(self, *_: object) -> None:
        def fill() -> None:  # the part of the record that precedes the trigger
            before = max(0.0, 6 * self.get("seconds") - self.get("centre"))
            self._enter("RUN", lambda: self._enter("WAIT"), before)

        self._enter(self._status, fill, _ARMING)

    def _trigger(self) -> None:
        if self._status != "WAIT":
            return
        step, points = self._step(), self._depth()
        self._records += 1
        is_late = self._has_quirks and self._records % _EMPTY_EVERY == 0
        origin = self.get("centre") - step * points / 2
        record = _Record(self.pins.now(), origin, step, points, is_late)

        def complete() -> None:
            self._enter("STOP")
            self._record = record

        self._enter("TD", complete, max(0.0, record.origin + step * points))

    def _view(self) -> tuple[_Record, int]:
        """The record, and how many of its points make one of those that are read."""
        if not self._record or not self.get("shown", self._number_of("trace")):
            raise ScpiError(-221, "no waveform to read")
        raw = self.get("extent") == "RAW"
        return self._record, 1 if raw else max(1, self._record.points // _SCREEN_POINTS)

    def _vertical(self, n: int) -> tuple[float, int]:
        volts_a_count = self.get("volts", n) / _COUNTS_A_DIVISION
        return volts_a_count, round(self.get("offset", n) / volts_a_count)

    def _preamble(self, *_: object) -> str:
        record, stride = self._view()
        if record.is_late:
            record.is_late = False
            return _EMPTY[self._records % 2]
        points = _SCREEN_POINTS if self._has_quirks else record.points // stride
        kinds = int(self.get("format") == "WORD"), 2 * (self.get("extent") == "RAW")
        timing = points, 1, record.step * stride, record.origin, 0
        vertical = *self._vertical(self._number_of("trace")), _MIDDLE
        return ",".join(map(self.show, (*kinds, *timing, *vertical)))

    def _data(self, *_: object) -> bytes:
        record, stride = self._view()
        n, first, last = self._number_of("trace"), self.get("first"), self.get("last")
        if not 0 <= last - first < _MOST_POINTS[self.get("format")]:
            raise ScpiError(-222)
        if n not in record.codes:
            record.codes[n] = self._convert(record, n)
        codes = record.codes[n][::stride][first - 1 : last]
        return block(codes.astype("<u2" if self.get("format") == "WORD" else "u1").tobytes(), 9)

    def _convert(self, record: _Record, n: int) -> NDArray[np.uint8]:
        times = record.trigger + record.origin + record.step * np.arange(record.points)
        at_probe = self.pins.read(n, times) * (self.get("coupling", n) == "DC")
        volts = at_probe * self.get("probe", n) / self.pins.options.get("attenuation", 1)
        # The amplifier's noise dithers the converter. It is seeded by the signal, so runs repeat.
        noise = np.random.default_rng(zlib.crc32(volts.tobytes())).normal(size=record.points)
        volts_a_count, zero = self._vertical(n)
        counts = volts / volts_a_count + zero + _MIDDLE + self.noise * noise
        return np.clip(np.round(counts), 0, 255).astype(np.uint8)
