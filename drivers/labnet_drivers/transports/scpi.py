"""What SCPI drivers share: identity, settings that are read back, and the error queue."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import ClassVar

from labnet.errors import InputError, LabnetError, RigError, WireFault
from labnet.rig.protocols import DeviceContext
from labnet_drivers.transports.visa import VisaLink, VisaOptions

Settings = dict[str, str | float | bool]  # header -> value, words in their short form

TRIGGER_PATIENCE = 2.0  # seconds to wait for an instrument past the time that it should need
NO_TRIGGER = "It saw no trigger. Check the cable from the trigger output to {}."

_STATUS = ("*ESR?", "SYST:ERR?")
_INFINITY = 9.9e37
_POWER_ON = 128  # in the standard event register
_IDENTITY = re.compile(r"([A-Za-z][^,;]*),([^,;]+),([^,;]*),.*")
_ERROR = re.compile(r'([+-]?\d+), ?".*"')


class ScpiInstrument(ABC):
    models: ClassVar[str]  # a pattern for the model field of *IDN?
    family: ClassVar[str]  # the same in words
    joins_commands: ClassVar[bool] = True  # takes several commands on a line
    # Seconds before each further asking, if its answers can lag behind its commands.
    catching_up: ClassVar[tuple[float, ...]] = ()

    def __init__(self, context: DeviceContext, options: VisaOptions) -> None:
        self._context = context
        self._clock = context.clock
        self._link = VisaLink(context, options)

    def connect(self) -> str:
        self._link.open()
        try:
            maker, model, serial = self._identify()
            self._exchange(["*RST", "*CLS"], ["*OPC?"])
            self._set_up(model)
        except LabnetError:
            self.close()
            raise
        return f"{maker} {model} {serial}"

    def close(self) -> None:
        self._link.close()

    @abstractmethod
    def _set_up(self, model: str) -> None:
        """Make the settings that hold for every shot, starting from the reset state."""

    def _identify(self) -> tuple[str, str, str]:
        """Ask who is there, before any setting is sent to what may be another instrument."""
        reply = self._link.query("*IDN?")
        for _ in range(8):  # replies to an earlier session may come first
            if found := _IDENTITY.fullmatch(reply):
                maker, model, serial = (field.strip() for field in found.groups())
                if not re.fullmatch(self.models, model):
                    raise RigError(
                        f"{self._context.address} is a {maker} {model}, but this driver is for "
                        f"{self.family}. Correct the address or the driver."
                    )
                return maker, model, serial
            reply = self._link.read()
        raise self._unexpected(reply)

    def _require_channels(self, key: str, available: Iterable[int], owner: str) -> None:
        """Refuse a channel under `actuates` or `measures` that the instrument lacks."""
        used = self._context.outputs if key == "actuates" else self._context.inputs
        available = list(available)
        for channel in set(used) - set(available):
            choices = f"Use {' or '.join(map(str, available))}." if available else "Remove it."
            key = f"devices.{self._context.name}.{key}"
            raise InputError(f"{key}: {owner} has no such channel as {channel}. {choices}", key=key)

    def _exchange(self, commands: Sequence[str] = (), queries: Sequence[str] = ()) -> list[str]:
        """Send commands, then ask questions, and return the answers if nothing went wrong."""
        # Questions go on their own line, so that they are answered even after a refused command.
        lines = self._lines(commands), self._lines([*queries, *_STATUS])
        reply = ";".join(self._link.exchange(*lines))
        # An error's text may hold semicolons, and so comes last.
        *answers, error = reply.split(";", len(queries) + 1)
        if len(answers) != len(queries) + 1 or not _ERROR.fullmatch(error):
            raise self._unexpected(reply)
        if self._integer(answers.pop()) & _POWER_ON:
            raise WireFault("It has restarted and lost its settings. Check its power supply.")
        if errors := self._drain(error):
            # Query errors and an ignored trigger are accidents; the rest would happen again.
            passing = all(re.match(r"-(4\d\d|211),", error) for error in errors)
            raise (WireFault if passing else RigError)(
                f'It reported {", ".join(errors)} after "{"; ".join(commands or queries)}". '
                "Check the device's options, and that no other program is using it."
            )
        return answers

    def _configure(self, settings: Settings, then: Sequence[str] = ()) -> None:
        """Make settings in order, and check that each reads back as it was sent."""
        commands = [f"{header} {_spell(value)}" for header, value in settings.items()]
        commands += then
        for _ in self._tries():
            answers = self._exchange(commands, [f"{header}?" for header in settings])
            reported = dict(zip(settings, answers, strict=True))
            settings = {k: v for k, v in settings.items() if not self._agrees(reported[k], v)}
            if not settings:
                return
            commands = []
        header, value = next(iter(settings.items()))
        raise RigError(
            f"It was sent {header} {_spell(value)} but reports {reported[header]}. "
            "Choose an experiment and options within the instrument's ranges."
        )

    def _agrees(self, answer: str, value: str | float | bool) -> bool:
        if isinstance(value, str):
            return answer.upper() == value
        if answer.upper() == "AUTO":  # as a scope's depth is, until it has taken a number
            return False
        wanted = min(value, _INFINITY)
        return math.isclose(self._number(answer), wanted, rel_tol=1e-6, abs_tol=1e-12)

    def _tries(self) -> Iterator[None]:
        """Once at once, and again after each pause of `catching_up`."""
        yield
        for pause in self.catching_up:
            self._clock.sleep(pause)
            yield

    def _fire(self, command: str) -> float:
        """Send a command that starts the shot, once, and return when it left."""
        self._link.exchange([command])
        fired = self._clock.now()
        self._exchange()
        return fired

    def _operation(self) -> int:
        """The bits that say what the instrument is doing now."""
        return self._integer(*self._exchange(queries=["STAT:OPER:COND?"]))

    def _wait_until(self, ready: Callable[[], bool], patience: float, otherwise: str) -> None:
        deadline = self._clock.now() + patience
        pause = 0.01
        while not ready():
            if self._clock.now() > deadline:
                raise WireFault(otherwise)
            self._clock.sleep(pause)
            pause = min(2 * pause, max(0.1, patience / 100))

    def _number(self, answer: str) -> float:
        with_digits = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", answer.strip())
        if not with_digits:
            raise self._unexpected(answer)
        return float(answer)

    def _integer(self, answer: str) -> int:
        return round(self._number(answer))

    def _unexpected(self, reply: str) -> WireFault:
        self._link.close()  # what follows it cannot be trusted
        return WireFault(f"It sent {reply[:80]!r}, which does not answer the question.")

    def _drain(self, reply: str) -> list[str]:
        errors: list[str] = []
        while len(errors) < 32:  # the queue holds 20
            if not (found := _ERROR.fullmatch(reply)):
                raise self._unexpected(reply)
            if int(found[1]) == 0:
                break
            errors.append(reply)
            reply = self._link.query(":SYST:ERR?")
        return errors

    def _lines(self, messages: Sequence[str]) -> list[str]:
        rooted = [message if message.startswith("*") else f":{message}" for message in messages]
        return [";".join(rooted)] if rooted and self.joins_commands else rooted


def _spell(value: str | float | bool) -> str:
    if isinstance(value, bool):
        return "ON" if value else "OFF"
    return value if isinstance(value, str) else f"{value:.12G}"
