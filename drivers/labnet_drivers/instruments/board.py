"""The labnet board: four signed outputs, three inputs, a reset line and a trigger."""

import math
from base64 import b64decode
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from labnet.campaign.section import Positive, Section
from labnet.errors import InputError, RigError, WireFault
from labnet.model.shot import Floats, HeldInput, Indices, Pulse, Range, Trace
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Drive, Sampling, TriggerPort, WaveformLimits
from labnet_drivers.instruments.board_link import BoardLink, UnknownCommand
from labnet_drivers.options import read_options
from labnet_drivers.waveforms import require_playable

_PROTOCOL = "1"
_OUTPUTS = (1, 2, 3, 4)
_INPUTS = (1, 2, 3)
_MIDDLE = 2048
_SWING = 2000  # codes that an output may go either side of the middle
_LINEAR = 2016  # the ADC's own offset keeps a saturated input short of its end codes
_LATEST = (1 << 18) - 1  # the lateness of a reading that was too late to be timed
_RING = 15360  # readings that the board can hold

_MICRO = 1e-6
_SHORTEST = 1000  # microseconds, of a pulse and of the interval
_LONGEST = 86400.0
_BETWEEN_PARTS = 0.25  # seconds
_OVERDUE = 2.0
_MOST_LAG = 0.005

_FAILED = {
    "armed": "The board saw no trigger. Check the wire to its trigger input, GP9.",
    "silence": "The board's watchdog cut the drive short, because the computer fell silent. "
    "If that recurs, raise the device's `watchdog`.",
    "overrun": "The board's memory filled before its samples were fetched. Sample more slowly.",
    "lost": "The board lost its MCP4728 during the shot. Check its power and the I2C wires.",
}
_FAILED["dac"] = _FAILED["lost"]


class BoardOptions(Section):
    output_range: Annotated[
        Positive, about("What half the DAC's codes span, after the level shifter", "V")
    ] = 10.24
    input_range: Annotated[
        Positive, about("What half the ADC's codes span, before the level shifter", "V")
    ] = 5.0
    reset_hold: Annotated[Positive, about("How long the reset line is high", "s")] = 0.05
    watchdog: Annotated[
        float, Field(ge=0.5, le=60), about("The computer's silence that cuts a drive", "s")
    ] = 1.0


@dataclass
class _Shot:
    """What is armed, and what the board has said of it. Times are microseconds."""

    steps: dict[int, int] = field(default_factory=dict)  # output -> codes from the middle
    width: int = 0
    # For waveforms, by output: the stretch with which each level begins, and those levels in codes.
    waveforms: dict[int, tuple[Indices, Floats]] = field(default_factory=dict)
    inputs: tuple[int, ...] = ()
    delay: int = 0
    interval: int = 0
    readings: int = 0  # over all inputs
    state: str = "armed"
    elapsed: int = 0
    played: int = 0  # the drive's measured width, once it has ended
    fetched: int = 0
    parts: list[dict[int, Trace]] = field(default_factory=list)

    def due(self, reading: int) -> int:
        return self.delay + reading // len(self.inputs) * self.interval


class Board:
    description = Description(
        "The labnet board: a Raspberry Pi Pico with an MCP4728",
        BoardOptions,
        address="COM3",
        outputs=Terminals(_OUTPUTS, "DAC outputs A to D, after their level shifters"),
        inputs=Terminals(_INPUTS, "GP26 to GP28, through their level shifters"),
        trigger="GP8 sends, and GP9 follows (3.3 V at most)",
        reset="GP7, high to reset",
    )
    trigger = TriggerPort.SENDS | TriggerPort.FOLLOWS

    def __init__(self, context: DeviceContext) -> None:
        for key, used, known in (
            ("actuates", context.outputs, _OUTPUTS),
            ("measures", context.inputs, _INPUTS),
        ):
            if unknown := sorted(set(used) - set(known)):
                raise InputError(
                    f"The board has no channel {unknown[0]} for `{key}`. Use 1 to {known[-1]}.",
                    key=f"devices.{context.name}.{key}",
                )
        self._context = context
        self._clock = context.clock
        self._options = read_options(context, BoardOptions)
        self._output_step = self._options.output_range / _MIDDLE
        self._input_step = self._options.input_range / _MIDDLE
        self._link = BoardLink(context)
        self._shot = _Shot(state="idle")
        self._limits: WaveformLimits | None = None
        self._polled = 0.0
        self._lag = _MOST_LAG  # from sending a request to the board's acting on it

    def connect(self) -> str:
        self._shot = _Shot(state="idle")
        self._limits = None
        self._link.line.open()
        words = self._link.ask("HELLO", round(self._options.watchdog / _MICRO))
        if words[:2] != ["labnet-board", _PROTOCOL]:
            raise RigError(
                f'The board answers "{" ".join(words)}", not protocol {_PROTOCOL}. Copy the '
                "firmware of this labnet version to it."
            )
        return f"labnet board {words[-1]}"

    def close(self) -> None:
        self._shot = _Shot(state="idle")
        self._link.line.close()

    def abort(self) -> None:
        self._shot = _Shot(state="idle")
        self._link.line.insist(lambda: self._link.ask("SAFE"))

    make_safe = abort

    def reset(self) -> None:
        self._link.ask("RESET", 1)
        self._clock.sleep(self._options.reset_hold)
        self._link.ask("RESET", 0)

    def reach(self) -> Mapping[int, Range]:
        most = _SWING * self._output_step
        return dict.fromkeys(self._context.outputs, (-most, most))

    def widths(self) -> Range:
        return _SHORTEST * _MICRO, _LONGEST

    def read_now(self) -> Mapping[int, float]:
        codes = self._link.ask("READ")
        return {n: (int(codes[n - 1]) - _MIDDLE) * self._input_step for n in self._context.inputs}

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        most = _SWING * self._output_step
        for channel, level in drive.levels.items():
            if channel not in _OUTPUTS or not abs(level) < most + self._output_step / 2:
                raise InputError(
                    f"The board cannot put {level:g} V on output {channel}: its four outputs "
                    f"reach {most:g} V. Lower the amplitude, or widen the pulse."
                )
        if not (_SHORTEST - 0.5) * _MICRO < drive.width <= _LONGEST:
            raise InputError(
                f"The board cannot play a pulse of {drive.width:g} s. Choose from "
                f"{_SHORTEST * _MICRO:g} to {_LONGEST:g} s.",
                key="experiment.pulse",
            )
        shot = self._arming()
        shot.steps = {n: round(level / self._output_step) for n, level in drive.levels.items()}
        shot.width = round(drive.width / _MICRO)
        codes = (_MIDDLE + shot.steps.get(channel, 0) for channel in _OUTPUTS)
        self._link.ask("DRIVE", int(wired), shot.width, *codes)

    def waveform_limits(self) -> WaveformLimits:
        """The outputs share the stretches. The first firmware has no command for them."""
        if self._limits is None:
            try:
                levels = int(self._link.ask("CHANGES")[0]) // len(_OUTPUTS) - 1
            except UnknownCommand:
                levels = 1
            self._limits = WaveformLimits(levels, _SHORTEST * _MICRO, _LONGEST, self._output_step)
        return self._limits

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        require_playable(waveforms, self.reach(), self.waveform_limits())
        times = {n: np.round(held.times / _MICRO).astype(int) for n, held in waveforms.items()}
        starts = [0]  # of the stretches. A change that comes too soon after another joins it.
        for time in np.unique(np.concatenate([[0], *times.values()])).tolist():
            if time >= starts[-1] + _SHORTEST - 1:
                starts.append(max(time, starts[-1] + _SHORTEST))
        starts += [_SHORTEST] * (len(starts) < 2)
        codes = np.full((len(starts), len(_OUTPUTS)), _MIDDLE)
        shot = self._arming()
        shot.steps, shot.waveforms, shot.width = {}, {}, starts[-1]
        for n, held in waveforms.items():
            stretches = np.searchsorted(starts, times[n] + 1, side="right") - 1
            shot.waveforms[n] = stretches, np.round(held.levels / self._output_step)
            for stretch, steps in zip(*shot.waveforms[n], strict=True):
                codes[stretch:, n - 1] = _MIDDLE + steps
        # It follows the trigger only once it holds the whole drive.
        last = len(starts) - 2
        for number, (end, row) in enumerate(zip(starts[1:], codes.tolist(), strict=False)):
            place = (number,) if number else ()
            follows = int(wired and number == last)
            self._link.ask("THEN" if number else "DRIVE", follows, *place, end, *row)

    def cut_short(self) -> None:
        self._link.ask("CUT")
        self._poll()

    def played(self) -> Mapping[int, HeldInput]:
        self.delivered()
        moments = _MICRO * np.array([0, *map(int, self._link.ask("CHANGES")[1:])])
        played = {}
        for n, (stretches, steps) in self._shot.waveforms.items():
            stretches = np.minimum(stretches, len(moments) - 1)  # after a cut, all is at its time
            count = 1 + int(np.argmax(stretches == stretches[-1]))
            levels = np.append(steps[: count - 1] * self._output_step, 0.0)
            played[n] = HeldInput(moments[stretches[:count]], levels)
        return played

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        interval = round(sampling.interval / _MICRO)
        if interval < _SHORTEST:
            raise InputError(
                f"The board cannot sample every {sampling.interval:g} s. Make the interval at "
                f"least {_SHORTEST * _MICRO:g} s.",
                key="experiment.interval",
            )
        shot = self._arming()
        shot.inputs = tuple(sorted(sampling.spans))
        shot.delay = max(math.ceil(sampling.delay / _MICRO - 1e-6), 0)  # never before t = 0
        shot.interval = interval
        shot.readings = sampling.count * len(shot.inputs)
        mask = sum(1 << channel - 1 for channel in shot.inputs)
        self._link.ask("SAMPLE", int(wired), mask, shot.delay, interval, sampling.count)

    def awaits_trigger(self) -> bool:
        self._poll()
        return self._shot.state == "armed"

    def fire(self) -> float:
        sent = self._clock.now()
        (since_start,) = self._link.ask("FIRE", repeat=False)
        self._shot.state, self._shot.elapsed = "running", int(since_start)
        self._polled = self._clock.now()
        # A slow round trip is mostly this computer reading late, so trust the quickest one.
        self._lag = min(self._lag, (self._polled - sent - self._shot.elapsed * _MICRO) / 2)
        return sent + max(self._lag, 0.0)

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        shot = self._shot
        while shot.parts or shot.fetched < shot.readings:
            if shot.parts:
                yield shot.parts.pop(0)
            else:
                soon = max(shot.due(shot.fetched), shot.elapsed + round(_BETWEEN_PARTS / _MICRO))
                self._await(min(soon, shot.due(shot.readings - 1)))

    def delivered(self) -> Mapping[int, Pulse]:
        shot = self._shot
        while shot.width and not shot.played:
            self._await(shot.width)
        width = shot.played * _MICRO
        return {n: Pulse(k * self._output_step * width, 0.0, width) for n, k in shot.steps.items()}

    def keep_alive(self) -> float:
        """Feed the watchdog during a long drive, and fetch samples that would fill the board."""
        shot = self._shot
        period = self._options.watchdog / 4
        driving = shot.width * _MICRO > period and not shot.played
        if shot.readings - shot.fetched > _RING:
            period = min(period, _BETWEEN_PARTS)
        elif not driving:
            return math.inf
        if self._link.busy:
            return period
        if self._clock.now() - self._polled > period - 1e-3:
            self._poll()
        return max(self._polled + period - self._clock.now(), 1e-3)

    def _arming(self) -> _Shot:
        if self._shot.state != "armed":
            self._shot = _Shot()
        self._polled = self._clock.now()
        return self._shot

    def _await(self, moment: int) -> None:
        """Hear from the board, once its clock should have passed `moment` or sooner."""
        shot = self._shot
        if shot.state == "armed":  # another device fires, and this one must have followed
            if self.awaits_trigger():
                self._clock.sleep(_BETWEEN_PARTS)
                if self.awaits_trigger():
                    raise WireFault(_FAILED["armed"])
            return
        before = shot.fetched, shot.played
        ahead = (moment - shot.elapsed) * _MICRO - (self._clock.now() - self._polled)
        self._clock.sleep(min(max(ahead, 0.0) + 5e-4, self.keep_alive()))
        self._poll()
        stuck = shot.state == "done" or (shot.elapsed - moment) * _MICRO > _OVERDUE
        if stuck and before == (shot.fetched, shot.played):
            raise WireFault(
                "The board ended the shot early. Check its trigger input for stray edges."
            )

    def _poll(self) -> None:
        """Fetch the shot's state, and every reading that has been taken."""
        shot = self._shot
        wanted = math.inf
        while shot.fetched < wanted:
            state, elapsed, played, taken, part = self._link.ask("DATA", shot.fetched)
            self._polled = self._clock.now()
            if state not in ("armed", "started", "running", "done"):
                raise WireFault(_FAILED.get(state, "The board dropped the shot. Fire it again."))
            shot.state, shot.elapsed, shot.played = state, int(elapsed), int(played)
            wanted = min(wanted, int(taken))
            if part == "-":
                return
            self._store(b64decode(part))

    def _store(self, part: bytes) -> None:
        shot = self._shot
        words = np.frombuffer(part, "<u4").astype(np.int64).reshape(-1, len(shot.inputs))
        late, steps = words >> 12, (words & 0xFFF) - _MIDDLE
        if (late == _LATEST).any():
            raise WireFault("The board stalled and lost track of a sample's time. Check its USB.")
        due = shot.due(shot.fetched) + shot.interval * np.arange(len(words))
        traces = {}
        for column, channel in enumerate(shot.inputs):
            clipped = np.flatnonzero(np.abs(steps[:, column]) > _LINEAR)
            traces[channel] = Trace(
                (due + late[:, column]) * _MICRO,
                steps[:, column] * self._input_step,
                flags={"clipped": clipped} if clipped.size else {},
            )
        shot.parts.append(traces)
        shot.fetched += words.size
