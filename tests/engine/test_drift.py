from dataclasses import replace

import numpy as np
import pytest

import labnet
from benchmarks.drift import warns
from labnet.acquisition.drift import DriftWatch
from labnet.model.shot import Pulse, Shot, Trace
from labnet.rig.rig import Rig


@pytest.mark.parametrize("samples", [2, 10, 51])
def test_a_steady_rig_warns_at_the_stated_rate(samples, monkeypatch):
    # The first three tests spend three eighths of the rate: 30 of 200 runs, give or take 5.
    monkeypatch.setattr("labnet.acquisition.drift.FALSE_ALARMS", 0.4)
    alarms = sum(warns(seed, samples=samples, noise=0.05, references=3) for seed in range(200))
    assert 15 <= alarms <= 45


@pytest.mark.parametrize("drift", [{"gain": 0.01}, {"offset": 0.005}])
def test_a_small_drift_warns(drift):
    assert all(warns(seed, samples=20, noise=1e-3, **drift) for seed in range(10))


def test_pulses_that_vary_are_no_drift_and_hide_no_large_one():
    assert sum(warns(seed, samples=20, noise=1e-3, dose=0.01) for seed in range(40)) <= 3
    assert sum(warns(seed, samples=20, noise=1e-3, dose=0.01, gain=0.3) for seed in range(10)) >= 8


def test_references_are_not_counted_and_a_steady_run_is_silent(campaign, path, table):
    run = labnet.acquire(campaign.with_settings({"experiment.reference_every": 6}), path)
    assert [follows for _, follows in run.repeats()] == [6, 12, 18, 20, 20, 20]
    assert (run.count, len(run.references()), run.warnings) == (20, 6, [])
    assert table(run) == table(labnet.acquire(campaign, path.with_name("plain")))


def test_an_offset_below_a_bound_at_rest_does_not_turn_the_watch_off(campaign):
    settings = {"reference_every": 6, "limit": [0.0, 10.0], "amplitude": [0.0, 1.0]}
    campaign = campaign.with_settings({f"experiment.{k}": v for k, v in settings.items()})
    watch, times = DriftWatch(campaign), np.linspace(0, 1, 11)
    watch.see(Shot(0, {"b": Pulse(0.5)}, {"c": Trace(times, 11 * times)}))
    assert watch.choose(5) is None
    watch.see(Shot(1, {"b": Pulse(0.5)}, {"c": Trace(times, times - 0.005)}))
    assert watch.choose(5) == 1


def test_a_hidden_actuator_that_drifts_across_a_resume_is_caught(
    campaign, path, stop_at, monkeypatch
):
    campaign = campaign.with_settings({"experiment.reference_every": 3})
    stop_at(labnet.Scheduler.new(campaign, path), 12)
    shoot = Rig.shoot

    def weaker(rig, index, plan, **options):
        """Node a now receives 5% less than the device reports."""
        impulses = {node: x * (0.95 if node == "a" else 1) for node, x in plan.impulses.items()}
        shot = shoot(rig, index, replace(plan, impulses=impulses), **options)
        return replace(
            shot, pulses={n: replace(p, area=plan.impulses[n]) for n, p in shot.pulses.items()}
        )

    monkeypatch.setattr(Rig, "shoot", weaker)
    warnings = labnet.identify(labnet.resume(path)).warnings
    assert sum("drifted" in warning for warning in warnings) == 1
