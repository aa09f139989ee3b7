"""Calibrate an imperfect rig, run it, and compare the coefficients and error bars with the truth.

python -m benchmarks.calibration [SEEDS] [path|board|diamond|reference|faults ...]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import labnet
from benchmarks.reference import true_values
from labnet.campaign.keys import split_key
from labnet.errors import RigError
from labnet.rig.rig import Rig

EXAMPLES = Path(__file__).parent.parent / "examples"


def example(name, seed=1):
    return labnet.Campaign.load(EXAMPLES / f"{name}.toml", seed=seed)


def with_imperfections(campaign):
    """Random ones, of the size of those in path3-imperfect.toml."""
    draw = np.random.default_rng(campaign.seed).uniform
    nodes = {
        node: {"gain": draw(0.97, 1.03), "leak": draw(0.02, 0.05), "bias": draw(-0.002, 0.002)}
        for node in campaign.model.nodes
    }
    sensors = {
        node: {"gain": draw(0.98, 1.02), "offset": draw(-0.01, 0.01), "latency": draw(0, 0.005)}
        for node in campaign.model.measured
    }
    return campaign.with_settings({"simulation.nodes": nodes, "simulation.sensors": sensors})


def diamond(seed, **settings):
    campaign = with_imperfections(example("diamond", seed))
    return campaign.with_settings({"experiment.pulse": 0.02} | settings)


def calibration_errors(campaign, calibration):
    """How far each measured value is from the simulated truth, and its standard error, by key."""
    errors = {}
    for key, known in calibration.values().items():
        table, node, quantity = split_key(key)
        if known.source == "measured" and quantity not in ("noise", "nonlinearity"):
            truth = getattr(campaign.simulation, table).get(node)
            error = known.value - getattr(truth, quantity, float(quantity == "gain"))
            errors[key] = error, calibration.stderr(key)
    return errors


def identify(campaign, calibration):
    with tempfile.TemporaryDirectory() as folder:
        path, emulate = Path(folder) / "run.labnet", bool(campaign.devices)
        run = labnet.acquire(campaign, path, emulate=emulate, calibration=calibration)
        return labnet.identify(run)


def study(title, make_campaign, seeds, *, calibrated=True):
    errors, stderrs, gains, scores, warned, advised = [], [], [], [], [], 0
    for seed in range(1, seeds + 1):
        campaign, calibration = make_campaign(seed), None
        if calibrated:
            calibration = labnet.calibrate(campaign, emulate=bool(campaign.devices))
            found = calibration_errors(campaign, calibration)
            gains += [error for key, (error, _) in found.items() if key.endswith(".gain")]
            scores += [error / stderr for error, stderr in found.values()]
        result = identify(campaign, calibration)
        errors.append(result.values - true_values(campaign))
        stderrs.append([found.stderr for found in result.estimates])
        warned += result.warnings[:1]
        advised += any("labnet calibrate" in warning for warning in result.warnings)
    each = np.sqrt(np.mean(np.square(errors), axis=1))
    print(
        f"{title}, {seeds} seeds\n  error {_rms(each):.2g} (worst seed {each.max():.2g}), standard "
        f"error {_rms(stderrs):.2g}, 95% intervals cover {_covered(np.divide(errors, stderrs)):.1%}"
        f"\n  {len(warned)} results warn, {advised} of them pointing to labnet calibrate"
    )
    if calibrated:
        print(f"  calibration: gains off by {_rms(gains):.1e}, cover {_covered(scores):.1%}")
    if calibrated and warned:
        print(f"  first warning: {warned[0]}")
    sys.stdout.flush()


def _rms(numbers):
    return np.sqrt(np.mean(np.square(numbers)))


def _covered(scores):
    return np.mean(np.abs(scores) < 1.96)


def misplaced_probe(asked, clipped):
    """An operator who clips the probe onto one node when asked for another."""
    move = Rig.move_probe
    return mock.patch.object(
        Rig, "move_probe", lambda rig, node: move(rig, clipped if node == asked else node)
    )


def faults(_seeds):
    cases = {
        "dead actuator": {"simulation.nodes.2.gain": 0},
        "dead sensor": {"simulation.sensors.3.gain": 0},
        "dead probe": {"simulation.probe.gain": 0},
        "wrong node": {},
        "saturated sensor": {"simulation.sensors.3.range": 0.5},
        "reversed actuator": {"simulation.nodes.1.gain": -1.03},
    }
    for name, settings in cases.items():
        campaign = example("path3-imperfect").with_settings(settings)
        with (
            tempfile.TemporaryDirectory() as folder,
            misplaced_probe("1", "1" if settings else "2"),
        ):
            path = Path(folder) / "cal.toml"
            try:
                message = " ".join(labnet.calibrate(campaign, path).notes)
            except RigError as error:
                message = str(error)
            print(f"{name} ({'a file' if path.exists() else 'no file'}): {message}")


def path(seeds):
    imperfect = partial(example, "path3-imperfect")
    study("Imperfect path, calibrated", imperfect, seeds)
    study("Imperfect path, uncalibrated", imperfect, min(seeds, 10), calibrated=False)


def board(seeds):
    imperfect = partial(example, "path3-board-imperfect")
    study("Emulated board, calibrated", imperfect, seeds)
    study("Emulated board, uncalibrated", imperfect, min(seeds, 3), calibrated=False)


def reference(seeds):
    off = {"simulation.probe.gain": 1.001}
    declared = off | {"calibration.accuracy": 0.001}
    study("Diamond, probe 0.1% off and declared so", partial(diamond, **declared), seeds)
    study("Diamond, probe 0.1% off and taken as exact", partial(diamond, **off), min(seeds, 5))
    imperfect = partial(example, "path3-imperfect")
    title = "Imperfect path, probe 0.1% off and declared so"
    study(title, lambda seed: imperfect(seed).with_settings(declared), seeds)


if __name__ == "__main__":
    parts = {"path": path, "board": board, "reference": reference, "faults": faults}
    parts["diamond"] = partial(study, "Diamond with random imperfections, calibrated", diamond)
    for name in sys.argv[2:] or parts:
        parts[name](int(sys.argv[1]) if sys.argv[1:] else 50)
