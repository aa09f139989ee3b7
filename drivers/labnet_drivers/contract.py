"""The contract that every driver must meet, as checks that anyone can run on their own.

    check_driver(Campaign.load("my-rig.toml"), "meter", emulate=True)

On real devices the checks fire pulses, within the campaign's amplitude. With `emulate` they also
compare what the driver reports with what its emulator did, and inject each kind of wire fault.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from labnet.campaign import Campaign
from labnet.errors import InputError, Interrupted, LabnetError, did_you_mean
from labnet.model.shot import HeldInput, Pulse, Shot, ShotPlan
from labnet.rig.description import Description
from labnet.rig.opening import assemble
from labnet.rig.protocols import Drive, Reset, Sampling, WaveformPlayer
from labnet.rig.rig import Rig, open_rig
from labnet.rig.wiring import SIMULATED
from labnet_drivers.simulation.motion import Motion
from labnet_drivers.simulation.plant import Plant

_AGREEMENT = 0.02  # of the amplitude: room for a converter's steps, and none for a wrong factor
_SURE = 6  # standard deviations, of a time whose jitter the driver states


def check_driver(campaign: Campaign, device: str, *, emulate: bool = False) -> list[str]:
    """Run each check that applies to the device. Returns their names, or raises AssertionError."""
    if campaign.experiment.excitation != "impulse":
        raise InputError(
            'The checks fire pulses. Give them a campaign with excitation = "impulse".'
        )
    passed: list[str] = []
    failed: list[str] = []
    for check in _CHECKS:
        name = check.__name__.lstrip("_").replace("_", " ")
        try:
            with _subject(campaign, device, emulate) as subject:
                check(subject)
            passed.append(name)
        except _DoesNotApply:
            pass
        except (AssertionError, LabnetError) as error:
            if isinstance(error, InputError) and not (passed or failed):
                raise  # the campaign is at fault
            failed.append(f"{name}: {error}")
        except Exception as error:
            failed.append(f"{name}: it raised {error!r}")
    _require(not failed, "\n- ".join([f'"{device}" breaks the driver contract:', *failed]))
    return passed


class _DoesNotApply(Exception):
    pass


@dataclass
class _Subject:
    campaign: Campaign
    name: str
    rig: Rig
    driver: Any
    outputs: list[int]
    inputs: list[int]
    plan: ShotPlan
    drive: Drive
    sampling: Sampling
    cancel: threading.Event
    bench: Any  # None unless emulated

    def only_if(self, *conditions: object) -> None:
        if not all(conditions):
            raise _DoesNotApply

    def require_idle(self, when: str) -> None:
        levels = self.bench.levels() if self.bench else {}
        _require(not any(levels.values()), f"{when}, the outputs are at {levels}")


@contextmanager
def _subject(campaign: Campaign, name: str, emulate: bool) -> Iterator[_Subject]:
    cancel, experiment = threading.Event(), campaign.require_experiment()
    with open_rig(campaign, emulate=emulate, cancel=cancel) as rig:
        if name not in rig.drivers:
            raise InputError(f'There is no device "{name}". {did_you_mean(name, rig.drivers)}')
        wiring = rig.wiring
        outputs, inputs = (
            [wire.channel for wire in wires.values() if wire.device == name]
            for wires in (wiring.outputs, wiring.inputs)
        )
        # Alternate signs where the actuators have both.
        plan = ShotPlan(
            {
                node: 0.5 * (low if low and (position % 2 or not high) else high)
                for position, (node, (low, high)) in enumerate(rig.ranges.items())
            }
        )
        width = rig.width or experiment.interval
        levels = {
            wire.channel: plan.impulses[node] / wire.scale / width
            for node, wire in wiring.outputs.items()
            if wire.device == name
        }
        sampling = Sampling(dict.fromkeys(inputs), width, experiment.interval, experiment.samples)
        bench = rig.simulator if emulate else None
        driver, drive = rig.drivers[name], Drive(levels, width)
        yield _Subject(
            campaign, name, rig, driver, outputs, inputs, plan, drive, sampling, cancel, bench
        )


def _require(condition: object, complaint: str) -> None:
    if not condition:  # not `assert`, which python -O drops
        raise AssertionError(complaint)


def _keeps_its_identity(subject: _Subject) -> None:
    identity = subject.rig.identities[subject.name]
    _require(isinstance(identity, str) and identity.strip(), "connect() returned no identity")
    subject.driver.abort()
    subject.driver.close()
    subject.driver.close()
    again = subject.driver.connect()
    _require(again == identity, f"it was {identity!r}, and after reconnecting {again!r}")
    subject.require_idle("after connect()")


def _refuses_an_unknown_option(subject: _Subject) -> None:
    subject.only_if(subject.name != SIMULATED)
    table = subject.campaign.devices[subject.name].model_dump(exclude_unset=True)
    devices = {**subject.campaign.devices, subject.name: table | {"no_such_option": 1}}
    with suppress(InputError), ExitStack() as stack:
        changed = subject.campaign.with_settings({"devices": devices})
        assemble(changed, stack, None, print, emulate=bool(subject.bench), probe=False)
        _require(False, "a misspelt option passes unnoticed; check them with read_options")


def _describes_itself(subject: _Subject) -> None:
    description = getattr(subject.driver, "description", None)
    subject.only_if(isinstance(description, Description), subject.name != SIMULATED)
    assert description
    given = subject.campaign.devices[subject.name].options
    unknown = given.keys() - {option.key for option in description.options}
    _require(not unknown, f"its description lacks the options {sorted(unknown)}")
    for used, ends in (
        (subject.outputs, description.outputs),
        (subject.inputs, description.inputs),
    ):
        listed = ends and set(used) <= set(ends.channels or used)
        _require(listed or not used, f"its description lacks one of the channels {used}")


def _states_its_reach(subject: _Subject) -> None:
    subject.only_if(subject.outputs)
    shortest, longest = subject.driver.widths()
    _require(0 <= shortest < longest, f"widths() is {shortest, longest}")
    for channel, (low, high) in subject.driver.reach().items():
        _require(low <= 0 <= high and low < high, f"output {channel} reaches {low, high}")


def _reports_what_it_delivered(subject: _Subject) -> None:
    subject.only_if(subject.outputs)
    driver, clock = subject.driver, subject.rig.clock
    for drive in (subject.drive, Drive({}, subject.drive.width)):
        before = subject.bench.areas() if subject.bench else {}
        driver.arm_drive(drive, wired=False)
        subject.require_idle("before fire()")
        earliest, fired, latest = clock.now(), driver.fire(), clock.now()
        _require(earliest - 0.01 <= fired <= latest + 0.01, "fire() is not on the clock's time")
        delivered = driver.delivered()
        subject.require_idle("after delivered()")
        for channel in subject.outputs:
            pulse, level = delivered.get(channel, Pulse(0.0)), drive.levels.get(channel, 0.0)
            area, asked = pulse.area, level * drive.width
            agrees = partial(math.isclose, area, abs_tol=_SURE * pulse.jitter * abs(level))
            # Where the computer times the width, a busy one may stretch it: the level must hold.
            meant = level * pulse.width if pulse.jitter else asked
            _require(agrees(meant, rel_tol=_AGREEMENT), f"{asked:g} became {area:g}")
            if subject.bench:
                output = (subject.name, channel)
                true = subject.bench.areas()[output] - before[output]
                _require(agrees(true, rel_tol=1e-3), f"it says {area:g}, not {true:g}")


def _waveforms(subject: _Subject) -> dict[int, HeldInput]:
    """A pulse, a pause and a held level, all within the area of the usual pulse."""
    subject.only_if(subject.outputs, isinstance(subject.driver, WaveformPlayer))
    limits = subject.driver.waveform_limits()
    _require(limits.levels >= 1 and 0 <= limits.shortest < limits.longest, f"it takes {limits}")
    count, width = min(3, limits.levels), subject.drive.width
    times = np.array([0.0, 1.0, 2.0, 4.0][: count + 1]) * width
    shares = np.array([*[0.5, 0.0, 0.25][:count], 0.0])
    return {n: HeldInput(times, shares * level) for n, level in subject.drive.levels.items()}


def _play(
    subject: _Subject, waveforms: Mapping[int, HeldInput], cut_at: float | None = None
) -> Mapping[int, HeldInput]:
    """What the driver reports, once that is seen to be what its emulator did."""
    driver, bench = subject.driver, subject.bench
    before = bench.areas() if bench else {}
    driver.arm_waveforms(waveforms, wired=False)
    subject.require_idle("before fire()")
    driver.fire()
    if cut_at is not None:
        subject.rig.clock.sleep(cut_at)
        driver.cut_short()
        subject.require_idle("after cut_short()")
    played = driver.played()
    subject.require_idle("after played()")
    _require(played.keys() == waveforms.keys(), f"it reports the outputs {sorted(played)}")
    for channel, waveform in played.items():
        times, levels = waveform.times, waveform.levels
        _require(
            (np.diff(times) > 0).all() and not levels[-1], f"{levels} at {times} is no waveform"
        )
        if bench:
            area = float(levels[:-1] @ np.diff(times))
            true = bench.areas()[subject.name, channel] - before[subject.name, channel]
            slack = _SURE * waveform.jitter * float(np.abs(levels).sum())
            agrees = math.isclose(area, true, rel_tol=1e-3, abs_tol=slack)
            _require(agrees, f"it says {area:g}, not {true:g}")
    return played


def _plays_a_waveform(subject: _Subject) -> None:
    waveforms = _waveforms(subject)
    for channel, played in _play(subject, waveforms).items():
        asked = waveforms[channel]
        alike = len(played.levels) == len(asked.levels) and np.allclose(
            played.levels, asked.levels, rtol=_AGREEMENT, atol=0.0
        )
        _require(alike, f"the levels {asked.levels} became {played.levels}")
        slack = subject.drive.width * (0.5 if played.jitter else _AGREEMENT)
        lateness = np.abs(played.times - played.times[0] - asked.times).max()
        _require(lateness <= slack, f"the times {asked.times} became {played.times}")


def _cuts_a_waveform_short(subject: _Subject) -> None:
    waveforms = _waveforms(subject)
    for channel, played in _play(subject, waveforms, subject.drive.width / 2).items():
        _require(played.times[-1] < waveforms[channel].times[-1], "it reports the whole waveform")


def _refuses_a_bad_waveform(subject: _Subject) -> None:
    channel, good = next(iter(_waveforms(subject).items()))
    beyond = 2 * max(map(abs, subject.driver.reach()[channel]))
    for what, bad in (
        ("never ends", HeldInput(good.times, np.full(len(good.times), good.levels[0]))),
        ("runs backwards", HeldInput(good.times[::-1], good.levels)),
        ("is out of reach", HeldInput(good.times, np.where(good.levels, beyond, 0.0))),
    ):
        with suppress(InputError):
            subject.driver.arm_waveforms({channel: bad}, wired=False)
            _require(False, f"it takes a waveform that {what}")


def _becomes_safe_from_any_state(subject: _Subject) -> None:
    subject.only_if(subject.outputs)
    driver = subject.driver
    for state in ("idle", "armed", "driving", "driving and disconnected"):
        if state != "idle":
            driver.arm_drive(subject.drive, wired=False)
        if "driving" in state:
            driver.fire()
            subject.rig.clock.sleep(subject.drive.width / 4)
        if "disconnected" in state:
            driver.close()
        driver.make_safe()
        subject.require_idle(f"after make_safe() while {state}")
        driver.close()
        driver.connect()


def _samples_on_time(subject: _Subject) -> None:
    subject.only_if(subject.inputs)
    driver, asked = subject.driver, subject.sampling
    _require(set(driver.read_now()) >= set(subject.inputs), "read_now() leaves out a channel")
    for keep in (False, True):  # nothing of an aborted shot may reach the next
        driver.arm_sampling(asked, wired=False)
        driver.fire()
        if not keep:
            driver.abort()
    parts = list(driver.samples())
    for channel in subject.inputs:
        traces = [part[channel] for part in parts if channel in part]
        times = np.concatenate([[], *(trace.times for trace in traces)])
        _require(len(times) == asked.count, f"{len(times)} samples came, of {asked.count}")
        _require((np.diff(times) > 0).all(), "the samples' times do not rise")
        late = (times[0] - asked.delay) / asked.interval
        _require(-1e-6 <= late <= 1, f"the first sample is at {times[0]:g}, not {asked.delay:g} s")


def _heeds_a_stop(subject: _Subject) -> None:
    subject.only_if(subject.inputs)
    subject.driver.arm_sampling(subject.sampling, wired=False)
    subject.driver.fire()
    subject.cancel.set()
    with suppress(Interrupted):
        list(subject.driver.samples())
        _require(False, "samples() carried on; wait only with context.clock.sleep")


def _resets_the_network(subject: _Subject) -> None:
    subject.only_if(isinstance(subject.driver, Reset), subject.bench)
    subject.rig.shoot(0, subject.plan)
    left = max(map(abs, subject.bench.states().values()))
    subject.driver.reset()
    states = subject.bench.states()
    _require(max(map(abs, states.values())) < 0.01 * left, f"the nodes are still at {states}")


def _measures_the_truth(subject: _Subject) -> None:
    subject.only_if(subject.rig.simulator)
    _require_true(subject.campaign, subject.rig.shoot(0, subject.plan), "with no fault")


def _survives_faults(subject: _Subject) -> None:
    subject.only_if(subject.bench)
    for index, kind in enumerate(subject.bench.fault_kinds(subject.name)):
        subject.bench.inject(subject.name, kind, after=index % 3)
        _require_true(subject.campaign, subject.rig.shoot(index, subject.plan), f"after {kind}")
        subject.require_idle(f"after the fault {kind}")


def _require_true(campaign: Campaign, shot: Shot, when: str) -> None:
    for node, expected in replay(campaign, shot).items():
        trace = shot.traces[node]
        _require(trace.usable.any(), f'{when}, node "{node}" has no usable sample')
        error = np.abs(trace.values - expected)[trace.usable].max()
        noise = campaign.simulation.noise if campaign.simulation else 0.0
        allowed = _AGREEMENT * max(map(abs, campaign.amplitude(node))) + 6 * noise
        if trace.jitter or any(pulse.jitter for pulse in shot.pulses.values()):
            allowed += _SURE * _timing_error(campaign, shot, node, expected)
        _require(error <= allowed, f'{when}, node "{node}" reads up to {error:.3g} off the truth')


def _timing_error(campaign: Campaign, shot: Shot, node: str, expected: np.ndarray) -> float:
    """How far the stated jitter can move the node's readings: one standard deviation of each."""
    trace = shot.traces[node]
    changed = [replace(shot, traces={node: replace(trace, times=trace.times + trace.jitter)})]
    for name, pulse in shot.pulses.items():
        if pulse.jitter:
            larger = replace(
                pulse, area=pulse.area * (1 + math.sqrt(2) * pulse.jitter / pulse.width)
            )
            changed.append(replace(shot, pulses={**shot.pulses, name: larger}))
    return math.hypot(*(np.abs(replay(campaign, it)[node] - expected).max() for it in changed))


def replay(campaign: Campaign, shot: Shot) -> Mapping[str, np.ndarray]:
    """What the campaign's simulated sensors read, without noise, of a shot's stored pulses."""
    plant = Plant(campaign.with_settings({"simulation.noise": 0.0}))
    pulses = [shot.pulses.get(node, Pulse(0.0)) for node in plant.nodes]
    first = min(pulse.start for pulse in pulses)
    motion = Motion(plant, plant.gains * [0.0 if pulse.width else pulse.area for pulse in pulses])
    for edge in sorted({end for p in pulses for end in (p.start, p.start + p.width)}):
        levels = [p.area / p.width if p.start <= edge < p.start + p.width else 0 for p in pulses]
        motion.drive(edge - first, np.array(levels, dtype=float))
    random = np.random.default_rng(0)
    return {
        node: motion.read(node, plant.sensor(node), trace.times - first, random, trace.aperture)[0]
        for node, trace in shot.traces.items()
    }


_CHECKS: tuple[Callable[[_Subject], None], ...] = (
    _keeps_its_identity,
    _refuses_an_unknown_option,
    _describes_itself,
    _states_its_reach,
    _reports_what_it_delivered,
    _plays_a_waveform,
    _cuts_a_waveform_short,
    _refuses_a_bad_waveform,
    _becomes_safe_from_any_state,
    _samples_on_time,
    _heeds_a_stop,
    _resets_the_network,
    _measures_the_truth,
    _survives_faults,
)
