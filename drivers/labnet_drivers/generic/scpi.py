"""Any SCPI or line-based instrument, from the commands in its [devices] table."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from labnet.campaign.keys import fault
from labnet.campaign.section import NotNegative, Positive
from labnet.errors import InputError, RigError, WireFault
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext
from labnet_drivers.generic.lines import open_lines
from labnet_drivers.generic.templates import Template, reply_template
from labnet_drivers.generic.timed import TimedDevice, TimedOptions, for_each_channel
from labnet_drivers.options import read_options
from labnet_drivers.transports.visa import VisaOptions

IDENTIFY, ERRORS, COMPLETE = "*IDN?", "SYST:ERR?", "*OPC?"
ENDINGS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}
_BOOT = 2.0  # seconds that an Arduino takes to start, as it does when its port is opened
_OVERLOAD, _NOT_A_NUMBER = 9.9e37, 9.91e37
_ERROR = re.compile(r"([+-]?[0-9]{1,9})(\s*,.*|\s+[A-Za-z\"].*)?")
_QUEUE = 32  # more errors than an instrument keeps
_PLAIN_NUMBER = Template("{value}", ["value"])

ByChannel = str | dict[int, str] | None
Commands = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
    Field(max_length=200),
]


class _CommandOptions(VisaOptions):
    write: Annotated[ByChannel, about("Sets an output", example='"SOUR{channel}:VOLT {value}"')] = (
        None
    )
    read: Annotated[ByChannel, about("Reads an input", example='"MEAS:VOLT? (@{channel})"')] = None
    setup: Annotated[Commands, about("Sent on connecting", example='["OUTP ON"]')] = ()
    finish: Annotated[Commands, about("Sent on closing", example='["OUTP OFF"]')] = ()
    reset: Annotated[Commands, about("Resets the network", example='"ROUT:CLOS (@1)"')] = ()
    release: Annotated[Commands, about("Ends that reset", example='"ROUT:OPEN (@1)"')] = ()
    watchdog: Annotated[
        Commands,
        about("Has the instrument zero itself after a time", example='"WDOG {seconds}"'),
    ] = ()
    watchdog_off: Annotated[Commands, about("Calls that off", example='"WDOG OFF"')] = ()
    readback: Annotated[
        ByChannel, about("Asks what an output was set to", example='"SOUR{channel}:VOLT?"')
    ] = None
    reply: Annotated[
        ByChannel, about("The form of a reading; * is any text", example='"V={value} mV"')
    ] = "{value}"
    acknowledge: Annotated[
        str | None, about("Its answer to each command that is no question", example='"OK"')
    ] = None
    identify: Annotated[
        str | None, about(f'Asks who it is; "" for never. By default {IDENTIFY} is tried')
    ] = None
    errors: Annotated[
        str | None, about(f'Asks for its next error; "" for never. By default {ERRORS} is tried')
    ] = None
    baud: Annotated[int, Field(gt=0), about("The speed of a serial port", "bit/s")] = 9600
    ending: Annotated[Literal["LF", "CR", "CRLF"], about("What ends each command")] = "LF"
    startup: Annotated[
        NotNegative | None, about(f"The wait after opening; {_BOOT:g} on a serial port", "s")
    ] = None
    timeout: Annotated[Positive | None, about("How long to wait for a reply", "s")] = None


class ScpiOptions(TimedOptions, _CommandOptions):
    pass


class Vocabulary:
    """A table's commands, checked. The driver speaks it, and its emulator understands it."""

    def __init__(self, context: DeviceContext, options: ScpiOptions) -> None:
        def checked(key: str, build: Callable[..., Template], text: str, *rules: Any) -> Template:
            try:
                return build(text, *rules)
            except InputError as error:
                raise fault(("devices", context.name, key), str(error)) from None

        def by_channel(key: str, role: str, *needed: str) -> dict[int, Template]:
            texts = for_each_channel(context, key, getattr(options, key), role).items()
            return {n: checked(key, Template, t, ("channel", *needed), needed) for n, t in texts}

        def listed(key: str, *allowed: str) -> list[Template]:
            return [checked(key, Template, text, allowed) for text in getattr(options, key)]

        self.write = by_channel("write", "actuates", "value")
        self.read = by_channel("read", "measures")
        self.readback = by_channel("readback", "actuates") if options.readback else {}
        self.setup, self.finish = listed("setup"), listed("finish")
        self.reset, self.release = listed("reset"), listed("release")
        self.watchdog, self.watchdog_off = listed("watchdog", "seconds"), listed("watchdog_off")
        replies = options.reply
        if isinstance(replies, str):  # which may well be the same for every channel
            replies = dict.fromkeys(context.inputs, replies)
        self.reply = {
            channel: checked("reply", reply_template, text, ["value"])
            for channel, text in for_each_channel(context, "reply", replies, "measures").items()
        }
        self.acknowledge = None
        if options.acknowledge:
            self.acknowledge = checked("acknowledge", reply_template, options.acknowledge, [])
        for key in ("identify", "errors"):
            if text := getattr(options, key):
                checked(key, Template, text, [])
        for key, needs in (("release", "reset"), ("watchdog_off", "watchdog")):
            if getattr(options, key) and not getattr(options, needs):
                raise fault(("devices", context.name, key), f"this needs `{needs}`. Add that.")


class LineInstrument:
    """Implements `Instrument`. A command that has never worked is taken to be wrong, and one that
    has worked before to have met a passing fault."""

    def __init__(self, context: DeviceContext, options: ScpiOptions) -> None:
        self._context, self._options = context, options
        self._words = Vocabulary(context, options)
        self._lines = open_lines(context, options, options.baud, ENDINGS[options.ending])
        self.resets, self.guarded = bool(options.reset), bool(options.watchdog)
        self._proven: set[str] = set()
        self._is_known = False  # the three questions below have been tried
        self._identify = IDENTIFY if options.identify is None else options.identify
        self._errors = self._complete = ""

    @property
    def messages(self) -> int:
        words = self._words
        asks = all("?" in write.text for write in words.write.values())
        is_answered = asks or bool(words.acknowledge)
        then_asks = words.readback or self._errors or (self._complete and not is_answered)
        return 1 + is_answered + 2 * bool(then_asks)

    def open(self) -> str:
        if not self._lines.is_open:
            self._lines.open()
            startup = self._options.startup
            self._context.clock.sleep(_BOOT * self._lines.is_port if startup is None else startup)
        self.hush()  # before `setup` can switch on a level that was left behind
        self._lines.unasked(wait=True)
        if not self._is_known:
            identity = self._get_acquainted()
        else:
            identity = self._ask(self._identify) if self._identify else ""
        self._queued_errors()  # from before this connection
        return identity or "an instrument that gives no identity"

    def set_up(self) -> None:
        self._run(self._words.setup)
        for channel, write in self._words.write.items():
            line = write.fill(channel=channel, value=0)
            self._command(write.text, line)
            if not self._is_known and (said := self._lines.unasked(wait=True)):
                raise RigError(
                    f'It was sent "{line}" and answered {_quoted(said[0])}. If that is its usual '
                    "answer, give it as `acknowledge`. If not, correct `write`."
                )
        self._is_known = True

    def set(self, channel: int, level: float) -> float:
        write, readback = self._words.write[channel], self._words.readback.get(channel)
        self._command(write.text, write.fill(channel=channel, value=level), confirm=not readback)
        if readback:
            return self._number(readback.fill(channel=channel), _PLAIN_NUMBER, channel)
        return write.rounded("value", level)

    def read(self, channel: int) -> float:
        line = self._words.read[channel].fill(channel=channel)
        return scpi_number(self._number(line, self._words.reply[channel], channel))

    def hush(self) -> None:
        for channel, write in self._words.write.items():
            with suppress(RigError):
                self._lines.send(write.fill(channel=channel, value=0))

    def hold_reset(self, held: bool) -> None:
        self._run(self._words.reset if held else self._words.release)

    def guard(self, seconds: int) -> None:
        self._run(self._words.watchdog if seconds else self._words.watchdog_off, seconds=seconds)

    def close(self) -> None:
        if self._lines.is_open and self._words.finish:
            with suppress(Exception):  # all are sent, even to an instrument that has gone quiet
                for command in self._words.finish:
                    self._lines.send(command.fill())
                self._lines.unasked(wait=True)
        self._lines.close()

    def _get_acquainted(self) -> str:
        """Find out which of SCPI's common questions it answers, unless the table says."""
        options, words = self._options, self._words
        if options.identify is not None:
            identity = self._ask(options.identify) if options.identify else ""
        else:
            identity = self._try(IDENTIFY)
            if not (
                identity or words.read or words.readback or words.acknowledge or options.errors
            ):
                raise WireFault(
                    f'It was sent "{IDENTIFY}" and nothing came back. Check its power, its '
                    'address, `baud` and `ending`. If it never answers, set identify = "".'
                )
            identity = identity if "," in identity else ""  # else it is a complaint
            self._identify = IDENTIFY if identity else ""
        is_scpi = bool(identity) and self._identify == IDENTIFY
        if options.errors is not None:
            self._errors = options.errors
        elif is_scpi and _ERROR.fullmatch(self._try(ERRORS)):
            self._errors = ERRORS
        if is_scpi and words.write and not self._errors and self._try(COMPLETE).lstrip("+") == "1":
            self._complete = COMPLETE
        return identity

    def _try(self, question: str) -> str:
        self._lines.send(question)
        reply = self._lines.receive()
        self._lines.unasked(wait=reply is None or "," not in reply)  # a complaint may run on
        return reply or ""

    def _run(self, commands: Sequence[Template], **numbers: float) -> None:
        for command in commands:
            self._command(command.text, command.fill(**numbers))

    def _command(self, kind: str, line: str, *, confirm: bool = True) -> None:
        acknowledge = self._words.acknowledge
        if "?" in line:
            self._ask(line, kind)
        elif acknowledge:
            if acknowledge.match(reply := self._ask(line, kind), wildcards=True) is None:
                remedy = f'not "{acknowledge.text}". Correct the command or `acknowledge`'
                raise self._failure(kind, line, f"answered {_quoted(reply)}, {remedy}")
        else:
            self._send(line)
            if confirm and self._complete:
                self._ask(self._complete, after=line)
        if confirm and (errors := self._queued_errors(after=line)):
            raise RigError(_refusal(line, errors))
        self._proven.add(kind)

    def _number(self, line: str, form: Template, channel: int) -> float:
        found = form.match(reply := self._ask(line), wildcards=True)
        if found is None or found.get("channel", channel) != channel:
            complaint = "is not a plain number. " + _remedy(reply)
            if form.text != _PLAIN_NUMBER.text:
                complaint = f'does not have the form "{form.text}". Correct `read` or `reply`'
            raise self._failure(line, line, f"answered {_quoted(reply)}, which {complaint}")
        self._proven.add(line)
        return found["value"]

    def _send(self, line: str, *, in_step: bool = False) -> None:
        try:
            said = [] if in_step else self._lines.unasked(wait=False)
            self._lines.send(line)
        except WireFault as error:
            self._lines.close()
            raise WireFault(f'It could not be sent "{line}": {error}') from error
        if said:
            raise WireFault(
                f'It said {_quoted(said[0])} unasked, before "{line}". Check that it has not '
                "restarted, and that it answers each question with one line."
            )

    def _ask(self, line: str, kind: str = "", *, after: str = "") -> str:
        self._send(line, in_step=bool(after))
        sent = f'{after}" and "{line}' if after else line
        try:
            reply = self._lines.receive()
        except WireFault as error:
            self._lines.close()
            raise WireFault(f'It was sent "{sent}", and then {error}') from error
        if reply is not None:
            return reply
        part = self._lines.unasked(wait=False)
        # SCPI's way to refuse a question is silence, and an entry in the error queue.
        if not part and line != self._errors and (kind or line) not in self._proven:
            with suppress(WireFault):
                if errors := self._queued_errors():
                    raise RigError(_refusal(line, errors, ", gave no answer"))
        came = f"only {_quoted(part[0])} came back, with no end of line" if part else ""
        raise WireFault(
            f'It was sent "{sent}" and {came or "nothing came back"}. Check the command, its '
            "power and its cable, or raise `timeout`."
        )

    def _queued_errors(self, after: str = "") -> list[str]:
        errors: list[str] = []
        while self._errors and len(errors) < _QUEUE:
            reply = self._ask(self._errors, after=after)
            if not (found := _ERROR.fullmatch(reply)):
                outcome = f"answered {_quoted(reply)}, which is no error code. Check `errors`"
                if after:
                    outcome += f', or whether it answers "{after}" and so needs `acknowledge`'
                raise self._failure(self._errors, self._errors, outcome)
            if self._is_known:
                self._proven.add(self._errors)
            if not int(found[1]):
                break
            errors.append(reply)
        return errors

    def _failure(self, kind: str, line: str, outcome: str) -> RigError:
        error = WireFault if kind in self._proven else RigError
        return error(f'It was sent "{line}" and {outcome}.')


class ScpiDevice(TimedDevice):
    description = Description(
        "Any SCPI or line-based instrument, timed by the computer",
        ScpiOptions,
        address="TCPIP::192.0.2.7::5025::SOCKET",
        outputs=Terminals(None, "Whatever `write` sets", unit=""),
        inputs=Terminals(None, "Whatever `read` reads", unit=""),
        reset="Whatever `reset` switches, if it is given",
    )

    def __init__(self, context: DeviceContext) -> None:
        options = read_options(context, ScpiOptions)
        super().__init__(context, options, LineInstrument(context, options))


def scpi_number(value: float) -> float:
    """SCPI spells an overload, and a missing reading, as ordinary numbers."""
    if math.isclose(value, _NOT_A_NUMBER, rel_tol=1e-4):
        return math.nan
    return math.copysign(math.inf, value) if abs(value) > _OVERLOAD / 2 else value


def _remedy(reply: str) -> str:
    numbers = list(re.finditer(r"[+-]?[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?", reply[:80]))
    if len(numbers) != 1:
        return 'Correct the command, or give the form of its answer, as in reply = "{value},*"'
    form = f"{reply[: numbers[0].start()]}{{value}}{reply[numbers[0].end() : 80]}"
    return f"If it always has that form, set reply = {_quoted(form)}, and `scale` for its unit"


def _refusal(line: str, errors: Sequence[str], how: str = "") -> str:
    return f'It was sent "{line}"{how} and reported {errors[0][:200]}. Check that in its manual.'


def _quoted(reply: str) -> str:
    return '"' + "".join(c if c.isprintable() else f"\\x{ord(c):02x}" for c in reply[:80]) + '"'
