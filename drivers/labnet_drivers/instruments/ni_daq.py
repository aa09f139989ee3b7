"""An NI data acquisition card: outputs and inputs on the card's own clocks, from one trigger."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from labnet.campaign.keys import fault
from labnet.campaign.section import Positive, Section
from labnet.errors import InputError, RigError, WireFault
from labnet.model.shot import Floats, HeldInput, Indices, Pulse, Range, Trace
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Drive, Sampling, TriggerPort, WaveformLimits
from labnet_drivers.instruments.ni_card import Card
from labnet_drivers.options import read_options
from labnet_drivers.transports.scpi import NO_TRIGGER, TRIGGER_PATIENCE
from labnet_drivers.waveforms import as_pulses, as_waveforms, require_playable

_USUAL_UPDATES, _MOST_UPDATES = 1000, 100_000  # of an output, in one waveform
_MOST_CONVERSIONS = 20_000_000  # in one shot
_MOST_AT_ONCE = 200_000  # conversions in one read, which must fit a gRPC message
_PACE = 0.25  # seconds between two reads
_FULL_SCALE = 0.9995  # a converter's last code is just short of its range

Terminal = Annotated[str, Field(pattern=r"^[\w/-]{1,64}$")]


class DaqOptions(Section):
    max_volts: Annotated[Positive | None, about("The most that an output may give", "V")] = None
    range: Annotated[
        Positive | None, about("The most to expect at an input; by default the node's limit", "V")
    ] = None
    terminals: Annotated[
        Literal["default", "differential", "rse", "nrse"], about("How the inputs are wired")
    ] = "default"
    average: Annotated[
        int, Field(ge=1, le=10_000), about("The most conversions to average for one sample")
    ] = 10
    reset: Annotated[
        Terminal | None, about("The digital line that resets the network", example='"port0/line0"')
    ] = None
    reset_hold: Annotated[Positive, about("How long to hold it", "s")] = 0.05
    reset_invert: Annotated[bool, about("The network is reset while the line is low")] = False
    trigger_out: Annotated[
        Terminal | None, about("Where to send the trigger to other devices", example='"PFI1"')
    ] = None
    trigger_in: Annotated[
        Terminal | None, about("Where another device's trigger arrives", example='"PFI0"')
    ] = None
    timeout: Annotated[Positive, about("How long to wait for the card", "s")] = 5.0


@dataclass(frozen=True)
class _Scan:
    """Sample k is the mean of `width` conversions, from number `first + k * stride` on."""

    rate: float
    first: int
    stride: int
    width: int
    count: int
    skew: float  # seconds from one channel's conversion to the next's
    spans: Sequence[Range]

    def needed(self, samples: int) -> int:
        return self.first + (samples - 1) * self.stride + self.width


class NiDaq:
    description = Description(
        "An NI data acquisition card, through NI-DAQmx",
        DaqOptions,
        address="Dev1",
        outputs=Terminals(None, "AO 0 is channel 0, and so on"),
        inputs=Terminals(None, "AI 0 is channel 0, and so on"),
        trigger="The PFI terminals in `trigger_out` and `trigger_in`, if they are given",
        reset="The digital line in `reset`, if it is given",
        extra="nidaqmx",
    )

    def __init__(self, context: DeviceContext) -> None:
        self._context, self._clock = context, context.clock
        self._options = options = read_options(context, DaqOptions)
        self._card = Card(context, options.timeout)
        self.trigger = TriggerPort.NONE
        if options.trigger_out:
            self.trigger |= TriggerPort.SENDS
        if options.trigger_in:
            self.trigger |= TriggerPort.FOLLOWS
        if options.reset:  # the rig takes any driver with a `reset` for a reset line
            self.reset = self._reset
        self._scan: _Scan | None = None
        self._playing: dict[int, HeldInput] = {}
        self._update_rate = self._duration = 0.0
        self._began = 0.0  # the trigger came no earlier

    def connect(self) -> str:
        card, context = self._card, self._context
        try:
            card.open()
            with card.asking("describe the device"):
                device = card.device
                identity = f"NI {device.product_type} {device.serial_num:08X}"
                if context.outputs:
                    self._meet_outputs(device)
                    self._zero()
                if context.inputs:
                    self._meet_inputs(device)
            if self._options.reset:
                self._hold_reset(False)
        except BaseException:
            self.close()
            raise
        return identity

    def close(self) -> None:
        self._scan = None
        self._card.close()

    def abort(self) -> None:
        if self._card.device:
            self._scan = None
            if "ao" in self._card.tasks:
                self._zero()
            with self._card.asking("stop the inputs"):
                self._card.end_task("ai")

    def make_safe(self) -> None:
        if self._card.device:
            try:
                self._zero()
                return self.abort()
            except WireFault:
                pass
        self.connect()

    def cautions(self, width: float, interval: float | None) -> Sequence[str]:
        if not self._context.outputs:
            return ()
        return [
            f'"{self._context.name}" holds its last level when its program ends, so a crash of '
            "labnet during a pulse could leave its output on. See that the network can bear that."
        ]

    def reach(self) -> Mapping[int, Range]:
        return dict.fromkeys(self._context.outputs, self._reach)

    def widths(self) -> Range:
        return self._limits.shortest, self._limits.longest

    def waveform_limits(self) -> WaveformLimits:
        return self._limits

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        self.arm_waveforms(as_waveforms(drive), wired=wired)

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        """Even with no waveform it plays zeros, since its start is the trigger."""
        require_playable(waveforms, self.reach(), self._limits)
        card, outputs = self._card, self._context.outputs
        with card.asking("prepare the outputs"):
            task = self._output_task()
            self._update_rate = rate = self._set_clock(task, self._update_rate_for(waveforms), 2)
            updates = {n: np.round(waveform.times * rate) for n, waveform in waveforms.items()}
            count = int(max((at[-1] for at in updates.values()), default=0)) + 1
            count += count % 2  # at least two, and some cards take only an even number
            buffer = np.zeros((len(outputs), count))
            self._playing = {}
            for channel, at in updates.items():
                row = outputs.index(channel)
                offset, slope = task.ao_channels[row].ao_dev_scaling_coeff[:2]
                asked = waveforms[channel].levels
                levels = np.where(asked, (np.round(offset + slope * asked) - offset) / slope, 0.0)
                levels = levels.clip(*self._output_range)
                kept = np.append(np.diff(at) > 0, True)  # a level may be too short for the clock
                if len(at[kept]) > 1:
                    self._playing[channel] = HeldInput(at[kept] / rate, levels[kept])
                for start, level in zip(at.astype(int), levels, strict=True):
                    buffer[row, start:] = level
            self._set_clock(task, rate, count)
            if not wired and self._options.trigger_out:
                start_trigger = card.constants.Signal.START_TRIGGER
                task.export_signals.export_signal(start_trigger, self._terminal("trigger_out"))
            self._follow(task, wired)
            self._write(task, buffer)
            self._duration = count / rate
            self._get_ready(task, wired)

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        inputs, average = self._context.inputs, self._options.average
        slowest, fastest = self._scan_rates
        if sampling.interval * fastest < 1 - 1e-9:
            raise fault(
                "experiment.interval",
                f'"{self._context.name}" samples these inputs at most every {1 / fastest:g} s. '
                "Lengthen it.",
            )
        # Averaging over half the interval, at no more than half the speed, as inputs must settle.
        stride = max(1, min(2 * average, int(sampling.interval * fastest / 2)))
        with self._card.asking("prepare the inputs"):
            task, spans = self._input_task(sampling.spans)
            rate = self._set_clock(task, max(stride / sampling.interval, slowest), 2)
            stride = max(1, round(sampling.interval * rate))
            first, width = math.ceil(sampling.delay * rate - 1e-6), min(average, (stride + 1) // 2)
            scan = _Scan(rate, first, stride, width, sampling.count, 0.0, spans)
            if scan.needed(scan.count) * len(inputs) > _MOST_CONVERSIONS:
                raise fault(
                    ("devices", self._context.name, "average"),
                    f"a shot would take over {_MOST_CONVERSIONS:,} conversions. Lower this, or "
                    "experiment.samples, or experiment.pulse.",
                )
            self._set_clock(task, rate, max(2, scan.needed(scan.count)))
            if len(inputs) > 1 and self._is_multiplexed:
                scan = replace(scan, skew=1 / task.timing.ai_conv_rate)
            self._scan = scan
            self._follow(task, wired)
            self._get_ready(task, wired)

    def awaits_trigger(self) -> bool:
        tasks = self._card.tasks
        with self._card.asking("look for a stray trigger"):
            if "ai" in tasks and tasks["ai"].in_stream.total_samp_per_chan_acquired:
                return False
            return not ("ao" in tasks and tasks["ao"].out_stream.total_samp_per_chan_generated)

    def fire(self) -> float:
        card = self._card
        outputs, inputs = card.tasks.get("ao"), card.tasks.get("ai")
        with card.asking("start the shot"):
            if outputs and inputs:
                source = f"/{card.name}/ao/StartTrigger"
                inputs.triggers.start_trigger.cfg_dig_edge_start_trig(source)
            for task in filter(None, (inputs, outputs)):
                task.start()
        self._began = self._clock.now()
        return self._began

    def cut_short(self) -> None:
        """The computer times this, by the card's count of the updates that it has made."""
        if (task := self._card.tasks.get("ao")) is None:
            return
        asked = self._clock.now()
        with self._card.asking("stop the outputs"):
            made = task.out_stream.total_samp_per_chan_generated
            told = self._clock.now()
            self._card.end_task("ao")
        stopped = self._clock.now()
        self._zero()
        zeroed = self._clock.now()
        origin = (asked + told) / 2 - (made - 0.5) / self._update_rate
        frozen, end = (told + stopped) / 2 - origin, zeroed - origin
        jitter = math.hypot(zeroed - asked, 1 / self._update_rate) / math.sqrt(12)
        playing, self._playing = self._playing, {}
        for channel, waveform in playing.items():
            reached = np.count_nonzero(waveform.times <= frozen)
            if reached == len(waveform.times):
                self._playing[channel] = waveform
            elif reached:
                times, levels = waveform.times[:reached], waveform.levels[:reached]
                cut = HeldInput(np.append(times, end), np.append(levels, 0.0), jitter)
                self._playing[channel] = cut

    def played(self) -> Mapping[int, HeldInput]:
        if task := self._card.tasks.get("ao"):
            self._clock.sleep(max(0.0, self._began + self._duration - self._clock.now()))
            deadline = self._clock.now() + self._duration + TRIGGER_PATIENCE
            with self._card.asking("finish the outputs"):
                while not task.is_task_done():
                    if self._clock.now() > deadline:
                        raise WireFault(NO_TRIGGER.format("this card's `trigger_in`"))
                    self._clock.sleep(0.01)
                self._card.end_task("ao")
        return self._playing

    def delivered(self) -> Mapping[int, Pulse]:
        return as_pulses(self.played())

    def read_now(self) -> Mapping[int, float]:
        self._scan = None
        with self._card.asking("read the inputs"):
            volts = self._read(self._input_task({})[0], 1)[:, 0]
            self._card.end_task("ai")
        return dict(zip(self._context.inputs, volts.tolist(), strict=True))

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        if (scan := self._scan) is None:
            raise RigError("No sampling is armed.")
        card, inputs = self._card, self._context.inputs
        task, total = card.tasks["ai"], scan.needed(scan.count)
        began = self._clock.now()  # the trigger came no later
        held, received, taken = np.zeros((len(inputs), 0)), 0, 0
        backlog = 0
        while taken < scan.count:
            left = began + total / scan.rate - self._clock.now()
            self._clock.sleep(0.0 if backlog else min(max(left, 0.01), _PACE))
            with card.asking("read the inputs"):
                waiting = min(task.in_stream.avail_samp_per_chan, total - received)
                count = min(waiting, _MOST_AT_ONCE // len(inputs))
                if count:
                    held = np.hstack([held, self._read(task, count)])
            received, backlog = received + count, waiting - count
            if (
                not count
                and self._clock.now() > began + (received + 1) / scan.rate + TRIGGER_PATIENCE
            ):
                stalled = f"The card stopped after {taken} of {scan.count} samples."
                raise WireFault(
                    stalled if received else NO_TRIGGER.format("the card's `trigger_in`")
                )
            whole = max(0, (received - scan.needed(1)) // scan.stride + 1)
            if whole > taken:
                starts = scan.first + scan.stride * np.arange(taken, whole)
                groups = held[
                    :, (starts - (received - held.shape[1]))[:, None] + np.arange(scan.width)
                ]
                taken, held = whole, held[:, max(0, held.shape[1] - scan.stride) :]
                yield {n: _trace(scan, row, starts, groups[row]) for row, n in enumerate(inputs)}
        self._scan = None
        with card.asking("stop the inputs"):
            card.end_task("ai")

    def _meet_outputs(self, device: Any) -> None:
        self._require_channels("actuates", self._context.outputs, device.ao_physical_chans)
        if not device.ao_samp_clk_supported:
            raise RigError(
                f"The {device.product_type} has no clock for its outputs. Drive it from a script, "
                "with labnet.define_driver."
            )
        most = self._options.max_volts or math.inf
        low, high = self._output_range = _narrowest(device.ao_voltage_rngs, (-most, most))
        self._reach = max(low, -most), min(high, most)
        # The stated rate is for one channel, and several may share it.
        self._update_rates = device.ao_min_rate, device.ao_max_rate / len(self._context.outputs)
        slowest, fastest = self._update_rates
        longest = _MOST_UPDATES / slowest if slowest else math.inf
        self._limits = WaveformLimits(_MOST_UPDATES, 10 / fastest, longest)

    def _meet_inputs(self, device: Any) -> None:
        inputs = self._context.inputs
        self._require_channels("measures", inputs, device.ai_physical_chans)
        self._input_ranges = device.ai_voltage_rngs
        self._is_multiplexed = not device.ai_simultaneous_sampling_supported
        fastest = device.ai_max_single_chan_rate
        if len(inputs) > 1:
            shared_by = len(inputs) if self._is_multiplexed else 1
            fastest = min(fastest, device.ai_max_multi_chan_rate / shared_by)
        self._scan_rates = device.ai_min_rate, fastest

    def _require_channels(self, role: str, used: Sequence[int], physical: Any) -> None:
        count = len(physical.channel_names)
        if lacking := [channel for channel in used if channel >= count]:
            choices = f"Use 0 to {count - 1}." if count else "Use another device."
            message = f"{self._card.name} has no such channel as {lacking[0]}. {choices}"
            raise fault(("devices", self._context.name, role), message)

    def _update_rate_for(self, waveforms: Mapping[int, HeldInput]) -> float:
        """A clock on which the shortest level is a whole number of updates."""
        slowest, fastest = self._update_rates
        if not waveforms:
            return fastest / 10
        shortest = min(np.diff(waveform.times).min() for waveform in waveforms.values())
        end = max(waveform.times[-1] for waveform in waveforms.values())
        wanted = min(max(_USUAL_UPDATES / end, slowest), fastest / 2)
        rate = math.ceil(wanted * shortest - 1e-9) / shortest
        if rate * end > _MOST_UPDATES * (1 + 1e-9):
            raise InputError(
                f"The card cannot play a level of {shortest:g} s in a waveform of {end:g} s. Make "
                f"it at least {end / _MOST_UPDATES:g} s."
            )
        return rate

    def _output_task(self) -> Any:
        task, (low, high) = self._card.new_task("ao"), self._output_range
        for channel in self._context.outputs:
            name = f"{self._card.name}/ao{channel}"
            task.ao_channels.add_ao_voltage_chan(name, min_val=low, max_val=high)
        return task

    def _input_task(self, expected: Mapping[int, Range | None]) -> tuple[Any, list[Range]]:
        task, spans, most = self._card.new_task("ai"), [], self._options.range
        name = "DIFF" if self._options.terminals == "differential" else self._options.terminals
        wiring = self._card.constants.TerminalConfiguration[name.upper()]
        for channel in self._context.inputs:
            wanted = (-most, most) if most else expected.get(channel) or (-math.inf, math.inf)
            low, high = _narrowest(self._input_ranges, wanted)
            task.ai_channels.add_ai_voltage_chan(
                f"{self._card.name}/ai{channel}", terminal_config=wiring, min_val=low, max_val=high
            )
            spans.append((low, high))
        return task, spans

    def _set_clock(self, task: Any, rate: float, count: int) -> float:
        """Returns the rate that the card can really make."""
        finite = self._card.constants.AcquisitionType.FINITE
        task.timing.cfg_samp_clk_timing(rate, sample_mode=finite, samps_per_chan=count)
        return task.timing.samp_clk_rate

    def _follow(self, task: Any, wired: bool) -> None:
        if wired:
            task.triggers.start_trigger.cfg_dig_edge_start_trig(self._terminal("trigger_in"))

    def _get_ready(self, task: Any, wired: bool) -> None:
        if wired:
            task.start()
        else:  # so that the start is quick, and a setting is refused before anything fires
            task.control(self._card.constants.TaskMode.TASK_COMMIT)
        self._began = self._clock.now()

    def _terminal(self, option: str) -> str:
        name: str = getattr(self._options, option)
        return name if name.startswith("/") else f"/{self._card.name}/{name}"

    def _write(self, task: Any, volts: Floats, *, at_once: bool = False) -> None:
        from nidaqmx.stream_writers import AnalogMultiChannelWriter

        writer = AnalogMultiChannelWriter(task.out_stream, auto_start=at_once)
        writer.write_many_sample(volts, timeout=self._options.timeout)

    def _read(self, task: Any, count: int) -> Floats:
        from nidaqmx.stream_readers import AnalogMultiChannelReader

        volts = np.zeros((len(self._context.inputs), count))
        reader = AnalogMultiChannelReader(task.in_stream)
        reader.verify_array_shape = False  # which asks the card anew for each read
        reader.read_many_sample(volts, count, timeout=self._options.timeout)
        return volts

    def _zero(self) -> None:
        """Stopping is not enough: the outputs would stay where they are."""
        if self._context.outputs:
            with self._card.asking("zero the outputs"):
                zeros = np.zeros((len(self._context.outputs), 1))
                self._write(self._output_task(), zeros, at_once=True)
                self._card.end_task("ao")

    def _reset(self) -> None:
        self._hold_reset(True)
        try:
            self._clock.sleep(self._options.reset_hold)
        finally:
            self._hold_reset(False)

    def _hold_reset(self, held: bool) -> None:
        from nidaqmx.stream_writers import DigitalSingleChannelWriter

        with self._card.asking("set the reset line"):
            task = self._card.new_task("do")
            task.do_channels.add_do_chan(self._terminal("reset").removeprefix("/"))
            writer = DigitalSingleChannelWriter(task.out_stream, auto_start=True)
            writer.write_one_sample_one_line(held != self._options.reset_invert)
            self._card.end_task("do")


def _narrowest(ends: Sequence[float], wanted: Range) -> Range:
    """Of NI-DAQmx's list of low and high ends, the least range that holds this, or the widest."""
    spans = sorted(zip(ends[::2], ends[1::2], strict=True), key=lambda span: span[1] - span[0])
    return next((s for s in spans if s[0] <= wanted[0] and wanted[1] <= s[1]), spans[-1])


def _trace(scan: _Scan, row: int, starts: Indices, groups: Floats) -> Trace:
    low, high = scan.spans[row]
    margin = (1 - _FULL_SCALE) * (high - low) / 2
    clipped = np.flatnonzero(((groups <= low + margin) | (groups >= high - margin)).any(axis=1))
    return Trace(
        (starts + (scan.width - 1) / 2) / scan.rate + row * scan.skew,
        groups.mean(axis=1),
        math.sqrt(scan.width**2 - 1) / scan.rate,  # the even window that smooths as these points do
        {"clipped": clipped} if len(clipped) else {},
    )
