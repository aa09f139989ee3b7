"""The real drivers against emulated instruments: host overhead, faults, and the examples' errors.

Run as `python -m benchmarks.wire [overhead] [faults] [examples]`. Exits 1 if a shot is lost,
doubled or corrupted.
"""

import argparse
import contextlib
import sys
import tempfile
import threading
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.integrate import solve_ivp

import labnet
from benchmarks.reference import true_values
from labnet.acquisition.events import ShotCommitted, ShotStarted
from labnet.campaign.examples import packaged_examples
from labnet.model.shot import ShotPlan
from labnet.rig.rig import open_rig
from labnet_firmware_sim.bench import Bench

WIRES = {"VISA": "path3-visa", "serial": "path3-board"}
PATHS = [*WIRES.values(), "path3-scope"]
EXAMPLES = [*PATHS, "pump", "four-tanks"]
VALVES = [0.08, 0.05, 0.12, 0.09, 1.5, 2.2, 0.9, 1.7]  # four-tanks: the gains, then the rates
EMULATORS_SIDE = ["now", "sleep", "begin_shot", "_turn", "_hold_reset"]  # methods of the bench
CORRUPTED = 6  # standard deviations from the truth


def example(name, settings):
    return labnet.Campaign.load(packaged_examples()[name]).with_settings(settings)


@contextlib.contextmanager
def emulators_cpu():
    """Add up the CPU time on the instruments' side of the wire, which shares this process."""
    spent, timing = [], threading.local()

    def timed(method):
        def call(*arguments, **keys):
            if getattr(timing, "begun", False):
                return method(*arguments, **keys)
            timing.begun, start = True, time.thread_time()
            if threading.current_thread().name == "bench":  # which works for the emulators alone
                start = getattr(timing, "end", 0.0)
            try:
                return method(*arguments, **keys)
            finally:
                timing.begun, timing.end = False, time.thread_time()
                spent.append(timing.end - start)

        return call

    with contextlib.ExitStack() as stack:
        for name in EMULATORS_SIDE:
            stack.enter_context(mock.patch.object(Bench, name, timed(getattr(Bench, name))))
        yield spent


def overhead(shots=200):
    print("Milliseconds a shot of 100 samples: reset, rest check, arm, fire and fetch")
    print(f"{'':12}{'host wall':>10}{'host CPU':>10}{'emulators':>11}")
    for name in PATHS:
        campaign = example(name, {"experiment.samples": 100, "experiment.interval": 0.007})
        plans = np.random.default_rng(0).uniform(-1, 1, (shots + 1, 2))
        with emulators_cpu() as spent, open_rig(campaign, emulate=True) as rig:
            totals = []  # after the first shot, which imports modules, and after the last
            for index, (first, second) in enumerate(plans):
                rig.shoot(index, ShotPlan({"1": first, "2": second}))
                if index in (0, shots):
                    totals.append(np.array([time.perf_counter(), time.process_time(), sum(spent)]))
        wall, cpu, emulators = 1e3 * (totals[1] - totals[0]) / shots
        print(f"{name:12}{wall - emulators:10.1f}{cpu - emulators:10.1f}{emulators:11.1f}")


def residuals(campaign, shot):
    """A shot's samples less SciPy's solution for the pulses that the shot says it had."""
    truth, nodes = campaign.truth(), campaign.model.nodes
    ((sensor, trace),) = shot.traces.items()
    links = [
        (nodes.index(e.tail), nodes.index(e.head), truth[e.name]) for e in campaign.model.edges
    ]

    def rates(_, x, inputs):
        change = inputs.copy()
        for tail, head, function in links:
            change[head] += function(x[tail])
        return change

    pulses = {nodes.index(node): pulse for node, pulse in shot.pulses.items()}
    corners = {t for p in pulses.values() for t in (p.start, p.start + p.width)}
    corners = sorted({-1e-9, *corners, trace.times[-1]})
    state, expected = np.zeros(len(nodes)), np.zeros(len(trace.times))
    for start, end in pairwise(corners):
        inputs = np.zeros(len(nodes))
        for at, pulse in pulses.items():
            inputs[at] = (
                pulse.area / pulse.width * (pulse.start <= start < pulse.start + pulse.width)
            )
        motion = solve_ivp(
            rates, (start, end), state, "DOP853", None, True, args=(inputs,), rtol=1e-9
        )
        state, inside = motion.y[:, -1], (start <= trace.times) & (trace.times <= end)
        if inside.any():
            expected[inside] = motion.sol(trace.times[inside])[nodes.index(sensor)]
    return (trace.values - expected)[trace.usable]


def watched_run(campaign, path):
    """The run's shots, the faults that it met by kind, and its slowest shot's seconds."""
    stamps = {ShotStarted: {}, ShotCommitted: {}}

    def watch(event):
        if type(event) in stamps:
            stamps[type(event)][getattr(event, "shot", event).index] = time.perf_counter()

    with mock.patch.object(Bench, "__enter__", autospec=True, side_effect=Bench.__enter__) as spy:
        run = labnet.acquire(campaign, path, emulate=True, on_event=watch)
    (bench,) = spy.call_args.args
    longest = max(end - stamps[ShotStarted][index] for index, end in stamps[ShotCommitted].items())
    return run.shots(), Counter(sorted(kind for _, kind in bench.faults)), longest


def faults(folder, shots=1000):
    print(f"{shots} shots, with a fault in one shot of five")
    sound = True
    for wire, name in WIRES.items():
        campaign = example(name, {"experiment.shots": shots // 2, "simulation.faults": 0.2})
        start = time.perf_counter()
        stored, met, longest = watched_run(campaign, folder / wire)
        seconds = time.perf_counter() - start
        misses = [residuals(campaign, shot) for shot in stored]
        sigma = 1.4826 * np.median(np.abs(np.concatenate(misses)))
        lost = len(set(range(shots)) - {shot.index for shot in stored})
        doubled = len(stored) - len({shot.traces["3"].values.tobytes() for shot in stored})
        corrupted = sum(
            len(shot.traces["3"].values) != campaign.experiment.samples
            or np.abs(miss).max() > CORRUPTED * sigma
            for shot, miss in zip(stored, misses, strict=True)
        )
        sound &= not (lost or doubled or corrupted) and sigma < 2 * campaign.simulation.noise
        print(
            f"{wire:7}{lost} lost, {doubled} doubled, {corrupted} corrupted; "
            f"residuals {sigma:.2g}; {seconds:.0f} s in all, {longest:.1f} s at most a shot\n"
            f"{'':7}{met.total()} faults: {', '.join(f'{n} {kind}' for kind, n in met.items())}"
        )
    return sound


def examples(folder, seeds):
    print(f"The examples with a fault in one shot of ten, over {seeds} seeds")
    print(f"{'':12}{'error':>8}{'worst':>8}{'rms pull':>10}{'worst bias':>12}{'longest s':>11}")
    for name in EXAMPLES:
        errors, pulls, seconds = [], [], []
        for seed in range(1, seeds + 1):
            campaign = example(name, {"seed": seed, "simulation.faults": 0.1})
            start = time.perf_counter()
            run = labnet.acquire(campaign, folder / f"{name}-{seed}", emulate=True)
            values, stderrs = np.array(labnet.identify(run).estimates).T
            seconds.append(time.perf_counter() - start)
            misses = values - (VALVES if name == "four-tanks" else true_values(campaign))
            errors.append(np.sqrt(np.mean(misses**2)))
            pulls.append(misses / stderrs)
        bias = np.abs(np.mean(pulls, axis=0)).max()
        print(
            f"{name:12}{np.mean(errors):8.4f}{max(errors):8.4f}"
            f"{np.sqrt(np.mean(np.square(pulls))):10.2f}{bias:12.2f}{max(seconds):11.1f}"
        )
    print(f"A pull is error / stderr. Without bias, a mean pull scatters by {seeds**-0.5:.2f}.")


def main():
    parts = ["overhead", "faults", "examples"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {parts}; all if none is given")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    chosen, sound = arguments.parts or parts, True
    with tempfile.TemporaryDirectory() as folder:
        if "overhead" in chosen:
            overhead()
        if "faults" in chosen:
            sound = faults(Path(folder))
        if "examples" in chosen:
            examples(Path(folder), arguments.seeds)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
