"""The driver: each shot is one transient analysis, from rest."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from labnet.campaign.keys import fault
from labnet.campaign.section import NotNegative, Positive, Section
from labnet.errors import InputError, RigError, did_you_mean
from labnet.model.shot import Floats, HeldInput, Pulse, Range, Trace
from labnet.rig.description import Description, Terminals, about
from labnet.rig.protocols import DeviceContext, Drive, Sampling, TriggerPort, WaveformLimits
from labnet_drivers.options import read_options
from labnet_drivers.spice import ngspice
from labnet_drivers.spice.netlist import Netlist
from labnet_drivers.waveforms import as_pulses, as_waveforms, require_playable

PROBE = "probe"
_LIMITS = WaveformLimits(levels=1000, shortest=1e-9, longest=1e6)
_EDGE = 1e-3  # the time that a source takes to change, as a share of its briefest level
_AT_REST = 1e-3  # seconds that are simulated to read a circuit that has not been fired
_PARTS = 25  # in which a waveform's samples come, so that it can be cut short
_TOLERANCES = ".options reltol=1e-6 vntol=1e-8"  # a netlist's own come later, and win
# A sudden current into an empty capacitor has no charge for its error to be relative to.
_COARSE_CHARGE = ".options chgtol=1e-9"


class SpiceOptions(Section):
    netlist: Annotated[str, about("The netlist's file, or its text", example='"circuit.cir"')]
    drives: Annotated[
        list[str],
        about("From output 1 on: a source to set, or a net to feed current", example='["V1"]'),
    ] = Field(default_factory=list)
    reads: Annotated[
        list[str], about('From input 1 on: a net, or "probe"', example='["out", "probe"]')
    ] = Field(default_factory=list)
    nets: Annotated[
        dict[str, str], about("Each node's net, for the probe", example='{ 1 = "x1" }')
    ] = Field(default_factory=dict)
    reset: Annotated[
        str, about("A source that is high to reset; by default capacitors just start empty")
    ] = ""
    reset_level: Annotated[float, about("That source's level during a reset", "V")] = 3.3
    noise: Annotated[NotNegative, about("White noise to add to each reading", "V")] = 1e-3
    output_range: Annotated[Positive, about("The most that an output gives", "V or A")] = 10.0
    input_range: Annotated[Positive | None, about("Readings clip here", "V")] = None
    steps: Annotated[int, Field(ge=10, le=10**6), about("The fewest time steps in a shot")] = 500


class SpiceDevice:
    description = Description(
        "A netlist in ngspice, as the whole rig",
        SpiceOptions,
        outputs=Terminals(None, "the sources or nets in `drives`"),
        inputs=Terminals(None, "the nets in `reads`"),
        reset="the source in `reset`",
    )
    trigger = TriggerPort.NONE
    is_plant = True  # it is the network too, so the rig is a simulated one

    def __init__(self, context: DeviceContext) -> None:
        self._context, self._clock = context, context.clock
        self._options = options = read_options(context, SpiceOptions)
        try:
            self._netlist = Netlist.read(options.netlist)
        except InputError as error:
            raise fault(("devices", context.name, "netlist"), str(error)) from None
        sources, nets = self._netlist.sources, sorted(self._netlist.nets)
        self._drives = self._named("drives", options.drives, [*sources, *nets], context.outputs)
        self._reads = self._named("reads", options.reads, [*nets, PROBE], context.inputs)
        probed = self._named("nets", list(options.nets.values()), nets).values()
        self._nets = dict(zip(options.nets, probed, strict=True))
        self._reset = self._named("reset", [options.reset] * bool(options.reset), sources).get(1)
        driven = [*self._drives.values(), self._reset]
        if len(set(driven)) < len(driven):
            raise fault(("devices", context.name, "drives"), "a name is used twice. Use it once.")
        self._random = np.random.default_rng(0)
        self._probed: str | None = None
        self._armed: Mapping[int, HeldInput] = {}
        self._sampling: Sampling | None = None
        self._fired_at: float | None = None
        self._play({})

    def _named(
        self, key: str, names: Sequence[str], known: Sequence[str], channels: Sequence[int] = ()
    ) -> dict[int, str]:
        """By channel, in the netlist's spelling."""
        where = ("devices", self._context.name, key)
        found = {channel: name.strip().lower() for channel, name in enumerate(names, 1)}
        for name in found.values():
            if name not in known:
                raise fault(where, f'the netlist has no "{name}". {did_you_mean(name, known)}')
        for channel in channels:
            if channel not in found:
                message = f"channel {channel} has no entry. List a name for each channel from 1."
                raise fault(where, message)
        return found

    def connect(self) -> str:
        digest = hashlib.sha256("\n".join(self._netlist.cards).encode()).hexdigest()[:12]
        self.reset()
        self._solve(_AT_REST)  # so that a faulty netlist fails before the first shot
        return f"{ngspice.version()}, netlist {digest}"

    def close(self) -> None:
        self.abort()

    def abort(self) -> None:
        self.cut_short()
        self._armed, self._sampling = {}, None

    def make_safe(self) -> None:
        self.abort()

    def reset(self) -> None:
        if self._fired_at is not None:
            self._fired_at = None
            self._play({})

    def reach(self) -> Mapping[int, Range]:
        most = self._options.output_range
        return dict.fromkeys(self._context.outputs, (-most, most))

    def widths(self) -> Range:
        return _LIMITS.shortest, _LIMITS.longest

    def waveform_limits(self) -> WaveformLimits:
        return _LIMITS

    def arm_drive(self, drive: Drive, *, wired: bool) -> None:
        self._armed = as_waveforms(drive)

    def arm_waveforms(self, waveforms: Mapping[int, HeldInput], *, wired: bool) -> None:
        require_playable(waveforms, self.reach(), _LIMITS)
        self._armed = dict(waveforms)

    def arm_sampling(self, sampling: Sampling, *, wired: bool) -> None:
        self._sampling = sampling

    def fire(self) -> float:
        self._play(self._armed)
        self._armed, self._fired_at = {}, self._clock.now()
        return self._fired_at

    def cut_short(self) -> None:
        now = self._elapsed()
        if any(waveform.times[-1] > now for waveform in self._playing.values()):
            self._play(
                {n: _until(each, now) for n, each in self._playing.items() if each.times[0] < now}
            )

    def played(self) -> Mapping[int, HeldInput]:
        self._wait_until(max((each.times[-1] for each in self._playing.values()), default=0.0))
        return self._playing

    def delivered(self) -> Mapping[int, Pulse]:
        return as_pulses(self.played())

    def read_now(self) -> Mapping[int, float]:
        now = max(self._elapsed(), _AT_REST * (not self._playing))
        if now > self._solved:
            self._solve(2 * now)
        return {n: float(self._read(n, np.array([now])).values[0]) for n in self._context.inputs}

    def samples(self) -> Iterator[Mapping[int, Trace]]:
        if (sampling := self._sampling) is None:
            raise RigError("No sampling is armed.")
        times = sampling.delay + sampling.interval * np.arange(sampling.count)
        is_long = any(each.times[-1] > sampling.delay for each in self._playing.values())
        for part in np.array_split(times, min(_PARTS, len(times)) if is_long else 1):
            if times[-1] > self._solved:  # at first, and again after a cut
                self._solve(max(times[-1], sampling.interval))
            self._wait_until(part[-1])
            yield {channel: self._read(channel, part) for channel in sampling.spans}

    def begin_shot(self, seed: Sequence[int], *, redone: bool) -> None:
        self._random = np.random.default_rng(seed)

    def move_probe(self, node: str | None) -> None:
        if node is not None and node not in self._nets:
            message = f'the probe needs the net of node "{node}". Add it, as {{ {node} = "x1" }}.'
            raise fault(("devices", self._context.name, "nets"), message)
        self._probed = node and self._nets[node]

    def check(self) -> None:
        """The simulation's failures reach the caller directly."""

    def _play(self, waveforms: Mapping[int, HeldInput]) -> None:
        self._playing, self._solved = waveforms, -math.inf

    def _elapsed(self) -> float:
        return 0.0 if self._fired_at is None else self._clock.now() - self._fired_at

    def _wait_until(self, after_firing: float) -> None:
        self._clock.sleep(max(after_firing - self._elapsed(), 0.0))

    def _solve(self, end: float) -> None:
        """Simulate from the reset to `end` seconds after firing."""
        gaps = [np.diff(each.times).min() for each in self._playing.values()]
        edge = _EDGE * float(min([end / 100, *gaps]))
        lead, step = 10 * edge, end / self._options.steps
        values = dict.fromkeys(self._drives.values(), "0")
        for channel, each in self._playing.items():
            values[self._drives[channel]] = _ramps(0.0, each.times + lead, each.levels, edge)
        if self._reset:
            values[self._reset] = _ramps(self._options.reset_level, [2 * edge], [0.0], edge)
        nets = sorted({*self._reads.values(), *self._nets.values()} - {PROBE})
        cards = [
            _TOLERANCES,
            *self._netlist.driven(values),
            f".save {' '.join(f'v({net})' for net in nets)}",
            f".tran {step:.15g} {lead + end + edge:.15g} 0 {step:.15g}"
            + " uic" * (not self._reset),
        ]
        self._vectors = self._analysed(cards)
        self._times, self._solved = self._vectors["time"] - lead, end
        if self._times[-1] < end:
            raise RigError(
                f"ngspice stopped at {self._times[-1]:.3g} s of {end:.3g}. Check the netlist."
            )

    def _analysed(self, cards: list[str]) -> dict[str, Floats]:
        heed_stop = partial(self._clock.sleep, 0)
        try:
            return ngspice.analyse(cards, heed_stop)
        except RigError as error:
            if "Timestep too small" not in str(error):
                raise
        try:
            return ngspice.analyse([_COARSE_CHARGE, *cards], heed_stop)
        except RigError as error:
            raise RigError(
                f"{error} A longer experiment.pulse, or a lower `output_range`, makes the "
                "pulses gentler."
            ) from None

    def _read(self, channel: int, times: Floats) -> Trace:
        net = self._probed if self._reads[channel] == PROBE else self._reads[channel]
        values = self._options.noise * self._random.standard_normal(len(times))
        if net:
            values += np.interp(times, self._times, self._vectors[f"v({net})"])
        most = self._options.input_range or math.inf
        clipped = np.flatnonzero(np.abs(values) >= most)
        return Trace(
            times, values.clip(-most, most), flags={"clipped": clipped} if len(clipped) else {}
        )


def _until(waveform: HeldInput, end: float) -> HeldInput:
    if waveform.times[-1] <= end:
        return waveform
    before = waveform.times < end * (1 - 1e-9)
    return HeldInput(np.append(waveform.times[before], end), np.append(waveform.levels[before], 0))


def _ramps(first: float, times: ArrayLike, levels: ArrayLike, edge: float) -> str:
    """A source that reaches each level at its time. All edges take as long, so areas are exact."""
    ends, levels = np.asarray(times), np.append(first, levels)
    corners = np.column_stack([ends - edge, levels[:-1], ends, levels[1:]]).ravel()
    return f"pwl(0 {first:.15g} {' '.join(f'{number:.15g}' for number in corners)})"
