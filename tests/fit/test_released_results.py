"""The fit still gives what the first release gave, on shots that no design chose."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.reference import anywhere, fire, leaking_chain, random_campaign
from labnet import Calibration, Campaign
from labnet.identification.fit import fit
from labnet.model.shot import Pulse, ShotPlan

ROOT = Path(__file__).parents[2]
RECORDED = json.loads((ROOT / "tests" / "data" / "released-fits.json").read_text())


def example(name, **settings):
    return Campaign.load(ROOT / "examples" / f"{name}.toml").with_settings(settings)


def everywhere(campaign, count=60, size=1.0):
    return campaign, fire(campaign, anywhere(campaign, count, size), seed=1), {}


def filled(campaign, count):
    plans = anywhere(campaign, count)
    plans = [ShotPlan({node: abs(x) for node, x in plan.impulses.items()}) for plan in plans]
    return campaign, fire(campaign, plans, seed=1), {}


def spoilt(change):
    campaign, shots, options = everywhere(example("path3"), size=0.7)
    return campaign, [change(shot) for shot in shots], options


def reading(change):
    return lambda shot: replace(
        shot,
        traces={n: replace(t, values=change(t.values, shot.index)) for n, t in shot.traces.items()},
    )


def calibrated():
    text = "version = 1\n[nodes.1]\ngain = {value = 1.001, stderr = 0.002}\n"
    text += (
        "[sensors.3]\noffset = {value = 0.0, stderr = 1e-4}\nlatency = {value = 0.0, stderr = 1e-4}"
    )
    campaign = example("path3", **{"experiment.pulse": 0.01})
    return *everywhere(campaign)[:2], {"calibration": Calibration.from_toml(text)}


CASES = {
    "path3": lambda: everywhere(example("path3")),
    "diamond": lambda: everywhere(example("diamond")),
    "chain6, past its limit": lambda: everywhere(example("chain6"), 150),
    "four tanks": lambda: filled(example("four-tanks"), 40),
    "a random network": lambda: everywhere(random_campaign(3, 7), 100),
    "a leaking chain": lambda: everywhere(leaking_chain(2, 4)),
    "selection": lambda: (*everywhere(example("diamond"))[:2], {"select": True}),
    "calibrated": calibrated,
    "a failed reset": lambda: spoilt(reading(lambda y, n: y + 0.5 * (n == 7))),
    "a rail": lambda: spoilt(reading(lambda y, _: y.clip(-3, 3))),
    "an offset": lambda: spoilt(reading(lambda y, _: y + 0.01)),
    "unknown states": lambda: spoilt(lambda s: replace(s, pulses=s.pulses | {"3": Pulse(np.nan)})),
}


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_released_one(name):
    campaign, shots, options = CASES[name]()
    result, recorded = fit(campaign, shots, **options), RECORDED[name]
    errors = np.array(recorded["errors"])
    assert (np.abs(result.values - recorded["values"]) <= 0.15 * errors).all()
    assert result.covariance.diagonal() ** 0.5 == pytest.approx(errors, rel=0.03)
    assert [warning[:8] for warning in result.warnings] == [w[:8] for w in recorded["warnings"]]
    assert sorted(result.left_out) == recorded["shots with samples left out"]
