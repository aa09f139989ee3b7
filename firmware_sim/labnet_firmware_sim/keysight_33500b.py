"""A Keysight 33522B generator: pulses, arbitrary waveforms and DC, into the load of its table."""

from collections.abc import Callable
from functools import partial

from labnet_firmware_sim.scpi import Busy, ScpiEmulator
from labnet_firmware_sim.scpi_parameters import INFINITY, Number, ScpiError, Switch, Words

_SOURCE_OHMS = 50.0
_PEAK, _LEAST_SWING = 10.0, 0.002  # volts into an open circuit
_LEAST_WIDTH = 16e-9
_TRIGGER_WIDTH = 2e-6
_FULL_SCALE = 32767


class Keysight33500BEmulator(ScpiEmulator):
    """Other waveforms, and pulses outside a triggered burst, come out as their mean level."""

    identity = "Agilent Technologies,33522B,EMULATED,5.03-1.19-2.00-52-00"
    channels = 2
    number_format = "+.15E"

    def declare(self) -> None:
        source, pulse, burst = "[SOURce#:]", "[SOURce#:]FUNCtion:PULSe:", "[SOURce#:]BURSt:"
        slope = Words("POSitive", "NEGative")
        setting = self.setting
        setting("on", "OUTPut#[:STATe]", Switch(), False)
        setting("load", "OUTPut#:LOAD", Number(1.0, 1e4, clamps=True, infinite=True), 50.0)
        setting("polarity", "OUTPut#:POLarity", Words("NORMal", "INVerted"), "NORM")
        setting("trigger out", "OUTPut:TRIGger[:STATe]", Switch(), False)
        setting("out slope", "OUTPut:TRIGger:SLOPe", slope, "POS")
        setting("out source", "OUTPut:TRIGger:SOURce", Words("CH1", "CH2"), "CH1")
        shapes = Words("SINusoid", "SQUare", "RAMP", "PULSe", "ARBitrary", "DC")
        setting("function", f"{source}FUNCtion", shapes, "SIN")
        setting("period", f"{pulse}PERiod", Number(1 / 30e6, 1e6, clamps=True), 1e-3)
        setting("width", f"{pulse}WIDTh", Number(_LEAST_WIDTH, 1e6, 1e-10, clamps=True), 1e-4)
        setting("hold", f"{pulse}HOLD", Words("WIDTh"), "WIDT")
        table = "[SOURce#:]FUNCtion:ARBitrary"
        setting("rate", f"{table}:SRATe", Number(1e-6, 250e6, clamps=True), 40e3)
        setting("filter", f"{table}:FILTer", Words("NORMal", "STEP", "OFF"), "STEP")
        self.command(table, self._select, 1)
        self.command(f"{table}:PTPeak", self._set_swing, 1)
        self.command(f"{table}:PTPeak?", self._tell_swing)
        self.command(f"{source}DATA:VOLatile:CLEar", self._clear)
        self.command(f"{source}DATA:ARBitrary:DAC", self._store, 9, 65_537)
        setting("burst", f"{burst}STATe", Switch(), False)
        setting("mode", f"{burst}MODE", Words("TRIGgered", "GATed"), "TRIG")
        setting("cycles", f"{burst}NCYCles", Number(1, 100_000_000, clamps=True), 1)
        setting("phase", f"{burst}PHASe", Number(-360.0, 360.0, clamps=True), 0.0)
        setting("source", "TRIGger#:SOURce", Words("IMMediate", "EXTernal", "TIMer", "BUS"), "IMM")
        setting("slope", "TRIGger#:SLOPe", slope, "POS")
        setting("delay", "TRIGger#:DELay", Number(0.0, 1000.0, 4e-9, clamps=True), 0.0)
        setting("continuous", "INITiate#:CONTinuous", Switch(), True)
        self.command("INITiate#[:IMMediate]", self._initiate)
        self.command("STATus:OPERation:CONDition?", self._condition)
        for level in ("HIGH", "LOW", "OFFSet"):
            self.command(f"{source}VOLTage:{level}", partial(self._set_level, level), 1)
            self.command(f"{source}VOLTage:{level}?", partial(self._tell_level, level))
        self.command("*OPT?", lambda *_: '"0"')
        self.command("*TRG", self._bus_trigger)
        self.command("ABORt", lambda *_: self._abort())
        self._cancel: dict[int, Callable[[], None]] = {}  # each running burst's next edge

    def reset(self) -> None:
        super().reset()
        self._levels = dict.fromkeys((1, 2), (-0.1, 0.1))  # low and high, into an open circuit
        self._stored: dict[tuple[int, str], list[int]] = {}
        self._tables = {1: [0], 2: [0]}
        self._abort()

    def changed(self, name: str, channel: int) -> None:
        fitting = self.get("period", channel) - _LEAST_WIDTH
        if self.get("width", channel) > fitting:
            self.values["width", channel] = fitting
            self.report(ScpiError(-221, "pulse width decreased due to period"))
        if self.get("burst", channel) and self.get("function", channel) == "DC":
            self.values["burst", channel] = False
            self.report(ScpiError(-221, "not able to burst DC, burst turned off"))
        if self.get("trigger out") and "EXT" in (self.get("source", 1), self.get("source", 2)):
            self.values["trigger out", 1] = False
            self.report(ScpiError(-221, "trigger output disabled by trigger external"))
        if name in ("trigger out", "out slope") and self.get("trigger out"):
            self.pins.set_trigger(self.get("out slope") == "NEG")
        self._drive(channel)

    def finish(self) -> None:
        if self._cancel:
            raise Busy(max(self._ends[n] for n in self._cancel))
        if self._initiated:
            raise Busy(None)

    def trigger_edge(self, rising: bool) -> None:
        for n in self._waiting_for("EXT"):
            if rising == (self.get("slope", n) == "POS"):
                self._start(n)
        self.resume()

    def _clear(self, n: int, _: list[str]) -> None:
        self._stored = {key: table for key, table in self._stored.items() if key[0] != n}
        self._tables[n] = [0]

    def _store(self, n: int, parameters: list[str]) -> None:
        name, code = parameters[0].upper(), Number(-_FULL_SCALE, _FULL_SCALE)
        if (n, name) in self._stored:
            raise ScpiError(-221, "specified arb waveform already exists")
        codes = {text: round(code.parse(text, None, self.report)) for text in set(parameters[1:])}
        self._stored[n, name] = [codes[text] for text in parameters[1:]]

    def _select(self, n: int, parameters: list[str]) -> None:
        if (n, parameters[0].upper()) not in self._stored:
            raise ScpiError(-224)
        self._tables[n] = self._stored[n, parameters[0].upper()]
        self._drive(n)

    def _set_swing(self, n: int, parameters: list[str]) -> None:
        share, middle = _share(self.get("load", n)), sum(self._levels[n]) / 2
        allowed = Number(_LEAST_SWING * share, 2 * (_PEAK - abs(middle)) * share, clamps=True)
        half = allowed.parse(parameters[0], None, self.report) / share / 2
        self._levels[n] = middle - half, middle + half
        self._drive(n)

    def _tell_swing(self, n: int, _: list[str]) -> str:
        low, high = self._levels[n]
        return self.show((high - low) * _share(self.get("load", n)))

    def _initiate(self, n: int, _: list[str]) -> None:
        if self.get("continuous", n) or n in self._initiated or n in self._cancel:
            raise ScpiError(-213)
        self._initiated.add(n)

    def _condition(self, *_: object) -> str:
        busy = self._initiated | self._cancel.keys()
        return self.show(sum(4 << n for n in busy if not self.get("continuous", n)))

    def _bus_trigger(self, *_: object) -> None:
        if not (channels := self._waiting_for("BUS")):
            raise ScpiError(-211)
        for n in channels:
            self._start(n)

    def _bursts(self, n: int) -> bool:
        is_triggered = self.get("burst", n) and self.get("mode", n) == "TRIG"
        return (
            is_triggered
            and self.get("function", n) in ("PULS", "ARB")
            and self.get("source", n) in ("BUS", "EXT")
        )

    def _waiting_for(self, source: str) -> list[int]:
        idle = [n for n in (1, 2) if self._bursts(n) and n not in self._cancel]
        ready = [n for n in idle if self.get("continuous", n) or n in self._initiated]
        return [n for n in ready if self.get("source", n) == source]

    def _start(self, n: int) -> None:
        self._initiated.discard(n)
        start = self.pins.now() + self.get("delay", n)
        (period, changes), cycles = self._cycle(n), self.get("cycles", n)
        self._ends[n] = start + cycles * period

        def edge(number: int) -> None:
            self._cancel.pop(n, None)
            last = cycles * len(changes)
            self._shapes[n] = changes[number % len(changes)][1] if number < last else None
            self._drive(n)
            if number == 0 and self.get("trigger out") and self.get("out source") == f"CH{n}":
                rising = self.get("out slope") == "POS"
                self.pins.set_trigger(rising)
                self.pins.at(start + _TRIGGER_WIDTH, partial(self.pins.set_trigger, not rising))
            if number < last:
                cycle, change = divmod(number + 1, len(changes))
                then = start + cycle * period + changes[change][0]
                self._cancel[n] = self.pins.at(then, partial(edge, number + 1))

        if start > self.pins.now():
            self._cancel[n] = self.pins.at(start, partial(edge, 0))
        else:
            edge(0)

    def _cycle(self, n: int) -> tuple[float, list[tuple[float, float]]]:
        """A cycle's length, and when it changes to what share of the swing."""
        if self.get("function", n) == "PULS":
            return self.get("period", n), [(0.0, 0.5), (self.get("width", n), -0.5)]
        table, rate = self._tables[n], self.get("rate", n)
        starts = [at for at in range(len(table)) if not at or table[at] != table[at - 1]]
        return len(table) / rate, [(at / rate, table[at] / _FULL_SCALE / 2) for at in starts]

    def _abort(self) -> None:
        while self._cancel:
            self._cancel.popitem()[1]()
        self._initiated: set[int] = set()  # the channels that take one trigger
        self._ends: dict[int, float] = {}
        self._shapes: dict[int, float | None] = {1: None, 2: None}  # None between bursts
        for n in (1, 2):
            self._drive(n)

    def _drive(self, n: int) -> None:
        low, high = self._levels[n]
        # The hardware is set by amplitude and offset, each to four digits.
        swing, offset = float(f"{high - low:.3e}"), float(f"{(high + low) / 2:.3e}")
        shape = 0.0
        if self._bursts(n):
            resting = (
                -0.5 if self.get("function", n) == "PULS" else self._tables[n][0] / _FULL_SCALE / 2
            )
            shape = resting if (playing := self._shapes[n]) is None else playing
        elif self.get("function", n) == "PULS":
            shape = self.get("width", n) / self.get("period", n) - 0.5
        if self.get("polarity", n) == "INV":  # about the offset, not about zero
            shape = -shape
        volts = (offset + shape * swing) * _share(self.pins.options.get("load", INFINITY))
        self.pins.output(n, volts if self.get("on", n) else 0.0)

    def _tell_level(self, which: str, n: int, _: list[str]) -> str:
        low, high = self._levels[n]
        level = {"LOW": low, "HIGH": high}.get(which, (low + high) / 2)
        return self.show(level * _share(self.get("load", n)))

    def _set_level(self, which: str, n: int, parameters: list[str]) -> None:
        # The LOAD setting changes only the numbers: the source has 50 ohms whatever it says.
        share = _share(self.get("load", n))
        low, high = self._levels[n]
        half = 0.0 if self.get("function", n) == "DC" else (high - low) / 2
        least, most = {
            "HIGH": (_LEAST_SWING - _PEAK, _PEAK),
            "LOW": (-_PEAK, _PEAK - _LEAST_SWING),
            "OFFSet": (half - _PEAK, _PEAK - half),
        }[which]
        allowed = Number(least * share, most * share, clamps=True)
        level = allowed.parse(parameters[0], None, self.report) / share
        if which == "OFFSet":
            low, high = level - (high - low) / 2, level + (high - low) / 2
        else:
            low, high = (low, level) if which == "HIGH" else (level, high)
        if high - low < _LEAST_SWING * (1 - 1e-9):
            self.report(ScpiError(-221, "high level must be greater than low level"))
            low, high = (
                (high - _LEAST_SWING, high) if which == "HIGH" else (low, low + _LEAST_SWING)
            )
        self._levels[n] = low, high
        self._drive(n)


def _share(ohms: float) -> float:
    """The share of the open-circuit voltage that a load gets."""
    return ohms / (ohms + _SOURCE_OHMS)
