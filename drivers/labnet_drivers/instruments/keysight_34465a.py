"""The Keysight 34465A and 34470A multimeters as a sensor, paced by the meter's own timer."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from labnet.errors import WireFault
from labnet.model.shot import Floats, Mask, Trace
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Sampling, TriggerPort
from labnet_drivers.options import read_options
from labnet_drivers.transports.scpi import NO_TRIGGER, TRIGGER_PATIENCE, ScpiInstrument
from labnet_drivers.transports.visa import VisaOptions

_RANGES = (0.1, 1.0, 10.0, 100.0, 1000.0)
_OVERRANGE = 1.2
_OVERLOAD, _NOT_A_NUMBER = 9.9e37, 9.91e37
_APERTURE_STEP = 2e-6
_USUAL_APERTURE = 0.1  # whole cycles of both 50 and 60 Hz mains
_WAITING_FOR_TRIGGER = 1 << 5
_TROUBLES = {
    1 << 2: "The meter could not keep to its timer. Lengthen experiment.interval.",
    1 << 14: "The meter's memory overflowed. Lower experiment.samples.",
}
_MOST_AT_ONCE = 50_000


class MeterOptions(VisaOptions):
    range: Annotated[
        Annotated[float, Field(gt=0, le=1000)] | None,
        about("The most to expect; by default the node's limit, or 10", "V"),
    ] = None
    aperture: Annotated[
        Annotated[float, Field(ge=20e-6, le=1)] | None,
        about("How long each sample averages; by default half the interval, up to 0.1", "s"),
    ] = None


class Keysight34465A(ScpiInstrument):
    description = Description(
        "Keysight 34465A or 34470A multimeter",
        MeterOptions,
        address="USB0::0x2A8D::0x0101::MY00000000::INSTR",
        inputs=Terminals((1,), "Input HI and LO"),
        trigger="The rear Ext Trig connector, which follows",
    )
    trigger = TriggerPort.FOLLOWS
    models = "34465A|34470A"
    family = "the Keysight 34465A and 34470A, which have a sample timer"

    def __init__(self, context: DeviceContext) -> None:
        self._options = read_options(context, MeterOptions)
        super().__init__(context, self._options)
        self._require_channels("measures", (1,), "The 34465A")
        self._require_channels("actuates", (), "The 34465A")
        self._range = _range_for(self._options.range or 10.0)
        self._aperture = self._least_aperture = 0.0
        self._delay = self._interval = 0.0
        self._count = 0
        self._told_of_interval = False

    def read_now(self) -> Mapping[int, float]:
        self._exchange(["ABOR", "TRIG:SOUR IMM", "TRIG:DEL 0", "SAMP:COUN 1", "INIT"])
        self._clock.sleep(self._aperture)
        self._wait_until(lambda: self._stored() > 0, TRIGGER_PATIENCE, "The meter took no reading.")
        return {1: float(self._remove(1)[0][0])}

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        span = sampling.spans.get(1)
        peak = self._options.range or (max(map(abs, span)) if span else 10.0)
        aperture = self._options.aperture or min(sampling.interval / 2, _USUAL_APERTURE)
        self._set_input(_range_for(peak), aperture)
        source = "EXT" if wired else "BUS"
        delay = math.ceil(sampling.delay * 1e6 - 1e-6) / 1e6
        (least,) = self._exchange(
            ["ABOR", f"TRIG:SOUR {source}", f"TRIG:DEL {delay:.6f}", f"SAMP:COUN {sampling.count}"],
            ["SAMP:TIM? MIN"],  # it depends on all the other settings
        )
        # The timer has steps of about 1 µs, so the time stamps come from the meter's answers.
        answers = self._exchange(
            [
                f"SAMP:TIM {max(sampling.interval, self._number(least)):.9G}",
                "SAMP:SOUR TIM",
                "INIT",
            ],
            ["TRIG:SOUR?", "SAMP:SOUR?", "SAMP:COUN?", "TRIG:DEL?", "SAMP:TIM?"],
        )
        self._count = self._integer(answers[2])
        if (*answers[:2], self._count) != (source, "TIM", sampling.count):
            raise self._unexpected(";".join(answers))
        self._delay, self._interval = map(self._number, answers[3:])
        if self._interval > sampling.interval + 6e-7 and not self._told_of_interval:
            self._told_of_interval = True
            self._context.log(
                f"The meter samples every {self._interval:g} s, not {sampling.interval:g} s: "
                f"it can go no faster with an aperture of {self._aperture:g} s."
            )
        self._wait_until(
            self.awaits_trigger,
            TRIGGER_PATIENCE,
            "The meter did not wait for its trigger. Check the trigger cable for noise.",
        )

    def awaits_trigger(self) -> bool:
        return bool(self._operation() & _WAITING_FOR_TRIGGER)

    def fire(self) -> float:
        return self._fire("*TRG")

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        began = self._clock.now()  # the trigger came no later
        first_ready = began + self._delay + self._aperture
        last_ready = first_ready + (self._count - 1) * self._interval
        pace = max(0.25, (last_ready - began) / 500)
        taken = 0
        while taken < self._count:
            due = first_ready + taken * self._interval
            now = self._clock.now()
            self._clock.sleep(max(0.001, min(max(due, now + pace), last_ready) - now))
            count = min(self._stored(), self._count - taken, _MOST_AT_ONCE)
            if count:
                values, overloaded = self._remove(count)
                starts = self._delay + self._interval * np.arange(taken, taken + count)
                flags = {"clipped": np.flatnonzero(overloaded)} if overloaded.any() else {}
                taken += count
                yield {1: Trace(starts + self._aperture / 2, values, self._aperture, flags)}
            elif self._clock.now() > due + TRIGGER_PATIENCE:
                stalled = f"The meter stopped after {taken} of {self._count} samples."
                raise WireFault(stalled if taken else NO_TRIGGER.format("the meter's Ext Trig"))
            elif now > last_ready:
                self._clock.sleep(0.05)

    def abort(self) -> None:
        if self._link.is_open:
            self._exchange(["ABOR"])

    def _set_up(self, model: str) -> None:
        self._configure(
            {
                "FUNC": '"VOLT"',
                "VOLT:DC:ZERO:AUTO": False,  # it would take a second reading for each sample
                "VOLT:DC:IMP:AUTO": True,  # 10 GΩ up to 10 V, where 10 MΩ would drain a node
                "TRIG:SLOP": "POS",  # it resets to the edge that the generator does not use
                "TRIG:COUN": 1,
                "FORM:BORD": "NORM",
            },
            then=["FORM:DATA REAL,64"],
        )
        self._least_aperture = self._number(*self._exchange(queries=["VOLT:DC:APER? MIN"]))
        aperture, self._aperture = self._aperture or self._options.aperture or 0.02, 0.0
        self._set_input(self._range, aperture)

    def _set_input(self, volts: float, aperture: float) -> None:
        """Fix the range, since changing it by itself would delay samples, and the aperture."""
        aperture = max(self._least_aperture, round(aperture / _APERTURE_STEP) * _APERTURE_STEP)
        if volts == self._range and math.isclose(aperture, self._aperture):
            return
        self._exchange(["ABOR", "SAMP:SOUR IMM"])  # the old interval may not fit the new aperture
        self._configure({"VOLT:DC:RANG": volts, "VOLT:DC:APER": aperture})
        self._range, self._aperture = volts, aperture

    def _stored(self) -> int:
        """How many readings wait in memory, none of them late or overwritten."""
        stored, events = map(self._integer, self._exchange([], ["DATA:POIN?", "STAT:QUES:EVEN?"]))
        for bit, trouble in _TROUBLES.items():
            if events & bit:
                raise WireFault(trouble)
        return stored

    def _remove(self, count: int) -> tuple[Floats, Mask]:
        """The oldest readings, with overloads put at the end of the range, and which those are."""
        block = self._link.query_block(f":DATA:REM? {count}")
        if len(block) != 8 * count:
            raise self._unexpected(f"{len(block)} bytes for {count} readings")
        values = np.frombuffer(block, ">f8").astype(float)
        values[np.isclose(values, _NOT_A_NUMBER, rtol=1e-4)] = np.nan
        overloaded = np.abs(values) > _OVERLOAD / 2
        values[overloaded] = np.sign(values[overloaded]) * _OVERRANGE * self._range
        return values, overloaded


def _range_for(peak: float) -> float:
    return next((volts for volts in _RANGES if peak <= volts), _RANGES[-1])
