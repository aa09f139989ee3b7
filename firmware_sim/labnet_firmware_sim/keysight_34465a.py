"""A Keysight 34465A multimeter that measures DC volts, with the DIG option and no extra memory."""

from dataclasses import dataclass

import numpy as np

from labnet.model.shot import Floats
from labnet_firmware_sim.scpi import Busy, ScpiEmulator, block
from labnet_firmware_sim.scpi_parameters import INFINITY, Number, ScpiError, Switch, Words

_RANGES = (0.1, 1.0, 10.0, 100.0, 1000.0)
_MEMORY = 50_000
_AUTO_DELAY = 160e-6
_OVERHEAD = 1e-6  # between one aperture and the next
_MAINS_CYCLE = 0.02
_OVERLOADED, _OVERFLOWED = 1, 1 << 14
_CONFIGURED = (
    "autorange",
    "cycles",
    "by aperture",
    "autozero",
    "source",
    "delay",
    "count",
    "pacing",
)
_MEASURING, _WAITING = 1 << 4, 1 << 5


@dataclass
class _Burst:
    """The readings of one trigger."""

    start: float
    interval: float
    aperture: float
    count: int
    taken: int = 0

    @property
    def end(self) -> float:
        return self.start + (self.count - 1) * self.interval + self.aperture


class Keysight34465AEmulator(ScpiEmulator):
    identity = "Keysight Technologies,34465A,EMULATED,A.03.01-03.15-03.01-00.52-02-02"
    number_format = "+.8E"

    def declare(self) -> None:
        volts = "[SENSe:]VOLTage[:DC]:"
        setting, command = self.setting, self.command
        functions = Words('"VOLTage"', '"VOLTage:DC"')
        setting("function", "[SENSe:]FUNCtion[:ON]", functions, '"VOLT"')
        setting("range", f"{volts}RANGe", Number(0.0, 1000.0), 10.0)
        setting("autorange", f"{volts}RANGe:AUTO", Switch(), True)
        setting("aperture", f"{volts}APERture", Number(20e-6, 1.0, 2e-6), 0.2)
        setting("cycles", f"{volts}NPLCycles", Number(0.001, 100.0), 10.0)
        setting("by aperture", f"{volts}APERture:ENABled", Switch(), False)
        command(f"{volts}RESolution?", self._tell_resolution)
        setting("autozero", f"{volts}ZERO:AUTO", Words("ON", "OFF", "ONCE", "1", "0"), "1")
        setting("high impedance", f"{volts}IMPedance:AUTO", Switch(), False)
        setting("source", "TRIGger:SOURce", Words("IMMediate", "EXTernal", "BUS"), "IMM")
        setting("slope", "TRIGger:SLOPe", Words("POSitive", "NEGative"), "NEG")
        setting("triggers", "TRIGger:COUNt", Number(1, 1), 1)
        setting("delay", "TRIGger:DELay", Number(0.0, 3600.0, 1e-6), _AUTO_DELAY)
        setting("count", "SAMPle:COUNt", Number(1, 1_000_000), 1)
        setting("pacing", "SAMPle:SOURce", Words("IMMediate", "TIMer"), "IMM")
        command("SAMPle:TIMer?", self._tell_timer, 0, 1)  # first, so that it wins
        setting("timer", "SAMPle:TIMer", Number(0.0, 3600.0, 1e-6), 1.0)
        setting("order", "FORMat:BORDer", Words("NORMal", "SWAPped"), "NORM")
        command("FORMat[:DATA]", self._set_format, 1, 2)
        command("FORMat[:DATA]?", lambda *_: "REAL,64" if self._binary else "ASC,9")
        command("INITiate[:IMMediate]", self._initiate)
        command("ABORt", lambda *_: self._abort())
        command("*TRG", self._bus_trigger)
        command("FETCh?", self._fetch)
        command("READ?", self._read)
        command("CONFigure[:VOLTage][:DC]", self._configure, 0, 2)
        command("MEASure[:VOLTage][:DC]?", self._measure, 0, 2)
        command("*OPT?", lambda *_: "DIG")
        command("SYSTem:LFRequency?", lambda *_: self.show(round(1 / _MAINS_CYCLE)))
        command("R?", self._read_and_erase, 0, 1)
        command("DATA:POINts?", lambda *_: self.show(len(self._readings())))
        command("DATA:REMove?", self._remove, 1)
        command("STATus:OPERation:CONDition?", self._condition)
        command("STATus:QUEStionable[:EVENt]?", self._questionable)

    def reset(self) -> None:
        super().reset()
        self._memory: Floats = np.zeros(0)
        self._burst: _Burst | None = None
        self._armed = self._binary = self._answering = False

    def connected(self) -> None:
        super().connected()
        self._answering = False

    def clear_status(self) -> None:
        super().clear_status()
        self._doubts = 0

    def changed(self, name: str, channel: int) -> None:
        value = self.get(name)
        if name == "function":
            self.values[name, 1] = '"VOLT"'
        elif name == "range":
            self.values[name, 1] = next(volts for volts in _RANGES if value <= volts)
            self.values["autorange", 1] = False
        elif name in ("cycles", "aperture"):  # the later of NPLC and APER wins
            self.values["by aperture", 1] = name == "aperture"
        elif name == "autozero":
            self.values[name, 1] = "1" if value in ("ON", "1") else "0"
        if name != "order":  # any other change ends a measurement and empties the memory
            self._burst, self._armed, self._memory = None, False, np.zeros(0)
        if self.get("pacing") == "TIM" and self.get("timer") < self._least_interval() - 1e-9:
            self.values["timer", 1] = self._least_interval()
            self.report(ScpiError(-221, "cannot meet requested timing; sample time increased"))

    def finish(self) -> None:
        self._readings()
        if self._armed or self._burst:
            raise Busy(self._burst.end if self._burst else None)

    def trigger_edge(self, rising: bool) -> None:
        if self._armed and self.get("source") == "EXT" and rising == (self.get("slope") == "POS"):
            self._start()
            self.resume()

    def _aperture(self) -> float:
        by_cycles = self.get("cycles") * _MAINS_CYCLE
        return self.get("aperture") if self.get("by aperture") else by_cycles

    def _tell_resolution(self, *_: object) -> str:
        return self.show(self.get("range") * 1e-7)

    def _configure(self, _: int, parameters: list[str]) -> None:
        """Back to the defaults of measuring and triggering. The resolution is not heeded."""
        for name in _CONFIGURED:
            self.values[name, 1] = self._defaults[name]
        if parameters and parameters[0].upper() not in ("AUTO", "DEF", "DEFAULT"):
            self.values["range", 1] = Number(0.0, 1000.0).parse(parameters[0])
            self.changed("range", 1)
        self.changed("count", 1)

    def _measure(self, channel: int, parameters: list[str]) -> bytes:
        if not self._answering:
            self._configure(channel, parameters)
        return self._read()

    def _read(self, *_: object) -> bytes:
        """While the meter is busy this is called again, and must not start anew."""
        if not self._answering:
            self._initiate()
            self._answering = True
        readings = self._fetch()
        self._answering = False
        if self.get("autozero") == "1":  # the zero is measured after the signal
            self.pins.spend(self._aperture())
        return readings

    def _least_interval(self) -> float:
        return self._aperture() * (2 if self.get("autozero") == "1" else 1) + _OVERHEAD

    def _tell_timer(self, _: int, parameters: list[str]) -> str:
        allowed = Number(self._least_interval(), 3600.0)
        return self.show(allowed.named(parameters[0], 1.0) if parameters else self.get("timer"))

    def _set_format(self, _: int, parameters: list[str]) -> None:
        binary = Words("ASCii", "REAL").parse(parameters[0]) == "REAL"
        if parameters[1:] not in ([], ["64" if binary else "9"]):
            raise ScpiError(-224)
        self._binary = binary

    def _initiate(self, *_: object) -> None:
        self._readings()
        if self._armed or self._burst:
            raise ScpiError(-213)
        self._memory, self._armed = np.zeros(0), True
        if self.get("source") == "IMM":
            self._start()

    def _bus_trigger(self, *_: object) -> None:
        if not (self._armed and self.get("source") == "BUS"):
            raise ScpiError(-211)
        self._start()

    def _start(self) -> None:
        interval = self.get("timer") if self.get("pacing") == "TIM" else self._least_interval()
        start = self.pins.now() + self.get("delay")
        self._armed = False
        self._burst = _Burst(start, interval, self._aperture(), self.get("count"))

    def _abort(self) -> None:
        self._readings()
        self._burst, self._armed = None, False

    def _readings(self) -> Floats:
        """The memory, after taking every reading whose aperture has closed."""
        if burst := self._burst:
            elapsed = self.pins.now() - burst.start - burst.aperture + 1e-9
            done = min(int(elapsed // burst.interval) + 1, burst.count)
            if done > burst.taken:
                starts = burst.start + burst.interval * np.arange(burst.taken, done)
                self._store(self.pins.read(1, starts + burst.aperture / 2, burst.aperture))
                burst.taken = done
            if done == burst.count:
                self._burst = None
        return self._memory

    def _store(self, volts: Floats) -> None:
        overloaded = np.abs(volts) > 1.2 * (1000.0 if self.get("autorange") else self.get("range"))
        step = self.get("range") * 1e-7
        readings = np.where(overloaded, np.sign(volts) * INFINITY, np.round(volts / step) * step)
        memory = np.concatenate([self._memory, readings])
        self._doubts |= _OVERLOADED * bool(overloaded.any()) | _OVERFLOWED * (len(memory) > _MEMORY)
        self._memory = memory[-_MEMORY:]

    def _encode(self, readings: Floats) -> bytes:
        if self._binary:
            return readings.astype(">f8" if self.get("order") == "NORM" else "<f8").tobytes()
        return ",".join(map(self.show, readings)).encode("ascii")

    def _fetch(self, *_: object) -> bytes:
        self.finish()
        if not len(self._memory):
            raise ScpiError(-230)
        return (b"#0" if self._binary else b"") + self._encode(self._memory)

    def _take(self, count: int) -> bytes:
        taken, self._memory = np.split(self._readings(), [count])
        return self._encode(taken)

    def _read_and_erase(self, _: int, parameters: list[str]) -> bytes:
        most = Number(1, 2_000_000).parse(parameters[0] if parameters else "MAX")
        return block(self._take(most))

    def _remove(self, _: int, parameters: list[str]) -> bytes:
        data = self._take(Number(1, len(self._readings())).parse(parameters[0]))
        return block(data) if self._binary else data

    def _condition(self, *_: object) -> str:
        self._readings()
        return self.show(_MEASURING * bool(self._armed or self._burst) | _WAITING * self._armed)

    def _questionable(self, *_: object) -> str:
        self._readings()
        doubts, self._doubts = self._doubts, 0
        return self.show(doubts)
