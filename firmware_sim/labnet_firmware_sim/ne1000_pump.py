"""One New Era NE-1000: its stored program, its motor and its alarms, from the user manual."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from labnet_firmware_sim.emulator import Pins

_ML_PER_SECOND = {"MM": 1 / 60, "MH": 1 / 3600, "UM": 1 / 60e3, "UH": 1 / 3600e3}
_ML = {"ML": 1.0, "UL": 1e-3}
_SPEEDS = (0.004205 / 3600, 6.363 / 60)  # of the plunger, in cm/s
_COMMAND = re.compile(r"(VER|DIA|PHN|FUN|RAT|VOL|DIR|RUN|STP|DIS|CLD|SAF|PF|$)(.*)", re.DOTALL)


class _Error(Exception):
    """Its argument follows the question mark in the reply."""


@dataclass
class Phase:
    function: str = "STP"
    rate: float = 0.0
    rate_unit: str = "MH"
    volume: float = 0.0  # in the pump's volume unit; 0 pumps without end
    direction: str = "INF"


class Pump:
    """Comes as its last user left it: with a program of two phases, and the power-up alarm."""

    def __init__(self, pins: Pins, address: int, announce: Callable[["Pump"], None]) -> None:
        self.address = address
        self.diameter, self.unit = 14.43, "ML"
        self.phases = [Phase("RAT", 100.0, "MH", 0.5, "WDR"), Phase("RAT", 100.0, "MH", 0.25)]
        self.phases += [Phase() for _ in range(39)]
        self.timeout = 0  # seconds; 0 is basic mode
        self.restarts = True  # the program starts again after a power cut
        self.speeds = _SPEEDS
        self.status = "S"
        self._pins, self._announce = pins, announce
        self._cancel_phase: Callable[[], None] = lambda: None
        self._cancel_timeout = self._cancel_phase
        self._flow = self._since = self._left = 0.0
        self._dispensed = {"INF": 0.0, "WDR": 0.0}
        self.power_cycle()

    def power_cycle(self) -> None:
        was_running = self.status in "IWT"
        self._cancel_timeout()
        self._halt("S")
        self._selected = 0
        self._dispensed = {"INF": 0.0, "WDR": 0.0}
        self.raise_alarm("R", "S")
        if was_running and self.restarts:
            self._begin(0)

    def raise_alarm(self, kind: str, status: str) -> None:
        """Stop the motor. A stall ("S") leaves the program paused ("P")."""
        self._halt(status)
        self.alarm = kind
        if self.timeout:
            self._announce(self)

    def obey(self, text: str) -> str:
        """The reply to a command, from the status on."""
        if self.alarm:
            reply, self.alarm = f"A?{self.alarm}", ""
        else:
            try:
                if not (parts := _COMMAND.match(text)):
                    raise _Error("")
                data = getattr(self, f"_on_{parts[1].lower()}")(parts[2]) if text else ""
            except _Error as error:
                data = f"?{error}"
            reply = self.status + (data or "")
        self._cancel_timeout()
        if self.timeout:
            moment = self._pins.now() + self.timeout
            self._cancel_timeout = self._pins.at(moment, lambda: self.raise_alarm("T", "S"))
        return reply

    @property
    def _phase(self) -> Phase:
        return self.phases[self._selected]

    def _change(self, allowed: bool = True) -> None:
        if self.status in "IWT":
            raise _Error("NA")
        if not allowed:
            raise _Error("OOR")

    def _can_run(self, rate: float, unit: str) -> bool:
        speed = rate * _ML_PER_SECOND[unit] / (math.pi * self.diameter**2 / 400)
        return self.speeds[0] <= speed <= self.speeds[1]

    def _on_ver(self, _: str) -> str:
        return "NE1000V3.928"

    def _on_saf(self, text: str) -> str | None:
        if not text:
            return str(self.timeout)
        self.timeout = _whole(text, 0, 255)
        return None

    def _on_pf(self, text: str) -> str | None:
        if not text:
            return str(int(self.restarts))
        self.restarts = bool(_whole(text, 0, 1))
        return None

    def _on_dia(self, text: str) -> str | None:
        if not text:
            return _shown(self.diameter)
        self._change(0.1 <= _number(text) <= 50)
        self.diameter = _number(text)
        self.unit = "UL" if self.diameter <= 14 else "ML"
        return None

    def _on_phn(self, text: str) -> str | None:
        if not text:
            return str(self._selected + 1)
        self._change()
        self._selected = _whole(text, 1, len(self.phases)) - 1
        return None

    def _on_fun(self, text: str) -> str | None:
        if not text:
            return self._phase.function
        # A pause is in whole seconds up to 99, or in tenths up to 9.9.
        self._change(text in ("RAT", "STP") or bool(re.fullmatch(r"PAS([1-9]\d?|\d\.\d)", text)))
        self._phase.function = text
        return None

    def _on_rat(self, text: str) -> str | None:
        phase = self._phase
        if phase.function != "RAT":
            raise _Error("NA")
        if not text:
            return _shown(phase.rate) + phase.rate_unit
        unit = text[-2:] if text[-2:] in _ML_PER_SECOND else phase.rate_unit
        rate = _number(text.removesuffix(unit))
        self._change(rate == 0 or self._can_run(rate, unit))
        phase.rate, phase.rate_unit = rate, unit
        return None

    def _on_vol(self, text: str) -> str | None:
        if not text:
            return _shown(self._phase.volume) + self.unit
        self._change()
        if text in _ML:
            self.unit = text
        else:
            self._phase.volume = _number(text)
        return None

    def _on_dir(self, text: str) -> str | None:
        if not text:
            return self._phase.direction
        self._change(text in self._dispensed)
        self._phase.direction = text
        return None

    def _on_cld(self, text: str) -> None:
        self._change(text in self._dispensed)
        self._dispensed[text] = 0.0

    def _on_dis(self, _: str) -> str:
        self._count()
        infused, withdrawn = (_shown(ml / _ML[self.unit]) for ml in self._dispensed.values())
        return f"I{infused}W{withdrawn}{self.unit}"

    def _on_run(self, _: str) -> None:
        if self.status == "P" and self._phase.function != "RAT":
            self._begin(self._selected)
        elif self.status == "P":
            self._turn()
        elif self.status == "S":
            self._begin(0)

    def _on_stp(self, _: str) -> None:
        self._halt("P" if self.status in "IWT" else "S")

    def _begin(self, index: int) -> None:
        self._halt("S")
        self._selected = 0
        if index < len(self.phases) and self.phases[index].function == "RAT":
            self._selected = index
            self._left = self._phase.volume * _ML[self.unit] or math.inf
            self._turn()
        elif index < len(self.phases) and self.phases[index].function.startswith("PAS"):
            self._selected, self.status = index, "T"
            end = self._pins.now() + float(self._phase.function[3:])
            self._cancel_phase = self._pins.at(end, lambda: self._begin(index + 1))

    def _turn(self) -> None:
        phase = self._phase
        if not self._can_run(phase.rate, phase.rate_unit):
            self.raise_alarm("O", "S")
            return
        rate = phase.rate * _ML_PER_SECOND[phase.rate_unit]
        self.status = phase.direction[0]
        self._set_flow(rate if self.status == "I" else -rate)
        if math.isfinite(self._left):
            end, following = self._pins.now() + self._left / rate, self._selected + 1
            self._cancel_phase = self._pins.at(end, lambda: self._begin(following))

    def _halt(self, status: str) -> None:
        self._cancel_phase()
        self._set_flow(0.0)
        self.status = status

    def _set_flow(self, flow: float) -> None:
        self._count()
        self._flow = flow
        self._pins.output(self.address, flow)

    def _count(self) -> None:
        moved = abs(self._flow) * (self._pins.now() - self._since)
        self._since = self._pins.now()
        self._left -= moved
        self._dispensed["INF" if self._flow > 0 else "WDR"] += moved


def _number(text: str) -> float:
    whole, _, fraction = text.partition(".")
    if not re.fullmatch("[0-9]+", whole + fraction):
        raise _Error("")
    if len(whole + fraction) > 4 or len(fraction) > 3:
        raise _Error("OOR")
    return float(text)


def _whole(text: str, low: int, high: int) -> int:
    if "." in text or not low <= _number(text) <= high:
        raise _Error("OOR")
    return int(text)


def _shown(value: float) -> str:
    """Four digits, which may end in the point."""
    forms = (f"{value:#.{decimals}f}" for decimals in (3, 2, 1, 0))
    return next((form for form in forms if len(form) <= 5), "9999.")
